//! The orders of eviction. A policy ranks each copy, and the lowest rank goes first.
//!
//! To add one, write its function here and give it a name in `Policy`.

use crate::folder::Attributes;
use nearcache::cli::cleaner_args::Policy;

/// The second part breaks ties.
pub type Rank = (i64, i64);

pub fn ranking(policy: Policy) -> fn(&Attributes) -> Rank {
    match policy {
        Policy::Lru => least_recently_used,
        Policy::Largest => largest,
        Policy::Fifo => first_in,
    }
}

/// Access times are true only to the second, and a fast reader caches many files in one.
fn least_recently_used(copy: &Attributes) -> Rank {
    (copy.accessed, copy.created)
}

fn largest(copy: &Attributes) -> Rank {
    (-(copy.size as i64), copy.accessed)
}

fn first_in(copy: &Attributes) -> Rank {
    (copy.created, copy.accessed)
}
