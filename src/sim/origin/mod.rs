//! The scripted origin: a server in memory, the link to it, and the client that the core calls.

mod backend;
mod client;
mod descriptor;
mod kind;
mod link;
mod rights;
mod server;

pub use backend::Scripted;
pub use client::{Client, Remote};
pub use kind::{Kind, Ways};
pub use link::{Spell, Trouble};
pub use rights::{DEFAULT_ACL, Rights};
pub use server::{Author, Binding, FileId, Place, Server, TOP, Version};
