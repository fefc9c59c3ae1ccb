//! A file's attributes as the origin reports them, and the version they stand for.

use super::capabilities::{Capabilities, Traits};
use super::identity::Identity;
use crate::call::{User, Who};
use crate::table::Tick;
use serde::{Deserialize, Serialize};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// A file time. Packed, because every node holds three.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[repr(C, packed(4))]
pub(crate) struct Stamp {
    pub seconds: i64,
    pub nanos: u32,
}

impl Stamp {
    /// Zero if `earlier` is in fact later.
    pub fn since(self, earlier: Stamp) -> Duration {
        SystemTime::from(self).duration_since(earlier.into()).unwrap_or_default()
    }
}

impl From<SystemTime> for Stamp {
    fn from(time: SystemTime) -> Stamp {
        let nanos: i128 = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Stamp {
            seconds: nanos.div_euclid(1_000_000_000) as i64,
            nanos: nanos.rem_euclid(1_000_000_000) as u32,
        }
    }
}

impl From<Stamp> for SystemTime {
    fn from(stamp: Stamp) -> SystemTime {
        let whole: Duration = Duration::from_secs({ stamp.seconds }.unsigned_abs());
        let second = if stamp.seconds < 0 {
            UNIX_EPOCH.checked_sub(whole)
        } else {
            UNIX_EPOCH.checked_add(whole)
        };
        second
            .and_then(|time| time.checked_add(Duration::from_nanos(stamp.nanos.into())))
            .unwrap_or(UNIX_EPOCH)
    }
}

/// The log of pending changes holds these, so changing them changes the cache's format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Attr {
    pub identity: Identity,
    pub size: u64,
    pub blocks: u64,
    pub atime: Stamp,
    pub mtime: Stamp,
    pub ctime: Stamp,
    pub mode: u32,
    pub nlink: u32,
    pub uid: u32,
    pub gid: u32,
    pub rdev: u32,
    pub traits: Traits,
}

/// The state of a file's bytes that a copy belongs to: its identity's key, size, mtime and ctime.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Version(u64, u64, Stamp, Stamp);

/// What the origin's answer about access depends on: the mode, owner, group and ctime.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Rights(u32, u32, u32, Stamp);

impl Attr {
    pub fn kind(&self) -> u32 {
        self.mode & libc::S_IFMT
    }

    pub fn is_file(&self) -> bool {
        self.kind() == libc::S_IFREG
    }

    pub fn is_folder(&self) -> bool {
        self.kind() == libc::S_IFDIR
    }

    /// Whether these are the attributes of a mount point on which nothing is mounted yet.
    pub fn awaits_mount(&self) -> bool {
        self.traits.contains(Traits::AWAITS_MOUNT)
    }

    /// Whether the file has been removed, and keeps its name until it is closed, as on SMB.
    pub fn awaits_removal(&self) -> bool {
        self.nlink == 0 && self.traits.contains(Traits::KEEPS_REMOVED)
    }

    /// Whether having the file open keeps programs from opening it by its other names.
    pub fn shuts_out_other_names(&self) -> bool {
        self.nlink > 1 && self.traits.contains(Traits::OPENS_BY_ONE_NAME)
    }

    /// Whether any other names of the file are nodes of their own, which learn of a write only from the origin.
    pub fn has_names_apart(&self) -> bool {
        self.identity.number != 0 && !self.identity.is_known()
    }

    /// Whether it has the setuid or the setgid bit, which a write may clear.
    pub fn is_set_id(&self) -> bool {
        self.mode & (libc::S_ISUID | libc::S_ISGID) != 0
    }

    pub fn has_holes(&self) -> bool {
        self.blocks.saturating_mul(512) < self.size
    }

    pub fn same_file(&self, other: &Attr) -> bool {
        self.kind() == other.kind() && self.identity.agrees(other.identity)
    }

    pub fn version(&self) -> Version {
        Version(self.identity.key, self.size, self.mtime, self.ctime)
    }

    pub fn rights(&self) -> Rights {
        Rights(self.mode, self.uid, self.gid, self.ctime)
    }

    /// Whether the mode bits alone allow `mask`. They do not hold root or the mount's owner back.
    pub fn mode_allows(&self, who: &Who, mask: i32) -> bool {
        *who == Who::Owner || self.bits_let(who.user(), mask)
    }

    /// What the origin is likely to say about `mask`. Unlike [`Attr::mode_allows`], this makes no
    /// exception for the mount's owner.
    pub fn modes_let(&self, who: &Who, mask: i32, capabilities: &Capabilities) -> bool {
        let (user, runs_file) = (who.user(), mask & libc::X_OK != 0 && !self.is_folder());
        match user.uid {
            _ if user.overrides_modes() => !runs_file || self.mode & 0o111 != 0,
            // The server knows the user by another number.
            uid if uid != self.uid && !capabilities.checks_each_user => {
                self.mode_allows_someone(mask)
            }
            _ => self.bits_let(user, mask),
        }
    }

    fn bits_let(&self, user: &User, mask: i32) -> bool {
        let shift = match () {
            () if user.uid == self.uid => 6,
            () if user.gid == self.gid || user.groups.contains(&self.gid) => 3,
            () => 0,
        };
        user.overrides_modes() || self.bits_allow(shift, mask)
    }

    /// Whether the mode allows `mask` to its owner, its group or the others.
    pub fn mode_allows_someone(&self, mask: i32) -> bool {
        [6, 3, 0].into_iter().any(|shift| self.bits_allow(shift, mask))
    }

    fn bits_allow(&self, shift: u32, mask: i32) -> bool {
        (self.mode >> shift) as i32 & mask == mask
    }

    /// How long after a change another one can get the same timestamps.
    pub fn clock_step(&self) -> Duration {
        if self.ctime.nanos == 0 { Duration::from_secs(2) } else { Duration::from_millis(20) }
    }
}

/// When a question went to the origin, and how old the answer may have been by then.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Asked {
    pub at: Tick,
    pub lag: Duration,
}

/// What a backend says about one file.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Stat {
    pub attr: Attr,
    /// Never zero.
    pub device: u32,
}

impl Stat {
    pub fn asked(self, asked: Asked) -> Seen {
        Seen { attr: self.attr, device: self.device, asked }
    }
}

/// One answer of the origin about one file.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Seen {
    pub attr: Attr,
    /// Good only while the origin stays mounted.
    pub device: u32,
    pub asked: Asked,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_before_1970_and_after_2262_survive_conversion() {
        for (seconds, nanos) in [(-1, 999_999_999), (-86_400, 0), (0, 1), (1 << 34, 5)] {
            let stamp = Stamp { seconds, nanos };
            assert_eq!(Stamp::from(SystemTime::from(stamp)), stamp);
        }
    }
}
