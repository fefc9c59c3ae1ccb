//! A mount's process: its start and end, the commands that it answers, and its services.

mod above;
mod closer;
mod command;
mod follower;
mod holder;
mod keeper;
mod life;
mod orders;
mod pending;
mod pin_list;
mod pins;
mod predecessor;
mod reconnect;
mod record;
mod recount;
mod reload;
mod resources;
mod running;
mod server;
mod status;
mod walk;
mod warm;

pub(crate) use holder::Holder;
pub(crate) use life::Daemon;
pub(crate) use orders::Orders;
pub(crate) use predecessor::Predecessor;
pub(crate) use running::Running;
