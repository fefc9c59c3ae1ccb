//! Lets the kernel read large complete copies by itself.
//!
//! A descriptor on passthrough can follow neither a writer nor the origin, so this is only for mounts
//! that have promised neither.
//!
//! A kernel inode is either on passthrough, with one backing file, or uses the page cache. So while
//! passthrough descriptors are open, a newer version needs another inode: a new *view* of
//! the node. The open is answered with ESTALE, and the kernel's second lookup finds the new view.

use super::kernel::{Inode, Kernel};
use super::notices::Noting;
use crate::call::{Context, Reach};
use crate::config::Options;
use crate::content::{CHUNK, OpenFile};
use crate::copies::{Copies, CopyRef};
use crate::disk::{Access, DiskFile, Hung};
use crate::error::Result;
use crate::handover::{Packer, state};
use crate::names::{Facts, Generation};
use crate::quota::protocol::CONTROL_FILE;
use crate::table::Tick;
use nix::errno::Errno;
use parking_lot::Mutex;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Weak};
use std::time::Duration;

/// The kernel's second try at an open has come by then.
const SECOND_TRY: Duration = Duration::from_secs(60);
const HUNG_POLL: Duration = Duration::from_millis(100);

/// Why these options allow no passthrough, if that is so.
pub(super) fn ruled_out_by(options: &Options) -> Option<&'static str> {
    let never_follows = options.read_only
        && options.file_timeouts.min == Duration::MAX
        && !options.cto
        && options.changes_command.is_none();
    match () {
        () if options.fastopen => Some("fastopen is set"),
        () if !options.passthrough => Some("nopassthrough is set"),
        () if !never_follows => {
            Some("it is exact only with ro and actimeo=forever, and without cto or a feed")
        }
        () => None,
    }
}

/// Why the kernel takes no backing file, if that is so. Found out by trying.
pub(super) fn obstacle(kernel: &dyn Kernel, copies: &Copies) -> Option<String> {
    let (disk, path) = (copies.disk(), copies.quota.id_dir.join(CONTROL_FILE));
    let sample = match disk.check(Access::Write).and_then(|()| disk.read(|| File::open(path))) {
        Ok(sample) => sample,
        Err(hung) => return Some(hung.to_string()),
    };
    let tried = sample
        .and_then(|file| kernel.open_backing(&file))
        .map(|number| kernel.close_backing(number));
    tried.err().map(|error| match error.raw_os_error() {
        Some(libc::EPERM) => "it needs Linux 6.9 and CAP_SYS_ADMIN".to_owned(),
        Some(libc::ENOTTY | libc::EOPNOTSUPP | libc::EINVAL) => {
            "this kernel lacks it; it came with Linux 6.9".to_owned()
        }
        _ => format!("the kernel does not take files of the cache folder: {error}"),
    })
}

/// The copy that one view's descriptors read. It may have left the cache by now.
pub(super) struct Backing {
    pub number: u32,
    inode: Inode,
    file: Arc<DiskFile>,
    /// That of the file's bytes.
    generation: Mutex<Generation>,
    copies: Arc<Copies>,
    kernel: Arc<Noting>,
}

impl Backing {
    pub fn open(
        kernel: &Arc<Noting>,
        copies: &Arc<Copies>,
        inode: Inode,
        file: &Arc<DiskFile>,
        generation: Generation,
    ) -> io::Result<Arc<Backing>> {
        copies.disk().check(Access::Write).map_err(io::Error::other)?;
        let number = kernel.open_backing(file.get()?)?;
        Ok(Backing::known_as(number, kernel, copies, inode, file, generation))
    }

    /// One that the kernel has under this number.
    pub fn known_as(
        number: u32,
        kernel: &Arc<Noting>,
        copies: &Arc<Copies>,
        inode: Inode,
        file: &Arc<DiskFile>,
        generation: Generation,
    ) -> Arc<Backing> {
        let (file, copies, kernel) = (file.clone(), copies.clone(), kernel.clone());
        Arc::new(Backing {
            number,
            inode,
            file,
            generation: Mutex::new(generation),
            copies,
            kernel,
        })
    }

    fn generation(&self) -> Generation {
        *self.generation.lock()
    }

    /// The node's copy, if this has the same bytes.
    pub fn copy_in(&self, facts: &Facts) -> Option<CopyRef> {
        facts.copy.filter(|_| self.generation() == facts.generation)
    }

