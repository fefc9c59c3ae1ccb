//! Pins again what commands have pinned, after the metadata store has been started anew.
//!
//! The store has each node's pin, and decides while it lasts. The [`PinList`] is only its backup.

use super::pin_list::{self, PinList, Rule};
use super::walk::{Found, Walk, walk};
use crate::call::{Context, Reach, Who};
use crate::control::message::TextPath;
use crate::copies::NodeId;
use crate::error::Error;
use crate::fs::Fs;
use crate::names::Store;
use crate::text::escape;
use crate::work;
use nix::errno::Errno;
use parking_lot::Mutex;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::thread::sleep;
use std::time::Duration;

/// The pause after a round that did not get through doubles from the first to the last.
const PAUSES: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(60));

/// The locks are in their order. `saving` is taken under the store's own, and `list` before the tree's.
pub(super) struct Pins {
    id_dir: PathBuf,
    /// Set once the mount serves.
    fs: OnceLock<Fs>,
    restoring: Mutex<()>,
    /// Held during calls on the disk.
    saving: Mutex<()>,
    list: Mutex<PinList>,
}

fn source_of(fs: &Fs) -> Option<String> {
    fs.origin.source().map(|source| format!("{} {}", source.fstype, source.name))
}

fn is_pinned(fs: &Fs, id: NodeId) -> bool {
    fs.names.memory().facts(id).is_ok_and(|facts| facts.is_pinned())
}

impl Pins {
    /// Call it before the store is attached.
    pub fn open(id_dir: &Path, store: &Store) -> Arc<Pins> {
        let list = PinList::read(id_dir).inspect_err(|error| {
            log::warn!("cannot read the list of pins in {}: {error}", escape(id_dir))
        });
        let pins = Arc::new(Pins {
            id_dir: id_dir.to_owned(),
            fs: OnceLock::new(),
            restoring: Mutex::new(()),
            saving: Mutex::new(()),
            list: Mutex::new(list.unwrap_or_default()),
        });
        let weak = Arc::downgrade(&pins);
        store.on_new_file(move || weak.upgrade().iter().for_each(Pins::note_loss));
        pins
    }

    pub fn start(self: &Arc<Self>, fs: &Fs) {
        let _ = self.fs.set(fs.clone());
        self.restore_if_lost();
    }

    /// `warm --pin` has run on the paths.
    pub fn note_pinned(self: &Arc<Self>, fs: &Fs, paths: &[TextPath]) {
        self.note(fs, paths, true);
    }

    /// `evict` is about to run on the paths.
    pub fn note_unpinned(self: &Arc<Self>, fs: &Fs, paths: &[TextPath]) {
        if !self.list.lock().rules.is_empty() {
            self.note(fs, paths, false);
        }
    }

    fn note(self: &Arc<Self>, fs: &Fs, paths: &[TextPath], pinned: bool) {
        self.follow_renames(fs);
        self.forget_other_source(fs);
        let cx = Context::new(Who::Owner, Reach::Disk);
        for TextPath(path) in paths {
            let node = fs.names.store().known_at(&cx, path);
            // The command has failed for a path that it has not pinned.
            if !pinned || node.is_some_and(|id| is_pinned(fs, id)) {
                self.list.lock().set(path, Rule { pinned, node });
            }
        }
        self.save(fs);
    }

    /// Moves the rules whose nodes are in memory under another path.
    pub fn follow_renames(self: &Arc<Self>, fs: &Fs) {
        let mut list = self.list.lock();
        let moved = list.rules.iter().filter_map(|(path, rule)| {
            let id = rule.node.filter(|id| is_pinned(fs, *id) == rule.pinned)?;
            let now = fs.names.memory().describe(id)?.0;
            (now != *path).then(|| (path.clone(), now, *rule))
        });
        let moved: Vec<_> = moved.collect();
        if !moved.is_empty() {
            moved.iter().for_each(|(before, ..)| _ = list.rules.remove(before));
            list.rules.extend(moved.into_iter().map(|(_, now, rule)| (now, rule)));
            drop(list);
            self.save(fs);
        }
    }

