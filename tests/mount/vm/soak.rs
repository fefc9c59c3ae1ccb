//! The soak on NFS, with one mount on a client of version 3 and the other on one of 4.2.

use super::servers::*;
use crate::rig::*;
use crate::soak::{Target, soak};

fn on_nfs() -> Target {
    // The clients keep no names, so that what a mount shows of one is what its next call gets.
    let options = "hard,timeo=10,actimeo=1,lookupcache=none";
    let site = exported("unsynced").cache_on("tmpfs", 48);
    let origins = ["3", "4.2"].map(|version| nfs_client(&site, version, version, options));
    wait_for_locks(&origins[1]);
    Target {
        site,
        origins,
        links: Vec::new(),
        has_identities: true,
        cut: |_, on| {
            sh("/", if on { "rpc.nfsd 0" } else { "rpc.nfsd --grace-time 10 --lease-time 10 8" });
        },
        stall: Some(|_, on| {
            sh("/", if on { "ip link set lo down" } else { "ip link set lo up" });
        }),
    }
}

#[test]
#[ignore = "needs scripts/soak"]
fn no_byte_is_invented_or_lost() {
    soak(on_nfs, 0);
}
