//! The rules for how long an answer lasts.

use super::node::{Check, Guard, Node, Numbering, Trust};
use super::spelling::{is_snapshot_folder, may_be_windows_alias};
use crate::config::{LookupCache, Options, Timeouts};
use crate::origin::{Attr, Capabilities, Stamp, Traits};
use crate::table::Tick;
use nix::mount::MsFlags;
use std::ffi::OsStr;
use std::time::Duration;

/// Twice the period of the check that backs up a change feed.
const VOUCHED_LIFETIME: Duration = Duration::from_secs(2 * 3600);
const OUTDATED_LIFETIME: Duration = Duration::from_millis(500);
const KERNEL_FOREVER: Duration = Duration::from_secs(365 * 24 * 3600);
/// Shorter lifetimes are not worth renewing ahead of time.
const RENEWABLE: Duration = Duration::from_secs(2);
/// A client's known lag is taken off the timeouts, down to this.
const SHORTEST_LESS_LAG: Duration = Duration::from_secs(1);
const SKEW: Duration = Duration::from_secs(300);
const NAME_MAX: usize = 255;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Policy {
    pub files: Timeouts,
    pub folders: Timeouts,
    pub lookups: LookupCache,
    /// `fastopen`: any file that the kernel holds may be open.
    pub opens_unseen: bool,
    renew: bool,
    /// The traits of the top folder's filesystem, which are known before the folder has been asked about.
    pub top: Traits,
    origin_decides: bool,
    /// How far the origin's clock is allowed to be from ours.
    skew: Duration,
    /// The origin's client has a cache that no question gets past, but an open does.
    pub renews_at_open: bool,
    real_numbers: bool,
    /// What a filesystem below the top may forbid, and the kernel would allow without asking.
    unseen_uses: Traits,
}

/// One reading of both clocks.
#[derive(Clone, Copy)]
pub(super) struct Now {
    pub tick: Tick,
    pub wall: Stamp,
}

/// What is left of an answer's lifetime.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Remaining {
    /// How long the kernel may keep it.
    pub kernel: Duration,
    /// If it is nearly over: how soon to ask the origin again, so that nobody has to wait for that.
    pub renew_in: Option<Duration>,
}

/// Set in the numbers that are made from node ids, where they stand among the origin's.
const OWN_NUMBER: u64 = 1 << 62;

/// Whether `name` may go on existing in this folder when a listing lacks it.
pub(super) fn outlasts_listings(folder: &Attr, name: &OsStr) -> bool {
    folder.traits.contains(Traits::MAKES_NAMES) || is_snapshot_folder(name)
}

/// Whether `name` does not exist in this folder if a listing lacks it in every spelling.
pub(super) fn listing_rules_out(folder: &Attr, name: &OsStr) -> bool {
    let may_be_unlisted = outlasts_listings(folder, name)
        || folder.traits.contains(Traits::HIDES_NAMES)
        || folder.traits.contains(Traits::MAY_FOLD) && may_be_windows_alias(name);
    name.len() <= NAME_MAX && !may_be_unlisted
}

impl Policy {
    /// `top` are the capabilities of the top folder's own filesystem, whose restrictions the mount has.
    pub fn new(options: &Options, top: &Capabilities) -> Policy {
        let mut unseen_uses = Traits::empty();
        unseen_uses.set(Traits::NOSUID, !options.mount_flags.contains(MsFlags::MS_NOSUID));
        unseen_uses.set(Traits::NODEV, !options.mount_flags.contains(MsFlags::MS_NODEV));
        unseen_uses.set(Traits::NOEXEC, options.fastopen);
        let lag = if top.lag_is_known { top.lag } else { Duration::ZERO };
        let less_lag = |time: Duration| match time {
            Duration::MAX => time,
            _ => time.saturating_sub(lag).max(time.min(SHORTEST_LESS_LAG)),
        };
        let [files, folders] = [options.file_timeouts, options.folder_timeouts]
            .map(|Timeouts { min, max }| Timeouts { min: less_lag(min), max: less_lag(max) });
        Policy {
            files,
            folders,
            // A file that another machine has just closed must be found.
            lookups: match options.lookupcache {
                LookupCache::All if options.cto => LookupCache::Positive,
                chosen => chosen,
            },
            skew: if top.remote { SKEW } else { Duration::ZERO },
            renews_at_open: top.renews_only_at_open && !top.forced_lag.is_zero(),
            opens_unseen: options.fastopen,
            renew: options.prefetch,
            top: top.traits,
            origin_decides: options.origin_decides(),
            real_numbers: top.shows_numbers(),
            unseen_uses: unseen_uses - top.traits,
        }
    }

