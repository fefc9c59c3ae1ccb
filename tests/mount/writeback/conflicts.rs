//! Work done in an outage, and what becomes of it when a colleague has worked too.

use super::*;
use crate::support::*;
use nix::errno::Errno;
use std::fs;

const FILES: [&str; 12] = [
    "both.txt",
    "appended",
    "we-remove",
    "they-remove",
    "saved",
    "vim",
    "same-size",
    "untouched",
    "twin",
    "gone/file",
    "emptied/file",
    "renamed",
];

const OUR_DAY: &str = "echo ours >both.txt; echo ours >>appended; rm we-remove; echo ours >they-remove
    echo ours >tmp; mv tmp saved; mv vim vim~; echo ours >vim; rm vim~; echo ours >same-size
    echo ours >>untouched; echo equal >tmp; mv tmp twin; echo ours >gone/new; rm -r emptied; mv renamed moved
    echo ours >new; mkdir -p folder/sub; for n in 1 2 3; do echo ours >folder/$n; done; mkdir kind; echo ours >kind/file";

const THEIR_DAY: &str = "echo theirs >both.txt; echo theirs >>appended; echo theirs >we-remove; rm they-remove
    echo theirs >saved; echo theirs >vim; echo OLD >same-size; echo equal >twin; rm -r gone
    echo theirs >emptied/new; echo theirs >renamed; echo theirs >new; mkdir folder; echo theirs >folder/1; echo theirs >kind";

const AFTER: [&str; 27] = [
    "appended.conflict=old|ours",
    "appended=old|theirs",
    "both.conflict.txt=ours",
    "both.txt=theirs",
    "emptied/new=theirs",
    "folder/1.conflict=ours",
    "folder/1=theirs",
    "folder/2=ours",
    "folder/3=ours",
    "gone/new=ours",
    "kind.conflict=ours",
    "kind=theirs",
    "moved=theirs",
    "new.conflict=ours",
    "new=theirs",
    "same-size.conflict=ours",
    "same-size=OLD",
    "saved.conflict=ours",
    "saved=theirs",
    "they-remove.conflict=ours",
    "twin=equal",
    "untouched=old|ours",
    "vim.conflict=ours",
    "vim=theirs",
    "we-remove=theirs",
    "x=1",
    "y=2",
];

#[test]
fn a_day_offline_is_sent_and_overwrites_nobodys_work() {
    let site = sshfs_site();
    FILES.iter().for_each(|name| site.put(name, "old\n"));
    let mut mount = site.mount("writeback");
    snapshot(mount.root());
    wait_for_copies(&mount, FILES.len());
    site.link().cut();
    wait_for_state(&mount, "offline");
    sh(mount.root(), OUR_DAY);
    let ours = snapshot(mount.root());

    assert!(failure(&["unmount"], mount.root()).contains("the next mount sends them"));
    mount.assert_clean_exit();
    mount.start();
    sh(mount.root(), "echo 1 >x");
    mount.kill();
    mount.start();
    sh(mount.root(), "echo 2 >y");
    let mut now = snapshot(mount.root());
    now.retain(|path, _| !["x", "y"].contains(&path.to_str().unwrap()));
    assert_eq!(now, ours);
    assert!(failure(&["sync", "--timeout", "0.2"], mount.root()).contains("the origin is away"));

    sh(&site.export, THEIR_DAY);
    site.link().remount();
    let complaint = failure(&["sync"], mount.root());
    assert_eq!(texts(&site.export), AFTER, "{complaint}");
    for name in ["both.txt", "we-remove", "emptied", "kind", "folder/1"] {
        assert!(complaint.contains(&format!("/{name}: conflict: ")), "{name}: {complaint}");
    }
    sync(&mount);
    wait_until("the mount to show the origin's state", || {
        try_snapshot(mount.root()).ok() == Some(snapshot(&site.export))
    });
}

pub fn a_change_that_the_client_has_not_noticed_is_found(site: Site) {
    ["edited", "replaced", "removed"].iter().for_each(|name| site.put(name, "old"));
    let mount = site.mount(HELD);
    snapshot(mount.root());
    sh(
        mount.root(),
        "echo ours >edited; echo ours >tmp; mv tmp replaced; rm removed; echo ours >new",
    );
    sh(&site.export, "for name in edited replaced removed new; do echo theirs >$name; done");
    failure(&["sync"], mount.root());
    let want = [
        "edited.conflict=ours",
        "edited=theirs",
        "new.conflict=ours",
        "new=theirs",
        "removed=theirs",
        "replaced.conflict=ours",
        "replaced=theirs",
    ];
    assert_eq!(texts(&site.export), want);
}

