//! The origin as it will be once some steps have arrived.

use super::entry::{Action, ItemId, Place, TOP};
use super::state::{DEEPEST, PendingTree};
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

pub(super) struct Outlook<'a> {
    pub state: &'a PendingTree,
    names: FxHashMap<Place, Option<ItemId>>,
    folders: FxHashMap<ItemId, Option<ItemId>>,
    made: FxHashSet<ItemId>,
}

impl<'a> Outlook<'a> {
    /// Begins with the origin as it is known to be.
    pub fn new(state: &'a PendingTree) -> Outlook<'a> {
        let (names, folders, made) = Default::default();
        Outlook { state, names, folders, made }
    }

    pub fn apply(&mut self, action: &Action) {
        for (rank, place) in action.places().enumerate() {
            self.names.insert(place.clone(), action.item().filter(|_| rank == 0));
        }
        if let Some((item, place)) = action.item().zip(action.places().next()) {
            self.made.insert(item);
            self.enter(item, place.folder);
        }
    }

    pub fn enter(&mut self, item: ItemId, folder: ItemId) {
        self.folders.insert(item, Some(folder));
    }

    pub fn there(&self, place: &Place) -> Option<ItemId> {
        self.names.get(place).copied().unwrap_or_else(|| self.state.there(place))
    }

    pub fn lacks(&self, id: ItemId) -> bool {
        self.state.has(id, |item| item.base.is_none()) && !self.made.contains(&id)
    }

    pub fn folder_of(&self, id: ItemId) -> Option<ItemId> {
        let now = || Some(self.state.place_there(id).or_else(|| self.state.place_here(id))?.folder);
        self.folders.get(&id).copied().unwrap_or_else(now)
    }

    /// A folder and those above it, up to the top.
    pub fn way_up(&mut self, folder: ItemId) -> SmallVec<[ItemId; 12]> {
        let (mut way, mut next) = (SmallVec::new(), Some(folder));
        while let Some(id) = next.filter(|_| way.len() < DEEPEST) {
            way.push(id);
            next = if id == TOP { None } else { self.folder_of(id) };
            self.folders.insert(id, next);
        }
        way
    }

    /// The *area* that a folder's names are in: the child of the top folder that it is under, or the top itself.
    pub fn area(&mut self, folder: ItemId) -> ItemId {
        self.way_up(folder).into_iter().rfind(|id| *id != TOP).unwrap_or(TOP)
    }
}
