//! Opening, locking and syncing a file, and which way each change to it takes.

use super::super::change::{FileChange, Outcome};
use super::super::turn::{ChangeContext, Turn};
use super::super::writer::Writer;
use super::guards::Guard;
use super::way::{Concerns, Harm, Way, WriteBack};
use crate::call::Context;
use crate::content::OpenFile;
use crate::copies::NodeId;
use crate::error::{Error, Result, STALE};
use crate::names::Claim;
use crate::origin::{Attr, AttrChange, OriginFile, Seen, open_with_lent_bits, outwait_lease};
use crate::pending::{Alteration, Author, Depth, Recorder, Target};
use nix::errno::Errno;
use nix::fcntl::OFlag;
use std::sync::Arc;

impl WriteBack {
    /// Takes in the attributes that a recorded change has given a file.
    pub(super) fn show(&self, turn: &Turn<'_>, attr: Attr) -> Seen {
        let seen = self.seen(attr, turn.file().facts().device);
        turn.begin_blind();
        turn.conclude(&seen);
        seen
    }

    /// The descriptor for a program that opens a file to write, if that needs none on the origin.
    pub fn open(&self, cx: &Context, file: &OpenFile, flags: OFlag) -> Result<Option<OriginFile>> {
        let (ChangeContext { origin, names, .. }, id) = (&*self.context, file.id());
        let way = self.way(cx, id, None, Concerns::Contents, false);
        let is_contested = self.is_contested(|| self.path_of(id));
        if matches!(way, Way::Recorded(_)) && (is_contested || !self.settings.get().cto) {
            names.lookups().revalidate(&self.lenient(cx), id).or_else(unless_offline)?;
            // It has names that are not known here, and the kernel's second try finds the one that it has come by.
            let facts = file.facts();
            (facts.named || facts.was_removed()).then_some(()).ok_or(STALE)?;
            let reads = if flags & OFlag::O_ACCMODE == OFlag::O_WRONLY { 0 } else { libc::R_OK };
            let is_at_hand = flags.contains(OFlag::O_TRUNC)
                || is_contested
                || self.pending.is_whole(id)
                || file.has_whole_copy(cx)?;
            if (is_at_hand || self.pending.item_of(id).is_some() || !self.is_online())
                && self.may(cx, id, libc::W_OK | reads)?
            {
                return Ok(Some(origin.unopened(cx.who(), flags).labelled(id.0)));
            }
        }
        origin.admit(cx)?;
        if self.pending.journal().has_items() {
            self.hand_to_origin(cx, &self.turn(cx, file.clone())?)?;
        }
        Ok(None)
    }

    /// Waits until the origin has all of the file, and makes that the version which its node has.
    pub(super) fn hand_to_origin(&self, cx: &Context, turn: &Turn<'_>) -> Result<()> {
        let id = turn.file().id();
        self.pending.send_file(cx, id)?;
        self.pending.item_of(id).into_iter().for_each(|item| self.take_over_in_turn(turn, item));
        let path = self.pending.journal().has_items().then(|| self.path_of(id)).flatten();
        path.map_or(Ok(()), |path| self.pending.make_way(cx, &path, Depth::Itself))
    }

    /// Gives a writer its descriptor on the origin, if it has none yet.
    pub(super) fn open_for(&self, cx: &Context, turn: &Turn<'_>, writer: &Writer) -> Result<()> {
        let (ChangeContext { origin, names, .. }, own, file) =
            (&*self.context, writer.descriptor(), turn.file());
        if own.is_open() {
            return Ok(());
        }
        let (cx, flags) =
            (&cx.as_user(own.who()), own.flags() & (OFlag::O_ACCMODE | OFlag::O_APPEND));
        let open = || outwait_lease(self.runtime, cx, || file.open_on_origin(cx, flags));
        let set_mode = |mode| {
            let change = AttrChange { mode: Some(mode), ..AttrChange::default() };
            turn.begin(cx, None)?;
            let set =
                names.lookups().with_subject(cx, file.id(), |it| origin.set_attr(cx, it, &change));
            set.and(turn.finish_forced(cx))
        };
        // Its right was settled at its open, so the file is lent the mode that it had.
        let (opened, _) = open_with_lent_bits((file.facts().attr.mode, 0o600), set_mode, open)?;
        // Its first descriptor has died with a process, and nothing else shows that the name still leads to its file.
        if !self.is_at_work()
            && !file.facts().attr.identity.is_known()
            && !file.watch().is_as_opened()
        {
            return Err(STALE);
        }
        own.take_over(opened);
        Ok(())
    }

