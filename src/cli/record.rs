//! `nearcache record`.

use super::child::{self, Ended};
use super::output::complain;
use super::path_list;
use crate::control::client::{Conversation, Mount};
use crate::control::message::{Reply, Request};
use crate::text::escape;
use anyhow::{Context, Result, ensure};
use std::collections::HashSet;
use std::ffi::OsString;
use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};

/// Run a command, and list the files that it opens on any mount
///
/// The list has the files that the command and its children opened to read, in the order of first
/// use. `nearcache warm --from LIST` fetches them, on any machine with the same paths. The exit
/// status is the command's. If no mount can be recorded, LIST stays as it was and the status is not 0.
#[derive(clap::Args)]
pub(super) struct Args {
    /// The file to write
    list: PathBuf,
    /// The program to run, and its arguments
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

pub(super) fn run(args: Args) -> Result<Ended> {
    let failed = || format!("cannot write the list {}", escape(&args.list));
    // An earlier list stays until there is a new one, and the command may be reading it.
    let mut options = File::options();
    let mut list =
        options.write(true).create(true).truncate(false).open(&args.list).with_context(failed)?;

    let mounts = Mount::all()?;
    let recordings: Vec<_> = mounts.iter().filter_map(|mount| warn_of(start(mount))).collect();
    if mounts.is_empty() {
        complain("there is no nearcache mount");
    }
    let ended = match child::run(&args.command)? {
        Ok(ended) => ended,
        Err(unstarted) => return Ok(unstarted),
    };

    let (mut files, mut unseen) = (Vec::new(), mounts.iter().collect::<Vec<_>>());
    for recording in recordings {
        let device = recording.mount.entry.device;
        if warn_of(finish(recording, &mut files)).is_some() {
            unseen.retain(|mount| mount.entry.device != device);
        }
    }
    if unseen.len() == mounts.len() {
        complain(format_args!("nothing was recorded, so {} stays as it was", escape(&args.list)));
        return Ok(ended.or_failure());
    }
    files.sort();
    let mut paths: Vec<_> = files.into_iter().map(|file| file.1).collect();
    if list.metadata().with_context(failed)?.is_file() {
        let kept = listed_under(&args.list, &unseen, &paths);
        paths.extend(kept);
        list.set_len(0).with_context(failed)?;
    }
    list.write_all(&path_list::encode(&paths)).with_context(failed)?;
    nix::unistd::close(list).with_context(failed)?;
    Ok(ended)
}

/// What the earlier list has in these mounts, apart from the `recorded` paths.
fn listed_under(list: &Path, mounts: &[&Mount], recorded: &[PathBuf]) -> Vec<PathBuf> {
    if mounts.is_empty() {
        return Vec::new();
    }
    // The dot keeps a list named `-` from meaning standard input.
    let mut earlier = path_list::read(&Path::new(".").join(list)).unwrap_or_default();
    let recorded: HashSet<_> = recorded.iter().collect();
    earlier.retain(|path| {
        mounts.iter().any(|mount| path.starts_with(&mount.entry.mountpoint))
            && !recorded.contains(path)
    });
    earlier
}

fn warn_of<T>(outcome: Result<T>) -> Option<T> {
    outcome.map_err(|why| complain(format_args!("record cannot see {why:#}"))).ok()
}

fn start(mount: &Mount) -> Result<Conversation<'_>> {
    let mut conversation = mount.begin(&Request::Record)?;
    ensure!(
        matches!(conversation.next()?, Some(Reply::Recording)),
        "{}: it gave no answer",
        mount.name()
    );
    Ok(conversation)
}

fn finish(mut conversation: Conversation<'_>, files: &mut Vec<(u64, PathBuf)>) -> Result<()> {
    conversation.say_no_more()?;
    while let Some(reply) = conversation.next()? {
        if let Reply::Opened { path, nanoseconds } = reply {
            files.push((nanoseconds, conversation.mount.absolute(&path)));
        }
    }
    Ok(())
}
