//! Rights that only the server knows: squashing, ACLs that NFS 4 does not show, and tickets.

use super::servers::*;
use crate::rig::*;
use crate::support::*;
use nix::errno::Errno;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

const FILES: usize = 100;

fn read_as(user: u32, groups: &[u32], path: &Path) -> Result<String, Errno> {
    as_user(user, groups, || fs::read_to_string(path)).map_err(|error| errno::<()>(Err(error)))
}

fn put_files(site: &Site) {
    (0..FILES).for_each(|n| site.put(format!("folder/{n}"), "text"));
    backdate_tree(&site.export);
}

/// How many of the files the user can read.
fn readable(user: u32, root: &Path) -> usize {
    let read = |n: &usize| fs::read(root.join(format!("folder/{n}"))).is_ok();
    as_user(user, &[], || (0..FILES).filter(read).count())
}

/// Runs `work` while Ann reads the files again and again, so that they never expire.
fn while_kept_fresh(mount: &Mount, work: impl FnOnce()) {
    let root = mount.root();
    thread::scope(|scope| {
        let (_working, ended) = mpsc::channel::<()>();
        scope.spawn(move || {
            while ended.recv_timeout(Duration::from_millis(200)) == Err(RecvTimeoutError::Timeout) {
                assert_eq!(readable(ANN, root), FILES);
            }
        });
        work();
    });
}

fn a_group_share_admits_its_members(version: &str) {
    let site = nfs_site(version, "squashed", "actimeo=1");
    sh(&site.export, "mkdir sub; echo text > sub/file; chown -R :team .; chmod 2770 . sub");
    let mount = site.mount("allow_other,actimeo=1");
    for (root, new) in [(mount.root(), "cached"), (&site.origin, "bare"), (mount.root(), "later")] {
        let script = format!("ls; cat sub/file; echo x > sub/{new}; stat -c %a .; df . >/dev/null");
        assert_eq!(as_user(ANN, &[TEAM], || sh(root, &script)), "sub\ntext\n2770\n");
        let made = fs::metadata(site.at("sub").join(new)).unwrap();
        assert_eq!((made.uid(), made.gid()), (ANN, TEAM));
        assert_eq!(read_as(BOB, &[TEAM], &root.join("sub/file")).as_deref(), Ok("text\n"));
        for outsider in [CID, 0] {
            assert_eq!(read_as(outsider, &[], &root.join("sub/file")), Err(Errno::EACCES));
        }
        outlast_timeout();
    }
    assert_eq!(mount.status()["state"], "online");
}
on_both_versions!(a_group_share_admits_its_members);

#[test]
#[ignore = "needs scripts/test-nfs"]
fn an_acl_on_the_server_opens_a_closed_folder() {
    let site = nfs_site("4.2", "plain", "rw");
    site.put("folder/file", "text");
    sh(&site.export, "chown ann folder; chmod 700 folder; setfacl -m u:bob:rwx folder");
    let mount = site.mount("allow_other,permissions=origin,actimeo=600");
    for root in [&site.origin, mount.root()] {
        let script = "cd folder; ls; cat file; echo x > new; rm new";
        assert_eq!(as_user(BOB, &[], || sh(root, script)), "file\ntext");
        let file = root.join("folder/file");
        assert_eq!(read_as(CID, &[], &file), Err(Errno::EACCES));
        assert_eq!(errno(as_user(CID, &[], || fs::metadata(&file))), Errno::EACCES);
        assert_eq!(errno(as_user(CID, &[], || fs::read_dir(root.join("folder")))), Errno::EACCES);
        assert_eq!(errno(as_user(BOB, &[], || fs::write(&file, ""))), Errno::EACCES);
    }
}

