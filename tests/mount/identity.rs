//! Which file a name or a descriptor means, and the inode numbers that say so.

use crate::rig::*;
use crate::support::*;
use std::collections::HashSet;
use std::fs::{self, File};
use std::os::unix::fs::{DirEntryExt, FileExt, MetadataExt, PermissionsExt};
use std::path::Path;

fn number(path: impl AsRef<Path>) -> u64 {
    fs::symlink_metadata(path).unwrap().ino()
}

/// `d1/a` and `d2/b` are one file, both read. Then the server gives `d2/b` to another.
fn one_name_replaced(options: &str, first: &str, second: &str) -> (Site, Mount) {
    let site = Site::local();
    site.put("d1/a", "shared");
    sh(&site.export, "mkdir d2; ln d1/a d2/b");
    let mount = site.mount(options);
    for name in [first, second] {
        assert_eq!(mount.cache(name), b"shared");
    }
    replace(site.at("d2/b"), "theirs");
    (site, mount)
}

fn a_change_goes_to_the_file_that_its_name_leads_to((script, name, wanted): (&str, &str, &str)) {
    for (options, order) in [
        ("actimeo=600", ["d1/a", "d2/b"]),
        ("actimeo=600", ["d2/b", "d1/a"]),
        ("actimeo=0", ["d1/a", "d2/b"]),
    ] {
        let (site, mount) = one_name_replaced(options, order[0], order[1]);
        sh(mount.root(), script);
        for (each, before) in [("d1/a", "shared"), ("d2/b", "theirs")] {
            let wanted = if each == name { wanted } else { before };
            assert_eq!(fs::read_to_string(site.at(each)).unwrap(), wanted, "{each}, {options}");
            assert_eq!(mount.text(each), wanted, "{each} on the mount, {options}");
        }
    }
}
cases!(a_change_goes_to_the_file_that_its_name_leads_to:
    emptying_the_kept_name = ("printf new >d1/a", "d1/a", "new"),
    emptying_the_replaced_name = ("printf new >d2/b", "d2/b", "new"),
    appending_to_the_replaced_name = ("printf ! >>d2/b", "d2/b", "theirs!"),
    truncating_the_kept_name = ("perl -e 'truncate q(d1/a), 2 or die'", "d1/a", "sh"),
    truncating_the_replaced_name = ("perl -e 'truncate q(d2/b), 2 or die'", "d2/b", "th"),
);

#[test]
fn a_mode_goes_to_the_file_that_its_name_or_descriptor_leads_to() {
    for (name, other) in [("d1/a", "d2/b"), ("d2/b", "d1/a")] {
        let (site, mount) = one_name_replaced("actimeo=600", other, name);
        chmod(mount.at(name), 0o600);
        assert_eq!((mode(site.at(name)), mode(site.at(other))), (0o600, 0o644));
    }
    let (site, mount) = one_name_replaced("actimeo=600", "d1/a", "d2/b");
    let file = File::open(mount.at("d1/a")).unwrap();
    file.set_permissions(fs::Permissions::from_mode(0o600)).unwrap();
    assert_eq!((mode(site.at("d1/a")), mode(site.at("d2/b"))), (0o600, 0o644));
}

#[test]
fn a_name_whose_folder_has_moved_does_not_keep_the_others_from_being_written() {
    let (site, mount) = one_name_replaced("actimeo=600", "d1/a", "d2/b");
    fs::rename(site.at("d2"), site.at("moved")).unwrap();
    fs::write(mount.at("d1/a"), "new").unwrap();
    assert_eq!(sh(&site.export, "cat d1/a moved/b"), "newtheirs");
}

fn inode_numbers_are_the_origins(options: &str) {
    let site = Site::local();
    seeded_tree(&site.export, 20);
    sh(&site.export, "ln -s d0 link; mkfifo pipe");
    let list = |root: &Path| sh(root, "find . -printf '%p %i\\n' | sort");
    let mut mount = site.mount(options);
    sh(mount.root(), "echo text >made; mkdir folder; ln made second");
    for round in ["cold", "from the store", "after the cache is deleted"] {
        assert_eq!(list(mount.root()), list(&site.export), "{round}");
        for entry in fs::read_dir(mount.root()).unwrap().map(Result::unwrap) {
            assert_eq!(entry.ino(), number(site.at(entry.file_name())), "{round}");
        }
        mount.unmount();
        if round != "cold" {
            fs::remove_dir_all(mount.id_dir()).unwrap();
        }
        mount.start();
    }
}
cases!(inode_numbers_are_the_origins: alone = "actimeo=forever", shared = "allow_other");

