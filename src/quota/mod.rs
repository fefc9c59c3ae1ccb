//! The page count, its limits, and the protocol shared with cleaners.

pub mod protocol;
