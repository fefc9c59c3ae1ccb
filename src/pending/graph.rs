//! A dependency graph with a ready queue. Edges are not given but follow from the keys that each job is
//! tied to, and lead only to earlier jobs. So there is no circle, and the first job can always run.

use crate::error::Result;
use crate::work::Runtime;
use nix::errno::Errno;
use rustc_hash::FxHashMap;
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::hash::{BuildHasher, Hash};
use std::panic::{AssertUnwindSafe, catch_unwind};

/// Anything that jobs can have in common. Two that hash alike cause only a needless wait.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Key(u64);

impl Key {
    pub fn of(what: impl Hash) -> Key {
        Key(foldhash::quality::FixedState::default().hash_one(what))
    }
}

/// Which of the earlier jobs with the same key a job waits for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Wait {
    None,
    /// The last that has waited for all.
    Leader,
    All,
    /// All but those of the same wave.
    Wave(u64),
}

/// Lower ranks go first. A job of this one goes only if another needs it.
pub(super) const UNASKED: u64 = u64::MAX;

/// A key, and how many jobs that have it may run at a time.
pub(super) type Lane = (Key, usize);

type Queue = BinaryHeap<Reverse<(u64, usize)>>;

#[derive(Default)]
struct Chain {
    leader: Option<usize>,
    /// Ends after all jobs before those in `since`.
    gate: Option<usize>,
    since: Vec<usize>,
    wave: Option<u64>,
}

struct Node {
    rank: u64,
    /// A lower bound for the work that it takes, with all that it waits for.
    cost: u64,
    /// `None` for a node that only joins edges.
    lane: Option<Lane>,
    needs: Vec<usize>,
    followers: Vec<usize>,
    unmet: usize,
}

/// Jobs are added in their order, and known by the number that they are given then.
#[derive(Default)]
pub(super) struct Graph {
    nodes: Vec<Node>,
    chains: FxHashMap<Key, Chain>,
    ready: Queue,
    /// How many run in each lane, and the ready ones that wait for those.
    lanes: FxHashMap<Key, (usize, Queue)>,
}

impl Graph {
    fn push(&mut self, mut needs: Vec<usize>, lane: Option<Lane>, weight: u64, rank: u64) -> usize {
        needs.sort_unstable();
        needs.dedup();
        let behind = needs.iter().map(|need| self.nodes[*need].cost).max().unwrap_or(0);
        let (cost, unmet) = (weight + behind.max(needs.len() as u64), needs.len());
        // A small job that takes a backlog along is not small.
        let rank = rank.max(cost);
        self.nodes.push(Node { rank, cost, lane, needs, followers: Vec::new(), unmet });
        self.nodes.len() - 1
    }

    pub fn add(&mut self, ties: &[(Key, Wait)], lane: Lane, weight: u64, rank: u64) -> usize {
        let mut needs = Vec::new();
        for (key, wait) in ties {
            let Some(mut chain) = self.chains.remove(key) else { continue };
            match *wait {
                Wait::None => {}
                Wait::Leader => needs.extend(chain.leader),
                Wait::All => {
                    needs.extend(chain.gate.take().into_iter().chain(chain.since.drain(..)))
                }
                Wait::Wave(wave) => {
                    if chain.wave != Some(wave) {
                        let earlier = chain.since.drain(..).chain(chain.gate).collect();
                        chain.gate = Some(self.push(earlier, None, 0, UNASKED));
                    }
                    needs.extend(chain.gate);
                }
            }
            self.chains.insert(*key, chain);
        }
        let job = self.push(needs, Some(lane), weight, rank);
        self.tie(job, ties);
        job
    }

    /// Adds a job that was started from an earlier graph.
    pub fn add_running(&mut self, lane: Lane, weight: u64) -> usize {
        self.lanes.entry(lane.0).or_default().0 += 1;
        self.push(Vec::new(), Some(lane), weight, UNASKED)
    }

    /// Has later jobs wait for this one.
    pub fn tie(&mut self, job: usize, ties: &[(Key, Wait)]) {
        for (key, wait) in ties {
            let chain = self.chains.entry(*key).or_default();
            chain.since.push(job);
            chain.leader = if *wait == Wait::All { Some(job) } else { chain.leader };
            chain.wave = if let Wait::Wave(wave) = wait { Some(*wave) } else { None };
        }
    }

