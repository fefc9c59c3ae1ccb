//! The connection to the origin: lets calls through, counts them, and notices outages and their end.
//!
//! One slow or failed call proves nothing about the origin, so a probe decides.

use super::attr::Asked;
use super::backend::{Backend, Failure, Outcome};
use super::meter::Meter;
use super::source::{Source, Unreachable};
use super::values::Freshness;
use crate::call::{Context, Reach};
use crate::error::{Error, Result};
use crate::table::Tick;
use crate::work::{Runtime, Signal};
use nix::errno::Errno;
use parking_lot::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

/// An origin that leaves a probe unanswered this long, and delivers no data either, is silent.
const SILENCE: Duration = Duration::from_millis(2500);
const PROBE_INTERVAL: Duration = Duration::from_millis(500);

/// A *silent* origin gives no answer, so calls wait. An *offline* one gives errors, so calls fail.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Health {
    Online,
    Silent,
    Offline(String),
}

/// How often the origin has come back. A call from before the last return may be stuck for good on a
/// mount that has been replaced, so nobody waits for its result.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Returns(u32);

/// Whether probes are being sent.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Watch {
    Off,
    On,
    /// `offline=always`.
    Never,
}

struct Monitor {
    health: Health,
    watch: Watch,
    /// The probe in flight: when it began, and the count of mount changes by then.
    probe: Option<(Tick, u64)>,
}

/// Says whether the new source is to be taken.
type OnReplaced = Box<dyn Fn(&Source) -> bool + Send + Sync>;

pub(super) struct Connection {
    pub backend: Box<dyn Backend>,
    pub runtime: Runtime,
    pub meter: Meter,
    /// For the log.
    name: String,
    monitor: Mutex<Monitor>,
    changed: Signal,
    /// Follows the monitor, so that a hit can ask without its lock.
    online: AtomicBool,
    returns: AtomicU32,
    /// When file data last moved: a busy link is slow to answer probes, but not silent.
    last_data: AtomicU64,
    on_replaced: OnceLock<OnReplaced>,
}

impl Connection {
    pub fn new(
        backend: Box<dyn Backend>,
        runtime: Runtime,
        name: String,
        always_offline: bool,
    ) -> Connection {
        let (health, watch) = match always_offline {
            true => (Health::Offline("offline=always is set".to_owned()), Watch::Never),
            false => (Health::Online, Watch::Off),
        };
        Connection {
            backend,
            runtime,
            meter: Meter::new(),
            name,
            monitor: Mutex::new(Monitor { health, watch, probe: None }),
            changed: runtime.signal(),
            online: AtomicBool::new(!always_offline),
            returns: AtomicU32::new(0),
            last_data: AtomicU64::new(0),
            on_replaced: OnceLock::new(),
        }
    }

    pub fn on_replaced(&self, forget: OnReplaced) {
        let _ = self.on_replaced.set(forget);
    }

    pub fn health(&self) -> Health {
        self.monitor.lock().health.clone()
    }

    pub fn is_online(&self) -> bool {
        self.online.load(Relaxed)
    }

    pub fn returns(&self) -> Returns {
        Returns(self.returns.load(Relaxed))
    }

    pub fn data_moved(&self) {
        self.last_data.store(self.runtime.now().0, Relaxed);
    }

    /// Dates a question that is about to go out.
    pub fn asking(&self, freshness: Freshness) -> Asked {
        let capabilities = self.backend.capabilities();
        let lag =
            if freshness == Freshness::Forced { capabilities.forced_lag } else { capabilities.lag };
        Asked { at: self.runtime.now(), lag }
    }

    /// Holds a call back while the origin is silent, so that giving up on it leaves no stuck thread
    /// and no change that lands later.
    pub fn admit(&self, cx: &Context) -> Result<()> {
        cx.need(Reach::Origin)?;
        let mut monitor = self.monitor.lock();
        loop {
            match monitor.health {
                Health::Online => return Ok(()),
                Health::Silent if !cx.background => cx.wait(&self.changed, &mut monitor)?,
                _ => return Err(Error::Offline),
            }
        }
    }

    /// Makes one call once it is admitted.
    pub fn call<T>(self: &Arc<Self>, cx: &Context, body: impl FnOnce() -> Outcome<T>) -> Result<T> {
        self.admit(cx)?;
        self.call_anyway(cx, body)
    }

