//! Nobody gains or loses a right because a change was sent later.

use super::*;
use crate::support::*;
use crate::users::{OWNER, STRANGER, TEAM};
use nix::errno::Errno;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;

#[test]
fn a_user_who_may_only_write_a_file_cannot_read_it() {
    let site = Site::local();
    sh(&site.export, "echo secret >file; chmod 622 file");
    let mount = site.mount(&format!("{HELD},allow_other,permissions=origin"));
    mount.cache("file");
    as_user(STRANGER, &[], || {
        let _writer = File::options().write(true).open(mount.at("file")).unwrap();
        assert_eq!(
            errno(File::options().read(true).write(true).open(mount.at("file"))),
            Errno::EACCES
        );
    });
}

#[test]
fn a_file_inherits_from_the_folder_that_it_is_born_in() {
    let site = Site::local();
    let folders = "mkdir own team acl; chown -R 2001:2001 .; chgrp 3000 team; chmod 2775 team; setfacl -dm u:2002:rwx acl";
    let work = "umask 027; echo >own/a; mv own/a team; echo >team/b; mv team/b own; echo >team/c; ln team/c own; rm team/c
        umask 077; echo >own/d; mv own/d acl; echo >acl/e; mkdir acl/f; echo >acl/g; mv acl/g own
        mkdir late; echo >late/h; chgrp 3000 late; chmod g+s late; mv late/h late/i";
    let look = |root: &Path| sh(root, "find . | sort | xargs getfacl --numeric");
    let plain = site.scratch.folder("plain");
    [&plain, &site.export].into_iter().for_each(|root| drop(sh(root, folders)));
    let mount = site.mount(&format!("{HELD},allow_other"));
    look(mount.root());
    [&plain, mount.root()]
        .into_iter()
        .for_each(|root| drop(as_user(OWNER, &[TEAM], || sh(root, work))));
    assert_eq!(look(mount.root()), look(&plain));
    sync(&mount);
    assert_eq!(look(&site.export), look(&plain));
}

#[test]
fn a_new_file_takes_no_acl_along_in_an_outage() {
    let site = Site::on_disk("ext4", 32);
    sh(&site.export, "mkdir own acl; setfacl -dm u:2002:rwx acl");
    let mut mount = site.mount(HELD);
    snapshot(mount.root());
    mount.launch.options = format!("{HELD},offline=always");
    mount.remount();
    fs::write(mount.at("own/secret"), "text").unwrap();
    assert_eq!(errno(fs::rename(mount.at("own/secret"), mount.at("acl/secret"))), Errno::EXDEV);
    sh(mount.root(), "mkdir own/new; mv own/secret own/new");
    mount.kill();
    mount.launch.options = HELD.into();
    mount.start();
    sync(&mount);
    assert_eq!(texts(&site.export), ["own/new/secret=text"]);
}

#[test]
fn a_folder_changes_hands_before_its_new_owner_fills_it() {
    let site = Site::local();
    let mount = site.mount(&format!("{HELD},allow_other"));
    sh(mount.root(), "mkdir d; chmod 755 d; chown 2001 d");
    as_user(OWNER, &[], || sh(mount.root(), "echo text >d/file"));
    sh(mount.root(), "chown 0 d");
    sync(&mount);
    assert_same_tree(&site.export, mount.root());
}

#[test]
fn a_lent_write_bit_is_taken_back_though_the_upload_fails() {
    let site = Site::on_disk("tmpfs", 2);
    sh(&site.export, "echo old >file; chown 2001 file");
    let mount = site.mount(&format!("{HELD},allow_other"));
    mount.cache("file");
    let file = as_user(OWNER, &[], || File::options().write(true).open(mount.at("file")).unwrap());
    as_user(OWNER, &[], || chmod(mount.at("file"), 0o444));
    sync(&mount);
    file.write_all_at(&seeded(1, MIB), 0).and_then(|()| Ok(close(file)?)).unwrap();
    site.put("ballast", seeded(2, 3 * MIB / 2));
    assert!(failure(&["sync"], mount.root()).contains("No space left"));
    assert_eq!(mode(site.at("file")) & 0o777, 0o444);
    fs::remove_file(site.at("ballast")).unwrap();
    sync(&mount);
    assert_eq!(mode(site.at("file")) & 0o777, 0o444);
    assert_bytes(&fs::read(site.at("file")).unwrap(), &seeded(1, MIB));
}

#[test]
fn root_without_capabilities_gains_none_from_a_remount() {
    let site = Site::local();
    sh(&site.export, "mkdir -m 777 d; chown 2001:2001 d");
    let mut mount = site.mount(HELD);
    sh(mount.root(), "ls d; setpriv --bounding-set=-all --inh-caps=-all touch d/file");
    mount.kill();
    chmod(site.at("d"), 0o755);
    mount.start();
    assert!(failure(&["sync"], mount.root()).contains("d/file: refused: Permission denied"));
    mount.command(&["pending", "--discard"], "");
}
