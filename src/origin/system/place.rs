//! The ways to the origin's top folder, each with the table of the mounts there.

use crate::mounts::{self, Hidden, HiddenMount, MountEntry, open_folder};
use crate::origin::source::Unreachable;
use nix::errno::Errno;
use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub(crate) enum Place {
    Path(PathBuf),
    /// Our own mount covers that path, so only a descriptor from before leads there.
    Covered(PathBuf, OwnedFd),
    /// An origin by URL, whose client's mount is hidden.
    Hidden(Arc<HiddenMount>),
}

/// The top folder as it is at one moment.
pub(super) struct Top<'a> {
    pub folder: OwnedFd,
    path: &'a Path,
    pub hidden: Option<Arc<Hidden>>,
}

impl Place {
    pub(super) fn open(&self) -> Result<Top<'_>, Unreachable> {
        let again = |held: &OwnedFd| held.try_clone().map_err(|_| Errno::EMFILE);
        Ok(match self {
            Place::Path(path) => Top { folder: open_folder(path)?, path, hidden: None },
            Place::Covered(path, held) => Top { folder: again(held)?, path, hidden: None },
            Place::Hidden(hidden_mount) => {
                let hidden = hidden_mount.mount().ok_or_else(|| self.explain(Unreachable::Bare))?;
                Top { folder: again(&hidden.top)?, path: Path::new(""), hidden: Some(hidden) }
            }
        })
    }

    pub(super) fn hidden(&self) -> Option<Arc<Hidden>> {
        if let Place::Hidden(hidden_mount) = self { hidden_mount.mount() } else { None }
    }

    /// A client of our own says more than the error of a call on its mount does.
    pub(super) fn explain(&self, why: Unreachable) -> Unreachable {
        if let (Place::Hidden(hidden_mount), Unreachable::Error(errno)) = (self, &why) {
            hidden_mount.note_failure(*errno);
        }
        match (self, &why) {
            (Place::Hidden(hidden_mount), Unreachable::Bare | Unreachable::Error(_)) => {
                hidden_mount.state().error.map_or(why, Unreachable::Client)
            }
            _ => why,
        }
    }
}

impl Top<'_> {
    /// The top folder's path as [`table`] shows it.
    pub fn path(&self) -> &Path {
        self.hidden.as_ref().map_or(self.path, |hidden| &hidden.path)
    }
}

pub(super) fn table(hidden: Option<&Hidden>) -> io::Result<Vec<MountEntry>> {
    hidden.map_or_else(mounts::table, Hidden::entries)
}
