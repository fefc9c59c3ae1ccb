//! What `/proc` tells about a calling thread, and FUSE requests do not: its groups, its signals
//! and its system call.

use nix::unistd::{Pid, getpgid, getsid};
use std::time::{Duration, Instant};

/// A caller that has sent its request is asleep within this time, unless the machine is overloaded.
const FALLING_ASLEEP: Duration = Duration::from_millis(100);

/// Ids that are used again while they are followed could lead in a circle.
const MOST_ANCESTORS: usize = 4096;

/// The system call in which a thread waits.
pub(crate) struct SystemCall {
    pub number: libc::c_long,
    pub arguments: Vec<u64>,
}

impl SystemCall {
    /// `None` if it cannot be seen, which takes the right to trace the thread.
    pub fn of(pid: u32) -> Option<SystemCall> {
        let (path, began) = ((pid != 0).then(|| format!("/proc/{pid}/syscall"))?, Instant::now());
        let mut text = std::fs::read_to_string(&path).ok()?;
        while text.starts_with("running") && began.elapsed() < FALLING_ASLEEP {
            std::thread::yield_now();
            text = std::fs::read_to_string(&path).ok()?;
        }
        let mut words = text.split_whitespace();
        let number = words.next()?.parse().ok()?;
        let hex = |word: &str| u64::from_str_radix(word.strip_prefix("0x")?, 16).ok();
        Some(SystemCall { number, arguments: words.map_while(hex).collect() })
    }

    pub fn stats_a_path(&self) -> bool {
        let flags = match self.number {
            libc::SYS_statx => self.arguments.get(2),
            #[cfg(target_pointer_width = "64")]
            libc::SYS_newfstatat => self.arguments.get(3),
            _ => None,
        };
        flags.is_some_and(|flags| flags & libc::AT_EMPTY_PATH as u64 == 0)
    }

    /// Whether it makes a name only if there is none.
    pub fn makes_a_name(&self) -> bool {
        let is_exclusive =
            |at: usize| self.arguments.get(at).is_some_and(|it| it & libc::O_EXCL as u64 != 0);
        match self.number {
            libc::SYS_mkdirat | libc::SYS_linkat | libc::SYS_symlinkat => true,
            libc::SYS_openat => is_exclusive(2),
            #[cfg(any(target_arch = "x86_64", target_arch = "x86", target_arch = "arm"))]
            libc::SYS_mkdir | libc::SYS_link | libc::SYS_symlink => true,
            #[cfg(any(target_arch = "x86_64", target_arch = "x86", target_arch = "arm"))]
            libc::SYS_open => is_exclusive(1),
            _ => false,
        }
    }

    pub fn reads_a_link(&self) -> bool {
        #[cfg(any(target_arch = "x86_64", target_arch = "x86", target_arch = "arm"))]
        if self.number == libc::SYS_readlink {
            return true;
        }
        self.number == libc::SYS_readlinkat
    }
}

fn name_and_flags(pid: u32) -> Option<(String, i32)> {
    let stat = std::fs::read(format!("/proc/{pid}/stat")).ok()?;
    let stat = String::from_utf8_lossy(&stat);
    let (name, rest) = stat.split_once(" (")?.1.rsplit_once(") ")?;
    Some((name.to_owned(), rest.split(' ').nth(6)?.parse::<u32>().ok()? as i32))
}

/// The kernel's own threads are in no process group, so for nearly any other this reads nothing.
pub(super) fn is_nfs_server(pid: u32) -> bool {
    pid != 0
        && getpgid(Some(Pid::from_raw(pid as i32))) == Ok(Pid::from_raw(0))
        && name_and_flags(pid).is_some_and(|(name, flags)| {
            flags & libc::PF_KTHREAD != 0 && ["nfsd", "lockd"].contains(&&*name)
        })
}

/// The text of `/proc/PID/status`; empty if the caller is gone or in another pid namespace.
pub(crate) struct Process(String);

impl Process {
    pub fn read(pid: u32) -> Process {
        let bytes: Vec<u8> = std::fs::read(format!("/proc/{pid}/status")).unwrap_or_default();
        Process(String::from_utf8_lossy(&bytes).into_owned())
    }

    pub(super) fn field(&self, name: &str) -> Option<&str> {
        self.0.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).map(str::trim)
    }

    pub(super) fn numbers(&self, name: &str) -> impl Iterator<Item = u32> {
        self.field(name).unwrap_or_default().split_whitespace().filter_map(|word| word.parse().ok())
    }

    /// Empty unless the thread really runs as `uid`: the kernel may be calling on someone else's behalf.
    pub fn groups(&self, uid: u32) -> Vec<u32> {
        if self.numbers("Uid").any(|id| id == uid) {
            self.numbers("Groups").collect()
        } else {
            Vec::new()
        }
    }

    /// The id of the process that the thread belongs to.
    pub fn id(&self) -> Option<u32> {
        self.numbers("Tgid").next()
    }

    /// Its parent, that one's parent, and so on.
    pub fn ancestors(&self) -> Vec<u32> {
        let parent = |process: &Process| process.numbers("PPid").next().filter(|pid| *pid != 0);
        std::iter::successors(parent(self), |pid| parent(&Process::read(*pid)))
            .take(MOST_ANCESTORS)
            .collect()
    }

    /// A set of signals, with one bit for each.
    pub(super) fn signals(&self, name: &str) -> u64 {
        self.field(name).and_then(|hex| u64::from_str_radix(hex, 16).ok()).unwrap_or(0)
    }

    /// Whether one of `signals` waits to be delivered, to this thread or to another of its process.
    pub fn has_pending(&self, signals: impl IntoIterator<Item = i32>) -> bool {
        let pending = (self.signals("SigPnd") | self.signals("ShdPnd")) & !self.signals("SigBlk");
        signals.into_iter().any(|signal| pending & (1 << (signal - 1)) != 0)
    }

    /// A process gives up its memory before it closes its files. The kernel's own threads have
    /// none either, so the thread's flags decide.
    pub fn is_exiting(&self) -> bool {
        let flags = || Some(name_and_flags(self.numbers("Pid").next()?)?.1);
        self.field("VmSize").is_none() && flags().is_some_and(|flags| flags & libc::PF_EXITING != 0)
    }
}

pub(crate) fn are_of_one_process(one: u32, other: u32) -> bool {
    one == other || Process::read(one).id().is_some_and(|id| Process::read(other).id() == Some(id))
}

/// The login session of a thread.
pub(crate) fn session_of(pid: u32) -> Option<u32> {
    let session = (pid != 0).then(|| getsid(Some(Pid::from_raw(pid as i32))).ok())??;
    Some(session.as_raw() as u32)
}

#[cfg(test)]
mod tests {
    use super::*;

    const STATUS: &str = "Uid:\t7\t7\t7\t7\nGroups:\t4 27 \nVmSize:\t1 kB\nSigPnd:\t0000000000000002\n\
                          ShdPnd:\t0000000000004000\nSigBlk:\t0000000000004000\n";

    #[test]
    fn groups_count_only_for_the_threads_own_uid() {
        assert_eq!(Process(STATUS.into()).groups(7), [4, 27]);
        assert!(Process(STATUS.into()).groups(8).is_empty());
    }

    #[test]
    fn a_blocked_signal_is_not_pending() {
        assert!(Process(STATUS.into()).has_pending([libc::SIGINT]));
        assert!(!Process(STATUS.into()).has_pending([libc::SIGTERM]));
    }
}
