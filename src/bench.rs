//! What the benchmarks run without a mount: the hit path, and the rule for admission.

pub use crate::reuse::{jobs, replay};

use crate::call::Caller;
use crate::config::Options;
use crate::copies::{Copies, Layout};
use crate::crash_state::CrashState;
use crate::disk::CacheDisk;
use crate::error;
use crate::fs::{Answered, Continuity, Found, Fs, Parts};
use crate::names::{Link, ROOT, Store};
use crate::origin::{Origin, Place, System};
use crate::pending::Journal;
use crate::quota::Quota;
use crate::session::{Inode, Reading};
use crate::work::SYSTEM;
use anyhow::{Result, bail, ensure};
use std::cell::Cell;
use std::fs;
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

const FILES_EACH: usize = 500;
const CONTENTS: [u8; 4000] = [7; 4000];

fn caller() -> Caller {
    Caller::process(nix::unistd::geteuid().as_raw(), nix::unistd::getegid().as_raw(), 0)
}

/// Makes one request, and waits for its reply.
fn ask<T: Send + 'static>(
    request: impl FnOnce(Box<dyn FnOnce(error::Result<T>) + Send>) -> Answered,
) -> Result<T> {
    let (reply, replied) = mpsc::channel();
    request(Box::new(move |result| drop(reply.send(result))));
    Ok(replied.recv()??)
}

/// Reads the file once, so that it has a copy.
fn cache(fs: &Fs, name: &str) -> Result<Inode> {
    let Found::Entry(named) =
        ask(|reply| fs.lookup(caller(), Link::new(ROOT, name.as_ref()), reply))?
    else {
        bail!("{name} is missing");
    };
    let handle = ask(|reply| fs.open(caller(), named.shown.inode, libc::O_RDONLY, reply))?.handle;
    ensure!(
        ask(|reply| fs.read(caller(), handle, 0..4096, Reading::IntoPages, reply))? == CONTENTS[..]
    );
    fs.release(handle);
    Ok(named.shown.inode)
}

/// Opens and closes the files in turn until `deadline`. Gives the number of opens.
fn hit(fs: &Fs, files: &[Inode], deadline: Instant) -> Result<u64> {
    thread_local!(static OPENED: Cell<Option<crate::session::Opened>> = const { Cell::new(None) });
    let (by, mut hits) = (caller(), 0);
    while Instant::now() < deadline {
        for file in files {
            fs.open(by.clone(), *file, libc::O_RDONLY, |opened: error::Result<_>| {
                OPENED.set(opened.ok())
            });
            let Some(opened) = OPENED.take() else { bail!("an open was not answered at once") };
            fs.release(opened.handle);
        }
        hits += files.len() as u64;
    }
    Ok(hits)
}

/// How many opens of cached files, each with its close, this many threads get through in a second.
/// Each has files of its own. The origin and the cache are made under `folder`.
pub fn hits_a_second(folder: &Path, threads: usize, time: Duration) -> Result<f64> {
    let (path, cache_dir) = (folder.canonicalize()?.join("origin"), folder.join("cache"));
    let _ = fs::remove_dir_all(&cache_dir);
    fs::create_dir_all(&path)?;
    let names: Vec<_> = (0..threads * FILES_EACH).map(|number| number.to_string()).collect();
    names.iter().try_for_each(|name| fs::write(path.join(name), CONTENTS))?;

    let list = format!("cache_dir=\"{}\",min_free=0,actimeo=3600,noprefetch", cache_dir.display());
    let options = Options::parse(&path, &[list.into()])?;
    let copies = Arc::new(Copies::new(SYSTEM, Quota::new(&options, CacheDisk::new(&cache_dir))?));
    let _layout = Layout::claim(&copies.quota.cache_dir, &copies.quota.id_dir)?;
    let store = Store::new(SYSTEM, &options, copies.clone());
    store.attach();
    let origin = Origin::new(
        Box::new(System::new(Place::Path(path.clone()), None)?),
        SYSTEM,
        String::new(),
        false,
    );
    origin.connect(Duration::from_secs(20))?;
    let journal = Journal::new(SYSTEM, copies.clone());
    let continuity = Continuity { crash_state: CrashState::new()?, ..Continuity::default() };
    let fs = Fs::new(Parts {
        runtime: SYSTEM,
        options,
        origin,
        store,
        copies,
        journal,
        access_log: None,
        continuity,
    });

    let files = names.iter().map(|name| cache(&fs, name)).collect::<Result<Vec<_>>>()?;
    fs.names.store().commit();
    let began = Instant::now();
    let hits = thread::scope(|scope| {
        let start = |own| {
            scope.spawn({
                let fs = &fs;
                move || hit(fs, own, began + time)
            })
        };
        let running: Vec<_> = files.chunks(FILES_EACH).map(start).collect();
        running
            .into_iter()
            .map(|thread| thread.join().unwrap_or_else(|_| bail!("a thread panicked")))
            .sum::<Result<u64>>()
    })?;
    let took = began.elapsed();
    ensure!(fs.activity.hits.total() == hits, "not every open was a hit");
    fs.close();
    Ok(hits as f64 / took.as_secs_f64())
}
