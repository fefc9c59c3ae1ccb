//! A mount that follows `nearcache watch`, and what it does when the feed fails.

use crate::changes::{change_all, plant};
use crate::rig::*;
use crate::support::*;
use nix::sys::signal::Signal;
use std::fs;
use std::path::Path;

fn followed(site: &Site, options: &str) -> Mount {
    let mount = site.mount(&format!("{},{options}", feed_option(&site.export)));
    wait_for_feed(&mount, "live");
    mount
}

#[track_caller]
pub fn wait_until_alike(mount: &Mount, truth: &Path, what: &str) {
    let truth = snapshot(truth);
    wait_until(what, || try_snapshot(mount.root()).is_ok_and(|tree| tree == truth));
}

#[test]
fn every_kind_of_change_shows_long_before_the_timeout() {
    let site = Site::local();
    plant(&site);
    let mount = followed(&site, "actimeo=3600");
    assert_same_tree(mount.root(), &site.export);
    assert!(!mount.at("4/d/new").exists());
    change_all(&site.export, |change| wait_until_alike(&mount, &site.export, change));
    assert!(!mount.at("11/d/e/g").exists());
    for change in ["echo 1 > 11/moved/e/g", "mkdir -p x/y; echo 2 > x/y/z", "echo 3 > x/y/z"] {
        sh(&site.export, change);
        wait_until_alike(&mount, &site.export, change);
    }
    let feed = mount.status()["feed"].take();
    assert!(feed["records"].as_u64() > Some(0) && feed["lag_seconds"].is_number());
    assert_eq!(feed["restarts"], 0);
}

#[test]
fn a_change_reaches_other_links_odd_names_and_open_files() {
    let site = Site::local();
    sh(&site.export, r"mkdir d; echo old | tee a $'\xff\n x'; ln a d/b");
    let mount = followed(&site, "actimeo=3600");
    assert_same_tree(mount.root(), &site.export);
    let open = fs::File::open(mount.at("d/b")).unwrap();
    sh(&site.export, r"echo new | tee a $'\xff\n x'");
    wait_until("the open file to follow", || {
        let mut bytes = [0; 3];
        std::os::unix::fs::FileExt::read_exact_at(&open, &mut bytes, 0).is_ok() && &bytes == b"new"
    });
    wait_until_alike(&mount, &site.export, "both files to change");
}

#[test]
fn a_record_drops_only_what_it_affects() {
    let site = Site::local();
    let files = Numbered::put(&site, 20, 50 * KIB);
    outlast_timeout();
    let mount = followed(&site, "actimeo=3600");
    files.cache_all(&mount);
    replace(site.at("7"), "new");
    wait_until_alike(&mount, &site.export, "the change");
    assert!(mount.stat("bytes_from_origin") < 21 * 50 * KIB as u64);
}

#[test]
fn over_sshfs_an_unchanged_tree_is_free_and_a_change_outlives_sshfss_cache() {
    let site = Site::local().over(Wire::default());
    seeded_tree(&site.export, 45);
    let mount = followed(&site, "acregmin=1,acregmax=2,acdirmin=1,acdirmax=2");
    // For its first 20 s the feed cannot vouch for what sshfs had cached before.
    let pass = || {
        std::thread::sleep(seconds(3));
        site.link().cost(|| assert_same_tree(mount.root(), &site.export)).requests
    };
    wait_within(seconds(60), "a pass without requests", || pass() == 0);
    assert_eq!(pass(), 0);

    // sshfs now holds the old attributes, and goes on giving them after the records have come.
    snapshot(&site.origin);
    sh(&site.export, "cd d0/d0/d0; echo more >> f0; chmod 600 f1; rm f2; echo new > new");
    let truth = snapshot(&site.export);
    wait_within(seconds(45), "the changes", || {
        try_snapshot(mount.root()).is_ok_and(|tree| tree == truth)
    });
}

#[test]
fn the_echo_of_own_writes_keeps_their_copies() {
    let site = Site::local();
    let mount = followed(&site, "actimeo=3600");
    fs::write(mount.at("draft"), seeded(1, 2 * MIB)).unwrap();
    sh(mount.root(), "mv draft file; chmod 600 file");
    wait_until("the echo", || mount.status()["feed"]["records"].as_u64() > Some(0));
    settled(seconds(1), || mount.status()["feed"]["records"].take());
    drop_pages(mount.at("file"));
    assert_bytes(&mount.read("file"), &seeded(1, 2 * MIB));
    assert_eq!(mount.stat("bytes_from_origin"), 0);
}

#[test]
fn a_changed_pinned_file_is_fetched_again_unasked() {
    let site = Site::local();
    site.put("file", "old");
    let mount = followed(&site, "actimeo=3600");
    mount.command(&["warm", "--pin"], "file");
    replace(site.at("file"), "the new version");
    wait_until("a pinned copy of the new version", || {
        let pinned = files_under(mount.id_dir().join("pinned"));
        pinned.iter().any(|copy| fs::read(&copy.0).is_ok_and(|bytes| bytes == b"the new version"))
    });
}

