//! Which copies the kernel may read by itself. It checks no checksum, so each is read through here first.

use std::os::unix::fs::MetadataExt;

use super::file::{Need, OpenFile};
use super::shared::Seal;
use crate::call::{Context, Reach, Who};
use crate::copies::Copy;
use crate::quota::CopyState;
use crate::table::Tick;

fn seal(copy: &Copy) -> Option<Seal> {
    let found = copy.file.get().ok()?.metadata().ok()?;
    Some((copy.place(), found.mtime(), found.mtime_nsec()))
}

impl OpenFile {
    /// Whether the copy has been checked since it was last written. If not, that is begun.
    pub fn is_verified(&self, copy: &Copy) -> bool {
        let Some(seal) = seal(copy).filter(|seal| seal.0.state != CopyState::Partial) else {
            return false;
        };
        let is_verified = self.has_seal(seal);
        if !is_verified {
            let file = self.clone();
            self.shared.runtime.spawn(move || _ = file.verify());
        }
        is_verified
    }

    fn has_seal(&self, seal: Seal) -> bool {
        self.shared.verified.0.lock().get(&self.id(), Tick::ZERO) == Some(&seal)
    }

    fn verify(&self) -> Option<()> {
        let _only_one = self.verifying.try_lock()?;
        let copy = self.copy(&Context::new(Who::Owner, Reach::Disk), Need::Blocks).ok()?.0?;
        let seal = seal(&copy).filter(|seal| !self.has_seal(*seal))?;
        match copy.verify() {
            Ok(()) => {
                self.shared.verified.0.lock().insert(self.id(), seal, Tick::NEVER, Tick::ZERO)
            }
            Err(fault) => self.copy_unreadable(&copy, fault),
        }
        Some(())
    }
}
