//! Tells the kernel what to forget, in order.

use super::kernel::{Inode, Kernel};
use super::misled::{Intent, Misled};
use super::notices::Noting;
use super::size::{Moment, WAKING};
use crate::call::{Context, Reach};
use crate::copies::NodeId;
use crate::error::{Result, STALE};
use crate::names::{Link, Loss, Staleness};
use crate::table::Tick;
use crate::work::{Runtime, Signal};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

/// The kernel can hold an invalidation up behind a call that is stuck on the origin.
const FLUSH_PATIENCE: Duration = Duration::from_secs(2);
/// A call that has gone by a name just before the kernel forgot it has arrived by then.
const ARRIVING: Duration = Duration::from_secs(1);

#[derive(Clone)]
enum Message {
    Pages(Inode),
    Entry(Link, Loss),
}

#[derive(Default)]
struct Counts(FxHashMap<NodeId, u32>);

impl Counts {
    fn add(&mut self, id: NodeId) {
        *self.0.entry(id).or_default() += 1;
    }

    fn remove(&mut self, id: NodeId) {
        if let Some(more @ 2..) = self.0.remove(&id) {
            self.0.insert(id, more - 1);
        }
    }

    fn has(&self, id: NodeId) -> bool {
        self.0.contains_key(&id)
    }
}

#[derive(Default)]
struct Queue {
    waiting: VecDeque<Message>,
    added: u64,
    sent: u64,
    /// The first message is on its way.
    is_sending: bool,
    /// How many of the messages that have not been delivered are for each node's pages.
    for_pages: Counts,
    /// Likewise for the names that would lead a call to each node by mistake.
    for_names: Counts,
}

/// Invalidations that can block go out in order, on a job that holds no lock and serves no request.
pub(super) struct Notifier {
    runtime: Runtime,
    kernel: OnceLock<(Arc<dyn Kernel>, Arc<Noting>)>,
    queue: Mutex<Queue>,
    pub misled: Misled,
    moved: Signal,
}

impl Notifier {
    pub fn new(runtime: Runtime) -> Arc<Notifier> {
        Arc::new(Notifier {
            runtime,
            kernel: OnceLock::new(),
            queue: Mutex::default(),
            misled: Misled::new(),
            moved: runtime.signal(),
        })
    }

    pub fn connect(&self, kernel: Arc<dyn Kernel>) {
        let noting = Arc::new(Noting::new(kernel, self.runtime));
        let _ = self.kernel.set((noting.clone(), noting));
    }

    pub fn kernel(&self) -> Option<&Arc<dyn Kernel>> {
        self.kernel.get().map(|(kernel, _)| kernel)
    }

    pub fn moment(&self, id: NodeId) -> Moment {
        let noticed = self.kernel.get().map_or(Tick::ZERO, |(_, noting)| noting.last(id));
        Moment { now: self.runtime.now(), noticed }
    }

    /// [`Notifier::moment`] for a read, which an invalidation that is still in the queue will cross too.
    pub fn moment_of_read(&self, id: NodeId) -> Moment {
        let queue = self.queue.lock();
        let is_first =
            matches!(queue.waiting.front(), Some(Message::Pages(inode)) if inode.id == id);
        let is_queued = queue
            .for_pages
            .0
            .get(&id)
            .is_some_and(|count| *count > u32::from(is_first && queue.is_sending));
        let moment = self.moment(id);
        Moment { noticed: if is_queued { moment.now + WAKING } else { moment.noticed }, ..moment }
    }

    pub fn stale_inode(self: &Arc<Self>, inode: Inode, what: Staleness) {
        self.kernel().into_iter().for_each(|kernel| kernel.forget_attributes(inode));
        if what > Staleness::Attributes {
            self.send(Message::Pages(inode));
        }
    }

    pub fn stale_name(self: &Arc<Self>, link: Link, loss: Loss) {
        if let (Loss::Misleads(id), Some(kernel)) = (loss, self.kernel()) {
            self.misled.add(id);
            kernel.forget_attributes(Inode { id, view: 0 });
        }
        self.send(Message::Entry(link, loss));
    }

