//! Brings blocks from the origin into a copy. Each block is fetched once, however many want it.

use super::file::{EditCount, Need, OpenFile, Undo};
use super::source::ATTEMPTS;
use super::state::{FileState, Holding};
use crate::call::{Context, Reach};
use crate::copies::{BLOCK, Blocks, Copy, Fault};
use crate::error::Result;
use crate::names::Claim;
use crate::origin::{Freshness, OriginFile, Returns, Seen};
use crate::quota::protocol::Pages;
use crate::quota::{CopyState, NoRoom, Urgency};
use nix::fcntl::OFlag;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

/// The most that one call fetches.
pub(crate) const CHUNK: u64 = 1 << 20;
/// How often a long fetch saves its progress, for each gigabyte of the file.
const SAVE_INTERVAL: Duration = Duration::from_millis(250);
/// A file up to this size is read in one go straight after its open, which has checked it already.
const ONE_GO: u64 = 4 * BLOCK;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fetched {
    /// The blocks are in the copy, or on their way if the caller did not want to wait.
    Stored,
    NoRoom(NoRoom),
    /// The file is not to be cached, or would not hold still.
    Skipped,
}

/// Whether to wait for blocks that others are fetching.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Others {
    Await,
    Skip,
}

enum Gap {
    None,
    /// Others are fetching all that is absent.
    Claimed,
    /// The first run of absent blocks that nobody is fetching.
    Free(Range<u64>),
}

fn find_gap(state: &FileState, copy: &Copy, mut blocks: Range<u64>, returns: Returns) -> Gap {
    let claims = || state.claims.iter().filter(|claim| claim.0 == returns).map(|(_, claim)| claim);
    let mut found = Gap::None;
    while let Some(gap) = copy.first_gap(blocks.clone(), CHUNK / BLOCK) {
        let Some(claim) = claims().find(|claim| claim.contains(&gap.start)) else {
            let later = claims().map(|claim| claim.start).filter(|start| *start > gap.start);
            return Gap::Free(gap.start..later.fold(gap.end, u64::min));
        };
        (blocks.start, found) = (claim.end, Gap::Claimed);
    }
    found
}

impl OpenFile {
    /// Makes sure that the copy has these blocks.
    pub fn fetch(
        &self,
        cx: &Context,
        blocks: Range<u64>,
        urgency: Urgency,
        others: Others,
    ) -> Result<Fetched> {
        let mut setbacks = 0;
        while setbacks < ATTEMPTS {
            let returns = self.shared.origin.returns();
            let (mut state, facts) = self.current();
            let (found, edits) =
                (self.find_copy(cx, &mut state, &facts, Need::Blocks)?, self.edits());
            let gap = match found
                .as_deref()
                .map(|copy| find_gap(&state, copy, blocks.clone(), returns))
            {
                Some(Gap::Claimed) if others == Others::Await => {
                    cx.wait(&self.changed, &mut state)?;
                    continue;
                }
                Some(Gap::Claimed | Gap::None) => return Ok(Fetched::Stored),
                Some(Gap::Free(gap)) => Some(gap),
                None if facts.attr.size == 0 => return Ok(Fetched::Stored),
                None if matches!(state.holding, Holding::Declined) => return Ok(Fetched::Skipped),
                None => None,
            };
            cx.need(Reach::Origin)?;
            let Some(source) = state.source.file().cloned() else {
                drop(state);
                self.source(cx)?;
                continue;
            };
            let more =
                found.as_ref().map_or(Pages::for_bytes(facts.attr.size), |copy| copy.missing());
            // Whoever fetches in the background has decided already.
            let is_decided = cx.background || self.shared.is_excluded(self.id(), &facts);
            if !edits.is_between_edits() || !is_decided && !self.is_admitted(&facts, more) {
                return Ok(Fetched::Skipped);
            }
            let Some((copy, gap)) = found.zip(gap) else {
                if self.shared.copies.disk().is_hung() {
                    return Ok(Fetched::NoRoom(NoRoom::Hung));
                }
                if self.start_copy(&mut state, &facts).is_none() {
                    return Ok(Fetched::Skipped);
                }
                continue;
            };
            let claim = (returns, gap.clone());
            state.claims.push(claim.clone());
            drop(state);
            let claimed =
                Undo(self, |state: &mut FileState| state.claims.retain(|other| *other != claim));
            match self.fetch_gap(cx, &copy, &source, gap, urgency, edits)? {
                Fetched::Stored => {
                    drop(claimed);
                    self.stored(cx, &copy, source);
                }
                Fetched::Skipped => setbacks += 1,
                refused => return Ok(refused),
            }
        }
        Ok(Fetched::Skipped)
    }

