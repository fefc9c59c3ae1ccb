//! Puts the parts of the session together.

use super::attributes::Attributes;
use super::exports::Exports;
use super::folders::Folders;
use super::handing_over::{self, Leftovers};
use super::inheritance::{Inheritance, Made};
use super::inodes::{Inodes, Named};
use super::io::Io;
use super::kernel::{Inode, Kernel};
use super::locking::Locking;
use super::opening::Opener;
use super::parts::Services;
use super::passthrough;
use super::size::WAKING;
use super::taking_over::{Released, Taker};
use crate::call::{Context, SystemCall};
use crate::copies::NodeId;
use crate::error::Result;
use crate::handover::{Packer, Unpacked, state};
use crate::names::{Entry, Link, Loss, Name, Staleness};
use crate::origin::Traits;
use nix::errno::Errno;
use std::sync::Arc;
use std::sync::mpsc::Receiver;

pub(crate) struct Session {
    services: Arc<Services>,
    inodes: Arc<Inodes>,
    opener: Arc<Opener>,
    attributes: Attributes,
    io: Io,
    locking: Locking,
    exports: Arc<Exports>,
    folders: Folders,
    inheritance: Inheritance,
}

impl Session {
    /// `life` counts the processes that have served the mount before.
    pub fn new(services: Arc<Services>, life: u64) -> Session {
        let inodes = Inodes::new(services.runtime, services.names.clone(), life);
        let exports = Arc::new(Exports::new(services.clone()));
        let opener = Arc::new(Opener::new(services.clone(), inodes.clone(), exports.clone()));
        Session {
            attributes: Attributes::new(services.clone(), inodes.clone(), opener.clone()),
            io: Io::new(services.clone(), inodes.clone(), opener.clone()),
            locking: Locking::new(services.clone(), inodes.clone(), opener.clone()),
            folders: Folders::new(services.clone(), inodes.clone(), exports.clone()),
            inheritance: Inheritance::new(services.clone(), inodes.clone()),
            exports,
            services,
            inodes,
            opener,
        }
    }

    pub fn opener(&self) -> &Opener {
        &self.opener
    }

    pub fn attributes(&self) -> &Attributes {
        &self.attributes
    }

    pub fn io(&self) -> &Io {
        &self.io
    }

    pub fn locking(&self) -> &Locking {
        &self.locking
    }

    pub fn folders(&self) -> &Folders {
        &self.folders
    }

    pub fn inheritance(&self) -> &Inheritance {
        &self.inheritance
    }

    pub fn exports(&self) -> &Exports {
        &self.exports
    }

    pub fn connect(&self, kernel: Arc<dyn Kernel>) {
        self.inodes.notifier.connect(kernel);
        let Some(asked) = self.inodes.notifier.kernel().cloned() else { return };
        self.services.names.memory().ask_kernel_by(move |id| asked.holds(Inode { id, view: 0 }));
    }

    pub fn before_naming(&self, cx: &Context, id: NodeId) -> Result<()> {
        self.exports.make_findable(cx, id)?;
        // With `fastopen` the kernel alone checks the mode, so no invalidation may cross its asking for that.
        if self.services.settings.get().fastopen {
            self.inodes.notifier.await_pages(cx, id)
        } else {
            Ok(())
        }
    }

    /// The kernel is about to hear what a name leads to.
    pub fn name(&self, entry: Entry, thread: u32) -> Named {
        let named = self.inodes.name(entry);
        self.inodes.notifier.note_found(named.shown.inode.id, thread);
        self.note_interest(named.shown.inode.id);
        named
    }

    /// With `fastopen` a file's use shows only in the kernel's asking about it again.
    pub fn note_interest(&self, id: NodeId) {
        if self.services.settings.get().fastopen {
            self.services.content.touch(id);
        }
    }

    /// The kernel asks for a link's target in the same way whether it is to be shown or followed.
    pub fn read_link(&self, cx: &Context, id: NodeId) -> Result<Name> {
        let names = &self.services.names;
        let target = names.lookups().read_link(cx, id)?;
        if names.memory().facts(id)?.attr.traits.contains(Traits::NOSYMFOLLOW) {
            SystemCall::of(cx.caller.pid).filter(SystemCall::reads_a_link).ok_or(Errno::ELOOP)?;
            self.inodes.notifier.stale_inode(Inode { id, view: 0 }, Staleness::Bytes);
        }
        Ok(target)
    }

    pub fn forget(&self, id: NodeId, count: u64) {
        self.inodes.forget(id, count);
    }

    pub fn outdated(&self, id: NodeId, what: Staleness, size: u64) {
        self.inodes.outdated(id, what, size);
    }

    /// The kernel is about to hear that the node has lost a name, which crosses its other requests.
    pub fn loses_a_name(&self, id: NodeId) {
        self.inodes
            .notifier
            .kernel()
            .into_iter()
            .for_each(|it| it.note(Inode { id, view: 0 }, WAKING));
    }

    pub fn outdated_name(&self, link: Link, loss: Loss) {
        self.inodes.notifier.stale_name(link, loss);
    }

    /// Waits until the kernel has been told all that it should forget.
    pub fn flush_invalidations(&self) {
        self.inodes.notifier.flush();
    }

    /// Why no file is opened on passthrough, if that is so.
    pub fn passthrough_obstacle(&self) -> Option<String> {
        match passthrough::ruled_out_by(&self.services.settings.get()) {
            Some(reason) => Some(reason.to_owned()),
            _ if self.services.names.store().is_exported() => {
                Some("the mount is exported".to_owned())
            }
            _ => passthrough::obstacle(&**self.inodes.notifier.kernel()?, &self.services.copies),
        }
    }

    /// The kernel has sent this request again, so it does not have a handle that was made for it.
    pub fn was_resent(&self, request: u64) {
        let made = self.inheritance.handles.lock().remove(&request);
        match made {
            Some(Made::File(handle)) => self.opener.release(handle),
            Some(Made::Folder(number)) => self.folders.release(number),
            None => {}
        }
    }

    /// The node may have changed without the kernel's knowing.
    pub fn doubt(&self, id: NodeId, what: Staleness) {
        let view = self.inodes.peek(id, |_, state| state.views.current).unwrap_or(0);
        self.inodes.notifier.stale_inode(Inode { id, view }, what);
    }

    /// No request may be answered from now on.
    pub fn hand_over(&self, packer: &mut Packer) -> (state::Session, Leftovers) {
        handing_over::describe(&self.services, (&self.inodes, &self.folders), packer)
    }

    /// To be called once the kernel is connected, and before any request. `released` brings the files that
    /// the earlier process is done with, and ends when that does.
    pub fn take_over(
        &self,
        session: &state::Session,
        fds: &mut Unpacked,
        released: Receiver<Released>,
    ) {
        let Session { services, inodes, opener, locking, folders, inheritance, .. } = self;
        Taker { services, inodes, opener, locking, folders, inheritance }
            .take_over(session, fds, released);
    }
}
