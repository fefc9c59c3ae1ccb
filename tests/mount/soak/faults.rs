//! What goes wrong during a soak.

use crate::rig::*;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::signal::Signal;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::thread::{self, sleep};
use std::time::Duration;

/// A state of the surroundings that lasts for a while.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trouble {
    Cut,
    Stall,
    FullOrigin,
    FullCache,
}

/// What happens to one mount, in the middle of the trouble if there is any.
#[derive(Clone, Copy, Debug)]
pub enum Event {
    KillDaemon,
    KillHolder,
    Reload,
    StopDaemon,
}

#[derive(Clone, Copy, Debug)]
pub struct Fault(pub Option<Trouble>, pub Option<Event>);

pub const FAULTS: [Fault; 14] = [
    Fault(None, Some(Event::KillDaemon)),
    Fault(None, Some(Event::KillDaemon)),
    Fault(None, Some(Event::KillHolder)),
    Fault(None, Some(Event::Reload)),
    Fault(None, Some(Event::StopDaemon)),
    Fault(Some(Trouble::Cut), None),
    Fault(Some(Trouble::Cut), Some(Event::KillDaemon)),
    Fault(Some(Trouble::Cut), Some(Event::KillHolder)),
    Fault(Some(Trouble::Stall), None),
    Fault(Some(Trouble::Stall), Some(Event::KillDaemon)),
    Fault(Some(Trouble::FullOrigin), None),
    Fault(Some(Trouble::FullOrigin), Some(Event::Reload)),
    Fault(Some(Trouble::FullCache), None),
    Fault(Some(Trouble::FullCache), Some(Event::KillDaemon)),
];

/// Starts a fault of the origin with `true`, and ends it with `false`.
pub type Switch = fn(&Target, bool);

/// An origin for two mounts. Its export and its cache folder are each on a disk that may be filled.
pub struct Target {
    /// The sshfs mounts, if there are any.
    pub links: Vec<Link>,
    pub site: Site,
    /// What each mount is given as its origin.
    pub origins: [PathBuf; 2],
    pub has_identities: bool,
    pub cut: Switch,
    pub stall: Option<Switch>,
}

/// Ends the trouble on drop, so that a failure leaves no thread waiting.
struct Ongoing<'a>(&'a Target, Switch);

impl Drop for Ongoing<'_> {
    fn drop(&mut self) {
        self.1(self.0, false);
    }
}

impl Fault {
    pub fn inflict(self, target: &Target, mount: &mut Mount, length: Duration) {
        let switch: Option<Switch> = self.0.and_then(|trouble| match trouble {
            Trouble::Cut => Some(target.cut),
            Trouble::Stall => target.stall,
            Trouble::FullOrigin => Some(|it, on| fill(&it.site.at("filler"), on)),
            Trouble::FullCache => {
                Some(|it, on| fill(&it.site.cache_dir.with_file_name("filler"), on))
            }
        });
        let mut ongoing = switch.map(|switch| {
            switch(target, true);
            Ongoing(target, switch)
        });
        let half = ongoing.as_ref().map_or(Duration::ZERO, |_| length / 2);
        sleep(half);
        match self.1 {
            // The dead one's socket stays while it has a call on the origin, so `status` would wait.
            Some(Event::KillDaemon) if ongoing.is_some() && self.0 == Some(Trouble::Stall) => {
                signal(mount.pid(), Signal::SIGKILL);
                mount.find_daemon_again();
            }
            Some(Event::KillDaemon) => mount.crash(),
            // A dying daemon waits for a hard mount, and a new mount waits for that daemon.
            Some(Event::KillHolder) if target.links.is_empty() => thread::scope(|scope| {
                let (ongoing, (_working, done)) = (ongoing.take(), mpsc::channel::<()>());
                scope.spawn(move || {
                    let _ = done.recv_timeout(seconds(3));
                    drop(ongoing);
                });
                mount.kill();
                mount.start();
            }),
            Some(Event::KillHolder) => {
                mount.kill();
                mount.start();
            }
            Some(Event::Reload) => {
                // It may give up while calls wait for the origin, and the old daemon then goes on.
                let (before, output) =
                    (mount.pid(), nearcache().arg("reload").arg(mount.root()).output());
                print!("{}", String::from_utf8_lossy(&output.as_ref().unwrap().stderr));
                mount.find_daemon_again();
                assert!(!output.unwrap().status.success() || mount.pid() != before);
            }
            Some(Event::StopDaemon) => {
                signal(mount.pid(), Signal::SIGSTOP);
                sleep(length);
                signal(mount.pid(), Signal::SIGCONT);
            }
            None => {}
        }
        sleep(half);
    }
}

/// Makes a file that takes all the free space of its disk, or removes it.
pub fn fill(path: &Path, on: bool) {
    if !on {
        let _ = fs::remove_file(path);
    } else if let Ok(file) = File::create(path) {
        let (mut end, mut step) = (0, 4 << 20);
        while step >= 4096 {
            match fallocate(&file, FallocateFlags::empty(), end, step) {
                Ok(()) => end += step,
                Err(_) => step /= 4,
            }
        }
    }
}