    fn fetch_gap(
        &self,
        cx: &Context,
        copy: &Arc<Copy>,
        source: &Arc<OriginFile>,
        gap: Range<u64>,
        urgency: Urgency,
        edits: EditCount,
    ) -> Result<Fetched> {
        let size = copy.size();
        let bytes = Blocks::bytes(gap.clone(), size);
        let length = (bytes.end - bytes.start) as usize;
        let room = match self.shared.copies.reserve(Pages::for_bytes(length as u64), urgency) {
            Ok(room) => room,
            Err(refusal) => return Ok(Fetched::NoRoom(refusal)),
        };
        let Some(data) = self.read_source(cx, source, bytes.start, length, size)? else {
            return Ok(Fetched::Skipped);
        };
        if data.len() < length {
            // It has shrunk. Opening it anew gets past sshfs's cache as well.
            self.open_source(cx)?;
            return Ok(Fetched::Skipped);
        }
        let is_all = length as u64 == size && size <= ONE_GO && self.completes_at_once(cx);
        let is_current = |seen: Seen| seen.attr.version() == self.facts().attr.version();
        let put = if is_all && source.stat(cx, Freshness::Forced).is_ok_and(is_current) {
            self.put_and_file(copy, &data, room, edits)
        } else {
            copy.put(gap.start, &data, room, || self.edits() == edits)
        };
        match put {
            Ok(true) => {}
            // The next try is refused with new figures, which also calls the cleaner.
            Ok(false) | Err(Fault::NoRoom(_)) => return Ok(Fetched::Skipped),
            Err(fault) => {
                self.copy_failed(copy, &fault);
                let disk_failed = matches!(fault, Fault::Disk(_));
                return Ok(if disk_failed {
                    Fetched::NoRoom(NoRoom::Trouble)
                } else {
                    Fetched::Skipped
                });
            }
        }
        let (mut state, _) = self.current();
        if !cx.background && state.holding.is(copy) && self.unedited_since(edits) {
            state.recent.keep(bytes.start, data, &self.shared.recent_bytes);
        }
        Ok(Fetched::Stored)
    }

    /// Whether the last check of the version keeps nobody waiting for the link.
    fn completes_at_once(&self, cx: &Context) -> bool {
        cx.background || !self.shared.origin.capabilities().remote
    }

    /// Saves progress now and then, and has a whole copy checked and filed.
    fn stored(&self, cx: &Context, copy: &Arc<Copy>, source: Arc<OriginFile>) {
        let (runtime, (mut state, facts)) = (self.shared.runtime, self.current());
        if !state.holding.is(copy) || copy.place().state != CopyState::Partial {
            return;
        }
        state.holding.gain_blocks();
        if copy.missing() > Pages(0) {
            let interval = SAVE_INTERVAL * (1 + (copy.size() >> 30) as u32);
            let due =
                state.holding.recorded_at().is_none_or(|at| runtime.now().since(at) > interval);
            if due && copy.size() > CHUNK && !facts.is_changing() && self.edits().is_between_edits()
            {
                self.register(&mut state, copy, Need::Blocks);
            }
            return;
        }
        drop(state);
        let patient = Context::background(cx.who().clone());
        if self.completes_at_once(cx) {
            let _ = self.complete(&patient, Some(source));
        } else {
            let file = self.clone();
            runtime.spawn(move || _ = file.complete(&patient, Some(source)));
        }
    }

    /// Files a copy that has all its blocks, if the origin still has the version that they are of.
    pub fn complete(&self, cx: &Context, source: Option<Arc<OriginFile>>) -> Result<()> {
        let (origin, names, edits) = (&self.shared.origin, &self.shared.names, self.edits());
        let (state, facts) = self.current();
        let Some(copy) = state.holding.copy().filter(|copy| copy.missing() == Pages(0)).cloned()
        else {
            return Ok(());
        };
        drop(state);
        if copy.place().state == CopyState::Partial && facts.named {
            let trusts_fstat = !origin.capabilities().renews_only_at_open || copy.size() <= ONE_GO;
            let seen = match source.filter(|_| trusts_fstat) {
                Some(source) => source.stat(cx, Freshness::Forced)?,
                None => {
                    let lease = names.lookups().lease(cx, &[Claim::Node(self.id())])?;
                    let (file, seen) = origin.open(cx, lease.path(0), OFlag::O_RDONLY)?;
                    drop(file.labelled(self.id().0));
                    seen
                }
            };
            if seen.attr.version() != facts.attr.version() {
                names.intake().after_fetch(cx, self.id(), &seen);
                return Ok(());
            }
        }
        self.file_copy(edits);
        Ok(())
    }
}
