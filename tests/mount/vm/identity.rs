//! Inode numbers: those that a server uses again, and those that programs go by.

use super::servers::*;
use crate::rig::*;
use crate::support::*;
use nix::errno::Errno;
use nix::fcntl::{PosixFadviseAdvice::POSIX_FADV_DONTNEED, posix_fadvise};
use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify};
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::{DirEntryExt, FileExt, MetadataExt};
use std::path::{Path, PathBuf};

fn number(path: impl AsRef<Path>) -> u64 {
    fs::symlink_metadata(path).unwrap().ino()
}

/// Removes the server's file `old`, and makes `new` with its inode number.
fn reuse_number(site: &Site, old: &str, new: &str, contents: &[u8]) {
    let wanted = number(site.at(old));
    // Lower numbers may be free, and the server lets go of a file a moment after its removal.
    let spares = tempfile::tempdir_in(&site.export).unwrap();
    fs::remove_file(site.at(old)).unwrap();
    let mut count = 0;
    wait_until("the server to use the number again", || {
        (0..50).any(|_| {
            fs::write(site.at(new), contents).unwrap();
            count += 1;
            let found = number(site.at(new)) == wanted;
            if !found {
                fs::rename(site.at(new), spares.path().join(count.to_string())).unwrap();
            }
            found
        })
    });
    backdate(site.at(new));
}

fn an_open_file_is_not_the_one_that_gets_its_number((version, new_name): (&str, &str)) {
    let site = nfs_site(version, "plain", "actimeo=1");
    let [old, new] = [b'A', b'B'].map(|letter| vec![letter; 8 * KIB]);
    site.put("file", &old);
    let mut mount = site.mount("actimeo=1");
    mount.cache("file");
    mount.assert_no_leak();
    let file = File::open(mount.at("file")).unwrap();
    assert_eq!(read_range(&file, 0, 4), b"AAAA");
    reuse_number(&site, "file", new_name, &new);
    // Once for the NFS client's cache and once for ours.
    outlast_timeout();
    outlast_timeout();
    for _ in 0..2 {
        posix_fadvise(&file, 0, 0, POSIX_FADV_DONTNEED).unwrap();
        assert_bytes(&read_range(&file, 0, old.len()), &old);
        assert_bytes(&mount.read(new_name), &new);
    }
}
in_vm!(an_open_file_is_not_the_one_that_gets_its_number:
    v3 = ("3", "file"),
    v4_2 = ("4.2", "file"),
    v3_under_another_name = ("3", "other"),
    v4_2_under_another_name = ("4.2", "other"),
);

/// The server keeps the name of a removed file until its last close, and lets nobody open it.
#[test]
#[ignore = "needs scripts/test-nfs"]
fn a_name_whose_removal_is_pending_on_smb_is_free_after_the_close() {
    let site = smb_site("closetimeo=0,actimeo=0");
    let mount = site.mount("actimeo=600");
    let paths = [site.origin.join("bare"), mount.at("cached")];
    // The daemon closes its own descriptor in the background, so this is a race. Now and then the SMB
    // client loses one of its own, with no mount in front of it too.
    let mut late = Vec::new();
    for path in paths.into_iter().cycle().take(40) {
        let file = open_rw(&path);
        file.write_all_at(b"old", 0).unwrap();
        fs::remove_file(&path).unwrap();
        assert_eq!(errno(fs::read(&path)), Errno::ENOENT, "{path:?}");
        assert_eq!(read_range(&file, 0, 3), b"old");
        close(file).unwrap();
        if fs::write(&path, "new").is_err() {
            wait_until("the name to be free", || fs::write(&path, "new").is_ok());
            late.push(path.clone());
        }
        assert_eq!(fs::read(&path).unwrap(), b"new");
    }
    assert!(late.iter().filter(|path| path.ends_with("cached")).count() <= 2, "{late:?}");
}

