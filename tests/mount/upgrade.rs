//! A cache folder of format 1, as the first release wrote it, opens whole.
//!
//! `tests/fixtures/format-1/make` says what the archives hold and how they were made.

use crate::rig::*;
use crate::support::*;
use nix::errno::Errno;
use nix::fcntl::{PosixFadviseAdvice::POSIX_FADV_RANDOM, posix_fadvise};
use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

/// Nothing is fetched unless the test asks for it.
const OPTIONS: &str = "nofill,noprefetch";
const PINNED: [&str; 3] = ["pinned", "kept/file", "kept/deeper/file"];
/// What the program that wrote the caches counted in them.
const USED_PAGES: u64 = 1370;
/// The part of the file `partial` that was read.
const READ_AT: usize = MIB;
const READ_LENGTH: usize = 64 * KIB;

fn unpack(format: &str, archive: &str, folder: &Path) {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(format);
    fs::create_dir_all(folder).unwrap();
    let archive = fixtures.join(format!("{archive}.tar.gz"));
    run(Command::new("tar").arg("-xpf").arg(archive).arg("-C").arg(folder));
}

/// The origin that the caches were made from, and the cache that was left by `end`.
pub fn site_of(format: &str, end: &str) -> Site {
    let site = Site::on_disk("tmpfs", 32);
    unpack(format, "origin", &site.export);
    unpack(format, end, &site.cache_dir);
    site.over(Wire {
        sshfs_options: "fsname=format-1,dir_cache=no,attr_timeout=0,entry_timeout=0",
        ..Wire::uncached()
    })
}

fn site_after(end: &str) -> Site {
    site_of("format-1", end)
}

/// Uses every listing, link target and byte that the cache holds.
fn assert_cached_part_is_right(site: &Site, mount: &Mount) {
    assert_eq!(names(mount.root()), ["complete", "kept", "partial", "pinned", "unread"]);
    assert_eq!(names(mount.at("complete")).len(), 8);
    for folder in ["complete", "kept"] {
        assert_same_tree(mount.at(folder), site.at(folder));
    }
    assert_bytes(&mount.read("pinned"), &fs::read(site.at("pinned")).unwrap());
    assert_eq!(size(mount.at("unread")), size(site.at("unread")));

    let [cached, original] = [mount.at("partial"), site.at("partial")].map(|path| {
        let file = File::open(path).unwrap();
        // Keeps the kernel from reading ahead into what is not cached.
        posix_fadvise(&file, 0, 0, POSIX_FADV_RANDOM).unwrap();
        read_range(&file, READ_AT, READ_LENGTH)
    });
    assert_bytes(&cached, &original);
}

fn assert_states(site: &Site, mount: &Mount) {
    let others = [("complete/large", "complete"), ("partial", "partial"), ("unread", "absent")];
    for (name, state) in PINNED.map(|name| (name, "pinned")).into_iter().chain(others) {
        assert_eq!(mount.file_status(name)["state"], state, "{name}");
    }
    let pinned_bytes: u64 =
        PINNED.iter().map(|name| size(site.at(name)).next_multiple_of(4096)).sum();
    wait_until("the pins to be counted", || mount.status()["pinned_bytes"] == pinned_bytes);
}

fn nothing_cached_is_fetched_again(end: &str) {
    let site = site_after(end);
    let mount = site.mount(OPTIONS);
    assert_cached_part_is_right(&site, &mount);
    assert_states(&site, &mount);
    let counts = site.link().quiet();
    assert_eq!((counts.reads, counts.data_bytes), (0, 0));
    assert_eq!(mount.stat("damaged_copies"), 0);
    wait_until("the copies to be counted", || mount.status()["used_bytes"] == USED_PAGES * 4096);

    let held = mount.file_status("partial")["cached_bytes"].as_u64().unwrap();
    let whole = fs::read(site.at("partial")).unwrap();
    let rest = site.link().cost(|| assert_bytes(&mount.cache("partial"), &whole));
    assert_eq!(rest.data_bytes, whole.len() as u64 - held);
}
cases!(nothing_cached_is_fetched_again: after_an_unmount = "clean", after_a_kill = "killed");

/// After a kill, the origin has to confirm them first.
#[test]
fn listings_and_link_targets_cost_no_request_after_an_unmount() {
    let site = site_after("clean");
    let mount = site.mount(&format!("{OPTIONS},actimeo=forever"));
    let cost = site.link().cost(|| {
        for folder in ["", "complete", "complete/empty-folder", "kept", "kept/deeper"] {
            assert_eq!(names(mount.at(folder)), names(site.at(folder)));
        }
        for link in ["complete/link", "complete/dangling"] {
            assert_eq!(mount.at(link).read_link().unwrap(), site.at(link).read_link().unwrap());
        }
    });
    assert_eq!(cost.requests, 0);
}

fn all_that_is_cached_is_served_offline(end: &str) {
    let site = site_after(end);
    let before = site.link().quiet();
    let mount = site.mount(&format!("{OPTIONS},offline=always"));
    assert_cached_part_is_right(&site, &mount);
    assert_states(&site, &mount);
    assert_eq!(errno(fs::read(mount.at("unread"))), Errno::EHOSTDOWN);
    assert_eq!(errno(fs::metadata(mount.at("complete/absent"))), Errno::ENOENT);
    assert_eq!((site.link().quiet() - before).requests, 0);
}
cases!(all_that_is_cached_is_served_offline: after_an_unmount = "clean", after_a_kill = "killed");

fn pins_are_still_pins(end: &str) {
    let site = site_after(end);
    // The most that the protocol lets a cleaner do.
    sh(&site.cache_dir, "find test/files -type f -delete");
    let mount = site.mount(&format!("{OPTIONS},actimeo=0"));
    for name in PINNED {
        assert_bytes(&mount.read(name), &fs::read(site.at(name)).unwrap());
    }
    assert_eq!(site.link().quiet().reads, 0);

    // A file's pin covers its new versions, and a folder's pin covers new files.
    for name in ["pinned", "kept/new", "kept/deeper/new"] {
        site.put(name, name);
        assert_eq!(mount.text(name), name);
        wait_until(name, || mount.file_status(name)["state"] == "pinned");
    }
    mount.cache("unread");
    assert_eq!(mount.file_status("unread")["pinned"], false);
}
cases!(pins_are_still_pins: after_an_unmount = "clean", after_a_kill = "killed");

#[test]
fn a_cache_has_a_format_that_the_first_release_refuses_before_it_holds_a_change() {
    let site = site_after("clean");
    let mut mount = site.mount("writeback,writeback_delay=3600");
    fs::write(mount.at("new"), "text").unwrap();
    mount.kill();
    assert_eq!(fs::read_to_string(mount.id_dir().join("format")).unwrap(), "3\n");
    mount.start();
    mount.send_pending();
    assert_eq!(fs::read(site.at("new")).unwrap(), b"text");
    assert_states(&site, &mount);
}
