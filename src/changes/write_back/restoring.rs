//! Gives the cache what the log has. After a crash, or with a new metadata store, it may lack any of that.

use super::way::WriteBack;
use crate::call::{Context, Reach, Who};
use crate::copies::NodeId;
use crate::error::Result;
use crate::names::{Link, ROOT};
use crate::pending::{Fits, ItemId};
use rustc_hash::FxHashMap;
use std::sync::atomic::Ordering::SeqCst;

impl WriteBack {
    /// A successor is given the marks of the names that may have been changing when the process before it died.
    pub fn restore(&self, names_in_doubt: Option<&[u64]>) {
        let Some((top, attr)) = self.pending.top() else { return };
        self.context.names.edits().restore_top(&self.seen(attr, 0));
        self.pending.set_node(top, ROOT, 0);
        self.restore_under((top, ROOT), names_in_doubt, &mut self.unrestored.lock());
    }

    /// To be called before a program is shown a name in this folder.
    pub fn restore_folder(&self, cx: &Context, id: NodeId) -> Result<()> {
        if self.has_unrestored.load(SeqCst) {
            cx.need(Reach::Disk)?;
            let unrestored = &mut *self.unrestored.lock();
            if let Some(item) = unrestored.remove(&id) {
                let is_new = self.pending.is_new(id);
                self.restore_under((item, id), None, unrestored);
                is_new.then(|| self.context.names.edits().restore_listing(id));
            }
        }
        Ok(())
    }

    /// A new folder with a new node has nothing wrong in it, so its names are left `for_later`. There can be a
    /// million, and most are sent without ever being asked for.
    fn restore_under(
        &self,
        (top, node): (ItemId, NodeId),
        names_in_doubt: Option<&[u64]>,
        for_later: &mut FxHashMap<NodeId, ItemId>,
    ) {
        let (names, cx) = (&self.context.names, Context::new(Who::Owner, Reach::Origin));
        let is_in_step = names.store().was_closed_cleanly();
        let mut folders = vec![(top, names.memory().hold(node))];
        while let Some((folder, Ok(parent))) = folders.pop() {
            for shown in self.pending.shown_in(folder) {
                let link = Link { parent: parent.id, name: shown.name };
                let _ = names.store().load(&cx, parent.id, Some(&link.name));
                let seen = shown.item.map(|(_, attr)| self.seen(attr, 0));
                let is_lost = match shown.fits {
                    Fits::Any => false,
                    Fits::Only(node) => names.lookups().child(&link) != Some(node),
                    Fits::None => true,
                } && !is_in_step;
                // The kernel holds a successor's nodes, and the crash state has kept their names in step.
                let is_bound = names_in_doubt.is_some_and(|marks| !marks.contains(&link.mark()));
                if is_lost && is_bound {
                    names.edits().forget_bytes_at(&link);
                }
                let is_lost = is_lost && !is_bound;
                let known = shown.item.and_then(|(item, _)| self.pending.node_of(item));
                let node =
                    names.edits().restore(&link, seen.as_ref(), known, (is_lost, shown.is_new));
                if let Some(((item, attr), node)) = shown.item.zip(node) {
                    self.pending.set_node(item, node, 0);
                    if attr.is_folder() && is_lost && shown.is_new {
                        for_later.insert(node, item);
                    } else if attr.is_folder() {
                        shown.is_new.then(|| names.edits().restore_listing(node));
                        folders.push((item, names.memory().hold(node)));
                    }
                }
                names.store().catch_up();
            }
        }
        self.has_unrestored.store(!for_later.is_empty(), SeqCst);
    }
}
