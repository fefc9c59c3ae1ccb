//! The *crash state*: shared memory in which the serving process notes what a successor would need after a
//! crash. The holder keeps it alive. Only the program that wrote it reads it, so it has no version.
//!
//! A process can die between any two stores. So whatever is noted takes effect with its last one, and
//! comes before the reply that tells the kernel of it.

mod memory;
mod names;
mod reading;
mod slot;

pub(crate) use memory::CrashState;
pub(crate) use reading::Recalled;
pub(crate) use slot::{LockMark, Slot, Unsent};
