//! The soak on NFS, with one mount on a client of version 3 and the other on one of 4.2.

use super::servers::*;
use crate::rig::*;
use crate::soak::{Target, soak};

fn on_nfs() -> Target {
    // The clients keep no names, so that what a mount shows of one is what its next call gets.
    let options = "hard,timeo=10,actimeo=1,lookupcache=none";
    let site = nfs_site("3", "unsynced", options).cache_on("tmpfs", 48);
    let second_origin = nfs_client(&site, "other", "4.2", options);
    wait_for_locks(&second_origin);
    Target {
        site,
        second_origin,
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
