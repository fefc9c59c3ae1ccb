//! Where do these bytes come from? For one file: its copy, its descriptors on the origin, and the ranges
//! being fetched.

mod admission;
mod at_hand;
mod edit;
mod evicted;
mod fetch;
mod file;
mod files;
mod filing;
mod opening;
mod own_writes;
mod read;
mod replaced;
mod shared;
mod source;
mod state;
mod verified;
mod warming;
mod written;

pub(crate) use at_hand::make_room_for_descriptors;
pub(crate) use edit::Edit;
pub(crate) use fetch::{CHUNK, Fetched, Others};
pub(crate) use file::{EditCount, File, LARGE, Need, OpenFile};
pub(crate) use files::{Cached, Content};
pub(crate) use opening::Readable;

pub(crate) use warming::WarmError;
