//! `evict`, `refresh`, `verify` and `set`, and the options that keep files out of the cache.

use super::*;
use crate::support::cases;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;

#[test]
fn evict_drops_just_what_it_names_and_disturbs_no_reader() {
    let site = Site::local();
    let bytes = seeded(1, 8 * MIB);
    site.put("d/open", &bytes);
    site.put("d2", "a name that only starts alike");
    let mount = site.mount("nofill");
    mount.command(&["warm"], "");
    let open = File::open(mount.at("d/open")).unwrap();
    assert_eq!(mount.command(&["evict"], "d"), "evicted 1 file, 8.0 MiB\n");
    assert_eq!([state(&mount, "d/open"), state(&mount, "d2")], ["absent", "complete"]);
    assert_eq!(mount.status()["used_bytes"], 4096);
    assert_bytes(&read_range(&open, 0, bytes.len()), &bytes);
    assert_bytes(&fs::read(site.at("d/open")).unwrap(), &bytes);
}

#[test]
fn refresh_shows_changes_that_no_timeout_or_timestamp_would() {
    let site = Site::sshfs();
    site.put("d/file", "old bytes");
    site.put("d/doomed", "x");
    let mount = site.mount("actimeo=forever");
    mount.cache("d/file");
    assert_eq!(names(mount.at("d")), ["doomed", "file"]);
    assert!(!mount.at("d/new").exists());
    let open = File::open(mount.at("d/file")).unwrap();
    sh(
        site.at("d"),
        "mv doomed new; touch -r file new; printf 'new bytes' >file; touch -r new file",
    );
    assert_eq!(mount.text("d/file"), "old bytes");

    mount.command(&["refresh"], "d");
    assert_eq!(mount.text("d/file"), "new bytes");
    assert_eq!(read_range(&open, 0, 9), b"new bytes");
    assert_eq!(names(mount.at("d")), ["file", "new"]);
    assert_eq!(mount.text("d/new"), "x");
}

#[test]
fn refresh_finds_a_file_that_was_known_to_be_missing() {
    let site = Site::local();
    let mount = site.mount("actimeo=forever");
    assert!(!mount.at("late").exists());
    site.put("late", "here now");
    mount.command(&["refresh"], "late");
    assert_eq!(mount.text("late"), "here now");
}

#[test]
fn verify_drops_only_the_damaged_copy() {
    let site = Site::local();
    let bytes = seeded(1, MIB);
    site.put("bad", &bytes);
    site.put("good", seeded(2, MIB));
    let mount = site.mount("");
    mount.command(&["warm"], "");
    assert_eq!(mount.command(&["verify"], ""), "checked 2 files, 2.0 MiB: 0 damaged\n");
    let open = File::open(mount.at("bad")).unwrap();
    let copy = File::options().write(true).open(mount.copy_of(&bytes).unwrap()).unwrap();
    copy.write_all_at(&[!bytes[700_000]], 700_000).unwrap();

    let said = mount.command(&["verify"], "");
    assert!(said.contains("/mount/bad\n") && said.ends_with(": 1 damaged\n"), "{said}");
    assert_eq!([state(&mount, "bad"), state(&mount, "good")], ["absent", "complete"]);
    assert_bytes(&read_range(&open, 0, MIB), &bytes);
}

#[test]
fn lowering_max_size_sets_the_cleaner_to_work() {
    let site = Site::local();
    (0..32).for_each(|n| site.put(format!("f{n}"), seeded(n, 256 * KIB)));
    let mount = site.mount("");
    mount.command(&["warm"], "");
    set(&mount, "max_size=2M");
    wait_until("the cache to shrink", || mount.stat("used_bytes") <= 2 << 20);
    assert!((4..=8).contains(&mount.copies().len()), "{:?}", mount.copies());
    set(&mount, "max_size=none");
    assert_eq!(mount.status()["max_bytes"], Value::Null);
    mount.command(&["warm"], "");
    assert_eq!(mount.copies().len(), 32);
}

#[test]
fn a_shorter_timeout_holds_for_what_is_cached_already() {
    let site = Site::local();
    site.put("file", "old");
    let mount = site.mount("actimeo=forever");
    mount.cache("file");
    site.put("file", "newer");
    assert_eq!(mount.text("file"), "old");
    set(&mount, "actimeo=0.1");
    wait_until("the change", || mount.text("file") == "newer");
}

#[test]
fn fill_can_be_switched_on_a_live_mount() {
    let site = Site::local();
    site.put("first", seeded(1, 8 * MIB));
    site.put("second", seeded(2, 8 * MIB));
    let mount = site.mount("noprefetch");
    let read_a_little = |name| read_range(&File::open(mount.at(name)).unwrap(), MIB, 512 * KIB);
    set(&mount, "nofill");
    read_a_little("first");
    holds_for(seconds(2), "no completion", || state(&mount, "first") != "complete");
    set(&mount, "fill");
    read_a_little("second");
    mount.wait_for_copy("second");
}

#[test]
fn a_refused_set_changes_nothing() {
    let site = Site::local();
    let mount = site.mount("max_size=1G,noac");
    for (status, setting, words) in [
        (2, "cache_dir=/x", "cache_dir cannot be changed"),
        (2, "fil_rate=1M", "did you mean fill_rate?"),
        (1, "actimeo=5", "contradicts noac"),
    ] {
        refused(
            status,
            nearcache().arg("set").arg(mount.root()).args(["max_size=2G", setting]),
            words,
        );
    }
    assert_eq!(mount.status()["max_bytes"], 1 << 30);
}

#[test]
fn excluded_and_oversized_files_are_read_but_not_kept() {
    let site = Site::local();
    let files = [("a/x.iso", 10), ("tmp/y", 10), ("large", MIB + 1), ("kept", MIB)];
    for (name, size) in files {
        site.put(name, seeded(1, size));
    }
    let mount = site.mount("exclude=*.iso,exclude=/tmp,max_file_size=1M");
    for (name, size) in files {
        assert_bytes(&mount.read(name), &seeded(1, size));
    }
    mount.wait_for_copy("kept");
    assert_eq!(mount.stat("used_bytes"), MIB as u64);
    set(&mount, "exclude=none,max_file_size=none");
    mount.command(&["warm"], "");
    assert_eq!(mount.copies().len(), 4);
}

fn refresh_shows_where_a_flipped_symlink_leads_now(
    (site, options, path): (fn() -> Site, &str, &str),
) {
    let site = site();
    site.put("v1/bin/version", "1");
    sh(&site.export, "ln -s v1 stable; ln -s stable app; touch -hd yesterday * .");
    let mount = site.mount(&format!("actimeo=3600,{options}"));
    assert_eq!(sh(mount.root(), "ls >/dev/null; [ ! -e v2 ]; cat app/bin/version"), "1");
    site.put("v2/bin/version", "2");
    sh(&site.export, "ln -s v2 next; touch -hr stable next; mv -T next stable");
    mount.command(&["refresh"], path);
    assert_eq!(mount.text("app/bin/version"), "2");
}
cases!(refresh_shows_where_a_flipped_symlink_leads_now:
    named = (Site::local, "ro,fastopen,allow_other", "stable"),
    behind_another = (Site::local, "rw", "app"),
    on_the_way = (Site::local, "rw", "app/bin"),
    without_inode_numbers = (Site::sshfs, "rw", "app"),
);
