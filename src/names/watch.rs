//! A hold on one node, through which its facts are read without the tree's lock.

use super::event::{Event, Staleness};
use super::facts::{Certainty, Facts, Generation, Keeping, LostNameCount, Progress, Published};
use super::memory::Memory;
use super::node::Live;
use super::record;
use super::tree::Unsaved;
use crate::copies::{Blocks, CopyRef, NodeId};
use crate::error::Result;
use crate::origin::Asked;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

pub(crate) struct Watch {
    memory: Arc<Memory>,
    id: NodeId,
    /// Taken only by `drop`.
    published: Option<Arc<Published>>,
}

impl Watch {
    pub(super) fn new(memory: &Arc<Memory>, id: NodeId) -> Result<Watch> {
        let published = memory.with(|tree| -> Result<_> {
            tree.hold(id)?;
            let node = tree.node(id)?;
            if let Some(live) = node.live() {
                return Ok(live.published.clone());
            }
            let published = Arc::new(Published::new(tree.facts(node)));
            let live = Live {
                published: published.clone(),
                progress: Progress::Settled,
                early_end: None,
                displaced: LostNameCount::default(),
            };
            tree.node_mut(id)?.set_live(Some(live));
            Ok(published)
        })?;
        Ok(Watch { memory: memory.clone(), id, published: Some(published) })
    }

    pub(super) fn published(&self) -> &Published {
        self.published.as_deref().expect("it is published until the watch is dropped")
    }

    pub fn id(&self) -> NodeId {
        self.id
    }

    pub fn facts(&self) -> Facts {
        *self.published().facts.lock()
    }

    pub fn has_handles(&self) -> bool {
        self.published().has_handles()
    }

    pub fn is_in_use(&self) -> bool {
        self.published().is_in_use()
    }

    pub fn add_handle(&self) {
        if self.published().handles.fetch_add(1, SeqCst) == 0 {
            self.published().rewritten.store(false, SeqCst);
        }
    }

    /// Whether programs have it open, and nothing suggests that another file has taken its name since.
    pub fn is_as_opened(&self) -> bool {
        self.has_handles() && !self.published().rewritten.load(SeqCst)
    }

    pub fn remove_handle(&self) {
        self.published().handles.fetch_sub(1, SeqCst);
    }

    pub fn add_user(&self) {
        self.published().users.fetch_add(1, SeqCst);
    }

    /// Runs `if_last` before the count falls to zero. The caller keeps users from being added meanwhile.
    pub fn remove_user(&self, if_last: impl FnOnce()) {
        let users = &self.published().users;
        if users.load(SeqCst) == 1 {
            if_last();
            if self.facts().early_end.is_some() {
                self.memory.with(|tree| {
                    tree.update(self.id, |node| _ = node.forget_early_end());
                    tree.distrust(self.id);
                });
            }
        }
        users.fetch_sub(1, SeqCst);
    }

    /// Records where the copy is now, and with `blocks` what it holds. False if the bytes of
    /// `generation` are no longer the file's.
    pub fn set_copy(
        &self,
        generation: Generation,
        place: CopyRef,
        blocks: Option<&Blocks>,
    ) -> bool {
        let record = blocks.map(|blocks| record::encode_copy(self.id, place.tag, blocks));
        self.memory.with(|tree| {
            let node = tree.nodes.get_mut(self.id).filter(|node| node.generation == generation);
            let Some(node) = node else { return false };
            node.copy = Some(place);
            tree.save(self.id);
            record.into_iter().for_each(|record| tree.log(Unsaved::Copy(self.id, record)));
            true
        })
    }

    /// Gives up the copy, with the version staying good. With `refill`, a pinned file is fetched again.
    pub fn take_copy(&self, refill: bool) -> Option<CopyRef> {
        self.memory.with(|tree| {
            let place = tree.nodes.get_mut(self.id)?.take_copy();
            tree.save(self.id);
            if refill {
                tree.refill_if_pinned(self.id);
            }
            place
        })
    }

