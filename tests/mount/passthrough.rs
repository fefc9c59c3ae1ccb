//! Kernel passthrough where it is exact, and a large file's readers everywhere else.

use crate::rig::*;
use crate::support::*;
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};

const SIZE: usize = 5 * MIB;
pub const EXACT: &str = "ro,actimeo=forever";

/// An origin with the old file `big`, and a mount that has its copy.
fn cached(options: &str) -> (Site, Mount, Vec<u8>) {
    let site = Site::sshfs();
    site.put("big", seeded(1, SIZE));
    let mount = site.mount(options);
    let bytes = mount.cache("big");
    (site, mount, bytes)
}

#[track_caller]
pub fn open_passthrough(mount: &Mount, name: &str) -> File {
    let status = mount.status();
    assert_eq!(status["passthrough"], true, "{}", status["passthrough_off_reason"]);
    let mut file = None;
    // The first open has the copy verified.
    wait_until("an open on passthrough", || {
        // The kernel tells the daemon of a close only after close has returned.
        file = None;
        wait_until("all files to be closed", || mount.stat("open_files") == 0);
        let before = mount.stat("passthrough_opens");
        file = Some(File::open(mount.at(name)).unwrap());
        mount.stat("passthrough_opens") > before
    });
    file.unwrap()
}

#[test]
fn a_large_complete_file_is_read_without_the_daemon() {
    let (_site, mount, bytes) = cached(EXACT);
    let file = open_passthrough(&mount, "big");
    let served = mount.stat("bytes_from_cache");
    drop_pages(mount.at("big"));
    assert_bytes(&read_range(&file, 0, SIZE), &bytes);
    assert_bytes(&Mapping::new(&file, SIZE, false).read(), &bytes);
    assert_bytes(&mount.read("big"), &bytes);
    assert_eq!(mount.stat("bytes_from_cache"), served);
}

#[test]
fn a_small_file_is_not_passed_through() {
    let (site, mount, _) = cached(EXACT);
    site.put("later/small", seeded(1, MIB));
    drop(open_passthrough(&mount, "big"));
    mount.command(&["refresh"], "");
    let before = mount.stat("passthrough_opens");
    assert_bytes(&mount.cache("later/small"), &mount.read("later/small"));
    assert_eq!(mount.stat("passthrough_opens"), before);
}

fn every_read_goes_through_the_daemon(options: &str) {
    let (_site, mount, bytes) = cached(options);
    assert_served_by_the_daemon(&mount, "big", &bytes);
}
cases!(every_read_goes_through_the_daemon: by_default = "", with_timeouts = "ro", with_writes = "actimeo=forever", with_nopassthrough = "ro,actimeo=forever,nopassthrough");

#[test]
fn a_reader_of_a_large_quiet_log_sees_what_is_appended_elsewhere() {
    let site = Site::local();
    site.put("log", seeded(1, SIZE));
    let mount = site.mount("actimeo=1");
    mount.cache("log");
    let reader = File::open(mount.at("log")).unwrap();
    sh(&site.export, "printf more >>log");
    outlast_timeout();
    assert_eq!(read_range(&reader, SIZE, 4), b"more");
}

#[test]
fn an_unaligned_direct_read_works_beside_passthrough() {
    let (_site, mount, bytes) = cached(EXACT);
    let _reader = open_passthrough(&mount, "big");
    let direct = File::options().read(true).custom_flags(libc::O_DIRECT).open(mount.at("big"));
    assert_bytes(&read_range(&direct.unwrap(), 1, 1000), &bytes[1..1001]);
}

/// For a large cached file on a mount that cannot use passthrough, and must say why.
pub fn assert_served_by_the_daemon(mount: &Mount, name: &str, bytes: &[u8]) {
    let fetched = mount.stat("bytes_from_origin");
    drop_pages(mount.at(name));
    assert_bytes(&mount.read(name), bytes);
    assert_eq!(mount.stat("passthrough_opens"), 0);
    assert_eq!(mount.stat("bytes_from_origin"), fetched);
    assert!(mount.stat("bytes_from_cache") >= bytes.len() as u64);
    let status = mount.status();
    assert!(status["passthrough"] == false && status["passthrough_off_reason"].is_string());
}

