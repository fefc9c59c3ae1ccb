//! Jobs that can waste the link or the cache. Each runs on a new mount over sshfs with these `options`,
//! checks every byte that it reads, and gives what it has cost.

use super::data::*;
use super::link::{Counts, Wire};
use super::mount::Mount;
use super::process::{Process, run, sh};
use super::python::{put_compiled_python, python_imports};
use super::site::Site;
use super::wait::settled;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::{Command, Stdio};

/// The size of the files that jobs on a full cache read, and of that cache.
pub const PIECE: usize = 256 * KIB;
pub const CACHE_PIECES: usize = 240;

fn near_site() -> Site {
    Site::local().over(Wire { rtt_ms: 1.0, ..Wire::default() })
}

/// Numbered files in sets, with a folder for each set, and a mount that holds [`CACHE_PIECES`] of them.
pub struct DataSets {
    pub mount: Mount,
    pub site: Site,
}

impl DataSets {
    pub fn new(sets: &[(&str, usize)], options: &str) -> DataSets {
        let site = near_site();
        for (set, count) in sets {
            (0..*count).for_each(|n| site.put(format!("{set}/{n}"), piece(set, n)));
        }
        backdate_tree(&site.export);
        DataSets {
            mount: site.mount(&format!("max_size={},{options}", CACHE_PIECES * PIECE)),
            site,
        }
    }

    /// Reads files of a set, and gives the bytes that came down as a share of the bytes read.
    pub fn pass(&self, set: &str, order: impl IntoIterator<Item = usize>) -> f64 {
        let order: Vec<_> = order.into_iter().collect();
        let read = |n: &usize| {
            let path = self.mount.at(format!("{set}/{n}"));
            assert_bytes(&fs::read(&path).unwrap(), &piece(set, *n));
        };
        let before = self.site.link().counts();
        order.iter().for_each(read);
        (self.site.link().quiet() - before).data_bytes as f64 / (order.len() * PIECE) as f64
    }
}

fn piece(set: &str, n: usize) -> Vec<u8> {
    seeded(set.bytes().map(u64::from).sum::<u64>() << 20 | n as u64, PIECE)
}

pub fn shuffled(files: Range<usize>, seed: u64) -> Vec<usize> {
    let mut order: Vec<_> = files.collect();
    fastrand::Rng::with_seed(seed).shuffle(&mut order);
    order
}

/// The share fetched in each of five passes over a set 1.5 times the cache.
pub fn training(options: &str, shuffles: bool) -> Vec<f64> {
    let count = CACHE_PIECES * 3 / 2;
    let data = DataSets::new(&[("set", count)], options);
    let order = |pass| if shuffles { shuffled(0..count, pass) } else { (0..count).collect() };
    (0..5).map(|pass| data.pass("set", order(pass))).collect()
}

/// The share of 20 MiB in daily use that is fetched again after a scan of 150 MiB, and the share of a
/// new set of 50 MiB that its fourth pass fetches.
pub fn backup_then_new_work(options: &str) -> (f64, f64) {
    let data = DataSets::new(&[("daily", 80), ("backup", 600), ("new", 200)], options);
    (0..3).for_each(|_| _ = data.pass("daily", 0..80));
    data.pass("backup", 0..600);
    let again = data.pass("daily", 0..80);
    (0..3).for_each(|_| _ = data.pass("new", 0..200));
    (again, data.pass("new", 0..200))
}

/// Files whose first and last 2 MiB are data.
fn put_films(site: &Site, count: u64, size: usize) {
    for n in 0..count {
        let (path, ends) = (site.at(format!("{n}.mkv")), seeded(n, 2 * MIB));
        let file = File::create(&path).unwrap();
        [0, size - ends.len()].iter().for_each(|at| file.write_all_at(&ends, *at as u64).unwrap());
        backdate(path);
    }
    backdate(&site.export);
}

