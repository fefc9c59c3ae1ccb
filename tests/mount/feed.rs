//! A mount that follows `nearcache watch`, and what it does when the feed fails.

use crate::changes::{change_all, plant};
use crate::rig::*;
use crate::support::*;
use nix::sys::signal::Signal;
use std::fs;
use std::path::Path;

fn followed(site: &Site, options: &str) -> Mount {
    let mount = site.mount(&format!("{},{options}", feed_option(&site.export)));
    wait_for_feed(&mount, "live");
    mount
}

#[track_caller]
pub fn wait_until_alike(mount: &Mount, truth: &Path, what: &str) {
    let truth = snapshot(truth);
    wait_until(what, || try_snapshot(mount.root()).is_ok_and(|tree| tree == truth));
}

#[test]
fn every_kind_of_change_shows_long_before_the_timeout() {
    let site = Site::local();
    plant(&site);
    let mount = followed(&site, "actimeo=3600");
    assert_same_tree(mount.root(), &site.export);
    assert!(!mount.at("4/d/new").exists());
    change_all(&site.export, |change| wait_until_alike(&mount, &site.export, change));
    assert!(!mount.at("11/d/e/g").exists());
    for change in ["echo 1 > 11/moved/e/g", "mkdir -p x/y; echo 2 > x/y/z", "echo 3 > x/y/z"] {
        sh(&site.export, change);
        wait_until_alike(&mount, &site.export, change);
    }
    let feed = mount.status()["feed"].take();
    assert!(feed["records"].as_u64() > Some(0) && feed["lag_seconds"].is_number());
    assert_eq!(feed["restarts"], 0);
}

#[test]
fn a_change_reaches_other_links_odd_names_and_open_files() {
    let site = Site::local();
    sh(&site.export, r"mkdir d; echo old | tee a $'\xff\n x'; ln a d/b");
    let mount = followed(&site, "actimeo=3600");
    assert_same_tree(mount.root(), &site.export);
    let open = fs::File::open(mount.at("d/b")).unwrap();
    sh(&site.export, r"echo new | tee a $'\xff\n x'");
    wait_until("the open file to follow", || {
        let mut bytes = [0; 3];
        std::os::unix::fs::FileExt::read_exact_at(&open, &mut bytes, 0).is_ok() && &bytes == b"new"
    });
    wait_until_alike(&mount, &site.export, "both files to change");
}

#[test]
fn a_record_drops_only_what_it_affects() {
    let site = Site::local();
    let files = Numbered::put(&site, 20, 50 * KIB);
    outlast_timeout();
    let mount = followed(&site, "actimeo=3600");
    files.cache_all(&mount);
    replace(site.at("7"), "new");
    wait_until_alike(&mount, &site.export, "the change");
    assert!(mount.stat("bytes_from_origin") < 21 * 50 * KIB as u64);
}

#[test]
fn over_sshfs_an_unchanged_tree_is_free_and_a_change_outlives_sshfss_cache() {
    let site = Site::local().over(Wire::default());
    seeded_tree(&site.export, 45);
    let mount = followed(&site, "acregmin=1,acregmax=2,acdirmin=1,acdirmax=2");
    // For its first 20 s the feed cannot vouch for what sshfs had cached before.
    let pass = || {
        std::thread::sleep(seconds(3));
        site.link().cost(|| assert_same_tree(mount.root(), &site.export)).requests
    };
    wait_within(seconds(60), "a pass without requests", || pass() == 0);
    assert_eq!(pass(), 0);

    // sshfs now holds the old attributes, and goes on giving them after the records have come.
    snapshot(&site.origin);
    sh(&site.export, "cd d0/d0/d0; echo more >> f0; chmod 600 f1; rm f2; echo new > new");
    let truth = snapshot(&site.export);
    wait_within(seconds(45), "the changes", || {
        try_snapshot(mount.root()).is_ok_and(|tree| tree == truth)
    });
}

