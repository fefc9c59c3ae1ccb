//! Circular lists of slot numbers. The owner of a list keeps the number of its first member.
//!
//! The links lie apart from the slots, so that relinking touches a small, dense array.

use super::slots::{Id, NONE, reserved};

#[derive(Clone, Copy, Default)]
struct Link {
    previous: Id,
    next: Id,
}

/// Any number of lists; a slot is in at most one of them.
pub(super) struct Rings(Vec<Link>);

impl Rings {
    pub fn new(capacity: usize) -> Self {
        Rings(reserved(capacity))
    }

    #[inline]
    pub fn push_last(&mut self, first: &mut Id, id: Id) {
        if self.0.len() <= id as usize {
            self.0.resize(id as usize + 1, Link::default());
        }
        let (previous, next): (Id, Id) = if *first == NONE {
            *first = id;
            (id, id)
        } else {
            (self.0[*first as usize].previous, *first)
        };
        self.0[id as usize] = Link { previous, next };
        self.0[previous as usize].next = id;
        self.0[next as usize].previous = id;
    }

    #[inline]
    pub fn unlink(&mut self, first: &mut Id, id: Id) {
        let Link { previous, next } = self.0[id as usize];
        self.0[previous as usize].next = next;
        self.0[next as usize].previous = previous;
        if *first == id {
            *first = if next == id { NONE } else { next };
        }
    }

    /// Moves members of a list to its end, one after the other.
    pub fn move_last(&mut self, first: &mut Id, ids: &[Id]) {
        let Some(&Link { previous, .. }) = self.0.get(*first as usize) else {
            return;
        };
        let links: &mut [Link] = &mut self.0;
        // The ring is left open between `last` and `first` until all have moved.
        let mut last: Id = previous;
        for &id in ids {
            if id == last {
                continue;
            }
            let Link { previous, next } = links[id as usize];
            if id == *first {
                *first = next;
            } else {
                links[previous as usize].next = next;
                links[next as usize].previous = previous;
            }
            links[id as usize].previous = last;
            links[last as usize].next = id;
            last = id;
        }
        links[last as usize].next = *first;
        links[*first as usize].previous = last;
    }
}
