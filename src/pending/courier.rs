//! Carries out the tasks of one round: single steps, new folders as a whole, and groups under a lock.

use super::book::{Book, Cache};
use super::entry::{Action, Entry, Mark, Round, Step};
use super::errand::{Errand, Hidden};
use super::outcome::Outcome;
use super::schedule::{self, Progress, Work};
use super::staging::NewItem;
use super::tasks::{self, Shape, Task};
use super::upload::Snapshot;
use crate::call::Context;
use crate::error::{Error, Result, STALE};
use crate::origin::{Attr, Direct, Lock, LockKind, Locking, OriginFile, Stamp, Subject};
use nix::errno::Errno;
use nix::fcntl::OFlag;
use parking_lot::Mutex;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

/// A task fails with this if it is to be planned anew, in another shape.
pub(super) const REPLAN: Error = Error::WouldBlock;
const READER_POLL: Duration = Duration::from_millis(100);

/// Takes the steps of one round to the origin. `tag` and `time` are those of the [`Round`].
#[derive(Clone)]
pub(super) struct Courier {
    pub book: Arc<Book>,
    pub origin: Direct,
    pub cache: Arc<dyn Cache>,
    pub tag: u64,
    pub time: Stamp,
}

/// What staging a task has left on the origin under a temporary name.
pub(super) enum Staged {
    Single(Option<Box<NewItem>>),
    Tree(Arc<Tree>),
}

/// A new folder under its temporary name.
pub(super) struct Tree {
    courier: Courier,
    top: Mark,
    hidden: Hidden,
    outcomes: Mutex<Vec<Outcome>>,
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
    pub fn errand<'a>(&'a self, step: &'a Step) -> Result<Errand<'a>> {
        let who = self.book.desk().state.who(step.author).ok_or(Errno::EBADMSG)?;
        let Courier { book, origin, tag, time, .. } = self;
        let (cx, (tag, time)) = (Context::background(who), (*tag, *time));
        Ok(Errand {
            book,
            origin,
            cx,
            step,
            tag,
            time,
            hidden: None,
            locked: &[],
            goes_aside: false,
        })
    }

    /// Says in the log, and on the disk, that these steps may begin.
    pub fn announce(&self, steps: Vec<Step>) {
        let round = Round { tag: self.tag, time: self.time, steps };
        let must_last = !round.steps.is_empty();
        self.book.note(|draft| draft.add(Entry::Doubts(round)));
        if must_last {
            let _ = self.book.sync();
        }
    }

    pub fn enter(&self, outcomes: Vec<Outcome>, must_last: bool) {
        Outcome::enter(outcomes, &self.book, &*self.cache);
        if must_last {
            let _ = self.book.sync();
        }
    }

    fn commit_step(
        &self,
        errand: &Errand<'_>,
        made: Option<NewItem>,
        must_last: bool,
    ) -> Result<()> {
        let action = &errand.step.action;
        let moves = matches!(action, Action::Move { .. } | Action::Link { .. });
        let _moving = moves.then(|| Moving::begin(&self.book));
        let outcome = errand.commit(made)?;
        self.make_names_last(errand)?;
        self.enter(vec![outcome], must_last || moves);
        Ok(())
    }

    /// A server has a change of names on its disk when it answers. A local disk must be told to.
    fn make_names_last(&self, errand: &Errand<'_>) -> Result<()> {
        for place in errand.step.action.places().filter(|_| !self.origin.habits().remote) {
            let folder = errand.path_of_item(place.folder).unwrap_or_default();
            if let Err(error @ (Error::Offline | Error::Os(Errno::EIO))) =
                self.origin.sync_folder(&errand.cx, &folder)
            {
                return Err(error);
            }
        }
        Ok(())
    }

    /// From now on this folder's steps go one by one, so that a refusal holds up no more than it must, and
    /// another outage loses less.
    fn give_tree_up(&self, task: &Task, error: Error) -> Error {
        self.book.desk().piecemeal.extend(task.steps[0].action.item());
        if error == Error::Offline { error } else { REPLAN }
    }

    fn stage_tree(&self, task: &Task) -> Result<Arc<Tree>> {
        let (hidden, outcomes) = Default::default();
        let tree = Arc::new(Tree { courier: self.clone(), top: task.at, hidden, outcomes });
        let desk = self.book.desk();
        let mut steps = task.steps.clone();
        // Filling a folder moves its mtime, which is set last.
        steps.extend(task.steps.iter().filter_map(|step| {
            let item = step.action.item().filter(|id| desk.state.is_folder(*id))?;
            let action = Action::Edit { item, through: Mark::NEVER };
            matches!(step.action, Action::Put { .. }).then(|| Step {
                action,
                covers: Vec::new(),
                ..*step
            })
        }));
        let mut inner: Vec<_> =
            steps.into_iter().map(|step| Task::single(step, task.uid)).collect();
        tasks::connect(&desk.state, &mut inner);
        drop(desk);
        let count = inner.len();
        let ends = schedule::run(self.book.runtime, &self.origin, tree.clone(), inner);
        match ends.iter().find(|(_, progress)| *progress != Progress::Done) {
            Some((_, Progress::Failed(error))) => Err(*error),
            _ if ends.len() < count => Err(Error::Offline),
            _ => Ok(tree),
        }
    }

