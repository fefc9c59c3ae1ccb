//! The filesystem object. It routes each call to its owner, and each event of `names` to the owner that
//! it concerns. It knows nothing of FUSE, and its only state is the calls in flight.
//!
//! # Lock order
//!
//! A thread may take a lock only if it holds none that is further down this list. It may hold none of
//! them during a call on the origin, a wait, or a call that can block in the kernel.
//!
//! 1. `session`: the table of files with locks; one file's locks
//! 2. `changes`: the log
//! 3. `content`: the table of files; one file's state
//! 4. `names`: the store
//! 5. `fetch`: the plan
//! 6. `names`: the tree
//! 7. `session`: a shard of the inodes; one node's record; the queue of invalidations
//! 8. `copies`: one copy; a shard; the table of partial copies; a shard's open copies; then `quota`'s ledger
//!
//! `pending` has three of its own: the log's tail, its files, and the sender's state. They come in that order, and
//! only leaves and `quota`'s ledger are taken under them.
//!
//! Any other lock is a leaf: nothing is taken under it but, under the history of reads, its own buffers.
//!
//! An event is delivered with any of 1 to 4 held, so its receiver may use only 5 to 8.
//!
//! A wait for a helper of the cache disk is allowed under any lock that its job does not take, since it
//! is short. Such jobs take only 4 to 8, and never one copy's lock.
//!
//! Two things are waited for rather than locked, and both come before any lock: a file's turn in the log,
//! and then a lease on a path. A thread has one lease at most.

mod dispatch;
mod owners;
mod router;

pub(crate) use dispatch::{Answered, Unfinished};
pub(crate) use owners::{Continuity, Owners, Parts};
pub(crate) use router::{Found, Fs};