    pub fn keep_guard(&self, guard: Guard) -> Arc<Guard> {
        self.guards.add(guard)
    }

    /// Readies a file for a lock, and its folder for being written through.
    pub fn guard(
        &self,
        cx: &Context,
        turn: &Turn<'_>,
        writer: Option<&Writer>,
    ) -> Result<Option<Arc<Guard>>> {
        let (names, id) = (&self.context.names, turn.file().id());
        let Some(link) = names.lookups().link_for(cx, id).filter(|_| self.is_at_work()) else {
            let unopened = writer.filter(|_| !self.is_at_work());
            return unopened
                .map_or(Ok(()), |writer| self.open_for(cx, turn, writer))
                .map(|()| None);
        };
        let share = || {
            self.pending.send_earlier(cx, Some(link.parent))?;
            self.hand_to_origin(cx, turn)?;
            writer.map_or(Ok(()), |writer| self.open_for(cx, turn, writer))
        };
        let is_shared = match self.is_online().then(share) {
            Some(Err(error @ Error::Os(Errno::EINTR))) => return Err(error),
            Some(Err(error)) if !self.is_on() => return Err(error),
            shared => matches!(shared, Some(Ok(()))) || !self.is_on(),
        };

        Ok(Some(self.guards.add(Guard { folder: link.parent, name: link.name, is_shared })))
    }

    pub(super) fn change_file(
        &self,
        cx: &Context,
        turn: &Turn<'_>,
        change: &FileChange,
    ) -> Result<Option<Outcome>> {
        let (file, done) = (turn.file(), |recorded: Option<()>| recorded.map(|()| Outcome::Done));
        let way = self.way(cx, file.id(), None, Concerns::Contents, file.facts().attr.is_folder());
        let (recorded, writer) = match change {
            FileChange::Write(write) => {
                return Ok(self.write(cx, turn, write)?.map(Outcome::Count));
            }
            FileChange::Flush(_) => {
                self.pending.note_flushed(file.id(), false);
                return Ok(None);
            }
            FileChange::Sync { own, .. } => {
                return Ok(done(self.sync(cx, turn, own.as_deref())?));
            }
            FileChange::OpenEmpty(..) => (None, None),
            FileChange::SetAttr { change, through } => {
                (done(self.set_attr(cx, turn, &way, change, through.as_deref())?), through.as_ref())
            }
            FileChange::SetXattr { name, value, flags } => {
                self.acls.lock().remove(&file.id());
                (done(self.set_xattr(cx, turn, &way, name, value.as_deref(), *flags)?), None)
            }
            FileChange::Allocate { writer, mode, offset, length } => {
                let bytes = *offset..offset.checked_add(*length).ok_or(Errno::EFBIG)?;
                (done(self.allocate(cx, turn, &way, writer, *mode, bytes)?), Some(writer))
            }
            FileChange::CopyRange { writer, .. } => (None, Some(writer)),
        };
        if recorded.is_none() {
            let harm = match change {
                FileChange::OpenEmpty(..) => Harm::Replaces,
                FileChange::SetAttr { change, .. } if change.size == Some(0) => Harm::Replaces,
                FileChange::SetAttr { change, .. } if change.size.is_none() => Harm::None,
                FileChange::SetXattr { .. } => Harm::None,
                _ => Harm::Alters,
            };
            self.go_through(cx, turn, (&way, harm), writer.map(|writer| &**writer))?;
        }
        Ok(recorded)
    }