#[test]
fn own_writes_show_to_a_reader_and_reach_the_origin() {
    let (site, mount, mut bytes) = cached("");
    let reader = File::open(mount.at("big")).unwrap();
    let mapped = Mapping::new(&reader, SIZE, false);
    let writer = open_rw(mount.at("big"));
    assert_eq!(writer.metadata().unwrap().ino(), reader.metadata().unwrap().ino());
    writer.write_all_at(b"written", 70_000).unwrap();
    bytes[70_000..70_007].copy_from_slice(b"written");
    assert_bytes(&read_range(&reader, 0, SIZE), &bytes);

    let mut mapping = Mapping::new(&writer, SIZE, true);
    mapping.write(MIB, b"mapped");
    bytes[MIB..MIB + 6].copy_from_slice(b"mapped");
    assert_bytes(&mapped.read(), &bytes);

    writer.write_all_at(b"longer", SIZE as u64).unwrap();
    bytes.extend(b"longer");
    assert_eq!(reader.metadata().unwrap().len(), bytes.len() as u64);
    assert_bytes(&read_range(&reader, 0, bytes.len()), &bytes);
    close(writer).unwrap();
    assert_bytes(&fs::read(site.at("big")).unwrap(), &bytes);
    assert_bytes(&mount.read("big"), &bytes);
}

#[test]
fn a_new_version_opens_while_the_old_is_passed_through() {
    let (site, mount, old) = cached(EXACT);
    let reader = open_passthrough(&mount, "big");
    let new = seeded(2, SIZE + 1);
    replace(site.at("big"), &new);
    backdate(site.at("big"));
    mount.command(&["refresh"], "");
    assert_bytes(&mount.cache("big"), &new);
    assert_bytes(&mount.read("big"), &new);
    assert_bytes(&read_range(&reader, 0, SIZE), &old);
}

#[test]
fn a_lock_brings_a_passthrough_reader_up_to_date() {
    let (site, mount, _) = cached(EXACT);
    let reader = open_passthrough(&mount, "big");
    open_rw(site.at("big")).write_all_at(b"changed", 99).unwrap();
    reader.lock_shared().unwrap();
    assert_bytes(&read_range(&reader, 0, SIZE), &fs::read(site.at("big")).unwrap());
}

#[test]
fn eviction_disturbs_no_passthrough_reader() {
    let (_site, mount, bytes) = cached(EXACT);
    let reader = open_passthrough(&mount, "big");
    fs::remove_file(&mount.copies()[0].0).unwrap();
    assert_bytes(&mount.read("big"), &bytes);
    assert_bytes(&read_range(&reader, 0, SIZE), &bytes);
}

#[test]
fn a_cut_copy_is_not_passed_through() {
    let (_site, mount, bytes) = cached(EXACT);
    open_rw(&mount.copies()[0].0).set_len(MIB as u64).unwrap();
    drop_pages(mount.at("big"));
    assert_bytes(&mount.read("big"), &bytes);
}

#[test]
fn verify_finds_a_damaged_copy() {
    let (_site, mount, bytes) = cached("");
    open_rw(&mount.copies()[0].0).write_all_at(&[!bytes[MIB]], MIB as u64).unwrap();
    nearcache().arg("verify").arg(mount.root()).output().unwrap();
    assert_eq!(mount.stat("damaged_copies"), 1);
    drop_pages(mount.at("big"));
    assert_bytes(&mount.read("big"), &bytes);
}

fn a_copy_that_is_damaged_after_it_was_passed_through_is_not_served(remounts: bool) {
    let (_site, mut mount, bytes) = cached(EXACT);
    drop(open_passthrough(&mount, "big"));
    wait_until("all files to be closed", || mount.stat("open_files") == 0);
    open_rw(&mount.copies()[0].0).write_all_at(&[!bytes[MIB]], MIB as u64).unwrap();
    if remounts {
        mount.remount();
    }
    drop_pages(mount.at("big"));
    assert_bytes(&mount.read("big"), &bytes);
    assert_eq!(mount.stat("damaged_copies"), 1);
}
cases!(a_copy_that_is_damaged_after_it_was_passed_through_is_not_served: in_that_mount = false, in_the_next = true);
