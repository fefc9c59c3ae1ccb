//! Goes through the calls: each error needs a reason, and each success its effect.

use super::bytes::{adrift_files, check_reads, check_size};
use super::gaps;
use super::history::History;
use super::names::{check_listing, leads_there_now, targets, targets_in};
use super::writes::{Write, check_authors, follow_all, written_file};
use crate::sim::journal::{Call, Request};
use crate::sim::origin::{Author, Binding, TOP, Trouble};
use crate::sim::script::{Access, FILES, Path};
use crate::table::Tick;
use nix::errno::Errno;

fn folder_of(path: Path) -> Path {
    path.rsplit_once('/').map_or("", |(folder, _)| folder)
}

/// The paths that must exist for the call to succeed, and the one that it makes or replaces.
fn paths(history: &History<'_>, call: &Call) -> (Vec<Path>, Option<Path>) {
    match history.open_of(call).request {
        Request::Open(path, Access::Reading | Access::Updating) => (vec![path], None),
        Request::Open(path, _) | Request::Mkdir(path) => (vec![folder_of(path)], Some(path)),
        Request::Rename(from, to) | Request::Link(from, to) => {
            (vec![from, folder_of(to)], Some(to))
        }
        Request::Truncate(path, _)
        | Request::Stat(path)
        | Request::List(path)
        | Request::Remove(path) => (vec![path], None),
        _ => unreachable!("a descriptor comes from an open"),
    }
}

/// Whether a file or folder on one of the call's paths has lost a name behind the call's back.
fn lost_a_name(history: &History<'_>, call: &Call) -> bool {
    let (open, (needed, made)) = (history.open_of(call), paths(history, call));
    let on_the_way = needed.into_iter().chain(made).flat_map(|path| [path, folder_of(path)]);
    let files = on_the_way.flat_map(|path| targets(history, path, open)).flatten();
    files.flat_map(|file| history.partings(file)).any(|next| {
        (history.horizon(open)..call.ended).contains(&next.at)
            && !history.is_acknowledged(next.author, open.began)
    })
}

/// Whether the call is an open that has met nothing but renames and removals of files through the mount.
fn met_only_own_changes(history: &History<'_>, call: &Call) -> bool {
    let of_a_file = |binding: &Binding| {
        history.author(binding.author).is_some_and(|own| match own.request {
            Request::Rename(path, _) | Request::Remove(path) => FILES.contains(&path),
            _ => true,
        })
    };
    let mut later = history.server.names.values().flat_map(|bindings| bindings.iter().skip(1));
    matches!(call.request, Request::Open(..))
        && !history.server.ways.ignores_case
        && history.spells.is_empty()
        && later.all(of_a_file)
}

fn is_removed(history: &History<'_>, path: Path, call: &Call) -> bool {
    let names = |file| {
        history.server.names.values().filter(move |bindings| {
            bindings
                .iter()
                .rfind(|binding| binding.at < call.ended)
                .is_some_and(|binding| binding.file == file)
        })
    };
    targets(history, path, call)
        .into_iter()
        .any(|file| file.is_some_and(|file| file != TOP) && names(file).count() == 0)
}

fn has_reason(history: &History<'_>, call: &Call, errno: Errno) -> bool {
    let (open, (needed, made)) = (history.open_of(call), paths(history, call));
    let had = |trouble| history.had(trouble, open.began, call.ended);
    let by_path = call.request.descriptor().is_none();
    let is_full = |folder: usize| {
        let names = history.server.names.keys().filter(|place| place.0 == folder);
        names
            .flat_map(|place| targets_in(history, folder, &place.1, call))
            .any(|file| file.is_some())
    };
    match errno {
        // Only the kernel gives this, once the daemon is gone.
        Errno::ECONNABORTED => true,
        _ if history.crash_after(open.began) < call.ended => true,
        // As on any filesystem, what has just lost its last name cannot be linked, listed or added to.
        Errno::ENOENT if matches!(call.request, Request::Link(path, _) | Request::List(path) if is_removed(history, path, call)) => {
            true
        }
        Errno::ENOENT
            if by_path
                && needed
                    .iter()
                    .chain(&made)
                    .any(|path| is_removed(history, folder_of(path), call)) =>
        {
            true
        }
        // A file that is wrongly taken for replaced leaves its readers on the old version, which
        // the mount may no longer have open on the origin.
        Errno::ESTALE
            if !by_path
                && adrift_files(history, needed[0], call).into_iter().any(|file| {
                    history.options.fastopen
                        || had(Trouble::Outage)
                        || gaps::old_version_is_lost(history, file, call)
                }) =>
        {
            true
        }
        Errno::ENOENT if by_path => {
            needed.iter().any(|path| targets(history, path, call).contains(&None))
        }
        Errno::EEXIST if had(Trouble::Full) && matches!(call.request, Request::Mkdir(..)) => true,
        Errno::EEXIST => {
            made.is_some_and(|path| targets(history, path, call).iter().any(Option::is_some))
        }
        Errno::ENOTEMPTY => {
            targets(history, made.unwrap_or(needed[0]), call).into_iter().flatten().any(is_full)
        }
        Errno::ESTALE if met_only_own_changes(history, call) => false,
        Errno::ESTALE | Errno::ENOENT => lost_a_name(history, call),
        Errno::EINTR => {
            gaps::size_was_dropped(history, call) || gaps::only_try_was_refused(history, call)
        }
        Errno::ENOSPC => had(Trouble::Full),
        Errno::EHOSTDOWN | Errno::ENOTCONN => had(Trouble::Outage),
        Errno::EIO => had(Trouble::Errors) || had(Trouble::Outage),
        _ => false,
    }
}

