//! Who may use which command, and the mounts of ordinary users.

use super::*;
use std::fs;

/// fusermount3 wants a user that has a name.
const NOBODY: u32 = 65534;

#[test]
fn any_user_may_warm_and_see_what_they_can_read_and_no_more() {
    let site = Site::local();
    for name in ["public", "secret", "closed/inner", "team"] {
        site.put(name, name);
    }
    sh(&site.export, "chmod 600 secret; chmod 700 closed; chgrp 4242 team; chmod 640 team");
    let program = site.public_program();
    let mount = site.mount("allow_other,noprefetch");
    mount.command(&["status"], "");
    let command = |words: &[&str], name: &str| {
        let mut command = Command::new(&program);
        command.args(words).arg(mount.at(name));
        command
    };
    as_user(NOBODY, &[], || {
        run(&mut command(&["warm"], "public"));
        assert!(run(&mut command(&["status"], "public")).contains("complete"));
        for name in ["secret", "closed/inner", "team"] {
            for verb in ["warm", "status"] {
                assert!(
                    fails(1, &mut command(&[verb], name)).contains("Permission denied"),
                    "{verb} {name}"
                );
            }
        }
        let listing = command(&["status"], "").output().unwrap();
        let shown = String::from_utf8(listing.stdout).unwrap();
        assert!(
            shown.contains("public") && !shown.contains("secret") && !shown.contains("inner"),
            "{shown}"
        );
        for verb in [&["evict"][..], &["refresh"], &["verify"], &["stats"], &["warm", "--pin"]] {
            refused(1, &mut command(verb, ""), "root");
        }
        refused(1, command(&["set"], "").arg("max_size=1M"), "root");
        fails(1, &mut command(&["unmount"], ""));
    });
    assert_eq!(mount.copies().len(), 1);
    assert_eq!(mount.status()["max_bytes"], Value::Null);
    as_user(NOBODY, &[4242], || run(&mut command(&["warm"], "team")));
    assert_eq!(state(&mount, "team"), "complete");
}

#[test]
fn without_allow_other_a_stranger_gets_nothing() {
    let site = Site::local();
    site.put("public", "x");
    let program = site.public_program();
    let mount = site.mount("");
    as_user(NOBODY, &[], || {
        for verb in ["warm", "status"] {
            fails(1, Command::new(&program).arg(verb).arg(mount.at("public")));
        }
    });
    assert_eq!(mount.copies(), []);
}

/// Gives this test's own mount namespace a `/dev/fuse` with the given mode.
pub(super) fn fuse_device(site: &Site, mode: &str) {
    let folder = site.scratch.disk("dev", "tmpfs", 1);
    sh(folder, &format!("mknod -m {mode} fuse c 10 229; mount --bind fuse /dev/fuse"));
}

#[test]
fn an_ordinary_user_mounts_with_a_cache_in_their_home() {
    let site = Site::local();
    fuse_device(&site, "666");
    site.put("a, \\b/file", "hello");
    let (origin, home) = (site.at("a, \\b"), site.scratch.folder("home"));
    sh(site.scratch.root(), &format!("chown -R {NOBODY} export mount home"));
    let program = site.public_program();
    let command = |verb: &str| {
        let mut command = Command::new(&program);
        command.arg(verb).env("HOME", &home).env_remove("XDG_CACHE_HOME");
        command
    };
    let mount = |options: &str| {
        let mut command = command("mount");
        command.args([&origin, &site.mountpoint]).args(["-o", options]);
        command
    };
    let status = || json(command("status").arg("--json"))["mounts"][0].take();
    as_user(NOBODY, &[], || {
        refused(1, &mut mount("allow_other"), "allow_other needs root");
        run(&mut mount("min_free=0,noexec"));
        assert_eq!(findmnt("source", &site.mountpoint), origin.to_str().unwrap());
        assert_flags(&site.mountpoint, "rw,nosuid,nodev,noexec");
        assert_eq!(sh(&site.mountpoint, "cat file; echo mine >new"), "hello");
        run(command("warm").arg("--pin").arg(site.mountpoint.join("file")));
        assert_eq!(status()["cache_dir"], home.join(".cache/nearcache").to_str().unwrap());
        assert_eq!(status()["passthrough"], false);

        let pid = || status()["pid"].as_u64().unwrap() as u32;
        let (open, first) = (fs::File::open(site.mountpoint.join("file")).unwrap(), pid());
        run(command("reload").arg(&site.mountpoint));
        assert_ne!(pid(), first);
        signal(pid(), nix::sys::signal::Signal::SIGKILL);
        assert_eq!(std::io::read_to_string(open).unwrap(), "hello");
        assert_eq!(sh(&site.mountpoint, "cat file"), "hello");
        assert_eq!(status()["restarts"], 1);

        signal(family(pid()).unwrap().0, nix::sys::signal::Signal::SIGKILL);
        wait_until("the mount to die", || nix::sys::statfs::statfs(&site.mountpoint).is_err());
        assert!(fails(0, &mut mount("min_free=0")).contains("cleared the dead mount"));
    });
    run(command("stats").arg(&site.mountpoint));
    as_user(NOBODY, &[], || {
        let open = fs::File::open(site.mountpoint.join("file")).unwrap();
        refused(1, command("unmount").arg(&site.mountpoint), "it is busy");
        drop(open);
        run(command("unmount").arg(&site.mountpoint));
    });
    assert!(!is_mounted(&site.mountpoint));
    assert_eq!(fs::read(origin.join("new")).unwrap(), b"mine\n");
}

#[test]
fn no_access_to_the_fuse_device_is_explained() {
    let site = Site::local();
    fuse_device(&site, "600");
    let mut launch = site.launch("");
    launch.command = vec![site.public_program().into()];
    as_user(NOBODY, &[], || refused(1, &mut in_background(&launch), "cannot open /dev/fuse"));
}

#[test]
fn an_ordinary_users_mount_follows_no_forbidden_link_and_auto_unmount_clears_it() {
    let site = Site::on_disk("tmpfs", 1);
    fuse_device(&site, "666");
    let script = format!(
        "echo text >export/file; ln -s file export/link; mkdir cache
        chown -R {NOBODY} export mount cache; mount -o remount,bind,nosymfollow export"
    );
    sh(site.scratch.root(), &script);
    let (program, mut launch) = (site.public_program(), site.launch("auto_unmount,nocleaner"));
    launch.command = vec![program.clone().into()];
    as_user(NOBODY, &[], || {
        run(&mut in_background(&launch));
        assert_eq!(errno(fs::read(site.mountpoint.join("link"))), nix::errno::Errno::ELOOP);
    });
    let status = json(Command::new(&program).args(["status", "--json"]));
    let mut mounts = status["mounts"].as_array().unwrap().iter();
    let ours = mounts.find(|it| it["mountpoint"] == site.mountpoint.to_str().unwrap()).unwrap();
    let holder = family(ours["pid"].as_u64().unwrap() as u32).unwrap().0;
    signal(holder, nix::sys::signal::Signal::SIGKILL);
    wait_until("the mount to go", || !is_mounted(&site.mountpoint));
}
