//! The watcher on real folders, read through a pipe as a mount reads it.

use super::*;
use crate::feed::record::Reader;
use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::io::{BufReader, PipeReader};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::thread::JoinHandle;
use tempfile::{TempDir, tempdir};

struct Watched {
    reader: Reader<BufReader<PipeReader>>,
    thread: JoinHandle<anyhow::Result<()>>,
}

impl Watched {
    fn start(export: &Path) -> Watched {
        let (input, output) = io::pipe().unwrap();
        let export = export.to_owned();
        Watched {
            reader: Reader::new(BufReader::new(input)),
            thread: std::thread::spawn(move || serve(&export, output)),
        }
    }

    fn ready(export: &TempDir) -> Watched {
        let mut watched = Watched::start(export.path());
        assert!(matches!(watched.next(), Record::Hello { .. }));
        watched
    }

    fn next(&mut self) -> Record {
        self.reader.next_record().unwrap().expect("the feed ended")
    }

    /// Heartbeats keep this from blocking past its deadline.
    fn until(&mut self, mut done: impl FnMut(&Record) -> bool) {
        let deadline = Instant::now() + Duration::from_secs(60);
        while !done(&self.next()) {
            assert!(Instant::now() < deadline, "the record never came");
        }
    }

    /// Waits until each path has had such a change, carrying what is there now.
    fn expect(&mut self, export: &TempDir, changes: &[(&str, What)]) {
        let mut missing: Vec<Record> = Vec::new();
        for &(path, what) in changes {
            let path = PathBuf::from(crate::text::unescape(path).unwrap());
            let found = export.path().join(&path).symlink_metadata();
            let now = found.map_or(Now::Gone, |found| Now::Is(Seen::from(&found)));
            missing.push(Record::Change(Change { path, what, now }));
        }
        self.until(|record| {
            missing.retain(|wanted| wanted != record);
            missing.is_empty()
        });
    }
}

#[test]
fn hello_describes_the_export_and_the_watcher_leaves_with_its_reader() {
    let export = tempdir().unwrap();
    (0..20).for_each(|n| fs::write(export.path().join(n.to_string()), "").unwrap());
    let mut watched = Watched::start(export.path());
    let Record::Hello { root, names, .. } = watched.next() else {
        panic!("no hello");
    };
    assert_eq!(root, Some(Seen::from(&export.path().metadata().unwrap())));
    assert_eq!(names.len(), HELLO_NAMES);
    assert!(names.iter().all(|name| export.path().join(name).exists()));
    fs::read(export.path().join("0")).unwrap();
    assert_eq!([watched.next(), watched.next()], [Record::Beat, Record::Beat]);
    drop(watched.reader);
    watched.thread.join().unwrap().unwrap();
}

#[test]
fn each_kind_of_change_is_reported_with_the_new_attributes() {
    let export = tempdir().unwrap();
    let at = |path: &str| export.path().join(path);
    fs::create_dir(at("d")).unwrap();
    fs::write(at("d/f"), "one").unwrap();
    let mut watched = Watched::ready(&export);

    let mut file = fs::File::options().append(true).open(at("d/f")).unwrap();
    file.write_all(b"two").unwrap();
    watched.expect(&export, &[("d/f", What::Data)]);
    fs::set_permissions(at("d/f"), fs::Permissions::from_mode(0o400)).unwrap();
    watched.expect(&export, &[("d/f", What::Attributes)]);
    symlink("/", at("d").join(OsStr::from_bytes(b"a\n\xff"))).unwrap();
    let created = [("d/a\\x0a\\xff", What::Entry), ("d", What::Attributes)];
    watched.expect(&export, &created);
    fs::rename(at("d"), at("e")).unwrap();
    let renamed = [("d", What::Entry), ("e", What::Entry), ("", What::Attributes)];
    watched.expect(&export, &renamed);
    fs::remove_file(at("e/f")).unwrap();
    watched.expect(&export, &[("e/f", What::Entry), ("e", What::Attributes)]);
}

#[test]
fn a_change_reaches_the_other_names_of_a_file() {
    let export = tempdir().unwrap();
    let at = |path: &str| export.path().join(path);
    fs::write(at("old"), "").unwrap();
    fs::hard_link(at("old"), at("old twin")).unwrap();
    fs::write(at("single"), "").unwrap();
    let mut watched = Watched::ready(&export);

    fs::write(at("old"), "more").unwrap();
    watched.expect(&export, &[("old twin", What::Data)]);
    fs::remove_file(at("old")).unwrap();
    watched.expect(&export, &[("old twin", What::Attributes)]);
    fs::hard_link(at("single"), at("new twin")).unwrap();
    watched.expect(&export, &[("single", What::Attributes)]);
    fs::rename(at("single"), at("moved")).unwrap();
    watched.expect(&export, &[("moved", What::Entry)]);
    fs::write(at("new twin"), "more").unwrap();
    watched.expect(&export, &[("moved", What::Data)]);
}

fn sizes_under(root: &Path, path: &Path) -> BTreeMap<PathBuf, u64> {
    let entries = walkdir::WalkDir::new(root.join(path)).into_iter().flatten();
    entries
        .filter(|entry| entry.file_type().is_file())
        .filter_map(|entry| Some((entry.path().to_owned(), entry.metadata().ok()?.len())))
        .collect()
}

