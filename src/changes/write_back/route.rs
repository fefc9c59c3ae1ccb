//! The way of every change: it waits for its turn, is recorded if it may be, and else is applied to the origin.
//!
//! Whoever waits for a turn first does that with the writes that are ahead of it, so no change is handed
//! from thread to thread.

use super::super::change::{Change, FileChange, Outcome};
use super::super::log::Front;
use super::super::turn::Turn;
use super::super::writing;
use super::way::WriteBack;
use crate::call::{Context, Reach};
use crate::content::OpenFile;
use crate::copies::NodeId;
use crate::error::Result;
use crate::names::{Entry, Link};
use nix::errno::Errno;
use nix::fcntl::OFlag;

impl WriteBack {
    /// Appends one entry for these files, and waits until all that is before it has gone.
    pub fn turns(&self, cx: &Context, files: Vec<OpenFile>) -> Result<Vec<Turn<'_>>> {
        let places = self.context.log.append(files);
        for place in &places {
            while let Some(ahead) = place.advance(cx)? {
                let write = ahead.write.clone();
                // Failures go to their writers, not to whoever sends.
                let own = Context::new(write.writer.descriptor().who().clone(), Reach::Origin);
                let _ = self.edit(
                    &own,
                    &Turn::new(&self.context, Front::Batch(ahead)),
                    &FileChange::Write(write),
                );
            }
        }
        Ok(places.into_iter().map(|place| Turn::new(&self.context, Front::Place(place))).collect())
    }

    pub fn turn(&self, cx: &Context, file: OpenFile) -> Result<Turn<'_>> {
        cx.need(Reach::Origin)?;
        self.turns(cx, vec![file])?.pop().ok_or(Errno::EIO.into())
    }

    fn edit(&self, cx: &Context, turn: &Turn<'_>, change: &FileChange) -> Result<Outcome> {
        let recorded = match change.writer() {
            Some(writer) if self.is_at_work() => {
                let cx =
                    Context { caller: cx.caller.clone().in_session(writer.session), ..cx.clone() };
                self.change_file(&cx, turn, change)?
            }
            None if self.is_at_work() => self.change_file(cx, turn, change)?,
            // A writer from an earlier process may have no descriptor on the origin.
            writer => {
                writer.map_or(Ok(()), |writer| self.open_for(cx, turn, writer)).map(|()| None)?
            }
        };
        recorded.map_or_else(|| writing::send(turn, cx, change), Ok)
    }

    pub fn send(&self, cx: &Context, change: &Change) -> Result<Outcome> {
        cx.need(Reach::Origin)?;
        if let Change::Edit(id, change) = change {
            let turn = self.turn(cx, self.content.open(*id)?)?;
            if change.truncates_by_name() {
                self.namespace.stale_retries.turn_back_if_renamed(&cx.caller, *id)?;
            }
            return self.edit(cx, &turn, change);
        }
        let recorded = if self.is_at_work() { self.change_names(cx, change)? } else { None };
        recorded.map_or_else(|| self.apply_to_names(cx, change), Ok)
    }

    pub(super) fn apply_to_names(&self, cx: &Context, change: &Change) -> Result<Outcome> {
        let namespace = &self.namespace;
        let turn = |id: &NodeId| self.turn(cx, self.content.open(*id)?);
        let turns_at = |links: &[&Link]| {
            self.context.origin.admit(cx)?;
            let mut ids: Vec<_> = links.iter().filter_map(|link| namespace.file_at(link)).collect();
            ids.dedup();
            self.turns(cx, ids.into_iter().map(|id| self.content.open(id)).collect::<Result<_>>()?)
        };
        let turns = self.context.names.turns();
        let made = |link, entry: Entry| {
            turns.made(cx, link, entry.held.id);
            Outcome::Entry(entry)
        };
        match change {
            Change::Create { parent, name, flags, new } => {
                let created = namespace.create(cx, *parent, name.as_deref(), *flags, *new)?;
                if let Some(name) = name.as_ref().filter(|_| flags.contains(OFlag::O_EXCL)) {
                    turns.made(cx, &Link::new(*parent, name), created.entry.held.id);
                }
                Ok(Outcome::Created(Box::new(created)))
            }
            Change::Make(link, new) => namespace.make(cx, link, new).map(|entry| made(link, entry)),
            Change::Link { file, to } => {
                let linked = namespace.link(cx, &turn(file)?, to);
                linked.map(|entry| made(to, entry))
            }
            Change::Remove { link, is_folder } => {
                namespace.remove(cx, &turns_at(&[link])?, link, *is_folder).map(|()| Outcome::Done)
            }
            Change::Rename { from, to, flags } => {
                self.context.names.store().load(cx, to.parent, Some(&to.name))?;
                namespace
                    .rename(cx, &turns_at(&[from, to])?, from, to, *flags)
                    .map(|()| Outcome::Done)
            }
            Change::Edit(..) => Err(Errno::EINVAL.into()),
        }
    }
}
