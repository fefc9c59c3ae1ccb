//! nearcache is a caching filesystem that stands in front of a slow folder.
//!
//! The library's public parts are the timed hash [`table`] and the cleaner [`protocol`].
//! Everything else serves the two programs and may change between releases.

#[doc(hidden)]
pub mod cli;

mod access_log;

mod config;

mod control;

mod feed;

mod lines;

mod mounts;

mod quota;

pub mod table;

#[doc(hidden)]
pub mod text;

pub use quota::protocol;
