//! `nearcache refresh`.

use super::targets::Failures;
use crate::control::message::Request;
use anyhow::Result;
use std::path::PathBuf;

/// Distrust what is cached and ask the origin again
///
/// Use it to see a change before its timeout, or one that left size and time as they were.
#[derive(clap::Args)]
pub(super) struct Args {
    /// A file or folder inside a mount
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
}

pub(super) fn run(args: Args) -> Result<()> {
    let mut failures: Failures = Failures::default();
    for (mount, paths) in failures.locate(&args.paths)? {
        failures.ask(&mount, &Request::Refresh { paths }, drop)?;
    }
    failures.into_result()
}