#[test]
fn the_echo_of_own_writes_keeps_their_copies() {
    let site = Site::local();
    let mount = followed(&site, "actimeo=3600");
    fs::write(mount.at("draft"), seeded(1, 2 * MIB)).unwrap();
    sh(mount.root(), "mv draft file; chmod 600 file");
    wait_until("the echo", || mount.status()["feed"]["records"].as_u64() > Some(0));
    settled(seconds(1), || mount.status()["feed"]["records"].take());
    drop_pages(mount.at("file"));
    assert_bytes(&mount.read("file"), &seeded(1, 2 * MIB));
    // Its two ends may have been compared.
    assert!(mount.stat("bytes_from_origin") <= 128 * KIB as u64);
}

#[test]
fn a_changed_pinned_file_is_fetched_again_unasked() {
    let site = Site::local();
    site.put("file", "old");
    let mount = followed(&site, "actimeo=3600");
    mount.command(&["warm", "--pin"], "file");
    replace(site.at("file"), "the new version");
    wait_until("a pinned copy of the new version", || {
        let pinned = files_under(mount.id_dir().join("pinned"));
        pinned.iter().any(|copy| fs::read(&copy.0).is_ok_and(|bytes| bytes == b"the new version"))
    });
}

#[test]
fn a_burst_of_100_000_changes_ends_with_the_mount_equal_to_the_origin() {
    let site = Site::on_disk("tmpfs", 64);
    let name = |n: u32| site.at(format!("{}/{n}", n % 40));
    (0..2000).for_each(|n| put_old(name(n), "start"));
    let mount = followed(&site, "actimeo=3600");
    assert_same_tree(mount.root(), &site.export);
    let before = memory(mount.pid(), "VmHWM");
    let mut rng = fastrand::Rng::with_seed(1);
    for n in 0..100_000 {
        let (one, other) = (name(rng.u32(..3000)), name(rng.u32(..3000)));
        match n % 4 {
            0 if one.exists() => fs::remove_file(one),
            1 if one.exists() => fs::rename(one, other),
            _ => fs::write(one, n.to_string()),
        }
        .unwrap();
    }
    wait_until_alike(&mount, &site.export, "the mount to catch up");
    assert!(memory(mount.pid(), "VmHWM") < before + 50 * MIB as u64);
}

/// A mount whose feed is a script that ends in the watcher. The script runs in the scratch folder.
fn scripted(site: &Site, script: &str) -> Mount {
    let (scratch, program) = (site.scratch.root().display(), nearcache_path());
    let script = format!("cd {scratch}; nearcache='{}'\n{script}", program.display());
    fs::write(site.scratch.path("feed.sh"), script).unwrap();
    site.mount(&format!("actimeo=1,changes_command=\"sh {scratch}/feed.sh\""))
}

fn timeouts_return_when_the_feed((how, junk, limit): (Signal, &str, u64)) {
    let site = Site::local();
    site.put("file", "old");
    let script = "test ! -e broken && echo $$ > pid && exec \"$nearcache\" watch export";
    let mount = scripted(&site, script);
    wait_for_feed(&mount, "live");
    wait_within(seconds(60), "entries to stop expiring", || {
        let calls = mount.stat("origin_calls");
        outlast_timeout();
        mount.text("file") == "old"
            && !mount.at("new").exists()
            && mount.stat("origin_calls") == calls
    });
    let watcher: u32 = sh(site.scratch.root(), "touch broken; cat pid").trim().parse().unwrap();
    signal(watcher, how);
    sh(&site.export, "echo changed > file; touch new");
    if !junk.is_empty() {
        // The mount may hang up before all of it is written.
        sh("/", &format!("{junk} > /proc/{watcher}/fd/1 || true"));
    }
    wait_within(seconds(limit), "the changes", || {
        mount.text("file") == "changed\n" && mount.at("new").exists()
    });
    assert!(memory(mount.pid(), "VmHWM") < 80 * MIB as u64);

    wait_for_feed(&mount, "down");
    assert!(mount.status()["feed"]["reason"].is_string());
    fs::remove_file(site.scratch.path("broken")).unwrap();
    wait_for_feed(&mount, "live");
    assert!(mount.status()["feed"]["restarts"].as_u64() > Some(0));
}
// Six seconds is too short for missed heartbeats to be the cause.
cases!(timeouts_return_when_the_feed:
    dies = (Signal::SIGKILL, "", 6),
    freezes = (Signal::SIGSTOP, "", 16),
    is_garbled = (Signal::SIGSTOP, r"printf 'junk \377\n'", 6),
    sends_an_endless_record = (Signal::SIGSTOP, "head -c 100M /dev/zero", 6),
);

