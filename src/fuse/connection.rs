//! The connection to the kernel, which outlasts this process: beginning to read it, pausing, and leaving it.

use super::convert::Top;
use super::entrance::Entrance;
use super::handshake::rejoin;
use super::kernel::Channel;
use super::readers;
use super::requests::Adapter;
use super::resent::Resent;
use super::wire::{Notice, Wire};
use crate::error::ErrorCode;
use crate::fs::Fs;
use crate::handover::state::Terms;
use crate::mounts::process::{nowhere, redirect};
use crate::{mounts, work};
use fuser::{Config, InitFlags};
use nix::errno::Errno;
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

/// `FUSE_HAS_RESEND`, which came with Linux 6.9.
const HAS_RESEND: u64 = 1 << 39;
const CLONE_DEVICE: libc::Ioctl = libc::_IOR::<u32>(229, 0);
/// Requests that are sent again come first, so they have all been read by then.
const RESENDING: Duration = Duration::from_secs(30);
const WAKE_AGAIN: Duration = Duration::from_millis(1);

type Ended = Arc<dyn Fn(io::Result<()>) + Send + Sync>;

pub(crate) struct Connection {
    fs: Fs,
    wire: Arc<Wire>,
    terms: Terms,
    resent: Arc<Resent>,
    ended: Ended,
    nowhere: File,
    readers: Option<Readers>,
}

/// The threads that read requests.
struct Readers {
    /// Their descriptor, which is never closed while they run.
    device: RawFd,
    is_stopped: Arc<AtomicBool>,
    gone: Receiver<()>,
}

impl Connection {
    /// `ended` is called after the unmount.
    pub fn new(
        fs: &Fs,
        device: BorrowedFd<'_>,
        (top, terms): (Top, Terms),
        ended: impl Fn(io::Result<()>) + Send + Sync + 'static,
    ) -> io::Result<Connection> {
        // Without resending, the requests that a dead process has read must fail with its descriptor.
        let can_resend = terms.offered & HAS_RESEND != 0;
        let device = if can_resend { device.try_clone_to_owned() } else { clone_device(device) }?;
        let (wire, offered) =
            (Arc::new(Wire::new(device, top)), InitFlags::from_bits_retain(terms.offered));
        fs.session.connect(Arc::new(Channel { wire: wire.clone(), offered }));
        let (fs, resent, ended) = (fs.clone(), Arc::default(), Arc::new(ended));
        Ok(Connection { fs, wire, terms, resent, ended, nowhere: nowhere()?, readers: None })
    }

    /// Whether the kernel can send the requests again that a process has left unanswered.
    pub fn can_resend(&self) -> bool {
        self.terms.offered & HAS_RESEND != 0
    }

    /// An earlier process may have carried out these requests. The result takes its answers, until it is
    /// dropped.
    pub fn expect(&self, begun: &[u64]) -> impl Fn(u64, i32, Vec<u8>) + Send + use<> {
        struct Answers(Arc<Resent>);
        impl Drop for Answers {
            fn drop(&mut self) {
                self.0.fail_the_rest();
            }
        }
        self.resent.expect(begun, &self.fs.crash_state);
        let answers = Answers(self.resent.clone());
        move |request, errno, body| {
            { &answers }.0.answer(request, ErrorCode::from_raw(errno).map_or(Ok(body), Err))
        }
    }

    /// Has the kernel send again what earlier processes have left unanswered.
    pub fn ask_again(&self) {
        if self.can_resend() {
            let _ = self.wire.notify(Notice::Resend, [&[], &[]]);
        }
        let resent = self.resent.clone();
        work::after(RESENDING, move || resent.forget_unclaimed());
    }

    pub fn awaits_answers(&self) -> bool {
        self.resent.has_waiters()
    }

    /// Reads requests, on threads of its own.
    pub fn start(&mut self) -> io::Result<()> {
        let mut config = Config::default();
        config.n_threads = Some(readers::size());
        let entrance = Entrance::new(self.fs.clone(), self.wire.clone(), self.resent.clone());
        let session = rejoin(Adapter::new(entrance, self.terms), self.terms, config)?;
        let device = session.as_fd().as_raw_fd();
        redirect(device, self.wire.as_fd())?;
        let ((going, gone), is_stopped) = (mpsc::channel(), Arc::new(AtomicBool::new(false)));
        let (ended, was_stopped) = (self.ended.clone(), is_stopped.clone());
        // A leaked notifier keeps the descriptor's number from being used for anything else.
        std::mem::forget(session.notifier());
        work::service("requests", move || {
            let outcome = session.run();
            drop(going);
            if !was_stopped.load(SeqCst) {
                ended(outcome);
            }
        });
        self.readers = Some(Readers { device, is_stopped, gone });
        Ok(())
    }

    /// Stops reading requests. False if a thread is still busy with one at the deadline.
    pub fn pause(&mut self, deadline: Instant) -> io::Result<bool> {
        extern "C" fn interrupt(_: i32) {}
        let action =
            SigAction::new(SigHandler::Handler(interrupt), SaFlags::empty(), SigSet::empty());
        // SAFETY: the handler does nothing.
        unsafe { sigaction(Signal::SIGURG, &action) }?;
        let mut threads = reading_threads();
        let Some(Readers { device, is_stopped, gone }) = self.readers.take() else {
            return Ok(true);
        };
        is_stopped.store(true, SeqCst);
        // Their next read fails, and the signal ends the one that they are in.
        redirect(device, self.nowhere.as_fd())?;
        while Instant::now() < deadline {
            for thread in threads {
                // SAFETY: tgkill takes three integers.
                unsafe {
                    libc::syscall(libc::SYS_tgkill, std::process::id(), thread, libc::SIGURG)
                };
            }
            if gone.recv_timeout(WAKE_AGAIN) != Err(RecvTimeoutError::Timeout) {
                return Ok(true);
            }
            threads = reading_threads();
        }
        Ok(false)
    }

    /// From now on the kernel hears nothing from this process, and `relay` gets its replies: a request's
    /// number, an error number or zero, and the rest.
    pub fn leave(&self, relay: impl Fn(u64, i32, &[u8]) + Send + Sync + 'static) -> io::Result<()> {
        self.wire.divert(&self.nowhere, Box::new(relay))
    }
}

/// fuser gives no handle on its threads, but names them.
fn reading_threads() -> Vec<i32> {
    let reads = |task: &fs::DirEntry| {
        fs::read(task.path().join("comm")).is_ok_and(|name| name.starts_with(b"fuser-"))
    };
    let tasks = fs::read_dir("/proc/self/task").into_iter().flatten().flatten().filter(reads);
    tasks.filter_map(|task| task.file_name().to_str()?.parse().ok()).collect()
}

fn clone_device(device: BorrowedFd<'_>) -> io::Result<OwnedFd> {
    let (clone, source) = (mounts::open_device().map_err(io::Error::other)?, device.as_raw_fd());
    // SAFETY: this request reads one u32 through the pointer.
    Errno::result(unsafe { libc::ioctl(clone.as_raw_fd(), CLONE_DEVICE, &source) })?;
    Ok(clone.into())
}
