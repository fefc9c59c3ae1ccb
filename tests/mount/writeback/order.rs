//! What a change waits for, and what it may overtake.

use super::*;
use crate::support::*;

fn projects() -> (Site, Mount) {
    let site = Site::local();
    ["web/old", "doc/old", "old"].iter().for_each(|name| site.put(name, "old"));
    let mount = site.mount(&format!("{HELD},writethrough=*.now"));
    snapshot(mount.root());
    sh(mount.root(), "echo new >web/backlog");
    (site, mount)
}

fn a_sync_of_one_path((work, path, takes_it_along): (&str, &str, bool)) {
    let (site, mount) = projects();
    sh(mount.root(), work);
    mount.command(&["sync"], path);
    assert_eq!(std::fs::read(site.at(path)).ok(), std::fs::read(mount.at(path)).ok());
    assert_eq!(site.at("web/backlog").exists(), takes_it_along);
}
cases!(a_sync_of_one_path:
    overtakes_with_a_new_file = ("echo new >web/file", "web/file", false),
    overtakes_from_another_session_and_folder = ("setsid -w sh -c 'echo new >doc/old'", "doc/old", false),
    follows_its_session = ("echo new >doc/old", "doc/old", true),
    follows_its_folder_with_a_rename = ("setsid -w mv web/old web/new", "web/new", true),
    follows_its_folder_with_a_removal = ("setsid -w rm web/old", "web/old", true),
    follows_all_in_the_top_folder = ("setsid -w rm old", "old", true),
);

fn a_call_that_waits_for_the_origin((work, takes_it_along): (&str, bool)) {
    let (site, mount) = projects();
    sh(mount.root(), work);
    assert!(site.at("doc/x.now").exists());
    assert_eq!(site.at("web/backlog").exists(), takes_it_along);
}
cases!(a_call_that_waits_for_the_origin:
    overtakes_from_another_session = ("setsid -w mv doc/old doc/x.now", false),
    follows_its_session = ("mv doc/old doc/x.now", true),
);

#[test]
fn a_direct_removal_fails_behind_a_refusal() {
    let site = Site::on_disk("tmpfs", 4);
    site.put("input", seeded(1, 3 * MIB));
    let mount = site.mount(&format!("{HELD},writethrough=input"));
    assert!(!shell(mount.root(), "ls; gzip input").output().unwrap().status.success());
    assert_eq!(names(&site.export), ["input"]);
    mount.command(&["pending", "--discard"], "");
}

#[test]
fn removals_by_different_programs_and_a_rename_after_them_keep_their_order() {
    let site = sshfs_site();
    let all: Vec<_> = (0..12).map(|n| n.to_string()).collect();
    all.iter().chain([&"old".into()]).for_each(|name| site.put(name, "old"));
    let mount = site.mount(HELD);
    let (events, watcher) = watch_names(&site.export);
    sh(mount.root(), "ls; for n in $(seq 0 11); do rm $n; done; mv old new");
    sync(&mount);
    assert_eq!(events(&watcher), [all, vec!["new".into()]].concat());
}

#[test]
fn a_save_is_sent_while_another_upload_is_on_its_way() {
    let site = Site::local().over(Wire { rtt_ms: 2.0, mbit: 8.0, ..Wire::uncached() });
    ["web/old", "doc/old"].iter().for_each(|name| site.put(name, "old"));
    let mount = site.mount("writeback");
    snapshot(mount.root());
    sh(mount.root(), "head -c 200M /dev/zero >web/big");
    wait_until("the upload to begin", || names(site.at("web")).len() == 2);
    sh(mount.root(), "setsid -w sh -c 'echo new >doc/old'");
    wait_within(seconds(100), "the save", || texts(&site.at("doc")) == ["old=new"]);
    assert!(!site.at("web/big").exists());
    sh(mount.root(), "rm web/big");
    sync(&mount);
    assert_eq!(names(site.at("web")), ["old"]);
}

#[test]
fn a_file_that_keeps_being_changed_arrives_and_a_sync_of_it_ends() {
    let site = sshfs_site();
    let mount = site.mount("writeback");
    let work = "while :; do echo line >>log; echo $((n += 1)) >tmp; mv tmp saved; done";
    let _writer =
        Process::spawn(&mut shell(mount.root(), &format!("n=0; exec 2>/dev/null; {work}")));
    wait_until("both files", || site.at("log").exists() && site.at("saved").exists());
    mount.command(&["sync", "--timeout", "60"], "saved");
}

#[test]
fn a_sync_of_a_path_that_has_never_been_there_fails() {
    let site = Site::local();
    ["d/file", "moved"].iter().for_each(|name| site.put(name, "old"));
    let mut mount = site.mount(HELD);
    sh(mount.root(), "rm -r d; mv moved other; ln -s nowhere dangling");
    let sync_each = |mount: &Mount| {
        ["d/file", "d", "moved", "dangling"]
            .iter()
            .for_each(|path| drop(mount.command(&["sync"], path)));
    };
    sync_each(&mount);
    sync_each(&mount);
    assert!(failure(&["sync"], &mount.at("typo")).contains("typo: No such file"));
    assert!(failure(&["sync"], &mount.at("other/file")).contains("other/file: "));
    sh(mount.root(), "rm other");
    mount.kill();
    mount.start();
    assert!(failure(&["sync"], &mount.at("typo")).contains("typo: No such file"));
}

#[test]
fn a_first_hard_link_is_for_the_origin_to_refuse() {
    let site = Site::local().over(Wire { sshfs_options: "disable_hardlink", ..Wire::uncached() });
    let mount = site.mount(HELD);
    sh(mount.root(), "echo text >a; ln a b 2>/dev/null || cp a b; echo new >tmp; mv tmp c");
    sync(&mount);
    assert_eq!(texts(&site.export), ["a=text", "b=text", "c=new"]);
}