fn assert_on_timeouts(site: &Site, mount: &Mount) {
    for text in ["one", "three"] {
        site.put("0/file", text);
        outlast_timeout();
        assert_eq!(mount.text("0/file"), text);
    }
}

#[test]
fn a_feed_for_another_folder_is_refused() {
    let site = Site::local();
    site.put("0/file", "");
    put_old(site.scratch.path("other/unrelated"), "");
    let mount = scripted(&site, "exec \"$nearcache\" watch other");
    wait_for_feed(&mount, "refused");
    assert_on_timeouts(&site, &mount);
}

#[test]
fn the_inotify_limit_is_named_and_timeouts_apply() {
    let site = Site::local();
    sh(&site.export, "mkdir {0..20}");
    // A user namespace has a limit of its own.
    let script = r#"exec unshare -Ur sh -c \
        'echo 5 > /proc/sys/user/max_inotify_watches; exec "$0" watch export' "$nearcache""#;
    let mount = scripted(&site, script);
    wait_until("advice", || mount.logged("max_user_watches") > 0);
    assert_on_timeouts(&site, &mount);
    assert_ne!(mount.status()["feed"]["state"], "live");
}

/// Writes as an NFS server does once the file's name has left the dentry cache. The export must be
/// a filesystem of its own, since a remount is what drops its unused dentries.
fn write_by_handle(site: &Site, name: &str, text: &str) {
    let script = r#"
import ctypes, os, struct, subprocess, sys
libc, (top, name, text) = ctypes.CDLL(None), sys.argv[1:]
handle = ctypes.create_string_buffer(struct.pack("Ii", 128, 0), 136)
path = os.path.join(top, name).encode()
assert libc.name_to_handle_at(-100, path, handle, ctypes.byref(ctypes.c_int()), 0) == 0
subprocess.check_call(["mount", "-o", "remount", top])
os.write(libc.open_by_handle_at(os.open(top, os.O_RDONLY), handle, os.O_WRONLY), text.encode())
"#;
    let mut python = std::process::Command::new("python3");
    run(python.args(["-Ic", script]).arg(&site.export).args([name, text]));
}

/// A user namespace has a limit of its own.
const FEW_WATCHES: &str =
    r#"unshare -Ur sh -c 'echo 12 > /proc/sys/user/max_inotify_watches; exec "$@"' sh"#;
const AS_NOBODY: &str = "setpriv --reuid=65534 --regid=65534 --clear-groups";

fn a_write_by_file_handle_is_reported(wrapper: &str) {
    let site = Site::on_disk("ext4", 32);
    site.put("d/file", "old");
    let (program, export) = (site.public_program(), site.export.display());
    let command = format!("{wrapper} {} watch {export}", program.display());
    let mount = site.mount(&format!("actimeo=3600,changes_command=\"{command}\""));
    wait_for_feed(&mount, "live");
    assert!(!mount.at("later").exists());
    put_old(site.at("draft/file"), "old");
    fs::rename(site.at("draft"), site.at("later")).unwrap();
    wait_until("the new folder", || mount.at("later").exists());
    for name in ["d/file", "later/file"] {
        assert_eq!(mount.text(name), "old");
        write_by_handle(&site, name, "new text");
        wait_until("the write", || mount.text(name) == "new text");
    }
}
cases!(a_write_by_file_handle_is_reported: to_root = "env", to_an_ordinary_user = AS_NOBODY);

fn timeouts_apply_to_a_file_without_a_watch(wrapper: &str) {
    let site = Site::on_disk("ext4", 32);
    sh(&site.export, "mkdir d; touch d/{1..20}");
    site.put("d/file", "old");
    chmod(site.at("d/file"), 0o600);
    site.public_program();
    let mount = scripted(&site, &format!("exec {wrapper} bin/nearcache watch export"));
    wait_until("a warning", || mount.logged("can miss changes") > 0);
    assert_eq!(mount.text("d/file"), "old");
    write_by_handle(&site, "d/file", "new text");
    wait_until("the write", || mount.text("d/file") == "new text");
    assert_eq!(mount.status()["feed"]["state"], "live");
}
cases!(timeouts_apply_to_a_file_without_a_watch:
    as_it_is_unreadable = AS_NOBODY,
    as_watches_are_short = FEW_WATCHES,
);

