//! Changes that have been acknowledged, and that the origin does not have yet.
//!
//! Each is appended to a log on the cache disk, and applied to a picture in memory. That picture is laid
//! over the origin, so the owners above see an origin that has taken the change at once. A sender folds
//! the changes into steps, makes a dependency graph of those, and takes them to the real one.

mod actions;
mod aside;
mod checks;
mod contents;
mod discard;
mod draft;
mod entry;
mod executor;
mod fold;
mod journal;
mod runner;
mod sender_state;

mod arrivals;
mod conflicts;
mod frame;
mod graph;
mod log;
mod order;
mod outcome;
mod outlook;
mod owner;
mod pace;
mod packed;
mod placing;
mod plan;
mod recorder;
mod recovery;
mod report;
mod selection;
mod sender;
mod setting_aside;
mod staging;
mod state;
mod sweeping;
mod task;
mod tree;
mod upload;
mod view;
mod waiting;

pub(crate) use draft::Stop;
pub(crate) use entry::ItemId;
pub(crate) use journal::{Cache, Hold, Journal};
pub(crate) use owner::{Arrival, Fits, Pending};
pub(crate) use recorder::{Alteration, Author, New, Recorder, Target};
pub(crate) use report::{Kind, Line, Scope, Standing, Totals};
pub(crate) use waiting::{Depth, Patience, Room};
