//! What every call carries with it: who makes it, and how far it may go for its answer.

mod accounts;
mod context;
mod fate;
mod process;

mod who;

pub(crate) use accounts::home_of;
pub(crate) use context::{Caller, Context, Reach};
pub(crate) use fate::Fate;
pub(crate) use process::{Process, SystemCall, are_of_one_process, session_of};

pub(crate) use who::{User, Who, owner_uid};
