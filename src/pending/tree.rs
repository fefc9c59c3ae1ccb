//! Sends a new folder as a whole. Under its temporary name nobody else knows of it, so what is in it needs
//! no check, and no temporary name of its own.

use super::entry::{Action, Mark, Step};
use super::executor::{Hidden, SUSPICIOUS, StepExecutor, WIDTH, Worker, is_link_wanted};
use super::graph::{self, Graph};
use super::order::{self, Lacks, Role, Ties};
use super::outcome::Outcome;
use super::outlook::Outlook;
use super::plan::lane_of;
use super::task::{Shape, Task};
use super::upload::Snapshot;
use crate::error::{Error, Result, STALE};
use crate::origin::{Attr, Subject};
use crate::work::Signal;
use nix::errno::Errno;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use std::sync::Arc;

struct Tree {
    worker: Worker,
    top: Mark,
    hidden: Hidden,
    outcomes: Mutex<Vec<Outcome>>,
    ended: Mutex<Vec<(usize, Result<()>)>>,
    has_ended: Signal,
}

impl Tree {
    fn make(&self, step: &Step) -> Result<()> {
        let executor = StepExecutor { hidden: Some(&self.hidden), ..self.worker.executor(step)? };
        if let Action::Edit { item, through: Mark::NEVER } = step.action {
            let (of, path) =
                (Snapshot::take(executor.journal, item, Mark::NEVER)?, executor.path_of_item(item));
            let any_folder = Attr { mode: libc::S_IFDIR, ..Attr::default() };
            return executor.upload(&of).times(Subject::Named(&path.ok_or(STALE)?, &any_folder));
        }
        let outcome = executor.commit_hidden(&self.hidden, step.at == self.top)?;
        self.outcomes.lock().push(outcome);
        Ok(())
    }

    fn connect(&self, steps: &[Step]) -> (Graph, FxHashMap<usize, Step>) {
        let sending = self.worker.journal.sending();
        let (mut outlook, mut graph) = (Outlook::new(&sending.state), Graph::default());
        // Filling a folder moves its mtime, which is set last.
        let times = steps.iter().rev().filter_map(|step| match step.action {
            Action::Put { item, .. } if sending.state.is_folder(item) => Some(Step {
                action: Action::Edit { item, through: Mark::NEVER },
                covers: Vec::new(),
                ..*step
            }),
            _ => None,
        });
        let add = |step: Step| {
            let mut ties = Ties::default();
            ties.add(&mut outlook, &step, Role::Plain, Lacks::default());
            let lane = lane_of(&Task::new(Shape::Single, vec![step.clone()], Ties::default()));
            (graph.add(&order::edges(&ties.touched), lane, 1, 0), step)
        };
        let steps = steps.iter().cloned().chain(times).map(add).collect();
        graph.seal(0);
        (graph, steps)
    }

    fn fill(self: &Arc<Self>, steps: &[Step]) -> Result<()> {
        let Worker { journal, origin, is_urgent, .. } = &self.worker;
        let ((mut graph, mut steps), mut running, mut outcome) = (self.connect(steps), 0, Ok(()));
        loop {
            let width =
                if !is_urgent && is_link_wanted(journal, origin) { WIDTH.1 } else { WIDTH.0 };
            while outcome.is_ok()
                && running < width
                && origin.is_online()
                && !journal.is_stopped()
                && let Some((job, step)) =
                    graph.start(|_, _| true).and_then(|job| steps.remove_entry(&job))
            {
                let [maker, tree] = [self.clone(), self.clone()];
                let report = move |result| {
                    tree.ended.lock().push((job, result));
                    tree.has_ended.raise();
                };
                graph::spawn(journal.runtime, move || maker.make(&step), report);
                running += 1;
            }
            if running == 0 {
                return outcome.and(steps.is_empty().then_some(()).ok_or(Error::Offline));
            }
            let mut ended = self.ended.lock();
            journal.runtime.wait_while(&self.has_ended, &mut ended, SUSPICIOUS, |it| it.is_empty());
            for (job, result) in ended.drain(..) {
                graph.end(job, result.is_ok());
                (running, outcome) = (running - 1, outcome.and(result));
            }
        }
    }
}

/// Fills the folder that the first step makes, and gives it its name.
pub(super) fn send(worker: &Worker, steps: &[Step]) -> Result<Vec<Outcome>> {
    let ((hidden, outcomes, ended), has_ended) =
        (Default::default(), worker.journal.runtime.signal());
    let tree = Arc::new(Tree {
        worker: worker.clone(),
        top: steps[0].at,
        hidden,
        outcomes,
        ended,
        has_ended,
    });
    tree.fill(steps)?;
    let executor = worker.executor(&steps[0])?;
    let place = executor.step.action.places().next().ok_or(STALE)?;
    let path = executor.path(place)?;
    executor.look(&path)?.map_or(Ok(()), |_| Err(Errno::EEXIST))?;
    executor.rename_to_free(&executor.temporary(place)?, &path, false)?;
    executor.make_names_last()?;
    Ok(std::mem::take(&mut tree.outcomes.lock()))
}