    /// Drops the copy and starts a new generation. The kernel is not told, so its pages stay for now.
    pub fn drop_content(&self) {
        self.memory.with(|tree| tree.drop_content(self.id));
    }

    /// Says that the origin's bytes are being read as of `asked`.
    pub fn note_read(&self, asked: Asked) {
        self.memory.with(|tree| {
            if tree.has(self.id, |node| !node.is_changing() && node.has_name()) {
                tree.note_read(self.id, asked);
            }
        });
    }

    /// No answer about the file is kept until `time` has passed.
    pub fn expect_change(&self, time: Duration) {
        self.memory.with(|tree| {
            tree.distrust(self.id);
            let until = tree.runtime.now() + time;
            tree.update(self.id, |node| node.changed = until);
        });
    }

    /// Whether the origin's clock may still give the mtime that the file has.
    pub fn is_recent(&self) -> bool {
        self.memory.read(|tree| {
            tree.has(self.id, |node| tree.policy.is_recent(&node.attr, tree.now().wall))
        })
    }

    /// The bytes have been written here, so another machine's next write may leave the version as it is.
    pub fn note_written(&self) {
        self.memory.with(|tree| {
            let (wall, policy) = (tree.now().wall, tree.policy);
            tree.update(self.id, |node| {
                match node.attr.size > 0 && policy.is_recent(&node.attr, wall) {
                    true => node.certainty = node.certainty.max(Certainty::Young),
                    false if node.certainty == Certainty::Young => {
                        node.certainty = Certainty::Carried
                    }
                    false => {}
                }
            });
            tree.save(self.id);
        });
    }

    /// The bytes of `generation` have been compared with the origin's, which had its present version for good.
    pub fn note_proved(&self, generation: Generation) {
        self.memory.with(|tree| {
            if tree.has(self.id, |node| node.generation == generation && node.is_due_for_proof()) {
                tree.update(self.id, |node| node.certainty = Certainty::Sure);
                tree.save(self.id);
            }
        });
    }

    /// The file counts as being written for as long as the result lives.
    pub fn add_writer(&self) -> Arc<()> {
        self.published().writers.clone()
    }

    pub fn refill_if_pinned(&self) {
        self.memory.with(|tree| tree.refill_if_pinned(self.id));
    }

    /// The cached bytes go at the next check.
    pub fn doubt(&self) {
        self.memory.with(|tree| tree.update(self.id, |node| node.doubt()));
    }

    /// Changes why the file is kept, if that is `from` now. Says whether it was.
    pub fn change_keeping(&self, from: Keeping, to: Keeping) -> bool {
        self.memory.with(|tree| {
            let node = tree.nodes.get_mut(self.id).filter(|node| node.keeping == from);
            node.map(|node| node.keeping = to).is_some()
        })
    }

    /// A read has met the end of the file at `end`, before `size`. It is believed over the origin's
    /// client, which may go on reporting that size, as NFS does after a failed write.
    pub fn ended_early(&self, end: u64, size: u64, unedited: impl FnOnce() -> bool) {
        self.memory.with(|tree| {
            if !tree
                .has(self.id, |node| !node.is_changing() && node.attr.size == size && unedited())
            {
                return;
            }
            if let Some(live) = tree.nodes.get_mut(self.id).and_then(|node| node.live_mut()) {
                live.early_end = Some(live.early_end.map_or(end, |known| known.min(end)));
            }
            tree.expire(self.id);
            tree.tell_kernel(self.id, Staleness::Attributes);
        });
    }

    pub fn tell_kernel(&self, what: Staleness) {
        self.memory.with(|tree| tree.tell_kernel(self.id, what));
    }

    /// For the access log.
    pub fn note_invalidated(&self) {
        self.memory.emit(Event::Invalidated(self.id));
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let published = self.published.take();
        self.memory.with(|tree| {
            drop(published);
            tree.update(self.id, |node| {
                if node.live().is_some_and(|live| Arc::strong_count(&live.published) == 1) {
                    node.set_live(None);
                }
            });
            tree.let_go(self.id);
        });
    }
}
