//! Which way a change takes, and what the log must be told of the files that it concerns.

use super::super::namespace::Namespace;
use super::super::turn::{ChangeContext, Turn};
use super::guards::Guards;
use crate::call::{Context, Who, are_of_one_process};
use crate::content::{Content, Need, OpenFile};
use crate::copies::{Copies, Digest, NodeId};
use crate::error::{Error, Result};
use crate::names::{Certainty, Facts, Link, Name};
use crate::origin::{Attr, Freshness, Locking, Seen, Stamp};
use crate::pending::{Author, ItemId, Pending, Room, Stop, Target};
use crate::settings::Settings;
use crate::table::{Table, Tick};
use crate::work::Runtime;
use nix::errno::Errno;
use nix::mount::MsFlags;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use std::ffi::OsStr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

const CONSENTS_KEPT: usize = 1 << 16;
const FOLDERS_KEPT: usize = 1 << 12;
const LARGEST_FETCHED: u64 = 1 << 20;

/// Whether a change is recorded, or goes straight to the origin.
#[derive(Clone)]
pub(super) enum Way {
    /// It is recorded. The name is that of a file in its folder that is locked, if there is one.
    Recorded(Option<Name>),
    /// It goes to the origin as was asked, and takes the earlier changes along as a rename does.
    Through,
    /// It goes to the origin, which has a lock in its folder. No refusal elsewhere fails it.
    Locked,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Concerns {
    Names,
    Contents,
}

/// What a change does to what the origin has.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Harm {
    None,
    /// It writes to a file that has bytes.
    Alters,
    Replaces,
    Removes,
}

/// A node with its mode and owners, and whom the origin has let do what to it.
type Consent = (NodeId, [u32; 3], Who, i32);

type Acl = Arc<[u8]>;

/// Write-back as `changes` sees it. The other files of this folder add its methods.
pub(in crate::changes) struct WriteBack {
    pub(super) runtime: Runtime,
    pub(super) settings: Settings,
    pub context: Arc<ChangeContext>,
    pub namespace: Namespace,
    pub(super) content: Arc<Content>,
    pub pending: Pending,
    pub(super) guards: Guards,
    copies: Arc<Copies>,
    consents: Mutex<Table<Consent, ()>>,
    /// The lock files and folders that were made here, and by whom.
    pub(super) own_locks: Mutex<Table<NodeId, u32>>,
    /// The new folders whose names the cache has not been given yet, with their items.
    pub(super) unrestored: Mutex<FxHashMap<NodeId, ItemId>>,
    pub(super) has_unrestored: AtomicBool,
    /// The thread that has last removed a name.
    last_remover: AtomicU32,
    /// What each folder hands down, and until when that holds while the origin can be asked.
    pub(super) acls: Mutex<Table<NodeId, (Acl, Tick)>>,
}

impl WriteBack {
    pub fn new(
        (runtime, settings): (Runtime, Settings),
        context: ChangeContext,
        (content, copies): (Arc<Content>, Arc<Copies>),
        pending: Pending,
    ) -> WriteBack {
        let (guards, consents) = (Guards::default(), Mutex::new(Table::new(CONSENTS_KEPT)));
        let (acls, own_locks) =
            (Mutex::new(Table::new(FOLDERS_KEPT)), Mutex::new(Table::new(FOLDERS_KEPT)));
        let (context, last_remover) = (Arc::new(context), AtomicU32::new(0));
        let namespace = Namespace::new(runtime, context.clone(), content.clone());
        WriteBack {
            runtime,
            settings,
            context,
            namespace,
            content,
            pending,
            guards,
            copies,
            consents,
            own_locks,
            unrestored: Mutex::default(),
            has_unrestored: AtomicBool::new(false),
            last_remover,
            acls,
        }
    }

    pub fn is_on(&self) -> bool {
        self.settings.get().writeback
    }

    /// Whether write-back has any say in a change: it is on, something is still pending, or a conflict stands.
    pub fn is_at_work(&self) -> bool {
        self.is_on() || self.pending.journal().has_items() || self.pending.journal().has_unread()
    }

    pub(super) fn is_online(&self) -> bool {
        self.context.origin.is_online()
    }

    /// The same call, answered from the cache if the origin is away.
    pub fn lenient(&self, cx: &Context) -> Context {
        let is_away = self.is_on() && !self.is_online();
        Context {
            stale_ok: cx.stale_ok || is_away,
            background: cx.background || is_away,
            ..cx.clone()
        }
    }

    pub fn path_of(&self, id: NodeId) -> Option<PathBuf> {
        Some(self.context.names.memory().describe(id)?.0)
    }

