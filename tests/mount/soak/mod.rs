//! Two mounts and the server under random calls and faults; see docs/testing.md. `vm::soak` has NFS.

mod behind;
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
use std::path::PathBuf;

/// ext4 gives a removed file's inode number to the next one.
fn site() -> Site {
    Site::on_disk("ext4", 96).cache_on("tmpfs", 48)
}

/// The origin is a bind mount of the export, so that it can be taken away.
fn on_a_folder() -> Target {
    let site = site();
    let target = Target {
        links: Vec::new(),
        origins: [(); 2].map(|()| site.scratch.folder("origin")),
        site,
        has_identities: true,
        cut: |target, on| {
            let script = if on { "umount -l origin" } else { "mount --bind export origin" };
            sh(target.site.scratch.root(), script);
        },
        stall: None,
    };
    (target.cut)(&target, false);
    target
}

/// Each mount has an sshfs of its own: one without caches, and one with those of an `sftp://` origin.
fn on_sshfs() -> Target {
    let site = site();
    let cached = Wire { sshfs_options: "dcache_timeout=1,attr_timeout=0", ..Wire::uncached() };
    let origins = ["uncached", "cached"].map(|name| site.scratch.folder(name));
    let link = |(origin, wire): (&PathBuf, _)| {
        Link::new(&site.export, origin, &origin.with_extension("link"), wire)
    };
    Target {
        links: origins.iter().zip([Wire::uncached(), cached]).map(link).collect(),
        origins,
        site,
        has_identities: false,
        cut: |it, on| it.links.iter().for_each(if on { Link::cut } else { Link::remount }),
        stall: Some(|it, on| it.links.iter().for_each(if on { Link::stall } else { Link::resume })),
    }
}

fn no_byte_is_invented_or_lost((target, later): (fn() -> Target, u64)) {
    soak(target, later);
}
fn writeback_equals_a_plain_folder(target: fn() -> Target) {
    run::choose_program();
    behind::soak(&target());
}
cases!(writeback_equals_a_plain_folder: folder = on_a_folder, sshfs = on_sshfs);

cases!(no_byte_is_invented_or_lost:
    folder = (on_a_folder, 0),
    folder_with_the_next_seed = (on_a_folder, 1),
    sshfs = (on_sshfs, 0),
    sshfs_with_the_next_seed = (on_sshfs, 1),
);
