//! What the kernel is asked for when the mount begins, and how a later reader comes by the same terms.

use crate::fs::Fs;
use crate::handover::state::Terms;
use crate::origin::Traits;
use bytes::BufMut;
use fuser::{Config, Filesystem, InitFlags, KernelConfig, Request, Session, SessionACL};
use nix::sys::statfs::{FUSE_SUPER_MAGIC, OVERLAYFS_SUPER_MAGIC, statfs};
use nix::unistd::geteuid;
use std::io;
use std::os::fd::BorrowedFd;
use std::os::unix::net::UnixDatagram;
use std::sync::{Arc, OnceLock};

const LARGEST_WRITE: u32 = 1 << 20;
/// Reads that are stuck on the origin count against this, and must not hold up those that hit.
const BACKGROUND_REQUESTS: u16 = 4096;
/// `FUSE_HAS_SYNCFS`, of protocol 7.47.
const HAS_SYNCFS: InitFlags = InitFlags::from_bits_retain(1 << 44);
const INIT_OPCODE: u32 = 26;
/// The sizes of `fuse_in_header`, and of an INIT request with that header.
const HEADER: usize = 40;
const INIT_SIZE: usize = 104;

/// A filesystem that answers INIT and nothing else.
struct Greeter(Fs, Arc<OnceLock<Terms>>);

impl Filesystem for Greeter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let _ = self.1.set(negotiate(&self.0, config));
        Ok(())
    }
}

/// Answers the first request of a new mount.
pub(crate) fn shake_hands(fs: &Fs, device: BorrowedFd<'_>) -> io::Result<Terms> {
    let (terms, device) = (Arc::<OnceLock<_>>::default(), device.try_clone_to_owned()?);
    Session::from_fd(
        Greeter(fs.clone(), terms.clone()),
        device,
        SessionACL::All,
        Config::default(),
    )?;
    terms.get().copied().ok_or(io::ErrorKind::NotConnected.into())
}

/// fuser begins each session by waiting for INIT, so this one is fed one through a socket. Its descriptor
/// must then be made to lead to the device.
pub(super) fn rejoin<F: Filesystem>(fs: F, terms: Terms, config: Config) -> io::Result<Session<F>> {
    let (ours, theirs) = UnixDatagram::pair()?;
    let (mut init, flags) = (Vec::new(), terms.agreed | InitFlags::FUSE_INIT_EXT.bits());
    [INIT_SIZE as u32, INIT_OPCODE].into_iter().for_each(|word| init.put_u32_ne(word));
    init.resize(HEADER, 0);
    let body = [7, terms.minor_version, LARGEST_WRITE, flags as u32, (flags >> 32) as u32];
    body.into_iter().for_each(|word| init.put_u32_ne(word));
    init.resize(INIT_SIZE, 0);
    ours.send(&init)?;
    // The kernel itself keeps other users out unless allow_other is set.
    Session::from_fd(fs, theirs.into(), SessionACL::All, config)
}

fn negotiate(fs: &Fs, config: &mut KernelConfig) -> Terms {
    let options = fs.settings.get();
    let mut wanted = InitFlags::FUSE_ATOMIC_O_TRUNC
        | InitFlags::FUSE_DONT_MASK
        | InitFlags::FUSE_EXPORT_SUPPORT
        | InitFlags::FUSE_AUTO_INVAL_DATA
        | InitFlags::FUSE_DO_READDIRPLUS
        | InitFlags::FUSE_PARALLEL_DIROPS
        | InitFlags::FUSE_HANDLE_KILLPRIV_V2
        | InitFlags::FUSE_PASSTHROUGH
        | HAS_SYNCFS;
    wanted.set(
        InitFlags::FUSE_CACHE_SYMLINKS,
        !fs.origin.capabilities().traits.contains(Traits::NOSYMFOLLOW),
    );
    wanted.set(InitFlags::FUSE_POSIX_ACL, options.kernel_checks_acls());
    wanted.set(InitFlags::FUSE_POSIX_LOCKS | InitFlags::FUSE_FLOCK_LOCKS, !options.fastopen);
    let (offered, agreed) = (config.capabilities(), wanted & config.capabilities());
    let _ = config.add_capabilities(agreed);
    let _ = config.set_max_write(LARGEST_WRITE);
    let _ = config.set_max_background(BACKGROUND_REQUESTS);
    let _ = config.set_congestion_threshold(BACKGROUND_REQUESTS);
    // The kernel stacks two deep at most, so the smaller depth leaves room for an overlay on top.
    let stacked: bool = statfs(&options.cache_dir).is_ok_and(|disk| {
        [OVERLAYFS_SUPER_MAGIC, FUSE_SUPER_MAGIC].contains(&disk.filesystem_type())
    });
    let _ = config
        .set_max_stack_depth(1 + u32::from(stacked && options.passthrough && geteuid().is_root()));
    Terms { minor_version: config.kernel_abi().1, offered: offered.bits(), agreed: agreed.bits() }
}
