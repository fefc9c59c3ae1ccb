//! The commands while the origin hangs or is gone.

use super::*;
use std::process::Stdio;

/// The link stays stalled, so a command that waits for the origin misses the deadline.
#[track_caller]
fn ends(command: &mut Command) -> Option<i32> {
    Process::spawn(command.stdout(Stdio::null())).wait().code()
}

#[test]
fn commands_answer_while_the_origin_hangs() {
    let site = Site::sshfs();
    site.put("d/cached", "hello");
    site.put("cold/file", "x");
    let mut mount = site.mount("actimeo=1,noprefetch");
    mount.command(&["warm"], "d");
    site.link().stall();
    let waiting = Process::spawn(Command::new("cat").arg(mount.at("cold/file")));
    wait_until("the origin to count as silent", || mount.status()["state"] == "silent");

    for (verb, name) in [("stats", ""), ("verify", ""), ("status", "d"), ("warm", "d")] {
        assert_eq!(ends(nearcache().arg(verb).arg(mount.at(name))), Some(0), "{verb}");
    }
    set(&mount, "max_size=1G");
    assert_eq!(state(&mount, "d/cached"), "complete");
    for verb in ["status", "evict", "refresh"] {
        assert!(
            matches!(ends(nearcache().arg(verb).arg(mount.at("cold/file"))), Some(0 | 1)),
            "{verb}"
        );
    }
    assert_eq!(ends(nearcache().arg("evict").arg(mount.at("d"))), Some(0));
    assert_eq!(mount.copies(), []);

    drop(waiting);
    assert_eq!(ends(nearcache().arg("unmount").arg(mount.root())), Some(0));
    assert!(!nearcache::protocol::is_live(&mount.id_dir()));
    site.link().resume();
    mount.assert_clean_exit();
}

#[test]
fn a_cached_origin_mounts_while_it_hangs_under_its_usual_cache_id() {
    let site = Site::sshfs();
    site.put("sub/file", "hello");
    sh(site.scratch.root(), "ln -s origin shortcut");
    let mut command = nearcache();
    command.args(["mount", "shortcut/sub", "mount", "-o", "cache_dir=cache,min_free=0"]);
    run(command.current_dir(site.scratch.root()));
    run(nearcache().arg("warm").arg(&site.mountpoint));
    unmount(&site.mountpoint);

    site.link().stall();
    assert_eq!(ends(&mut command), Some(0));
    assert_eq!(sh(&site.mountpoint, "timeout 20 cat file"), "hello");
    unmount(&site.mountpoint);
}

#[test]
fn warm_says_which_files_a_dead_origin_cost() {
    let site = Site::sshfs();
    site.put("cached", "hello");
    site.put("cold", "x");
    let mount = site.mount("noprefetch");
    names(mount.root());
    mount.cache("cached");
    site.link().cut();
    let said = fails(1, nearcache().arg("warm").arg(mount.root()));
    assert!(said.contains("/cold: ") && !said.contains("/cached: "), "{said}");
    assert!(run(nearcache().arg("status")).contains("offline: "));
}