#[test]
fn a_burst_of_100_000_changes_ends_with_the_mount_equal_to_the_origin() {
    let site = Site::on_disk("tmpfs", 64);
    let name = |n: u32| site.at(format!("{}/{n}", n % 40));
    (0..2000).for_each(|n| put_old(name(n), "start"));
    let mount = followed(&site, "actimeo=3600");
    assert_same_tree(mount.root(), &site.export);
    let before = memory(mount.pid(), "VmHWM");
    let mut rng = fastrand::Rng::with_seed(1);
    for n in 0..100_000 {
        let (one, other) = (name(rng.u32(..3000)), name(rng.u32(..3000)));
        match n % 4 {
            0 if one.exists() => fs::remove_file(one),
            1 if one.exists() => fs::rename(one, other),
            _ => fs::write(one, n.to_string()),
        }
        .unwrap();
    }
    wait_until_alike(&mount, &site.export, "the mount to catch up");
    assert!(memory(mount.pid(), "VmHWM") < before + 50 * MIB as u64);
}

/// A mount whose feed is a script that ends in the watcher. The script runs in the scratch folder.
fn scripted(site: &Site, script: &str) -> Mount {
    let (scratch, program) = (site.scratch.root().display(), nearcache_path());
    let script = format!("cd {scratch}; nearcache='{}'\n{script}", program.display());
    fs::write(site.scratch.path("feed.sh"), script).unwrap();
    site.mount(&format!("actimeo=1,changes_command=\"sh {scratch}/feed.sh\""))
}

fn timeouts_return_when_the_feed((how, junk, limit): (Signal, &str, u64)) {
    let site = Site::local();
    site.put("file", "old");
    let script = "test ! -e broken && echo $$ > pid && exec \"$nearcache\" watch export";
    let mount = scripted(&site, script);
    wait_for_feed(&mount, "live");
    wait_within(seconds(60), "entries to stop expiring", || {
        let calls = mount.stat("origin_calls");
        outlast_timeout();
        mount.text("file") == "old"
            && !mount.at("new").exists()
            && mount.stat("origin_calls") == calls
    });
    let watcher: u32 = sh(site.scratch.root(), "touch broken; cat pid").trim().parse().unwrap();
    signal(watcher, how);
    sh(&site.export, "echo changed > file; touch new");
    if !junk.is_empty() {
        // The mount may hang up before all of it is written.
        sh("/", &format!("{junk} > /proc/{watcher}/fd/1 || true"));
    }
    wait_within(seconds(limit), "the changes", || {
        mount.text("file") == "changed\n" && mount.at("new").exists()
    });
    assert!(memory(mount.pid(), "VmHWM") < 80 * MIB as u64);

    wait_for_feed(&mount, "down");
    assert!(mount.status()["feed"]["reason"].is_string());
    fs::remove_file(site.scratch.path("broken")).unwrap();
    wait_for_feed(&mount, "live");
    assert!(mount.status()["feed"]["restarts"].as_u64() > Some(0));
}
// Six seconds is too short for missed heartbeats to be the cause.
cases!(timeouts_return_when_the_feed:
    dies = (Signal::SIGKILL, "", 6),
    freezes = (Signal::SIGSTOP, "", 16),
    is_garbled = (Signal::SIGSTOP, r"printf 'junk \377\n'", 6),
    sends_an_endless_record = (Signal::SIGSTOP, "head -c 100M /dev/zero", 6),
);

fn assert_on_timeouts(site: &Site, mount: &Mount) {
    for text in ["one", "three"] {
        site.put("0/file", text);
        outlast_timeout();
        assert_eq!(mount.text("0/file"), text);
    }
}

#[test]
fn a_feed_for_another_folder_is_refused() {
    let site = Site::local();
    site.put("0/file", "");
    put_old(site.scratch.path("other/unrelated"), "");
    let mount = scripted(&site, "exec \"$nearcache\" watch other");
    wait_for_feed(&mount, "refused");
    assert_on_timeouts(&site, &mount);
}

#[test]
fn the_inotify_limit_is_named_and_timeouts_apply() {
    let site = Site::local();
    sh(&site.export, "mkdir {0..20}");
    // A user namespace has a limit of its own.
    let script = r#"exec unshare -Ur sh -c \
        'echo 5 > /proc/sys/user/max_inotify_watches; exec "$0" watch export' "$nearcache""#;
    let mount = scripted(&site, script);
    wait_until("advice", || mount.logged("max_user_watches") > 0);
    assert_on_timeouts(&site, &mount);
    assert_ne!(mount.status()["feed"]["state"], "live");
}

#[test]
fn the_watcher_leaves_with_the_mount() {
    let site = Site::sshfs();
    let watchers = || processes("nearcache", &site.export).len();
    let mut mount = followed(&site, "actimeo=60");
    assert_eq!(watchers(), 1);
    mount.unmount();
    wait_until("the watcher to leave", || watchers() == 0);
    mount.start();
    wait_for_feed(&mount, "live");
    mount.kill();
    wait_until("the orphaned watcher to leave", || watchers() == 0);
}
