//! Where the core is known to fall short of `docs/semantics.md`. These cases, and no others, are
//! left out.
//!
//! Most come from timing, which no script can avoid. Each is told by its cause, as narrowly as may be.

use super::history::{DELIVERY, History, before};
use crate::sim::journal::{Call, Request};
use crate::sim::kernel::{PAGE, Race};
use crate::sim::origin::{Author, FileId, Remote, Version};
use crate::sim::script::{Access, Event};
use crate::table::Tick;
use std::time::Duration;

/// How long the daemon may hold an invalidation back.
pub const HELD_BACK: Duration = Duration::from_secs(2);

fn raced(history: &History<'_>, call: &Call, race: Race, from: Tick, until: Tick) -> bool {
    let inode = history.open_of(call).details.inode;
    history
        .races
        .iter()
        .any(|it| (it.race, it.inode) == (race, inode) && (from..until).contains(&it.at))
}

/// A read of a file that has shrunk fails if the kernel drops the new size, since zeros would show otherwise.
pub fn size_was_dropped(history: &History<'_>, call: &Call) -> bool {
    raced(history, call, Race::SizeDropped, before(call.began, HELD_BACK), call.ended)
        && !raced(history, call, Race::SelfCrossed, call.began, call.ended)
}

/// A write that extends the file makes the kernel drop a smaller size. If that write waits for the page
/// that is being read, nothing shows it to the daemon, and reads get zeros until it has ended.
pub fn write_was_unseen(history: &History<'_>, call: &Call) -> bool {
    raced(history, call, Race::DroppedForUnsentWrite, before(call.began, HELD_BACK), call.ended)
        && meets_a_change(history, call)
}

/// A read ends too early if the reply to its own GETATTR is dropped, as on any FUSE mount.
pub fn growth_was_dropped(history: &History<'_>, call: &Call) -> bool {
    raced(history, call, Race::GrowthDropped, call.began, call.ended)
}

/// The daemon refuses a short read that may have been crossed, and counts on the kernel to ask again.
/// The kernel does so only for read-ahead, so for any other page the program gets EINTR. It also gets
/// EINTR if a change through the mount crosses the second try.
pub fn only_try_was_refused(history: &History<'_>, call: &Call) -> bool {
    raced(history, call, Race::OnlyTryRefused, call.began, call.ended)
        || meets_a_change(history, call)
}

/// The store lags behind writes until their file is closed or synced. After a crash, an outage can show
/// the file as it was before those. Gives the time of that crash.
pub fn store_may_lag(history: &History<'_>, call: &Call) -> Option<Tick> {
    let crash = history.crashes.iter().rfind(|crash| **crash < call.began);
    crash.copied().filter(|_| history.was_away(history.open_of(call).began, call.ended))
}

/// The kernel forgets a name's other spelling only after the change has been answered. Gives the time by
/// which own changes to names must show.
pub fn names_show_by(history: &History<'_>, call: &Call) -> Tick {
    if history.server.ways.ignores_case { before(call.began, DELIVERY) } else { call.began }
}

/// Without identities, a file that has lost its name while open, or seems to have, is another node under
/// any other name. Writes through the old descriptor show there only once they have been sent and settled.
pub fn is_split(history: &History<'_>, file: FileId, writer: &Call, call: &Call) -> bool {
    let apart = history.open_of(call).details.inode != writer.details.inode;
    let closed =
        |other: &Call| matches!(other.request, Request::Close(_)) && other.ended < call.began;
    let during = history.horizon(writer)..call.ended;
    let changed_elsewhere =
        |version: &Version| version.author == Author::Elsewhere && during.contains(&version.at);
    let may_seem_replaced = history.server.files[file].versions.iter().any(changed_elsewhere);
    let lost_a_name = history.partings(file).any(|next| during.contains(&next.at));
    apart
        && !history.server.ways.identities
        && !history.through(writer).any(closed)
        && (lost_a_name || may_seem_replaced)
}

/// A read beyond the end of a file that has shrunk leaves the kernel with that read's offset for the
/// size, until the invalidation that is held back for it goes out.
pub fn size_is_an_offset(history: &History<'_>, call: &Call) -> bool {
    let is_source = |read: &Call| {
        matches!(read.request, Request::Read(..))
            && read.details.offset.abs_diff(call.details.size) < PAGE
            && read.details.data.is_empty()
            && read.began < call.ended
            && read.ended > before(call.began, HELD_BACK)
    };
    history.calls.iter().any(is_source)
}

/// An open that races the removal of its name through the mount takes the file that the mount knew by
/// that name, even if another machine had replaced it just before. Both are gone by then.
pub fn raced_a_removal(history: &History<'_>, path: &str, open: &Call) -> bool {
    let removes = |other: &Call| {
        matches!(other.request, Request::Rename(_, gone) | Request::Remove(gone) if gone == path)
            && other.result.is_ok()
            && other.began < open.ended
            && other.ended > open.began
    };
    history.calls.iter().any(removes)
}

/// While a change through the mount is under way, the origin's answers about the file are ignored. So
/// an open with `cto` or for writing, or a lock, can miss what was changed elsewhere just before.
pub fn answer_was_ignored(history: &History<'_>, call: &Call) -> bool {
    meets_a_change(history, call)
}

fn meets_a_change(history: &History<'_>, call: &Call) -> bool {
    let inode = history.open_of(call).details.inode;
    let changes = |other: &Call| match other.request {
        Request::Open(_, Access::Emptying) | Request::Resize(..) | Request::Write(_) => {
            [inode, 0].contains(&history.open_of(other).details.inode)
        }
        Request::Truncate(..) | Request::Rename(..) | Request::Link(..) | Request::Remove(_) => {
            true
        }
        _ => false,
    };
    let overlaps = |other: &&Call| {
        other.number != call.number && other.began < call.ended && other.ended > call.began
    };
    history.calls.iter().filter(overlaps).any(changes)
}

/// For a while after a file has shrunk, the daemon holds back news of it, also from an open or a lock.
pub fn news_was_held_back(history: &History<'_>, call: &Call) -> bool {
    raced(history, call, Race::Shrank, before(call.began, HELD_BACK), call.began)
}

/// Without identities, a file that is being written here stays under its name although another has
/// taken that elsewhere, and new opens get the old one. Such a change is not made.
pub fn is_left_out(remote: &Remote, event: Event) -> bool {
    let is_written = |path| {
        remote.open.values().any(|open| open.writes && Some(open.file) == remote.server.find(path))
    };
    !remote.server.ways.identities
        && match event {
            Event::Replace(path, _) | Event::Remove(path) => is_written(path),
            Event::Move(from, to) => is_written(from) || is_written(to),
            _ => false,
        }
}

/// A file that is wrongly taken for replaced gives its readers ESTALE, unless a copy or a descriptor on
/// the origin has the old version.
pub fn old_version_is_lost(history: &History<'_>, file: FileId, call: &Call) -> bool {
    let mut own = history.server.readable.iter().filter(|(other, _)| *other == file);
    !own.any(|(_, open)| open.start < call.began && call.ended < open.end)
}
