//! What the threads of a soak share: the folders that they work in, and the tally.

use super::model::Model;
use super::records::{History, Party, next_number};
use nix::errno::Errno;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Instant;
use std::{fs, io};

pub const SLOTS: usize = 10;
const MOST_FINDINGS: usize = 10;

/// Whoever holds `model` is the folder's one writer. Lock `history` after it, and make no call under that.
pub struct Folder {
    pub name: String,
    pub model: Mutex<Model>,
    pub history: Mutex<History>,
}

pub struct World {
    pub export: PathBuf,
    pub mounts: [PathBuf; 2],
    /// Whether the origin has inode numbers and exact times. Without them a mount has to guess.
    pub has_identities: bool,
    /// The folder in use, and the one before. A call that has failed may land late, so its folder
    /// takes no more changes.
    pub slots: [Mutex<Vec<Arc<Folder>>>; SLOTS],
    pub is_over: AtomicBool,
    /// The changes that each mount has acknowledged.
    pub changes: [AtomicU64; 2],
    /// The calls on the mounts, by their errno or "ok".
    pub outcomes: Mutex<BTreeMap<String, u64>>,
    pub findings: Mutex<Vec<String>>,
    pub began: Instant,
}

impl World {
    pub fn root(&self, party: Party) -> &Path {
        match party {
            Party::Mount(number) => &self.mounts[number],
            Party::Server => &self.export,
        }
    }

    pub fn count<T>(&self, party: Party, result: &io::Result<T>) {
        let outcome = match result.as_ref().map_err(io::Error::raw_os_error) {
            Ok(_) => "ok".into(),
            Err(number) => format!("{:?}", Errno::from_raw(number.unwrap_or(0))),
        };
        if party != Party::Server {
            *self.outcomes.lock().entry(outcome).or_default() += 1;
        }
    }

    pub fn report(&self, finding: String) {
        let mut findings = self.findings.lock();
        findings.push(format!("{:.2?}: {finding}", self.began.elapsed()));
        self.is_over.fetch_or(findings.len() >= MOST_FINDINGS, Relaxed);
    }

    /// `None` if it has a writer. One in which a call has failed is replaced.
    pub fn folder_in_use(&self, slot: usize) -> Option<Arc<Folder>> {
        let newest = || self.slots[slot].lock()[0].clone();
        let folder = newest();
        let model = folder.model.try_lock()?;
        if model.attempted.is_some() && Arc::ptr_eq(&folder, &newest()) {
            self.renew(slot);
        }
        Some(newest())
    }

    /// Gives the slot a new folder, unless the server is full. Its oldest is checked once more, and removed.
    pub fn renew(&self, slot: usize) {
        let name = format!("{slot}-{}", next_number());
        if fs::create_dir(self.export.join(&name)).is_err() {
            return;
        }
        let mut folders = self.slots[slot].lock();
        let (model, history) = Default::default();
        folders.insert(0, Arc::new(Folder { name, model, history }));
        let oldest = (folders.len() > 2).then(|| folders.remove(2));
        drop(folders);
        if let Some(oldest) = oldest {
            self.check(&oldest, &oldest.model.lock());
            // A call that lands late may be in the way.
            let _ = fs::remove_dir_all(self.export.join(&oldest.name));
        }
    }

    /// Whether the server holds what the model says. If not, that is a finding.
    pub fn check(&self, folder: &Folder, model: &Model) -> bool {
        let Err(fault) = model.check(&self.export.join(&folder.name)) else { return true };
        self.report(format!("in {}, {fault}{}", folder.name, model.last_calls()));
        false
    }
}
