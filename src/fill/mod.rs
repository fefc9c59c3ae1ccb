//! What to fetch before anyone asks, and how fast. These are policies; `fs` carries them out.

mod pace;
mod queue;
mod readahead;
mod scan;

pub(crate) use pace::{Pacer, Slots};
pub(crate) use queue::{FillJob, FillQueue, Reason};
pub(crate) use readahead::{CHUNK, ReadAhead};
pub(crate) use scan::{Guess, Scans};
