//! What the filesystem tells the kernel unasked.

use super::Fs;
use crate::meta::Link as Name;
use crate::store::NodeId;
use crate::work;
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

/// The kernel can hold an invalidation up behind a call that is stuck on the origin.
const FLUSH_PATIENCE: Duration = Duration::from_secs(2);

/// One of the kernel's inodes for a node. There is a second view only because of passthrough.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Inode {
    pub id: NodeId,
    pub view: u8,
}

pub(crate) trait Kernel: Send + Sync {
    /// Never blocks.
    fn forget_attributes(&self, inode: Inode);
    /// Waits for the inode's reads and writes in flight.
    fn forget_pages(&self, inode: Inode);
    /// Raises the size of an inode on passthrough by giving it its last byte.
    fn extend(&self, inode: Inode, offset: u64, last: u8);
    /// Waits for the calls in flight in that folder.
    fn forget_entry(&self, parent: NodeId, name: &OsStr, gone: bool);
    /// Lets the kernel read `file` by itself, under the number returned.
    fn open_backing(&self, file: &File) -> io::Result<u32>;
    fn close_backing(&self, number: u32);
}

enum Message {
    Pages(Inode),
    Entry(Name, bool),
    Flushed(Sender<()>),
}

/// Invalidations that can block go through a thread that holds no lock and serves no request.
#[derive(Default)]
pub(super) struct Link(OnceLock<(Arc<dyn Kernel>, Sender<Message>)>);

impl Link {
    pub fn get(&self) -> Option<&Arc<dyn Kernel>> {
        self.0.get().map(|(kernel, _)| kernel)
    }

    fn send(&self, message: Message) {
        if let Some((_, queue)) = self.0.get() {
            let _ = queue.send(message);
        }
    }

    pub fn stale_inode(&self, inode: Inode, pages: bool) {
        self.get().into_iter().for_each(|kernel| kernel.forget_attributes(inode));
        if pages {
            self.send(Message::Pages(inode));
        }
    }

    pub fn stale_entry(&self, name: &Name, gone: bool) {
        self.send(Message::Entry(name.clone(), gone));
    }
}

impl Fs {
    pub fn connect(&self, kernel: Arc<dyn Kernel>) {
        let (queue, messages) = mpsc::channel();
        let _ = self.kernel.0.set((kernel.clone(), queue));
        work::service("invalidator", move || {
            for message in messages {
                match message {
                    Message::Pages(inode) => kernel.forget_pages(inode),
                    Message::Entry(link, gone) => {
                        kernel.forget_entry(link.parent, &link.name, gone)
                    }
                    Message::Flushed(done) => drop(done.send(())),
                }
            }
        });
    }

    /// Waits until the kernel has been told all that it should forget.
    pub fn flush_invalidations(&self) {
        let (done, waiting) = mpsc::channel();
        self.kernel.send(Message::Flushed(done));
        let _ = waiting.recv_timeout(FLUSH_PATIENCE);
    }
}
