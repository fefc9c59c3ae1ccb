//! The change feed's records and their text form, one to a line. `docs/change-feed.md` defines it.

mod parse;
#[cfg(test)]
mod tests;

pub(crate) use parse::Reader;

use crate::text::escape;
use std::ffi::OsString;
use std::fmt;
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// The format that this build reads and writes.
pub(crate) const VERSION: u32 = 1;

/// The most top-level names in a [`Record::Hello`].
pub(crate) const HELLO_NAMES: usize = 16;

const NANOS_PER_SECOND: u32 = 1_000_000_000;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Record {
    /// Every change from here on will be reported. `root` and `names` tell which folder this is;
    /// they are not read from a feed of another version.
    Hello {
        version: u32,
        root: Option<Seen>,
        names: Vec<OsString>,
    },
    /// All earlier changes have been written out.
    Beat,
    /// Changes were lost; anything may have changed.
    Overflow,
    /// The source cannot go on. It may come in place of `Hello`. The reason is one line of text.
    Failed {
        reason: String,
    },
    Change(Change),
    /// The source can miss changes at `path` and under it. This replaces the last such record for `path`.
    Timed {
        path: PathBuf,
        what: Timed,
    },
}

/// What a source cannot vouch for, so that timeouts must apply to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Timed {
    Nothing,
    /// The contents and attributes of all but folders.
    Files,
    All,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Change {
    /// Relative to the export, with only normal components. The empty path is the export itself.
    pub path: PathBuf,
    pub what: What,
    pub now: Now,
}

/// Each kind includes those before it, so merging two keeps the greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum What {
    Attributes,
    Data,
    /// The name was created, removed, or either end of a rename. For a folder, all under it too.
    Entry,
}

/// What the source found at the path after the change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Now {
    Unknown,
    Gone,
    Is(Seen),
}

/// Attributes as the server sees them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Seen {
    /// With the type bits.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub size: u64,
    pub nlink: u32,
    pub inode: u64,
    /// Seconds and nanoseconds, as in a `timespec`.
    pub mtime: (i64, u32),
}

impl From<&Metadata> for Seen {
    fn from(found: &Metadata) -> Seen {
        Seen {
            mode: found.mode(),
            uid: found.uid(),
            gid: found.gid(),
            size: found.size(),
            nlink: u32::try_from(found.nlink()).unwrap_or(u32::MAX),
            inode: found.ino(),
            mtime: (found.mtime(), found.mtime_nsec() as u32),
        }
    }
}

/// The record's line, without the newline.
impl fmt::Display for Record {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Record::Hello { version, root, names } => {
                let root: Now = root.map_or(Now::Unknown, Now::Is);
                write!(out, "hello {version} {root}")?;
                for (index, name) in names.iter().enumerate() {
                    let lead: char = if index == 0 { ' ' } else { '/' };
                    write!(out, "{lead}{}", escape(name))?;
                }
                Ok(())
            }
            Record::Beat => out.write_str("beat"),
            Record::Overflow => out.write_str("overflow"),
            Record::Failed { reason } => {
                write!(out, "failed {}", reason.replace(char::is_control, " "))
            }
            Record::Change(Change { path, what, now }) => {
                let word: &str = match what {
                    What::Attributes => "attr",
                    What::Data => "data",
                    What::Entry => "entry",
                };
                write!(out, "{word} {now} {}", shown(path))
            }
            Record::Timed { path, what } => {
                let word = match what {
                    Timed::Nothing => "none",
                    Timed::Files => "files",
                    Timed::All => "all",
                };
                write!(out, "timed {word} {}", shown(path))
            }
        }
    }
}

/// A path as records have it.
pub(crate) fn shown(path: &Path) -> String {
    if path.as_os_str().is_empty() { ".".to_owned() } else { escape(path) }
}

/// Attributes come out as `stat -c %f,%u,%g,%s,%h,%i,%.9Y` prints them.
impl fmt::Display for Now {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let seen: &Seen = match self {
            Now::Unknown => return out.write_str("-"),
            Now::Gone => return out.write_str("gone"),
            Now::Is(seen) => seen,
        };
        write!(
            out,
            "{:x},{},{},{},{},{},",
            seen.mode, seen.uid, seen.gid, seen.size, seen.nlink, seen.inode
        )?;
        match seen.mtime {
            (seconds @ ..0, nanos @ 1..) => {
                write!(out, "-{}.{:09}", -(seconds + 1), NANOS_PER_SECOND - nanos)
            }
            (seconds, nanos) => write!(out, "{seconds}.{nanos:09}"),
        }
    }
}
