//! What the log holds. Changing any of these types changes the cache's format. Logs of an earlier one stay
//! readable as long as variants are added only at the end.

use crate::names::Name;
use crate::origin::{Attr, Stamp};
use crate::text::escape;
use serde::{Deserialize, Serialize};
use std::cmp::Ordering;
use std::ffi::OsStr;
use std::num::NonZeroU64;
use std::ops::Range;
use std::path::PathBuf;

/// A position in the log. It names what was recorded there, and says what came first.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub(crate) struct Mark(pub u64);

impl Mark {
    pub const NEVER: Mark = Mark(u64::MAX);
}

/// An *item* is a file, folder or link that a pending change concerns, or a folder on the way to one.
/// Its id is the mark at which it was first recorded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct ItemId(pub NonZeroU64);

/// The mount's top folder.
pub(super) const TOP: ItemId = ItemId(NonZeroU64::MIN);

impl ItemId {
    pub(super) fn at(mark: Mark) -> ItemId {
        NonZeroU64::new(mark.0).map_or(TOP, ItemId)
    }

    pub(super) fn mark(self) -> Mark {
        Mark(self.0.get())
    }
}

/// A name in a folder. Spellings that differ in the case of ASCII letters sort side by side.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Place {
    pub folder: ItemId,
    pub name: Name,
}

impl Place {
    pub fn new(folder: ItemId, name: &OsStr) -> Place {
        Place { folder, name: name.into() }
    }

    fn small_letters(&self) -> impl Iterator<Item = u8> {
        self.name.as_encoded_bytes().iter().map(u8::to_ascii_lowercase)
    }
}

impl Ord for Place {
    fn cmp(&self, other: &Place) -> Ordering {
        let by_letters = || self.small_letters().cmp(other.small_letters());
        self.folder
            .cmp(&other.folder)
            .then_with(by_letters)
            .then_with(|| self.name.cmp(&other.name))
    }
}

impl PartialOrd for Place {
    fn partial_cmp(&self, other: &Place) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// Stands for a uid, a gid and a list of groups.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(super) struct AuthorId(pub u32);

/// The ctime of a base that is compared without one.
pub(super) const UNKNOWN_CTIME: Stamp = Stamp { seconds: 0, nanos: 0 };

/// The version on the origin that an item's changes start from.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Base {
    pub attr: Attr,
    /// The digest of its bytes, if they were at hand.
    pub digest: Option<u64>,
    /// Another version could have the same timestamps.
    pub could_repeat: bool,
    /// The node that it was seen as, or zero. Only that one's copy is known to be this file's.
    pub node: u64,
}

/// The bytes that go with a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Payload {
    pub length: u32,
    pub sum: u32,
}

/// One alteration of an item.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Piece {
    pub at: Mark,
    /// The item's mtime from then on.
    pub mtime: Stamp,
    pub what: What,
}

/// What a piece does to its item.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) enum What {
    Born {
        mode: u32,
        umask: u32,
    },
    /// A symlink's target is kept as a write too.
    Write {
        offset: u64,
        payload: Payload,
    },
    /// How format 2 has stored zeros.
    ShortZero {
        offset: u64,
        length: u32,
    },
    Resize(u64),
    /// Bytes of the base, so that the whole file is at hand should it meet a conflict.
    Kept {
        offset: u64,
        payload: Payload,
    },
    /// All of the base has been kept, and has this size.
    AllKept(u64),
    Mode(u32),
    Uid(u32),
    Gid(u32),
    Times,
    /// The payload is the name, and unless it is removed, a zero byte and the value.
    Xattr(Payload),
    Zero {
        offset: u64,
        length: u64,
    },
}

impl What {
    pub fn payload(self) -> Option<Payload> {
        match self {
            What::Write { payload, .. } | What::Kept { payload, .. } | What::Xattr(payload) => {
                Some(payload)
            }
            _ => None,
        }
    }