cases!(a_change_that_the_client_has_not_noticed_is_found: sshfs = sshfs_site());

#[test]
fn bytes_are_compared_where_the_timestamp_could_have_repeated() {
    let site = sshfs_site();
    let mount = site.mount(&format!("{HELD},actimeo=600"));
    sh(mount.root(), "echo one >same; echo one >other");
    sync(&mount);
    sh(&site.export, "cp -p other date; echo ONE >other; touch -r date other; rm date");
    sh(mount.root(), "echo two >same; echo two >other");
    failure(&["sync"], mount.root());
    assert_eq!(texts(&site.export), ["other.conflict=two", "other=ONE", "same=two"]);
}

#[test]
fn a_writer_follows_its_file_to_the_name_beside() {
    let site = Site::local();
    let mount = site.mount(HELD);
    let mut log = fs::File::create(mount.at("log")).unwrap();
    std::io::Write::write_all(&mut log, b"ours").unwrap();
    site.put("log", "theirs");
    failure(&["sync"], mount.root());
    wait_until("theirs to show", || mount.text("log") == "theirs");
    std::io::Write::write_all(&mut log, b" too").unwrap();
    close(log).unwrap();
    sync(&mount);
    assert_eq!(texts(&site.export), ["log.conflict=ours too", "log=theirs"]);
}

#[test]
fn what_is_changed_under_a_lock_in_an_outage_goes_aside_together() {
    let site = sshfs_site();
    ["db/main", "db/index", "free/main", "free/index"]
        .iter()
        .for_each(|name| site.put(name, "old\n"));
    let mount = site.mount("writeback");
    snapshot(mount.root());
    wait_for_copies(&mount, 4);
    site.link().cut();
    wait_for_state(&mount, "offline");
    let work = "for d in db free; do flock $d/main sh -ec \"! flock -n $d/main true; echo ours >>$d/main; echo ours >>$d/index\"; done";
    sh(mount.root(), work);
    sh(&site.export, "echo theirs >>db/index");
    site.link().remount();
    failure(&["sync"], mount.root());
    let want = [
        "db/index.conflict=old|ours",
        "db/index=old|theirs",
        "db/main.conflict=old|ours",
        "db/main=old",
        "free/index=old|ours",
        "free/main=old|ours",
    ];
    assert_eq!(texts(&site.export), want);
}

#[test]
fn in_an_outage_a_write_past_max_pending_gives_enospc_and_an_uncached_file_is_not_changed() {
    let site = sshfs_site();
    site.put("uncached", "old");
    let mount = site.mount("writeback,max_pending=1M,noprefetch");
    names(mount.root());
    site.link().cut();
    wait_for_state(&mount, "offline");
    (0..10).for_each(|n| fs::write(mount.at("saved"), seeded(n, 400 * KIB)).unwrap());
    assert_eq!(errno(fs::write(mount.at("big"), seeded(1, 2 * MIB))), Errno::ENOSPC);
    assert!(!shell(mount.root(), "echo x >>uncached").output().unwrap().status.success());
    fs::remove_file(mount.at("big")).unwrap();
    site.link().remount();
    sync(&mount);
    assert_eq!(names(&site.export), ["saved", "uncached"]);
    assert_bytes(&fs::read(site.at("saved")).unwrap(), &seeded(9, 400 * KIB));
}

#[test]
fn an_outage_that_is_first_noticed_at_max_pending_gives_enospc_and_a_removal_makes_room() {
    let site = sshfs_site();
    let mount = site.mount("writeback,max_pending=1M,actimeo=600");
    sh(mount.root(), "ls; echo x >first; ls -l");
    sync(&mount);
    site.link().cut();
    let output =
        shell(mount.root(), "head -c 3M /dev/zero >big.tmp; sync big.tmp").output().unwrap();
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert!(complaint.contains("No space left"), "{complaint}");
    sh(mount.root(), "rm big.tmp; head -c 500K /dev/zero >small");
    site.link().remount();
    sync(&mount);
    assert_eq!(names(&site.export), ["first", "small"]);
}

