//! What `names` does for a mount that outlasts its process: the kernel holds nodes that are only in the
//! store, and after a crash the store lacks the latest names.

use super::db::{Db, DbResult};
use super::event::{Event, Loss};
use super::name::{Link, Name};
use super::node::{ROOT, Trust};
use super::record::{self, Epoch};
use super::store::Store;
use super::tree::{Noted, Tree};
use crate::copies::NodeId;
use crate::crash_state::CrashState;
use crate::handover::state::Ids;
use crate::origin::Attr;
use crate::table::Tick;

/// Rows handled at a time, so that lookups get their turn.
const BATCH: u32 = 500;

impl Store {
    /// To be called before [`Store::attach`], with the ids of the process before.
    pub fn succeed(&self, ids: Ids) {
        self.memory.with(|tree| {
            (tree.first_id, tree.next_id) = (NodeId(ids.first), ids.next);
            tree.inherited = Some(NodeId(ids.next));
            tree.series.continue_as(ids.series);
        });
    }

    pub fn ids(&self) -> Ids {
        self.memory.read(Tree::ids)
    }

    /// Enters the changes to names that a dead process had noted in its crash state.
    pub fn take_up(&self, records: Vec<Vec<u8>>) {
        self.with_db(move |_, db| {
            let mut noted = records.iter().filter_map(|record| postcard::from_bytes(record).ok());
            noted.try_for_each(|noted| enter(db, noted)).and_then(|()| db.commit())
        });
    }

    pub fn keep_crash_state(&self, crash_state: CrashState) {
        self.memory.with(|tree| {
            crash_state.note_ids(tree.ids());
            tree.crash_state = crash_state;
        });
    }

    /// Has the kernel ask again for the nodes that it had from an earlier process, whose timeouts may have
    /// been longer.
    pub fn recall_inherited(&self) {
        let mut last = self.memory.read(|tree| tree.inherited).map(|_| ROOT);
        while let Some(after) = last {
            let recall = move |store: &Store, db: &Db| {
                let ids = db.nodes_after(after, BATCH)?.into_iter().map(|node| node.id);
                let ids: Vec<_> = ids.collect();
                // Asking the kernel makes it drop the attributes.
                for id in ids.iter().filter(|id| store.memory.is_inherited_by_kernel(**id)) {
                    let stale = |link| Event::StaleName { link, loss: Loss::Possible };
                    db.links(*id)?.into_iter().for_each(|link| store.memory.emit(stale(link)));
                }
                Ok(ids.last().copied())
            };
            last = self.with_db(recall).flatten();
        }
    }
}

fn enter(db: &Db, noted: Noted<'_>) -> DbResult<()> {
    let link = |parent, name: Name| Link { parent: NodeId(parent), name };
    match noted {
        Noted::Unbind(parent, name) => db.unbind(&link(parent, name)),
        Noted::Bind(parent, name, id, row) => {
            let (id, other) = (NodeId(id), Epoch(db.epoch.0.wrapping_add(1)));
            if db.node(id)?.is_none()
                && let Some(mut node) = record::decode_node(id, row, other)
            {
                // It is bound just before its first answer counts, unless a listing gave only its kind.
                let is_bare =
                    node.attr == Attr { mode: node.attr.mode, nlink: 1, ..Attr::default() };
                node.check.trust = if is_bare { Trust::Unknown } else { Trust::Expired };
                node.copy = None;
                db.put_node(
                    id,
                    node.linkable(),
                    &record::encode_node(&node, db.epoch, Tick::NEVER),
                )?;
            }
            db.bind(&link(parent, name), id)
        }
    }
}
