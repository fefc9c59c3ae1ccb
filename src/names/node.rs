//! What is remembered about one file or folder.

use super::children::Children;
use super::facts::{
    Certainty, Generation, History, Keeping, LostNameCount, OwnerRight, Progress, Published,
};
use super::name::{Link, Name};
use super::spelling::Aliases;

use crate::copies::{CopyRef, NodeId};
use crate::origin::{Attr, Identity, Returns};
use crate::table::Tick;
use std::ffi::OsStr;
use std::sync::Arc;

pub(crate) const ROOT: NodeId = NodeId(1);

/// How far an answer of the origin can be relied on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Trust {
    /// There has been no answer, so not even an outage may use it.
    Unknown,
    Expired,
    /// From an earlier mount: good only under `actimeo=forever`.
    Stored,
    /// Good for the attribute timeout.
    Timed,
    /// Good until the change feed says otherwise.
    Vouched,
    /// Good for a moment: something newer is announced or expected, which the origin does not show yet.
    Outdated,
}

/// When the origin was last asked, and how far its answer holds. Packed, because every node has one.
#[derive(Clone, Copy, Debug)]
#[repr(C, packed)]
pub(super) struct Check {
    pub at: Tick,
    pub trust: Trust,
}

impl Check {
    pub const NONE: Check = Check { at: Tick::ZERO, trust: Trust::Unknown };

    /// When the origin was asked.
    pub fn at(self) -> Tick {
        self.at
    }

    pub fn is_answered(self) -> bool {
        self.trust != Trust::Unknown
    }

    pub fn expire(&mut self) {
        if self.is_answered() {
            self.trust = Trust::Expired;
        }
    }
}

/// Whether calls may take a path through the node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Passage {
    Open,
    /// It is being renamed or removed.
    Moving,
}

/// Whether the store has the node as it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Row {
    Saved,
    Due,
}

/// Whether the node is in the queue of those that may leave memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Tenure {
    Staying,
    Queued,
}

/// Which inode number programs are shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Numbering {
    /// The origin's, if it has real ones.
    Origin,
    /// One made from the node's id, until the next mount. Either a removed file that is still open has
    /// the origin's number too, or the file was shown before the origin had it.
    Own,
}

/// Which names a call may have used to come to the node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Naming {
    /// The only one that it has had.
    Single,
    Various,
}

/// What a folder has since the first turn in it, or since it was made here.
#[derive(Default)]
pub(super) struct TurnMark {
    /// All that was learned before this has been put in doubt.
    pub began: Tick,
    /// Until then the origin's client may answer with what it had before.
    pub forced_until: Tick,
    /// The children that have been trusted since, so that the next turn need not go through them all.
    pub trusted: Option<Vec<NodeId>>,
    /// The thread that made the latest name, if none was removed since. While its process goes on
    /// making names it is taken to be unpacking, and those names and the listing stay trusted.
    pub maker: Option<u32>,
    /// The children that it has made, which are not in `trusted`.
    pub unpacked: Vec<NodeId>,
    /// The names that have been checked one by one since.
    pub checks: u32,
    /// A change that is found here no longer casts doubt on the folders around.
    pub has_spread: bool,
}

/// A file or folder as the cache knows it. Keep it small: there can be millions.
pub(super) struct Node {
    pub id: NodeId,
    pub attr: Attr,
    pub check: Check,
    /// When this version was first seen, or the node was last declared stale.
    pub changed: Tick,
    /// `None` for the root, and for a node whose last known name is gone.
    link: Option<Link>,
    more: Option<Box<More>>,
    /// Zero until the origin has been asked during this mount.
    pub device: u32,

    /// Always of the version in `attr`.
    pub copy: Option<CopyRef>,
    pub generation: Generation,
    pub certainty: Certainty,

    pub keeping: Keeping,
    pub history: History,

    pub owner_right: OwnerRight,

    /// References that keep it in memory.
    pub holds: u32,
    /// Calls in flight whose path goes through this node.
    pub leases: u16,
    pub passage: Passage,
    pub row: Row,
    pub tenure: Tenure,
    pub numbering: Numbering,
    pub naming: Naming,
}

/// What only some nodes need.
#[derive(Default)]
struct More {
    folder: Option<Box<Folder>>,
    /// Further names of a hard-linked file.
    links: Vec<Link>,
    target: Option<Name>,
    live: Option<Live>,
}

/// What a node has while there is a `Watch` on it.
pub(super) struct Live {
    pub published: Arc<Published>,
    pub progress: Progress,
    /// Where the file was found to end, short of the size of its present version.
    pub early_end: Option<u64>,
    pub displaced: LostNameCount,
}

