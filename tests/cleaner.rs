//! `nearcache-cleaner` on cache folders made by hand, with no mount involved.

mod rig;

use nearcache::protocol::cleaner_running;
use rig::*;
use std::ffi::OsStr;
use std::fs::{self, File, FileTimes, Permissions};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::time::{Duration, UNIX_EPOCH};

const MAX_SIZE: u32 = 0o610;
const MIN_FREE: u32 = 0o700;

struct Cache {
    dir: PathBuf,
    scratch: Scratch,
}

impl Cache {
    fn new() -> Cache {
        let scratch = Scratch::new();
        let dir = scratch.folder("cache");
        fs::write(dir.join(".FULL"), "").unwrap();
        Cache { dir, scratch }
    }

    fn put(&self, path: impl AsRef<Path>, size: u64, atime: u64) {
        let path = self.dir.join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        if let Some(files) = path.ancestors().find(|folder| folder.ends_with("files")) {
            File::create(files.with_file_name("lock")).unwrap();
        }
        let file = File::create(path).unwrap();
        file.set_len(size).unwrap();
        let times = FileTimes::new().set_accessed(UNIX_EPOCH + seconds(atime));
        file.set_times(times).unwrap();
    }

    /// Twenty copies of two pages each, named by their atimes, which count up from `oldest`.
    fn fill(&self, id: &str, oldest: u64) {
        for atime in (oldest..oldest + 20).rev() {
            self.put(format!("{id}/files/{}/{atime}", atime % 3), 5000, atime);
        }
    }

    fn raise(&self, records: impl AsRef<[u8]>, mode: u32) {
        let path = self.dir.join(".FULL");
        let mut full = File::options().append(true).open(path).unwrap();
        full.lock().unwrap();
        full.write_all(records.as_ref()).unwrap();
        full.set_permissions(Permissions::from_mode(mode)).unwrap();
    }

    fn is_clear(&self) -> bool {
        let full = self.dir.join(".FULL").metadata().unwrap();
        full.len() == 0 && full.mode() & 0o111 == 0
    }

    fn control(&self, id: &str) -> String {
        fs::read_to_string(self.dir.join(id).join("control")).unwrap_or_default()
    }

    fn command(&self, flags: &[&str]) -> Command {
        let mut command = Command::new(cleaner_path());
        command.arg(&self.dir).args(flags);
        command
    }

    /// The sorted names of the files, anywhere in the scratch folder, that go during `work`.
    fn lost(&self, work: impl FnOnce()) -> Vec<String> {
        let before = files_under(self.scratch.root());
        work();
        let gone = before.iter().filter(|file| !file.0.exists());
        let mut names: Vec<_> =
            gone.map(|file| nearcache::text::escape(file.0.file_name().unwrap())).collect();
        names.sort();
        names
    }

    fn once(&self, flags: &[&str]) -> Vec<String> {
        let lost = self.lost(|| drop(run(self.command(flags).arg("--once"))));
        assert!(self.is_clear());
        lost
    }

    fn start(&self, flags: &[&str]) -> Process {
        let cleaner = Process::spawn(self.command(flags).env("RUST_LOG", "warn"));
        wait_until("the cleaner to start", || cleaner_running(&self.dir));
        cleaner
    }

    /// Stands in for a live mount until it is dropped.
    fn mount(&self, id: &str) -> File {
        fs::create_dir_all(self.dir.join(id)).unwrap();
        let lock = File::create(self.dir.join(id).join("lock")).unwrap();
        lock.lock().unwrap();
        lock
    }
}

#[track_caller]
fn assert_ends(output: Output, code: i32, words: &str) {
    let said = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(code), "{said}");
    assert!(said.contains(words), "{said}");
}

#[test]
fn max_size_takes_the_oldest_tenth_of_that_id_once() {
    let cache = Cache::new();
    cache.fill("a", 200);
    cache.fill("b", 100);
    cache.put("a/partial/p", 1 << 20, 1);
    cache.put("a/pinned/00/q", 1 << 20, 1);
    assert!(cache.once(&[]).is_empty());
    cache.raise("1 a\n2 a\n", MAX_SIZE);
    assert_eq!(cache.once(&[]), ["200", "201"]);
    assert_eq!([cache.control("a"), cache.control("b")], ["a 4\n", ""]);
}

#[test]
fn min_free_takes_from_all_ids_and_reports_to_each_loser() {
    let cache = Cache::new();
    cache.fill("a", 100);
    cache.fill("b", 104);
    cache.fill("c", 300);
    cache.raise("1\n", MIN_FREE);
    assert_eq!(cache.once(&[]), ["100", "101", "102", "103", "104", "104"]);
    let reports = ["a", "b", "c"].map(|id| cache.control(id));
    assert_eq!(reports, ["a 10\n", "b 2\n", ""]);
}

