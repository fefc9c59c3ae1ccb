//! Lists the complete copies of some ids, compactly enough for millions of them.

use crate::folder::{Attributes, Folder, Found};
use crate::policy::Rank;
use nearcache::protocol::FILES_DIR;
use nearcache::text::escape;
use nix::errno::Errno;
use std::ffi::{CStr, OsStr};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// A folder under some `ID/files`.
pub struct Place {
    pub id: String,
    /// Relative to the cache folder.
    pub path: PathBuf,
}

/// A copy that may be evicted.
pub struct Candidate {
    pub rank: Rank,
    pub size: u64,
    /// An index into [`Scan::places`].
    pub place: usize,
    /// Where its name starts in [`Scan::names`].
    name: usize,
}

#[derive(Default)]
pub struct Scan {
    pub candidates: Vec<Candidate>,
    pub places: Vec<Place>,
    /// All names, each ended by a NUL.
    names: Vec<u8>,
}

impl Scan {
    /// A folder that cannot be read is left out with a warning.
    pub fn new(cache: &Folder, ids: &[String], rank: fn(&Attributes) -> Rank) -> Scan {
        let mut scan: Scan = Scan::default();
        for id in ids {
            let mut device: Option<u64> = None;
            let mut waiting: Vec<PathBuf> = vec![Path::new(id).join(FILES_DIR)];
            while let Some(path) = waiting.pop() {
                let listed: nix::Result<()> = cache.descend(&path).and_then(|folder| {
                    // What is mounted inside the cache is not part of it.
                    let here: u64 = folder.device()?;
                    if *device.get_or_insert(here) != here {
                        return Err(Errno::EXDEV);
                    }
                    folder.list(|name, found| match found {
                        Found::File(copy) => scan.add(name, copy.size, rank(&copy)),
                        Found::Folder => waiting.push(path.join(as_name(name))),
                        Found::Other => {}
                    })
                });
                match listed {
                    Ok(()) | Err(Errno::ENOENT) => {}
                    Err(error) => log::warn!("skipped {}: {}", escape(&path), error.desc()),
                }
                let id: String = id.clone();
                scan.places.push(Place { id, path });
            }
        }
        scan
    }

    /// Adds a copy in the folder that is being listed, which is the next to join `places`.
    fn add(&mut self, name: &CStr, size: u64, rank: Rank) {
        self.candidates.push(Candidate {
            rank,
            size,
            place: self.places.len(),
            name: self.names.len(),
        });
        self.names.extend(name.to_bytes_with_nul());
    }

    pub fn name(&self, copy: &Candidate) -> &CStr {
        CStr::from_bytes_until_nul(&self.names[copy.name..]).unwrap_or_default()
    }

    /// Relative to the cache folder.
    pub fn path(&self, copy: &Candidate) -> PathBuf {
        self.places[copy.place].path.join(as_name(self.name(copy)))
    }
}

fn as_name(name: &CStr) -> &OsStr {
    OsStr::from_bytes(name.to_bytes())
}