    /// [`Connection::call`] for one that changes something, so that its caller must wait for the result.
    pub fn change<T>(
        self: &Arc<Self>,
        cx: &Context,
        body: impl FnOnce() -> Outcome<T>,
    ) -> Result<T> {
        self.admit(cx)?;
        cx.commit()?;
        self.call_anyway(cx, body)
    }

    /// Makes one call whatever the origin's health, and tells its failure from an outage.
    pub fn call_anyway<T>(
        self: &Arc<Self>,
        cx: &Context,
        body: impl FnOnce() -> Outcome<T>,
    ) -> Result<T> {
        let stamp = || {
            let now = self.runtime.now();
            if !cx.background {
                self.meter.someone_waits(now);
            }
            now
        };
        let (began, outcome) = (stamp(), body());
        self.meter.record(stamp().since(began));
        outcome.map_err(|failure| match failure {
            Failure::Unreachable(why) => self.lost(&why),
            Failure::Os(errno) if Unreachable::may_be(errno) => {
                self.backend.probe().map_or_else(|why| self.lost(&why), |()| errno.into())
            }
            Failure::Os(errno) => errno.into(),
        })
    }

    /// Says that a call has been waiting for a while.
    pub fn suspect(self: &Arc<Self>) {
        let mut monitor = self.monitor.lock();
        if monitor.watch == Watch::Off {
            monitor.watch = Watch::On;
            drop(monitor);
            self.watch();
        }
    }

    /// The error for a call that found the origin unreachable.
    pub fn lost(self: &Arc<Self>, why: &Unreachable) -> Error {
        if let Unreachable::Error(errno @ (Errno::EMFILE | Errno::ENFILE | Errno::ENOMEM)) = why {
            return Error::Os(*errno);
        }
        self.set_health(Health::Offline(why.to_string()));
        self.suspect();
        Error::Offline
    }

    /// Keeps a probe in flight until one finds the origin well.
    fn watch(self: &Arc<Self>) {
        let (mounts, now) = (self.backend.mount_changes(), self.runtime.now());
        let mut monitor = self.monitor.lock();
        match monitor.probe {
            // A probe stuck on a mount that has since been replaced says nothing about the new one.
            Some((began, at_mounts)) if at_mounts == mounts || now.since(began) < SILENCE => {}
            _ => {
                monitor.probe = Some((now, mounts));
                let connection = self.clone();
                self.runtime.spawn(move || connection.run_probe(now));
            }
        }
        let unanswered = monitor.probe.map(|(began, _)| began);
        drop(monitor);
        let connection = self.clone();
        self.runtime.after(PROBE_INTERVAL, move || connection.review(unanswered));
    }

    /// Ends the watch if the origin is online and has answered. Otherwise goes on with it, and calls
    /// the origin silent once the probe that began at `probed` is overdue.
    fn review(self: &Arc<Self>, probed: Option<Tick>) {
        let mut monitor = self.monitor.lock();
        if monitor.health == Health::Online {
            let Some(began) = probed.filter(|_| monitor.probe.is_some()) else {
                monitor.watch = Watch::Off;
                return;
            };
            drop(monitor);
            if self.runtime.now().since(began.max(Tick(self.last_data.load(Relaxed)))) >= SILENCE {
                self.set_health(Health::Silent);
            }
        } else {
            drop(monitor);
        }
        self.watch();
    }

    fn run_probe(self: &Arc<Self>, began: Tick) {
        let mut found = self.backend.probe();
        if let (Err(Unreachable::Replaced(source)), Some(forget)) = (&found, self.on_replaced.get())
            && forget(source)
        {
            self.backend.adopt(source.clone());
            found = self.backend.probe();
        }
        if self.monitor.lock().probe.take_if(|(latest, _)| *latest == began).is_none() {
            return;
        }
        match found {
            Ok(()) => self.set_health(Health::Online),
            Err(why) => drop(self.lost(&why)),
        }
    }

    pub fn set_health(&self, health: Health) {
        let mut monitor = self.monitor.lock();
        let before = std::mem::replace(&mut monitor.health, health.clone());
        if std::mem::discriminant(&before) == std::mem::discriminant(&health) {
            return;
        }
        self.returns.fetch_add(u32::from(health == Health::Online), Relaxed);
        self.online.store(health == Health::Online, Relaxed);
        drop(monitor);
        let name = &self.name;
        match health {
            Health::Online => log::info!("{name}: the origin is back"),
            Health::Silent => log::warn!("{name}: the origin is silent; calls that need it wait"),
            Health::Offline(why) => log::warn!("{name}: the origin is offline: {why}"),
        }
        self.changed.raise();
    }
}
