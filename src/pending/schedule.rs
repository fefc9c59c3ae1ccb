//! Runs a round's tasks side by side, as far as their order allows.
//!
//! A task is *staged*, which shows nothing to others and may run ahead, and then *committed*.

use super::entry::{ItemId, Mark};
use super::tasks::{Hold, Role, Shape, Task, spread_holds};
use crate::error::{Error, Result};
use crate::origin::Direct;
use crate::work::{Runtime, Signal};
use nix::errno::Errno;
use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

/// How many calls are on their way at a time: as a rule, and while a program waits for the link.
const WIDTH: (usize, usize) = (32, 2);
/// The origin's client makes the names in one folder one at a time.
const PER_FOLDER: usize = 6;
/// How many new folders are filled at a time.
const TREES: usize = 2;
/// A program has been waiting for the link if it did so within this time.
pub(super) const BUSY: Duration = Duration::from_millis(50);
/// If no task ends for this long, the origin is suspected of being away.
const SUSPICIOUS: Duration = Duration::from_millis(700);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Progress {
    Waiting,
    Staging,
    Staged,
    Committing,
    Done,
    Failed(Error),
}

/// What is done with each task: sending it, or finding out what has become of it.
pub(super) trait Work: Send + Sync + 'static {
    type Staged: Send + 'static;

    /// Whether staging it does anything.
    fn runs_ahead(&self, task: &Task) -> bool;
    fn stage(&self, task: &Task) -> Result<Self::Staged>;
    fn commit(&self, task: &Task, staged: Self::Staged) -> Result<()>;
    /// No more tasks are begun.
    fn is_called_off(&self) -> bool;
}

/// A task's index, and how its staging or its commit has ended.
type Ending<T> = (usize, Result<Option<T>>);

struct Endings<T> {
    list: Mutex<Vec<Ending<T>>>,
    added: Signal,
}

/// Tasks that get in each other's way.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Lane {
    Retries,
    Trees,
    Files,
    Folder(ItemId),
}

/// What stands before a task among its user's.
#[derive(Clone, Copy, Default)]
struct Ahead {
    has_work: bool,
    has_retry: bool,
    has_barrier: bool,
    /// The first wave that is not done, of all removals and of the urgent ones.
    waves: [Option<u32>; 2],
}

struct Schedule<W: Work> {
    runtime: Runtime,
    origin: Direct,
    work: Arc<W>,
    tasks: Vec<Task>,
    /// The jobs' own copies, since holds change meanwhile.
    shared: Vec<Arc<Task>>,
    progress: Vec<Progress>,
    staged: Vec<Option<W::Staged>>,
    endings: Arc<Endings<W::Staged>>,
    running: FxHashMap<Lane, usize>,
}

pub(super) fn is_lack_of_room(error: Error) -> bool {
    matches!(error, Error::Os(Errno::ENOSPC | Errno::EDQUOT))
}

/// Gives each task that has been begun, with how far it has come.
pub(super) fn run<W: Work>(
    runtime: Runtime,
    origin: &Direct,
    work: W,
    tasks: Vec<Task>,
) -> Vec<(Task, Progress)> {
    let mut schedule = Schedule {
        runtime,
        origin: origin.clone(),
        work: Arc::new(work),
        shared: tasks.iter().cloned().map(Arc::new).collect(),
        progress: vec![Progress::Waiting; tasks.len()],
        staged: tasks.iter().map(|_| None).collect(),
        endings: Arc::new(Endings { list: Mutex::default(), added: runtime.signal() }),
        running: FxHashMap::default(),
        tasks,
    };
    schedule.run();
    let all = schedule.tasks.into_iter().zip(schedule.progress);
    all.filter(|(_, progress)| *progress != Progress::Waiting).collect()
}

impl<W: Work> Schedule<W> {
    fn run(&mut self) {
        loop {
            if self.origin.is_online() && !self.work.is_called_off() {
                self.start_what_may_go();
            }
            if self.running.values().all(|count| *count == 0) {
                return;
            }
            let endings = self.endings.clone();
            let mut list = endings.list.lock();
            self.runtime.wait_while(&endings.added, &mut list, SUSPICIOUS, |list| list.is_empty());
            let ended = std::mem::take(&mut *list);
            drop(list);
            if ended.is_empty() {
                self.origin.suspect();
            }
            ended.into_iter().for_each(|ending| self.end(ending));
        }
    }

    fn lane(&self, index: usize) -> Lane {
        let task = &self.tasks[index];
        match (task.shape, task.folder()) {
            _ if task.is_retry => Lane::Retries,
            (Shape::Tree, _) => Lane::Trees,
            (_, folder) => folder.map_or(Lane::Files, Lane::Folder),
        }
    }

    fn end(&mut self, (index, result): Ending<W::Staged>) {
        *self.running.entry(self.lane(index)).or_default() -= 1;
        self.progress[index] = match result {
            Ok(None) => Progress::Done,
            Ok(staged) => {
                self.staged[index] = staged;
                Progress::Staged
            }
            Err(error) => {
                let hold = if is_lack_of_room(error) { Hold::NoRoom } else { Hold::Firm };
                self.tasks[index].hold = Some(hold);
                let holds: Vec<_> = self.tasks.iter().map(|task| task.hold).collect();
                spread_holds(&mut self.tasks);
                for (at, before) in holds.into_iter().enumerate() {
                    if matches!(self.progress[at], Progress::Committing | Progress::Done)
                        && at != index
                    {
                        self.tasks[at].hold = before;
                    }
                }
                Progress::Failed(error)
            }
        };
    }

