//! A running mount's state and counters, as the commands show them.

use super::follower::Follower;
use super::orders::Orders;
use super::pins::Pins;
use crate::config::Admit;
use crate::control::message::{
    MountStatus, OriginState, PendingTotals, Percentiles, Sizing, Stats, TableStats, TextPath,
};
use crate::fs::Fs;
use crate::origin::Health;
use crate::quota::protocol::cleaner_running;
use crate::quota::{CopyState, Quota};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

/// What the commands see of a running mount.
pub(super) struct Mount {
    pub fs: Fs,
    pub origin: PathBuf,
    pub mountpoint: PathBuf,
    pub follower: Option<Arc<Follower>>,
    pub started: Instant,
    pub restarts: u64,
    pub orders: Orders,
    pub pins: Arc<Pins>,
}

fn admits_all(fs: &Fs) -> bool {
    fs.settings.get().admit == Admit::All
}

impl Mount {
    pub fn status(&self) -> MountStatus {
        let (fs, quota): (&Fs, &Quota) = (&self.fs, &self.fs.copies.quota);
        let (state, state_reason) = match fs.origin.health() {
            Health::Online => (OriginState::Online, None),
            Health::Silent => (OriginState::Silent, Some("it does not answer".to_owned())),
            Health::Offline(why) => (OriginState::Offline, Some(why)),
        };
        fs.copies.probe();
        let pending = self.pending();
        let (disk, passthrough_off_reason) = (quota.room(), fs.session.passthrough_obstacle());
        let cache_dir = quota.cache_dir.clone();
        let has_cleaner = quota.disk.read(move || cleaner_running(&cache_dir));
        MountStatus {
            origin: TextPath(self.origin.clone()),
            mountpoint: TextPath(self.mountpoint.clone()),
            cache_dir: TextPath(quota.cache_dir.clone()),
            cache_id: quota.id.clone(),
            pid: std::process::id(),
            restarts: Some(self.restarts),
            state,
            state_reason,
            used_bytes: quota.used().bytes(),
            pinned_bytes: quota.on(CopyState::Pinned).bytes(),
            max_bytes: fs.settings.get().max_size,
            free_bytes: disk.map_or(0, |disk| disk.free.bytes()),
            min_free_bytes: disk.map_or(0, |disk| disk.floor.bytes()),
            metadata_bytes: fs.names.store().bytes_on_disk(),
            caching_off_reason: quota.blocked(disk),
            turning_away_reason: fs
                .copies
                .refusal()
                .filter(|_| !admits_all(fs))
                .map(|why| why.to_string()),
            cleaner_running: has_cleaner == Ok(true),
            passthrough: passthrough_off_reason.is_none(),
            passthrough_off_reason,
            writeback: fs.settings.get().writeback,
            pending,
            feed: self.follower.as_ref().map(|follower| follower.status()),
        }
    }

    fn pending(&self) -> PendingTotals {
        let totals = self.fs.changes.pending().totals();
        PendingTotals {
            pending_changes: totals.changes,
            pending_bytes: totals.bytes,
            refused_changes: totals.refused,
            unreported_conflicts: totals.conflicts,
            oldest_pending_seconds: (totals.changes > 0).then_some(totals.age.into()),
        }
    }

    pub fn stats(&self) -> Stats {
        let (fs, activity, meter) = (&self.fs, &self.fs.activity, self.fs.origin.meter());
        let (violations, freed) = fs.copies.quota.history();
        let tables = fs.names.tables().into_iter().map(|(name, counters, lifetime)| TableStats {
            name: name.to_owned(),
            capacity: counters.capacity,
            entries: counters.entries,
            buckets: counters.buckets,
            lifetime_seconds: lifetime.map(|lifetime| lifetime.as_secs_f64()),
            expired: counters.expired,
            scavenged: counters.scavenged,
            evicted: counters.evicted,
            finds: counters.finds,
            hits: counters.hits,
        });
        Stats {
            uptime_seconds: self.started.elapsed().as_secs_f64(),
            tables: tables.collect(),
            data_hits: activity.hits.total(),
            data_misses: activity.misses.total(),
            passthrough_opens: activity.passthrough_opens.total(),
            bytes_from_cache: activity.bytes_from_cache.total(),
            bytes_from_origin: meter.bytes_read.load(Relaxed),
            bytes_to_origin: meter.bytes_written.load(Relaxed),
            origin_calls: meter.calls(),
            origin_latency_seconds: Percentiles {
                p50: meter.percentile(0.5),
                p90: meter.percentile(0.9),
                p99: meter.percentile(0.99),
            },
            prefetch_bytes: activity.prefetch_bytes.total(),
            prefetch_used_bytes: activity.prefetch_used_bytes.total(),
            violations,
            pages_freed: freed.0,
            damaged_copies: activity.damaged_copies.total(),
            used_bytes: fs.copies.quota.used().bytes(),
            metadata_bytes: fs.names.store().bytes_on_disk(),
            nodes: fs.names.memory().node_count() as u64,
            open_files: fs.content.open_count() as u64,
            pending: self.pending(),
            sizing: fs
                .copies
                .sizing(admits_all(fs))
                .into_iter()
                .map(|(pages, byte_hit_rate, present)| Sizing {
                    max_bytes: pages.bytes(),
                    byte_hit_rate,
                    present,
                })
                .collect(),
        }
    }
}