#[test]
fn git_trusts_an_index_that_was_made_on_the_server() {
    let site = Site::local();
    seeded_tree(&site.export, 30);
    backdate_tree(&site.export);
    sh(
        &site.export,
        "git init -q; git add .; git -c user.name=a -c user.email=a@b commit -qm first",
    );
    let log = site.scratch.path("access.log");
    let mut mount = site.mount(&format!("ro,noprefetch,access_log={}", log.display()));
    assert_eq!(sh(mount.root(), "git status --short"), "");
    mount.unmount();
    let opened = fs::read_to_string(log).unwrap();
    assert!(opened.contains(".git/index"));
    assert_eq!(opened.lines().find(|line| !line.contains(".git/")), None);
}

#[test]
fn filesystems_below_the_top_share_no_number_and_keep_the_lower_half() {
    let site = Site::local();
    for name in ["one", "two"] {
        site.scratch.disk(&format!("export/{name}"), "tmpfs", 1);
        site.put(format!("{name}/file"), name);
    }
    assert_eq!(number(site.at("one/file")), number(site.at("two/file")));
    let mut mount = site.mount("");
    let all = |mount: &Mount| {
        ["", "one", "two", "one/file", "two/file"].map(|name| number(mount.at(name)))
    };
    let before = all(&mount);
    assert_eq!(before.iter().collect::<HashSet<_>>().len(), before.len());
    assert_eq!(before[3] as u32, number(site.at("one/file")) as u32);
    mount.unmount();
    fs::remove_dir_all(mount.id_dir()).unwrap();
    mount.start();
    assert_eq!(all(&mount)[3..], before[3..]);
}

#[test]
fn a_new_file_does_not_show_the_number_of_a_removed_one_that_is_open() {
    let site = Site::on_disk("ext4", 16);
    site.put("file", "AAAA");
    let mut mount = site.mount("actimeo=0");
    mount.cache("file");
    mount.assert_no_leak();
    let (old, reused) = (File::open(mount.at("file")).unwrap(), number(site.at("file")));
    fs::remove_file(site.at("file")).unwrap();
    assert!(!mount.at("file").exists());
    site.put("next", "BBBB");
    assert_eq!(number(site.at("next")), reused);
    assert_ne!(number(mount.at("next")), old.metadata().unwrap().ino());
    assert_eq!((read_range(&old, 0, 4), mount.read("next")), (b"AAAA".into(), b"BBBB".into()));
}

#[test]
fn a_second_link_sees_the_writes_through_a_first_that_is_gone() {
    let site = Site::local();
    site.put("a", "0");
    sh(&site.export, "ln a b");
    let mount = site.mount("");
    let writer = open_rw(mount.at("a"));
    writer.write_all_at(b"1", 0).unwrap();
    fs::remove_file(mount.at("a")).unwrap();
    let reader = File::open(mount.at("b")).unwrap();
    assert_eq!(read_range(&reader, 0, 1), b"1");
    writer.write_all_at(b"2", 0).unwrap();
    assert_eq!(read_range(&reader, 0, 1), b"2");
}

fn a_link_works_after_the_files_other_name_has_gone_elsewhere(command: &str) {
    let site = Site::local();
    site.put("one/a", "text");
    sh(&site.export, "mkdir two; ln one/a two/b");
    let mount = site.mount("actimeo=1,noprefetch");
    sh(mount.root(), "cat one/a two/b");
    fs::remove_file(site.at("two/b")).unwrap();
    outlast_timeout();
    sh(mount.root(), command);
}
cases!(a_link_works_after_the_files_other_name_has_gone_elsewhere: to_link = "ln one/a one/c", to_chmod = "chmod 600 one/a", to_ask = "test -w one/a");

#[test]
fn after_a_crash_no_write_lands_in_the_file_that_took_a_logs_name() {
    let site = Site::sshfs();
    site.put("log", "old");
    let mut mount = site.mount("");
    let log = open_rw(mount.at("log"));
    sh(&site.export, "mv log log.1; echo a colleague wrote this >log");
    mount.crash();
    assert!(log.write_all_at(b"ours", 0).is_err());
    drop(log);
    assert_eq!(fs::read_to_string(site.at("log")).unwrap(), "a colleague wrote this\n");
}

#[test]
fn the_top_is_listed_with_its_own_inode_number() {
    let site = Site::local();
    site.put("folder/file", "");
    let mount = site.launch("").start();
    let mut listing = nix::dir::Dir::open(
        &mount.at("folder"),
        nix::fcntl::OFlag::O_RDONLY,
        nix::sys::stat::Mode::empty(),
    )
    .unwrap();
    let top = listing.iter().flatten().find(|entry| entry.file_name() == c"..").unwrap();
    assert_eq!(top.ino(), fs::metadata(&site.export).unwrap().ino());
}
