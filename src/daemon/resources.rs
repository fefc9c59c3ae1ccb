//! What belongs to the mount rather than to one process, and is left with the holder for the next.

use super::holder::Holder;
use crate::client::Client;
use crate::fs::Fs;
use crate::handover::state::{self, Left, State};
use crate::handover::{Amendment, Message, Packer, Plan};
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

/// [`State`] says what each descriptor is for.
pub(super) struct MountResources {
    pub holder: Arc<Holder>,
    pub plan: Plan,
    pub mount: state::Mount,
    pub fuse: Arc<OwnedFd>,
    pub covered: Option<Arc<OwnedFd>>,
    pub client: Option<Arc<Client>>,
    pub lock: Option<Arc<OwnedFd>>,
    pub unmounter: Option<Arc<OwnedFd>>,
}

impl MountResources {
    /// The plan with this change, unless the origin's client could not follow it.
    pub fn amended_plan(&self, amendment: Amendment) -> anyhow::Result<Plan> {
        let plan = self.plan.amended(amendment);
        // Options that cannot be read here may be meant for a newer program.
        if let (Some(client), Ok(new)) = (&self.client, plan.options()) {
            client.check_change(&self.plan.options()?, &new)?;
        }
        Ok(plan)
    }

    pub fn pack(&self, fs: &Fs, mut packer: Packer, left: Left) -> io::Result<OwnedFd> {
        let client = self.client.as_ref().map(|client| client.hand_over(&mut packer));
        let mut add = |fd: Option<&Arc<OwnedFd>>| packer.add(fd?.clone(), |fd| Some(fd.as_fd()));
        let state = State {
            plan: self.plan.clone(),
            mount: self.mount,
            source: fs.origin.source().map(serde_json::to_value).transpose()?,
            fuse: add(Some(&self.fuse)),
            covered: add(self.covered.as_ref()),
            lock: add(self.lock.as_ref()),
            unmounter: add(self.unmounter.as_ref()),
            client,
            left,
        };
        packer.pack(&state)
    }

    /// Gives the holder what a successor would need if this process died from now on.
    pub fn deposit(&self, fs: &Fs) -> io::Result<()> {
        let mut packer = Packer::default();
        let crash_state = packer.add(fs.crash_state.clone(), |crash_state| crash_state.fd());
        let parcel = self.pack(fs, packer, Left::CrashState(crash_state))?;
        self.holder.give(&Message::Keep { device: self.mount.device }, &parcel)
    }
}
