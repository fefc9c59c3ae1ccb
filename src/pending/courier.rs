//! Carries out one task, and tells the log before and after.

use super::book::{Book, Cache};
use super::desk::Uploaded;
use super::entry::{Action, Attempt, Entry, Step};
use super::errand::{Errand, Worker};
use super::outcome::Outcome;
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

pub(super) struct Courier {
    pub tag: u64,
    worker: Worker,
    cache: Arc<dyn Cache>,
}

/// Keeps calls away that go by a name which the origin is about to lose.
struct Moving<'a>(&'a Book);

impl Moving<'_> {
    fn begin(book: &Book) -> Moving<'_> {
        let mut desk = book.desk();
        desk.movers += 1;
        while desk.readers > 0 {
            book.moved.wait(&mut desk, READER_POLL);
        }
        Moving(book)
    }
}

impl Drop for Moving<'_> {
    fn drop(&mut self) {
        self.0.desk().movers -= 1;
        self.0.moved.raise();
    }
}

impl Courier {
    /// Says in the log that the task may begin. Only for the sender, whose next plan must see that.
    pub fn begin(
        book: &Arc<Book>,
        origin: &Direct,
        cache: &Arc<dyn Cache>,
        task: &Task,
        is_urgent: bool,
    ) -> Courier {
        let (tag, time) = match task.shape {
            Shape::Recovery(tag) => (tag, book.desk().state.attempts.get(&tag).map(|it| it.time)),
            _ => (fastrand::u64(..), None),
        };
        let time = time.unwrap_or_else(|| book.runtime.wall().into());
        let worker = Worker { book: book.clone(), origin: origin.clone(), tag, time, is_urgent };
        match (task.shape, task.steps[0].action.sends()) {
            (Shape::Upload(_), Some((id, through))) => {
                book.desk().uploads.insert(id, Uploaded { through, attr: None });
                worker.errand(&task.steps[0]).iter().for_each(|errand| _ = errand.name_upload());
            }
            (Shape::Single | Shape::Tree | Shape::Group, _) => {
                book.note(|draft| {
                    draft.add(Entry::Begun(Attempt { tag, time, steps: task.steps.clone() }))
                });
            }
            _ => {}
        }
        Courier { tag, worker, cache: cache.clone() }
    }

    pub fn run(&self, task: &Task) -> Result<()> {
        let (Worker { book, origin, .. }, errand) =
            (&self.worker, || self.worker.errand(&task.steps[0]));
        let recover = || recovery::recover(&self.worker, &*self.cache, &task.steps);
        // With that, the outcomes of all that it has waited for are on the disk too.
        let _ = book.sync();
        let sent = match task.shape {
            Shape::Recovery(_) => return recover(),
            Shape::Sweep(id) => return errand()?.sweep_upload(id),
            Shape::Upload(_) => return errand()?.stage().map(drop),
            Shape::Single => errand().and_then(|errand| self.commit(&errand)),
            Shape::Group => self.commit_group(task),
            Shape::Tree => self.commit_tree(task),
        };
        log::debug!(
            "sent {:?}: {sent:?}",
            task.steps.iter().map(|step| &step.action).collect::<Vec<_>>()
        );
        match sent {
            Ok(()) => _ = book.note(|draft| draft.add(Entry::Ended(self.tag))),
            Err(_) if origin.is_online() => _ = recover(),
            Err(_) => {}
        }
        sent
    }

    fn commit(&self, errand: &Errand<'_>) -> Result<()> {
        let moves = matches!(errand.step.action, Action::Move { .. } | Action::Link { .. });
        let _moving = moves.then(|| Moving::begin(errand.book));
        let outcome = errand.commit(errand.stage()?)?;
        errand.make_names_last()?;
        Outcome::enter(vec![outcome], errand.book, &*self.cache);
        Ok(())
    }

    fn commit_tree(&self, task: &Task) -> Result<()> {
        let outcomes = tree::send(&self.worker, &task.steps).map_err(|error| {
            // From now on its steps go one by one, so that a refusal holds up no more than it must, and
            // another outage loses less.
            self.worker.book.desk().piecemeal.extend(task.steps[0].action.item());
            if error == Error::Offline { error } else { REPLAN }
        })?;
        Outcome::enter(outcomes, &self.worker.book, &*self.cache);
        Ok(())
    }

    fn lock_guards(&self, task: &Task) -> Result<Vec<(PathBuf, Arc<OriginFile>)>> {
        let (errand, mut locked) = (self.worker.errand(&task.steps[0])?, Vec::new());
        let paths = task.guards.iter().filter_map(|place| errand.path(place).ok());
        for path in paths.filter(|_| errand.origin.habits().locking != Locking::ClientOnly) {
            if locked.iter().any(|(other, _)| *other == path) {
                continue;
            }
            let file = match errand.origin.open(&errand.cx, &path, OFlag::O_RDWR) {
                Err(STALE | Error::Os(Errno::ENOENT | Errno::EACCES | Errno::EISDIR)) => continue,
                opened => opened?.0,
            };
            let kind = LockKind::Exclusive;
            let whole = Lock { kind, first: 0, last: i64::MAX as u64, pid: 0 };
            let flock =
                || if file.habits().flock_apart { file.flock(&errand.cx, kind) } else { Ok(()) };
            match file.lock(&errand.cx, &whole).and_then(|()| flock()) {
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
        let errand =
            |step| self.worker.errand(step).map(|errand| Errand { locked: &locked, ..errand });
        let (mut clean, mut conflicting) = (Vec::new(), Vec::<&Step>::new());
        for (at, step) in task.steps.iter().enumerate() {
            // What an earlier step is yet to change cannot be checked now.
            let follows = task.steps[..at].iter().any(|earlier| earlier.action.meets(&step.action));
            let conflicts = !follows && errand(step)?.would_conflict()?;
            let waits = conflicting.iter().any(|earlier| earlier.action.meets(&step.action));
            if conflicts || waits { &mut conflicting } else { &mut clean }.push(step);
        }
        // Those that conflict go last, so that after a crash the rest of the group still does.
        let goes_aside = !conflicting.is_empty();
        for step in clean.into_iter().chain(conflicting) {
            self.commit(&Errand { goes_aside, ..errand(step)? })?;
            let _ = self.worker.book.sync();
        }
        locked
            .into_iter()
            .filter_map(|(_, file)| Arc::into_inner(file))
            .for_each(OriginFile::close);
        Ok(())
    }
}
