//! Tells the kernel what to forget, in order.

use super::kernel::{Inode, Kernel};
use super::notices::Noting;
use super::size::{Moment, WAKING};
use super::stale_name_nodes::{Intent, StaleNameNodes};
use crate::call::{Context, Reach};
use crate::copies::NodeId;
use crate::error::{Result, STALE};
use crate::names::{Link, Loss, Staleness};
use crate::table::Tick;
use crate::work::{Runtime, Signal};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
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
    /// The messages that have not been delivered, by their number.
    messages: BTreeMap<u64, Message>,
    last_number: u64,
    /// The last that the job which sends them in order has come to, while there is such a job.
    reached: Option<u64>,
    /// The messages for each node's pages that are not on their way yet.
    unsent: FxHashMap<NodeId, VecDeque<(u64, Inode)>>,
    /// Those that have been taken from there, and that [`Noting`] has yet to hear of.
    starting: Counts,
    /// How many of the messages that have not been delivered are for each node's pages.
    for_pages: Counts,
    /// Likewise for the names that would lead a call to each node by mistake.
    for_names: Counts,
}

impl Queue {
    /// The next message in order that is not on its way yet.
    fn take_next(&mut self) -> Option<(u64, Message)> {
        for (number, message) in self.messages.range(self.reached? + 1..) {
            if let Message::Pages(inode) = message {
                let Some(unsent) = self.unsent.get_mut(&inode.id) else { continue };
                if unsent.pop_front_if(|it| it.0 == *number).is_none() {
                    continue;
                }
                if unsent.is_empty() {
                    self.unsent.remove(&inode.id);
                }
                self.starting.add(inode.id);
            }
            self.reached = Some(*number);
            return Some((*number, message.clone()));
        }
        self.reached = None;
        self.unsent.shrink_to_fit();
        None
    }
}

/// Invalidations that can block go out in order, on a job that holds no lock and serves no request.
pub(super) struct Notifier {
    runtime: Runtime,
    kernel: OnceLock<Arc<Noting>>,
    queue: Mutex<Queue>,
    pub stale_name_nodes: StaleNameNodes,
    moved: Signal,
}

impl Notifier {
    pub fn new(runtime: Runtime) -> Arc<Notifier> {
        Arc::new(Notifier {
            runtime,
            kernel: OnceLock::new(),
            queue: Mutex::default(),
            stale_name_nodes: StaleNameNodes::new(),
            moved: runtime.signal(),
        })
    }

    pub fn connect(&self, kernel: Arc<dyn Kernel>) {
        let _ = self.kernel.set(Arc::new(Noting::new(kernel, self.runtime)));
    }

    pub fn kernel(&self) -> Option<&Arc<Noting>> {
        self.kernel.get()
    }

    pub fn moment(&self, id: NodeId) -> Moment {
        let noticed = self.kernel.get().map_or(Tick::ZERO, |kernel| kernel.last(id));
        Moment { now: self.runtime.now(), noticed }
    }

    /// [`Notifier::moment`] for a read, which an invalidation that is still in the queue would cross. That
    /// is sent now, since those before it may be waiting for this very read.
    pub fn moment_of_read(self: &Arc<Self>, id: NodeId) -> Moment {
        let mut queue = self.queue.lock();
        for (number, inode) in queue.unsent.remove(&id).into_iter().flatten() {
            let notifier = self.clone();
            queue.starting.add(id);
            self.runtime.spawn(move || notifier.drop_pages(number, inode));
        }
        let moment = self.moment(id);
        let is_starting = queue.starting.has(id);
        Moment { noticed: if is_starting { moment.now + WAKING } else { moment.noticed }, ..moment }
    }

    pub fn stale_inode(self: &Arc<Self>, inode: Inode, what: Staleness) {
        self.kernel().into_iter().for_each(|kernel| kernel.forget_attributes(inode));
        if what > Staleness::Attributes {
            self.send(Message::Pages(inode));
        }
    }

    pub fn stale_name(self: &Arc<Self>, link: Link, loss: Loss) {
        if let (Loss::Misleads(id), Some(kernel)) = (loss, self.kernel()) {
            self.stale_name_nodes.add(id);
            kernel.forget_attributes(Inode { id, view: 0 });
        }
        self.send(Message::Entry(link, loss));
    }