    /// For a change to the node `id`, or with a name to that in this folder. Locks guard only files.
    pub(super) fn way(
        &self,
        cx: &Context,
        id: NodeId,
        name: Option<&OsStr>,
        concerns: Concerns,
        is_folder: bool,
    ) -> Way {
        let options = self.settings.get();
        let waits = MsFlags::MS_SYNCHRONOUS
            | if concerns == Concerns::Names { MsFlags::MS_DIRSYNC } else { MsFlags::empty() };
        let path = || Some(self.path_of(id)?.iter().chain(name).collect::<PathBuf>());
        if self.is_contested(path) && self.pending.journal().is_usable() {
            return Way::Recorded(None);
        }
        if !options.writeback
            || options.mount_flags.intersects(waits)
            || !self.pending.journal().is_usable()
            || !options.writethrough.is_empty()
                && path().is_some_and(|it| options.writethrough.matches(&it))
        {
            return Way::Through;
        }
        let folder =
            name.map_or_else(|| self.context.names.outline(|tree| tree.parent(id)), |_| Some(id));
        match folder.filter(|_| !is_folder).and_then(|folder| self.guards.of(folder)) {
            Some(guard) if guard.is_shared && self.is_online() => {
                if self.may_stay_behind(cx, guard.folder) {
                    Way::Recorded(None)
                } else {
                    Way::Locked
                }
            }
            guard => Way::Recorded(guard.map(|guard| guard.name.clone())),
        }
    }

    /// Whether a change in a locked folder is recorded behind its session's earlier ones, rather than take them
    /// along. It is if the locks guard no database, and no other machine sees them: as with a build tool's.
    fn may_stay_behind(&self, cx: &Context, folder: NodeId) -> bool {
        let is_empty =
            |name: &Name| self.attr_at(&Link::new(folder, name)).is_some_and(|it| it.size == 0);
        self.context.origin.capabilities().locking == Locking::ClientOnly
            && self.pending.has_changes_of(cx.caller.session())
            && self.guards.names(folder).iter().all(is_empty)
    }

    pub(super) fn attr_at(&self, link: &Link) -> Option<Attr> {
        let names = &self.context.names;
        Some(names.memory().facts(names.lookups().child(link)?).ok()?.attr)
    }

    /// Whether a save under this path is to go to our copy of a conflict.
    pub fn is_contested(&self, path: impl FnOnce() -> Option<PathBuf>) -> bool {
        self.pending.journal().has_unread()
            && path().is_some_and(|it| self.pending.is_contested(&it))
    }

    /// The author of a removal.
    pub(super) fn remover(&self, cx: &Context, by: &Author) -> Author {
        let last = self.last_remover.swap(cx.caller.pid, Relaxed);
        Author { goes_on: are_of_one_process(last, cx.caller.pid), ..by.clone() }
    }

    /// The author of a change that may be recorded, with this many bytes.
    pub(super) fn author(&self, cx: &Context, way: &Way, bytes: u64) -> Result<Option<Author>> {
        let Way::Recorded(guard) = way else { return Ok(None) };
        let half = || self.copies.quota.capacity().bytes() / 2;
        let limit =
            if bytes == 0 { 0 } else { self.settings.get().max_pending.unwrap_or_else(half) };
        let has_room = self.pending.room(cx, bytes, limit)? == Room::Enough;
        Ok(has_room.then(|| Author {
            who: cx.who().clone(),
            session: cx.caller.session(),
            goes_on: false,
            guard: guard.clone(),
        }))
    }

    /// Waits for the earlier changes that a direct change to these paths must follow.
    pub(super) fn take_along(
        &self,
        cx: &Context,
        way: &Way,
        harm: Harm,
        paths: &[PathBuf],
    ) -> Result<()> {
        if !self.pending.journal().has_items() {
            return Ok(());
        }
        self.context.origin.admit(cx)?;
        if harm == Harm::None && !matches!(way, Way::Through) {
            return Ok(());
        }
        let or_fails =
            matches!(harm, Harm::Replaces | Harm::Removes) && !matches!(way, Way::Locked);
        self.pending.take_along(cx, paths, harm == Harm::Removes, or_fails)
    }

    /// To be called just before a direct change. After a power cut it must neither stand without the changes
    /// before it, nor hide from a recovery that those have arrived.
    pub(super) fn make_log_last(&self) {
        if self.pending.journal().is_usable() {
            let _ = self.pending.journal().sync();
        }
    }

    /// Whether the origin can be expected to let the caller do `mask`. If not, it must decide for itself.
    pub(super) fn may(&self, cx: &Context, id: NodeId, mask: i32) -> Result<bool> {
        let (ChangeContext { origin, names, .. }, options) = (&*self.context, self.settings.get());
        let attr = names.memory().facts(id)?.attr;
        let by_modes =
            options.default_permissions || attr.modes_let(cx.who(), mask, &origin.capabilities());
        if !options.allow_other || self.pending.is_new(id) || !self.is_online() {
            return self.foresee(id, by_modes, Errno::EACCES);
        }
        let consent = (id, [attr.mode, attr.uid, attr.gid], cx.who().clone(), mask);
        if self.consents.lock().get(&consent, self.runtime.now()).is_none() {
            match names.lookups().with_subject(cx, id, |it| origin.access(cx, it, mask)) {
                Err(Error::Offline) => return self.foresee(id, by_modes, Errno::EACCES),
                Err(Error::Os(Errno::ESTALE)) if by_modes => {}
                asked => asked?,
            }
            self.consents.lock().insert(consent, (), Tick::NEVER, Tick::ZERO);
        }
        Ok(true)
    }