#[test]
fn without_watches_on_files_a_change_still_reaches_other_links() {
    let site = Site::local();
    sh(&site.export, "mkdir d; touch d/{1..20}; echo old > a; ln a d/b");
    let script = site.scratch.path("feed.sh");
    let (program, export) = (nearcache_path(), site.export.display());
    fs::write(&script, format!("exec {FEW_WATCHES} '{}' watch {export}", program.display()))
        .unwrap();
    let mount = site.mount(&format!("actimeo=3600,changes_command=\"sh {}\"", script.display()));
    wait_until("a warning", || mount.logged("can miss changes") > 0);
    for change in ["true", "echo changed > a"] {
        sh(&site.export, change);
        wait_until_alike(&mount, &site.export, change);
    }
}

#[test]
fn a_source_chooses_where_timeouts_apply() {
    let site = Site::local();
    let files = ["all/file", "files/d/file", "withdrawn/file", "vouched/file"];
    files.iter().for_each(|name| site.put(name, "old"));
    let script = r"printf 'hello 1\ntimed all all\ntimed files files\ntimed all withdrawn\n'
        printf 'timed none withdrawn\noverflow\nbeat\nattr - last\n'
        while echo beat; do sleep 0.2; done";
    let mount = scripted(&site, script);
    wait_until("the last record", || mount.status()["feed"]["records"] == 1);
    let look = || files.map(|name| mount.text(name));
    wait_within(seconds(60), "changes to show only where timeouts apply", || {
        // The feed's start has everything checked once more, which may come late.
        let (before, text) = (look(), fastrand::u64(..).to_string());
        files.iter().for_each(|name| site.put(name, &text));
        outlast_timeout();
        let after = look();
        after[..2] == [text.as_str(); 2] && after[2..] == before[2..]
    });
    assert!(!mount.at("all/new").exists());
    site.put("all/new", "");
    wait_until("the new name", || mount.at("all/new").exists());
}

#[test]
fn a_bind_mounted_folder_is_reported_under_both_paths() {
    let site = Site::local();
    sh(&site.export, "mkdir a b; echo old > a/file; mount --bind a b");
    let mount = followed(&site, "actimeo=3600");
    for change in ["true", "echo 1 > a/new", "echo 22 > b/file", "mkdir a/d", "echo 3 > b/d/f"] {
        sh(&site.export, change);
        wait_until_alike(&mount, &site.export, change);
    }
}

#[test]
fn mounts_that_come_and_go_under_the_export_are_followed() {
    let site = Site::local();
    sh(&site.export, "mkdir -p a d/b c; echo 1 > a/file; echo 2 | tee d/b/covered c/covered");
    let mount = followed(&site, "actimeo=3600");
    for change in [
        "true",
        "mount -t tmpfs tmpfs c",
        "echo 3 > c/new",
        "mount --bind a d/b",
        "echo 44 > a/file",
        "mv d e",
        "umount -l e/b",
        "echo 55 > e/b/covered",
        "umount -l c",
        "echo 66 > c/covered",
    ] {
        sh(&site.export, change);
        wait_until_alike(&mount, &site.export, change);
    }
    assert_eq!(mount.status()["feed"]["restarts"], 0);
}

#[test]
fn timeouts_apply_where_the_export_is_itself_a_network_mount() {
    let site = Site::sshfs();
    site.put("file", "old");
    let mount = site.mount(&format!("actimeo=1,{}", feed_option(&site.origin)));
    wait_until("a warning", || mount.logged("can miss changes") > 0);
    assert_eq!(mount.text("file"), "old");
    site.put("file", "new text");
    wait_until("the change", || mount.text("file") == "new text");
}

#[test]
fn the_watcher_leaves_with_the_mount() {
    let site = Site::sshfs();
    let watchers = || processes("nearcache", &site.export).len();
    let mut mount = followed(&site, "actimeo=60");
    assert_eq!(watchers(), 1);
    mount.unmount();
    wait_until("the watcher to leave", || watchers() == 0);
    mount.start();
    wait_for_feed(&mount, "live");
    mount.kill();
    wait_until("the orphaned watcher to leave", || watchers() == 0);
}
