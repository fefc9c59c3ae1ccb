//! What does the origin not have yet? Every mutation is a [`Change`], which takes its place in one
//! ordered log and goes out through one sender.
//!
//! Most changes are appended and then waited for. Plain writes are only appended, and `close` waits.
//! With `writeback`, a change whose turn has come is recorded instead, and `pending` sends it later.

mod barrier;
mod change;
mod log;
mod namespace;
mod owner;
mod stale_retries;
mod write_back;

mod turn;
mod writer;
mod writing;

pub(crate) use barrier::Barrier;
pub(crate) use change::{Change, Delivery, FileChange, Outcome, Write};
pub(crate) use owner::Changes;
pub(crate) use turn::Turn;
pub(crate) use write_back::Guard;
pub(crate) use writer::Writer;
