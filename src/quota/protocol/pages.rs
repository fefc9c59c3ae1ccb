//! The unit in which cached data is counted.

use std::fmt;
use std::iter::Sum;
use std::ops::{Add, AddAssign, Sub, SubAssign};

/// Bytes in a page, whatever the machine or the cache disk uses.
pub const PAGE_SIZE: u64 = 4096;

/// A number of pages. Arithmetic saturates, since counts come from other programs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Pages(pub u64);

impl Pages {
    /// The pages that a file of this size takes.
    pub const fn for_bytes(bytes: u64) -> Pages {
        Pages(bytes.div_ceil(PAGE_SIZE))
    }

    /// The bytes that these pages hold.
    pub const fn bytes(self) -> u64 {
        self.0.saturating_mul(PAGE_SIZE)
    }
}

impl Add for Pages {
    type Output = Pages;

    fn add(self, other: Pages) -> Pages {
        Pages(self.0.saturating_add(other.0))
    }
}

impl Sub for Pages {
    type Output = Pages;

    fn sub(self, other: Pages) -> Pages {
        Pages(self.0.saturating_sub(other.0))
    }
}

impl AddAssign for Pages {
    fn add_assign(&mut self, other: Pages) {
        *self = *self + other;
    }
}

impl SubAssign for Pages {
    fn sub_assign(&mut self, other: Pages) {
        *self = *self - other;
    }
}

impl Sum for Pages {
    fn sum<I: Iterator<Item = Pages>>(counts: I) -> Pages {
        counts.fold(Pages(0), Add::add)
    }
}

impl fmt::Display for Pages {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}