    pub fn hand_over(&self, now: Generation, packer: &mut Packer) -> state::Backing {
        let fd = packer.add(self.file.clone(), |file| Some(file.get().ok()?.as_fd()));
        let file = match self.generation() == now {
            true => state::BackingFile::Current(fd),
            false => state::BackingFile::Outdated(fd),
        };
        state::Backing { number: self.number, view: self.inode.view, file }
    }

    /// Whether a new descriptor would read the bytes of `generation`, and without waiting.
    pub fn may_be_joined(&self, generation: Generation) -> bool {
        !self.copies.disk().is_hung() && self.generation() == generation
    }

    /// Rewrites the file in place if it holds an old version. A lock calls for that, and the kernel
    /// cannot be given another file.
    pub fn catch_up(&self, cx: &Context, file: &OpenFile) -> Result<()> {
        let facts = file.facts();
        if self.generation() == facts.generation {
            return Ok(());
        }
        let (source, mut size) = (file.source(cx)?, 0);
        while size < facts.attr.size {
            let data = source.read(cx, size, CHUNK as usize, facts.attr.size)?;
            if data.is_empty() {
                break;
            }
            let offset = size;
            size += data.len() as u64;
            self.rewrite(cx, move |file| file.write_all_at(&data, offset))?;
        }
        self.rewrite(cx, move |file| file.set_len(size))?;
        *self.generation.lock() = facts.generation;
        Ok(())
    }

    /// It waits for a disk that hangs.
    fn rewrite(
        &self,
        cx: &Context,
        step: impl FnOnce(&File) -> io::Result<()> + Clone + Send + 'static,
    ) -> Result<()> {
        loop {
            let (step, file) = (step.clone(), self.file.clone());
            match self.copies.disk().write(move || step(file.to_write()?)) {
                Ok(taken) => return Ok(taken?),
                Err(Hung) => cx.need(Reach::Origin)?,
            }
            std::thread::sleep(HUNG_POLL);
        }
    }
}

impl Drop for Backing {
    fn drop(&mut self) {
        self.kernel.close_backing(self.number);
    }
}

/// How one handle's bytes get to its program. A view is used in that way for as long as any such value lives.
pub(super) enum Route {
    Pages(Arc<()>),
    /// Writes that go past the pages, which the new mtime would make the kernel drop unread.
    Bypass(Arc<()>),
    Passthrough(Arc<Backing>),
}

impl Route {
    pub fn bypassing(&self) -> Route {
        match self {
            Route::Pages(users) | Route::Bypass(users) => Route::Bypass(users.clone()),
            Route::Passthrough(backing) => Route::Passthrough(backing.clone()),
        }
    }
}

/// A node's views.
#[derive(Default)]
pub(super) struct Views {
    /// The one that lookups give. Only this one may have pages, or writes through one would not show in another.
    pub current: u8,
    backings: Vec<Weak<Backing>>,
    page_users: Arc<()>,
    /// When the last new view was begun.
    begun: Option<Tick>,
}

impl Views {
    pub fn page_users(&self) -> usize {
        Arc::strong_count(&self.page_users) - 1
    }

    pub fn has_backings(&self) -> bool {
        self.backings.iter().any(|backing| backing.strong_count() > 0)
    }

    pub fn is_unused(&self) -> bool {
        self.page_users() == 0 && !self.has_backings()
    }

    pub fn backing_of(&self, view: u8) -> Option<Arc<Backing>> {
        self.backings.iter().filter_map(Weak::upgrade).find(|backing| backing.inode.view == view)
    }

    /// A new view is for a newer version, so no reader may put it on passthrough before the kernel's second try.
    pub fn may_pass_through(&self, now: Tick) -> bool {
        self.is_unused() && self.begun.is_none_or(|at| now.since(at) >= SECOND_TRY)
    }

    pub fn use_pages(&self) -> Route {
        Route::Pages(self.page_users.clone())
    }

    pub fn use_backing(&mut self, backing: &Arc<Backing>) {
        self.backings.retain(|backing| backing.strong_count() > 0);
        self.backings.push(Arc::downgrade(backing));
    }

    pub fn begin_next(&mut self, now: Tick) -> Result<()> {
        let mut others = (1..=u8::MAX).map(|step| self.current.wrapping_add(step));
        self.current = others.find(|view| self.backing_of(*view).is_none()).ok_or(Errno::EBUSY)?;
        self.begun = Some(now);
        Ok(())
    }
}
