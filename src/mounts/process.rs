//! Forking, and shedding or redirecting the descriptors of a process.

use nix::errno::Errno;
use nix::unistd::{self, ForkResult, Pid};
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::os::unix::net::UnixStream;

/// Each side of a fork holds one end of a connection to the other.
pub(crate) enum Side {
    Parent { child: Pid, link: UnixStream },
    Child { link: UnixStream },
}

/// Forks a child that has no descriptor but its link and `kept`, and `/dev/null` as its standard streams.
/// Whoever reads our output through a pipe is then not kept waiting by the child.
///
/// # Safety
///
/// The process must have one thread, and the child must not use or drop another descriptor that was
/// opened before this call.
pub(crate) unsafe fn fork_apart(kept: Option<BorrowedFd<'_>>) -> io::Result<Side> {
    let (ours, theirs) = UnixStream::pair()?;
    let null: File = File::options().read(true).write(true).open("/dev/null")?;
    // SAFETY: with one thread, no lock is left held in the child.
    if let ForkResult::Parent { child } = unsafe { unistd::fork() }? {
        return Ok(Side::Parent { child, link: ours });
    }
    let _ = (unistd::dup2_stdin(&null), unistd::dup2_stdout(&null), unistd::dup2_stderr(&null));
    drop((ours, null));
    let kept = [Some(theirs.as_raw_fd()), kept.map(|fd| fd.as_raw_fd())];
    for fd in extra_descriptors().filter(|&fd| !kept.contains(&Some(fd))) {
        // SAFETY: the caller has promised not to use it again.
        unsafe { libc::close(fd) };
    }
    Ok(Side::Child { link: theirs })
}

/// Keeps what this process inherited from the programs that it starts.
pub(crate) fn close_all_on_exec() {
    for fd in extra_descriptors() {
        // SAFETY: this only sets a flag, and fails harmlessly on a closed descriptor.
        unsafe { libc::fcntl(fd, libc::F_SETFD, libc::FD_CLOEXEC) };
    }
}

/// Makes the descriptor `number` lead where `to` does.
pub(crate) fn redirect(number: RawFd, to: BorrowedFd<'_>) -> io::Result<()> {
    // SAFETY: the number stays open, so whoever owns it can go on using it.
    Errno::result(unsafe { libc::dup3(to.as_raw_fd(), number, libc::O_CLOEXEC) })?;
    Ok(())
}

/// Takes any write, and fails every read.
pub(crate) fn nowhere() -> io::Result<File> {
    File::options().write(true).open("/dev/null")
}

/// The open descriptors other than the standard streams, and one that served to list them.
fn extra_descriptors() -> impl Iterator<Item = RawFd> {
    let open: Vec<RawFd> = fs::read_dir("/proc/self/fd")
        .into_iter()
        .flatten()
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
        .collect();
    open.into_iter().filter(|&fd| fd > libc::STDERR_FILENO)
}

/// Goes by the main thread. Others may be stuck in a hung origin long after the cache is closed,
/// which is why a pidfd would not do.
pub(crate) fn is_running(pid: i32) -> bool {
    let stat: Vec<u8> = fs::read(format!("/proc/{pid}/stat")).unwrap_or_default();
    let after_name: Option<&[u8]> = stat.rsplit(|&byte| byte == b')').next();
    !matches!(after_name, None | Some([] | [b' ', b'Z' | b'X', ..]))
}
