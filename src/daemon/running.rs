//! A mount that is being served. Its main thread takes orders one at a time, until one ends it.

use super::orders::{Order, Orders, Verdict};
use super::resources::MountResources;
use super::status::Mount;
use super::{keeper, pending, reload};
use crate::fuse::Connection;
use crate::handover::{Amendment, Message};
use crate::mounts::Hidden;
use crate::text::escape;
use crate::{mounts, work};
use anyhow::{Context, Result, anyhow};
use nix::sys::signal::{Signal, kill};
use nix::unistd::getppid;
use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

/// Unmounting a client's mount takes no longer, unless its server hangs.
const LETTING_GO: Duration = Duration::from_secs(2);
/// For as long as a failed cifs mount exists, the kernel tries its password every two seconds.
const LETTING_GO_OF_FAILED: Duration = Duration::from_millis(200);
/// `umount -f` aborts the connection first, and removes the mount within this time if it can.
const FORCED_UNMOUNT: Duration = Duration::from_millis(200);
/// A dead mount fails a call at once. One that takes this long is a later mount with the same device.
const DEAD_ANSWER: Duration = Duration::from_secs(10);
const ABORTED: &str = "it was aborted, as by umount -f or a request timeout; mount again";

pub(crate) struct Running {
    pub(super) mount: Arc<Mount>,
    pub(super) resources: MountResources,
    pub(super) connection: Connection,
    pub(super) keeper: keeper::Handle,
    pub(super) orders: Receiver<Order>,
}

impl Running {
    pub fn orders(&self) -> Orders {
        self.mount.orders.clone()
    }

    /// Returns after the unmount or a stop, with the cache closed, or once a successor needs nothing more.
    /// Threads that are stuck on the origin or the cache disk are left behind.
    pub fn wait(mut self) -> Result<()> {
        loop {
            match self.orders.recv()? {
                Order::Stop => {
                    mounts::detach_all(self.resources.mount.device);
                    return self.end(Ok(()));
                }
                Order::Ended(Ok(())) if was_aborted(self.resources.mount.device) => {
                    return self.end(Err(io::Error::other(ABORTED)));
                }
                Order::Ended(outcome) => return self.end(outcome),
                Order::ClientChanged(before) => self.let_go(before, LETTING_GO),
                Order::ClientFailed(failed) => self.let_go(Some(failed), LETTING_GO_OF_FAILED),
                Order::Set(settings, verdict) => verdict.give(self.set(settings)),
                Order::Reload(settings, verdict) => {
                    self.mount.pins.follow_renames(&self.mount.fs);
                    match reload::prepare(
                        &self.mount.fs,
                        &self.resources,
                        &mut self.connection,
                        settings,
                    ) {
                        Ok(begun) => return self.leave(begun, verdict),
                        Err(error) => verdict.give(Err(not_reloaded(&self.mount, error))),
                    }
                }
            }
        }
    }

    fn let_go(&self, hidden: Option<Arc<Hidden>>, delay: Duration) {
        let _ = self.resources.deposit(&self.mount.fs);
        // The holder must not be the last to let go of the old mount, since that can block.
        work::after(delay, move || work::spawn(move || drop(hidden)));
    }

    fn set(&mut self, settings: Vec<String>) -> Result<()> {
        let plan = self.resources.amended_plan(Amendment::Set(settings.clone()))?;
        self.mount.fs.retune(&settings)?;
        self.resources.plan = plan;
        Ok(self.resources.deposit(&self.mount.fs)?)
    }

    fn leave(self, begun: Vec<u64>, verdict: Verdict) -> Result<()> {
        let Running { mount, resources, connection, keeper, orders } = self;
        let leaving = reload::hand_over(&mount, (&resources, &connection, keeper), begun)?;
        std::thread::scope(|scope| {
            let heard = resources.holder.hear(None);
            // Any earlier, finishing would have slowed the successor's start.
            scope.spawn(|| leaving.finish());
            scope.spawn(|| resources.client.iter().for_each(|client| client.stop()));
            let outcome = match heard {
                Ok(Some((Message::Failed(reason), _))) => {
                    Err(not_reloaded(&mount, anyhow!(reason)))
                }
                heard => heard.map(drop),
            };
            // The signal was meant for the mount.
            if orders.try_iter().any(|order| matches!(order, Order::Stop)) {
                let _ = kill(getppid(), Signal::SIGTERM);
            }
            drop(orders);
            verdict.give(outcome);
        });
        // Dropping the session would give up locks that are the successor's now.
        std::mem::forget((mount, connection));
        Ok(())
    }

    pub(super) fn end(self, outcome: io::Result<()>) -> Result<()> {
        let Running { mount, resources, keeper, orders, .. } = self;
        drop(orders);
        if outcome.is_err() {
            mounts::detach_all(resources.mount.device);
        }
        resources.holder.tell(&Message::Unmounted);
        while !matches!(resources.holder.hear(None), Ok(Some((Message::Unmounted, _))) | Err(_)) {}
        mount.follower.iter().for_each(|follower| follower.stop());
        resources.client.iter().for_each(|client| client.stop());
        pending::finish(&mount.fs);
        mount.pins.follow_renames(&mount.fs);
        mount.fs.close();
        keeper.stop();
        if let Some(hidden) = resources.client.and_then(|client| client.hidden_mount.replace(None))
        {
            let (going, gone) = mpsc::channel::<()>();
            work::spawn(move || drop((hidden, going)));
            let _ = gone.recv_timeout(LETTING_GO);
        }
        outcome.context("the connection to the kernel failed")?;
        log::info!("{} is unmounted", escape(&mount.mountpoint));
        Ok(())
    }
}

/// The kernel ends a connection in the same way for an unmount and for an abort, but an abort leaves the mount.
fn was_aborted(device: (u32, u32)) -> bool {
    let began = Instant::now();
    while mounts::is_listed(device) {
        if began.elapsed() > FORCED_UNMOUNT {
            let (say, said) = mpsc::channel();
            work::spawn(move || _ = say.send(mounts::is_dead(device)));
            return said.recv_timeout(DEAD_ANSWER) == Ok(true);
        }
        std::thread::sleep(FORCED_UNMOUNT / 20);
    }
    false
}

fn not_reloaded(mount: &Mount, error: anyhow::Error) -> anyhow::Error {
    let error = anyhow!("{error:#}; the program from before goes on");
    log::warn!("{} is not reloaded: {error}", escape(&mount.mountpoint));
    error
}