    fn are_done(&self, tasks: &[usize]) -> bool {
        tasks.iter().all(|other| self.progress[*other] == Progress::Done)
    }

    fn is_live(&self, index: usize) -> bool {
        self.tasks[index].hold.is_none() && self.progress[index] != Progress::Done
    }

    fn start_what_may_go(&mut self) {
        let is_busy = self.origin.meter().idle_time(self.runtime.now()) < BUSY;
        let width = if is_busy { WIDTH.1 } else { WIDTH.0 };
        let live: Vec<_> = (0..self.tasks.len()).filter(|index| self.is_live(*index)).collect();
        // For each user, the earliest work that is not done, and that which is yet to be uploaded.
        let mut born: FxHashMap<u32, [Option<Mark>; 2]> = FxHashMap::default();
        let mut retrying = FxHashSet::default();
        for &index in live.iter().filter(|index| self.tasks[**index].carries_work()) {
            let task = &self.tasks[index];
            // An earlier task may wait only for an upload that can begin without it.
            let is_free = task.role == Role::Plain || !retrying.contains(&task.uid);
            retrying.extend(task.is_retry.then_some(task.uid));
            let uploads = is_free
                && self.work.runs_ahead(task)
                && matches!(self.progress[index], Progress::Waiting | Progress::Staging)
                && self.are_done(&task.after_folders);
            let earliest = born.entry(task.uid).or_default();
            for first in &mut earliest[..1 + usize::from(uploads)] {
                *first = Some(first.map_or(task.born, |first| first.min(task.born)));
            }
        }
        let mut ahead: FxHashMap<u32, Ahead> = FxHashMap::default();
        for index in live {
            let running: usize = self.running.values().sum();
            if running >= width {
                return;
            }
            let task = &self.tasks[index];
            let (before, [undone, unstaged]) = (
                *ahead.entry(task.uid).or_default(),
                born.get(&task.uid).copied().unwrap_or_default(),
            );
            let is_after = |first: Option<Mark>| first.is_none_or(|first| first > task.at);
            let is_uploaded = before.has_retry || is_after(unstaged) || task.is_retry;
            let in_order = match task.role {
                // It need not wait, but a git reflog names the objects that were renamed into place before it.
                Role::Plain => !(before.has_barrier && self.work.runs_ahead(task)),
                Role::Aside => true,
                Role::Barrier => !before.has_work && is_uploaded,
                Role::Removal { wave, is_urgent } => {
                    before.waves[usize::from(is_urgent)].is_none_or(|first| first == wave)
                        && if is_urgent {
                            !before.has_work && is_uploaded
                        } else {
                            is_after(undone)
                        }
                }
            };
            let may_commit = in_order && self.are_done(&task.after);
            let runs_ahead = self.work.runs_ahead(task);
            let may_stage = self.are_done(&task.after_folders)
                && (!before.has_retry || task.role == Role::Plain);
            let user = ahead.entry(task.uid).or_default();
            user.has_work |= task.carries_work();
            user.has_barrier |= task.role == Role::Barrier;
            user.has_retry |= task.is_retry && task.carries_work();
            if let Role::Removal { wave, is_urgent } = task.role {
                user.waves[..1 + usize::from(is_urgent)]
                    .iter_mut()
                    .for_each(|it| _ = it.get_or_insert(wave));
            }
            let lane = self.lane(index);
            let most = match lane {
                Lane::Retries => 1,
                Lane::Trees => TREES,
                Lane::Files => width,
                Lane::Folder(_) => PER_FOLDER,
            };
            let has_room = self.running.get(&lane).is_none_or(|count| *count < most);
            match self.progress[index] {
                Progress::Waiting if runs_ahead && may_stage && has_room => {
                    self.start(index, Progress::Staging);
                }
                Progress::Waiting if !runs_ahead && may_commit && has_room => {
                    self.start(index, Progress::Committing)
                }
                Progress::Staged if may_commit && has_room => {
                    self.start(index, Progress::Committing)
                }
                _ => {}
            }
        }
    }

    fn start(&mut self, index: usize, phase: Progress) {
        *self.running.entry(self.lane(index)).or_default() += 1;
        self.progress[index] = phase;
        let (work, task, staged) =
            (self.work.clone(), self.shared[index].clone(), self.staged[index].take());
        let endings = self.endings.clone();
        self.runtime.spawn(move || {
            let job = || {
                let staged = staged.map_or_else(|| work.stage(&task), Ok)?;
                if phase == Progress::Staging {
                    Ok(Some(staged))
                } else {
                    work.commit(&task, staged).map(|()| None)
                }
            };
            let result = catch_unwind(AssertUnwindSafe(job));
            endings.list.lock().push((index, result.unwrap_or(Err(Errno::EIO.into()))));
            endings.added.raise();
        });
    }
}
