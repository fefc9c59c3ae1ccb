//! A cache disk that hangs costs one short wait. It costs no byte, no pin and no copy.

use crate::rig::*;
use crate::support::*;
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

/// A frozen filesystem. It thaws when the pipe to this shell closes, so also if the run is killed.
struct Frozen(Child);

impl Frozen {
    fn new(site: &Site) -> Frozen {
        let disk = site.scratch.path("disk");
        assert!(is_mounted(&disk), "{disk:?} is not a disk of its own");
        let script = "trap '' INT TERM; fsfreeze -f .; echo; read -r _ || true; fsfreeze -u .";
        let mut shell = shell(disk, script);
        let mut frozen =
            Frozen(shell.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap());
        frozen.0.stdout.as_mut().unwrap().read_exact(&mut [0]).expect("fsfreeze failed");
        frozen
    }
}

impl Drop for Frozen {
    fn drop(&mut self) {
        let _ = self.0.wait();
    }
}

/// Runs a script that must end although the disk hangs.
#[track_caller]
fn goes_on(mount: &Mount, script: &str) {
    assert!(
        Process::spawn(shell(mount.root(), script).stdout(Stdio::null())).wait().success(),
        "{script}"
    );
}

/// Compares all files with the origin's, past the kernel's pages.
#[track_caller]
fn reads_right(site: &Site, mount: &Mount) {
    let drop_pages = "find . -type f -exec dd if={} iflag=nocache count=0 status=none ';'";
    goes_on(mount, &format!("{drop_pages}; diff -r . '{}'", site.export.display()));
}

#[track_caller]
fn is_known_to_hang(mount: &Mount) {
    assert_eq!(mount.status()["caching_off_reason"], "the cache disk does not answer");
    mount.stats();
    wait_until("a line in the log", || mount.logged("does not answer") == 1);
}

/// Waits until the disk has nothing but `count` whole copies, which the page count agrees with.
#[track_caller]
fn wait_for_only_copies(mount: &Mount, count: usize) {
    let on = |folder| files_under(mount.id_dir().join(folder));
    wait_until(&format!("{count} copies and their pages"), || {
        let whole = [on("files"), on("pinned")].concat();
        let pages = whole.iter().map(|copy| copy.1.div_ceil(4096)).sum();
        on("partial").is_empty() && whole.len() == count && mount.used_pages() == Some(pages)
    });
}

fn state(mount: &Mount, name: &str) -> String {
    mount.file_status(name)["state"].as_str().unwrap().to_owned()
}

fn all_goes_on_while_frozen((kind, first_call): (&str, &str)) {
    let site = Site::sshfs().cache_on(kind, 320);
    let files = Numbered::put(&site, 6, 300 * KIB);
    site.put("cold/large", seeded(7, 3 * MIB));
    site.put("cold/small", "text");
    let log = site.scratch.path("disk/access.log");
    let mount = site.mount(&format!("noprefetch,access_log={}", log.display()));
    files.cache_all(&mount);

    let frozen = Frozen::new(&site);
    goes_on(&mount, first_call);
    goes_on(&mount, "seq 99999 > new; echo more >> 0; mv 1 moved; rm -f 2; ls -lR; df .");
    reads_right(&site, &mount);
    is_known_to_hang(&mount);
    drop(frozen);

    wait_until("caching to resume", || mount.status()["caching_off_reason"].is_null());
    let unchanged = || {
        (3..6).for_each(|n| drop_pages(mount.at(n.to_string())));
        (3..6).for_each(|n| files.check(&mount, n));
    };
    assert_eq!(site.link().cost(unchanged).reads, 0);
    reads_right(&site, &mount);
    wait_for_only_copies(&mount, 8);
    assert_eq!((mount.logged("does not answer"), mount.logged("damaged")), (1, 0));
}
cases!(all_goes_on_while_frozen:
    from_a_cold_read = ("ext4", "cat cold/large"),
    from_a_write = ("ext4", "echo x | dd of=0 bs=1 seek=70000 conv=notrunc status=none"),
    from_a_removal = ("ext4", "rm 2"),
    on_xfs = ("xfs", "cat cold/small"),
    on_btrfs = ("btrfs", "cat 3 cold/small"),
);

/// After a remount these are known only to the store, which cannot be asked.
fn pins_and_copies_outlast_a_freeze(site: Site) {
    let site = site.cache_on("ext4", 64);
    let names = ["pins/deep/seen", "pins/deep/unseen", "pins/changed", "pins/replaced", "a/kept"];
    for (name, seed) in names.into_iter().chain(["a/removed", "a/removed-elsewhere"]).zip(0..) {
        site.put(name, seeded(seed, 100 * KIB));
    }
    let mut mount = site.mount("noprefetch");
    mount.command(&["warm", "--pin"], "pins");
    mount.command(&["warm"], "a");
    mount.remount();

    let frozen = Frozen::new(&site);
    is_known_to_hang(&mount);
    fs::remove_file(site.at("a/removed-elsewhere")).unwrap();
    goes_on(&mount, "cat pins/deep/seen a/kept; rm a/removed; ls a; mv pins/deep pins/moved");
    goes_on(
        &mount,
        "cd pins; echo more >> changed; echo new > draft; mv draft replaced; echo > added",
    );
    drop(frozen);

    let pins = ["moved/seen", "moved/unseen", "changed", "replaced", "added"];
    let is_pinned = |mount: &Mount, name| state(mount, &format!("pins/{name}")) == "pinned";
    wait_for_only_copies(&mount, 6);
    assert!(pins.iter().all(|name| is_pinned(&mount, name)));
    assert!(mount.stat("bytes_from_origin") < 400 * KIB as u64);
    reads_right(&site, &mount);
    mount.remount();
    assert!(pins.iter().all(|name| is_pinned(&mount, name)));
    assert_eq!(state(&mount, "a/kept"), "complete");
    reads_right(&site, &mount);
    assert_eq!(mount.logged("damaged"), 0);
}
cases!(pins_and_copies_outlast_a_freeze: local = Site::local(), sshfs = Site::sshfs());

