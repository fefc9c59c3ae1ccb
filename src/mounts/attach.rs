//! Makes a FUSE mount: with mount(2) as root, and through fusermount3 as anyone else.

use super::dead::Watchdog;
use super::helper::{NO_HELPER, complaint, fusermount};
use super::nested::Staged;
use super::table::{FSTYPE, MountEntry, Restrictions, table};
use crate::config::{NOSYMFOLLOW, Options};
use crate::text::escape;
use anyhow::{Context, Result, anyhow, bail};
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::mount::{MsFlags, mount};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg};
use nix::unistd::{getegid, geteuid};
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, ErrorKind, IoSliceMut};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command};

/// A new mount, whose callers wait until `fuse` is served.
pub(crate) struct Attached {
    pub fuse: OwnedFd,
    pub device: (u32, u32),
    /// If this is there, the mount is to be shown once it is served.
    pub staged: Option<Staged>,
    /// With `auto_unmount`, the [`Watchdog`] removes the dead mount once this closes.
    pub unmounter: Option<OwnedFd>,
}

/// Opens `/dev/fuse`. fusermount3 does that with the user's own rights too.
pub(crate) fn open_device() -> Result<File> {
    let opened: io::Result<File> = File::options().read(true).write(true).open("/dev/fuse");
    opened.map_err(|error| {
        let advice: &str = if error.kind() == ErrorKind::PermissionDenied && !geteuid().is_root() {
            "mount as root, or have root give it the usual mode, 0666"
        } else {
            "run modprobe fuse, or start the container with --device /dev/fuse"
        };
        anyhow!("cannot open /dev/fuse: {error}; {advice}")
    })
}

/// Mounts with the options' flags, tightened by the origin's restrictions.
pub(crate) fn attach(
    origin: &Path,
    mountpoint: &Path,
    options: &Options,
    inherited: Restrictions,
) -> Result<Attached> {
    let mut flags: MsFlags = options.mount_flags;
    for (flag, wanted) in [
        (MsFlags::MS_RDONLY, inherited.read_only || options.read_only),
        (MsFlags::MS_NOSUID, inherited.nosuid),
        (MsFlags::MS_NODEV, inherited.nodev),
        (MsFlags::MS_NOEXEC, inherited.noexec),
        // fusermount3 may not know this one. The daemon then refuses to have links followed.
        (NOSYMFOLLOW, inherited.nosymfollow),
    ] {
        flags.set(flag, wanted || flags.contains(flag));
    }
    let watchdog = options.auto_unmount.then(Watchdog::start).transpose();
    let watchdog = watchdog.context("cannot start the process for auto_unmount")?;
    let (fuse, staged) = if geteuid().is_root() {
        mount_directly(origin, mountpoint, flags, options)
    } else {
        mount_through_helper(origin, mountpoint, flags, options).map(|fuse| (fuse, None))
    }
    .with_context(|| format!("cannot mount on {}", escape(mountpoint)))?;
    let device = match &staged {
        Some(staged) => staged.device,
        None => {
            MountEntry::holding(&table()?, mountpoint)
                .filter(|entry| entry.is_nearcache())
                .context("the new mount is not in the mount table")?
                .device
        }
    };
    let unmounter = watchdog.map(|watchdog| watchdog.watch(device));
    Ok(Attached { fuse, device, staged, unmounter })
}

/// Each word whose condition holds, after a comma.
fn listed(words: &[(&str, bool)]) -> String {
    let chosen = words.iter().filter(|(_, wanted)| *wanted);
    chosen.map(|(word, _)| format!(",{word}")).collect()
}

fn access_options(options: &Options) -> String {
    let labels = options.selinux_labels.iter().map(|(name, label)| format!(",{name}=\"{label}\""));
    let switches = listed(&[
        ("allow_other", options.allow_other),
        ("default_permissions", options.default_permissions),
    ]);
    labels.chain([switches]).collect()
}

