//! Real NFS, versions 3 and 4.2.

use super::servers::*;
use crate::changes::{change_all, plant};
use crate::feed::wait_until_alike;
use crate::locks::count_under_lock;
use crate::rig::*;
use crate::support::*;
use nix::errno::Errno;
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

on_both_versions!(
    fsx_passes,
    changes_from_another_client_show,
    cto_and_noac_get_past_the_clients_cache,
    locks_hold_between_clients,
    root_is_squashed,
    stale_handles_are_looked_up_again,
    a_full_export_is_reported,
    removing_a_tree_just_read_leaves_nothing,
    tar_after_a_remount_costs_few_rpcs,
    the_feed_brings_another_clients_write,
    the_server_may_stop_and_restart,
);

fn fsx_passes(version: &str) {
    let site = nfs_site(version, "plain", "rw");
    fsx(&site, &site.mount(""), 1000, "");
}

fn an_append_beside_an_idle_writer_keeps_what_the_server_has_added(version: &str) {
    let site = nfs_site(version, "plain", "rw");
    let mount = site.mount("rw");
    let mut idle = std::fs::File::create(mount.at("log")).unwrap();
    std::io::Write::write_all(&mut idle, b"first\n").and_then(|()| idle.sync_all()).unwrap();
    sh(&site.export, "sleep 0.1; echo second >>log");
    sh(mount.root(), "echo third >>log");
    assert_eq!(sh(&site.export, "cat log"), "first\nsecond\nthird\n");
}
in_vm!(an_append_beside_an_idle_writer_keeps_what_the_server_has_added: v3 = "3", v4_2 = "4.2");

fn changes_from_another_client_show(version: &str) {
    let site = nfs_site(version, "plain", "actimeo=1");
    plant(&site);
    let mount = site.mount("actimeo=1");
    assert_same_tree(mount.root(), &site.export);
    change_all(&other_client(&site, version), |_| ());
    // Once for the NFS client's cache and once for ours.
    outlast_timeout();
    outlast_timeout();
    assert_same_tree(mount.root(), &site.export);
}

fn cto_and_noac_get_past_the_clients_cache(version: &str) {
    let site = nfs_site(version, "plain", "actimeo=600");
    let other = other_client(&site, version);
    for options in ["cto,actimeo=600", "noac"] {
        site.put("file", "start");
        let mount = site.mount(options);
        for text in ["one", "two", "longer"] {
            fs::write(other.join("file"), text).unwrap();
            assert_eq!(mount.text("file"), text, "{options}");
        }
    }
    let mount = site.mount("lookupcache=none,actimeo=600");
    assert!(!mount.at("new").exists());
    fs::write(other.join("new"), "").unwrap();
    assert!(mount.at("new").exists());
}

fn locks_hold_between_clients(version: &str) {
    let mut site = nfs_site(version, "plain", "rw");
    site.put("counter", 0u64.to_le_bytes());
    let first = site.mount("actimeo=600");
    site.origin = other_client(&site, version);
    let second = site.mount_beside("second", "actimeo=600");
    let [here, there] = [&first, &second].map(|mount| open_rw(mount.at("counter")));
    // A server that has just started grants no lock during its grace time.
    wait_until("a lock", || try_lock(&here, libc::F_WRLCK, 0, 4));
    assert!(!try_lock(&there, libc::F_RDLCK, 3, 1) && try_lock(&there, libc::F_WRLCK, 4, 4));
    drop((here, there));
    count_under_lock([&first, &second], 15);
    assert_eq!(fs::read(site.at("counter")).unwrap(), 30u64.to_le_bytes());
}

fn root_is_squashed(version: &str) {
    let site = nfs_site(version, "squashed", "rw");
    sh(
        &site.export,
        "mkdir -m 700 home; echo secret | tee home/file own; chmod 600 own; chown -R 2001 home own",
    );
    let mount = site.mount("allow_other");
    for name in ["own", "home/file"] {
        assert_eq!(as_user(2001, &[], || mount.text(name)), "secret\n");
        assert_eq!(errno(fs::read(mount.at(name))), Errno::EACCES, "{name}");
    }
    fs::write(mount.at("roots"), "text").unwrap();
    as_user(2001, &[], || fs::write(mount.at("home/new"), "text").unwrap());
    let owners = ["roots", "home/new"].map(|name| fs::metadata(site.at(name)).unwrap().uid());
    assert_eq!(owners, [65534, 2001]);
    assert_eq!(fs::metadata(mount.at("roots")).unwrap().uid(), 65534);
}

