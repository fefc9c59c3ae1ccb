//! The limits, and the protocol between a mount and whatever cleans for it.

use crate::rig::*;
use crate::support::*;
use nix::sys::signal::Signal;
use std::collections::HashSet;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::process::Command;
use std::thread;
use std::time::Duration;

const OWNER_EXECUTE: u32 = 0o100;
const GROUP_EXECUTE: u32 = 0o010;

/// File data on the cache disk. Only files that two walks both find count: those existed together.
fn bytes_held(mount: &Mount) -> u64 {
    let walk = || {
        let kinds = ["files", "partial", "pinned"].into_iter();
        let files = kinds.flat_map(|kind| files_under(mount.id_dir().join(kind)));
        files.filter_map(|(path, _)| Some((fs::metadata(&path).ok()?, path)))
    };
    let first: Vec<_> = walk().collect();
    let second: HashSet<_> = walk().map(|(meta, path)| (meta.ino(), path)).collect();
    let lasting = first.iter().filter(|(meta, path)| second.contains(&(meta.ino(), path.clone())));
    lasting.map(|(meta, _)| meta.len().min(meta.blocks() * 512)).sum()
}

/// Calls `watch` again and again while `work` runs.
fn during(work: impl FnOnce() + Send, mut watch: impl FnMut()) {
    thread::scope(|scope| {
        let worker = scope.spawn(work);
        while !worker.is_finished() {
            watch();
            thread::sleep(Duration::from_millis(3));
        }
    });
}

fn assert_within(mount: &Mount, cap: usize) {
    assert!(bytes_held(mount) <= cap as u64);
    assert!(mount.used_pages().unwrap_or(0) * 4096 <= cap as u64);
}

fn full(site: &Site) -> PathBuf {
    site.cache_dir.join(".FULL")
}

/// The words of each record in `.FULL`.
fn records(site: &Site) -> Vec<Vec<String>> {
    let text = fs::read_to_string(full(site)).unwrap();
    let words = |line: &str| line.split(' ').map(String::from).collect();
    text.lines().map(words).collect()
}

fn cleaners(site: &Site) -> Vec<u32> {
    processes("nearcache-cleaner", &site.cache_dir)
}

fn report(mount: &Mount, lines: impl AsRef<[u8]>) {
    let control = File::options().append(true).open(mount.id_dir().join("control"));
    control.unwrap().write_all(lines.as_ref()).unwrap();
}

fn read_five_times_the_cap(site: &Site, options: &str, mut clean: impl FnMut()) {
    let files = Numbered::put(site, 80, 256 * KIB);
    let mount = &site.mount(&format!("max_size=4M{options}"));
    let work = || {
        files.check_all(mount);
        for newest in 77..80 {
            mount.wait_for_copy(newest.to_string());
        }
    };
    during(work, || {
        assert_within(mount, 4 * MIB);
        clean();
    });
    assert!(mount.stat("violations") > 0);
    wait_until("freed pages", || mount.stat("pages_freed") > 0);
    wait_for_true_count(mount);
}

#[test]
fn our_cleaner_keeps_the_newest_files_within_max_size() {
    let site = Site::sshfs();
    read_five_times_the_cap(&site, "", || ());
}

/// Writes the manual's shell cleaner to `cleaner.sh`.
fn put_shell_cleaner(site: &Site) {
    let manual = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/cleaner.md");
    let manual = fs::read_to_string(manual).unwrap();
    let section = manual.split_once("# A cleaner in shell").unwrap().1;
    let script = section.split_once("```sh\n").unwrap().1.split_once("```").unwrap().0;
    fs::write(site.scratch.path("cleaner.sh"), script).unwrap();
}

#[test]
fn the_shell_cleaner_from_the_manual_can_stand_in() {
    let site = Site::sshfs();
    put_shell_cleaner(&site);
    read_five_times_the_cap(&site, ",nocleaner", || {
        if size(full(&site)) > 0 {
            sh(site.scratch.root(), "sh cleaner.sh \"$PWD/cache\"");
            assert!(cleaners(&site).is_empty());
        }
    });
}

