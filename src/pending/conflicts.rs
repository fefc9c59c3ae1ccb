//! The conflicts that have not been settled.

use super::entry::{Conflict, Entry, Mark, Status};
use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

#[derive(Default)]
pub(super) struct Conflicts {
    all: BTreeMap<Mark, (Conflict, Status)>,
    /// Each is here under its own path, and under that of our copy.
    by_path: BTreeSet<(PathBuf, Mark)>,
    /// How many have a version of theirs that no program here has read.
    unread: usize,
}

fn paths(conflict: &Conflict) -> impl Iterator<Item = PathBuf> {
    [&conflict.path].into_iter().chain(conflict.beside()).cloned()
}

fn is_unread((_, status): &(Conflict, Status)) -> bool {
    !status.is_read
}

impl Conflicts {
    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub fn has_unread(&self) -> bool {
        self.unread > 0
    }

    pub fn insert(&mut self, mark: Mark, conflict: Conflict, status: Status) {
        self.remove(mark);
        self.by_path.extend(paths(&conflict).map(|path| (path, mark)));
        let entry = (conflict, status);
        self.unread += usize::from(is_unread(&entry));
        self.all.insert(mark, entry);
    }

    pub fn remove(&mut self, mark: Mark) -> Option<(Conflict, Status)> {
        let entry = self.all.remove(&mark)?;
        paths(&entry.0).for_each(|path| _ = self.by_path.remove(&(path, mark)));
        self.unread -= usize::from(is_unread(&entry));
        Some(entry)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Mark, &Conflict, Status)> {
        self.all.iter().map(|(mark, (conflict, status))| (*mark, conflict, *status))
    }

    pub fn unreported(&self) -> impl Iterator<Item = (Mark, &Conflict, Status)> {
        self.iter().filter(|it| !it.2.is_reported)
    }

    /// Those that have their name or their copy at this path, or under it.
    fn under<'a>(&'a self, top: &'a Path) -> impl Iterator<Item = (Mark, &'a Conflict, Status)> {
        let found = self.by_path.range((top.to_owned(), Mark(0))..);
        found
            .take_while(move |it| it.0.starts_with(top))
            .map(|it| (it.1, &self.all[&it.1].0, self.all[&it.1].1))
    }

    /// Those at this path that are unread, the oldest first.
    pub fn unread_at<'a>(
        &'a self,
        path: &'a Path,
    ) -> impl Iterator<Item = (Mark, &'a Conflict, Status)> {
        let here = self.by_path.range((path.to_owned(), Mark(0))..(path.to_owned(), Mark::NEVER));
        let unread = here
            .map(|it| (it.1, &self.all[&it.1]))
            .filter(move |it| is_unread(it.1) && it.1.0.path == path);
        unread.map(|(mark, (conflict, status))| (mark, conflict, *status))
    }

    /// Ends a conflict, and those at the same name that have left no copy.
    pub fn settle(&self, mark: Mark) -> Vec<Entry> {
        let others = self.all.get(&mark).into_iter().flat_map(|it| self.unread_at(&it.0.path));
        others
            .filter(|it| it.1.beside().is_none())
            .map(|it| it.0)
            .chain([mark])
            .map(Entry::Settled)
            .collect()
    }

    /// Their unread version has been given another name.
    pub fn rename(&self, from: &Path, to: &Path) -> Vec<Entry> {
        let rename = |(mark, conflict, status): (Mark, &Conflict, Status)| {
            [
                Entry::Conflict(mark, Conflict { path: to.into(), ..conflict.clone() }),
                Entry::Status(mark, status),
            ]
        };
        self.unread_at(from).flat_map(rename).collect()
    }

    /// What it does to them that `from` has been removed, or renamed to `to`. A copy that loses its name
    /// settles its conflict, and one in a folder that moves goes along.
    pub fn follow(&self, from: &Path, to: Option<&Path>) -> Vec<Entry> {
        let follow = |(mark, conflict, status): (Mark, &Conflict, Status)| match to {
            _ if conflict.beside == from => self.settle(mark),
            Some(to) if conflict.path != from => {
                let moved = |path: &PathBuf| {
                    path.strip_prefix(from).map_or(path.clone(), |rest| to.join(rest))
                };
                let conflict = Conflict {
                    path: moved(&conflict.path),
                    beside: moved(&conflict.beside),
                    ..conflict.clone()
                };
                vec![Entry::Conflict(mark, conflict), Entry::Status(mark, status)]
            }
            _ => Vec::new(),
        };
        self.under(from).flat_map(follow).collect()
    }
}
