//! Writes to the FUSE device.
//!
//! fuser could send most of this, but only through the descriptor that it reads from, and a reload must
//! stop the reading first. It also sends one number as both a node's id and its inode number.

use super::convert::{RESENT, Top};
use crate::error::ErrorCode;
use crate::mounts::process::redirect;
use bytes::BufMut;
use nix::sys::uio::writev;
use std::fs::File;
use std::io::{self, IoSlice};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::OnceLock;

/// The size of `fuse_out_header`.
const HEADER: usize = 16;

/// Takes a request's number, an error number or zero, and the rest of the reply.
type Relay = Box<dyn Fn(u64, i32, &[u8]) + Send + Sync>;

/// `fuse_notify_code`.
#[derive(Clone, Copy)]
pub(super) enum Notice {
    StaleInode = 2,
    StaleEntry = 3,
    Store = 4,
    Resend = 7,
}

/// The descriptor that replies and notices are written to.
pub(super) struct Wire {
    device: OwnedFd,
    pub top: Top,
    relay: OnceLock<Relay>,
}

impl Wire {
    pub fn new(device: OwnedFd, top: Top) -> Wire {
        Wire { device, top, relay: OnceLock::new() }
    }

    fn write(&self, request: u64, code: i32, parts: [&[u8]; 2]) -> nix::Result<()> {
        let mut header = [0; HEADER];
        let mut out = &mut header[..];
        out.put_u32_ne((HEADER + parts[0].len() + parts[1].len()) as u32);
        out.put_i32_ne(code);
        out.put_u64_ne(request);
        writev(&self.device, &[&header, parts[0], parts[1]].map(IoSlice::new)).map(drop)
    }

    pub fn reply(&self, request: u64, answer: Result<&[u8], ErrorCode>) {
        let (errno, body) = answer.map_or_else(|code| (code.raw(), &[][..]), |body| (0, body));
        // It fails only if the mount is gone.
        let _ = self.write(request, -errno, [body, &[]]);
        // Only now, so that a reply which has gone nowhere is sure to be relayed.
        self.relay.get().into_iter().for_each(|relay| relay(request & !RESENT, errno, body));
    }

    /// ENOENT says that the kernel does not have what the notice is about.
    pub fn notify(&self, notice: Notice, parts: [&[u8]; 2]) -> nix::Result<()> {
        self.write(0, notice as i32, parts)
    }

    /// From now on the kernel hears nothing, and `relay` gets the replies.
    pub fn divert(&self, nowhere: &File, relay: Relay) -> io::Result<()> {
        let _ = self.relay.set(relay);
        redirect(self.device.as_raw_fd(), nowhere.as_fd())
    }
}

impl AsFd for Wire {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.device.as_fd()
    }
}
