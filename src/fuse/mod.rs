//! The adapter between FUSE and the filesystem: request, call, reply. Only this module knows fuser.

mod connection;
mod convert;
mod entrance;
mod handshake;
mod kernel;
mod pacing;
mod polling;
mod readers;
mod replies;
mod requests;
mod resent;
mod wire;

pub(crate) use connection::Connection;
pub(crate) use convert::Top;
pub(crate) use handshake::shake_hands;
