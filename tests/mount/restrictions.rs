//! What the origin's mounts forbid stays forbidden, and the origin has the last word on rights.

use crate::fickle_origin::{self, FickleOrigin, Mood};
use crate::rig::*;
use crate::support::*;
use nix::errno::Errno;
use std::fs::{self, File};
use std::path::Path;

const USER: u32 = 2001;

/// A site with a filesystem of these options at `place` in its origin.
fn restricted(place: &str, options: &str) -> Site {
    let site = Site::local();
    site.scratch.folder(Path::new("export").join(place));
    sh(&site.export, &format!("mount -t tmpfs -o mode=755,{options} none \"$PWD/{place}\""));
    site
}

fn links_are_shown_but_not_followed((place, options): (&str, &str)) {
    let site = restricted(place, "nosymfollow");
    sh(site.at(place), "echo text >file; ln -s file link");
    let mount = site.mount(options);
    for root in [&site.export, mount.root(), mount.root()] {
        assert_eq!(fs::read_link(root.join(place).join("link")).unwrap(), Path::new("file"));
        assert_eq!(errno(fs::read(root.join(place).join("link"))), Errno::ELOOP);
    }
}
cases!(links_are_shown_but_not_followed:
    at_the_top = ("", "rw"),
    shared = ("", "allow_other"),
    below_the_top = ("below", "rw"),
);

fn a_filesystem_below_the_top_runs_no_program(options: &str) {
    let site = restricted("below", "noexec");
    sh(&site.export, "cp /bin/true program; cp program below; ln -s program link");
    let mount = site.mount(options);
    for _ in ["cold", "cached"] {
        let said = sh(mount.root(), "./link; cmp program below/program; ! below/program 2>&1");
        assert!(said.contains("Permission denied"), "{said}");
    }
}
cases!(a_filesystem_below_the_top_runs_no_program: plain = "rw", fastopen = "ro,fastopen");

#[test]
fn a_filesystem_below_the_top_grants_no_id_and_opens_no_device() {
    let site = restricted("below", "nosuid,nodev");
    sh(
        &site.export,
        "for to in . below; do install -m4755 /usr/bin/id $to; mknod $to/null c 1 3; done",
    );
    let mount = site.mount("allow_other,suid,dev");
    assert_eq!(as_user(USER, &[], || sh(mount.root(), "./id -u; below/id -u")), "0\n2001\n");
    assert!(File::open(mount.at("null")).is_ok() && File::open(mount.at("below/null")).is_err());
}

#[test]
fn a_right_that_no_mode_shows_lapses_while_another_user_keeps_the_files_fresh() {
    let site = Site::local();
    let (origin, _session) = FickleOrigin::mount(&site.origin);
    let mount = site.mount("allow_other,actimeo=1");
    let read = |user| as_user(user, &[], || fs::read(mount.at("file")));
    let list = |user| as_user(user, &[], || fs::read_dir(mount.root()).map(Iterator::count));
    assert!(read(USER).is_ok() && list(USER).is_ok());
    origin.set(Mood::Bars(USER));
    outlast_timeout();
    assert!(read(USER + 1).is_ok() && list(USER + 1).is_ok());
    assert_eq!((errno(read(USER)), errno(list(USER))), (Errno::EACCES, Errno::EACCES));
    origin.set(Mood::Well);
    assert_eq!(read(USER).unwrap(), fickle_origin::TEXT);
}

#[test]
fn where_the_origin_decides_nobody_gains_from_what_another_has_cached() {
    let site = Site::local();
    site.put("private/open/file", "secret");
    let script =
        "chmod 700 private; echo secret >own; chmod 600 own; install -m744 /bin/true program
        mkfifo -m600 pipe; chown -R 2001 *";
    sh(&site.export, script);
    let mount = site.mount("allow_other,permissions=origin,actimeo=600");
    let uses = [
        "stat private/open/file",
        "ls private",
        "cd private",
        "cat own",
        "./program",
        "exec 3<>pipe",
        "echo more >>own",
        "chmod 600 own",
    ];
    for script in uses.repeat(2) {
        as_user(USER, &[], || sh(mount.root(), script));
        as_user(USER + 1, &[], || sh(mount.root(), &format!("! ({script}) 2>&1")));
    }
}

#[test]
fn an_overlay_stacks_on_a_mount_whose_cache_is_on_one() {
    let site = Site::local().cache_on("overlay", 64);
    site.put("file", "text");
    let _mount = site.mount("nopassthrough");
    let script = "mkdir upper work merged
        mount -t overlay -o lowerdir=mount,upperdir=upper,workdir=work overlay merged
        cat merged/file; umount merged";
    assert_eq!(sh(site.scratch.root(), script), "text");
}
