//! Which files a path may lead to.

use super::gaps;
use super::history::History;
use crate::sim::journal::Call;
use crate::sim::origin::{Binding, FileId, Place, TOP};
use crate::table::Tick;
use std::collections::BTreeSet;

/// `None` stands for a name that is missing.
pub type Targets = BTreeSet<Option<FileId>>;

/// A span of the server's history, and the time by which the mount's own changes must show.
#[derive(Clone, Copy)]
struct Window {
    from: Tick,
    own_by: Tick,
    until: Tick,
}

fn add_targets(history: &History<'_>, place: &Place, window: Window, targets: &mut Targets) {
    let bindings = history.server.names.get(place).map_or(&[][..], Vec::as_slice);
    for binding in bindings.iter().rev().filter(|binding| binding.at < window.until) {
        targets.insert(binding.file);
        let renamer = history.author(binding.author).zip(binding.renamed_from.as_ref());
        if let Some((rename, from)) = renamer.filter(|_| binding.at > window.from) {
            // A name that was out of date stays so when it is moved.
            let (mut moved, own_by) = (Targets::new(), rename.began);
            add_targets(history, from, Window { own_by, until: binding.at, ..window }, &mut moved);
            targets.extend(moved.into_iter().filter(Option::is_some));
        }
        let is_over = history.author(binding.author).is_none_or(|own| own.ended < window.own_by);
        if binding.at <= window.from && is_over
            || history.is_acknowledged(binding.author, window.own_by)
        {
            return;
        }
    }
    targets.insert(None);
}

pub fn targets_in(history: &History<'_>, folder: FileId, name: &str, call: &Call) -> Targets {
    let window = Window {
        from: history.horizon(call),
        own_by: gaps::names_show_by(history, call),
        until: call.ended,
    };
    let mut targets = Targets::new();
    add_targets(history, &(folder, name.to_owned()), window, &mut targets);
    targets
}

pub fn targets(history: &History<'_>, path: &str, call: &Call) -> Targets {
    if path.is_empty() {
        return [Some(TOP)].into();
    }
    let (above, name) = path.rsplit_once('/').unwrap_or(("", path));
    let within = |folder: Option<FileId>| {
        folder.map_or([None].into(), |id| targets_in(history, id, name, call))
    };
    targets(history, above, call).into_iter().flat_map(within).collect()
}

/// Whether `path` led to the file during the call itself, as it must for an open that writes.
pub fn leads_there_now(history: &History<'_>, path: &str, file: FileId, call: &Call) -> bool {
    let (above, name) = path.rsplit_once('/').unwrap_or(("", path));
    let (window, mut found) =
        (Window { from: call.began, own_by: call.began, until: call.ended }, Targets::new());
    for folder in targets(history, above, call).into_iter().flatten() {
        add_targets(history, &(folder, name.to_owned()), window, &mut found);
    }
    found.contains(&Some(file))
}

/// Without identities, a descriptor may be moved to a file that takes its name before `until`.
pub fn add_successors(history: &History<'_>, files: &mut BTreeSet<FileId>, until: Tick) {
    loop {
        let known = files.len();
        for bindings in history.server.names.values() {
            let is_ours =
                |binding: &Binding| binding.file.is_some_and(|file| files.contains(&file));
            let later = bindings.iter().skip_while(|binding| !is_ours(binding));
            let later: Vec<_> = later.filter(|binding| binding.at < until).collect();
            // The mount knows which names it has replaced itself.
            let unseen = later.iter().position(|binding| {
                !is_ours(binding) && !history.is_acknowledged(binding.author, until)
            });
            files.extend(
                later[unseen.unwrap_or(later.len())..].iter().filter_map(|binding| binding.file),
            );
        }
        if files.len() == known {
            return;
        }
    }
}

pub fn check_listing(history: &History<'_>, path: &str, call: &Call) -> Result<(), String> {
    let listed = &call.details.names;
    let known: BTreeSet<_> =
        history.server.names.keys().map(|place| &place.1).chain(listed).collect();
    let fits = |folder: FileId| {
        known.iter().all(|name| {
            let (targets, count) = (
                targets_in(history, folder, name, call),
                listed.iter().filter(|other| other == name).count(),
            );
            // A name that is removed and made again during the listing may show twice.
            match count {
                0 => targets.contains(&None),
                1 => targets.iter().any(Option::is_some),
                _ => targets.len() > 1,
            }
        })
    };
    let fitting = targets(history, path, call).into_iter().flatten().any(fits);
    fitting.then_some(()).ok_or_else(|| format!("listing: {listed:?}"))
}
