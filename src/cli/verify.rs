//! `nearcache verify`.

use super::output::{counted, size, tell};
use super::targets::Failures;
use crate::control::client::Mount;
use crate::control::message::{Reply, Request};
use crate::text::escape;
use anyhow::Result;
use std::path::PathBuf;

/// Check every copy against its checksums and drop the damaged ones
///
/// A dropped copy is fetched again when it is next read, so finding one is not a failure.
#[derive(clap::Args)]
pub(super) struct Args {
    /// The mount whose copies to check
    mountpoint: PathBuf,
}

pub(super) fn run(args: Args) -> Result<()> {
    let mount: Mount = Mount::at(&args.mountpoint)?;
    let mut failures: Failures = Failures::default();
    let mut damaged: u64 = 0;
    failures.ask(&mount, &Request::Verify, |reply| match reply {
        Reply::Damaged { path } => {
            damaged += 1;
            tell(format_args!("dropped the damaged copy of {}", escape(mount.absolute(&path))));
        }
        Reply::Tally { files, bytes } => {
            let (files, bytes) = (counted(files, "file"), size(bytes));
            tell(format_args!("checked {files}, {bytes}: {damaged} damaged"));
        }
        _ => {}
    })?;
    failures.into_result()
}
