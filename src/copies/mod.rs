//! Copies of files on the cache disk: partial, complete and pinned.

mod admission;
mod blocks;
mod body;
mod copy;
mod count;
mod deleted;
mod folder;
mod holes;
mod layout;
mod open;
mod place;
mod target;

pub(crate) use blocks::{BLOCK, Blocks, Digest};
pub(crate) use copy::Copy;
pub(crate) use folder::{Copies, parse_name};
pub(crate) use layout::Layout;
pub(crate) use place::{CopyRef, Fault, NodeId, Ready};
