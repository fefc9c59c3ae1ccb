//! The folders in which a program holds a lock. Their files are not changed behind the origin's back.

use crate::copies::NodeId;
use crate::names::Name;
use parking_lot::Mutex;
use std::sync::{Arc, Weak};

/// Stands for one owner's locks on one file, for as long as it lives.
pub(crate) struct Guard {
    pub folder: NodeId,
    pub name: Name,
    /// Whether the origin has them too.
    pub is_shared: bool,
}

#[derive(Default)]
pub(super) struct Guards(Mutex<Vec<Weak<Guard>>>);

impl Guards {
    pub fn add(&self, guard: Guard) -> Arc<Guard> {
        let (guard, mut all) = (Arc::new(guard), self.0.lock());
        all.retain(|other| other.strong_count() > 0);
        all.push(Arc::downgrade(&guard));
        guard
    }

    /// The files that are locked in this folder.
    pub fn names(&self, folder: NodeId) -> Vec<Name> {
        let all = self.0.lock();
        all.iter()
            .filter_map(Weak::upgrade)
            .filter(|it| it.folder == folder)
            .map(|it| it.name.clone())
            .collect()
    }

    /// A guard in this folder; if possible, one whose locks the origin does not have.
    pub fn of(&self, folder: NodeId) -> Option<Arc<Guard>> {
        let all = self.0.lock();
        let own = all.iter().filter_map(Weak::upgrade).filter(|guard| guard.folder == folder);
        own.min_by_key(|guard| guard.is_shared)
    }
}
