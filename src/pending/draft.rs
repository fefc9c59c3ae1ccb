//! A record that is being composed, and how things that only the cache knew become items.

use super::entry::{AuthorId, Base, Entry, ItemId, Mark, Payload, Place, TOP, UNKNOWN_CTIME};
use super::state::{PendingTree, author_entries};
use crate::call::Who;
use crate::copies::NodeId;
use crate::error::{Result, STALE};
use crate::names::Name;
use crate::origin::Attr;

/// One stop on a path from the top folder down: what the cache knows of that file or folder.
#[derive(Clone)]
pub(crate) struct Stop {
    /// Empty for the top folder.
    pub name: Name,
    pub node: NodeId,
    pub attr: Attr,
    pub device: u32,
    pub digest: Option<u64>,
    /// Another version could have the same timestamps.
    pub could_repeat: bool,
    /// After a crash, the store may have the ctime that a change was shown with, and not the origin's.
    pub doubts_ctime: bool,
}

pub(super) struct Draft<'a> {
    pub state: &'a PendingTree,
    /// The mark of the record, and so of its payload.
    pub at: Mark,
    pub payload: Payload,
    pub marks_used: u64,
    pub entries: Vec<Entry>,
    /// The items that it has met, each with its node and device.
    pub nodes: Vec<(ItemId, NodeId, u32)>,
}

impl<'a> Draft<'a> {
    pub fn new(state: &'a PendingTree, at: Mark, payload: Payload) -> Draft<'a> {
        Draft { state, at, payload, marks_used: 0, entries: Vec::new(), nodes: Vec::new() }
    }

    /// A new mark. Each goes with an entry, which takes several bytes, so all lie within the record.
    pub fn mark(&mut self) -> Mark {
        self.marks_used += 1;
        Mark(self.at.0 + self.marks_used)
    }

    pub fn add(&mut self, entry: Entry) {
        self.entries.push(entry);
    }

    /// An item's attributes, with this record's changes so far.
    pub fn attr(&self, id: ItemId) -> Attr {
        let own = self.entries.iter().rev().find_map(|entry| match entry {
            Entry::Item(other, attr) if *other == id => Some(*attr),
            _ => None,
        });
        own.or(self.state.item(id).map(|item| item.attr)).unwrap_or_default()
    }

    /// What a name leads to here. `None` if only the origin can tell.
    pub fn here(&self, place: &Place) -> Option<Option<ItemId>> {
        let own = self.entries.iter().rev().find_map(|entry| match entry {
            Entry::Here(other, id) if other == place => Some(*id),
            _ => None,
        });
        own.or(self.state.slot(place).map(|slot| slot.here))
    }

    pub fn author(&mut self, who: &Who) -> AuthorId {
        let (user, authors) = (who.user(), &self.state.authors);
        let known = authors.iter().find(|(_, known)| ***known == *user);
        known.map(|(id, _)| *id).unwrap_or_else(|| {
            let id = AuthorId(authors.last_key_value().map_or(0, |(last, _)| last.0 + 1));
            self.entries.extend(author_entries(id, user));
            id
        })
    }

    fn begin_item(&mut self, id: ItemId, stop: &Stop) -> ItemId {
        let Stop { attr, digest, could_repeat, node, .. } = *stop;
        self.add(Entry::Item(id, attr));
        let attr = if stop.doubts_ctime { Attr { ctime: UNKNOWN_CTIME, ..attr } } else { attr };
        self.add(Entry::Base(id, Base { attr, digest, could_repeat, node: node.0 }));
        id
    }

    /// The item of a node, whether or not a name leads to it.
    pub fn track_node(&mut self, stop: &Stop) -> ItemId {
        let met = self.nodes.iter().find(|met| met.1 == stop.node).map(|met| met.0);
        let known = met.or(self.state.of_node(stop.node)).or(self.state.linked_to(&stop.attr));
        let id = known.unwrap_or_else(|| {
            let id = ItemId::at(self.mark());
            self.begin_item(id, stop)
        });
        self.nodes.push((id, stop.node, stop.device));
        id
    }

    pub fn track_child(&mut self, folder: ItemId, stop: &Stop) -> Result<(Place, ItemId)> {
        let place = Place { folder, name: stop.name.clone() };
        let id = match self.here(&place) {
            Some(Some(id)) if self.attr(id).kind() == stop.attr.kind() => id,
            None if !self.state.has(folder, |folder| folder.base.is_none()) => {
                let id = self.track_node(stop);
                self.add(Entry::Here(place.clone(), Some(id)));
                self.add(Entry::There(place.clone(), Some(id)));
                return Ok((place, id));
            }
            _ => return Err(STALE),
        };
        self.nodes.push((id, stop.node, stop.device));
        Ok((place, id))
    }

    /// The item at the end of a path, which begins with the top folder.
    pub fn track(&mut self, trail: &[Stop]) -> Result<ItemId> {
        let (top, below) = trail.split_first().ok_or(STALE)?;
        if self.state.item(TOP).is_none() && self.nodes.iter().all(|met| met.0 != TOP) {
            self.begin_item(TOP, top);
        }
        self.nodes.push((TOP, top.node, top.device));
        below.iter().try_fold(TOP, |folder, stop| Ok(self.track_child(folder, stop)?.1))
    }
}
