//! The slow link itself, since every "costs nothing" elsewhere rests on its counts.

use crate::rig::*;
use nix::errno::Errno;
use std::fs;
use std::time::{Duration, Instant};

#[test]
fn file_data_is_counted_apart_from_other_requests() {
    let site = Site::sshfs();
    site.put("file", seeded(1, MIB));
    let stat = site.link().cost(|| fs::metadata(site.origin.join("file")).unwrap());
    assert!(stat.requests > 0);
    assert_eq!((stat.reads, stat.data_bytes), (0, 0));

    let read = site.link().cost(|| fs::read(site.origin.join("file")).unwrap());
    assert!(read.reads > 0 && read.reads < read.requests);
    assert_eq!(read.data_bytes, MIB as u64);
    assert!(read.bytes_down > read.data_bytes);
}

#[test]
fn the_link_is_no_faster_than_its_delay_and_rate() {
    let site = Site::local().over(Wire { rtt_ms: 50.0, mbit: 8.0, ..Wire::uncached() });
    site.put("file", seeded(1, 1_000_000));
    let start = Instant::now();
    fs::metadata(site.origin.join("file")).unwrap();
    assert!(start.elapsed() >= Duration::from_millis(50));
    let start = Instant::now();
    fs::read(site.origin.join("file")).unwrap();
    assert!(start.elapsed() >= seconds(1));
}

#[test]
fn the_link_stalls_dies_and_comes_back() {
    let site = Site::sshfs();
    site.put("file", "text");
    site.link().stall();
    let mut reader = Process::spawn(&mut shell(&site.origin, "grep -q text file"));
    assert_eq!(reader.exit_within(seconds(1)), None);
    site.link().resume();
    assert!(reader.wait().success());

    site.link().crash();
    assert_eq!(errno(fs::read(site.origin.join("file"))), Errno::ENOTCONN);
    for leave in [Link::cut, Link::unmount] {
        site.link().remount();
        assert_eq!(names(&site.origin), ["file"]);
        leave(site.link());
        assert!(names(&site.origin).is_empty());
    }
}
