//! What is the link spent on next? One scheduler for all that no program's call waits on: read-ahead,
//! `warm`, renewals, guesses (`prefetch` in the options) and the completing of copies (`fill`).

mod budget;
mod completion;
mod jobs;
mod pace;
mod prefetch_budget;
mod queue;
mod readahead;
mod renewals;
mod scan;
mod scheduler;

pub(crate) use readahead::ReadAhead;
pub(crate) use scheduler::Scheduler;
