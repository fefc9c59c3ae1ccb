//! What the origin or the cache disk refuses, and changes from several users.

use super::*;
use crate::support::*;
use crate::users::{OWNER, STRANGER, TEAM};
use nix::errno::Errno;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::process::Command;

#[test]
fn a_full_origin_loses_nothing_and_removals_make_room() {
    let site = Site::on_disk("tmpfs", 4);
    site.put("ballast", seeded(1, 3 * MIB));
    site.put("ref", "old");
    let mount = site.mount(HELD);
    fs::write(mount.at("object"), seeded(2, 2 * MIB)).unwrap();
    sh(mount.root(), "echo new >tmp; mv tmp ref; echo small >small");
    assert!(failure(&["sync"], mount.root()).contains("/object: refused: No space left"));
    assert_eq!(pending(&mount), ["refused new object", "waiting changed ref"]);
    assert_eq!(
        (mount.status()["refused_changes"].as_u64(), mount.logged("stays pending")),
        (Some(1), 1)
    );
    assert_eq!(names(&site.export), ["ballast", "ref", "small"]);
    fs::remove_file(mount.at("ballast")).unwrap();
    sync(&mount);
    assert_same_tree(&site.export, mount.root());
    assert_eq!(names(&site.export), ["object", "ref", "small"]);
}

#[test]
fn two_users_changes_go_out_as_their_own_and_a_revoked_right_holds_up_only_one() {
    let site = Site::local();
    sh(
        &site.export,
        "mkdir -m 770 team; chgrp 3000 team; mkdir -m 777 open out; mkdir -m 700 closed",
    );
    let (mount, program) = (site.mount(&format!("{HELD},allow_other")), site.public_program());
    let ask = |user, arguments: &[&str]| {
        as_user(user, &[], || {
            Command::new(&program).args(arguments).arg(mount.root()).output().unwrap()
        })
    };
    as_user(OWNER, &[TEAM], || {
        sh(mount.root(), "umask 0; echo a >open/shared; echo mine >team/file")
    });
    as_user(STRANGER, &[], || {
        sh(mount.root(), "echo b >>open/shared; echo c >open/tmp; mv open/tmp open/own")
    });
    assert_eq!(
        as_user(OWNER, &[], || errno(fs::write(mount.at("closed/file"), ""))),
        Errno::EACCES
    );
    chmod(site.at("team"), 0o700);

    assert!(failure(&["sync"], mount.root()).contains("team/file: refused: Permission denied"));
    assert_eq!(texts(&site.export), ["open/own=c", "open/shared=a|b"]);
    let owner = |name| fs::metadata(site.at(name)).unwrap().uid();
    assert_eq!((owner("open/shared"), owner("open/own")), (OWNER, STRANGER));

    let out = site.at("out");
    assert!(!ask(STRANGER, &["pending", "--discard"]).status.success());
    assert!(
        ask(STRANGER, &["pending", "--save", out.to_str().unwrap()]).status.success()
            && names(&out).is_empty()
    );
    assert!(ask(OWNER, &["pending", "--save", out.to_str().unwrap()]).status.success());
    assert_eq!(texts(&out), ["team/file=mine"]);
    chmod(site.at("team"), 0o770);
    assert!(ask(OWNER, &["sync"]).status.success());
    assert_eq!(owner("team/file"), OWNER);
}

#[test]
fn discarding_shows_the_origins_state_again() {
    let site = Site::local();
    ["edited", "removed/file", "renamed", "kept"].iter().for_each(|name| site.put(name, "old"));
    let (mount, before) = (site.mount(HELD), snapshot(&site.export));
    snapshot(mount.root());
    sh(
        mount.root(),
        "echo new >>edited; rm -r removed; mv renamed other; mkdir -p a/b; echo new >a/b/c; echo new >kept",
    );
    for name in ["edited", "removed/file", "other", "a"] {
        run(nearcache().args(["pending", "--discard"]).arg(mount.at(name)));
    }
    assert_eq!(pending(&mount), ["waiting changed kept"]);
    assert_eq!(texts(mount.root()), ["edited=old", "kept=new", "removed/file=old", "renamed=old"]);
    mount.command(&["pending", "--discard"], "");
    sync(&mount);
    assert_eq!((snapshot(mount.root()), snapshot(&site.export)), (before.clone(), before));
}

fn a_folders_mode_does_not_overtake_the_work_in_it(work: &str) {
    let site = Site::local();
    sh(&site.export, "mkdir -p old/deep; chown -R 2001 .");
    let mount = site.mount(&format!("{HELD},allow_other"));
    as_user(OWNER, &[], || sh(mount.root(), work));
    sync(&mount);
    assert_same_tree(&site.export, mount.root());
    assert!(texts(&site.export).iter().any(|text| text.ends_with("/file=a|b")));
}
cases!(a_folders_mode_does_not_overtake_the_work_in_it:
    appended = "mkdir d; echo a >d/file; chmod 555 d; echo b >>d/file",
    open = "mkdir d; touch d/{1,2,3}; exec 3>d/file; echo a >&3; chmod 555 d; touch other; echo b >&3",
    deeper = "printf 'a\\nb' >old/deep/file; chmod 600 old",
    opened_again = "chmod 600 old; chmod 700 old; printf 'a\\nb' >old/deep/file; chmod 500 old/deep",
);

