//! Write-back: decides for each change whether it is recorded or goes straight to the origin, and shows
//! a recorded one at once.
//!
//! Each call gives `None` for a change that is to go through. Nothing pending is in its way then.

mod arrival;
mod attributes;
mod bytes;
mod files;
mod guards;
mod heritage;
mod lock_files;
mod names;
mod restoring;
mod route;
mod way;

pub(crate) use guards::Guard;
pub(super) use way::WriteBack;
