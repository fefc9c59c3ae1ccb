//! Notices outages and their end.
//!
//! One slow or failed call proves nothing about the origin, so a probe decides: `statfs`, which no
//! client answers from its cache.

use super::root::Unreachable;
use super::{Context, Origin, Reach};
use crate::error::{Error, Result};
use crate::table::Tick;
use crate::text::escape;
use crate::work;
use nix::errno::Errno;
use nix::sys::statvfs::fstatvfs;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// An origin that leaves a probe unanswered this long, and delivers no data either, is silent.
const SILENCE: Duration = Duration::from_millis(2500);
const PROBE_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Health {
    Online,
    Silent,
    Offline(String),
}

/// Goes up each time the origin comes back. A call from an earlier era may be stuck for good on a
/// mount that has been replaced, so nobody waits for its result.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Era(u32);

pub(super) struct Monitor {
    era: Era,
    pub health: Health,
    /// The probe in flight: when it began, and the count of mount changes by then.
    probe: Option<(Tick, u64)>,
    watching: bool,
}

impl Monitor {
    pub fn new(health: Health) -> Monitor {
        Monitor { era: Era(0), health, probe: None, watching: false }
    }
}

/// Errors that may speak of the connection rather than of one file.
pub(super) fn hints_at_outage(errno: Errno) -> bool {
    use Errno::*;
    matches!(
        errno,
        EIO | ENOTCONN
            | ECONNABORTED
            | ECONNRESET
            | ECONNREFUSED
            | EHOSTDOWN
            | EHOSTUNREACH
            | ENETDOWN
            | ENETUNREACH
            | ETIMEDOUT
            | ESHUTDOWN
    )
}

impl Origin {
    pub fn health(&self) -> Health {
        self.monitor.lock().health.clone()
    }

    pub fn era(&self) -> Era {
        self.monitor.lock().era
    }

    pub fn is_online(&self) -> bool {
        self.monitor.lock().health == Health::Online
    }

    /// Holds a call back while the origin is silent, so that giving up on it leaves no stuck thread
    /// and no change that lands later.
    pub fn admit(&self, cx: &Context) -> Result<()> {
        cx.need(Reach::Origin)?;
        let mut monitor = self.monitor.lock();
        loop {
            match monitor.health {
                Health::Online => return Ok(()),
                Health::Silent if !cx.background => cx.wait(&self.health_changed, &mut monitor)?,
                _ => return Err(Error::Offline),
            }
        }
    }

    pub(super) fn probe(&self) -> std::result::Result<(), Unreachable> {
        match fstatvfs(self.root.open()?) {
            Err(errno) if hints_at_outage(errno) || errno == Errno::ESTALE => Err(errno.into()),
            _ => Ok(()),
        }
    }

    /// Says that a call has been waiting for a while.
    pub fn suspect(self: &Arc<Self>) {
        if !self.disabled && !std::mem::replace(&mut self.monitor.lock().watching, true) {
            self.watch();
        }
    }

    /// The error for a call that found the origin unreachable.
    pub(super) fn lost(self: &Arc<Self>, why: &Unreachable) -> Error {
        if let Unreachable::Error(errno @ (Errno::EMFILE | Errno::ENFILE | Errno::ENOMEM)) = why {
            return Error::Os(*errno);
        }
        self.set_health(Health::Offline(why.to_string()));
        self.suspect();
        Error::Offline
    }

    /// Keeps a probe in flight until one finds the origin well.
    fn watch(self: &Arc<Self>) {
        let mounts: u64 = self.root.mount_changes();
        let now: Tick = Tick::now();
        let mut monitor = self.monitor.lock();
        match monitor.probe {
            // A probe stuck on a mount that has since been replaced says nothing about the new one.
            Some((began, at_mounts)) if at_mounts == mounts || now.since(began) < SILENCE => {}
            _ => {
                monitor.probe = Some((now, mounts));
                let origin: Arc<Origin> = self.clone();
                work::spawn(move || origin.run_probe(now));
            }
        }
        let unanswered: Option<Tick> = monitor.probe.map(|(began, _)| began);
        drop(monitor);
        let origin: Arc<Origin> = self.clone();
        work::after(PROBE_INTERVAL, move || origin.review(unanswered));
    }

    fn review(self: &Arc<Self>, probed: Option<Tick>) {
        let mut monitor = self.monitor.lock();
        if monitor.health == Health::Online {
            let Some(began) = probed.filter(|_| monitor.probe.is_some()) else {
                monitor.watching = false;
                return;
            };
            drop(monitor);
            if Tick::now().since(began.max(Tick(self.last_data.load(Relaxed)))) >= SILENCE {
                self.set_health(Health::Silent);
            }
        } else {
            drop(monitor);
        }
        self.watch();
    }

    fn run_probe(self: &Arc<Self>, began: Tick) {
        let mut found = self.probe();
        if let (Err(Unreachable::Replaced(source)), Some(forget)) = (&found, self.on_replaced.get())
        {
            forget(source);
            self.adopt(source.clone());
            found = self.probe();
        }
        if self.monitor.lock().probe.take_if(|(latest, _)| *latest == began).is_none() {
            return;
        }
        match found {
            Ok(()) => self.set_health(Health::Online),
            Err(why) => drop(self.lost(&why)),
        }
    }

    pub(super) fn set_health(&self, health: Health) {
        let before: Health = std::mem::replace(&mut self.monitor.lock().health, health.clone());
        if std::mem::discriminant(&before) == std::mem::discriminant(&health) {
            return;
        }
        let path: String = escape(&self.root.path);
        match health {
            Health::Online => {
                self.monitor.lock().era.0 += 1;
                log::info!("{path}: the origin is back");
            }
            Health::Silent => log::warn!("{path}: the origin is silent; calls that need it wait"),
            Health::Offline(why) => log::warn!("{path}: the origin is offline: {why}"),
        }
        self.health_changed.notify_all();
    }
}
