//! Whose rights a call has.

use super::accounts::groups_of;
use super::process::Process;
use crate::handover::state;
use nix::unistd::{getegid, geteuid, getgroups};
use rustix::thread::{CapabilitySet, capabilities};
use std::sync::{Arc, LazyLock};

#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct User {
    pub uid: u32,
    pub gid: u32,
    pub groups: Vec<u32>,
    /// For root, if it lacks some that the daemon has.
    pub capabilities: Option<u64>,
}

impl User {
    /// Whether no mode holds them back.
    pub fn overrides_modes(&self) -> bool {
        self.uid == 0
            && self.capabilities.is_none_or(|held| held & CapabilitySet::DAC_OVERRIDE.bits() != 0)
    }
}

/// The daemon's capabilities that count for files.
static FILE_CAPABILITIES: LazyLock<CapabilitySet> = LazyLock::new(|| {
    let for_files = CapabilitySet::CHOWN
        | CapabilitySet::DAC_OVERRIDE
        | CapabilitySet::DAC_READ_SEARCH
        | CapabilitySet::FOWNER
        | CapabilitySet::FSETID;
    capabilities(None).map_or(CapabilitySet::empty(), |own| own.effective & for_files)
});

/// The capabilities of root's thread `pid`, if it lacks one for files that the daemon has.
pub(super) fn lesser_capabilities(pid: u32) -> Option<u64> {
    let held = capabilities(Some(rustix::thread::Pid::from_raw(pid as i32)?)).ok()?.effective;
    // The kernel may be calling as root for another's thread, as overlayfs does.
    let is_root = || Process::read(pid).numbers("Uid").nth(3) == Some(0);
    (!held.contains(*FILE_CAPABILITIES) && is_root()).then_some(held.bits())
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Who {
    /// The user who mounted, whose rights the daemon has anyway.
    Owner,
    Other(Arc<User>),
}

static DAEMON: LazyLock<User> = LazyLock::new(|| User {
    uid: geteuid().as_raw(),
    gid: getegid().as_raw(),
    groups: getgroups().unwrap_or_default().iter().map(|gid| gid.as_raw()).collect(),
    capabilities: None,
});

pub(crate) fn owner_uid() -> u32 {
    DAEMON.uid
}

impl Who {
    /// `groups` is called only where they matter.
    pub fn new(uid: u32, gid: u32, groups: impl FnOnce() -> Vec<u32>) -> Who {
        if Who::is_owner(uid, gid) {
            return Who::Owner;
        }
        Who::Other(Arc::new(User { uid, gid, groups: groups(), capabilities: None }))
    }

    /// With the groups that the user database gives them.
    pub fn of_account(uid: u32, gid: u32) -> Who {
        Who::new(uid, gid, || groups_of(uid))
    }

    /// Only root can act as someone else, and only root's mounts let others in.
    pub(super) fn is_owner(uid: u32, gid: u32) -> bool {
        DAEMON.uid != 0 || (uid, gid) == (0, DAEMON.gid)
    }

    pub fn uid(&self) -> u32 {
        self.user().uid
    }

    pub fn gid(&self) -> u32 {
        self.user().gid
    }

    /// The same user in no group but their own; `None` if they are in no other anyway.
    pub fn without_groups(&self) -> Option<Who> {
        let Who::Other(user) = self else { return None };
        let has_others = user.groups.iter().any(|group| *group != user.gid);
        has_others.then(|| Who::Other(Arc::new(User { groups: Vec::new(), ..**user })))
    }

    pub fn describe(&self) -> state::User {
        let User { uid, gid, groups, capabilities } = self.user();
        state::User {
            uid: *uid,
            gid: *gid,
            groups: Some(groups.clone()),
            capabilities: *capabilities,
        }
    }

    pub fn described(state::User { uid, gid, groups, capabilities }: &state::User) -> Who {
        let groups = || groups.clone().unwrap_or_else(|| groups_of(*uid));
        capabilities.map_or_else(
            || Who::new(*uid, *gid, groups),
            |held| Who::lesser_root(*gid, groups(), held),
        )
    }

    pub(super) fn lesser_root(gid: u32, groups: Vec<u32>, held: u64) -> Who {
        Who::Other(Arc::new(User { uid: 0, gid, groups, capabilities: Some(held) }))
    }

    pub fn user(&self) -> &User {
        match self {
            Who::Owner => &DAEMON,
            Who::Other(user) => user,
        }
    }
}