#[test]
fn the_cap_holds_under_parallel_readers_and_writers() {
    let site = Site::local();
    let files = Numbered::put(&site, 60, 300 * KIB + 1);
    let mount = &site.mount("max_size=3M");
    let worker = |seed: u64| {
        let mut rng = fastrand::Rng::with_seed(seed);
        for _ in 0..30 {
            let n = rng.usize(..files.count);
            drop_pages(mount.at(n.to_string()));
            files.check(mount, n);
            fs::write(mount.at(format!("written{seed}")), files.bytes(n)).unwrap();
        }
    };
    let work = || thread::scope(|scope| (0..16).for_each(|n| drop(scope.spawn(move || worker(n)))));
    during(work, || assert_within(mount, 3 * MIB));
    assert_same_tree(mount.root(), &site.export);
    wait_for_true_count(mount);
}

#[test]
fn the_cache_folder_is_laid_out_as_the_protocol_says() {
    let site = Site::sshfs();
    let files = Numbered::put(&site, 3, 4097);
    let mut mount = site.mount("max_size=1M,min_free=2M");
    files.cache_all(&mount);
    wait_until("two pages a file", || mount.used_pages() == Some(6));
    let value = |key| mount.status_file(key).unwrap();
    assert_eq!(PathBuf::from(value("origin")), site.origin);
    assert_eq!(PathBuf::from(value("mountpoint")), site.mountpoint);
    assert_eq!(value("pid"), mount.pid().to_string());
    assert_eq!([value("max_pages"), value("min_free_pages")], ["256", "512"]);
    assert_eq!(mode(&site.cache_dir), 0o700);
    assert!(mount.id_dir().join("control").is_file());

    mount.launch.options.clear();
    mount.remount();
    assert_eq!(mount.used_pages(), Some(6));
    assert_eq!(mount.status_file("max_pages").unwrap(), "0");
}

#[test]
fn an_episode_makes_one_record_and_ends_when_a_cleaner_has_run() {
    let site = Site::sshfs();
    let files = Numbered::put(&site, 20, 100 * KIB);
    let mount = site.mount("max_size=1M,nocleaner,noprefetch");
    files.check_all(&mount);
    wait_until("the flag", || mode(full(&site)) & 0o111 == GROUP_EXECUTE);
    let [record] = &records(&site)[..] else {
        panic!("not one record: {:?}", records(&site));
    };
    let written = fs::metadata(full(&site)).unwrap().mtime();
    assert!((record[0].parse::<i64>().unwrap() - written).abs() < 10);
    assert_eq!(record[1..], ["test"]);
    wait_for_copies(&mount, 10);

    run(Command::new(cleaner_path()).arg(&site.cache_dir).arg("--once"));
    mount.wait_for_copy("19");
    assert_within(&mount, MIB);
}

#[test]
fn a_file_larger_than_the_cap_streams_past_the_cache() {
    let site = Site::sshfs();
    let files = Numbered::put(&site, 4, 100 * KIB);
    site.put("other/huge", seeded(9, 20 * MIB));
    let mount = site.mount("max_size=2M");
    files.cache_all(&mount);
    during(
        || assert_bytes(&mount.read("other/huge"), &seeded(9, 20 * MIB)),
        || assert_within(&mount, 2 * MIB),
    );
    holds_for(seconds(2), "the copies stay", || mount.copies().len() == 4);
}

#[test]
fn abandoned_partial_copies_cannot_wedge_the_cache() {
    let site = Site::sshfs();
    Numbered::put(&site, 30, 3 * MIB);
    site.put("other/wanted", seeded(99, 2 * MIB));
    let mount = site.mount("max_size=4M,nofill");
    for n in 0..30 {
        read_range(&File::open(mount.at(n.to_string())).unwrap(), MIB, 256 * KIB);
    }
    wait_until("room for a whole file", || {
        drop_pages(mount.at("other/wanted"));
        assert_bytes(&mount.read("other/wanted"), &seeded(99, 2 * MIB));
        mount.file_status("other/wanted")["state"] == "complete"
    });
}

#[test]
fn evicting_an_open_file_disturbs_no_reader() {
    let site = Site::sshfs();
    let files = Numbered::put(&site, 1, 2 * MIB);
    let mount = site.mount("nocleaner");
    files.cache_all(&mount);
    let file = File::open(mount.at("0")).unwrap();
    fs::remove_file(&mount.copies()[0].0).unwrap();
    report(&mount, "test 512\n");
    drop_pages(mount.at("0"));
    assert_bytes(&read_range(&file, 0, files.size), &files.bytes(0));
    drop(file);
    wait_for_true_count(&mount);
}

