//! Measures the cache disk: its free space and inodes, the flags, and the other mounts' needs.

use super::protocol::{Flags, FullFile, PAGE_SIZE, Pages, Status, is_live};
use crate::config::MinFree;
use crate::disk::CacheDisk;
use nix::sys::statvfs::statvfs;
use parking_lot::Mutex;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// How long figures are good for a first judgement.
const LIFETIME: Duration = Duration::from_millis(100);
const PEERS_LIFETIME: Duration = Duration::from_millis(200);
/// Left free even with no `min_free`: the mount's folders and its `status` file need inodes too.
const OWN_INODES: u64 = 8;

/// The other mounts of the cache folder.
#[derive(Clone, Copy)]
struct Peers {
    /// The largest `min_free` among the live ones.
    floor: Pages,
    used: Pages,
    read_at: Instant,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Inodes {
    pub free: u64,
    floor: u64,
}

/// What the cache disk has free, and how much must stay free.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Room {
    pub free: Pages,
    /// What must stay free: the largest `min_free` among the cache folder's live mounts.
    pub floor: Pages,
    /// This mount's `min_free`.
    pub(super) own_floor: Pages,
    pub(super) inodes: Inodes,
    pub(super) used_by_peers: Pages,
    pub(super) flags: Flags,
}

impl Room {
    pub(super) fn has_inodes(&self, files: u64) -> bool {
        self.inodes.free >= self.inodes.floor + files
    }

    /// Whether this many more pages and files stay above the floor.
    pub(super) fn holds(&self, pages: Pages, files: u64) -> bool {
        self.free >= self.floor + pages && self.has_inodes(files)
    }
}

struct GaugeState {
    min_free: MinFree,
    full: Option<FullFile>,
    peers: Option<Peers>,
    /// With the time at which measuring began.
    latest: Option<(Instant, Room)>,
}

pub(super) struct Gauge {
    disk: CacheDisk,
    cache_dir: PathBuf,
    id_dir: PathBuf,
    /// Never held during a call on the disk.
    state: Mutex<GaugeState>,
}

impl Gauge {
    pub fn new(disk: CacheDisk, cache_dir: PathBuf, id_dir: PathBuf, min_free: MinFree) -> Gauge {
        let state = Mutex::new(GaugeState { min_free, full: None, peers: None, latest: None });
        Gauge { disk, cache_dir, id_dir, state }
    }

    pub fn set_min_free(&self, min_free: MinFree) {
        let mut state = self.state.lock();
        (state.min_free, state.latest) = (min_free, None);
    }

    pub fn set_full(&self, full: FullFile) {
        let mut state = self.state.lock();
        (state.full, state.latest) = (Some(full), None);
    }

    pub fn full(&self) -> Option<FullFile> {
        self.state.lock().full.clone()
    }

    /// The latest figures, if they are still good and new ones would need a helper thread.
    pub fn recent(&self) -> Option<Room> {
        let (at, room) = self.state.lock().latest?;
        (at.elapsed() < LIFETIME && self.disk.is_indirect()).then_some(room)
    }

    pub fn measure(self: &Arc<Self>) -> Option<Room> {
        let gauge = self.clone();
        self.disk.read(move || gauge.measure_here()).ok()?
    }

    fn measure_here(&self) -> Option<Room> {
        let began = Instant::now();
        let full = self.full();
        let peers = self.state.lock().peers;
        let Ok(space) = statvfs(&self.id_dir) else {
            self.state.lock().latest = None;
            return None;
        };
        let flags = full.and_then(|full| full.flags().ok()).unwrap_or_default();
        let peers = peers.filter(|peers| peers.read_at.elapsed() < PEERS_LIFETIME);
        let peers = peers.unwrap_or_else(|| self.read_peers());

        let mut state = self.state.lock();
        let size = space.blocks() * space.fragment_size();
        let own_floor = Pages::for_bytes(state.min_free.bytes(size));
        let floor = own_floor.max(peers.floor);
        // A filesystem that reports no size, such as tmpfs without one, has no limit.
        let free = if size == 0 { u64::MAX / 2 } else { space.blocks_available() };
        let room = Room {
            free: Pages(free.saturating_mul(space.fragment_size()) / PAGE_SIZE),
            inodes: inodes(space.files(), space.files_available(), floor, size),
            used_by_peers: peers.used,
            floor,
            own_floor,
            flags,
        };
        state.peers = Some(peers);
        if state.latest.is_none_or(|(at, _)| at < began) {
            state.latest = Some((began, room));
        }
        Some(room)
    }

    fn read_peers(&self) -> Peers {
        let mut peers = Peers { floor: Pages(0), used: Pages(0), read_at: Instant::now() };
        let entries = std::fs::read_dir(&self.cache_dir).into_iter().flatten().flatten();
        for folder in entries.map(|entry| entry.path()).filter(|folder| *folder != self.id_dir) {
            let Ok(status) = Status::read(&folder) else { continue };
            peers.used += status.used_pages;
            if status.min_free_pages > peers.floor && is_live(&folder) {
                peers.floor = status.min_free_pages;
            }
        }
        peers
    }
}

/// The same share of the inodes stays free as `floor` is of the disk's `size`.
fn inodes(total: u64, free: u64, floor: Pages, size: u64) -> Inodes {
    if total == 0 {
        return Inodes { free: u64::MAX, floor: 0 };
    }
    let share = if size == 0 { 0.0 } else { (floor.bytes() as f64 / size as f64).min(1.0) };
    Inodes { free, floor: ((total as f64 * share) as u64).saturating_add(OWN_INODES) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn inodes_keep_the_share_that_space_does_and_are_unlimited_without_a_count() {
        let size = Pages(400).bytes();
        assert_eq!(inodes(1000, 500, Pages(100), size).floor, 250 + OWN_INODES);
        assert_eq!(inodes(1000, 500, Pages(100), 0).floor, OWN_INODES);
        assert_eq!(inodes(0, 0, Pages(100), size).free, u64::MAX);
    }
}
