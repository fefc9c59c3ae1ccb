//! What a pin outlasts.

use super::*;
use crate::support::cases;
use std::fs;

#[track_caller]
fn wait_for_pin(mount: &Mount, name: &str) {
    wait_until("a pinned copy", || state(mount, name) == "pinned");
}

#[test]
fn a_pin_outlasts_remounts_and_any_cleaner() {
    let site = Site::sshfs();
    let pinned = seeded(1, MIB);
    site.put("pinned", &pinned);
    (0..20).for_each(|n| site.put(format!("other/{n}"), seeded(n, 512 * KIB)));
    let mut mount = site.mount("max_size=3M,noprefetch");
    mount.command(&["warm", "--pin"], "pinned");
    mount.remount();
    (0..20).for_each(|n| drop(mount.read(format!("other/{n}"))));
    wait_until("the cleaner to evict", || mount.stat("pages_freed") > 0);
    site.link().quiet();
    // The most that the protocol lets a cleaner do.
    sh(mount.id_dir(), "find files -type f -delete");
    mount.remount();
    assert_eq!(state(&mount, "pinned"), "pinned");
    assert_eq!(mount.status()["pinned_bytes"], MIB);
    assert_eq!(site.link().cost(|| assert_bytes(&mount.read("pinned"), &pinned)).reads, 0);
}

#[test]
fn a_pin_follows_the_rename_of_its_file_and_of_its_folder() {
    let site = Site::sshfs();
    site.put("a/file", "hello");
    let mut mount = site.mount("");
    mount.command(&["warm", "--pin"], "a/file");
    let cost = site.link().cost(|| {
        sh(mount.root(), "mv a/file a/renamed; mv a b");
        assert_eq!(state(&mount, "b/renamed"), "pinned");
        mount.remount();
        assert_eq!(state(&mount, "b/renamed"), "pinned");
        assert_eq!(mount.text("b/renamed"), "hello");
    });
    assert_eq!(cost.reads, 0);
}

#[test]
fn a_pin_covers_new_versions_however_they_come() {
    let site = Site::local();
    site.put("file", "first");
    let mount = site.mount("actimeo=0");
    mount.command(&["warm", "--pin"], "file");
    for (folder, script, wanted) in [
        (&*site.export, "printf 'changed elsewhere' >file", "changed elsewhere"),
        (&*site.export, "printf replaced >new; mv new file", "replaced"),
        (mount.root(), "printf 'written through' >file", "written through"),
        (mount.root(), "printf 'saved by an editor' >new; mv new file", "saved by an editor"),
    ] {
        sh(folder, script);
        assert_eq!(mount.text("file"), wanted);
        wait_until(script, || {
            let copies = files_under(mount.id_dir().join("pinned"));
            copies.len() == 1
                && fs::read(&copies[0].0).is_ok_and(|bytes| bytes == wanted.as_bytes())
        });
        wait_for_pin(&mount, "file");
    }
}

#[test]
fn a_cached_file_is_pinned_without_a_fetch_and_evict_lifts_the_pin() {
    let site = Site::sshfs();
    site.put("file", "hello");
    let mut mount = site.mount("");
    mount.cache("file");
    assert_eq!(site.link().cost(|| mount.command(&["warm", "--pin"], "file")).reads, 0);
    assert_eq!(state(&mount, "file"), "pinned");
    mount.command(&["evict"], "file");
    mount.remount();
    assert_eq!(state(&mount, "file"), "absent");
    mount.cache("file");
    assert_eq!(mount.status()["pinned_bytes"], 0);
}

#[test]
fn a_pin_outranks_a_lowered_max_file_size() {
    let site = Site::sshfs();
    site.put("file", "pinned");
    let mount = site.mount("actimeo=600");
    mount.command(&["warm", "--pin"], "file");
    run(nearcache().arg("set").arg(mount.root()).arg("max_file_size=0"));
    assert_eq!(site.link().cost(|| assert_eq!(mount.text("file"), "pinned")).reads, 0);
    wait_for_pin(&mount, "file");
}

#[test]
fn a_refresh_at_the_start_of_an_outage_keeps_the_copy() {
    let site = Site::local().over(Wire::default());
    site.put("file", "pinned");
    let mount = site.mount("origin_timeout=10");
    mount.command(&["warm", "--pin"], "file");
    site.link().stall();
    mount.command(&["refresh"], "file");
    assert_eq!(mount.text("file"), "pinned");
    site.link().resume();
}

#[test]
fn a_named_file_over_max_file_size_is_refused_by_warm_unless_it_is_pinned() {
    let site = Site::local();
    site.put("file", "too large");
    let mount = site.mount("max_file_size=1");
    let refused = nearcache().arg("warm").arg(mount.at("file")).output().unwrap();
    assert_eq!(refused.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&refused.stderr).contains("max_file_size"));
    mount.command(&["warm", "--pin"], "file");
    wait_for_pin(&mount, "file");
}

fn pins_come_back_after_the_store_is_lost(ruin: &str) {
    let site = Site::local();
    for name in ["d/a", "d/out/b", "d/out/back", "single", "lifted", "other"] {
        site.put(name, name);
    }
    let mut mount = site.mount("noprefetch");
    for name in ["d", "single", "lifted"] {
        mount.command(&["warm", "--pin"], name);
    }
    for name in ["d/out", "lifted"] {
        mount.command(&["evict"], name);
    }
    mount.command(&["warm", "--pin"], "d/out/back");
    sh(mount.root(), "mv d e; mv single renamed; echo new >single");
    // The second time, the list is the one that the first has left.
    for _ in 0..2 {
        mount.unmount();
        sh(mount.id_dir(), &format!("rm -f meta.db-*; {ruin}"));
        mount.start();
        let list = mount.id_dir().join("pins");
        for name in ["e/a", "e/out/back", "renamed"] {
            wait_for_pin(&mount, name);
        }
        wait_until("all to be pinned", || !fs::read_to_string(&list).unwrap().contains("lost"));
        for name in ["e/out/b", "single", "lifted", "other"] {
            assert_eq!(mount.file_status(name)["pinned"], false, "{name}");
        }
    }
}
cases!(pins_come_back_after_the_store_is_lost:
    overwritten = "seq 50000 >meta.db",
    garbled_past_its_header = "seq 50000 | dd of=meta.db bs=4K seek=1 conv=notrunc status=none",
    removed = "rm meta.db",
);

#[test]
fn pins_come_back_after_the_cache_folder_is_removed_under_a_live_mount() {
    let site = Site::local();
    site.put("d/file", "pinned");
    let mut mount = site.mount("noprefetch");
    mount.command(&["warm", "--pin"], "d");
    // Nothing under the folder is in memory after this.
    mount.remount();
    fs::rename(mount.id_dir(), site.scratch.path("removed")).unwrap();
    wait_until("a pinned copy", || !files_under(mount.id_dir().join("pinned")).is_empty());
    wait_for_pin(&mount, "d/file");
}
