//! How commands reach a running mount.

pub(crate) mod client;
pub(crate) mod message;
pub(crate) mod socket;