/// How many of the names that the store has of a folder are in memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Loaded {
    Partly,
    Wholly,
}

/// Whether the origin has rules for entering a folder that the kernel cannot see.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Guard {
    Unknown,
    None,
    Hidden,
}

pub(super) struct Folder {
    pub children: Children,
    /// When the known names were last all the names.
    pub listed: Check,
    pub loaded: Loaded,
    /// Changes through the mount: how many are in flight, and when the last one ended.
    pub editing: u32,
    pub edited: Tick,
    /// Open listings. They keep the children in memory and in order.
    pub readers: u32,
    /// A listing is in flight, begun after this many returns of the origin.
    pub listing: Option<Returns>,
    /// Lookups that went to the origin in a row, and when the last one did.
    pub misses: (u32, Tick),
    pub aliases: Option<Box<Aliases>>,
    pub turn: Option<Box<TurnMark>>,
    pub guard: Guard,
}

impl Folder {
    fn new() -> Folder {
        Folder {
            children: Children::default(),
            listed: Check::NONE,
            loaded: Loaded::Wholly,
            editing: 0,
            edited: Tick::ZERO,
            readers: 0,
            listing: None,
            misses: (0, Tick::ZERO),
            aliases: None,
            turn: None,
            guard: Guard::Unknown,
        }
    }

    pub fn ignores_case(&self) -> bool {
        self.aliases.as_ref().is_some_and(|aliases| aliases.ignores_case)
    }

    /// The name of the child that `name` is an alias of.
    pub fn own_spelling(&self, name: &OsStr) -> Option<&Name> {
        let aliases = self.aliases.as_ref().filter(|_| self.children.get(name).is_none())?;
        self.children.alike(name).map(|child| &child.name).find(|own| aliases.joins(name, own))
    }

    pub fn is_loaded(&self) -> bool {
        self.loaded == Loaded::Wholly
    }

    /// Whether a change through the mount may have *crossed* a question asked `at` that time: it was in
    /// flight meanwhile, so the answer may or may not show it.
    pub fn edited_since(&self, at: Tick) -> bool {
        self.editing > 0 || self.edited > at
    }
}

impl Node {
    pub fn new(id: NodeId, attr: Attr) -> Node {
        let of_folder = || More { folder: Some(Box::new(Folder::new())), ..More::default() };
        Node {
            id,
            attr,
            check: Check::NONE,
            changed: Tick::ZERO,
            link: None,
            more: attr.is_folder().then(|| Box::new(of_folder())),
            device: 0,
            copy: None,
            generation: Generation::default(),
            certainty: Certainty::Sure,

            keeping: Keeping::AsRead,
            history: History::Steady,

            owner_right: OwnerRight::Unknown,
            holds: 0,
            leases: 0,
            passage: Passage::Open,
            row: Row::Saved,
            tenure: Tenure::Staying,
            numbering: Numbering::Origin,
            naming: Naming::Single,
        }
    }

    pub fn folder(&self) -> Option<&Folder> {
        self.more.as_ref()?.folder.as_deref()
    }

    pub fn folder_mut(&mut self) -> Option<&mut Folder> {
        self.more.as_mut()?.folder.as_deref_mut()
    }

    pub fn target(&self) -> Option<&Name> {
        self.more.as_ref()?.target.as_ref()
    }

    pub fn set_target(&mut self, target: Name) {
        self.more.get_or_insert_default().target = Some(target);
    }

    pub fn live(&self) -> Option<&Live> {
        self.more.as_ref()?.live.as_ref()
    }

    pub fn live_mut(&mut self) -> Option<&mut Live> {
        self.more.as_mut()?.live.as_mut()
    }

    pub fn set_live(&mut self, live: Option<Live>) {
        self.more.get_or_insert_default().live = live;
        self.more.take_if(|more| {
            let More { folder, links, target, live } = &**more;
            folder.is_none() && links.is_empty() && target.is_none() && live.is_none()
        });
    }

    pub fn progress(&self) -> Progress {
        self.live().map_or(Progress::Settled, |live| live.progress)
    }

    pub fn is_changing(&self) -> bool {
        self.progress().is_sending()
    }

    pub fn set_changing(&mut self, changing: bool) {
        if let Some(live) = self.live_mut() {
            live.progress = Progress::new(changing, live.progress.queued());
        }
    }

    /// The size that programs see: with the writes still queued, and without what is not there.
    pub fn shown_size(&self) -> u64 {
        let stored = self.live().and_then(|live| live.early_end).unwrap_or(self.attr.size);
        stored.max(self.progress().queued().unwrap_or(0))
    }

