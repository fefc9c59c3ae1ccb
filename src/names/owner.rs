//! Puts the parts of `names` together, and has the store follow memory.

use super::db::Db;
use super::doubts::DOUBT_LIFETIME;
use super::edits::{ECHO_TIME, Edits};
use super::event::Event;
use super::facts::Keeping;
use super::feed::Feed;
use super::intake::Intake;
use super::listing::Listings;
use super::lookup::Lookups;
use super::memory::Memory;
use super::node::Node;
use super::outline::Outline;
use super::policy::Policy;
use super::rights::Rights;
use super::store::Store;
use super::sweep::sweep_if_due;
use super::turns::Turns;
use super::watch::Watch;
use super::xattr::Xattrs;
use crate::call::Context;
use crate::copies::{Copies, NodeId};
use crate::error::Result;
use crate::origin::{Capabilities, Origin, Source, Space};
use crate::settings::Settings;
use crate::table::Counters;
use parking_lot::Mutex;
use std::sync::Arc;
use std::time::Duration;

/// How long changes to the metadata gather before they are written.
const SAVE_DELAY: Duration = Duration::from_millis(200);
/// The store keeps twice `lookup_entries` rows beside those of copies, and at least this many.
const LEAST_STORE_ROWS: u64 = 100_000;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Saving {
    Idle,
    Due,
    /// The mount is ending, and makes the last save itself.
    Stopped,
}

pub(crate) struct Names {
    lookups: Arc<Lookups>,
    rights: Arc<Rights>,
    xattrs: Arc<Xattrs>,
    edits: Arc<Edits>,
    listings: Arc<Listings>,
    turns: Turns,
    feed: Feed,
    copies: Arc<Copies>,
    saving: Mutex<Saving>,
}

impl Names {
    pub fn new(
        store: Arc<Store>,
        origin: Origin,
        copies: Arc<Copies>,
        settings: Settings,
    ) -> Arc<Names> {
        let capacity = settings.get().lookup_entries;
        let lookups = Arc::new(Lookups::new(store, origin, settings));
        let rights = Arc::new(Rights::new(lookups.clone(), capacity));
        let xattrs = Arc::new(Xattrs::new(lookups.clone(), capacity));
        let edits = Arc::new(Edits::new(lookups.clone()));
        let listings = Arc::new(Listings::new(lookups.clone(), rights.clone()));
        let names = Names {
            turns: Turns::new(lookups.clone(), listings.clone()),
            listings,
            feed: Feed::new(lookups.clone(), edits.clone(), xattrs.clone()),
            saving: Mutex::new(Saving::Idle),
            lookups,
            rights,
            xattrs,
            edits,
            copies,
        };
        names.apply_policy();
        Arc::new(names)
    }

    /// Sends the events that concern other owners to `others` from now on.
    pub fn start(self: &Arc<Self>, others: impl Fn(Event) + Send + Sync + 'static) {
        let names = Arc::downgrade(self);
        self.memory().set_sink(Box::new(move |event| match (event, names.upgrade()) {
            (_, None) => {}
            (Event::Save, Some(names)) => names.save_soon(),
            (Event::RemoveCopy(id, copy), Some(names)) => names.copies.remove(id, copy),
            (Event::Gone(id), Some(names)) => {
                names.xattrs.forget(id);
                names.rights.forget(id);
            }
            (event, _) => others(event),
        }));
        self.save_soon();
    }

    pub fn memory(&self) -> &Arc<Memory> {
        &self.lookups.memory
    }

    pub fn store(&self) -> &Store {
        &self.lookups.store
    }

    pub fn intake(&self) -> &Intake {
        &self.lookups.intake
    }

    pub fn lookups(&self) -> &Lookups {
        &self.lookups
    }

    pub fn listings(&self) -> &Listings {
        &self.listings
    }

    pub fn turns(&self) -> &Turns {
        &self.turns
    }

    pub fn rights(&self) -> &Rights {
        &self.rights
    }

    pub fn xattrs(&self) -> &Xattrs {
        &self.xattrs
    }