    fn send(self: &Arc<Self>, message: Message) {
        if self.kernel().is_none() {
            return;
        }
        let mut queue = self.queue.lock();
        let number = queue.last_number + 1;
        match message {
            Message::Pages(inode) => {
                let unsent = queue.unsent.entry(inode.id).or_default();
                if unsent.iter().any(|(_, other)| *other == inode) {
                    return;
                }
                unsent.push_back((number, inode));
                queue.for_pages.add(inode.id);
            }
            Message::Entry(_, Loss::Misleads(id)) => queue.for_names.add(id),
            Message::Entry(..) => {}
        }
        queue.messages.insert(number, message);
        queue.last_number = number;
        if queue.reached.is_none() {
            queue.reached = Some(number - 1);
            let notifier = self.clone();
            self.runtime.spawn(move || notifier.drain());
        }
    }

    fn drain(self: &Arc<Self>) {
        loop {
            let next = self.queue.lock().take_next();
            match next {
                Some((number, Message::Pages(inode))) => self.drop_pages(number, inode),
                Some((number, Message::Entry(link, loss))) => self.drop_name(number, &link, loss),
                None => return,
            }
        }
    }

    fn drop_pages(&self, number: u64, inode: Inode) {
        let Some(kernel) = self.kernel() else { return };
        kernel.note(inode, WAKING);
        self.queue.lock().starting.remove(inode.id);
        kernel.forget_pages(inode);
        let mut queue = self.queue.lock();
        queue.for_pages.remove(inode.id);
        queue.messages.remove(&number);
        self.moved.raise();
    }

    fn drop_name(self: &Arc<Self>, number: u64, link: &Link, loss: Loss) {
        let Some(kernel) = self.kernel() else { return };
        kernel.forget_entry(link.parent, &link.name, loss != Loss::Possible);
        let mut queue = self.queue.lock();
        if let Loss::Misleads(id) = loss {
            queue.for_names.remove(id);
            let notifier = self.clone();
            self.runtime.after(ARRIVING, move || {
                if !notifier.queue.lock().for_names.has(id) {
                    notifier.stale_name_nodes.age(id);
                }
            });
        }
        queue.messages.remove(&number);
        self.moved.raise();
    }

    pub fn undelivered(&self) -> (Vec<Inode>, Vec<Link>) {
        let (mut pages, mut names) = (Vec::new(), Vec::new());
        for message in self.queue.lock().messages.values() {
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

    /// Drops a page that the call at hand may have locked, in which case it has no old bytes. So this
    /// waits only for a moment.
    pub fn try_to_drop(self: &Arc<Self>, inode: Inode, bytes: Range<u64>) {
        let (notifier, waiting) = (self.clone(), Arc::new(()));
        let working = waiting.clone();
        self.runtime.spawn(move || {
            notifier.kernel().into_iter().for_each(|it| it.forget_range(inode, bytes.clone()));
            let _queue = notifier.queue.lock();
            drop(working);
            notifier.moved.raise();
        });
        let is_working = |_: &mut Queue| Arc::strong_count(&waiting) > 1;
        self.runtime.wait_while(&self.moved, &mut self.queue.lock(), WAKING / 5, is_working);
    }

    /// A lookup has found the node, so calls come by that name, unless the kernel still has a wrong one.
    pub fn note_found(&self, id: NodeId, thread: u32) {
        if !(self.stale_name_nodes.is_recent(id) && self.queue.lock().for_names.has(id)) {
            self.stale_name_nodes.take(id, thread, Intent::Changes);
        }
    }

    /// Turns a call back if it may have come by a wrong name. The kernel tries only once more, so it
    /// must have forgotten that name by then.
    pub fn turn_back(&self, cx: &Context, id: NodeId, intent: Intent) -> Result<()> {
        if intent == Intent::Looks && !self.stale_name_nodes.is_recent(id) {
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
        let was_misled = self.stale_name_nodes.take(id, cx.caller.thread, intent);
        if was_misled || had_wrong_name { Err(STALE) } else { Ok(()) }
    }

    /// Waits until the kernel has been told all that it should forget so far.
    pub fn flush(&self) {
        let mut queue = self.queue.lock();
        let last = queue.last_number;
        self.runtime.wait_while(&self.moved, &mut queue, FLUSH_PATIENCE, |queue| {
            queue.messages.first_key_value().is_some_and(|(first, _)| *first <= last)
        });
    }
}