    /// A filesystem that has taken the origin's place inherits no pin.
    fn forget_other_source(&self, fs: &Fs) {
        let Some(source) = source_of(fs) else { return };
        let mut list = self.list.lock();
        if list.source.replace(source.clone()).is_some_and(|before| before != source) {
            list.rules.clear();
        }
    }

    fn save(self: &Arc<Self>, fs: &Fs) {
        let pins = self.clone();
        let _ = fs.copies.disk().write_now_or_later(move || pins.save_here());
    }

    fn save_here(&self) {
        let _saving = self.saving.lock();
        let text = self.list.lock().encode();
        // A folder that has vanished gets a new store, and with that a new list.
        if let Err(error) = pin_list::write(&self.id_dir, &text)
            && error.kind() != ErrorKind::NotFound
        {
            log::warn!("cannot write the list of pins in {}: {error}", escape(&self.id_dir));
        }
    }

    /// The file says so too, in case this process ends before all is pinned again.
    fn note_loss(self: &Arc<Self>) {
        let mut list = self.list.lock();
        if !list.rules.is_empty() {
            list.losses += 1;
            list.rules.values_mut().for_each(|rule| rule.node = None);
            drop(list);
            self.save_here();
            self.restore_if_lost();
        }
    }

    fn restore_if_lost(self: &Arc<Self>) {
        if let Some(fs) = self.fs.get().filter(|_| self.list.lock().losses > 0) {
            let (pins, fs) = (self.clone(), fs.clone());
            work::spawn(move || pins.restore(&fs));
        }
    }

    fn restore(self: &Arc<Self>, fs: &Fs) {
        let (_alone, mut pause) = (self.restoring.lock(), PAUSES.0);
        loop {
            let losses = self.list.lock().losses;
            if losses == 0 {
                return;
            }
            if !fs.origin.is_online() {
                sleep(PAUSES.0);
            } else if self.pin_all(fs) && fs.names.store().settle() {
                self.list.lock().losses -= losses;
                self.save(fs);
            } else {
                sleep(pause);
                pause = (pause * 2).min(PAUSES.1);
            }
        }
    }

    /// False if the origin went away meanwhile.
    fn pin_all(&self, fs: &Fs) -> bool {
        self.forget_other_source(fs);
        let rules = self.list.lock().rules.clone();
        rules.iter().filter(|(_, rule)| rule.pinned).all(|(top, _)| {
            walk(fs, &Who::Owner, top, Walk::Everything, |found| {
                match found {
                    Ok(found) => self.apply_rules(fs, &found),
                    Err((_, Error::Offline | Error::WouldBlock | Error::Os(Errno::ETIMEDOUT))) => {
                        return false;
                    }
                    Err((path, Error::Os(Errno::ENOENT | Errno::ENOTDIR))) => {
                        self.list.lock().rules.remove(&path);
                    }
                    Err((path, error)) => log::warn!("cannot pin {} again: {error}", escape(path)),
                }
                fs.origin.is_online()
            })
        })
    }

    fn apply_rules(&self, fs: &Fs, Found { path, node, attr }: &Found) {
        let id = node.id;
        if attr.kind() == libc::S_IFLNK {
            // Its target is wanted offline too.
            let _ = fs
                .command(Who::Owner, move |fs, cx| fs.names.lookups().read_link(cx, id).map(drop));
            return;
        }
        self.forget_other_source(fs);
        if fs.content.ruled_out_by(id, path, true).is_some() {
            return;
        }
        // The lock is kept, so that an `evict` comes wholly before or after this.
        let mut list = self.list.lock();
        let Some(pinned) = list.pins(path) else { return };
        list.rules.get_mut(path).into_iter().for_each(|rule| rule.node = Some(id));
        fs.names.set_pinned(id, pinned);
        drop(list);
        if pinned && attr.is_file() {
            fs.fetch.refill(id);
        }
    }
}