#[test]
fn a_chmod_through_the_mount_lets_a_refused_change_go() {
    let site = Site::local();
    sh(&site.export, "mkdir d; chown 2001 d");
    let mount = site.mount(&format!("{HELD},allow_other"));
    as_user(OWNER, &[], || sh(mount.root(), "echo text >d/file"));
    chmod(site.at("d"), 0o555);
    failure(&["sync"], mount.root());
    as_user(OWNER, &[], || chmod(mount.at("d"), 0o750));
    sync(&mount);
    assert_eq!(texts(&site.export), ["d/file=text"]);
}

#[test]
fn discarding_a_symlink_spares_its_target() {
    let site = Site::local();
    let mount = site.mount(HELD);
    sh(mount.root(), "echo text >target; ln -s target link");
    mount.command(&["pending", "--discard"], "link");
    assert_eq!(pending(&mount), ["waiting new target"]);
}

#[test]
fn discarding_gives_up_no_bytes_beyond_its_paths() {
    let site = Site::local();
    site.put("a", "old");
    let mount = site.mount(HELD);
    sh(mount.root(), "mv a b; echo new >a");
    assert!(failure(&["pending", "--discard"], &mount.at("b")).contains("written to a would be"));
    sync(&mount);
    assert_eq!(texts(&site.export), ["a=new", "b=old"]);
}

#[test]
fn discarding_a_change_that_the_origin_has_taken_in_part_says_so() {
    let site = Site::on_disk("tmpfs", 1);
    site.put("file", seeded(1, 600 * KIB));
    let mount = site.mount(HELD);
    mount.cache("file");
    fs::write(mount.at("file"), seeded(2, 2 * MIB)).unwrap();
    failure(&["sync"], mount.root());
    assert!(
        failure(&["pending", "--discard"], mount.root())
            .contains("/file: the origin had taken a part")
    );
    assert_same_tree(mount.root(), &site.export);
}

#[test]
fn pending_data_leaves_min_free_alone_in_an_outage() {
    let site = sshfs_site().cache_on("tmpfs", 24);
    let mount = site.mount("writeback,min_free=12M,max_pending=none");
    names(mount.root());
    site.link().cut();
    wait_for_state(&mount, "offline");
    let refused = (0..4).find_map(|n| fs::write(mount.at(n.to_string()), seeded(n, 6 * MIB)).err());
    assert_eq!(refused.unwrap().raw_os_error(), Some(libc::ENOSPC));
    let free = mount.status()["free_bytes"].as_u64().unwrap();
    assert!(free > 11 * MIB as u64, "{free}");
    site.link().remount();
    sync(&mount);
}

fn with_a_bad_cache_disk_writes_go_through_in_order(harm: &str) {
    let site = Site::local().cache_on("ext4", 32);
    let mount = site.mount(HELD);
    sh(mount.root(), "mkdir d; echo one >d/log");
    sh(site.scratch.root(), harm);
    fs::write(mount.at("d/big"), seeded(1, 3 * MIB)).unwrap();
    sh(mount.root(), "echo two >>d/log; mv d/big d/moved");
    sync(&mount);
    assert_eq!(fs::read(site.at("d/log")).unwrap(), b"one\ntwo\n");
    assert_bytes(&fs::read(site.at("d/moved")).unwrap(), &seeded(1, 3 * MIB));
    assert_same_tree(mount.root(), &site.export);
}
cases!(with_a_bad_cache_disk_writes_go_through_in_order:
    full = "cat /dev/zero >disk/ballast 2>/dev/null || true",
    read_only = "mount -o remount,abort disk",
    deleted = "rm -r disk/cache; sleep 1",
);

#[test]
fn without_room_only_a_removal_from_another_session_goes_ahead() {
    let site = Site::on_disk("tmpfs", 4);
    site.put("input", seeded(1, 3 * MIB));
    site.put("other", "");
    let mount = site.mount(HELD);
    sh(mount.root(), "ls; gzip input; setsid -w rm other");
    assert!(failure(&["sync"], mount.root()).contains("/input.gz: refused: No space left"));
    failure(&["sync"], mount.root());
    assert_eq!(names(&site.export), ["input"]);
    sh(site.scratch.root(), "mount -o remount,size=8M export");
    sync(&mount);
    assert_eq!(names(&site.export), ["input.gz"]);
}

fn saves_behind_refused_files_arrive(cure: &str) {
    let site = Site::on_disk("tmpfs", 1);
    ["doc", "notes"].into_iter().for_each(|name| site.put(name, "old"));
    let mount = site.mount(HELD);
    let work = "ls -l; save() { echo $2 >tmp; mv tmp $1; }; fill() { head -c 2M /dev/urandom >$1; }
        fill big1; save notes 1; save doc 1; fill big2; save notes 2";
    sh(mount.root(), work);
    assert!(failure(&["sync"], mount.root()).contains("No space left"));
    sh(site.scratch.root(), cure);
    // The second file is refused only once the first has made way.
    command(&["sync", "--timeout", "60"], mount.root());
    sync(&mount);
    assert_eq!(sh(&site.export, "cat doc notes"), "1\n2\n");
    assert_same_tree(&site.export, mount.root());
}
cases!(saves_behind_refused_files_arrive:
    once_there_is_room = "mount -o remount,size=8M export",
    once_those_are_removed = "rm mount/big1 mount/big2",
);

#[test]
fn what_only_the_origin_can_judge_fails_at_the_call_in_an_outage() {
    let site = sshfs_site();
    let mount = site.mount(HELD);
    names(mount.root());
    site.link().cut();
    wait_for_state(&mount, "offline");
    assert_eq!(errno(std::os::unix::net::UnixListener::bind(mount.at("socket"))), Errno::EHOSTDOWN);
    site.link().remount();
    assert!(pending(&mount).is_empty());
}
