//! The adapter between FUSE and the filesystem: request, call, reply. Only this module knows fuser.

mod adapter;
mod convert;
mod handles;
mod kernel;
mod linger;
mod replies;
mod requests;

use crate::fs::Fs;
use crate::work;
use fuser::{Config, InitFlags, KernelConfig, Session, SessionACL};
use nix::sys::statfs::{FUSE_SUPER_MAGIC, OVERLAYFS_SUPER_MAGIC, statfs};
use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;

const LARGEST_WRITE: u32 = 1 << 20;
/// Reads that are stuck on the origin count against this, and must not hold up those that hit.
const BACKGROUND_REQUESTS: u16 = 4096;

/// Shakes hands with the kernel and serves it on a thread, which calls `ended` after the unmount.
///
/// One thread reads all requests. It never waits, and a second one makes each hit slower.
pub(crate) fn serve(
    fs: &Arc<Fs>,
    device: OwnedFd,
    ended: impl FnOnce(io::Result<()>) + Send + 'static,
) -> io::Result<()> {
    let control: OwnedFd = device.try_clone()?;
    // The kernel itself keeps other users out unless allow_other is set.
    let session = Session::from_fd(
        adapter::Adapter::new(fs.clone(), linger::Linger::new(control.try_clone()?)),
        device,
        SessionACL::All,
        Config::default(),
    )?;
    fs.connect(Arc::new(kernel::Channel::new(session.notifier(), control)));
    work::service("requests", move || ended(session.run()));
    Ok(())
}

fn negotiate(fs: &Fs, config: &mut KernelConfig) {
    let mut wanted: InitFlags = InitFlags::FUSE_POSIX_LOCKS
        | InitFlags::FUSE_FLOCK_LOCKS
        | InitFlags::FUSE_ATOMIC_O_TRUNC
        | InitFlags::FUSE_DONT_MASK
        | InitFlags::FUSE_AUTO_INVAL_DATA
        | InitFlags::FUSE_DO_READDIRPLUS
        | InitFlags::FUSE_PARALLEL_DIROPS
        | InitFlags::FUSE_CACHE_SYMLINKS
        | InitFlags::FUSE_HANDLE_KILLPRIV_V2
        | InitFlags::FUSE_PASSTHROUGH;
    wanted.set(InitFlags::FUSE_POSIX_ACL, fs.options().allow_other);
    let _ = config.add_capabilities(wanted & config.capabilities());
    let _ = config.set_max_write(LARGEST_WRITE);
    let _ = config.set_max_background(BACKGROUND_REQUESTS);
    let _ = config.set_congestion_threshold(BACKGROUND_REQUESTS);
    // The kernel stacks two deep at most, so the smaller depth leaves room for an overlay on top.
    let stacked: bool = statfs(&fs.store.quota.cache_dir).is_ok_and(|disk| {
        [OVERLAYFS_SUPER_MAGIC, FUSE_SUPER_MAGIC].contains(&disk.filesystem_type())
    });
    let _ = config.set_max_stack_depth(1 + u32::from(stacked));
}