#[test]
fn each_policy_has_its_own_first_choice() {
    for (policy, choice) in [("fifo", "first"), ("largest", "big"), ("lru", "idle\\xff")] {
        let cache = Cache::new();
        cache.put("a/files/first", 5000, 30);
        // Birth times are only as fine as the kernel's clock tick.
        std::thread::sleep(Duration::from_millis(20));
        cache.put("a/files/big", 9000, 20);
        cache.put(OsStr::from_bytes(b"a/files/idle\xff"), 5000, 10);
        cache.raise("1 a\n", MAX_SIZE);
        assert_eq!(cache.once(&["--policy", policy]), [choice]);
    }
}

#[test]
fn percent_sets_the_share_and_must_be_one() {
    let cache = Cache::new();
    cache.fill("a", 100);
    for bad in ["0", "101", "-5", "nan", "some"] {
        let output = cache.command(&["--percent", bad]).output().unwrap();
        assert_ends(output, 2, "at most 100");
    }
    cache.raise("1 a\n", MAX_SIZE);
    assert_eq!(cache.once(&["--percent", "25"]).len(), 5);
    cache.raise("1 a\n", MAX_SIZE);
    assert_eq!(cache.once(&["--percent", "100%"]).len(), 15);
}

#[test]
fn a_dry_run_lists_what_a_real_one_removes_and_changes_nothing() {
    let cache = Cache::new();
    cache.fill("a", 100);
    cache.raise("1 a\n2\n", MAX_SIZE | MIN_FREE);
    let mut listed = String::new();
    let lost = cache.lost(|| listed = run(&mut cache.command(&["--dry-run"])));
    assert!(lost.is_empty() && !cache.is_clear() && cache.control("a").is_empty());
    let names = listed.lines().map(|line| line.rsplit('/').next().unwrap());
    assert_eq!(names.collect::<Vec<_>>(), ["100", "101", "102", "103"]);
    assert_eq!(cache.once(&[]), ["100", "101", "102", "103"]);
}

#[test]
fn nothing_outside_the_files_folders_is_removed() {
    let cache = Cache::new();
    cache.put("../files/outside", 5000, 1);
    cache.put("files/above", 5000, 1);
    cache.put("a/files/copy", 5000, 2);
    fs::create_dir(cache.dir.join("b")).unwrap();
    let links = [
        ("a/files/to-folder", "files"),
        ("a/files/to-file", "files/outside"),
        ("b/files", "files"),
        ("c", ""),
    ];
    for (link, target) in links {
        symlink(cache.scratch.path(target), cache.dir.join(link)).unwrap();
    }
    cache.raise("1 ..\n1 .\n1 a/../..\n1 b\n1 c\n1 absent\n1\n", MIN_FREE);
    assert_eq!(cache.once(&["--percent", "100"]), ["copy"]);
    assert!(links.iter().all(|link| cache.dir.join(link.0).is_symlink()));
}

#[test]
fn a_filesystem_mounted_among_the_copies_is_left_alone() {
    let cache = Cache::new();
    cache.put("a/files/copy", 5000, 2);
    cache.scratch.disk("cache/a/files/disk", "tmpfs", 1);
    cache.put("a/files/disk/foreign", 5000, 1);
    cache.raise("1 a\n", MAX_SIZE);
    assert_eq!(cache.once(&["--percent", "100"]), ["copy"]);
}

#[test]
fn a_folder_that_is_no_cache_is_refused_untouched() {
    let cache = Cache::new();
    cache.fill("a", 100);
    fs::remove_file(cache.dir.join(".FULL")).unwrap();
    for flags in [&["--once"][..], &[]] {
        let output = cache.command(flags).output().unwrap();
        assert_ends(output, 1, "not a cache folder");
    }
    assert_eq!(names(&cache.dir), ["a"]);
    fs::remove_dir_all(&cache.dir).unwrap();
    assert_ends(cache.command(&[]).output().unwrap(), 1, "No such file");
}

#[test]
fn a_huge_garbled_line_is_skipped_in_little_memory() {
    let cache = Cache::new();
    cache.fill("a", 100);
    let full = File::options().write(true).open(cache.dir.join(".FULL"));
    full.unwrap().set_len(256 << 20).unwrap();
    cache.raise(b"\n\xff\xfe\n1 a\n", MAX_SIZE);
    let mut command = Command::new("prlimit");
    command.arg(format!("--data={}", 32 << 20));
    command.arg(cleaner_path()).arg(&cache.dir).arg("--once");
    let lost = cache.lost(|| assert_ends(command.output().unwrap(), 0, "skipped 2 garbled"));
    assert_eq!(lost, ["100", "101"]);
}

#[test]
fn flags_raised_on_a_full_disk_are_acted_on_without_records() {
    use nearcache::protocol::{FullFile, Pages, Status, Violation};
    let scratch = Scratch::new();
    let dir = scratch.disk("disk", "tmpfs", 1);
    let full = FullFile::open(&dir).unwrap();
    let cache = Cache { dir, scratch };
    for (id, oldest, max_pages) in [("uncapped", 100, 0), ("roomy", 200, 70), ("tight", 300, 41)] {
        cache.fill(id, oldest);
        let status =
            Status { used_pages: Pages(40), max_pages: Pages(max_pages), ..Status::default() };
        status.write(&cache.dir.join(id)).unwrap();
    }
    let tight = Violation::MaxSize { id: "tight".into() };
    for (violation, first, count) in [(tight, "300", 2), (Violation::MinFree, "100", 6)] {
        fs::write(cache.dir.join("ballast"), vec![1; MIB]).unwrap_err();
        full.lock().unwrap().raise(&violation, 1).unwrap();
        assert_eq!(fs::read(cache.dir.join(".FULL")).unwrap(), b"");
        fs::remove_file(cache.dir.join("ballast")).unwrap();
        let lost = cache.once(&[]);
        assert_eq!((lost[0].as_str(), lost.len()), (first, count));
    }
}