    fn commit_tree(&self, task: &Task, tree: &Tree) -> Result<()> {
        let errand = self.errand(&task.steps[0])?;
        let place = errand.step.action.places().next().ok_or(STALE)?;
        let path = errand.path(place)?;
        errand.look(&path)?.map_or(Ok(()), |_| Err(Errno::EEXIST))?;
        errand.rename_to_free(&errand.temporary(place)?, &path, false)?;
        self.make_names_last(&errand)?;
        self.enter(std::mem::take(&mut tree.outcomes.lock()), task.must_last);
        Ok(())
    }

    fn lock_guards(&self, task: &Task) -> Result<Vec<(PathBuf, Arc<OriginFile>)>> {
        let (errand, mut locked) = (self.errand(&task.steps[0])?, Vec::new());
        let paths = task.guards.iter().filter_map(|place| errand.path(place).ok());
        for path in paths.filter(|_| self.origin.habits().locking != Locking::ClientOnly) {
            if locked.iter().any(|(other, _)| *other == path) {
                continue;
            }
            let file = match self.origin.open(&errand.cx, &path, OFlag::O_RDWR) {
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
        let errand = |step| self.errand(step).map(|errand| Errand { locked: &locked, ..errand });
        let (mut clean, mut conflicting) = (Vec::new(), Vec::new());
        for (at, step) in task.steps.iter().enumerate() {
            // What an earlier step is yet to change cannot be checked now.
            let follows = task.steps[..at].iter().any(|earlier| earlier.action.meets(&step.action));
            let conflicts = !follows && errand(step)?.would_conflict()?;
            let waits =
                conflicting.iter().any(|earlier: &&Step| earlier.action.meets(&step.action));
            if conflicts || waits { &mut conflicting } else { &mut clean }.push(step);
        }
        // Those that conflict go last, so that after a crash the rest of the group still does.
        let goes_aside = !conflicting.is_empty();
        for step in clean.into_iter().chain(conflicting) {
            let errand = Errand { goes_aside, ..errand(step)? };
            self.commit_step(&errand, errand.stage()?, true)?;
        }
        locked
            .into_iter()
            .filter_map(|(_, file)| Arc::into_inner(file))
            .for_each(OriginFile::close);
        Ok(())
    }
}

impl Work for Courier {
    type Staged = Staged;

    fn runs_ahead(&self, task: &Task) -> bool {
        task.shape == Shape::Tree
            || task.shape == Shape::Single && Errand::is_staged(&self.book, &task.steps[0])
    }

    fn stage(&self, task: &Task) -> Result<Staged> {
        match task.shape {
            Shape::Single => {
                Ok(Staged::Single(self.errand(&task.steps[0])?.stage()?.map(Box::new)))
            }
            Shape::Tree => {
                self.stage_tree(task).map(Staged::Tree).map_err(|it| self.give_tree_up(task, it))
            }
            Shape::Group => Ok(Staged::Single(None)),
        }
    }

    fn commit(&self, task: &Task, staged: Staged) -> Result<()> {
        match staged {
            Staged::Tree(tree) => {
                self.commit_tree(task, &tree).map_err(|it| self.give_tree_up(task, it))
            }
            Staged::Single(_) if task.shape == Shape::Group => self.commit_group(task),
            Staged::Single(made) => {
                self.commit_step(&self.errand(&task.steps[0])?, made.map(|it| *it), task.must_last)
            }
        }
    }

    fn is_called_off(&self) -> bool {
        self.book.is_stopped()
    }
}

impl Work for Arc<Tree> {
    type Staged = ();

    fn runs_ahead(&self, _: &Task) -> bool {
        false
    }

    fn stage(&self, _: &Task) -> Result<()> {
        Ok(())
    }

    fn commit(&self, task: &Task, (): ()) -> Result<()> {
        let step = &task.steps[0];
        let errand = Errand { hidden: Some(&self.hidden), ..self.courier.errand(step)? };
        if let Action::Edit { item, through: Mark::NEVER } = step.action {
            let (of, path) =
                (Snapshot::take(errand.book, item, Mark::NEVER)?, errand.path_of_item(item));
            let any_folder = Attr { mode: libc::S_IFDIR, ..Attr::default() };
            return errand.upload(&of).times(Subject::Named(&path.ok_or(STALE)?, &any_folder));
        }
        let outcome = errand.commit_hidden(&self.hidden, step.at == self.top)?;
        self.outcomes.lock().push(outcome);
        Ok(())
    }

    fn is_called_off(&self) -> bool {
        self.courier.is_called_off()
    }
}
