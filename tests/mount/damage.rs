//! A damaged, vanished or failing cache costs a fetch and a log line, never a wrong byte or an error.

use crate::passthrough::{EXACT, open_passthrough};
use crate::rig::*;
use crate::support::*;
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::Path;

/// Makes ext4 or XFS stop as in a power cut that the journal survived: all calls fail from here on.
pub fn shut_down(disk: &Path) {
    const FS_IOC_SHUTDOWN: libc::Ioctl = 0x8004_587d_u32 as _;
    const FLUSH_JOURNAL_ONLY: u32 = 1;
    assert!(is_mounted(disk), "{disk:?} is not a disk of its own");
    let root = File::open(disk).unwrap();
    // SAFETY: this request reads one u32.
    let result = unsafe { libc::ioctl(root.as_raw_fd(), FS_IOC_SHUTDOWN, &FLUSH_JOURNAL_ONLY) };
    assert_eq!(result, 0);
}

fn reread(files: &Numbered, mount: &Mount) {
    (0..files.count).for_each(|n| drop_pages(mount.at(n.to_string())));
    files.check_all(mount);
}

fn a_bad_copy_is_fetched_again(spoil: fn(&Path)) {
    let site = Site::sshfs();
    let files = Numbered::put(&site, 1, 300 * KIB);
    let mut mount = site.mount("");
    for lines in [1, 2] {
        files.cache_all(&mount);
        // The second time, the checksums come from disk.
        if lines == 2 {
            mount.remount();
        }
        spoil(&mount.copies()[0].0);
        assert!(site.link().cost(|| reread(&files, &mount)).reads > 0);
        assert_eq!(mount.logged("damaged"), lines);
        wait_until("a sound copy", || mount.copy_of(&files.bytes(0)).is_some());
        wait_for_true_count(&mount);
    }
}
cases!(a_bad_copy_is_fetched_again:
    flipped = flip_a_byte,
    cut = |copy| open_rw(copy).set_len(100_000).unwrap(),
    emptied = |copy| fs::write(copy, "").unwrap(),
);

fn flip_a_byte(path: &Path) {
    let file = open_rw(path);
    file.write_all_at(&[!read_range(&file, 200_000, 1)[0]], 200_000).unwrap();
}

#[test]
fn a_missing_copy_is_fetched_again() {
    let site = Site::sshfs();
    let files = Numbered::put(&site, 1, 300 * KIB);
    let mount = site.mount("");
    files.cache_all(&mount);
    fs::remove_file(&mount.copies()[0].0).unwrap();
    assert!(site.link().cost(|| reread(&files, &mount)).reads > 0);
    wait_for_copies(&mount, 1);
    wait_for_true_count(&mount);
}

#[test]
fn a_flipped_byte_in_a_partial_copy_is_caught() {
    let site = Site::sshfs();
    let files = Numbered::put(&site, 1, 16 * MIB);
    let mut mount = site.mount("nofill");
    read_range(&File::open(mount.at("0")).unwrap(), 0, MIB);
    mount.remount();
    flip_a_byte(&files_under(mount.id_dir().join("partial"))[0].0);
    files.check(&mount, 0);
    assert_eq!(mount.logged("damaged"), 1);
}

#[test]
fn a_write_beside_a_flipped_byte_does_not_bless_it() {
    let site = Site::sshfs();
    let files = Numbered::put(&site, 1, 300 * KIB);
    let mount = site.mount("actimeo=600");
    files.cache_all(&mount);
    flip_a_byte(&mount.copies()[0].0);
    open_rw(mount.at("0")).write_all_at(b"new", 210_000).unwrap();
    drop_pages(mount.at("0"));
    assert_same_tree(mount.root(), &site.export);
}

fn a_ruined_store_is_replaced(ruin: &str) {
    let site = Site::sshfs();
    let files = Numbered::put(&site, 200, 5000);
    let mut mount = site.mount("");
    files.cache_all(&mount);
    mount.unmount();
    sh(mount.id_dir(), &format!("rm -f meta.db-*; {ruin}"));
    mount.start();
    files.check_all(&mount);
    assert_eq!(mount.logged("metadata store"), 1);
    wait_until("one copy a file", || {
        reread(&files, &mount);
        mount.copies().len() == files.count
    });
    wait_for_true_count(&mount);
    mount.remount();
    assert_eq!(site.link().cost(|| files.check_all(&mount)).reads, 0);
}
cases!(a_ruined_store_is_replaced:
    overwritten = "seq 50000 > meta.db",
    cut = "truncate -s 6000 meta.db",
    garbled_past_its_header = "seq 50000 | dd of=meta.db bs=4K seek=1 conv=notrunc status=none",
);