/// The bytes of the deleted copies that the daemon has open.
fn deleted_but_open(mount: &Mount) -> u64 {
    let descriptors = fs::read_dir(format!("/proc/{}/fd", mount.pid())).unwrap().flatten();
    let is_copy = |fd: &PathBuf| {
        let under = |path: PathBuf| {
            ["files", "partial"].iter().any(|folder| path.starts_with(mount.id_dir().join(folder)))
        };
        fs::read_link(fd).is_ok_and(under)
    };
    let copies = descriptors.map(|fd| fd.path()).filter(is_copy).flat_map(fs::metadata);
    copies.filter(|copy| copy.nlink() == 0).map(|copy| copy.len()).sum()
}

#[test]
fn files_that_stay_open_do_not_keep_their_evicted_copies() {
    let site = Site::local();
    let files = Numbered::put(&site, 16, MIB);
    let mount = site.mount("max_size=4M,admit=all,noprefetch");
    let read = |n: usize| {
        let file = File::open(mount.at(n.to_string())).unwrap();
        wait_until("room for its copy", || {
            drop_pages(mount.at(n.to_string()));
            assert_bytes(&read_range(&file, 0, files.size), &files.bytes(n));
            mount.file_status(n.to_string())["state"] == "complete"
        });
        file
    };
    let _open: Vec<_> = (0..files.count).map(read).collect();
    wait_until("evicted copies to be closed", || deleted_but_open(&mount) == 0);
    assert_within(&mount, 4 * MIB);
}

fn a_reader_whose_copy_was_closed_outlives_the_name(site: Site) {
    let files = Numbered::put(&site, 1, MIB);
    let mount = site.mount("nocleaner");
    files.cache_all(&mount);
    let file = File::open(mount.at("0")).unwrap();
    remove_a_copy(&mount);
    wait_until("the room", || deleted_but_open(&mount) == 0 && mount.used_pages() == Some(0));
    drop_pages(mount.at("0"));
    replace(site.at("0"), "another file");
    assert_bytes(&read_range(&file, 0, files.size), &files.bytes(0));
}
cases!(a_reader_whose_copy_was_closed_outlives_the_name:
    on_a_folder = Site::local(),
    on_sshfs = Site::sshfs(),
);

#[test]
fn an_evicted_copy_that_its_reader_needs_counts_until_it_is_closed() {
    let site = Site::local();
    let files = Numbered::put(&site, 2, MIB);
    let mount = site.mount("nocleaner,actimeo=3600");
    files.cache_all(&mount);
    let file = File::open(mount.at("0")).unwrap();
    drop_pages(mount.at("0"));
    wait_for_true_count(&mount);
    fs::remove_file(site.at("0")).unwrap();
    mount.copies().iter().for_each(|copy| fs::remove_file(&copy.0).unwrap());
    wait_until("only the open copy to count", || mount.used_pages() == Some(256));
    assert_bytes(&read_range(&file, 0, files.size), &files.bytes(0));
    assert_eq!(deleted_but_open(&mount), MIB as u64);
    drop(file);
    wait_until("the room", || mount.used_pages() == Some(0));
}

#[test]
fn a_partial_copy_takes_no_more_than_it_is_charged_after_a_crash() {
    let site = Site::local();
    let files = Numbered::put(&site, 1, 16 * MIB);
    let mut mount = site.mount("nofill,noprefetch");
    let read = |mount: &Mount, at: usize| {
        let bytes = read_range(&File::open(mount.at("0")).unwrap(), at, 4096);
        assert_bytes(&bytes, &files.bytes(0)[at..][..4096]);
    };
    read(&mount, 2 * MIB);
    mount.remount();
    // What a fetch had written, but not yet recorded.
    let (copy, _) = files_under(mount.id_dir().join("partial")).remove(0);
    let unrecorded = &files.bytes(0)[8 * MIB..];
    std::os::unix::fs::FileExt::write_all_at(&open_rw(&copy), unrecorded, 8 * MIB as u64).unwrap();
    mount.crash();
    read(&mount, 4 * MIB);
    wait_for_true_count(&mount);
    assert!(bytes_held(&mount) < 8 * MIB as u64);
}

