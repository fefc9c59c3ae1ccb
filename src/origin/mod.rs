//! The origin: its calls, its capabilities and its health.

mod attr;
pub(crate) mod backend;
mod calls;
mod capabilities;
mod file;
mod front;
mod health;
mod identity;
mod leases;
mod lending;
mod meter;
pub(crate) mod nfs4_acl;
mod source;
mod spelling;
mod system;
mod values;

pub(crate) use attr::{Asked, Attr, Rights, Seen, Stamp, Stat};
pub(crate) use backend::{FileKey, Subject};
pub(crate) use calls::{Direct, Listing};
pub(crate) use capabilities::{Capabilities, HiddenRules, Locking, Traits};
pub(crate) use file::{FileOverlay, OriginFile};
pub(crate) use front::{Origin, Overlay};
pub(crate) use health::{Health, Returns};
pub(crate) use identity::Identity;
#[cfg(test)]
pub(crate) use identity::Marks;
pub(crate) use leases::outwait_lease;
pub(crate) use lending::open_with_lent_bits;
pub(crate) use source::{Source, Unreachable};
pub(crate) use spelling::Spellings;
pub(crate) use system::{Place, System};
#[cfg(test)]
pub(crate) use values::OpenHow;
pub(crate) use values::{
    AttrChange, Freshness, Listed, Lock, LockKind, NewEntry, NewMode, Space, TimeChange,
};
