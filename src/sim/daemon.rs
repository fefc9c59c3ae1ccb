//! One life of the daemon on a cache folder, from the mount to an unmount or a crash.

use super::kernel::Mount;
use super::origin::{Client, Scripted};
use super::runtime::{self, RUNTIME, trace};
use crate::config::Options;
use crate::copies::{Copies, Layout};
use crate::disk::CacheDisk;
use crate::fs::{Fs, Parts};
use crate::names::Store;
use crate::origin::Origin;
use crate::pending::Journal;
use crate::quota::Quota;
use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;
use tempfile::TempDir;

/// Nothing in a run has a reason to take this long.
pub const PATIENCE: Duration = Duration::from_secs(1800);

pub struct Daemon {
    pub fs: Fs,
    pub mount: Rc<Mount>,
    pub origin: Client,
    layout: Layout,
    cache: TempDir,
}

/// What a daemon leaves to the next.
pub struct Remains {
    pub origin: Client,
    pub cache: TempDir,
}

/// In memory if the machine allows, since each mount flushes its store.
pub fn cache_folder() -> TempDir {
    let mut builder = tempfile::Builder::new();
    builder.prefix("nearcache-sim-");
    builder.tempdir_in("/dev/shm").or_else(|_| builder.tempdir()).unwrap()
}

fn parse_options(cache: &Path, options: &str) -> Options {
    let list = format!("cache_dir=\"{}\",min_free=0,{options}", cache.display());
    Options::parse(Path::new("/origin"), &[list.into()]).unwrap()
}

fn copy_folder(from: &Path, to: &Path) {
    for entry in walkdir::WalkDir::new(from).min_depth(1) {
        let entry = entry.unwrap();
        let copy = to.join(entry.path().strip_prefix(from).unwrap());
        if entry.file_type().is_dir() {
            fs::create_dir(copy).unwrap();
        } else {
            fs::copy(entry.path(), copy).unwrap();
        }
    }
}

impl Daemon {
    pub fn start(Remains { origin: client, cache }: Remains, options: &str) -> Daemon {
        trace!("mount");
        let options = parse_options(cache.path(), options);
        let copies =
            Arc::new(Copies::new(RUNTIME, Quota::new(&options, CacheDisk::DIRECT).unwrap()));
        let layout = Layout::claim(&copies.quota.cache_dir, &copies.quota.id_dir).unwrap();
        let journal = Journal::new(RUNTIME, copies.clone());
        journal.open().unwrap();
        let store = Store::new(RUNTIME, &options, copies.clone());
        store.attach();
        let origin = Origin::new(Box::new(Scripted(client.clone())), RUNTIME, String::new(), false);
        match origin.connect(Duration::from_secs(3)) {
            Ok(()) => store.remember(|remembered| remembered.source = origin.source()),
            Err(why) => origin.start_without(&why),
        }
        if !copies.restore_count() {
            copies.recount();
        }
        let fs = Fs::new(Parts {
            runtime: RUNTIME,
            options,
            origin,
            store,
            copies,
            journal,
            access_log: None,
            continuity: Default::default(),
        });
        Daemon { mount: Rc::new(Mount::new(&fs)), fs, origin: client, layout, cache }
    }

    pub fn unmount(self) -> Result<Remains, String> {
        trace!("unmount");
        self.mount.abort();
        self.fs.close();
        self.fs.copies.save_count().unwrap();
        self.end()
    }

    /// The next daemon finds the cache folder as it is at this moment.
    pub fn crash(self) -> Result<Remains, String> {
        self.crash_and(|_| ())
    }

    /// The same, but the log of pending changes loses some or all of what has not been flushed.
    pub fn lose_power(self) -> Result<Remains, String> {
        let durable = self.fs.changes.pending().journal().durable_part();
        let durable = durable.map(|(path, length)| {
            (path.strip_prefix(self.cache.path()).unwrap().to_owned(), length)
        });
        self.crash_and(|cache| {
            let Some((path, length)) = durable else { return };
            let file = fs::File::options().write(true).open(cache.join(path)).unwrap();
            let written = file.metadata().unwrap().len();
            let left = runtime::random(|rng| {
                if rng.bool() { length } else { rng.u64(length.min(written)..=written) }
            });
            trace!("the log keeps {left} of {written} bytes");
            file.set_len(left.min(written)).unwrap();
            let lost =
                runtime::random(|rng| rng.u64(length.min(left)..=2 * left - length.min(left)));
            let page = (lost - lost % 4096).max(length)..(lost + 1).next_multiple_of(4096);
            if page.end < left.min(written) {
                trace!("and loses {page:?}");
                file.write_all_at(&vec![0; (page.end - page.start) as usize], page.start).unwrap();
            }
        })
    }

    fn crash_and(mut self, harm: impl FnOnce(&Path)) -> Result<Remains, String> {
        trace!("crash");
        let copy = cache_folder();
        copy_folder(self.cache.path(), copy.path());
        harm(copy.path());
        let _own = std::mem::replace(&mut self.cache, copy);
        self.end()
    }

    /// Tasks cannot be killed, so they run out where they can do no harm.
    fn end(self) -> Result<Remains, String> {
        let Daemon { fs, mount, origin, layout, cache } = self;
        let remains = Remains { origin: origin.cut_off(), cache };
        mount.abort();
        fs.close();
        drop((fs, mount, layout));
        runtime::drain(PATIENCE).then_some(remains).ok_or("hang: a task outlasts its daemon".into())
    }
}