#[test]
fn their_file_is_known_in_an_outage_that_follows_a_conflict() {
    let site = sshfs_site();
    site.put("file", "old");
    let mount = site.mount(&format!("{HELD},actimeo=600"));
    sh(mount.root(), "ls; cat file; echo ours >file");
    site.put("file", "theirs");
    failure(&["sync"], mount.root());
    wait_until("theirs to show", || size(mount.at("file")) == 6);
    site.link().quiet();
    site.link().cut();
    wait_for_state(&mount, "offline");
    assert_eq!((names(mount.root()).len(), size(mount.at("file"))), (2, 6));
}

#[test]
fn pending_changes_never_go_to_another_source() {
    let site = Site::on_disk("tmpfs", 8);
    let mut mount = site.mount(HELD);
    sh(mount.root(), "ls; echo ours >file");
    mount.kill();
    sh(site.scratch.root(), &format!("mount -t tmpfs other {}", site.origin.display()));
    mount.start();
    assert!(failure(&["sync", "--timeout", "1"], mount.root()).contains("still pending"));
    assert_eq!((names(&site.export).len(), mount.text("file")), (0, "ours\n".into()));
    sh(site.scratch.root(), &format!("umount -l {}", site.origin.display()));
    sync(&mount);
    assert_eq!(texts(&site.export), ["file=ours"]);
}

#[test]
fn a_new_file_takes_a_name_that_has_become_free() {
    let site = Site::local();
    site.put("last", "old");
    let mount = site.mount(&format!("{HELD},actimeo=600"));
    sh(mount.root(), "ls -l; echo new >tmp; mv tmp last");
    fs::remove_file(site.at("last")).unwrap();
    sync(&mount);
    assert_eq!(texts(&site.export), ["last=new"]);
}

#[test]
fn a_listing_does_not_make_their_change_ours_to_remove() {
    let site = Site::local();
    site.put("file", "old");
    let mount = site.mount(&format!("{HELD},actimeo=0"));
    sh(mount.root(), "echo new >tmp; mv tmp file; rm file; echo x >other");
    mount.command(&["sync"], "other");
    site.put("file", "theirs");
    names(mount.root());
    failure(&["sync"], mount.root());
    assert_eq!(texts(&site.export), ["file=theirs", "other=x"]);
}

#[test]
fn a_link_to_the_very_same_bytes_is_no_conflict() {
    let site = Site::local();
    site.put("tmp", "same");
    let mount = site.mount(HELD);
    sh(mount.root(), "ls; ln tmp object; rm tmp");
    site.put("object", "same");
    sync(&mount);
    assert_eq!([texts(&site.export), texts(mount.root())], [["object=same"]; 2]);
}

#[test]
fn a_text_file_that_is_edited_after_a_lock_has_ended_conflicts_alone() {
    let site = sshfs_site();
    ["db", "paper"].iter().for_each(|name| site.put(name, "old\n"));
    let mount = site.mount(HELD);
    snapshot(mount.root());
    wait_for_copies(&mount, 2);
    site.link().cut();
    wait_for_state(&mount, "offline");
    let db = open_rw(mount.at("db"));
    db.lock().unwrap();
    sh(mount.root(), "echo ours >>db");
    db.unlock().unwrap();
    drop(db);
    sh(mount.root(), "echo ours >>paper");
    sh(&site.export, "echo their >>paper");
    site.link().remount();
    failure(&["sync"], mount.root());
    assert_eq!(texts(&site.export), ["db=old|ours", "paper.conflict=old|ours", "paper=old|their"]);
}

fn our_own_changes_are_no_conflict((first, crashes): (fn(&Path), bool)) {
    let site = Site::local();
    let files: Vec<_> = (0..50).map(|n| n.to_string()).collect();
    files.iter().for_each(|name| site.put(name, "old"));
    let mut mount = site.mount(&format!("{HELD},actimeo=600,noprefetch"));
    sh(mount.root(), "ls -l");
    files.iter().for_each(|name| first(&mount.at(name)));
    sync(&mount);
    if crashes {
        mount.crash();
    }
    files.iter().for_each(|name| fs::remove_file(mount.at(name)).unwrap());
    sync(&mount);
    assert!(names(&site.export).is_empty());
}
cases!(our_own_changes_are_no_conflict:
    after_a_crash = (|path| chmod(path, 0o600), true),
    after_a_link_has_come_and_gone = (|path| {
        let other = path.with_extension("link");
        fs::hard_link(path, &other).and_then(|()| fs::remove_file(other)).unwrap();
    }, false),
);
