//! Every way that a mount ends.

use super::*;
use nix::sys::signal::Signal;
use std::fs::{self, File};

#[test]
fn a_signal_unmounts_even_with_a_file_open_and_keeps_the_cache() {
    let site = Site::local();
    site.put("file", "hello");
    let mut mount = site.mount("");
    mount.cache("file");
    for kind in [Signal::SIGINT, Signal::SIGTERM] {
        let _open = File::open(mount.at("file")).unwrap();
        signal(mount.pid(), kind);
        mount.assert_clean_exit();
        mount.start();
        assert_eq!(state(&mount, "file"), "complete");
    }
}

#[test]
fn umount_and_fusermount_end_the_daemon() {
    let site = Site::local();
    for command in ["umount mount", "fusermount3 -u mount"] {
        let mut mount = site.mount("");
        sh(site.scratch.root(), command);
        mount.assert_clean_exit();
    }
}

#[test]
fn a_mount_can_follow_unmount_at_once() {
    let site = Site::local();
    for round in 0..10 {
        run(&mut in_background(&site.launch("")));
        fs::write(site.mountpoint.join(format!("file{round}")), "x").unwrap();
        unmount(&site.mountpoint);
        assert!(!nearcache::protocol::is_live(&site.cache_dir.join("test")));
    }
}

#[test]
fn unmount_names_what_keeps_it_busy_and_lazy_waits_for_nobody() {
    let site = Site::local();
    site.put("sub/file", "hello");
    let mut mount = site.mount("");
    let mut command = nearcache();
    command.arg("unmount").arg(mount.root());

    site.scratch.disk("mount/sub", "tmpfs", 1);
    refused(1, &mut command, "mount/sub is mounted inside it");
    sh(site.scratch.root(), "umount mount/sub");

    let sleeper = Process::spawn(Command::new("sleep").arg("600").current_dir(mount.at("sub")));
    refused(1, &mut command, &format!("sleep (pid {})", sleeper.pid()));
    assert_eq!(mount.text("sub/file"), "hello");
    run(command.arg("--lazy"));
    assert!(!is_mounted(mount.root()));
    drop(sleeper);
    mount.assert_clean_exit();
}

#[test]
fn unmount_leaves_alone_what_is_not_a_nearcache_mount_point() {
    let site = Site::on_disk("tmpfs", 1);
    site.put("sub/file", "x");
    let mount = site.mount("");
    refused(1, nearcache().arg("unmount").arg(&site.export), "not in the mount");
    refused(1, nearcache().arg("unmount").arg(mount.at("sub")), "is not a mount point");
    assert!(is_mounted(&site.export) && is_mounted(mount.root()));
}

#[test]
fn a_dead_mount_is_named_and_either_command_clears_it() {
    let site = Site::local();
    site.put("file", "hello");
    let mut mount = site.mount("");
    mount.kill();
    assert!(fails(0, nearcache().arg("status")).contains("is gone"));
    refused(1, nearcache().arg("stats").arg(mount.root()), "is gone");
    mount.start();
    assert_eq!(mount.text("file"), "hello");
    mount.kill();
    unmount(mount.root());
    assert!(!is_mounted(mount.root()), "dead mounts have piled up");
}

#[test]
fn auto_unmount_clears_the_mount_point_after_a_kill() {
    let site = Site::local();
    site.put("file", "hello");
    let mut mount = site.mount("auto_unmount");
    assert_eq!(mount.text("file"), "hello");
    mount.kill();
    wait_until("the mount to go", || !is_mounted(mount.root()));
}

#[test]
fn an_aborted_connection_clears_the_mount_point_and_is_a_failure() {
    let site = Site::local();
    site.put("file", "hello");
    for options in ["", "allow_other"] {
        let mut mount = site.mount(options);
        let _open = File::open(mount.at("file")).unwrap();
        let forced = nix::mount::umount2(mount.root(), nix::mount::MntFlags::MNT_FORCE);
        assert_eq!(forced, Err(nix::errno::Errno::EBUSY));
        assert_eq!(mount.wait_for_exit().code(), Some(1));
        assert!(!is_mounted(mount.root()));
        assert_eq!(mount.logged("it was aborted"), 1);
    }
}

#[test]
fn auto_unmount_outlasts_a_reload_and_a_crash() {
    let site = Site::local();
    site.put("file", "hello");
    let mut mount = site.mount("auto_unmount,allow_other");
    mount.reload();
    mount.crash();
    assert_eq!(mount.text("file"), "hello");
    mount.kill();
    wait_until("the mount to go", || !is_mounted(mount.root()));
}