fn stale_handles_are_looked_up_again(version: &str) {
    let site = nfs_site(version, "plain", "actimeo=600");
    site.put("d/read", "old");
    site.put("d/written", "old");
    let mount = site.mount("actimeo=600,noprefetch");
    sh(mount.root(), "ls -l d");
    sh(&site.export, "rm -r d; mkdir d; printf new | tee d/read d/written");
    assert_eq!(mount.text("d/read"), "new");
    sh(mount.root(), "printf er >> d/written; touch d/made");
    assert_eq!(sh(&site.export, "cat d/written d/made"), "newer");
}

fn a_full_export_is_reported(version: &str) {
    let site = nfs_site(version, &format!("small-{version}"), "rw");
    let mount = site.mount("");
    let file = File::create(mount.at("file")).unwrap();
    let written = file.write_all_at(&seeded(1, 20 * MIB), 0);
    let closed = close(file).map_err(std::io::Error::from);
    assert_eq!(errno(written.and(closed)), Errno::ENOSPC);
    // The NFS client goes on reporting the size that failed.
    assert_bytes(&mount.read("file"), &fs::read(site.at("file")).unwrap());
}

fn removing_a_tree_just_read_leaves_nothing(version: &str) {
    let site = nfs_site(version, "plain", "rw");
    seeded_tree(site.at("tree"), 60);
    site.put("tree/partly", seeded(1, 16 * MIB));
    let mount = site.mount("fill_rate=1M");
    sh(
        mount.root(),
        "tar -c tree/d0 | wc -c; head -c 1M tree/partly | wc -c; echo x > tree/new; rm -r tree",
    );
    assert!(names(&site.export).is_empty());
}

fn tar_after_a_remount_costs_few_rpcs(version: &str) {
    let site = nfs_site(version, "plain", "rw");
    seeded_tree(&site.export, 760);
    let tar = |root: &Path| sh(root, "tar -c --sort=name . | cksum");
    let mut mount = site.mount("");
    assert_eq!(tar(mount.root()), tar(&site.export));
    wait_for_copies(&mount, 760);
    mount.unmount();
    sh(site.scratch.root(), "umount origin");
    nfs_client(&site, "origin", version, "rw");
    // Each stored record is checked once after a remount, and not again however long tar takes.
    mount.launch.options = "actimeo=600".into();
    let before = rpcs();
    mount.start();
    assert_eq!(tar(mount.root()), tar(&site.export));
    let cost = rpcs() - before;
    eprintln!("NFS {version}: tar after a remount took {cost} RPCs");
    assert_eq!(mount.stat("bytes_from_origin"), 0);
    assert!(cost <= 400, "{cost} RPCs");
}

fn the_feed_brings_another_clients_write(version: &str) {
    let site = nfs_site(version, "plain", "actimeo=600");
    site.put("file", "old");
    let mount = site.mount(&format!("actimeo=3600,{}", feed_option(&site.export)));
    wait_for_feed(&mount, "live");
    let other = other_client(&site, version);
    for change in ["true", "printf new > file", "echo more >> file", "echo x > new", "mv new moved"]
    {
        sh(&other, change);
        wait_until_alike(&mount, &site.export, change);
    }
}

fn the_server_may_stop_and_restart(version: &str) {
    let site = nfs_site(version, "plain", "hard,timeo=10,actimeo=1");
    site.put("known/file", "cached");
    site.put("unknown/file", "text");
    let mount = site.mount("actimeo=1,noprefetch");
    names(mount.at("known"));
    mount.cache("known/file");
    let stopped = StoppedServer::new();
    outlast_timeout();
    assert_eq!(mount.text("known/file"), "cached");
    assert_eq!(names(mount.at("known")), ["file"]);
    let mut waiter = Process::spawn(&mut shell(mount.root(), "cp unknown/file copy"));
    wait_until("the outage to show", || mount.status()["state"] == "silent");
    assert!(waiter.is_running());
    drop(stopped);
    assert!(waiter.exit_within(seconds(90)).unwrap().success());
    assert_eq!(fs::read(site.at("copy")).unwrap(), b"text");
    assert_eq!(mount.status()["state"], "online");
}

/// Starts the server again on drop, so that a failure here spares the tests that follow.
struct StoppedServer;

impl StoppedServer {
    fn new() -> StoppedServer {
        sh("/", "rpc.nfsd 0");
        StoppedServer
    }
}

impl Drop for StoppedServer {
    fn drop(&mut self) {
        sh("/", "rpc.nfsd --grace-time 10 --lease-time 10 8");
    }
}
