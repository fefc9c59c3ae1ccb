//! `nearcache watch`.

use super::logging::{self, Destination};
use crate::feed;
use anyhow::Result;
use std::path::PathBuf;

/// On the file server: print a feed of the changes under a folder
///
/// A mount runs this through its changes_command option, usually over ssh. It needs no
/// privileges, and ends when its reader goes.
#[derive(clap::Args)]
pub(super) struct Args {
    /// The server's folder that clients see as their origin
    export: PathBuf,
}

pub(super) fn run(args: Args) -> Result<()> {
    logging::init(Destination::Stderr);
    feed::watch::run(&args.export)
}