#[test]
fn the_largest_min_free_holds_for_all_mounts_of_a_cache_folder() {
    let site = Site::sshfs().cache_on("tmpfs", 64);
    let files = Numbered::put(&site, 60, 512 * KIB);
    let strict = site.mount("min_free=75%,noprefetch");
    let lax = site.mount_beside("second", "min_free=1M");
    (0..4).for_each(|n| files.check(&strict, n));
    wait_until("the first mount's copies", || strict.copies().len() >= 4);
    during(|| files.check_all(&lax), || assert_within(&lax, 16 * MIB));
    lax.wait_for_copy("59");
    wait_until("the other mount to lose files too", || strict.stat("pages_freed") > 0);
    assert_eq!(cleaners(&site).len(), 1);
}

#[test]
fn min_free_raises_the_owner_bit_with_a_record_that_names_no_mount() {
    let site = Site::sshfs().cache_on("tmpfs", 32);
    let files = Numbered::put(&site, 20, MIB);
    let mount = site.mount("min_free=24M,nocleaner");
    files.check_all(&mount);
    wait_until("the flag", || mode(full(&site)) & 0o111 == OWNER_EXECUTE);
    assert_eq!(records(&site).iter().map(Vec::len).collect::<Vec<_>>(), [1]);
    assert_within(&mount, 8 * MIB);
}

#[test]
fn a_disk_filled_by_others_pauses_caching_without_spinning() {
    let site = Site::sshfs().cache_on("tmpfs", 32);
    let files = Numbered::put(&site, 10, 100 * KIB);
    let mount = site.mount("min_free=16M");
    sh(site.scratch.root(), "fallocate -l 20M disk/ballast");
    files.check_all(&mount);
    wait_until("a reason", || mount.status()["caching_off_reason"].is_string());
    let calm = settled(seconds(2), || (mount.stat("violations"), mount.log()));
    for _ in 0..3 {
        (0..10).for_each(|n| drop_pages(mount.at(n.to_string())));
        files.check_all(&mount);
        outlast_timeout();
    }
    assert!(mount.stat("violations") <= calm.0 + 1);
    assert_eq!(mount.log(), calm.1);
    assert!(mount.logged("min_free") > 0);
    assert!(mount.copies().is_empty());

    sh(site.scratch.root(), "rm disk/ballast");
    wait_until("caching to resume", || {
        drop_pages(mount.at("0"));
        files.check(&mount, 0);
        !mount.copies().is_empty()
    });
}

/// A site whose cache disk has about 1,000 inodes, and room for many more small files.
fn with_few_inodes() -> Site {
    let mut site = Site::local();
    let script =
        "truncate -s 64M image; mkfs.ext4 -q -b4096 -N 1000 image; mount -oloop image disk";
    site.cache_dir = site.scratch.folder("disk").join("cache");
    sh(site.scratch.root(), script);
    site
}

fn free_inodes(site: &Site) -> u64 {
    nix::sys::statvfs::statvfs(&site.cache_dir).unwrap().files_available()
}

fn small_files_leave_inodes_free((options, least): (&str, u64)) {
    let site = with_few_inodes();
    put_shell_cleaner(&site);
    let files = Numbered::put(&site, 1200, 100);
    let mount = site.mount(options);
    let work = || {
        files.check_all(&mount);
        wait_until("caching to resume", || {
            drop_pages(mount.at("1199"));
            files.check(&mount, 1199);
            mount.file_status("1199")["state"] == "complete"
        });
    };
    during(work, || {
        assert!(free_inodes(&site) >= least);
        if options.contains("nocleaner") && size(full(&site)) > 0 {
            sh(site.scratch.root(), "sh cleaner.sh \"$PWD/disk/cache\"");
        }
    });
    assert_eq!(mount.logged("inodes"), 1);
    assert_eq!(mount.logged("cannot write"), 0);
    wait_for_true_count(&mount);
}
cases!(small_files_leave_inodes_free:
    with_our_cleaner = ("min_free=20%", 200),
    with_the_shell_cleaner = ("min_free=20%,nocleaner", 200),
    without_a_floor = ("min_free=0", 1),
);

