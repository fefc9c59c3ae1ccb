//! nearcache is a caching filesystem that stands in front of a slow folder.
//!
//! The library's public parts are the timed hash [`table`] and the cleaner [`protocol`].
//! Everything else serves the two programs and may change between releases.

#[doc(hidden)]
pub mod bench;
#[doc(hidden)]
pub mod cli;
pub mod table;
#[doc(hidden)]
pub mod text;

mod access_log;
mod activity;
mod buffer;
mod call;
mod changes;
mod client;
mod config;
mod content;
mod control;
mod copies;
mod crash_state;
mod daemon;
mod disk;
mod error;
mod feed;
mod fetch;
mod fs;
mod fuse;
mod handover;
mod holder;
mod lines;
mod mounts;
mod names;
mod origin;
mod pending;
mod programs;
mod quota;
mod reuse;
mod session;
mod settings;
#[cfg(test)]
mod sim;
mod spawner;
mod work;

pub use quota::protocol;