/// The bytes that `file *` on ten films of 64 MiB brings down on the bare origin, and through the mount.
pub fn file_on_films(options: &str) -> (u64, u64) {
    let site = near_site();
    put_films(&site, 10, 64 * MIB);
    let want = sh(&site.export, "file *");
    let cost = |top: &std::path::Path| site.link().cost(|| assert_eq!(sh(top, "file *"), want));
    let bare = cost(&site.origin).data_bytes;
    site.link().remount();
    (bare, cost(site.mount(options).root()).data_bytes)
}

/// The bytes that come down for the first MiB and the last 64 KiB of eight files of 48 MiB.
pub fn media_scan(options: &str) -> u64 {
    let site = near_site();
    put_films(&site, 8, 48 * MIB);
    let mount = site.mount(options);
    let scan = |n| {
        let (file, ends) = (File::open(mount.at(format!("{n}.mkv"))).unwrap(), seeded(n, 2 * MIB));
        assert_bytes(&read_range(&file, 0, MIB), &ends[..MIB]);
        assert_bytes(
            &read_range(&file, 48 * MIB - 64 * KIB, 64 * KIB),
            &ends[2 * MIB - 64 * KIB..],
        );
    };
    site.link().cost(|| (0..8).for_each(scan)).data_bytes
}

/// The bytes that come down while `tail -f` follows a log of 16 MiB that gains 15 lines elsewhere.
/// With `from_start` it prints the whole log first.
pub fn tail(options: &str, from_start: bool) -> u64 {
    let (site, old) = (Site::sshfs(), format!("{:063}\n", 0));
    site.put("log", old.repeat(16 * MIB / old.len()));
    let mount = site.mount(&format!("actimeo=0.2,{options}"));
    let (output, input) = std::io::pipe().unwrap();
    let follow = || {
        let mut tail = Command::new("tail");
        tail.args(["-f", "-s0.05", if from_start { "-n+1" } else { "-n10" }]).arg(mount.at("log"));
        let _running = Process::spawn(tail.stdout(Stdio::from(input)));
        drop(tail);
        let mut lines = BufReader::new(output).lines().map(Result::unwrap);
        let count = if from_start { 16 * MIB / old.len() } else { 10 };
        assert_eq!(lines.by_ref().take(count).filter(|line| line == old.trim_end()).count(), count);
        for n in 0..15 {
            writeln!(File::options().append(true).open(site.at("log")).unwrap(), "line {n}")
                .unwrap();
            assert_eq!(lines.next(), Some(format!("line {n}")));
            // Long enough for the filler to start, if it is going to.
            settled(std::time::Duration::from_millis(250), || site.link().counts().data_bytes);
        }
    };
    site.link().cost(follow).data_bytes
}

/// The bytes on the cache disk, and the pages counted, after `cksum` of 256 MiB with 1 MiB of data.
pub fn sparse_cksum(options: &str) -> (u64, u64) {
    let site = Site::local().over(Wire { rtt_ms: 1.0, mbit: 10_000.0, ..Wire::default() });
    let file = File::create(site.at("sparse")).unwrap();
    (0..16).for_each(|n| file.write_all_at(&seeded(n, 64 * KIB), n * 16_000_000).unwrap());
    file.set_len(256 << 20).unwrap();
    backdate(site.at("sparse"));
    let mount = site.mount(options);
    let want = sh(&site.export, "cksum sparse");
    assert_eq!(sh(mount.root(), "cksum sparse"), want);
    mount.wait_for_copy("sparse");
    drop_pages(mount.at("sparse"));
    assert_eq!(site.link().cost(|| assert_eq!(sh(mount.root(), "cksum sparse"), want)).reads, 0);
    (fs::metadata(&mount.copies()[0].0).unwrap().blocks() * 512, mount.used_pages().unwrap())
}

/// What the first start of Python costs on the bare origin, and through the mount.
pub fn python_start(options: &str, rtt_ms: f64) -> (Counts, Counts) {
    let site = Site::local().over(Wire { rtt_ms, ..Wire::default() });
    put_compiled_python(&site.export);
    let want = run(&mut python_imports(&site.export));
    let cost = |top: &std::path::Path| {
        site.link().cost(|| assert_eq!(run(&mut python_imports(top)), want))
    };
    let bare = cost(&site.origin);
    site.link().remount();
    (bare, cost(site.mount(options).root()))
}