    /// Ends the adding. Each job passes its rank on to those that it waits for. The first `running` have
    /// been started.
    pub fn seal(&mut self, running: usize) {
        self.chains = FxHashMap::default();
        for job in (running..self.nodes.len()).rev() {
            let (rank, needs) = (self.nodes[job].rank, std::mem::take(&mut self.nodes[job].needs));
            if rank != UNASKED && needs.is_empty() {
                self.ready.push(Reverse((rank, job)));
            }
            for need in needs.into_iter().filter(|_| rank != UNASKED) {
                assert!(need < job, "an edge leads forward");
                self.nodes[need].rank = self.nodes[need].rank.min(rank);
                self.nodes[need].followers.push(job);
            }
        }
    }

    pub fn rank(&self, job: usize) -> u64 {
        self.nodes[job].rank
    }

    /// Starts the first of the jobs that are ready, if `may_start` agrees.
    pub fn start(&mut self, may_start: impl Fn(usize, u64) -> bool) -> Option<usize> {
        let mut passed = Vec::new();
        let mut started = None;
        while started.is_none()
            && passed.len() < PASSED_OVER
            && let Some(entry @ Reverse((rank, job))) = self.ready.pop()
        {
            let Some((key, most)) = self.nodes[job].lane else {
                self.end(job, true);
                continue;
            };
            let (count, parked) = self.lanes.entry(key).or_default();
            if *count >= most {
                parked.push(entry);
            } else if may_start(job, rank) {
                *count += 1;
                started = Some(job);
            } else {
                passed.push(entry);
            }
        }
        self.ready.extend(passed);
        started
    }

    /// Unless it `is_done`, those that wait for it never start.
    pub fn end(&mut self, job: usize, is_done: bool) {
        if let Some((count, parked)) = self.nodes[job].lane.and_then(|it| self.lanes.get_mut(&it.0))
        {
            *count -= 1;
            self.ready.extend(parked.pop());
        }
        for follower in
            std::mem::take(&mut self.nodes[job].followers).into_iter().filter(|_| is_done)
        {
            let node = &mut self.nodes[follower];
            node.unmet -= 1;
            self.ready.extend((node.unmet == 0).then_some(Reverse((node.rank, follower))));
        }
    }
}

/// How many ready jobs are looked at before giving up.
const PASSED_OVER: usize = 8;

/// Runs `job` beside the caller, and gives `report` its result. A panic counts as EIO.
pub(super) fn spawn(
    runtime: Runtime,
    job: impl FnOnce() -> Result<()> + Send + 'static,
    report: impl FnOnce(Result<()>) + Send + 'static,
) {
    runtime.spawn(move || {
        report(catch_unwind(AssertUnwindSafe(job)).unwrap_or(Err(Errno::EIO.into())))
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_job_that_is_asked_for_runs_once_and_after_all_that_it_is_tied_to() {
        for seed in 0..500 {
            let (mut rng, mut graph) = (fastrand::Rng::with_seed(seed), Graph::default());
            let mut jobs = FxHashMap::default();
            for at in 0..40 {
                let waits = [Wait::None, Wait::Leader, Wait::All, Wait::Wave(at / 8)];
                let ties = [0..3, 3..6].map(|keys| (Key::of(rng.u8(keys)), waits[rng.usize(..4)]));
                let rank = if rng.bool() { UNASKED } else { rng.u64(..99) };
                jobs.insert(graph.add(&ties, (Key::of(rng.u8(..3)), 2), 1, rank), (ties, rank));
            }
            graph.seal(0);
            let (mut running, mut done) = (Vec::new(), Vec::new());
            loop {
                while let Some(job) = graph.start(|_, _| true) {
                    for (other, (theirs, _)) in jobs.iter().filter(|it| *it.0 < job) {
                        let waits = jobs[&job].0.iter().zip(theirs).any(|(own, their)| {
                            own.0 == their.0
                                && match own.1 {
                                    Wait::None => false,
                                    Wait::Leader => their.1 == Wait::All,
                                    Wait::All => true,
                                    wave => their.1 != wave,
                                }
                        });
                        assert!(!waits || done.contains(other), "seed {seed}");
                    }
                    assert!(!done.contains(&job) && running.len() < 6);
                    running.push(job);
                }
                let Some(at) = rng.choice(0..running.len()) else { break };
                graph.end(running[at], true);
                done.push(running.swap_remove(at));
            }
            assert!(jobs.iter().all(|(job, it)| it.1 == UNASKED || done.contains(job)));
        }
    }
}
