//! The pending changes in a cache folder of format 2 are sent whole.
//!
//! `tests/fixtures/format-2/make` says what the archives hold and how they were made.

use super::*;
use crate::support::*;
use crate::upgrade::site_of;

fn all_that_was_pending_arrives(end: &str) {
    let site = site_of("format-2", end);
    let mount = site.mount("rw");
    sync(&mount);
    let wanted = [
        "appended=old|more",
        "folder/1=1",
        "folder/2=2",
        "folder/sub/3=3",
        "moved=old",
        "punched=\0\0d",
        "saved=new",
    ];
    assert_eq!([texts(&site.export), texts(mount.root())], [wanted; 2]);
    assert_eq!(sh(&site.export, "stat -c %a moved"), "600\n");
}
cases!(all_that_was_pending_arrives: after_an_unmount = "clean", after_a_kill = "killed");