    /// The part of the file that it fills.
    pub fn bytes(self) -> Option<Range<u64>> {
        let (offset, length) = match self {
            What::Write { offset, payload } | What::Kept { offset, payload } => {
                (offset, payload.length.into())
            }
            What::ShortZero { offset, length } => (offset, length.into()),
            What::Zero { offset, length } => (offset, length),
            _ => return None,
        };
        Some(offset..offset + length)
    }

    pub fn is_of_base(self) -> bool {
        matches!(self, What::Kept { .. } | What::AllKept(_))
    }

    pub fn changes_bytes(self) -> bool {
        matches!(self, What::Born { .. } | What::Resize(_))
            || !self.is_of_base() && self.bytes().is_some()
    }

    /// Whether the log has all the item's bytes from here on.
    pub fn makes_whole(self) -> bool {
        matches!(self, What::Born { .. } | What::Resize(0) | What::AllKept(_))
    }
}

/// One thing that the origin has yet to be told.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct PendingChange {
    pub author: AuthorId,
    /// Seconds since 1970.
    pub time: u32,
    /// The file whose lock, which the origin did not see, was held meanwhile.
    pub guard: Option<Box<Place>>,
    pub operation: Operation,
}

/// What an event does: it gives an item a name, takes one away, or edits the item. A rename is an
/// `Unbind`, and at the next mark a `Bind`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Operation {
    Bind {
        place: Place,
        item: ItemId,
        replaces: Option<ItemId>,
        is_new: bool,
    },
    Unbind {
        place: Place,
        item: ItemId,
        is_rename: bool,
    },
    /// Stands for the item's pieces up to here. `is_birth` says that its maker still had it open.
    Edit {
        item: ItemId,
        of_bytes: bool,
        is_birth: bool,
    },
}

impl Operation {
    pub fn item(&self) -> ItemId {
        let (Operation::Bind { item, .. }
        | Operation::Unbind { item, .. }
        | Operation::Edit { item, .. }) = self;
        *item
    }

    pub fn items(&self) -> impl Iterator<Item = ItemId> + use<> {
        let replaced = if let Operation::Bind { replaces, .. } = self { *replaces } else { None };
        [self.item()].into_iter().chain(replaced)
    }

    pub fn place(&self) -> Option<&Place> {
        match self {
            Operation::Bind { place, .. } | Operation::Unbind { place, .. } => Some(place),
            Operation::Edit { .. } => None,
        }
    }
}

/// What some events fold into: one change of the origin.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Step {
    pub at: Mark,
    pub author: AuthorId,
    /// The events that are finished once it has arrived.
    pub covers: Vec<Mark>,
    pub action: Action,
}

/// What a step does on the origin.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Action {
    /// Makes an item, as its pieces up to `through` have it.
    Put {
        place: Place,
        item: ItemId,
        through: Mark,
    },
    Link {
        place: Place,
        item: ItemId,
    },
    Move {
        from: Place,
        place: Place,
        item: ItemId,
    },
    Remove {
        place: Place,
    },
    Edit {
        item: ItemId,
        through: Mark,
    },
}

impl Action {
    pub fn item(&self) -> Option<ItemId> {
        match self {
            Action::Put { item, .. }
            | Action::Link { item, .. }
            | Action::Move { item, .. }
            | Action::Edit { item, .. } => Some(*item),
            Action::Remove { .. } => None,
        }
    }

    /// The item whose pieces it sends, and up to which mark.
    pub fn sends(&self) -> Option<(ItemId, Mark)> {
        let (Action::Put { item, through, .. } | Action::Edit { item, through }) = *self else {
            return None;
        };
        Some((item, through))
    }

    pub fn put(&self) -> Option<(ItemId, &Place, Mark)> {
        let Action::Put { place, item, through } = self else { return None };
        Some((*item, place, *through))
    }

    /// Whether the two concern one name or one item.
    pub fn meets(&self, other: &Action) -> bool {
        self.item().is_some_and(|item| other.item() == Some(item))
            || self.places().any(|place| other.places().any(|theirs| theirs == place))
    }