    /// Gives `is_allowed`, so that the origin, which may know better, decides what the modes forbid.
    /// Fails with `refusal` instead if the origin is away or does not have the node.
    pub(super) fn foresee(&self, id: NodeId, is_allowed: bool, refusal: Errno) -> Result<bool> {
        let is_final = !is_allowed && (self.pending.is_new(id) || !self.is_online());
        if is_final { Err(refusal.into()) } else { Ok(is_allowed) }
    }

    /// Makes the file's version one that the origin has given, or one from the store that has not expired.
    pub(super) fn settle(&self, cx: &Context, turn: &Turn<'_>) {
        let (cx, file) = (&self.lenient(cx), turn.file());
        let _ = turn.settle(cx);
        if file.facts().is_hearsay() {
            let _ = self.context.names.lookups().revalidate(cx, file.id());
        }
    }

    /// Whether the caller may do what only a file's owner may.
    pub(super) fn owns(&self, cx: &Context, attr: &Attr) -> bool {
        cx.who().uid() == attr.uid
            || cx.who().uid() == 0 && !cx.is_lesser_root()
            || !self.context.origin.capabilities().checks_each_user
    }

    /// The folders from the top down to this one. A lease must hold them.
    pub(super) fn trail(&self, folder: NodeId) -> Result<Vec<Stop>> {
        let trail = self.context.names.memory().trail(folder)?.into_iter();
        let stop = |(name, node, attr, device)| Stop {
            name,
            node,
            attr,
            device,
            digest: None,
            could_repeat: false,
            doubts_ctime: false,
        };
        Ok(trail.map(stop).collect())
    }

    fn could_repeat(&self, facts: &Facts) -> bool {
        let known_since =
            Stamp::from(self.runtime.wall() - self.runtime.now().since(facts.changed));
        let was_young = facts.changed == Tick::ZERO
            || known_since.since(facts.attr.ctime) < facts.attr.clock_step();
        let is_coarse = !self.context.origin.capabilities().real_ctime;
        match facts.certainty {
            _ if facts.is_changing() => true,
            Certainty::Sure => false,
            Certainty::Carried => was_young && is_coarse,
            Certainty::Young | Certainty::Doubtful => true,
        }
    }

    /// Whether another machine could yet rewrite the file, and leave its version as it is.
    fn is_young(&self, file: &OpenFile) -> bool {
        let Facts { attr, changed, .. } = file.facts();
        !self.context.origin.capabilities().real_ctime
            && self.runtime.now().since(changed) < attr.clock_step()
            && file.watch().is_recent()
    }

    /// [`WriteBack::stop`] for a file whose bytes are about to be replaced. If it is young and small, they are
    /// fetched for their digest.
    pub(super) fn stop_to_overwrite(&self, cx: &Context, file: &OpenFile, is_kept: bool) -> Stop {
        let (stop, cx) = (self.stop(cx, file, is_kept), &self.lenient(cx));
        let is_due = stop.attr.is_file()
            && stop.attr.size <= LARGEST_FETCHED
            && self.pending.item_of(file.id()).is_none()
            && self.is_young(file);
        if !is_due {
            return stop;
        }
        let fetch = || {
            let (mut digest, size) = (Digest::default(), stop.attr.size);
            digest.add(&file.read(cx, 0..size, None, |_| ()).ok()?);
            (file.facts().attr.version() == stop.attr.version()).then(|| digest.finish())
        };
        Stop { digest: stop.digest.or_else(fetch), could_repeat: true, ..stop }
    }

    /// A file as it has been seen here. Its digest is taken if its timestamps could repeat, or with
    /// `is_kept`, which says that the log is about to keep its bytes.
    pub(super) fn stop(&self, cx: &Context, file: &OpenFile, is_kept: bool) -> Stop {
        let facts = file.facts();
        let could_repeat = facts.attr.is_file() && self.could_repeat(&facts);
        let is_due = is_kept || could_repeat && self.pending.item_of(file.id()).is_none();
        let digest = || file.copy(cx, Need::Blocks).ok()?.0?.digest();
        let (name, digest) = (OsStr::new("").into(), is_due.then(digest).flatten());
        let doubts_ctime = facts.attr.is_file()
            && facts.is_hearsay()
            && !self.context.names.store().was_closed_cleanly();
        let Facts { attr, device, .. } = facts;
        Stop { name, node: file.id(), attr, device, digest, could_repeat, doubts_ctime }
    }

    pub(super) fn target(&self, stop: Stop, link: Option<&Link>) -> Result<Target> {
        let Some(link) = link else { return Ok(Target { above: Vec::new(), file: stop }) };
        Ok(Target {
            above: self.trail(link.parent)?,
            file: Stop { name: link.name.clone(), ..stop },
        })
    }

    /// What has been recorded, as an answer of the origin.
    pub(super) fn seen(&self, attr: Attr, device: u32) -> Seen {
        Seen { attr, device, asked: self.context.origin.asking(Freshness::Any) }
    }
}
