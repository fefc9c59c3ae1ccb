//! Black-box tests of the release programs on real mounts. They need root; see docs/testing.md.

#[path = "../rig/mod.rs"]
mod rig;

mod fickle_origin;
mod gated_origin;
mod support;

mod admission;
mod changes;
mod commands;
mod completion;
mod conformance;
mod crashes;
mod damage;
mod differential;
mod fastopen;
mod feed;
mod handles;
mod hung_disk;
mod identity;
mod locks;
mod lookups;
mod model;
mod outages;
mod passthrough;
mod politeness;
mod posix;
mod programs;
mod quotas;
mod reads;
mod restrictions;
mod shrinking;
mod slow_link;
mod soak;
mod spellings;
mod staying;
mod turns;
mod upgrade;
mod users;
mod vm;
mod waiting;
mod writeback;
mod writes;