#[test]
fn caching_resumes_when_others_give_inodes_back() {
    let site = with_few_inodes();
    let files = Numbered::put(&site, 1, 100);
    let mount = site.mount("min_free=20%");
    sh(site.scratch.root(), "touch disk/ballast{1..900}");
    let reason = mount.status()["caching_off_reason"].clone();
    assert_eq!(reason, "the cache disk is at min_free of its inodes");
    files.check_all(&mount);
    assert!(mount.copies().is_empty());
    sh(site.scratch.root(), "rm disk/ballast*");
    wait_until("caching to resume", || {
        drop_pages(mount.at("0"));
        files.check(&mount, 0);
        !mount.copies().is_empty()
    });
}

#[test]
fn the_cleaner_is_restarted_and_leaves_with_the_last_mount() {
    let site = Site::local();
    let mut first = site.mount("");
    wait_until("a cleaner", || cleaners(&site).len() == 1);
    let mut second = site.mount_beside("second", "");

    let old = settled(seconds(1), || cleaners(&site));
    assert_eq!(old.len(), 1);
    signal(old[0], Signal::SIGKILL);
    wait_until("a new cleaner", || matches!(cleaners(&site)[..], [new] if new != old[0]));
    first.unmount();
    wait_until("a cleaner for the other mount", || second.status()["cleaner_running"] == true);
    second.unmount();
    wait_until("the cleaner to leave", || cleaners(&site).is_empty());
}

fn the_count_heals_after(lie: fn(&Mount)) {
    let site = Site::sshfs();
    let files = Numbered::put(&site, 10, 40 * KIB);
    let mount = site.mount("max_size=1M,nocleaner");
    files.cache_all(&mount);
    wait_for_true_count(&mount);
    lie(&mount);
    // Until the status file has been rewritten, it shows the count from before the lie.
    outlast_timeout();
    wait_for_true_count(&mount);
    (0..10).for_each(|n| drop_pages(mount.at(n.to_string())));
    files.cache_all(&mount);
    wait_for_true_count(&mount);
}
cases!(the_count_heals_after:
    no_report = remove_a_copy,
    two_reports = |mount| {
        remove_a_copy(mount);
        report(mount, "test 10\ntest 10\n");
    },
    a_report_of_nothing = |mount| report(mount, "test 50\n"),
    an_absurd_report = |mount| report(mount, format!("test {}\n", u64::MAX)),
    half_a_report = |mount| {
        remove_a_copy(mount);
        report(mount, "test 1");
    },
    removal_of_all_copies = |mount| drop(sh(mount.id_dir(), "rm -r files")),
);

fn remove_a_copy(mount: &Mount) {
    fs::remove_file(&mount.copies()[0].0).unwrap();
}

#[test]
fn garbled_and_oversized_lines_are_skipped_with_a_warning() {
    let site = Site::sshfs();
    let files = Numbered::put(&site, 20, 100 * KIB);
    let mount = site.mount("max_size=1M");
    let junk = [b"test -3\nother 5\n\xff\x00\n".as_slice(), &vec![b'9'; 100 * MIB], b"\n"].concat();
    report(&mount, &junk);
    let mut flags = File::options().append(true).open(full(&site)).unwrap();
    flags.lock().unwrap();
    flags.write_all(&junk).unwrap();
    drop(flags);

    files.check_all(&mount);
    mount.wait_for_copy("19");
    wait_for_true_count(&mount);
    assert!(mount.logged("control") > 0);
    for pid in [mount.pid(), cleaners(&site)[0]] {
        assert!(memory(pid, "VmHWM") < 80 * MIB as u64);
    }
}

#[test]
fn a_dry_run_names_the_files_of_a_live_mount_and_of_one_that_has_ended() {
    let site = Site::local();
    site.put("folder/a\nfile", "text");
    let mut mount = site.mount("nocleaner");
    mount.cache("folder/a\nfile");
    let listed = |flags: &[&str]| {
        let violation = nearcache::protocol::Violation::MaxSize { id: "test".into() };
        nearcache::protocol::FullFile::open(&site.cache_dir)
            .unwrap()
            .lock()
            .unwrap()
            .raise(&violation, 0)
            .unwrap();
        run(std::process::Command::new(cleaner_path())
            .arg(&site.cache_dir)
            .arg("--dry-run")
            .args(flags))
    };
    let wanted = format!("{}/folder/a\\x0afile\n", mount.root().display());
    wait_until("the store to have the name", || listed(&["--names"]) == wanted);
    assert_eq!(listed(&[]), format!("{}\n", mount.copies()[0].0.display()));
    mount.unmount();
    assert_eq!(listed(&["--names"]), wanted);
}