    /// The name that it makes or removes comes first.
    pub fn places(&self) -> impl Iterator<Item = &Place> {
        let both = match self {
            Action::Move { from, place, .. } => [Some(place), Some(from)],
            Action::Put { place, .. } | Action::Link { place, .. } | Action::Remove { place } => {
                [Some(place), None]
            }
            Action::Edit { .. } => [None, None],
        };
        both.into_iter().flatten()
    }
}

/// The steps that the sender has begun as one task. They are *in doubt* if the task has been cut off before
/// their outcome was in the log.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Attempt {
    /// Goes into their temporary names.
    pub tag: u64,
    /// Goes into the names of their conflicts.
    pub time: Stamp,
    pub steps: Vec<Step>,
}

/// A new file of which the origin has a part, under a temporary name.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Staging {
    pub author: AuthorId,
    pub place: Place,
    /// It has so many bytes for good, as the pieces up to `through` have them.
    pub safe: u64,
    pub through: Mark,
}

/// A change that did not arrive as it was made, because the origin had changed too.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Conflict {
    pub uid: u32,
    pub time: u32,
    #[serde(with = "crate::text::path")]
    pub path: PathBuf,
    /// Where ours has gone. Empty if the change was dropped.
    #[serde(with = "crate::text::path")]
    pub beside: PathBuf,
    pub why: String,
}

/// What has happened since a conflict.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Status {
    pub is_reported: bool,
    /// A program here has read their version.
    pub is_read: bool,
    /// Our copy as it has arrived.
    pub copy: Option<Attr>,
}

impl Conflict {
    pub fn beside(&self) -> Option<&PathBuf> {
        Some(&self.beside).filter(|path| !path.as_os_str().is_empty())
    }

    pub fn describe(&self) -> String {
        match self.beside.file_name() {
            Some(name) => format!("{}; this version is beside it as {}", self.why, escape(name)),
            None => self.why.clone(),
        }
    }
}

/// One change to the picture in memory. A record of the log is a list of these.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Entry {
    /// The filesystem that the changes are for, as JSON.
    Source(String),
    Author {
        id: AuthorId,
        uid: u32,
        gid: u32,
        groups: Vec<u32>,
    },
    Item(ItemId, Attr),
    Base(ItemId, Base),
    /// What a name leads to on the mount.
    Here(Place, Option<ItemId>),
    /// What it is known to lead to on the origin.
    There(Place, Option<ItemId>),
    /// All that was done to the name before this mark has arrived.
    Since(Place, Mark),
    Piece(ItemId, Piece),
    /// The pieces among these marks that change bytes are no longer needed.
    Prune(ItemId, Range<Mark>),
    /// All the item's pieces are given up.
    Revert(ItemId),
    Sent {
        item: ItemId,
        bytes: Mark,
        attributes: Mark,
    },
    /// An upload in place has begun, so the origin may have some of the pieces up to this mark.
    Torn(ItemId, Mark),
    /// The item has gone beside this name, which someone else's file has.
    Displaced(ItemId, Place),
    PendingChange(Mark, PendingChange),
    /// The event has arrived, or need not be sent.
    Finished(Mark),
    /// The item may have nothing pending.
    Ripe(ItemId),
    Forget(ItemId),
    /// How format 2 has kept all steps that had begun, in place of the earlier ones.
    Doubts(Attempt),
    Conflict(Mark, Conflict),
    /// The conflict is over.
    Settled(Mark),
    /// Records before this mark have been lost.
    Damaged(Mark),
    /// Ends a snapshot, or the records of a mount.
    End,
    /// All before this mark has reached the disk.
    Durable(Mark),
    /// The author is root, and has only these capabilities.
    Capabilities(AuthorId, u64),
    Staged(ItemId, Option<Staging>),
    /// The events from this mark on come from this login session, if that is known. It also parts removals
    /// that must not overtake each other.
    Session(Mark, Option<u32>),
    /// `sync` has told this user that the origin lacks room.
    Warned(u32, Mark),
    Begun(Attempt),
    /// Nothing of the attempt with this tag is in doubt.
    Ended(u64),
    Status(Mark, Status),
}
