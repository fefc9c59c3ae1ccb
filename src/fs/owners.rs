//! Makes the five owners, connects them, and closes them in order.

use crate::access_log::{AccessLog, Kind};
use crate::activity::Activity;
use crate::changes::Changes;
use crate::config::{Offline, Options};
use crate::content::Content;
use crate::copies::Copies;
use crate::crash_state::CrashState;
use crate::fetch::Scheduler;
use crate::names::{Event, Names, Store};
use crate::origin::Origin;
use crate::pending::Journal;
use crate::session::{Services, Session};
use crate::settings::Settings;
use crate::work::Runtime;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

/// What joins this process to the others that serve the mount. The default has none.
#[derive(Default)]
pub(crate) struct Continuity {
    pub crash_state: CrashState,
    /// How many processes have served the mount before.
    pub life: u64,
    /// `Link::mark` of each name that may have been changing when the last process died.
    pub names_in_doubt: Vec<u64>,
}

/// What a filesystem is made from.
pub(crate) struct Parts {
    pub runtime: Runtime,
    pub options: Options,
    pub origin: Origin,
    pub store: Arc<Store>,
    pub copies: Arc<Copies>,
    pub journal: Arc<Journal>,
    pub access_log: Option<AccessLog>,
    pub continuity: Continuity,
}

pub(crate) struct Owners {
    pub session: Session,
    below: Arc<Services>,
}

impl Deref for Owners {
    type Target = Services;

    fn deref(&self) -> &Services {
        &self.below
    }
}

impl Owners {
    pub(super) fn new(
        Parts { runtime, options, origin, store, copies, journal, access_log, continuity }: Parts,
    ) -> Arc<Owners> {
        let Continuity { crash_state, life, names_in_doubt } = continuity;
        store.keep_crash_state(crash_state.clone());
        let (settings, activity) = (Settings::new(options), Arc::new(Activity::new(access_log)));
        let names = Names::new(store, origin.clone(), copies.clone(), settings.clone());
        let content = Content::new(
            runtime,
            origin.clone(),
            names.clone(),
            copies.clone(),
            settings.clone(),
            activity.clone(),
        );
        let changes = Changes::new(
            (runtime, settings.clone()),
            origin.clone(),
            names.clone(),
            (content.clone(), copies.clone()),
            journal.clone(),
        );
        let fetch = Scheduler::new(
            runtime,
            origin.clone(),
            names.clone(),
            content.clone(),
            copies.clone(),
            settings.clone(),
            activity.clone(),
        );
        let below = Arc::new(Services {
            runtime,
            settings,
            activity,
            crash_state,
            origin,
            copies,
            names,
            content,
            changes,
            fetch,
        });
        let owners = Arc::new(Owners { session: Session::new(below.clone(), life), below });

        let weak = Arc::downgrade(&owners);
        owners.names.start(move |event| {
            if let Some(owners) = weak.upgrade() {
                owners.route(event);
            }
        });
        let names = Arc::downgrade(&owners.names);
        owners.origin.on_replaced(move |source| {
            // Pending changes never go to another source.
            let names = names.upgrade().filter(|_| journal.source().is_none());
            names.map(|names| names.start_afresh(source)).is_some()
        });
        owners.changes.start((life > 0).then_some(&names_in_doubt));
        owners
    }

    fn route(&self, event: Event) {
        match event {
            Event::Stale { id, what, size } => self.session.outdated(id, what, size),
            Event::StaleName { link, loss } => self.session.outdated_name(link, loss),
            Event::Invalidated(id) => {
                self.activity.note(Kind::Invalidation, None, || self.names.memory().describe(id))
            }
            Event::Refill(id) => self.fetch.refill(id),
            Event::Renew { folder, what, who, delay } => self.fetch.renew(folder, what, who, delay),
            Event::ListingWanted(id, who) => self.fetch.list(id, who),
            Event::Listed(id) => self.fetch.listed(id),
            // `names` sees to these itself.
            Event::RemoveCopy(..) | Event::Gone(_) | Event::Save => {}
        }
    }

    /// Whether what is cached is served as it is, because the origin cannot confirm it.
    pub(super) fn serves_stale(&self) -> bool {
        !self.origin.is_online() && self.settings.get().offline != Offline::Never
    }

    /// `nearcache set`.
    pub fn retune(&self, settings: &[String]) -> anyhow::Result<()> {
        self.settings.retune(settings, |options| {
            self.copies.quota.retune(options);
            self.names.apply_policy();
        })?;
        self.names.store().recall_inherited();
        self.fetch.room_was_made();
        self.session.flush_invalidations();
        Ok(())
    }

    /// The cache folder has been laid out anew.
    pub fn cache_was_lost(&self) {
        self.changes.pending().journal().was_lost();
        self.content.expect_missing_copies();
        self.names.refill_pins();
    }

    /// [`Owners::close`] for a successor, which waits. The queued writes are still this process's to send.
    pub fn leave_cache(&self) {
        self.fetch.close();
        self.changes.pending().close(Duration::ZERO);
        self.content.close_at_once();
        self.activity.finish();
        self.names.close();
    }

    /// Ends the work in progress, and leaves the cache ready for the next mount.
    pub fn close(&self) {
        self.fetch.close();
        self.changes.close();
        self.content.close();
        self.activity.finish();
        self.names.close();
    }
}
