//! A *dead* mount is one that is still in the table after its connection has ended. Every call on it
//! gives ENOTCONN.

use super::detach::detach_all;
use super::table::{MountEntry, table};
use crate::spawner;
use nix::errno::Errno;
use nix::sys::signal::SigSet;
use nix::sys::statfs::statfs;
use std::io::{self, PipeWriter, Write};
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::process::Command;

/// The hidden command that calls [`Watchdog::run`].
pub(crate) const WATCHDOG_COMMAND: &str = "auto-unmount";

/// Whether a nearcache mount has this device. The kernel gives a number out again at once, so it may be
/// a later mount.
pub(crate) fn is_listed(device: (u32, u32)) -> bool {
    table().is_ok_and(|table| table.iter().any(|it| it.is_nearcache() && it.device == device))
}

/// Asks the mount that has this device, so it can wait as long as a live one takes to answer.
pub(crate) fn is_dead(device: (u32, u32)) -> bool {
    let table = table().unwrap_or_default();
    let is_it = |entry: &&MountEntry| entry.is_nearcache() && entry.device == device;
    let is_on_top = |entry: &&MountEntry| {
        MountEntry::holding(&table, &entry.mountpoint).is_some_and(|top| top.id == entry.id)
    };
    table.iter().filter(is_it).find(is_on_top).is_some_and(|entry| {
        matches!(statfs(&entry.mountpoint), Err(Errno::ENOTCONN | Errno::ECONNABORTED))
    })
}

/// The process behind `auto_unmount`. It reads a pipe that the mount's processes hold open.
///
/// fusermount3 has such a mode too, but in 3.14 it looks at the mount as root, whom a user's mount refuses.
pub(crate) struct Watchdog(PipeWriter);

impl Watchdog {
    /// Call it before mounting, so that a failure leaves nothing to undo.
    pub(super) fn start() -> io::Result<Watchdog> {
        let (reader, writer) = io::pipe()?;
        let mut command = Command::new("/proc/self/exe");
        command.arg0("nearcache").arg(WATCHDOG_COMMAND).process_group(0);
        spawner::spawn(command, [Some(reader.into()), None, None])?;
        Ok(Watchdog(writer))
    }

    /// Gives the descriptor whose last close has the mount removed.
    pub(super) fn watch(mut self, (major, minor): (u32, u32)) -> OwnedFd {
        if let Err(error) = write!(self.0, "{major}:{minor}") {
            log::warn!("auto_unmount will not work, since its process has gone: {error}");
        }
        self.0.into()
    }

    /// The watchdog's own side.
    pub fn run() -> io::Result<()> {
        // What ends the mount's other processes, as a logout does, must leave this one to its work.
        SigSet::all().thread_block()?;
        nix::sys::prctl::set_name(c"auto-unmount")?;
        let said = io::read_to_string(io::stdin())?;
        let device = said
            .split_once(':')
            .and_then(|(major, minor)| major.parse().ok().zip(minor.parse().ok()));
        device.filter(|device| is_dead(*device)).into_iter().for_each(detach_all);
        Ok(())
    }
}
