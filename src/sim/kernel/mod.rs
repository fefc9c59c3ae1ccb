//! A model of Linux in front of the core, after `fs/fuse` and `mm/filemap.c` with the mount's flags.
//!
//! As in Linux, the caller acts on a reply only once it runs again, so other things can come between.
//! Only the replies to read-ahead take effect as they are sent.

mod calls;
mod connection;
mod file;
mod inode;
mod notices;
mod races;
mod walk;

pub use calls::{Mount, NEW_MODE};
pub use file::File;
pub use inode::PAGE;
pub use races::{Race, Raced};
