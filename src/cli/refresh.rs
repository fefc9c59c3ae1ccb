//! `nearcache refresh`.

use super::targets::Failures;
use crate::control::client::Meaning;
use crate::control::message::Request;
use crate::mounts::{self, MountEntry};
use anyhow::Result;
use std::collections::HashSet;
use std::path::PathBuf;

/// The kernel follows no more symlinks than this in one path.
const MOST_ROUNDS: usize = 40;

/// Distrust what is cached and ask the origin again
///
/// Use it to see a change before its timeout, or one that left size and time as they were. Each
/// symlink on the way is refreshed first, and then what the path leads to now.
#[derive(clap::Args)]
pub(super) struct Args {
    /// A file or folder inside a mount
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
}

pub(super) fn run(args: Args) -> Result<()> {
    let mut failures = Failures::default();
    refresh_links(&args.paths, &mut failures)?;
    refresh(&args.paths, Meaning::Target, &mut failures)?;
    failures.into_result()
}

/// Makes the paths lead where they do on the origin. A link's new target can have more links on its way.
fn refresh_links(paths: &[PathBuf], failures: &mut Failures) -> Result<()> {
    let (table, mut refreshed) = (mounts::table()?, HashSet::new());
    for _ in 0..MOST_ROUNDS {
        let mut links = mounts::links_on_the_way(&table, paths)?;
        links.retain(|link| {
            MountEntry::holding(&table, link).is_some_and(MountEntry::is_nearcache)
                && refreshed.insert(link.clone())
        });
        if links.is_empty() {
            break;
        }
        refresh(&links, Meaning::Link, failures)?;
    }
    Ok(())
}

fn refresh(paths: &[PathBuf], meaning: Meaning, failures: &mut Failures) -> Result<()> {
    for (mount, paths) in failures.locate_as(paths, meaning)? {
        failures.ask(&mount, &Request::Refresh { paths }, drop)?;
    }
    Ok(())
}