#[test]
fn a_reader_that_looks_only_where_it_is_told_misses_nothing() {
    let (export, outside) = (tempdir().unwrap(), tempdir().unwrap());
    let root = export.path();
    let mut watched = Watched::ready(&export);
    let mut mirror: BTreeMap<PathBuf, u64> = BTreeMap::new();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut rng = fastrand::Rng::with_seed(3);
            let mut folder = || -> PathBuf {
                let parts = (0..rng.u8(1..4)).map(|_| rng.u8(..4).to_string());
                root.join(parts.collect::<PathBuf>())
            };
            for step in 0..3000 {
                let (from, to) = (folder(), folder());
                // Many of these fail, since the folders are picked blindly.
                let _ = match step % 10 {
                    0 | 1 => fs::rename(from, to),
                    2 => fs::rename(from, outside.path().join("away")),
                    3 => fs::rename(outside.path().join("away"), to),
                    4 => fs::remove_dir_all(from),
                    _ => fs::create_dir_all(&to)
                        .and_then(|()| fs::write(to.join("file"), vec![0; step])),
                };
            }
            // A folder that lost its watch on the way shows only if it changes again later.
            std::thread::sleep(MERGE_WINDOW * 20);
            for file in sizes_under(root, Path::new("")).keys() {
                fs::write(file, "last").unwrap();
            }
            fs::write(root.join("end"), "").unwrap();
        });
        let mut ended = false;
        watched.until(|record| {
            let path = match record {
                Record::Change(change) if change.what > What::Attributes => change.path.as_path(),
                Record::Overflow => Path::new(""),
                Record::Failed { reason } => panic!("{reason}"),
                _ => return ended && *record == Record::Beat,
            };
            mirror.retain(|file, _| !file.starts_with(root.join(path)));
            mirror.extend(sizes_under(root, path));
            ended = mirror.contains_key(&root.join("end"));
            false
        });
    });
    assert!(mirror.len() > 1);
    assert_eq!(mirror, sizes_under(root, Path::new("")));
}

#[test]
fn a_write_through_a_link_outside_the_export_is_reported() {
    let (export, outside) = (tempdir().unwrap(), tempdir().unwrap());
    fs::write(export.path().join("file"), "").unwrap();
    fs::hard_link(export.path().join("file"), outside.path().join("link")).unwrap();
    let mut watched = Watched::ready(&export);
    fs::write(outside.path().join("link"), "more").unwrap();
    watched.expect(&export, &[("file", What::Data)]);
}

#[test]
fn a_stalled_reader_gets_an_overflow_and_then_changes_again() {
    let export = tempdir().unwrap();
    let deep: PathBuf = std::iter::repeat_n("x".repeat(200), 15).collect();
    fs::create_dir_all(export.path().join(&deep)).unwrap();
    let mut watched = Watched::ready(&export);
    for n in 0..8000 {
        fs::write(export.path().join(&deep).join(n.to_string()), "").unwrap();
    }
    fs::create_dir(export.path().join("new")).unwrap();
    watched.until(|record| *record == Record::Overflow);
    watched.until(|record| *record == Record::Beat);
    symlink("target", export.path().join("new/link")).unwrap();
    watched.until(|record| match record {
        Record::Change(change) => change.path == Path::new("new/link"),
        _ => false,
    });
}

#[test]
fn a_missing_or_removed_export_fails_with_the_reason() {
    let export = tempdir().unwrap();
    let mut missing = Watched::start(&export.path().join("absent"));
    assert!(matches!(missing.next(), Record::Failed { reason } if reason.contains("absent")));
    assert!(missing.thread.join().unwrap().is_err());

    let mut watched = Watched::ready(&export);
    export.close().unwrap();
    watched
        .until(|record| matches!(record, Record::Failed { reason } if reason.contains("removed")));
    assert!(watched.thread.join().unwrap().is_err());
}

#[test]
fn a_folder_made_while_the_kernel_drops_events_is_watched_afterwards() {
    let export = tempdir().unwrap();
    let at = |path: &str| export.path().join(path);
    let mut files = ["a", "b"].map(|name| fs::File::create(at(name)).unwrap());
    let limit = fs::read_to_string("/proc/sys/fs/inotify/max_queued_events").unwrap();
    let (input, output) = io::pipe().unwrap();
    let feed = Feed::start(export.path(), output).unwrap();

    let stalled = feed.inbox.stall();
    // The kernel merges equal events that follow each other, so two files take turns.
    for n in 0..limit.trim().parse::<usize>().unwrap() + 1000 {
        files[n % 2].write_all(b"x").unwrap();
    }
    fs::create_dir(at("unseen")).unwrap();
    drop(stalled);

    let mut watched = Watched {
        reader: Reader::new(BufReader::new(input)),
        thread: std::thread::spawn(move || feed.follow().map(drop)),
    };
    watched.until(|record| *record == Record::Overflow);
    watched.until(|record| *record == Record::Beat);
    symlink("target", at("unseen/link")).unwrap();
    watched.expect(&export, &[("unseen/link", What::Entry)]);
}