    fn send(self: &Arc<Self>, message: Message) {
        let Some(kernel) = self.kernel() else { return };
        let mut queue = self.queue.lock();
        if queue.sent == queue.added {
            let (notifier, kernel) = (self.clone(), kernel.clone());
            self.runtime.spawn(move || notifier.drain(&*kernel));
        }
        match message {
            Message::Pages(inode) => queue.for_pages.add(inode.id),
            Message::Entry(_, Loss::Misleads(id)) => queue.for_names.add(id),
            Message::Entry(..) => {}
        }
        queue.waiting.push_back(message);
        queue.added += 1;
    }

    fn drain(self: &Arc<Self>, kernel: &dyn Kernel) {
        let mut queue = self.queue.lock();
        while let Some(message) = queue.waiting.front().cloned() {
            queue.is_sending = true;
            drop(queue);
            match message {
                Message::Pages(inode) => {
                    kernel.forget_pages(inode);
                    self.queue.lock().for_pages.remove(inode.id);
                }
                Message::Entry(link, loss) => {
                    kernel.forget_entry(link.parent, &link.name, loss != Loss::Possible);
                    if let Loss::Misleads(id) = loss {
                        self.queue.lock().for_names.remove(id);
                        let notifier = self.clone();
                        self.runtime.after(ARRIVING, move || {
                            if !notifier.queue.lock().for_names.has(id) {
                                notifier.misled.age(id);
                            }
                        });
                    }
                }
            }
            queue = self.queue.lock();
            queue.waiting.pop_front();
            queue.sent += 1;
            self.moved.raise();
        }
        queue.is_sending = false;
        queue.waiting.shrink_to_fit();
    }

    pub fn undelivered(&self) -> (Vec<Inode>, Vec<Link>) {
        let (mut pages, mut names) = (Vec::new(), Vec::new());
        for message in &self.queue.lock().waiting {
            match message {
                Message::Pages(inode) => pages.push(*inode),
                Message::Entry(link, _) => names.push(link.clone()),
            }
        }
        (pages, names)
    }

    pub fn is_about_to_drop_pages(&self, id: NodeId) -> bool {
        self.queue.lock().for_pages.has(id)
    }

    /// Waits until the kernel has dropped those of the node's pages that it is about to.
    pub fn await_pages(&self, cx: &Context, id: NodeId) -> Result<()> {
        let mut queue = self.queue.lock();
        if queue.for_pages.has(id) {
            cx.need(Reach::Disk)?;
            self.runtime.wait_while(&self.moved, &mut queue, FLUSH_PATIENCE, |queue| {
                queue.for_pages.has(id)
            });
        }
        Ok(())
    }

    /// A lookup has found the node, so calls come by that name, unless the kernel still has a wrong one.
    pub fn note_found(&self, id: NodeId, thread: u32) {
        if !(self.misled.is_recent(id) && self.queue.lock().for_names.has(id)) {
            self.misled.take(id, thread, Intent::Changes);
        }
    }

    /// Turns a call back if it may have come by a wrong name. The kernel tries only once more, so it
    /// must have forgotten that name by then.
    pub fn turn_back(&self, cx: &Context, id: NodeId, intent: Intent) -> Result<()> {
        if intent == Intent::Looks && !self.misled.is_recent(id) {
            return Ok(());
        }
        let mut queue = self.queue.lock();
        let had_wrong_name = queue.for_names.has(id);
        if had_wrong_name {
            cx.need(Reach::Disk)?;
            self.runtime.wait_while(&self.moved, &mut queue, FLUSH_PATIENCE, |queue| {
                queue.for_names.has(id)
            });
        }
        drop(queue);
        let was_misled = self.misled.take(id, cx.caller.thread, intent);
        if was_misled || had_wrong_name { Err(STALE) } else { Ok(()) }
    }

    /// Waits until the kernel has been told all that it should forget so far.
    pub fn flush(&self) {
        let mut queue = self.queue.lock();
        let added = queue.added;
        self.runtime
            .wait_while(&self.moved, &mut queue, FLUSH_PATIENCE, |queue| queue.sent < added);
    }
}