    /// Whether the kernel may keep the names in this folder, and so show them to every user.
    pub fn shares_names(&self, folder: &Node) -> bool {
        (!self.origin_decides || folder.attr.mode & 0o111 == 0o111)
            && folder.folder().is_none_or(|folder| folder.guard != Guard::Hidden)
    }

    /// Whether the origin's clock may, at our time `wall`, still give the mtime that the file has.
    pub fn is_recent(&self, attr: &Attr, wall: Stamp) -> bool {
        wall.since(attr.mtime).max(attr.mtime.since(wall)) < self.skew + attr.clock_step()
    }

    /// Whether the kernel may keep the name of this file. It opens pipes, sockets and devices by
    /// itself, so if it checks no modes, only the lookup can keep a user out.
    pub fn shares(&self, attr: &Attr) -> bool {
        !self.origin_decides || matches!(attr.kind(), libc::S_IFREG | libc::S_IFDIR | libc::S_IFLNK)
    }

    /// The attributes that programs are shown.
    pub fn show(&self, node: &Node) -> Attr {
        let mut attr = Attr { size: node.shown_size(), ..node.attr };
        if attr.identity.number == 0 || node.numbering == Numbering::Own {
            attr.identity.number = node.id.0 | if self.real_numbers { OWN_NUMBER } else { 0 };
        }
        let masked = attr.traits & self.unseen_uses;
        if attr.is_file() && masked.contains(Traits::NOSUID) {
            attr.mode &= !(libc::S_ISUID | libc::S_ISGID);
        }
        if attr.is_file() && masked.contains(Traits::NOEXEC) {
            attr.mode &= !0o111;
        }
        if masked.contains(Traits::NODEV) {
            attr.rdev = 0;
        }
        attr
    }

    /// A tenth of the age that the file had at `at`, within the bounds.
    pub fn timeout(&self, attr: &Attr, at: Tick, now: Now) -> Duration {
        let bounds = if attr.is_folder() { self.folders } else { self.files };
        let age = now.wall.since(attr.mtime).saturating_sub(now.tick.since(at));
        (age / 10).min(bounds.max).max(bounds.min)
    }

    pub fn expiry(&self, check: Check, attr: &Attr, now: Now) -> Tick {
        let timeout = self.timeout(attr, check.at(), now);
        match check.trust {
            _ if attr.awaits_mount() || attr.awaits_removal() => Tick::ZERO,
            Trust::Unknown | Trust::Expired => Tick::ZERO,
            Trust::Stored if timeout == Duration::MAX => Tick::NEVER,
            Trust::Stored => Tick::ZERO,
            Trust::Timed => check.at() + timeout,
            Trust::Vouched if timeout.is_zero() => Tick::ZERO,
            Trust::Vouched => check.at() + timeout.max(VOUCHED_LIFETIME),
            Trust::Outdated => check.at() + timeout.min(OUTDATED_LIFETIME),
        }
    }

    /// The last part of a lifetime, in which a use has it renewed.
    pub fn renewal_span(&self, attr: &Attr, now: Now) -> Duration {
        let timeout = self.timeout(attr, now.tick, now);
        let renews = self.renew && (RENEWABLE..KERNEL_FOREVER).contains(&timeout);
        if renews { timeout / 4 } else { Duration::ZERO }
    }

    /// The kernel's share ends a quarter early, so that the daemon sees which entries are in use.
    /// Under a feed it runs from the last heartbeat, so that it is right even if the feed has died.
    pub fn remaining(&self, expiry: Tick, attr: &Attr, beat: Option<Tick>, now: Now) -> Remaining {
        let (left, span) = (expiry.since(now.tick), self.renewal_span(attr, now));
        let mut remaining = match left {
            _ if left <= OUTDATED_LIFETIME => Remaining { kernel: left, renew_in: None },
            _ if left > span => Remaining { kernel: left - span, renew_in: None },
            _ => Remaining { kernel: left, renew_in: Some(left.saturating_sub(span / 2)) },
        };
        let fed_until = beat.map_or(Tick::NEVER, |beat| beat + self.timeout(attr, now.tick, now));
        remaining.kernel = remaining.kernel.min(fed_until.since(now.tick)).min(KERNEL_FOREVER);
        remaining
    }
}
