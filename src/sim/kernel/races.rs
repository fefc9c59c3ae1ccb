//! Moments at which the kernel and the daemon passed each other in a way that the daemon cannot see.

use crate::table::Tick;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Race {
    /// The kernel dropped news of a smaller size, because of another call on the same inode, or of an
    /// invalidation that was on its way already.
    SizeDropped,
    /// The same for a larger size.
    GrowthDropped,
    /// It dropped a smaller size because of a write that it had yet to send.
    DroppedForUnsentWrite,
    /// It dropped news of a smaller size because of an invalidation that the call itself had set off.
    SelfCrossed,
    /// The kernel took a smaller size, which the daemon cannot be sure of.
    Shrank,
    /// The daemon refused a page that the kernel was not reading ahead, and had not been refused
    /// before.
    OnlyTryRefused,
    /// The daemon's thread for invalidations got round to an inode's pages.
    PagesDropped,
}

#[derive(Clone, Copy)]
pub struct Raced {
    pub race: Race,
    pub inode: u64,
    pub at: Tick,
}
