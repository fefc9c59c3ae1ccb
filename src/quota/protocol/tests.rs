//! The protocol's files, byte for byte.

use super::*;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::Path;
use tempfile::tempdir;

fn max_size(id: &str) -> Violation {
    Violation::MaxSize { id: id.to_owned() }
}

fn full_state(cache: &Path) -> (String, u32) {
    let path = cache.join(FULL_FILE);
    let mode = fs::metadata(&path).unwrap().mode() & 0o777;
    (fs::read_to_string(&path).unwrap(), mode)
}

#[test]
fn records_and_bits_are_raised_withdrawn_and_cleared() {
    let cache = tempdir().unwrap();
    let full = FullFile::open(cache.path()).unwrap();
    let guard = full.lock().unwrap();
    let state = || full_state(cache.path());
    assert_eq!(state(), (String::new(), 0o600));
    guard.raise(&max_size("a"), 10).unwrap();
    assert_eq!(state(), ("10 a\n".into(), 0o610));
    assert!(full.flags().unwrap().max_size && !full.flags().unwrap().min_free);
    guard.raise(&Violation::MinFree, 11).unwrap();
    guard.raise(&max_size("b"), 12).unwrap();
    guard.raise(&max_size("a"), 13).unwrap();
    assert_eq!(state(), ("10 a\n11\n12 b\n13 a\n".into(), 0o710));
    let all = [max_size("a"), Violation::MinFree, max_size("b")];
    assert_eq!(guard.violations().unwrap(), all);
    guard.withdraw(&max_size("a")).unwrap();
    assert_eq!(state(), ("11\n12 b\n".into(), 0o710));
    guard.withdraw(&max_size("b")).unwrap();
    assert_eq!(state(), ("11\n".into(), 0o700));
    guard.clear().unwrap();
    assert_eq!(state(), (String::new(), 0o600));
    assert!(full.is_clear().unwrap());
}

#[test]
fn bad_records_are_skipped_and_do_not_spoil_the_next() {
    let cache = tempdir().unwrap();
    let mut bytes = b"\n-1\nsoon a\n1 ..\n1 a/b\n1 \xff\n1 ".to_vec();
    bytes.extend(vec![b'x'; 1 << 20]);
    bytes.extend(b"\n2 good\r\ncut");
    fs::write(cache.path().join(FULL_FILE), bytes).unwrap();
    let guard = FullFile::open(cache.path()).unwrap().lock().unwrap();
    assert!(guard.raise(&max_size("two\nlines"), 3).is_err());
    guard.raise(&max_size("next"), 3).unwrap();
    let want = [max_size("good"), max_size("next")];
    assert_eq!(guard.violations().unwrap(), want);
}

#[test]
fn the_min_free_bit_counts_without_a_record() {
    let cache = tempdir().unwrap();
    let guard = FullFile::open(cache.path()).unwrap().lock().unwrap();
    let mode = fs::Permissions::from_mode(0o700);
    fs::set_permissions(cache.path().join(FULL_FILE), mode).unwrap();
    assert_eq!(guard.violations().unwrap(), [Violation::MinFree]);
}

#[test]
fn the_lock_excludes_and_follows_a_replaced_file() {
    let cache = tempdir().unwrap();
    let full = FullFile::open(cache.path()).unwrap();
    let guard = full.lock().unwrap();
    assert!(full.try_lock().unwrap().is_none());
    drop(guard);
    fs::remove_file(cache.path().join(FULL_FILE)).unwrap();
    assert_eq!(full.flags().unwrap(), Flags::default());
    let guard = full.try_lock().unwrap().unwrap();
    guard.raise(&Violation::MinFree, 1).unwrap();
    assert_eq!(full_state(cache.path()), ("1\n".into(), 0o700));
}

#[test]
fn no_symlink_is_followed() {
    let cache = tempdir().unwrap();
    fs::write(cache.path().join("other"), "a 1\n").unwrap();
    symlink("other", cache.path().join(FULL_FILE)).unwrap();
    symlink("other", cache.path().join(CONTROL_FILE)).unwrap();
    assert!(FullFile::open(cache.path()).is_err());
    assert!(report(cache.path(), "a", Pages(1)).is_err());
    assert!(take_reports(cache.path(), "a").is_err());
    assert_eq!(fs::read(cache.path().join("other")).unwrap(), b"a 1\n");
}

#[test]
fn reports_are_taken_once_and_only_as_whole_lines() {
    let dir = tempdir().unwrap();
    let take = || take_reports(dir.path(), "a").unwrap();
    assert_eq!(take(), None);
    report(dir.path(), "a", Pages(3)).unwrap();
    report(dir.path(), "a", Pages(4)).unwrap();
    let path = dir.path().join(CONTROL_FILE);
    assert_eq!(fs::read(&path).unwrap(), b"a 3\na 4\n");
    let mut control = File::options().append(true).open(&path).unwrap();
    control.write_all(b"a 1").unwrap();
    assert_eq!(take(), Some(Pages(7)));
    assert_eq!(take(), None);
    control.write_all(b"2\n").unwrap();
    assert_eq!(take(), Some(Pages(12)));
    control.write_all(b"b 5\nab 5\na -5\na 1e9\n").unwrap();
    control.write_all(&vec![b'7'; 1 << 20]).unwrap();
    assert_eq!(take(), Some(Pages(0)));
    assert_eq!(fs::metadata(&path).unwrap().len(), 0);
}

#[test]
fn status_keeps_any_path_and_names_a_missing_key() {
    let dir = tempdir().unwrap();
    let status = Status {
        origin: OsStr::from_bytes(b"/a b\npid 1\xff ").into(),
        mountpoint: "/mnt".into(),
        pid: 7,
        used_pages: Pages::for_bytes(4097),
        max_pages: Pages(0),
        min_free_pages: Pages(9),
    };
    status.write(dir.path()).unwrap();
    assert_eq!(Status::read(dir.path()).unwrap(), status);
    let path = dir.path().join(STATUS_FILE);
    let text = fs::read_to_string(&path).unwrap();
    assert!(text.ends_with("\npid 7\nused_pages 2\nmax_pages 0\nmin_free_pages 9\n"));
    fs::write(&path, text.replace("used_pages", "other")).unwrap();
    let error = Status::read(dir.path()).unwrap_err();
    assert!(error.to_string().contains("used_pages"));
}

#[test]
fn locks_tell_who_is_running() {
    let dir = tempdir().unwrap();
    assert!(!is_live(dir.path()) && !cleaner_running(dir.path()));
    let mount = File::create(dir.path().join(LOCK_FILE)).unwrap();
    mount.lock_shared().unwrap();
    assert!(!is_live(dir.path()), "another probe is no mount");
    mount.lock().unwrap();
    assert!(is_live(dir.path()));

    let cleaner = CleanerLock::acquire(dir.path()).unwrap().unwrap();
    assert!(cleaner_running(dir.path()) && cleaner.is_current());
    assert!(CleanerLock::acquire(dir.path()).unwrap().is_none());
    fs::remove_file(dir.path().join(CLEANER_FILE)).unwrap();
    assert!(!cleaner.is_current());
}
