//! How a copy is named, and what can go wrong with one.

use crate::disk::Hung;
use crate::quota::{CopyState, NoRoom};
use std::io;
use std::num::NonZeroU32;

/// A file or folder's identity in the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct NodeId(pub u64);

/// Which of a node's copies is meant. New bytes get a new tag, so that metadata from before a crash
/// can never describe them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct CopyRef {
    pub tag: NonZeroU32,
    pub state: CopyState,
}

impl CopyRef {
    pub fn fresh() -> CopyRef {
        CopyRef {
            tag: NonZeroU32::new(fastrand::u32(..)).unwrap_or(NonZeroU32::MIN),
            state: CopyState::Partial,
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Fault {
    #[error("it is missing")]
    Missing,
    #[error("{0}")]
    Damaged(&'static str),
    #[error("{0}")]
    Disk(#[from] io::Error),
    #[error("{0}")]
    NoRoom(#[from] NoRoom),
    /// Nothing is known to be wrong with the copy.
    #[error("{0}")]
    Hung(#[from] Hung),
    /// The call would have to wait despite [`Ready::Now`], or the copy's blocks are not loaded.
    #[error("it is not in memory")]
    NotReady,
}

/// Whether a call may wait for the cache disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ready {
    Now,
    Whenever,
}