#[test]
#[ignore = "needs scripts/test-nfs"]
fn a_write_on_smb_shows_under_a_hard_link_before_the_close() {
    let site = smb_site("cache=none,actimeo=0");
    let mount = site.mount("actimeo=600");
    for top in [site.origin.join("bare"), mount.at("cached")] {
        let [one, other] = ["one", "other"].map(|name| top.join(name));
        fs::create_dir(&top).unwrap();
        fs::write(&one, "x").unwrap();
        fs::hard_link(&one, &other).unwrap();
        let file = open_rw(&one);
        for size in 1..10 {
            assert_eq!(fs::metadata(&other).unwrap().len(), size, "{top:?}");
            file.write_all_at(b"x", size).unwrap();
        }
    }
}

/// The number of each path by `stat`, which a listing must agree with.
fn numbers(root: &Path) -> BTreeMap<PathBuf, u64> {
    let mut found = BTreeMap::from([(PathBuf::new(), number(root))]);
    for folder in [root, &root.join("folder")] {
        for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
            assert_eq!(entry.ino(), number(entry.path()), "{:?} in its listing", entry.path());
            found.insert(entry.path().strip_prefix(root).unwrap().into(), entry.ino());
        }
    }
    found
}

fn inode_numbers_are_the_origins(site: Site) {
    sh(&site.export, "mkdir folder; echo text | tee file folder/file; ln file folder/link");
    let mut mount = site.mount("");
    assert_eq!(number(mount.at("folder/file")), number(site.origin.join("folder/file")));
    let made = File::create(mount.at("made")).unwrap().metadata().unwrap();
    assert_eq!(made.ino(), number(site.origin.join("made")));
    let wanted = numbers(&site.origin);
    assert_eq!(numbers(mount.root()), wanted);
    mount.remount();
    assert_eq!(numbers(mount.root()), wanted, "after a remount");
    mount.unmount();
    mount.launch.cache_id = "empty".into();
    mount.start();
    assert_eq!(numbers(mount.root()), wanted, "with a new cache");
}
in_vm!(inode_numbers_are_the_origins:
    v3 = nfs_site("3", "plain", "rw"),
    v4_2 = nfs_site("4.2", "plain", "rw"),
    smb = smb_site("rw"),
);

/// The files of `src` that `git status` opens. It must find nothing changed.
fn opened_by_git_status(root: &Path) -> Vec<std::ffi::OsString> {
    let watch = Inotify::init(InitFlags::IN_NONBLOCK | InitFlags::IN_CLOEXEC).unwrap();
    watch.add_watch(&root.join("src"), AddWatchFlags::IN_OPEN).unwrap();
    assert_eq!(sh(root, "git --no-optional-locks status --porcelain"), "");
    match watch.read_events() {
        Err(Errno::EAGAIN) => Vec::new(),
        events => events.unwrap().into_iter().filter_map(|event| event.name).collect(),
    }
}

fn git_status_opens_no_file((site, indexed_on_the_server): (Site, bool)) {
    (0..10).for_each(|n| site.put(format!("src/{n}"), seeded(n, 100)));
    sh(
        if indexed_on_the_server { &site.export } else { &site.origin },
        "git init -q --template=; git add src; git -c user.name=a -c user.email=a@test commit -qm a",
    );
    let mount = site.mount("ro");
    let opened = opened_by_git_status(mount.root());
    assert!(opened.is_empty(), "{opened:?}");
    assert!(opened_by_git_status(&site.origin).is_empty());
}
in_vm!(git_status_opens_no_file:
    v3 = (nfs_site("3", "plain", "rw"), true),
    v4_2 = (nfs_site("4.2", "plain", "rw"), true),
    // SMB shows other modes and ctimes than the server's disk.
    smb = (smb_site("rw"), false),
);

#[test]
#[ignore = "needs scripts/test-nfs"]
fn a_hard_link_that_was_removed_while_open_stops_counting_after_the_close() {
    // With its own cache, the bare client can go on counting it for seconds.
    let site = nfs_site("3", "plain", "actimeo=0");
    sh(&site.export, "echo text > a; ln a b");
    let mount = site.mount("actimeo=600");
    let file = open_rw(mount.at("b"));
    size(mount.at("a"));
    fs::remove_file(mount.at("b")).unwrap();
    size(mount.at("a"));
    close(file).unwrap();
    wait_until("one link", || fs::metadata(mount.at("a")).unwrap().nlink() == 1);
}
