//! Carries out one task, and tells the log before and after.

use super::entry::{Action, Attempt, Entry, Step};
use super::executor::{StepExecutor, Worker};
use super::journal::{Cache, Journal};
use super::outcome::Outcome;
use super::sender_state::Uploaded;
use super::task::{Shape, Task};
use super::{recovery, tree};
use crate::error::{Error, Result, STALE};
use crate::origin::{Direct, Lock, LockKind, Locking, OriginFile};
use nix::errno::Errno;
use nix::fcntl::OFlag;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

/// A task fails with this if it is to be planned anew, in another shape.
pub(super) const REPLAN: Error = Error::WouldBlock;
const READER_POLL: Duration = Duration::from_millis(100);

pub(super) struct TaskRunner {
    pub tag: u64,
    worker: Worker,
    cache: Arc<dyn Cache>,
}

/// Keeps calls away that go by a name which the origin is about to lose.
struct Moving<'a>(&'a Journal);

impl Moving<'_> {
    fn begin(journal: &Journal) -> Moving<'_> {
        let mut sending = journal.sending();
        sending.movers += 1;
        while sending.readers > 0 {
            journal.moved.wait(&mut sending, READER_POLL);
        }
        Moving(journal)
    }
}

impl Drop for Moving<'_> {
    fn drop(&mut self) {
        self.0.sending().movers -= 1;
        self.0.moved.raise();
    }
}

impl TaskRunner {
    /// Says in the log that the task may begin. Only for the sender, whose next plan must see that.
    pub fn begin(
        journal: &Arc<Journal>,
        origin: &Direct,
        cache: &Arc<dyn Cache>,
        task: &Task,
        is_urgent: bool,
    ) -> TaskRunner {
        let (tag, time) = match task.shape {
            Shape::Recovery(tag) => {
                (tag, journal.sending().state.attempts.get(&tag).map(|it| it.time))
            }
            _ => (fastrand::u64(..), None),
        };
        let time = time.unwrap_or_else(|| journal.runtime.wall().into());
        let worker =
            Worker { journal: journal.clone(), origin: origin.clone(), tag, time, is_urgent };
        match (task.shape, task.steps[0].action.sends()) {
            (Shape::Upload(_), Some((id, through))) => {
                journal.sending().uploads.insert(id, Uploaded { through, attr: None });
                worker
                    .executor(&task.steps[0])
                    .iter()
                    .for_each(|executor| _ = executor.name_upload());
            }
            (Shape::Single | Shape::Tree | Shape::Group, _) => {
                journal.note(|draft| {
                    draft.add(Entry::Begun(Attempt { tag, time, steps: task.steps.clone() }))
                });
            }
            _ => {}
        }
        TaskRunner { tag, worker, cache: cache.clone() }
    }

    pub fn run(&self, task: &Task) -> Result<()> {
        let (Worker { journal, origin, .. }, executor) =
            (&self.worker, || self.worker.executor(&task.steps[0]));
        let recover = || recovery::recover(&self.worker, &*self.cache, &task.steps);
        // With that, the outcomes of all that it has waited for are on the disk too.
        let _ = journal.sync();
        let sent = match task.shape {
            Shape::Recovery(_) => return recover(),
            Shape::Sweep(id) => return executor()?.sweep_upload(id),
            Shape::Upload(_) => return executor()?.stage().map(drop),
            Shape::Single => executor().and_then(|executor| self.commit(&executor)),
            Shape::Group => self.commit_group(task),
            Shape::Tree => self.commit_tree(task),
        };
        log::debug!(
            "sent {:?}: {sent:?}",
            task.steps.iter().map(|step| &step.action).collect::<Vec<_>>()
        );
        match sent {
            Ok(()) => _ = journal.note(|draft| draft.add(Entry::Ended(self.tag))),
            Err(_) if origin.is_online() => _ = recover(),
            Err(_) => {}
        }
        sent
    }

    fn commit(&self, executor: &StepExecutor<'_>) -> Result<()> {
        let moves = matches!(executor.step.action, Action::Move { .. } | Action::Link { .. });
        let _moving = moves.then(|| Moving::begin(executor.journal));
        let outcome = executor.commit(executor.stage()?)?;
        executor.make_names_last()?;
        Outcome::enter(vec![outcome], executor.journal, &*self.cache);
        Ok(())
    }

    fn commit_tree(&self, task: &Task) -> Result<()> {
        let outcomes = tree::send(&self.worker, &task.steps).map_err(|error| {
            // From now on its steps go one by one, so that a refusal holds up no more than it must, and
            // another outage loses less.
            self.worker.journal.sending().piecemeal.extend(task.steps[0].action.item());
            if error == Error::Offline { error } else { REPLAN }
        })?;
        Outcome::enter(outcomes, &self.worker.journal, &*self.cache);
        Ok(())
    }

    fn lock_guards(&self, task: &Task) -> Result<Vec<(PathBuf, Arc<OriginFile>)>> {
        let (executor, mut locked) = (self.worker.executor(&task.steps[0])?, Vec::new());
        let paths = task.guards.iter().filter_map(|place| executor.path(place).ok());
        for path in paths.filter(|_| executor.origin.capabilities().locking != Locking::ClientOnly)
        {
            if locked.iter().any(|(other, _)| *other == path) {
                continue;
            }
            let file = match executor.origin.open(&executor.cx, &path, OFlag::O_RDWR) {
                Err(STALE | Error::Os(Errno::ENOENT | Errno::EACCES | Errno::EISDIR)) => continue,
                opened => opened?.0,
            };
            let kind = LockKind::Exclusive;
            let whole = Lock { kind, first: 0, last: i64::MAX as u64, pid: 0 };
            let flock = || {
                if file.capabilities().flock_apart {
                    file.flock(&executor.cx, kind)
                } else {
                    Ok(())
                }
            };
            match file.lock(&executor.cx, &whole).and_then(|()| flock()) {
                Err(Error::Os(Errno::EAGAIN | Errno::EACCES)) => return Err(Errno::EBUSY.into()),
                Err(Error::Os(Errno::ENOLCK | Errno::ENOSYS | Errno::EOPNOTSUPP)) | Ok(()) => {}
                Err(error) => return Err(error),
            }
            locked.push((path, Arc::new(file)));
        }
        Ok(locked)
    }

    /// If one of its files has been changed elsewhere, all go aside.
    fn commit_group(&self, task: &Task) -> Result<()> {
        let locked = self.lock_guards(task)?;
        let executor = |step| {
            self.worker.executor(step).map(|executor| StepExecutor { locked: &locked, ..executor })
        };
        let (mut clean, mut conflicting) = (Vec::new(), Vec::<&Step>::new());
        for (at, step) in task.steps.iter().enumerate() {
            // What an earlier step is yet to change cannot be checked now.
            let follows = task.steps[..at].iter().any(|earlier| earlier.action.meets(&step.action));
            let conflicts = !follows && executor(step)?.would_conflict()?;
            let waits = conflicting.iter().any(|earlier| earlier.action.meets(&step.action));
            if conflicts || waits { &mut conflicting } else { &mut clean }.push(step);
        }
        // Those that conflict go last, so that after a crash the rest of the group still does.
        let goes_aside = !conflicting.is_empty();
        for step in clean.into_iter().chain(conflicting) {
            self.commit(&StepExecutor { goes_aside, ..executor(step)? })?;
            let _ = self.worker.journal.sync();
        }
        locked
            .into_iter()
            .filter_map(|(_, file)| Arc::into_inner(file))
            .for_each(OriginFile::close);
        Ok(())
    }
}
