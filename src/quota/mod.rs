//! The page count, its limits, and the protocol shared with cleaners.

mod cleaning;
mod episode;
mod gauge;
mod ledger;
pub mod protocol;

pub(crate) use ledger::{CopyState, NoRoom, Quota, Reservation, Urgency};
