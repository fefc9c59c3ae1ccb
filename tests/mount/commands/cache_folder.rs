//! What a mount finds in its cache folder, and what it leaves alone there.

use super::*;
use crate::support::{Numbered, cases, chmod, mode};

#[test]
fn an_existing_cache_dir_keeps_its_mode_and_the_mounts_folder_is_private() {
    let site = Site::local();
    chmod(site.scratch.folder("cache/test"), 0o755);
    chmod(&site.cache_dir, 0o755);
    let mount = site.mount("");
    assert_eq!([mode(&site.cache_dir), mode(mount.id_dir())], [0o755, 0o700]);
}

fn what_stands_in_the_place_of_a_file_is_removed_at_the_mount((make, names): (&str, &str)) {
    let site = Site::local();
    site.put("file", "text");
    let script = format!("for name in {names}; do {make} $name; done");
    sh(site.scratch.folder("cache/test"), &script);
    let mut mount = site.mount("");
    mount.command(&["warm", "--pin"], "file");
    mount.remount();
    assert_eq!(state(&mount, "file"), "pinned");
    let script = format!("for name in {names}; do [ -f $name ] || [ ! -e $name ]; done; ls");
    assert!(sh(mount.id_dir(), &script).lines().any(|name| name == "control"));
}
cases!(what_stands_in_the_place_of_a_file_is_removed_at_the_mount:
    pipes = ("mkfifo", "control lock status format count history pins meta.db ../.FULL ../.cleaner"),
    folders = ("mkdir", "control lock status format ../.FULL ../.cleaner"),
    symlinks = ("ln -s nowhere", "control lock status format ../.FULL ../.cleaner"),
);

#[test]
fn eviction_goes_on_after_a_pipe_has_replaced_control() {
    let site = Site::local();
    let files = Numbered::put(&site, 20, 200 * KIB);
    let mount = site.mount("max_size=2M,admit=all,noprefetch");
    sh(mount.id_dir(), "mkfifo ../../pipe; mv ../../pipe control");
    wait_until("a new control file", || mount.id_dir().join("control").is_file());
    wait_until("a cleaner's report", || {
        (0..files.count).for_each(|n| drop_pages(mount.at(n.to_string())));
        files.check_all(&mount);
        mount.stat("pages_freed") > 0
    });
}
