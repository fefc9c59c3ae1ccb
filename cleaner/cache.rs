//! A cache folder as a whole: whether it is one, and which ids are in it.

use anyhow::{Context, ensure};
use nearcache::protocol::{self, FILES_DIR, FULL_FILE, FullFile, LOCK_FILE, Status};
use nearcache::text::escape;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};

#[derive(Clone)]
pub struct Cache {
    pub path: PathBuf,
    pub full: FullFile,
}

impl Cache {
    /// Refuses a folder without `.FULL`, which every mount makes, and leaves it untouched.
    pub fn open(path: &Path) -> anyhow::Result<Cache> {
        let name: String = escape(path);
        let cannot = || format!("cannot open the cache folder {name}");
        fs::read_dir(path).with_context(cannot)?;
        let marker: io::Result<fs::Metadata> = path.join(FULL_FILE).symlink_metadata();
        ensure!(
            marker.is_ok_and(|found| found.is_file()),
            "{name} is not a cache folder: it has no {FULL_FILE} file; give the cache_dir of a mount"
        );
        Ok(Cache {
            path: path.canonicalize().with_context(cannot)?,
            full: FullFile::open(path).with_context(cannot)?,
        })
    }

    /// The names of the mounts' folders in it, mounted or not. It may hold other people's folders too.
    pub fn ids(&self) -> Vec<String> {
        let entries = fs::read_dir(&self.path).into_iter().flatten().flatten();
        entries
            .filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()))
            .filter(|entry| entry.path().join(LOCK_FILE).is_file())
            .filter_map(|entry| entry.file_name().into_string().ok())
            .collect()
    }

    /// The folder of some id that is mounted now.
    pub fn live_mount(&self) -> Option<PathBuf> {
        let mut folders = self.ids().into_iter().map(|id| self.path.join(id));
        folders.find(|folder| protocol::is_live(folder))
    }

    /// The id most likely to have set the `max_size` flag when the disk had no room for its
    /// record: the one nearest its cap, if it is at least half way there.
    pub fn fullest_id(&self) -> Option<String> {
        let fullness = |id: String| {
            let folder: PathBuf = self.path.join(&id);
            let status: Status = Status::read(&folder).ok()?;
            let permille: u64 =
                (status.used_pages.0.saturating_mul(1000)).checked_div(status.max_pages.0)?;
            let evictable: bool = permille >= 500 && folder.join(FILES_DIR).is_dir();
            evictable.then(|| (protocol::is_live(&folder), permille, id))
        };
        let (_, _, id) = self.ids().into_iter().filter_map(fullness).max()?;
        Some(id)
    }
}
