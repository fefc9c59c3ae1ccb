//! Two mounts and the server under random calls and faults; see docs/testing.md. `vm::soak` has NFS.

mod faults;
mod memory;
mod model;
mod oracle_tests;
mod reader;
mod records;
mod run;
mod world;
mod writer;

pub use faults::Target;
pub use run::soak;

use crate::rig::*;
use crate::support::*;

/// ext4 gives a removed file's inode number to the next one.
fn site() -> Site {
    Site::on_disk("ext4", 96).cache_on("tmpfs", 48)
}

/// The origin is a bind mount of the export, so that it can be taken away.
fn on_a_folder() -> Target {
    let cut = |site: &Site, on| {
        sh(site.scratch.root(), if on { "umount -l origin" } else { "mount --bind export origin" });
    };
    let mut site = site();
    site.origin = site.scratch.folder("origin");
    cut(&site, false);
    Target { second_origin: site.origin.clone(), site, has_identities: true, cut, stall: None }
}

fn on_sshfs() -> Target {
    let site = site().over(Wire::uncached());
    Target {
        second_origin: site.origin.clone(),
        site,
        has_identities: false,
        cut: |site, on| if on { site.link().cut() } else { site.link().remount() },
        stall: Some(|site, on| if on { site.link().stall() } else { site.link().resume() }),
    }
}

fn no_byte_is_invented_or_lost((target, later): (fn() -> Target, u64)) {
    soak(target, later);
}
cases!(no_byte_is_invented_or_lost:
    folder = (on_a_folder, 0),
    folder_with_the_next_seed = (on_a_folder, 1),
    sshfs = (on_sshfs, 0),
    sshfs_with_the_next_seed = (on_sshfs, 1),
);
