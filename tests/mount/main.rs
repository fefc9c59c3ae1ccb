//! Black-box tests of the release programs on real mounts. They need root; see docs/testing.md.

#[path = "../rig/mod.rs"]
mod rig;

mod slow_link;
