//! Which file has this name, and for how long may we say so? Lookups, listings, attributes and rights,
//! their timeouts, and their store on disk.
//!
//! All that is known is in one tree behind one lock, which no other owner sees. Other owners hold a
//! [`Watch`] on a node to read its [`Facts`] without that lock, and hear of the rest through
//! [`Event`]s.

mod answers;
mod by_id;
mod children;
mod ctimes;
mod db;
mod doubts;
mod edits;
mod event;
mod expiry;
mod facts;
mod feed;
mod inherited;
mod intake;
mod journal;
mod lease;
mod listing;
mod lookup;
mod memory;
mod name;
mod nearby;
mod node;
mod nodes;
mod outline;
mod overlaid;
mod owner;
mod policy;
mod reaching;
mod record;
mod rejoin;
mod rights;
mod series;
mod snapshot;
mod spelling;
mod store;
mod sweep;
mod tree;
mod turn_marks;
mod turns;
mod watch;
mod xattr;

pub(crate) use answers::is_fleeting;
pub(crate) use by_id::Kin;
pub(crate) use doubts::{Announced, Unseen};
pub(crate) use edits::{Made, Moved};
pub(crate) use event::{Event, Loss, Renewal, Staleness};
pub(crate) use facts::{Attributes, Certainty, Facts, Generation, Keeping, LostNameCount};
pub(crate) use feed::Notice;
pub(crate) use intake::OpenFiles;
pub(crate) use lease::Claim;
pub(crate) use listing::{Due, FolderEntry, Lister, OpenFolder, Order};
pub(crate) use lookup::Lookup;
pub(crate) use memory::{Entry, Held};
pub(crate) use name::{Link, Name};
pub(crate) use node::ROOT;
pub(crate) use outline::{FileKind, Glance, Outline};
pub(crate) use owner::Names;
pub use snapshot::Snapshot;
pub(crate) use store::Store;
pub(crate) use turns::{SessionHold, is_lock_name};
pub(crate) use watch::Watch;
