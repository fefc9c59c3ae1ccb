//! The files that are in use, and what commands do to their copies.

use super::at_hand::AtHand;
use super::file::{File, Need, OpenFile};
use super::replaced::was_replaced;
use super::shared::{Shared, Verified};
use super::state::Holding;
use crate::activity::Activity;
use crate::call::{Context, Reach, Who};
use crate::copies::{Copies, Fault, NodeId};
use crate::error::Result;
use crate::names::{Facts, Names, OpenFiles};
use crate::origin::{Attr, Origin, OriginFile};
use crate::quota::CopyState;
use crate::quota::protocol::Pages;
use crate::reuse::Observation;
use crate::settings::Settings;
use crate::work::Runtime;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

/// How long an unmount waits for the last fetches to be checked and filed.
const CLOSE_PATIENCE: Duration = Duration::from_secs(2);
const CLOSE_POLL: Duration = Duration::from_millis(2);

/// What the cache holds of one file.
#[derive(Clone, Copy, Default)]
pub(crate) struct Cached {
    pub state: Option<CopyState>,
    pub bytes: u64,
    pub pinned: bool,
}

pub(crate) struct Content {
    shared: Arc<Shared>,
    /// Entries of files that have gone are cleared out when the map would otherwise grow.
    files: Mutex<FxHashMap<NodeId, Weak<File>>>,
}

impl Content {
    pub fn new(
        runtime: Runtime,
        origin: Origin,
        names: Arc<Names>,
        copies: Arc<Copies>,
        settings: Settings,
        activity: Arc<Activity>,
    ) -> Arc<Content> {
        let shared = Arc::new(Shared {
            runtime,
            origin,
            names,
            copies,
            settings,
            activity,
            at_hand: AtHand::new(runtime),
            recent_bytes: Arc::default(),
            verified: Verified::default(),
            missing_logged: 0.into(),
            closing: false.into(),
        });
        let content = Arc::new(Content { shared, files: Mutex::default() });
        content.shared.names.intake().consult(Arc::<Content>::downgrade(&content));
        content
    }

    /// Whoever keeps the result can open the file again without a lock that other files share.
    pub fn file(&self, id: NodeId) -> Result<Arc<File>> {
        let mut files = self.files.lock();
        if let Some(file) = files.get(&id).and_then(Weak::upgrade) {
            return Ok(file);
        }
        if files.len() == files.capacity() {
            files.retain(|_, file| file.strong_count() > 0);
            let live = files.len();
            files.reserve(live);
        }
        let file = Arc::new(File::new(self.shared.clone(), self.shared.names.watch(id)?));
        files.insert(id, Arc::downgrade(&file));
        Ok(file)
    }

    pub fn open(&self, id: NodeId) -> Result<OpenFile> {
        Ok(self.file(id)?.open())
    }

    fn in_use(&self) -> Vec<Arc<File>> {
        let mut files: Vec<_> = self.files.lock().values().filter_map(Weak::upgrade).collect();
        files.retain(|file| file.watch().is_in_use());
        files
    }

    pub fn open_count(&self) -> usize {
        self.in_use().len()
    }

    /// Whether the options say that this file is read straight from the origin.
    pub fn is_excluded(&self, id: NodeId, facts: &Facts) -> bool {
        self.shared.is_excluded(id, facts)
    }