    pub fn forget_early_end(&mut self) -> Option<u64> {
        self.live_mut()?.early_end.take()
    }

    /// Whether a program or the daemon itself has the file open.
    pub fn is_in_use(&self) -> bool {
        self.live().is_some_and(|live| live.published.is_in_use())
    }

    /// Whether a program has it open for writing, so that its inode number cannot go to another file.
    pub fn is_written(&self) -> bool {
        self.live().is_some_and(|live| Arc::strong_count(&live.published.writers) > 1)
    }

    /// Whether only a comparison can show that the cached bytes are right, and would show it for good.
    pub fn is_due_for_proof(&self) -> bool {
        self.certainty == Certainty::Young
            && self.check.at() >= self.changed + self.attr.clock_step()
    }

    /// Whether this is a folder that was not a mere mount point when it was last seen.
    pub fn has_been_mounted(&self) -> bool {
        self.attr.is_folder() && self.check.is_answered() && !self.attr.awaits_mount()
    }

    pub fn is_pinned(&self) -> bool {
        self.keeping == Keeping::Pinned
    }

    pub fn doubt(&mut self) {
        if !self.attr.is_folder() {
            self.certainty = Certainty::Doubtful;
        }
    }

    /// The copy goes with it, so it is no longer there on a guess.
    pub fn take_copy(&mut self) -> Option<CopyRef> {
        if self.keeping == Keeping::Guessed {
            self.keeping = Keeping::AsRead;
        }
        self.copy.take()
    }

    /// Starts the next generation, and gives up what was cached of this one.
    pub fn outdate(&mut self) -> Option<CopyRef> {
        self.generation.advance();
        self.certainty = Certainty::Sure;
        if let Some(more) = &mut self.more {
            more.target = None;
        }
        self.take_copy()
    }

    /// The identity of a file that may have other names.
    pub fn linkable(&self) -> Option<Identity> {
        Some(self.attr.identity).filter(|identity| identity.is_known() && !self.attr.is_folder())
    }

    /// The origin's number for a file, which its other names have too, and perhaps other files.
    pub fn number(&self) -> Option<u64> {
        Some(self.attr.identity.number).filter(|number| *number != 0 && !self.attr.is_folder())
    }

    /// Whether `attr` describes this node's file rather than one that has taken its name.
    pub fn is(&self, attr: &Attr) -> bool {
        // A symlink never changes, so without an identity a different one shows only by its times.
        let other_link = attr.kind() == libc::S_IFLNK
            && !attr.identity.is_known()
            && attr.version() != self.attr.version();
        match self.check.trust {
            Trust::Unknown => self.attr.kind() == attr.kind(),
            _ => self.attr.same_file(attr) && (self.is_changing() || !other_link),
        }
    }

    pub fn link(&self) -> Option<&Link> {
        self.link.as_ref()
    }

    pub fn links(&self) -> impl Iterator<Item = &Link> {
        self.link.iter().chain(self.more.iter().flat_map(|more| &more.links))
    }

    pub fn has_name(&self) -> bool {
        self.link.is_some() || self.id == ROOT
    }

    /// The newest name becomes the one that calls use, as it is the likeliest to be there still.
    pub fn add_link(&mut self, link: Link) {
        if let Some(older) = self.link.replace(link) {
            self.more.get_or_insert_default().links.push(older);
            self.naming = Naming::Various;
        }
    }

    pub fn remove_link(&mut self, parent: NodeId, name: &OsStr) {
        self.naming = Naming::Various;
        let is_it = |link: &Link| link.parent == parent && *link.name == *name;
        if self.link.as_ref().is_some_and(is_it) {
            self.link = self.more.as_mut().and_then(|more| more.links.pop());
        } else if let Some(more) = &mut self.more {
            more.links.retain(|link| !is_it(link));
        }
    }

    /// By this process's count alone. `Tree::kernel_may_have` adds the nodes of earlier processes.
    pub fn kernel_may_hold(&self) -> bool {
        self.holds > 0 || self.id == ROOT
    }

    /// Whether a call, a listing or a watch counts on this very record.
    pub fn is_referred_to(&self) -> bool {
        let is_busy =
            |folder: &Folder| folder.readers + folder.editing > 0 || folder.listing.is_some();
        self.leases > 0 || self.live().is_some() || self.folder().is_some_and(is_busy)
    }

    /// Whether nothing needs the node in memory.
    pub fn is_idle(&self) -> bool {
        !self.kernel_may_hold()
            && self.leases == 0
            && self.row == Row::Saved
            && self.folder().is_none_or(|folder| folder.children.is_empty())
    }
}