    pub fn edits(&self) -> &Edits {
        &self.edits
    }

    pub fn feed(&self) -> &Feed {
        &self.feed
    }

    pub fn watch(&self, id: NodeId) -> Result<Watch> {
        Watch::new(self.memory(), id)
    }

    pub fn outline<T>(&self, look: impl FnOnce(&Outline<'_>) -> T) -> T {
        self.memory().read(|tree| look(&Outline(tree)))
    }

    /// To be called when the options or the origin have changed.
    pub fn apply_policy(&self) {
        self.apply_policy_for(self.lookups.origin.source().as_ref());
    }

    fn apply_policy_for(&self, source: Option<&Source>) {
        let top = source.map_or(Capabilities::UNKNOWN, Source::capabilities);
        let policy = Policy::new(&self.lookups.settings.get(), &top);
        self.memory().with(|tree| tree.set_policy(policy));
    }

    /// Another source is mounted at the origin's path. It inherits nothing.
    pub fn start_afresh(self: &Arc<Self>, source: &Source) {
        self.store().forget_everything(source);
        self.store().remember(|remembered| remembered.source = Some(source.clone()));
        self.apply_policy_for(Some(source));
        self.save_soon();
    }

    /// A pinned folder passes its pin on to the files that turn up in it later.
    pub fn set_pinned(&self, id: NodeId, pinned: bool) {
        self.memory().with(|tree| {
            if tree.has(id, |node| node.is_pinned() != pinned) {
                let keeping = if pinned { Keeping::Pinned } else { Keeping::AsRead };
                tree.update(id, |node| node.keeping = keeping);
                tree.save(id);
            }
        });
    }

    /// Has every pinned file in memory fetched again.
    pub fn refill_pins(&self) {
        self.memory()
            .with(|tree| tree.select(Node::is_pinned).into_iter().for_each(|id| tree.pin(id)));
    }

    /// `statfs`: the origin's figures, or in an outage the last ones seen.
    pub fn space(&self, cx: &Context) -> Result<Space> {
        let last = self.store().remembered().space;
        if cx.stale_ok {
            return Ok(last.unwrap_or(Space {
                block_size: 4096,
                name_max: 255,
                ..Space::default()
            }));
        }
        let space = self.lookups.origin.space(cx)?;
        if last != Some(space) {
            self.store().remember(|remembered| remembered.space = Some(space));
        }
        Ok(space)
    }

    fn save_soon(self: &Arc<Self>) {
        let mut saving = self.saving.lock();
        if *saving == Saving::Idle {
            *saving = Saving::Due;
            let names = self.clone();
            self.memory().runtime.after(SAVE_DELAY, move || names.save());
        }
    }

    fn save(&self) {
        match &mut *self.saving.lock() {
            Saving::Stopped => return,
            saving => *saving = Saving::Idle,
        }
        self.store().commit_with(Db::rest);
        self.store().trim();
        let rows = (2 * self.lookups.settings.get().lookup_entries as u64).max(LEAST_STORE_ROWS);
        sweep_if_due(self.store(), rows);
    }

    /// The name, counters and longest lifetime of each table.
    pub fn tables(&self) -> Vec<(&'static str, Counters, Option<Duration>)> {
        let options = self.lookups.settings.get();
        let longest = options.file_timeouts.max.max(options.folder_timeouts.max);
        let (lookups, doubts) =
            self.memory().read(|tree| (tree.lookups.counters(), tree.doubts.counters()));
        let mut tables = vec![
            ("lookup", lookups, Some(longest).filter(|time| *time != Duration::MAX)),
            ("access", self.rights.counters(), None),
            ("xattr", self.xattrs.counters(), None),
        ];
        if options.changes_command.is_some() {
            tables.push(("feed", doubts, Some(DOUBT_LIFETIME)));
            tables.push(("echo", self.edits.counters(), Some(ECHO_TIME)));
        }
        tables
    }

    pub fn close(&self) {
        *self.saving.lock() = Saving::Stopped;
        self.store().close();
    }
}
