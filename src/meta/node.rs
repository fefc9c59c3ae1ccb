//! What is remembered about one file or folder.

use super::children::Children;
pub(crate) use super::name::Name;
use crate::origin::{Attr, Era};
use crate::store::{CopyRef, NodeId};
use crate::table::Tick;
use std::ffi::OsStr;

pub(crate) const ROOT: NodeId = NodeId(1);

/// One name of a node. It is also the key of the lookup cache.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Link {
    pub parent: NodeId,
    pub name: Name,
}

/// How far an answer of the origin can be relied on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Trust {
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

/// Packed, because every node holds one.
#[derive(Clone, Copy, Debug)]
#[repr(C, packed)]
pub(crate) struct Check {
    pub(super) at: Tick,
    pub trust: Trust,
}

impl Check {
    pub const NONE: Check = Check { at: Tick::ZERO, trust: Trust::Unknown };

    /// When the origin was asked.
    pub fn at(self) -> Tick {
        self.at
    }

    pub fn expire(&mut self) {
        if self.trust != Trust::Unknown {
            self.trust = Trust::Expired;
        }
    }
}

/// How a node's file is being used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Use {
    Closed,
    /// Only the daemon has it open, to fetch it.
    Daemon,
    Program,
}

/// Whether a whole copy can be handed to the kernel, which checks no checksum.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Durability {
    /// From an earlier mount, and perhaps never on the disk: a power cut may have changed it.
    Unverified,
    /// Written during this mount.
    Fresh,
    Flushed,
}

/// Each independent fact is a field of its own. The size counts: there can be millions of nodes.
pub(crate) struct Node {
    pub id: NodeId,
    pub attr: Attr,
    pub check: Check,
    /// When this version was first seen, or the node was last declared stale.
    pub changed: Tick,
    /// `None` for the root, and for a node whose last known name is gone.
    pub(super) link: Option<Link>,
    pub(super) more: Option<Box<More>>,
    /// Always of the version in `attr`.
    pub copy: Option<CopyRef>,
    pub durability: Durability,
    /// References of the kernel and of [`super::Held`].
    pub(super) holds: u64,
    /// Calls in flight whose path goes through this node.
    pub(super) leases: u16,
    /// Goes up whenever the cached bytes stop being the file's.
    pub content: u16,
    /// Zero until the origin has been asked during this mount.
    pub(super) device: u32,
    /// GETATTR requests in flight. Their replies tell the kernel of a change.
    pub asked: u8,
    /// The size has changed since the last GETATTR reply.
    pub size_untold: bool,
    /// Which of the node's kernel inodes is current; see `fs::passthrough`.
    pub view: u8,
    pub used: Use,
    /// The bytes were read while the timestamps could still repeat, and go at the next check.
    pub racy: bool,
    /// The copy was carried across a change through the mount, which another may have raced with.
    pub carried: bool,
    pub pinned: bool,
    /// The origin has let the mount's owner read it.
    pub owner_reads: bool,
    /// The pages or the listing that the kernel holds are out of date.
    pub kernel_stale: bool,
    /// A change through the mount is under way, so answers of the origin are not taken as news.
    pub changing: bool,
    /// The bytes were seen to change during this mount.
    pub unsteady: bool,
    /// Fetched ahead and not opened since.
    pub prefetched: bool,
    /// Being renamed or removed.
    pub(super) moving: bool,
    /// Waits to be written to the store.
    pub(super) dirty: bool,
    /// In the queue of nodes that may leave memory.
    pub(super) queued: bool,
}

/// What only some nodes need.
#[derive(Default)]
pub(super) struct More {
    pub folder: Option<Folder>,
    /// Further names of a hard-linked file.
    pub links: Vec<Link>,
    pub target: Option<Name>,
}

pub(crate) struct Folder {
    pub children: Children,
    /// When the known names were last all the names.
    pub listed: Check,
    /// Memory holds every name that the store does.
    pub loaded: bool,
    /// Changes through the mount: how many are in flight, and when the last one ended.
    pub editing: u32,
    pub edited: Tick,
    /// Open listings. They keep the children in memory and in order.
    pub readers: u32,
    /// A listing is in flight, begun in this era of the origin.
    pub listing: Option<Era>,
    /// Lookups that went to the origin in a row, and when the last one did.
    pub misses: (u32, Tick),
}

impl Node {
    pub(super) fn new(id: NodeId, attr: Attr) -> Node {
        let folder = || Folder {
            children: Children::default(),
            listed: Check::NONE,
            loaded: true,
            editing: 0,
            edited: Tick::ZERO,
            readers: 0,
            listing: None,
            misses: (0, Tick::ZERO),
        };
        Node {
            id,
            attr,
            check: Check::NONE,
            changed: Tick::ZERO,
            link: None,
            more: attr
                .is_folder()
                .then(|| Box::new(More { folder: Some(folder()), ..More::default() })),
            copy: None,
            durability: Durability::Unverified,
            holds: 0,
            leases: 0,
            content: 0,
            device: 0,
            asked: 0,
            size_untold: false,
            view: 0,
            used: Use::Closed,
            racy: false,
            carried: false,
            pinned: false,
            owner_reads: false,
            kernel_stale: false,
            changing: false,
            unsteady: false,
            prefetched: false,
            moving: false,
            dirty: false,
            queued: false,
        }
    }

    pub fn folder(&self) -> Option<&Folder> {
        self.more.as_ref()?.folder.as_ref()
    }

    pub fn folder_mut(&mut self) -> Option<&mut Folder> {
        self.more.as_mut()?.folder.as_mut()
    }

    pub fn target(&self) -> Option<&Name> {
        self.more.as_ref()?.target.as_ref()
    }

    pub fn set_target(&mut self, target: Name) {
        self.more.get_or_insert_default().target = Some(target);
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
    pub(super) fn add_link(&mut self, link: Link) {
        if let Some(older) = self.link.replace(link) {
            self.more.get_or_insert_default().links.push(older);
        }
    }

    pub(super) fn remove_link(&mut self, parent: NodeId, name: &OsStr) {
        let is_it = |link: &Link| link.parent == parent && *link.name == *name;
        if self.link.as_ref().is_some_and(is_it) {
            self.link = self.more.as_mut().and_then(|more| more.links.pop());
        } else if let Some(more) = &mut self.more {
            more.links.retain(|link| !is_it(link));
        }
    }

    pub(super) fn is_idle(&self) -> bool {
        self.holds == 0
            && self.leases == 0
            && self.used == Use::Closed
            && !self.dirty
            && self.id != ROOT
            && self.folder().is_none_or(|folder| folder.children.is_empty())
    }
}