#[test]
fn a_copy_that_cannot_be_removed_is_passed_over_and_fails_the_run() {
    let cache = Cache::new();
    cache.fill("a", 100);
    cache.raise("1 a\n", MAX_SIZE);
    sh(&cache.dir, "mount --bind -o ro a/files/1 a/files/1");
    let output = || cache.command(&["--once"]).output().unwrap();
    let lost = cache.lost(|| assert_ends(output(), 1, "cannot remove"));
    assert_eq!(lost, ["101", "102"]);
    assert!(cache.is_clear() && cache.control("a") == "a 4\n");
}

#[test]
fn a_running_cleaner_handles_old_and_new_records_and_is_the_only_one() {
    let cache = Cache::new();
    cache.fill("a", 100);
    cache.raise("1 a\n", MAX_SIZE);
    let _cleaner = cache.start(&[]);
    wait_until("the old record to be handled", || cache.is_clear());
    cache.raise("2 a\n", MAX_SIZE);
    wait_until("the new record to be handled", || cache.is_clear());
    assert_eq!(cache.control("a"), "a 4\na 4\n");

    assert_ends(cache.command(&[]).output().unwrap(), 1, "another cleaner");
    let _mount = cache.mount("a");
    let mut second = Process::spawn(&mut cache.command(&["--with-mounts"]));
    assert!(second.wait().success());
}

#[test]
fn no_record_is_lost_to_a_pass_in_progress() {
    let cache = Cache::new();
    let ids: Vec<_> = (0..60).map(|n| format!("id{n}")).collect();
    ids.iter().for_each(|id| cache.fill(id, 100));
    let _cleaner = cache.start(&[]);
    for id in &ids {
        cache.raise(format!("1 {id}\n"), MAX_SIZE);
        std::thread::yield_now();
    }
    wait_until("all records to be handled", || cache.is_clear());
    for id in &ids {
        assert_eq!(cache.control(id), format!("{id} 4\n"));
    }
}

#[test]
fn a_cleaner_with_mounts_leaves_with_the_last() {
    let cache = Cache::new();
    let first = cache.mount("a");
    let mut cleaner = cache.start(&["--with-mounts"]);
    let second = cache.mount("b");
    drop(first);
    holds_for(seconds(1), "the cleaner stays", || cleaner.is_running());
    drop(second);
    assert!(cleaner.wait().success());
}

#[test]
fn a_cleaner_leaves_when_its_folder_is_removed() {
    for (flags, code) in [(&["--with-mounts"][..], 0), (&[], 1)] {
        let cache = Cache::new();
        let _mount = cache.mount("a");
        let mut cleaner = cache.start(flags);
        fs::remove_dir_all(&cache.dir).unwrap();
        let _mount = cache.mount("a");
        assert_eq!(cleaner.wait().code(), Some(code));
        assert_eq!(names(&cache.dir), ["a"]);
    }
}

#[test]
fn the_documented_shell_cleaner_removes_what_ours_does() {
    let page = include_str!("../docs/cleaner.md");
    let section = page.split_once("A cleaner in shell").unwrap().1;
    let script = section.split_once("```sh\n").unwrap().1;
    let script = script.split_once("```").unwrap().0;
    for (record, mode) in [("1 b\n", MAX_SIZE), ("1\n", MIN_FREE)] {
        let caches = [Cache::new(), Cache::new()];
        for cache in &caches {
            cache.fill("a", 100);
            cache.fill("b", 102);
            cache.put("a/pinned/00/kept", 5000, 1);
            cache.raise(record, mode);
        }
        let [ours, theirs] = &caches;
        let mut shell = Command::new("sh");
        shell.args(["-c", script, "clean"]).arg(&theirs.dir);
        assert_eq!(theirs.lost(|| drop(run(&mut shell))), ours.once(&[]));
        assert!(theirs.is_clear());
        for id in ["a", "b"] {
            let pages = |cache: &Cache| nearcache::protocol::take_reports(&cache.dir.join(id), id);
            assert_eq!(pages(theirs).unwrap(), pages(ours).unwrap());
        }
    }
}

#[test]
fn a_folder_that_no_mount_has_made_keeps_its_files() {
    let cache = Cache::new();
    cache.put("a/files/0/copy", 5000, 2000);
    cache.put("alice/files/thesis", 5000, 1000);
    fs::remove_file(cache.dir.join("alice/lock")).unwrap();
    cache.raise("1\n", MIN_FREE);
    assert_eq!(cache.once(&[]), ["copy"]);
}