    /// The option that keeps the file at `path` out of the cache, even with a `pin`.
    pub fn ruled_out_by(&self, id: NodeId, path: &Path, pin: bool) -> Option<&'static str> {
        let too_large = |facts: Facts| {
            facts.attr.is_file() && self.shared.exceeds_max_file_size(&facts, facts.attr.size)
        };
        if self.shared.settings.get().exclude.matches(path) {
            return Some("exclude");
        }
        (!pin && self.shared.names.memory().facts(id).is_ok_and(too_large))
            .then_some("max_file_size")
    }

    pub fn cached(&self, id: NodeId) -> Cached {
        let Ok(facts) = self.shared.names.memory().facts(id) else { return Cached::default() };
        let (size, pinned) = (facts.attr.size, facts.is_pinned());
        let held = match facts.copy {
            _ if size == 0 => {
                Some((if pinned { CopyState::Pinned } else { CopyState::Complete }, 0))
            }
            Some(copy) => {
                let bytes = self.shared.copies.holds(id, copy).filter(|bytes| *bytes > 0);
                bytes.map(|bytes| (copy.state, bytes.min(size)))
            }
            None => None,
        };
        Cached { state: held.map(|held| held.0), bytes: held.map_or(0, |held| held.1), pinned }
    }

    /// Counts as a use of a file that need not be open, for the order in which cleaners evict.
    pub fn touch(&self, id: NodeId) {
        let Ok(Facts { copy: Some(copy), attr, .. }) = self.shared.names.memory().facts(id) else {
            return;
        };
        self.shared.copies.touch(id, copy);
        if copy.state == CopyState::Complete {
            self.shared.copies.note(id, Observation::Stored(Pages::for_bytes(attr.size).0));
        }
    }

    /// Drops a file's copy and its pin, and gives how many bytes it held. Whoever has it open reads on.
    pub fn evict(&self, id: NodeId) -> Option<u64> {
        let held = self.cached(id);
        self.shared.names.set_pinned(id, false);
        let file = self.open(id).ok()?;
        let (mut state, facts) = file.current();
        // Without a name, its readers could not go to the origin instead.
        facts.copy.filter(|_| facts.named)?;
        file.lose_copy(&mut state, None);
        drop(state);
        file.watch().note_invalidated();
        held.state.map(|_| held.bytes)
    }

    /// Checks a copy against its checksums and drops it if it fails. Gives its size and whether it was sound.
    pub fn verify(&self, id: NodeId) -> Option<(u64, bool)> {
        let bytes =
            self.shared.copies.holds(id, self.shared.names.memory().facts(id).ok()?.copy?)?;
        let file = self.open(id).ok()?;
        let (copy, _) = file.copy(&Context::new(Who::Owner, Reach::Disk), Need::Blocks).ok()?;
        // A copy that the node still has is merely out of reach.
        let Some(copy) = copy else { return file.facts().copy.is_none().then_some((bytes, false)) };
        let fault = match copy.verify() {
            Ok(()) => return Some((bytes, true)),
            Err(Fault::Hung(_)) => return None,
            Err(fault) => fault,
        };
        file.copy_unreadable(&copy, fault);
        // No new descriptor may join those that read it on passthrough.
        file.watch().drop_content();
        Some((bytes, false))
    }

    /// The cache folder has been laid out anew, so that copies are missing is no news.
    pub fn expect_missing_copies(&self) {
        self.shared.missing_logged.store(self.shared.runtime.now().0, Relaxed);
    }

    /// Saves what has been fetched, and leaves the cache ready for the next mount.
    pub fn close(&self) {
        let Shared { runtime, origin, copies, closing, .. } = &*self.shared;
        closing.store(true, Relaxed);
        let is_filing = |file: &Arc<File>| {
            let whole =
                file.state.lock().holding.unsaved().is_some_and(|copy| copy.missing() == Pages(0));
            whole || !file.watch().has_handles()
        };
        let deadline = runtime.now() + CLOSE_PATIENCE;
        while origin.is_online()
            && !copies.disk().is_hung()
            && runtime.now() < deadline
            && self.in_use().iter().any(is_filing)
        {
            runtime.sleep(CLOSE_POLL);
        }

        self.close_at_once();
    }

    /// [`Content::close`] with nothing waited for.
    pub fn close_at_once(&self) {
        self.shared.closing.store(true, Relaxed);
        for file in self.in_use() {
            let mut state = file.state.lock();
            file.put_copy_away(&mut state);
            // Whatever is still in flight must leave the cache as it has been counted.
            state.holding = Holding::Declined;
        }
    }
}

impl OpenFiles for Content {
    fn descriptor(&self, id: NodeId) -> Option<Arc<OriginFile>> {
        let file = self.files.lock().get(&id)?.upgrade()?;
        file.descriptor()
    }

    fn was_replaced(&self, cx: &Context, id: NodeId, path: &Path, new: &Attr) -> bool {
        self.open(id).and_then(|file| was_replaced(&file, cx, path, new)) == Ok(true)
    }
}
