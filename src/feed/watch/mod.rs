//! The server's side of the change feed: watches a tree and writes its changes as records.

mod batch;
mod inbox;
mod links;
mod submounts;
#[cfg(test)]
mod tests;
mod tree;
mod watches;

use super::record::{Change, HELLO_NAMES, Now, Record, Seen, Timed, VERSION, What};
use crate::text::escape;
use anyhow::{Context, bail, ensure};
use batch::Batch;
use inbox::Inbox;
use links::Links;
use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::{self, Metadata};
use std::io::{self, BufWriter, ErrorKind, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

const BEAT_INTERVAL: Duration = Duration::from_secs(1);

/// How long the first event of a batch waits for others to merge with.
const MERGE_WINDOW: Duration = Duration::from_millis(5);

/// How often to look whether a search for a file's other names has ended.
const SURVEY_POLL: Duration = Duration::from_millis(10);

/// Writes the changes under `export` to standard output until the reader goes.
pub(crate) fn run(export: &Path) -> anyhow::Result<()> {
    serve(export, io::stdout().lock())
}

fn serve(export: &Path, out: impl Write) -> anyhow::Result<()> {
    let mut out = BufWriter::new(out);
    let Err(error) = Feed::start(export, &mut out).and_then(Feed::follow);
    let cause: Option<&io::Error> = error.downcast_ref();
    if cause.is_some_and(|cause| cause.kind() == ErrorKind::BrokenPipe) {
        return Ok(());
    }
    let reason: String = format!("{error:#}");
    let _ = writeln!(out, "{}", Record::Failed { reason }).and_then(|()| out.flush());
    Err(error)
}

struct Feed<W> {
    root: PathBuf,
    root_at_start: Metadata,
    inbox: Inbox,
    /// What the reader has been told in `timed` records.
    timed: BTreeMap<PathBuf, Timed>,
    /// Needed only once the files have no watches of their own.
    links: Option<Links>,
    out: W,
}

impl<W: Write> Feed<W> {
    fn start(export: &Path, out: W) -> anyhow::Result<Self> {
        let cannot = || format!("cannot watch {}", escape(export));
        let root: PathBuf = export.canonicalize().with_context(cannot)?;
        let root_at_start: Metadata = root.metadata().with_context(cannot)?;
        ensure!(root_at_start.is_dir(), "{}: not a folder", cannot());

        let inbox = Inbox::start(&root)?;
        Ok(Feed { root, root_at_start, inbox, timed: BTreeMap::new(), links: None, out })
    }

    fn follow(mut self) -> anyhow::Result<std::convert::Infallible> {
        let hello: Record =
            self.hello().with_context(|| format!("cannot list {}", escape(&self.root)))?;
        self.send(hello)?;
        let mut next_beat: Instant = Instant::now();
        loop {
            let beat_is_due: bool = Instant::now() >= next_beat;
            if beat_is_due {
                self.check_root()?;
            }
            let (batch, timed) = self.inbox.take()?;
            self.write_timed(timed)?;
            self.write_batch(batch)?;
            if beat_is_due {
                self.send(Record::Beat)?;
                next_beat = Instant::now() + BEAT_INTERVAL;
            }
            self.out.flush()?;
            self.inbox.wait(match self.links.as_ref().is_some_and(Links::is_busy) {
                true => Instant::now() + SURVEY_POLL,
                false => next_beat,
            });
            std::thread::sleep(MERGE_WINDOW);
        }
    }

    fn hello(&self) -> io::Result<Record> {
        let names: Vec<OsString> = fs::read_dir(&self.root)?
            .take(HELLO_NAMES)
            .map(|entry| entry.map(|entry| entry.file_name()))
            .collect::<io::Result<_>>()?;
        Ok(Record::Hello {
            version: VERSION,
            root: Some(Seen::from(&self.root.metadata()?)),
            names,
        })
    }

    /// No event tells of a mount over the export, or of a rename above it.
    fn check_root(&self) -> anyhow::Result<()> {
        let start: (u64, u64) = (self.root_at_start.dev(), self.root_at_start.ino());
        match self.root.metadata() {
            Ok(now) if (now.dev(), now.ino()) == start => Ok(()),
            _ => bail!(tree::root_is_gone(&self.root)),
        }
    }

    fn write_timed(&mut self, now: BTreeMap<PathBuf, Timed>) -> anyhow::Result<()> {
        let before = std::mem::replace(&mut self.timed, now);
        let added = self.timed.iter().filter(|(path, what)| before.get(*path) != Some(what));
        let ended = before.keys().filter(|path| !self.timed.contains_key(*path));
        for (path, &what) in added.chain(ended.map(|path| (path, &Timed::Nothing))) {
            writeln!(self.out, "{}", Record::Timed { path: path.clone(), what })?;
        }
        if self.links.is_none() && self.timed.contains_key(Path::new("")) {
            self.out.flush()?;
            self.links = Some(Links::new(&self.root, BEAT_INTERVAL));
        }
        Ok(())
    }

    fn write_batch(&mut self, batch: Batch) -> anyhow::Result<()> {
        if batch.watches_stale {
            self.watch_afresh()?;
        }
        if batch.overflowed || batch.watches_stale {
            return self.send(Record::Overflow);
        }

        let mut implied: Batch = Batch::default();
        for (path, &change) in &batch.changes {
            let found: Option<Metadata> = self.send_change(path, change.what)?;
            if let Some(links) = &mut self.links {
                links.note(path, change, found.as_ref());
            }
            if let (What::Entry, Some(parent)) = (change.what, path.parent()) {
                implied.add(parent, What::Attributes);
            }
        }
        let Some(other_names) = self.links.as_mut().map_or(Some(Vec::new()), Links::other_names)
        else {
            return self.send(Record::Overflow);
        };
        for (path, what) in other_names {
            implied.add(&path, what);
        }
        if implied.overflowed {
            return self.send(Record::Overflow);
        }
        for (path, change) in implied.changes {
            let sent: Option<What> = batch.changes.get(&path).map(|one| one.what);
            if sent < Some(change.what) {
                self.send_change(&path, change.what)?;
            }
        }
        Ok(())
    }

    fn watch_afresh(&mut self) -> anyhow::Result<()> {
        // Walking a large tree takes a while, and the reader should not trust us meanwhile.
        self.send(Record::Overflow)?;
        self.out.flush()?;
        self.inbox.watch_afresh()
    }

    /// Gives what is at the path now.
    fn send_change(&mut self, path: &Path, what: What) -> anyhow::Result<Option<Metadata>> {
        let found: io::Result<Metadata> = self.root.join(path).symlink_metadata();
        let now: Now = match &found {
            Ok(found) => Now::Is(found.into()),
            Err(error) if tree::means_gone(error) => Now::Gone,
            Err(_) => Now::Unknown,
        };
        let path: PathBuf = path.to_owned();
        self.send(Record::Change(Change { path, what, now }))?;
        Ok(found.ok())
    }

    fn send(&mut self, record: Record) -> anyhow::Result<()> {
        Ok(writeln!(self.out, "{record}")?)
    }
}