fn has_effect(history: &History<'_>, call: &Call) -> bool {
    let (server, own) = (history.server, Author::Mount(Some(call.number)));
    let bound = |path: Path, exists: bool| {
        let folders = targets(history, folder_of(path), call).into_iter().flatten();
        let name = path.rsplit('/').next().unwrap_or(path);
        let mut bindings =
            folders.filter_map(|folder| server.names.get(&(folder, name.to_owned()))).flatten();
        bindings.any(|binding| binding.author == own && binding.file.is_some() == exists)
    };
    let resized = || {
        server
            .files
            .iter()
            .flat_map(|file| &file.versions)
            .any(|version| version.author == own && version.written.is_none())
    };
    let opened = |path| {
        written_file(history, call).is_some_and(|file| {
            leads_there_now(history, path, file, call)
                || gaps::raced_a_removal(history, path, call)
                    && targets(history, path, call).contains(&Some(file))
        })
    };
    match call.request {
        Request::Open(path, Access::Reading) => {
            targets(history, path, call).iter().any(Option::is_some)
        }
        Request::Open(path, Access::Creating) => opened(path) && bound(path, true),
        Request::Open(path, Access::Emptying) => opened(path) && resized(),
        Request::Open(path, _) => opened(path),
        Request::Truncate(..) | Request::Resize(..) => resized(),
        Request::Mkdir(path) | Request::Link(_, path) => bound(path, true),
        Request::Remove(path) => bound(path, false),
        Request::Rename(from, to) => {
            // Renaming a file to another of its names does nothing.
            let targets = [from, to].map(|path| targets(history, path, call));
            bound(from, false) && bound(to, true)
                || targets[0].intersection(&targets[1]).any(Option::is_some)
        }
        _ => true,
    }
}

/// No two descriptors hold the lock of one file at once.
fn check_lock(history: &History<'_>, call: &Call) -> Result<(), String> {
    let inode = |call| history.open_of(call).details.inode;
    let holds = |other: &&Call| {
        let ends = |end: &&Call| {
            end.began > other.began && matches!(end.request, Request::Unlock(_) | Request::Close(_))
        };
        let end =
            history.through(history.open_of(other)).find(ends).map_or(Tick::NEVER, |end| end.began);
        other.succeeded_before(call.ended) && call.ended < end.min(history.crash_after(other.began))
    };
    let others = history
        .calls
        .iter()
        .filter(|other| matches!(other.request, Request::Lock(_)) && inode(other) == inode(call));
    others
        .into_iter()
        .find(holds)
        .map_or(Ok(()), |other| Err(format!("lock: #{} holds it", other.number.0)))
}

fn check<'a>(history: &History<'a>, writes: &[Write<'a>], call: &Call) -> Result<(), String> {
    match (&call.request, call.result) {
        (_, Err(errno)) if has_reason(history, call, errno) => Ok(()),
        (_, Err(errno)) => Err(format!("false {errno:?}: nothing calls for it")),
        _ if !has_effect(history, call) => {
            Err("false success: the server does not show it".to_owned())
        }
        (Request::Open(path, _), _) => check_reads(history, writes, call, path),
        (Request::Stat(path), _) => check_size(history, writes, path, call),
        (Request::List(path), _) => check_listing(history, path, call),
        (Request::Lock(_), _) => check_lock(history, call),
        _ => Ok(()),
    }
}

pub fn all(history: &History<'_>) -> Result<(), String> {
    let writes = follow_all(history)?;
    check_authors(history, &writes)?;
    history.calls.iter().try_for_each(|call| {
        check(history, &writes, call)
            .map_err(|why| format!("{why}, in #{} {:?}", call.number.0, call.request))
    })
}
