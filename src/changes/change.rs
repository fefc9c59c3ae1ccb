//! Every mutation, as a value.

use super::writer::Writer;
use crate::call::Context;
use crate::content::OpenFile;
use crate::copies::NodeId;
use crate::error::Result;
use crate::names::{Entry, Link, LostNameCount, Name};
use crate::origin::{Attr, AttrChange, NewEntry, NewMode, OriginFile};
use bytes::Bytes;
use nix::errno::Errno;
use nix::fcntl::OFlag;
use std::sync::Arc;

/// How a write is to reach the origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Delivery {
    /// Its caller has been told that it is done, so a failure stays with its writer.
    Queued,
    Awaited,
    /// It goes wherever the file ends on the origin.
    Appended,
    /// Pages of a shared mapping. The kernel keeps them if this fails, and no program is told.
    Mapped,
}

#[derive(Clone)]
pub(crate) struct Write {
    pub writer: Arc<Writer>,
    /// The descriptor that holds the program's lock, if that is not the writer's own.
    pub locked: Option<Arc<OriginFile>>,
    pub offset: u64,
    pub data: Bytes,
    pub delivery: Delivery,
    /// `O_DIRECT`: it may not stay in the origin's client either.
    pub direct: bool,
    /// `O_SYNC` or `O_DSYNC`: it is not recorded for later.
    pub waits_for_origin: bool,
    /// A lock keeps other machines from all of the file.
    pub is_exclusive: bool,
}

pub(crate) enum Change {
    /// Opens a file that may be new. Without a name it is `O_TMPFILE`.
    Create {
        parent: NodeId,
        name: Option<Name>,
        flags: OFlag,
        new: NewMode,
    },
    Make(Link, NewEntry),
    Link {
        file: NodeId,
        to: Link,
    },
    Remove {
        link: Link,
        is_folder: bool,
    },
    Rename {
        from: Link,
        to: Link,
        flags: u32,
    },
    Edit(NodeId, FileChange),
}

/// A change to one file, which goes by its node or by a descriptor.
pub(crate) enum FileChange {
    /// An open with `O_TRUNC`, and how the file's names stood when it arrived.
    OpenEmpty(OFlag, LostNameCount),
    /// `through` is the caller's own descriptor, if it has one.
    SetAttr {
        change: AttrChange,
        through: Option<Arc<Writer>>,
    },
    /// With no value this removes the attribute.
    SetXattr {
        name: Name,
        value: Option<Bytes>,
        flags: i32,
    },
    Write(Write),
    Allocate {
        writer: Arc<Writer>,
        mode: i32,
        offset: u64,
        length: u64,
    },
    /// Lets the server copy a range.
    CopyRange {
        from: (Arc<OriginFile>, u64),
        writer: Arc<Writer>,
        offset: u64,
        length: usize,
    },
    /// What `close` does.
    Flush(Arc<Writer>),
    /// `fsync` through `own`, or through a descriptor that does not write.
    Sync {
        own: Option<Arc<Writer>>,
        data_only: bool,
    },
}

/// A file that `Create` has opened.
pub(crate) struct Created {
    pub entry: Entry,
    pub file: OpenFile,
    pub descriptor: OriginFile,
    pub attr: Attr,
}

pub(crate) enum Outcome {
    Done,
    /// Bytes written or copied.
    Count(usize),
    Entry(Entry),
    Opened(OriginFile),
    Created(Box<Created>),
}

/// Each kind of change has one kind of outcome, so none of these fails but by a mistake in the code.
impl Outcome {
    pub fn count(self) -> Result<usize> {
        if let Outcome::Count(count) = self { Ok(count) } else { Err(Errno::EIO.into()) }
    }

    pub fn entry(self) -> Result<Entry> {
        if let Outcome::Entry(entry) = self { Ok(entry) } else { Err(Errno::EIO.into()) }
    }

    pub fn opened(self) -> Result<OriginFile> {
        if let Outcome::Opened(file) = self { Ok(file) } else { Err(Errno::EIO.into()) }
    }

    pub fn created(self) -> Result<Created> {
        if let Outcome::Created(created) = self { Ok(*created) } else { Err(Errno::EIO.into()) }
    }
}

impl Change {
    /// The names that it makes or removes. A file without a name has an empty one.
    pub(super) fn links(&self) -> Vec<Link> {
        match self {
            Change::Create { parent, name, .. } => {
                vec![Link::new(*parent, name.as_deref().unwrap_or_default())]
            }
            Change::Make(link, _) | Change::Link { to: link, .. } | Change::Remove { link, .. } => {
                vec![link.clone()]
            }
            Change::Rename { from, to, .. } => vec![from.clone(), to.clone()],
            Change::Edit(..) => Vec::new(),
        }
    }
}

impl FileChange {
    pub(super) fn truncates_by_name(&self) -> bool {
        match self {
            FileChange::SetAttr { change, through } => change.size.is_some() && through.is_none(),
            other => matches!(other, FileChange::OpenEmpty(..)),
        }
    }

    /// The one whose descriptor it changes the file through.
    pub(super) fn writer(&self) -> Option<&Arc<Writer>> {
        match self {
            FileChange::Write(Write { writer, .. })
            | FileChange::Allocate { writer, .. }
            | FileChange::CopyRange { writer, .. } => Some(writer),
            FileChange::SetAttr { through, .. } => through.as_ref(),
            _ => None,
        }
    }
}

impl Write {
    /// Whether a failure now loses bytes that a program takes for written.
    pub(super) fn is_owed(&self, cx: &Context) -> bool {
        matches!(self.delivery, Delivery::Queued | Delivery::Mapped) && !cx.is_passed_on()
    }
}
