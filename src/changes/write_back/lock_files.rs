//! Names that end in `.lock`, which only the origin can say that no other machine has.
//!
//! A lock file is made there empty, and is at once replaced here by a pending one. So whatever a program then
//! does with it, the origin's name is only ever removed, behind that work. Until it is, the next program here
//! can take the lock over.

use super::super::change::{Change, Outcome};
use super::way::{Way, WriteBack};
use crate::call::Context;
use crate::error::Result;
use crate::names::{Link, is_lock_name};
use crate::origin::NewEntry;
use crate::pending::Author;
use crate::table::Tick;
use nix::fcntl::OFlag;

impl WriteBack {
    pub(super) fn takes_lock(&self, change: &Change, link: &Link) -> bool {
        let is_exclusive = match change {
            Change::Create { flags, .. } => flags.contains(OFlag::O_EXCL),
            other => matches!(other, Change::Make(_, NewEntry::Folder(_))),
        };
        is_exclusive
            && is_lock_name(&link.name)
            && self.is_online()
            && !self.pending.is_new(link.parent)
    }

    pub(super) fn take_lock(
        &self,
        cx: &Context,
        by: &Author,
        change: &Change,
        link: &Link,
    ) -> Result<Outcome> {
        let (journal, uid, is_folder) =
            (self.pending.journal(), cx.who().uid(), matches!(change, Change::Make(..)));
        let keep = |outcome: Outcome| {
            let id = match &outcome {
                Outcome::Created(created) => Some(created.entry.held.id),
                Outcome::Entry(entry) => Some(entry.held.id),
                _ => None,
            };
            id.into_iter()
                .for_each(|id| self.own_locks.lock().insert(id, uid, Tick::NEVER, Tick::ZERO));
            outcome
        };
        let hold = journal.hold();
        let earlier = self.pending.released_lock(link.parent, &link.name, is_folder);
        if earlier.is_some_and(|id| self.own_locks.lock().get(&id, Tick::ZERO) == Some(&uid))
            && let Some(outcome) = self.record_names(cx, by, change)?
        {
            let id = self.context.names.lookups().child(link);
            id.into_iter().for_each(|id| self.context.names.turns().made(cx, link, id));
            return Ok(keep(outcome));
        }
        drop(hold);
        self.clear_names(cx, &Way::Locked, change)?;
        let made = keep(self.apply_to_names(cx, change)?);
        // A file that is born under a default ACL is not recorded.
        if is_folder || self.hands_acl_down(cx, link.parent) {
            return Ok(made);
        }
        let hold = journal.hold();
        let removal = Change::Remove { link: link.clone(), is_folder };
        let Ok(Some(_)) = self.record_names(cx, by, &removal) else { return Ok(made) };
        made.created()?.descriptor.close();
        let recorded = self.record_names(cx, by, change)?;
        drop(hold);
        recorded.map(keep).map_or_else(
            || {
                self.clear_names(cx, &Way::Locked, change)
                    .and_then(|()| self.apply_to_names(cx, change))
            },
            Ok,
        )
    }
}