fn mount_directly(
    origin: &Path,
    mountpoint: &Path,
    flags: MsFlags,
    options: &Options,
) -> Result<(OwnedFd, Option<Staged>)> {
    let fuse: File = open_device()?;
    let data: String = format!(
        "fd={},rootmode={:o},user_id={},group_id={}{}",
        fuse.as_raw_fd(),
        libc::S_IFDIR,
        geteuid(),
        getegid(),
        access_options(options)
    );
    let (source, target) = (origin.to_owned(), mountpoint.to_owned());
    let mount_it = move || mount(Some(&source), &target, Some(FSTYPE), flags, Some(&*data));
    let staged = options.allow_other.then(|| Staged::new(mountpoint, mount_it.clone())).flatten();
    match staged.map_or_else(|| mount_it().map(|()| None), |staged| staged.map(Some)) {
        Ok(staged) => Ok((fuse.into(), staged)),
        Err(Errno::EPERM) => {
            bail!("not permitted; in a container, root needs --cap-add SYS_ADMIN to mount")
        }
        Err(errno) => bail!(errno.desc()),
    }
}

fn mount_through_helper(
    origin: &Path,
    mountpoint: &Path,
    flags: MsFlags,
    options: &Options,
) -> Result<OwnedFd> {
    let mut list: Vec<u8> = b"subtype=nearcache,fsname=".to_vec();
    for &byte in origin.as_os_str().as_bytes() {
        if matches!(byte, b',' | b'\\') {
            list.push(b'\\');
        }
        list.push(byte);
    }
    list.extend(access_options(options).bytes());
    list.extend(
        listed(&[
            ("ro", flags.contains(MsFlags::MS_RDONLY)),
            ("suid", !flags.contains(MsFlags::MS_NOSUID)),
            ("dev", !flags.contains(MsFlags::MS_NODEV)),
            ("noexec", flags.contains(MsFlags::MS_NOEXEC)),
            ("sync", flags.contains(MsFlags::MS_SYNCHRONOUS)),
            ("dirsync", flags.contains(MsFlags::MS_DIRSYNC)),
            // Only if it was asked for: a fusermount3 that does not know it refuses to mount.
            ("nosymfollow", options.mount_flags.contains(NOSYMFOLLOW)),
        ])
        .bytes(),
    );

    let (ours, theirs) = UnixStream::pair()?;
    let mut command: Command = fusermount();
    command.arg("-o").arg(OsString::from_vec(list)).arg("--").arg(mountpoint);
    command.env("_FUSE_COMMFD", theirs.as_raw_fd().to_string());
    let inherit = move || Ok(fcntl(&theirs, FcntlArg::F_SETFD(FdFlag::empty())).map(drop)?);
    // SAFETY: the closure makes one system call, and neither allocates nor locks.
    unsafe { command.pre_exec(inherit) };
    let mut helper: Child = command.spawn().context(NO_HELPER)?;
    // The command holds the other end, which must close for a failure to be seen.
    drop(command);

    let Some(fuse) = receive_descriptor(&ours)? else {
        bail!(complaint(&helper.wait_with_output()?));
    };
    helper.wait()?;
    Ok(fuse)
}

fn receive_descriptor(socket: &UnixStream) -> io::Result<Option<OwnedFd>> {
    let mut byte: [u8; 1] = [0];
    let mut data: [IoSliceMut; 1] = [IoSliceMut::new(&mut byte)];
    let mut space: Vec<u8> = nix::cmsg_space!(RawFd);
    let flags: MsgFlags = MsgFlags::MSG_CMSG_CLOEXEC;
    let message = recvmsg::<()>(socket.as_raw_fd(), &mut data, Some(&mut space), flags)?;
    let received: Option<RawFd> = message.cmsgs()?.find_map(|part| match part {
        ControlMessageOwned::ScmRights(fds) => fds.first().copied(),
        _ => None,
    });
    // SAFETY: the kernel has just made this descriptor for us, so nothing else owns it.
    Ok(received.map(|fd| unsafe { OwnedFd::from_raw_fd(fd) }))
}
