//! Names, attributes and their timeouts.

use crate::rig::*;
use crate::support::*;
use nix::errno::Errno;
use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};
use std::thread::sleep;

#[test]
fn a_cached_open_costs_nothing_at_any_depth() {
    let site = Site::sshfs();
    let name = "deep/".repeat(30) + "file";
    site.put(&name, "text");
    let mount = site.mount("actimeo=600");
    mount.cache(&name);
    let again = site.link().cost(|| assert_eq!(mount.text(&name), "text"));
    assert_eq!(again.requests, 0);
}

#[test]
fn misses_listings_and_link_targets_are_cached() {
    let site = Site::sshfs();
    site.put("listed/file", "");
    symlink("target", site.at("link")).unwrap();
    sh(&site.export, "touch -h -d yesterday link");
    let mount = site.mount("actimeo=600");
    let look = || {
        assert_eq!(errno(fs::metadata(mount.at("absent"))), Errno::ENOENT);
        assert_eq!(names(mount.at("listed")), ["file"]);
        assert_eq!(fs::read_link(mount.at("link")).unwrap().as_os_str(), "target");
    };
    assert!(site.link().cost(look).requests > 0);
    assert_eq!(site.link().cost(look).requests, 0);
}

#[test]
fn a_fresh_listing_answers_for_every_name_in_its_folder() {
    let site = Site::sshfs();
    Numbered::put(&site, 20, 7);
    let mount = site.mount("actimeo=600");
    names(mount.root());
    let lookups = site.link().cost(|| {
        for n in 0..20 {
            assert_eq!(size(mount.at(n.to_string())), 7);
            assert_eq!(errno(fs::metadata(mount.at(format!("no{n}")))), Errno::ENOENT);
        }
    });
    assert_eq!(lookups.requests, 0);
}

#[test]
fn the_timeout_grows_with_the_files_age() {
    let site = Site::sshfs();
    site.put("a/old", "1");
    site.put("b/young", "1");
    sh(&site.export, "touch b/young");
    let mount = site.mount("acregmin=1,acregmax=600,acdirmin=600,acdirmax=600");
    let sizes = || (size(mount.at("a/old")), size(mount.at("b/young")));
    assert_eq!(sizes(), (1, 1));
    sh(&site.export, "echo >> a/old; echo >> b/young");
    wait_until("the young file's change", || sizes().1 == 2);
    holds_for(seconds(2), "the old file is trusted", || sizes().0 == 1);
}

#[test]
fn files_and_folders_have_their_own_upper_bounds() {
    let site = Site::sshfs();
    site.put("folder/file", "1");
    backdate_tree(&site.export);
    let mut mount = site.mount("acregmin=1,acregmax=1,acdirmin=600,acdirmax=600");
    assert_eq!(size(mount.at("folder/file")), 1);
    site.put("folder/file", "22");
    outlast_timeout();
    assert_eq!(size(mount.at("folder/file")), 2);

    mount.launch.options = "acregmin=600,acregmax=600,acdirmin=1,acdirmax=1".into();
    mount.remount();
    assert_eq!(names(mount.at("folder")), ["file"]);
    site.put("folder/new", "");
    outlast_timeout();
    assert_eq!(names(mount.at("folder")), ["file", "new"]);
}

#[test]
fn the_kernels_timeout_does_not_add_to_the_daemons() {
    let site = Site::local();
    site.put("file", "1");
    let mount = site.mount("actimeo=4");
    names(mount.root());
    site.put("file", "22");
    sleep(seconds(3));
    // A late lookup, which the daemon can answer from the listing.
    size(mount.at("file"));
    outlast_timeout();
    assert_eq!(size(mount.at("file")), 2);
}

#[test]
fn noac_shows_every_change_at_once() {
    let site = Site::local();
    let mount = site.mount("noac");
    for n in 0..20 {
        site.put("file", seeded(n, 50 + n as usize % 2));
        site.put(n.to_string(), "");
        assert_same_tree(mount.root(), &site.export);
    }
}

#[test]
fn cto_checks_at_each_open_and_keeps_an_unchanged_copy() {
    let site = Site::sshfs();
    site.put("file", "old");
    let mount = site.mount("cto,actimeo=600");
    mount.cache("file");
    let open = site.link().cost(|| mount.read("file"));
    assert!(open.requests > 0 && open.reads == 0, "{open:?}");
    fs::write(site.at("file"), "new and longer").unwrap();
    assert_eq!(mount.text("file"), "new and longer");
}

fn lookupcache_keeps((option, misses, hits): (&str, bool, bool)) {
    let site = Site::local();
    site.put("goes", "");
    let mount = site.mount(&format!("actimeo=600,lookupcache={option}"));
    assert!(mount.at("goes").exists() && !mount.at("comes").exists());
    sh(&site.export, "rm goes; touch comes");
    assert_eq!(mount.at("goes").exists(), hits);
    assert_eq!(!mount.at("comes").exists(), misses);
}
cases!(lookupcache_keeps:
    all = ("all", true, true),
    pos = ("pos", false, true),
    none = ("none", false, false),
);

#[test]
fn a_tiny_lookup_cache_stays_in_bounds_and_right() {
    let site = Site::local();
    seeded_tree(&site.export, 600);
    let mount = site.mount("lookup_entries=64,actimeo=1");
    let inode = || fs::metadata(mount.at("d0/d0/d0/f0")).unwrap().ino();
    let first = inode();
    assert_same_tree(mount.root(), &site.export);
    outlast_timeout();
    assert_same_tree(mount.root(), &site.export);
    assert_eq!(inode(), first);
    let stats = mount.stats();
    let tables = stats["tables"].as_array().unwrap();
    assert!(tables.iter().any(|table| table["capacity"] == 64));
    for table in tables {
        assert!(table["entries"].as_u64() <= table["capacity"].as_u64(), "{table}");
    }
}

#[test]
fn a_folder_of_50_000_names_lists_whole() {
    let site = Site::on_disk("tmpfs", 16);
    sh(&site.export, "seq 50000 | xargs touch");
    let mut mount = site.mount("");
    let truth = names(&site.export);
    assert!(names(mount.root()) == truth);
    mount.remount();
    assert!(names(mount.root()) == truth);
}

#[test]
fn the_records_and_copies_of_vanished_files_are_collected() {
    let site = Site::on_disk("tmpfs", 64);
    let mut mount = site.mount("actimeo=1");
    let mut sizes = Vec::new();
    for round in 0..5 {
        for n in 0..1000 {
            site.put(format!("{round}/{n:0100}"), "x");
        }
        outlast_timeout();
        assert_same_tree(mount.root(), &site.export);
        fs::remove_dir_all(site.at(round.to_string())).unwrap();
        outlast_timeout();
        assert!(names(mount.root()).is_empty());
        wait_for_copies(&mount, 0);
        mount.remount();
        sizes.push(size(mount.id_dir().join("meta.db")));
    }
    assert!(mount.stat("metadata_bytes") > 0);
    assert!(sizes[4] <= 2 * sizes[0].max(128 << 10), "{sizes:?}");
}