#[test]
fn a_reader_gets_the_writes_of_a_freeze() {
    let site = Site::sshfs().cache_on("ext4", 64);
    site.put("big", seeded(1, 5 * MIB));
    let mount = site.mount("");
    mount.cache("big");
    let reader = File::open(mount.at("big")).unwrap();
    let frozen = Frozen::new(&site);
    goes_on(&mount, "echo one | dd of=big conv=notrunc status=none; echo two >> big");
    reads_right(&site, &mount);
    drop(frozen);
    let truth = fs::read(site.at("big")).unwrap();
    wait_until("the writes to show", || {
        let mut seen = vec![0; truth.len()];
        reader.read_exact_at(&mut seen, 0).is_ok() && seen == truth
    });
}

#[test]
fn a_file_removed_during_a_freeze_stays_readable() {
    let site = Site::sshfs().cache_on("ext4", 64);
    let files = Numbered::put(&site, 1, 300 * KIB);
    let mut mount = site.mount("");
    files.cache_all(&mount);
    mount.remount();
    let open = File::open(mount.at("0")).unwrap();
    let _frozen = Frozen::new(&site);
    is_known_to_hang(&mount);
    goes_on(&mount, "rm 0");
    assert_bytes(&read_range(&open, 0, files.size), &files.bytes(0));
}

#[test]
fn unmount_does_not_wait_for_the_thaw() {
    let site = Site::sshfs().cache_on("ext4", 64);
    let files = Numbered::put(&site, 3, 300 * KIB);
    let log = site.scratch.path("disk/access.log");
    let mut mount = site.mount(&format!("access_log={}", log.display()));
    files.cache_all(&mount);
    mount.command(&["warm", "--pin"], "0");
    let frozen = Frozen::new(&site);
    goes_on(&mount, "cat 0");
    assert!(Process::spawn(nearcache().arg("unmount").arg(mount.root())).wait().success());
    drop(frozen);
    mount.assert_clean_exit();
    mount.start();
    assert_eq!(state(&mount, "0"), "pinned");
    assert_eq!(site.link().cost(|| files.check_all(&mount)).reads, 0);
    wait_for_only_copies(&mount, 3);
}

/// Makes a link deliver again, also when a test fails.
struct Stalled<'a>(&'a Link);

impl Drop for Stalled<'_> {
    fn drop(&mut self) {
        self.0.resume();
    }
}

fn mount_image(image: &Path, disk: &Path) {
    run(Command::new("mount").arg("-oloop").args([image, disk]));
}

fn all_goes_on_while_the_device_answers_no_read(first_read: &str) {
    let mut site = Site::sshfs();
    let [server, share, disk] = ["server", "share", "disk"].map(|name| site.scratch.folder(name));
    sh(&server, "truncate -s 64M image; mkfs.ext4 -q -b4096 -E lazy_itable_init=0 image");
    let wire = Wire { rtt_ms: 0.0, sshfs_options: "direct_io", ..Wire::default() };
    let device = Link::new(&server, &share, &site.scratch.path("device"), wire);
    mount_image(&share.join("image"), &disk);
    site.cache_dir = disk.join("cache");
    let files = Numbered::put(&site, 5, 300 * KIB);
    let mut mount = site.mount("nocleaner,noprefetch");
    site.put("large", seeded(9, 5 * MIB));
    files.cache_all(&mount);
    mount.cache("large");
    mount.command(&["warm", "--pin"], "4");
    // Nothing of the copies stays in memory.
    mount.unmount();
    run(Command::new("umount").arg(&disk));
    mount_image(&share.join("image"), &disk);
    mount.start();

    // This one's name is in memory again.
    assert_eq!(state(&mount, "large"), "complete");
    device.stall();
    let stalled = Stalled(&device);
    goes_on(&mount, &format!("cat {first_read}"));
    goes_on(&mount, "seq 99999 > new; echo more >> 0; ls -l; df .");
    reads_right(&site, &mount);
    is_known_to_hang(&mount);
    drop(stalled);

    wait_until("the pin", || state(&mount, "4") == "pinned");
    wait_until("caching to resume", || mount.status()["caching_off_reason"].is_null());
    reads_right(&site, &mount);
    wait_for_only_copies(&mount, 7);
    assert_eq!(mount.logged("damaged"), 0);
    mount.unmount();
    run(Command::new("umount").arg(&disk));
}
cases!(all_goes_on_while_the_device_answers_no_read: small = "1", large = "large");
