//! The one way out: puts a change in the log, waits until it is first, and sends it.
//!
//! Whoever waits sends, and first sends the writes that are ahead of it, so no change is handed from
//! thread to thread.

use super::change::{Change, FileChange, Outcome};
use super::log::Front;
use super::namespace::Namespace;
use super::turn::{Ground, Turn};
use super::writing;
use crate::call::{Context, Reach};
use crate::content::{Content, OpenFile};
use crate::copies::NodeId;
use crate::error::Result;
use crate::names::{Entry, Link};
use crate::work::Runtime;
use nix::errno::Errno;
use nix::fcntl::OFlag;
use std::sync::{Arc, OnceLock, Weak};

/// Records a change for later, in place of its being sent. `None` lets it go on to the origin.
pub(super) trait Deferrer: Send + Sync {
    fn defer_names(&self, cx: &Context, change: &Change) -> Result<Option<Outcome>>;
    fn defer_edit(
        &self,
        cx: &Context,
        turn: &Turn<'_>,
        change: &FileChange,
    ) -> Result<Option<Outcome>>;
}

pub(super) struct Sender {
    pub deferrer: OnceLock<Weak<dyn Deferrer>>,
    pub ground: Arc<Ground>,
    pub namespace: Namespace,
    content: Arc<Content>,
}

impl Sender {
    pub fn new(runtime: Runtime, ground: Ground, content: Arc<Content>) -> Sender {
        let ground = Arc::new(ground);
        Sender {
            deferrer: OnceLock::new(),
            namespace: Namespace::new(runtime, ground.clone(), content.clone()),
            ground,
            content,
        }
    }

    /// Appends one entry for these files, and waits until all that is before it has gone.
    pub fn turns(&self, cx: &Context, files: Vec<OpenFile>) -> Result<Vec<Turn<'_>>> {
        let places = self.ground.log.append(files);
        for place in &places {
            while let Some(ahead) = place.advance(cx)? {
                let write = ahead.write.clone();
                // Failures go to their writers, not to whoever sends.
                let own = Context::new(write.writer.descriptor().who().clone(), Reach::Origin);
                let _ = self.edit(
                    &own,
                    &Turn::new(&self.ground, Front::Batch(ahead)),
                    &FileChange::Write(write),
                );
            }
        }
        Ok(places.into_iter().map(|place| Turn::new(&self.ground, Front::Place(place))).collect())
    }

    pub fn turn(&self, cx: &Context, file: OpenFile) -> Result<Turn<'_>> {
        cx.need(Reach::Origin)?;
        self.turns(cx, vec![file])?.pop().ok_or(Errno::EIO.into())
    }

    fn deferrer(&self) -> Option<Arc<dyn Deferrer>> {
        self.deferrer.get()?.upgrade()
    }

    fn edit(&self, cx: &Context, turn: &Turn<'_>, change: &FileChange) -> Result<Outcome> {
        let deferred = self.deferrer().map_or(Ok(None), |it| it.defer_edit(cx, turn, change))?;
        deferred.map_or_else(|| writing::send(turn, cx, change), Ok)
    }

    pub fn send(&self, cx: &Context, change: &Change) -> Result<Outcome> {
        let namespace = &self.namespace;
        cx.need(Reach::Origin)?;
        if let Some(outcome) = self.deferrer().map_or(Ok(None), |it| it.defer_names(cx, change))? {
            return Ok(outcome);
        }
        let turn = |id: &NodeId| self.turn(cx, self.content.open(*id)?);
        let turns_at = |links: &[&Link]| {
            self.ground.origin.admit(cx)?;
            let mut ids: Vec<_> = links.iter().filter_map(|link| namespace.file_at(link)).collect();
            ids.dedup();
            self.turns(cx, ids.into_iter().map(|id| self.content.open(id)).collect::<Result<_>>()?)
        };
        let turns = self.ground.names.turns();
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
                self.ground.names.store().load(cx, to.parent, Some(&to.name))?;
                namespace
                    .rename(cx, &turns_at(&[from, to])?, from, to, *flags)
                    .map(|()| Outcome::Done)
            }
            Change::Edit(id, change) => {
                let turn = turn(id)?;
                if change.truncates_by_name() {
                    namespace.second_tries.turn_back_if_renamed(&cx.caller, *id)?;
                }
                self.edit(cx, &turn, change)
            }
        }
    }
}
