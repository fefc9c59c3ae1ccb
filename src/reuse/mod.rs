//! What has been read, and what follows from it: whether a full cache should make room for a file, and
//! what a cache of another size would achieve. It knows nothing of files but their ids and sizes.

mod history;
mod judge;
mod rule;
mod sample;
mod saved;
mod trials;

pub mod jobs;
pub mod replay;
#[cfg(test)]
mod tests;

pub(crate) use history::History;
pub(crate) use judge::{Observation, Outcome, Read, Space};
pub(crate) use rule::Refusal;
