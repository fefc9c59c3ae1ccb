//! What must the kernel be told, and in which order? This owns all that the kernel holds: inodes and
//! their lookup counts, handles, locks, backing files, and the size that it believes.

mod attributes;

mod exports;
mod folders;
mod growth;
mod handing_over;
mod handle;
mod id_map;
mod inheritance;
mod inodes;
mod io;
mod kernel;
mod lock_state;
mod lock_table;
mod locking;
mod locks;
mod notices;
mod notifier;
mod opening;
mod origin_locks;
mod owner;
mod parts;
mod passthrough;
mod record;
mod recorder;
mod size;
mod stale_name_nodes;
mod taking_over;

pub(crate) use attributes::AskedFor;
pub(crate) use exports::ReconnectRequest;
pub(crate) use folders::{OpenedFolder, Room};
pub(crate) use handing_over::Leftovers;
pub(crate) use inodes::{Listed, Named, Shown};
pub(crate) use io::{Reading, WriteFlags};
pub(crate) use kernel::{Inode, Kernel};
pub(crate) use lock_table::Owner;
pub(crate) use opening::{Opened, Opener};
pub(crate) use owner::Session;
pub(crate) use parts::Services;
pub(crate) use record::HandleId;
