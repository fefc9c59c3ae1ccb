//! The kernel's mounts: reading their table, finding a path in it, and making and removing ours.

mod attach;
mod dead;
mod detach;
mod helper;
mod hidden;
mod kernel;
mod nested;
pub(crate) mod probe;
pub(crate) mod process;
mod resolve;
mod table;

pub(crate) use attach::{Attached, attach, open_device};
pub(crate) use dead::{WATCHDOG_COMMAND, Watchdog, is_dead, is_listed};
pub(crate) use detach::{Detach, abort, detach, detach_all};
pub(crate) use hidden::{Hidden, HiddenMount, LAG_OPTION, Latest, open_folder};
pub(crate) use kernel::check_kernel;
pub(crate) use process::is_running;
pub(crate) use resolve::{links_on_the_way, resolve};
pub(crate) use table::{MountEntry, Restrictions, table};
