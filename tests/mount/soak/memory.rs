//! A long run under a tight quota with changes behind the mount's back.

use crate::rig::*;
use crate::support::*;
use fastrand::Rng;
use std::fs;
use std::os::unix::fs::FileExt;
use std::process::Command;
use std::time::{Duration, Instant};

const WORKERS: u64 = 16;
const SHARED_FILES: u64 = 300;
const WORKER_VARIABLE: &str = "NEARCACHE_SOAK_WORKER";

/// Contents that start with their own seed, so that a reader can check any version.
fn version(seed: u64) -> Vec<u8> {
    let rest = seeded(seed, Rng::with_seed(seed).usize(..400 * KIB));
    [seed.to_le_bytes().as_slice(), &rest].concat()
}

/// One worker process, started in the mount.
fn work(worker: u64, length: Duration) {
    let (start, mut rng) = (Instant::now(), Rng::with_seed(worker));
    let folder = format!("worker{worker}");
    fs::create_dir(&folder).unwrap();
    while start.elapsed() < length {
        let bytes = fs::read(format!("shared/{}", rng.u64(..SHARED_FILES))).unwrap();
        assert_bytes(&bytes, &version(u64::from_le_bytes(bytes.as_chunks().0[0])));

        // Names never repeat, so that anything kept for each name shows as growth.
        let (own, mut truth) = (format!("{folder}/{}", rng.u64(..)), version(rng.u64(..)));
        replace(&own, &truth);
        open_rw(&own).write_all_at(b"edit", 2).unwrap();
        truth[2..6].copy_from_slice(b"edit");
        drop_pages(&own);
        assert_bytes(&fs::read(&own).unwrap(), &truth);
        assert_eq!(names(&folder).len(), 1);
        fs::remove_file(own).unwrap();
    }
}

#[test]
#[ignore = "takes NEARCACHE_SOAK_SECONDS, 20 minutes by default"]
fn sixteen_processes_see_no_error_and_memory_stays_flat() {
    let length = seconds(setting("NEARCACHE_SOAK_SECONDS", 1200));
    if std::env::var_os(WORKER_VARIABLE).is_some() {
        return work(setting(WORKER_VARIABLE, 0), length);
    }
    let site = Site::local();
    (0..SHARED_FILES).for_each(|n| site.put(format!("shared/{n}"), version(n)));
    let mount = site.launch("max_size=16M,actimeo=1").patience(length + seconds(120)).start();
    let spawn = |worker: u64| {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args(["--ignored", "--quiet", "soak::memory::"]).current_dir(mount.root());
        Process::spawn(command.env(WORKER_VARIABLE, worker.to_string()))
    };
    let mut workers: Vec<_> = (0..WORKERS).map(spawn).collect();

    let (start, mut rng) = (Instant::now(), Rng::with_seed(setting("NEARCACHE_SEED", 1)));
    let mut resident = Vec::new();
    for sample in 1..=20 {
        while start.elapsed() < length * sample / 20 {
            replace(site.at(format!("shared/{}", rng.u64(..SHARED_FILES))), version(rng.u64(..)));
            std::thread::sleep(Duration::from_millis(50));
        }
        let (now, nodes) = (memory(mount.pid(), "VmRSS"), mount.stat("nodes"));
        println!("{:5} s {:6.1} MB {nodes:7} nodes", start.elapsed().as_secs(), now as f64 / 1e6);
        resident.push(now);
    }
    assert!(workers.iter_mut().all(|worker| worker.wait().success()));
    assert!(mount.stat("pages_freed") > 0);
    outlast_timeout();
    assert_same_tree(mount.root(), &site.export);
    let peak = |samples: &[u64]| *samples.iter().max().unwrap();
    assert!(peak(&resident[15..]) <= peak(&resident[5..10]) * 5 / 4, "memory grew");
}
