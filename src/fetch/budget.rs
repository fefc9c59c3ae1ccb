//! How many background jobs may run at a time.
//!
//! Each kind may always run one, so that none starves. It gets more only while all kinds together run
//! fewer than its ceiling, so the less urgent make way for the more urgent.

use crate::origin::Returns;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// What a program is about to wait for.
    Ahead,
    Warm,
    Guess,
    Renewal,
    Fill,
}

impl Kind {
    fn ceiling(self) -> usize {
        match self {
            Kind::Ahead => 128,
            Kind::Warm => 12,
            // sshfs serves ten calls at a time, and a waiting reader must find one free.
            Kind::Guess => 9,
            Kind::Renewal => 4,
            Kind::Fill => 1,
        }
    }
}

/// One running job's share of the budget.
#[derive(Clone, Copy)]
pub(super) struct Permit(Kind, Returns);

/// Jobs from before an outage may be stuck for good, and stop counting when it ends.
#[derive(Default)]
pub(super) struct Budget {
    returns: Returns,
    running: [usize; 5],
}

impl Budget {
    pub fn has_room(&mut self, kind: Kind, returns: Returns) -> bool {
        if self.returns != returns {
            *self = Budget { returns, ..Budget::default() };
        }
        self.running[kind as usize] == 0 || self.running.iter().sum::<usize>() < kind.ceiling()
    }

    pub fn take(&mut self, kind: Kind) -> Permit {
        self.running[kind as usize] += 1;
        Permit(kind, self.returns)
    }

    pub fn give_back(&mut self, Permit(kind, returns): Permit) {
        self.running[kind as usize] -= usize::from(self.returns == returns);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn take_all(budget: &mut Budget, kind: Kind) -> Vec<Permit> {
        std::iter::from_fn(|| budget.has_room(kind, Returns::default()).then(|| budget.take(kind)))
            .collect()
    }

    #[test]
    fn guesses_make_way_for_warm_but_do_not_starve() {
        let mut budget = Budget::default();
        let guesses = take_all(&mut budget, Kind::Guess);
        assert_eq!((guesses.len(), take_all(&mut budget, Kind::Warm).len()), (9, 3));
        guesses.into_iter().for_each(|slot| budget.give_back(slot));
        assert_eq!(take_all(&mut budget, Kind::Warm).len(), 9);
        assert_eq!(take_all(&mut budget, Kind::Guess).len(), 1);
        assert_eq!(take_all(&mut budget, Kind::Fill).len(), 1);
    }
}