#[test]
fn the_cache_folder_may_be_removed_under_a_live_mount() {
    let site = Site::sshfs();
    let files = Numbered::put(&site, 10, 100 * KIB);
    let mount = site.mount("");
    files.cache_all(&mount);
    let open = File::open(mount.at("0")).unwrap();
    wait_until("rm -rf to win", || fs::remove_dir_all(&site.cache_dir).is_ok());
    reread(&files, &mount);
    assert_bytes(&read_range(&open, 0, files.size), &files.bytes(0));
    drop(open);
    fs::write(mount.at("new"), "text").unwrap();
    wait_until("caching to resume", || {
        reread(&files, &mount);
        mount.copies().len() >= files.count
    });
    wait_for_true_count(&mount);
    assert_eq!(mount.logged("cache folder"), 1);
}

fn a_bad_cache_disk_fails_no_call((kind, fault): (&str, fn(&Path))) {
    let site = Site::sshfs().cache_on(kind, 32);
    let files = Numbered::put(&site, 40, 200 * KIB);
    let mount = site.mount("nocleaner,noprefetch");
    (0..10).for_each(|n| files.check(&mount, n));
    wait_for_copies(&mount, 10);
    let lines = mount.logged("");
    fault(&site.scratch.path("disk"));
    reread(&files, &mount);
    sh(mount.root(), "seq 99999 > new; echo more >> 0; mv 1 moved; rm 2");
    assert_same_tree(mount.root(), &site.export);
    // Copies, the store and the status file may each complain, but not once for each file.
    let complaints = settled(seconds(2), || mount.logged("")) - lines;
    assert!((1..=3).contains(&complaints), "{complaints} log lines");
}
cases!(a_bad_cache_disk_fails_no_call:
    full = ("tmpfs", |disk| drop(sh(disk, "cat /dev/zero > ballast || true"))),
    out_of_inodes = ("tmpfs", |disk| {
        sh(disk, "mount -o remount,nr_inodes=200 \"$PWD\"; touch ballast{1..200} || true");
    }),
    read_only = ("ext4", |disk| drop(sh(disk, "mount -o remount,abort \"$PWD\"; ! touch probe"))),
    failing = ("ext4", shut_down),
);

#[test]
fn a_cache_disk_that_comes_late_disturbs_no_call_on_the_top_folder() {
    let site = Site::sshfs().cache_on("tmpfs", 32);
    site.put("old", "text");
    site.mount("nocleaner").cache("old");
    let disk = site.scratch.path("disk");
    sh(&disk, "mount -o remount,ro \"$PWD\"");
    let mount = site.mount("nocleaner,noprefetch,actimeo=600");
    let made = mount.at("made");
    assert!(!made.exists());
    let _top = fs::File::open(mount.root()).unwrap();
    site.link().stall();
    let making = std::thread::spawn(|| fs::create_dir(made));
    wait_until("the call to be under way", || mount.status()["state"] == "silent");
    sh(&disk, "mount -o remount,rw \"$PWD\"");
    wait_until("the cache to be used", || {
        mount.status_file("pid") == Some(mount.pid().to_string())
    });
    site.link().resume();
    making.join().unwrap().unwrap();
    site.put("new", "text");
    mount.command(&["refresh"], "");
    wait_within(seconds(30), "the listing to follow", || {
        names(mount.root()) == ["made", "new", "old"]
    });
}

#[test]
fn a_cache_of_a_newer_format_is_refused_untouched() {
    let site = Site::local();
    site.put("file", "text");
    let mut mount = site.mount("nocleaner");
    mount.read("file");
    mount.unmount();
    fs::write(mount.id_dir().join("format"), "999\n").unwrap();
    let before = snapshot(&site.cache_dir);
    let complaint = site.scratch.path("complaint");
    let mut command = mount.launch.to_command();
    let mut daemon = Process::spawn(command.stderr(File::create(&complaint).unwrap()));
    assert_eq!(daemon.wait().code(), Some(1));
    assert!(fs::read_to_string(complaint).unwrap().contains("999"));
    assert_eq!(snapshot(&site.cache_dir), before);
}

fn the_cache_works_on(kind: &str) {
    let site = Site::sshfs().cache_on(kind, 320);
    let files = Numbered::put(&site, 6, 5 * MIB);
    let mut mount = site.mount("max_size=16M");
    files.check_all(&mount);
    mount.wait_for_copy("5");
    site.link().quiet();
    wait_for_true_count(&mount);
    assert!(mount.stat("pages_freed") > 0);
    mount.launch.options += &format!(",{EXACT}");
    mount.remount();
    let hit = site.link().cost(|| {
        let file = open_passthrough(&mount, "5");
        assert_bytes(&read_range(&file, 0, files.size), &files.bytes(5));
    });
    assert_eq!(hit.reads, 0);
    mount.launch.options = "max_size=16M".into();
    mount.remount();
    sh(mount.root(), "echo more >> 5");
    assert_same_tree(mount.root(), &site.export);
}
cases!(the_cache_works_on:
    ext4 = "ext4",
    xfs = "xfs",
    btrfs = "btrfs",
    tmpfs = "tmpfs",
    overlayfs = "overlay",
);
