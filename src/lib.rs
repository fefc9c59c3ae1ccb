//! nearcache is a caching filesystem that stands in front of a slow folder.
//!
//! The library's public parts are the timed hash [`table`] and the cleaner [`protocol`].
//! Everything else serves the two programs and may change between releases.

#[doc(hidden)]
pub mod cli;
pub mod table;
#[doc(hidden)]
pub mod text;

mod access_log;
mod buffer;
mod config;
mod control;
mod daemon;
mod error;
mod feed;
mod fill;
mod fs;
mod fuse;
mod lines;
mod meta;
mod mounts;
mod origin;
mod quota;
mod store;
mod work;

pub use quota::protocol;
