//! The command line: one file per command.

pub mod cleaner_args;
pub mod logging;

pub use crate::config::default_cache_dir;

use std::process::ExitCode;

/// Runs the command that the process's arguments name.
pub fn run() -> ExitCode {
    eprintln!("nearcache: this build has no commands");
    ExitCode::from(2)
}
