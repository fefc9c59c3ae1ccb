//! `nearcache evict`.

use super::output::{counted, size, tell};
use super::targets::Failures;
use crate::control::message::{Reply, Request};
use anyhow::Result;
use std::path::PathBuf;

/// Drop copies from the cache, pinned ones too
///
/// Pins on the paths are lifted. The origin is not changed, and open files go on working.
#[derive(clap::Args)]
pub(super) struct Args {
    /// A file or folder inside a mount
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
}

pub(super) fn run(args: Args) -> Result<()> {
    let mut failures: Failures = Failures::default();
    for (mount, paths) in failures.locate(&args.paths)? {
        failures.ask(&mount, &Request::Evict { paths }, |reply| {
            if let Reply::Tally { files, bytes } = reply {
                tell(format_args!("evicted {}, {}", counted(files, "file"), size(bytes)));
            }
        })?;
    }
    failures.into_result()
}
