//! Finds the other names of a changed file, since a folder's watch reports only the one that was used.
//!
//! A survey walks the tree in the background and notes the files with several links. One runs at
//! the start, and another whenever a file changes whose names are not all known.

use super::batch::Merged;
use crate::feed::record::What;
use std::collections::HashMap;
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};
use walkdir::WalkDir;

/// The most names kept of files that have not changed yet, and again of those that have.
const MAX_NAMES: usize = 1 << 15;

/// After a survey, the next waits this many times as long as it took.
const REST_FACTOR: u32 = 4;

/// A device and an inode number.
type FileId = (u64, u64);

/// Changed files, each with the kind of record that its other names are to get.
type Wanted = HashMap<FileId, What>;

fn file_id(found: &Metadata) -> FileId {
    (found.dev(), found.ino())
}

fn is_linked(found: &Metadata) -> bool {
    !found.is_dir() && found.nlink() > 1
}

/// The names of one file. They are fewer than `nlink` if some lie outside the export.
struct Family {
    nlink: u64,
    names: Vec<PathBuf>,
}

#[derive(Default)]
struct Survey {
    families: HashMap<FileId, Family>,
    files: HashMap<PathBuf, FileId>,
    /// Some names of files that nobody asked about were left out.
    partial: bool,
    /// The changed files that this survey was made for.
    wanted: Wanted,
    /// Some of their names were left out.
    overflowed: bool,
    took: Duration,
}

impl Survey {
    fn make(root: &Path, wanted: Wanted) -> Survey {
        let began: Instant = Instant::now();
        let mut survey: Survey = Survey::default();
        let (mut wanted_names, mut other_names): (usize, usize) = (0, 0);
        for entry in WalkDir::new(root).into_iter().flatten() {
            let (Some(found), Ok(path)) = (
                entry.path().symlink_metadata().ok().filter(is_linked),
                entry.path().strip_prefix(root),
            ) else {
                continue;
            };
            let id: FileId = file_id(&found);
            let (count, left_out): (&mut usize, &mut bool) = match wanted.contains_key(&id) {
                true => (&mut wanted_names, &mut survey.overflowed),
                false => (&mut other_names, &mut survey.partial),
            };
            *count += 1;
            if *count > MAX_NAMES {
                *left_out = true;
                continue;
            }
            let family: &mut Family = survey
                .families
                .entry(id)
                .or_insert(Family { nlink: found.nlink(), names: Vec::new() });
            family.names.push(path.to_owned());
            survey.files.insert(path.to_owned(), id);
        }
        survey.wanted = wanted;
        survey.took = began.elapsed();
        survey
    }

    fn names(&self, id: FileId) -> &[PathBuf] {
        self.families.get(&id).map_or(&[], |family| &family.names)
    }

    fn knows_all_names(&self, root: &Path, found: &Metadata) -> bool {
        let id: FileId = file_id(found);
        let is_current = |name: &PathBuf| {
            let now: Option<Metadata> = root.join(name).symlink_metadata().ok();
            now.is_some_and(|now| file_id(&now) == id)
        };
        self.families.get(&id).is_some_and(|family| {
            let sought: bool = !self.partial || self.wanted.contains_key(&id);
            family.nlink == found.nlink()
                && (sought || family.names.len() as u64 == family.nlink)
                && family.names.iter().all(is_current)
        })
    }
}

pub(super) struct Links {
    root: PathBuf,
    known: Survey,
    running: Option<Receiver<Survey>>,
    next_survey: Instant,
    /// Changed files that wait for the next survey.
    wanted: Wanted,
    /// The files that the current batch touched, with their attributes if they still have links.
    touched: HashMap<FileId, (What, Option<Metadata>)>,
}

impl Links {
    /// Waits up to `patience` for the first survey.
    pub fn new(root: &Path, patience: Duration) -> Links {
        let mut links: Links = Links {
            root: root.to_owned(),
            known: Survey::default(),
            running: None,
            next_survey: Instant::now(),
            wanted: Wanted::new(),
            touched: HashMap::new(),
        };
        links.start_survey();
        links.finish_survey(patience);
        links
    }

    /// Whether changes are waiting for a survey, so that [`Self::other_names`] is due again soon.
    pub fn is_busy(&self) -> bool {
        self.running.is_some() || !self.wanted.is_empty()
    }

    /// Takes note of a change, and of what is at its path now.
    pub fn note(&mut self, path: &Path, change: Merged, found: Option<&Metadata>) {
        let what: What = match change.written {
            true => What::Data,
            false => What::Attributes,
        };
        let mut touch = |id: FileId, found: Option<&Metadata>| {
            let touched = self.touched.entry(id).or_insert((what, None));
            *touched = (touched.0.max(what), found.cloned().or(touched.1.take()));
        };
        // A name that was removed or replaced leaves the file's other names with a link less.
        if let Some(&id) = self.known.files.get(path) {
            touch(id, None);
        }
        if let Some(found) = found.filter(|found| is_linked(found)) {
            touch(file_id(found), Some(found));
        }
    }

    /// The names that share a file with the changes noted so far, as far as they are known by now.
    /// `None` if there are too many to keep track of.
    pub fn other_names(&mut self) -> Option<Vec<(PathBuf, What)>> {
        let mut changed: Wanted = Wanted::new();
        for (id, (what, found)) in std::mem::take(&mut self.touched) {
            changed.insert(id, what);
            if found.is_some_and(|found| !self.known.knows_all_names(&self.root, &found)) {
                let wanted: &mut What = self.wanted.entry(id).or_insert(what);
                *wanted = what.max(*wanted);
            }
        }
        let mut names: Vec<(PathBuf, What)> = self.names_of(&changed);
        let mut overflowed: bool = self.wanted.len() > MAX_NAMES;
        if overflowed {
            self.wanted.clear();
        }
        if self.finish_survey(Duration::ZERO) {
            names.extend(self.names_of(&self.known.wanted));
            overflowed |= self.known.overflowed;
        }
        if self.running.is_none() && self.is_busy() && Instant::now() >= self.next_survey {
            self.start_survey();
        }
        (!overflowed).then_some(names)
    }

    fn names_of(&self, files: &Wanted) -> Vec<(PathBuf, What)> {
        let mut names: Vec<(PathBuf, What)> = Vec::new();
        for (&id, &what) in files {
            names.extend(self.known.names(id).iter().map(|name| (name.clone(), what)));
        }
        names
    }

    fn start_survey(&mut self) {
        let (done, running) = mpsc::channel::<Survey>();
        let root: PathBuf = self.root.clone();
        let wanted: Wanted = std::mem::take(&mut self.wanted);
        std::thread::spawn(move || done.send(Survey::make(&root, wanted)).is_ok());
        self.running = Some(running);
    }

    /// Takes the running survey's result if that comes within `patience`, and says whether it did.
    fn finish_survey(&mut self, patience: Duration) -> bool {
        let Some(Ok(survey)) = self.running.as_ref().map(|one| one.recv_timeout(patience)) else {
            return false;
        };
        self.next_survey = Instant::now() + survey.took * REST_FACTOR;
        self.known = survey;
        self.running = None;
        true
    }
}