fn a_revoked_acl_lapses(permissions: &str) {
    let site = nfs_site("4.2", "plain", "actimeo=1");
    put_files(&site);
    let mount = site.mount(&format!("allow_other,actimeo=1,permissions={permissions}"));
    assert_eq!(readable(BOB, mount.root()), FILES);
    while_kept_fresh(&mount, || {
        // The folder's mode stays as it is.
        sh(&site.export, "setfacl -m u:bob:--- folder");
        // Once for the NFS client's cache and once for ours.
        outlast_timeout();
        outlast_timeout();
        assert_eq!(readable(BOB, mount.root()), 0);
        for root in [mount.root(), &site.origin] {
            assert_eq!(read_as(BOB, &[], &root.join("folder/0")), Err(Errno::EACCES));
            assert_eq!(
                errno(as_user(BOB, &[], || fs::metadata(root.join("folder/0")))),
                Errno::EACCES
            );
            let listed = as_user(BOB, &[], || fs::read_dir(root.join("folder")));
            assert_eq!(errno(listed), Errno::EACCES);
        }
        sh(&site.export, "setfacl -b folder");
        outlast_timeout();
        outlast_timeout();
        assert_eq!(readable(BOB, mount.root()), FILES);
    });
}
in_vm!(a_revoked_acl_lapses: by_modes = "modes", by_origin = "origin");

fn an_expired_ticket_lapses(permissions: &str) {
    let site = kerberos_site("actimeo=1");
    put_files(&site);
    let mount = site.mount(&format!("allow_other,actimeo=1,permissions={permissions}"));
    assert_eq!(readable(ANN, mount.root()), FILES);
    // The client opens a file that it has a delegation for without the server, but makes none.
    let has_ticket = || as_user(CID, &[], || tempfile::tempdir_in(&site.origin).is_ok());
    wait_within(seconds(90), "a ticket that lasts for one reading", || {
        get_ticket(CID, "cid", "10s");
        has_ticket() && readable(CID, mount.root()) == FILES
    });
    while_kept_fresh(&mount, || {
        wait_within(seconds(60), "the ticket to run out", || !has_ticket());
        outlast_timeout();
        outlast_timeout();
        assert_eq!(readable(CID, mount.root()), 0);
        let [bare, cached] =
            [&site.origin, mount.root()].map(|root| read_as(CID, &[], &root.join("folder/0")));
        assert_eq!(cached, bare);
        assert!(as_user(CID, &[], || fs::read_dir(mount.at("folder"))).is_err());
        assert_eq!(mount.status()["state"], "online");
    });
}
in_vm!(an_expired_ticket_lapses: by_modes = "modes", by_origin = "origin");

fn a_user_without_a_ticket_reads_nothing(permissions: &str) {
    const UNKNOWN: u32 = 2004;
    let site = kerberos_site("rw");
    put_files(&site);
    let mount = site.mount(&format!("allow_other,actimeo=600,permissions={permissions}"));
    assert_eq!(as_user(ANN, &[], || names(mount.at("folder"))).len(), FILES);
    assert_eq!(readable(ANN, mount.root()), FILES);
    for root in [&site.origin, mount.root()] {
        assert_eq!(read_as(UNKNOWN, &[], &root.join("folder/0")), Err(Errno::EACCES));
        assert_eq!(
            errno(as_user(UNKNOWN, &[], || fs::metadata(root.join("folder/0")))),
            Errno::EACCES
        );
        let listed = as_user(UNKNOWN, &[], || fs::read_dir(root.join("folder")));
        assert_eq!(errno(listed), Errno::EACCES);
    }
}
in_vm!(a_user_without_a_ticket_reads_nothing: by_modes = "modes", by_origin = "origin");

fn renewing_a_right_costs_no_call_for_each_file((site, permissions): (Site, &str)) {
    put_files(&site);
    let mount = site.mount(&format!("allow_other,actimeo=3,permissions={permissions}"));
    assert_eq!(readable(BOB, mount.root()), FILES);
    // Renewals of the files themselves may fall into any one reading, so the cheapest counts.
    let cost = |_| {
        (0..3).for_each(|_| outlast_timeout());
        assert_eq!(readable(ANN, mount.root()), FILES);
        let before = rpcs();
        assert_eq!(readable(BOB, mount.root()), FILES);
        rpcs() - before
    };
    let mut costs = Vec::new();
    let cheap = (0..4).map(cost).inspect(|cost| costs.push(*cost)).any(|cost| cost <= 20);
    assert!(cheap, "{costs:?} RPCs for {FILES} files");
}
in_vm!(renewing_a_right_costs_no_call_for_each_file:
    by_modes = (nfs_site("3", "plain", "actimeo=1"), "modes"),
    by_origin = (nfs_site("4.2", "plain", "actimeo=1"), "origin"),
    kerberos = (kerberos_site("actimeo=1"), "modes"),
);
