//! `nearcache reload`.

use super::output::{complain, counted};
use super::usage::Usage;
use crate::config;
use crate::control::client::Mount;
use crate::control::message::Request;
use anyhow::{Result, ensure};
use std::path::{Path, PathBuf};

/// Hand a mount to the program that is now installed, without unmounting
///
/// Open files, locks and pending changes go on, and programs see only a pause. If the new program cannot
/// take over, the old one goes on, and the exit status is 1.
#[derive(clap::Args)]
pub(super) struct Args {
    /// The mount to reload
    #[arg(required_unless_present = "all")]
    mountpoint: Option<PathBuf>,
    /// Reload every mount
    #[arg(long, conflicts_with_all = ["mountpoint", "options"])]
    all: bool,
    /// Mount options to change, separated by commas; any but those that the kernel has fixed
    #[arg(short, value_name = "OPTIONS")]
    options: Vec<String>,
}

pub(super) fn run(args: Args) -> Result<()> {
    if let Some(mountpoint) = &args.mountpoint {
        return remount(mountpoint, config::words_of(&args.options).map_err(Usage)?);
    }
    let errors = Mount::all()?.into_iter().filter_map(|mount| reload(&mount, Vec::new()).err());
    let failed = errors.map(|error| complain(format_args!("{error:#}"))).count() as u64;
    ensure!(failed == 0, "{} could not be reloaded", counted(failed, "mount"));
    Ok(())
}

pub(super) fn remount(mountpoint: &Path, mut settings: Vec<String>) -> Result<()> {
    let mount = Mount::at(mountpoint)?;
    // What the kernel shows is so already, also where it came from the origin and not from an option.
    settings.retain(|setting| !mount.entry.has_option(setting));
    reload(&mount, settings)
}

fn reload(mount: &Mount, settings: Vec<String>) -> Result<()> {
    ensure!(
        mount.status()?.restarts.is_some(),
        "{} was mounted by a release that cannot reload; unmount it and mount again",
        mount.name()
    );
    mount.ask(&Request::Reload { settings }, |_| Ok(()))
}