    /// Readies a file, and its writer, for a change that goes straight to the origin.
    pub(super) fn go_through(
        &self,
        cx: &Context,
        turn: &Turn<'_>,
        (way, harm): (&Way, Harm),
        writer: Option<&Writer>,
    ) -> Result<()> {
        let (id, is_open) = (turn.file().id(), writer.is_some_and(|it| it.descriptor().is_open()));
        if self.is_orphan(turn) {
            return Err(Errno::ENOSPC.into());
        }
        if !is_open || self.pending.item_of(id).is_some() || !turn.is_changing() {
            self.context.origin.admit(cx)?;
            let harm = if turn.file().facts().attr.size > 0 { harm } else { Harm::None };
            self.take_along(cx, way, harm, self.path_of(id).as_slice())?;
            self.hand_to_origin(cx, turn)?;
            self.make_log_last();
        }
        writer.map_or(Ok(()), |writer| self.open_for(cx, turn, writer))
    }

    /// Whether only the log has it, and no name leads to it.
    pub(super) fn is_orphan(&self, turn: &Turn<'_>) -> bool {
        turn.file().facts().was_removed() && self.pending.is_whole(turn.file().id())
    }

    /// Runs `record` with the file's name held. `is_kept` is for [`WriteBack::stop`].
    pub(super) fn with_target<T>(
        &self,
        cx: &Context,
        turn: &Turn<'_>,
        is_kept: bool,
        record: impl FnOnce(&Recorder, &Target) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        let (lookups, id) = (self.context.names.lookups(), turn.file().id());
        let stop = self.stop_to_overwrite(cx, turn.file(), is_kept);
        let _lease = match lookups.lease(cx, &[Claim::Node(id)]) {
            Err(Error::Os(Errno::ESTALE)) if turn.file().facts().was_removed() => None,
            // It has lost its name elsewhere, so only a descriptor can reach it.
            Err(Error::Os(Errno::ESTALE)) => return Ok(None),
            lease => Some(lease?),
        };
        let target = self.target(stop, lookups.link_for(cx, id).as_ref())?;
        cx.commit()?;
        self.pending.record(|log| record(log, &target))
    }

    pub(super) fn author_of_orphan(&self, cx: &Context, bytes: u64) -> Result<Option<Author>> {
        Ok(self.pending.journal().has_room_for(bytes).then(|| Author {
            who: cx.who().clone(),
            session: cx.caller.session(),
            goes_on: false,
            guard: None,
        }))
    }

    pub(super) fn alter(
        &self,
        cx: &Context,
        turn: &Turn<'_>,
        by: &Author,
        alteration: &Alteration<'_>,
    ) -> Result<Option<(Attr, usize)>> {
        let is_birth =
            self.context.writers.of(turn.file().id()).iter().any(|writer| writer.is_maker());
        self.with_target(cx, turn, false, |log, target| log.alter(by, target, alteration, is_birth))
    }

    /// `None` if the origin has writes to make last, too.
    fn sync(&self, cx: &Context, turn: &Turn<'_>, own: Option<&Writer>) -> Result<Option<()>> {
        let id = turn.file().id();
        self.pending.note_flushed(id, true);
        if self.pending.journal().sync().is_err() && !self.is_orphan(turn) {
            self.context.origin.admit(cx)?;
            self.pending.send_earlier(cx, None)?;
            self.hand_to_origin(cx, turn)?;
        }
        let is_pending = self.pending.is_whole(id);
        let went_through =
            self.context.writers.of(id).iter().any(|writer| writer.descriptor().is_open());
        if went_through && (self.is_online() || !is_pending) || !self.is_on() && !is_pending {
            return Ok(None);
        }
        cx.commit()?;
        own.and_then(Writer::take_failure).map_or(Ok(Some(())), Err)
    }

    /// `fsync` of a folder. False if the origin must be asked too.
    pub fn sync_folder(&self, cx: &Context, id: NodeId) -> Result<bool> {
        let way = self.way(cx, id, Some("".as_ref()), Concerns::Names, false);
        let is_durable = self.pending.journal().sync().is_ok();
        if is_durable && matches!(way, Way::Recorded(_)) {
            return Ok(true);
        }
        let path = self.path_of(id);
        self.take_along(cx, &way, Harm::None, path.as_slice())?;
        if !is_durable {
            self.pending.send_earlier(cx, None)?;
        }
        path.map_or(Ok(()), |path| self.pending.make_way(cx, &path, Depth::Itself)).map(|()| false)
    }
}

fn unless_offline(error: Error) -> Result<()> {
    if error == Error::Offline { Ok(()) } else { Err(error) }
}
