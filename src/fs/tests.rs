//! The filesystem without a mount, over a plain folder.

use super::{Entry, Fs, Lookup, Nature};
use crate::config::Options;
use crate::error::{Error, Result};
use crate::meta::{Known, Link, Meta, Policy, ROOT};
use crate::origin::{Context, Origin, Reach, Who};
use crate::quota::Quota;
use crate::store::{Layout, Store};
use crate::table::Tick;
use nix::errno::Errno;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

struct Bench {
    fs: Arc<Fs>,
    origin: PathBuf,
    _layout: Layout,
    _folder: tempfile::TempDir,
}

fn cx(reach: Reach) -> Context {
    Context::new(Who::Owner, reach)
}

impl Bench {
    fn new(options: &str) -> Bench {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().canonicalize().unwrap().join("origin");
        fs::create_dir(&path).unwrap();
        let list = format!("cache_dir={}/cache,min_free=0,{options}", folder.path().display());
        let options = Options::parse(&path, &[list.into()]).unwrap();
        let store = Arc::new(Store::new(Quota::new(&options).unwrap()));
        let layout = Layout::claim(&store.quota.cache_dir, &store.quota.id_dir).unwrap();
        let meta = Meta::new(store.quota.id_dir.clone(), 100, Policy::new(&options, true));
        meta.attach();
        let origin = Origin::new(&path, false, false, None).unwrap();
        origin.connect(Some(Duration::from_secs(20))).unwrap();
        let fs = Fs::new(options, origin, meta, store, None);
        Bench { fs, origin: path, _layout: layout, _folder: folder }
    }

    fn put(&self, name: &str, text: &str, age_seconds: u64) {
        fs::write(self.origin.join(name), text).unwrap();
        let then = SystemTime::now() - Duration::from_secs(age_seconds);
        File::open(self.origin.join(name)).unwrap().set_modified(then).unwrap();
    }

    fn find(&self, reach: Reach, name: &str) -> Result<Entry> {
        match self.fs.lookup(&cx(reach), ROOT, OsStr::new(name))? {
            Lookup::Found(entry) => Ok(entry),
            Lookup::Missing(_) => Err(Errno::ENOENT.into()),
        }
    }
}

#[test]
fn a_name_needs_the_origin_once_and_then_only_memory() {
    let bench = Bench::new("actimeo=600");
    bench.put("file", "text", 0);
    for (name, answer) in [("file", Ok(4)), ("absent", Err(Errno::ENOENT.into()))] {
        let size = |reach| bench.find(reach, name).map(|entry| entry.attributes.attr.size);
        assert_eq!(size(Reach::Disk), Err(Error::WouldBlock));
        assert_eq!(size(Reach::Origin), answer);
        assert_eq!(size(Reach::Memory), answer);
    }
}

#[test]
fn a_name_lasts_a_tenth_of_its_files_age_within_the_bounds() {
    for (age, lasts) in [(0, 3), (200, 20), (5000, 60)] {
        let bench = Bench::new("noprefetch");
        bench.put("file", "", age);
        let before = Tick::now();
        let id = bench.find(Reach::Origin, "file").unwrap().held.id;
        let known = |at: Tick| {
            let found =
                bench.fs.meta.with(|tree| tree.find(ROOT, OsStr::new("file"), true, false, at));
            found.map(|(known, _)| known)
        };
        assert_eq!(known(before + Duration::from_secs(lasts - 1)), Some(Known::Found(id)));
        assert_eq!(known(Tick::now() + Duration::from_secs(lasts + 30)), None);
    }
}

#[test]
fn an_open_file_is_read_after_another_has_taken_its_name() {
    let bench = Bench::new("nofill,noprefetch");
    bench.put("file", "old", 100);
    bench.put("draft", "new", 100);
    let (file, _draft) =
        (bench.find(Reach::Origin, "file").unwrap(), bench.find(Reach::Origin, "draft"));
    let cx = cx(Reach::Origin);
    let opened = bench.fs.open(&cx, file.attributes.inode, libc::O_RDONLY).unwrap();
    let [from, to] =
        ["draft", "file"].map(|name| Link { parent: ROOT, name: OsStr::new(name).into() });
    bench.fs.rename(&cx, &from, &to, 0).unwrap();
    assert_eq!(&*bench.fs.read(&cx, &opened.handle, 0, 100).unwrap(), b"old");
    assert_eq!(fs::read(bench.origin.join("file")).unwrap(), b"new");
}

#[test]
fn a_write_through_one_name_shows_through_another_that_was_seen_apart() {
    let bench = Bench::new("actimeo=600");
    bench.put("first", "old", 100);
    let first = bench.find(Reach::Origin, "first").unwrap();
    // With the first name away, nothing can tell that the second is of the same file.
    fs::rename(bench.origin.join("first"), bench.origin.join("away")).unwrap();
    fs::hard_link(bench.origin.join("away"), bench.origin.join("second")).unwrap();
    let second = bench.find(Reach::Origin, "second").unwrap();
    fs::rename(bench.origin.join("away"), bench.origin.join("first")).unwrap();
    assert_ne!(first.held.id, second.held.id);

    let flags = libc::O_WRONLY | libc::O_TRUNC;
    bench.fs.open(&cx(Reach::Origin), second.attributes.inode, flags).unwrap();
    assert_eq!(bench.find(Reach::Origin, "first").unwrap().attributes.attr.size, 0);
}

#[test]
fn a_panic_is_an_io_error() {
    let bench = Bench::new("rw");
    let result: Result<()> = bench.fs.call(Who::Owner, Nature::Query, |_, _| panic!("on purpose"));
    assert_eq!(result, Err(Errno::EIO.into()));
}
