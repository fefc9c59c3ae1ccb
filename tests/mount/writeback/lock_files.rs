//! Names that end in `.lock`, which other machines must see for as long as anything done under them is pending.

use super::*;
use crate::support::*;

fn a_lock_is_taken_over_and_outlasts_the_work_under_it(turn: &str) {
    let site = Site::local();
    site.put("d/count", "0");
    let mount = site.mount(HELD);
    snapshot(mount.root());
    let (events, watcher) = watch_names(&site.at("d"));
    sh(mount.at("d"), &format!("set -C; for n in 1 2 3; do {turn}; done"));
    assert_eq!(names(site.at("d")), ["count", "count.lock"]);
    assert_eq!(std::fs::read(site.at("d/count")).unwrap(), b"0");
    sync(&mount);
    assert_eq!(texts(&site.export), ["d/count=3"]);
    let seen: Vec<_> = events(&watcher).into_iter().filter(|name| !name.starts_with('.')).collect();
    assert_eq!(seen, ["count.lock", "count", "count.lock"]);
}
cases!(a_lock_is_taken_over_and_outlasts_the_work_under_it:
    renamed_into_place = "echo $n >count.lock; mv count.lock count",
    removed = "echo $$ >count.lock; echo $n >tmp; mv tmp count; rm count.lock",
    a_folder = "mkdir count.lock; echo $$ >count.lock/pid; echo $n >tmp; mv tmp count; rm -r count.lock",
);

#[test]
fn another_machines_lock_is_not_taken_over() {
    let site = Site::local();
    site.put("x.lock", "stale");
    let mount = site.mount(HELD);
    sh(mount.root(), "ls; rm x.lock");
    replace(site.at("x.lock"), "held by another");
    assert!(!shell(mount.root(), "set -C; : >x.lock").output().unwrap().status.success());
    failure(&["sync"], mount.root());
    assert_eq!(texts(&site.export), ["x.lock=held by another"]);
}

#[test]
fn a_build_tools_lock_that_no_other_machine_sees_sends_nothing_early() {
    let site = sshfs_site();
    ["out/lock", "out/app", "deps/old"].iter().for_each(|name| site.put(name, ""));
    let mount = site.mount(HELD);
    snapshot(mount.root());
    sh(mount.root(), "flock out/lock sh -c 'echo new >deps/app; rm out/app; cp deps/app out/app'");
    assert_eq!(texts(&site.export), ["deps/old=", "out/app=", "out/lock="]);
    sync(&mount);
    assert_same_tree(&site.export, mount.root());
}
