//! What a change costs, how it shows, and how it arrives.

use super::*;
use crate::support::*;
use nix::errno::Errno;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};

pub const EVERY_KIND: &str = "umask 022; mkdir -p new/deep; echo one >new/deep/a; ln -s deep/a new/link
    echo more >>old/log; echo other >old/replaced; truncate -s 3 old/cut; chmod 600 old/private
    touch -d @1000000000 old/dated; mv old/moved new/moved; mv tree old/tree; rm old/removed; rmdir empty
    echo draft >old/.tmp; mv old/.tmp old/saved; truncate -s 100000 new/sparse; echo end >>new/sparse
    mv old/left swap; mv old/right old/left; mv swap old/right; rm old/kind; mkdir old/kind";

pub fn first_files(root: &Path) {
    for name in [
        "log", "replaced", "cut", "private", "dated", "moved", "removed", "saved", "left", "right",
        "kind",
    ] {
        put_old(root.join("old").join(name), format!("{name} as it was\n"));
    }
    put_old(root.join("tree/in/file"), "in the tree");
    fs::create_dir(root.join("empty")).unwrap();
}

fn mtimes(root: &Path) -> String {
    sh(root, "find . -type f -printf '%p %Ts\\n' | sort")
}

fn every_kind_of_change_shows_at_once_and_arrives_as_shown(site: Site) {
    let plain = site.scratch.folder("plain");
    [&site.export, &plain].into_iter().for_each(|root| first_files(root));
    let mount = site.mount(HELD);
    let before = snapshot(mount.root());
    sh(&plain, EVERY_KIND);
    sh(mount.root(), EVERY_KIND);
    assert_same_tree(mount.root(), &plain);
    assert_eq!(snapshot(&site.export), before);
    let (shown, number) =
        (mtimes(mount.root()), fs::metadata(mount.at("new/deep/a")).unwrap().ino());
    sync(&mount);
    assert_same_tree(&site.export, &plain);
    assert_same_tree(mount.root(), &plain);
    assert_eq!(mtimes(&site.export), shown);
    assert_eq!((mount.status()["pending_changes"].as_u64(), pending(&mount)), (Some(0), vec![]));
    wait_until("the log to go", || !mount.id_dir().join("pending").exists());
    mount.command(&["refresh"], "");
    assert_eq!(fs::metadata(mount.at("new/deep/a")).unwrap().ino(), number);
}
cases!(every_kind_of_change_shows_at_once_and_arrives_as_shown: local = Site::local(), sshfs = sshfs_site());

#[test]
fn links_owners_xattrs_and_mapped_stores_arrive() {
    let site = Site::on_disk("ext4", 64);
    site.put("old", "old");
    let mount = site.mount(&format!("{HELD},allow_other"));
    let work = "echo new >a; ln a b; ln old c; chown 2001:3000 a; mkfifo p
        setfattr -n user.k -v v a; setfattr -n user.k -v w old; setfattr -n user.x -v x a; setfattr -x user.x a";
    let look = "stat -c '%n %h %u %g %F' a b c old p; getfattr -d a b old; cat b";
    sh(mount.root(), work);
    let file = open_rw(mount.at("b"));
    Mapping::new(&file, 4, true).write(0, b"NEW");
    close(file).unwrap();
    let shown = sh(mount.root(), look);
    assert!(shown.starts_with("a 2 2001 3000") && shown.ends_with("NEW\n"), "{shown}");
    assert!(!site.at("a").exists());
    sync(&mount);
    assert_eq!(sh(&site.export, look), shown);
    assert_eq!(sh(mount.root(), look), shown);
}

#[test]
fn a_file_whose_first_name_is_replaced_before_it_has_its_last_arrives() {
    let site = Site::local();
    let mount = site.mount(HELD);
    let work =
        "echo one >first; ln first between; echo x >tmp; mv tmp other; echo two >tmp; mv tmp first
        echo more >>between; chmod 600 between; mv between last";
    sh(mount.root(), work);
    sync(&mount);
    assert_eq!(texts(&site.export), ["first=two", "last=one|more", "other=x"]);
    assert_same_tree(&site.export, mount.root());
}

#[test]
fn arriving_changes_nothing_that_stat_shows() {
    let site = Site::local();
    let mount = site.mount(&format!("{HELD},actimeo=0"));
    let look = || sh(mount.root(), "stat -c '%i %s %y %z' file");
    fs::write(mount.at("file"), "text").unwrap();
    let shown = look();
    sync(&mount);
    wait_until("the log to go", || !mount.id_dir().join("pending").exists());
    assert_eq!(look(), shown);
    chmod(site.at("file"), 0o600);
    assert_eq!(look().split_once(' ').unwrap().1, sh(&site.export, "stat -c '%s %y %z' file"));
}

#[test]
fn a_symlinks_times_neither_reach_its_target_nor_hold_anything_up_on_sshfs() {
    let site = sshfs_site();
    site.put("target", "text");
    let (mount, before) = (site.mount(HELD), mtimes(&site.export));
    sh(
        mount.root(),
        "ln -s target link; ln -s nowhere dangling; touch -hd 2001-01-01 link dangling",
    );
    sync(&mount);
    assert_eq!((names(&site.export).len(), mtimes(&site.export)), (3, before));
}

#[test]
fn names_in_a_listed_or_new_folder_cost_no_request() {
    let site = sshfs_site();
    first_files(&site.export);
    let mount = site.mount(&format!("{HELD},actimeo=600"));
    snapshot(mount.root());
    // The first question about an extended attribute tells that sshfs has none.
    sh(mount.root(), "echo x >first; mv first second; ls -l");
    assert_eq!(site.link().cost(|| sh(mount.root(), EVERY_KIND)).requests, 0);
}

#[test]
fn what_is_folded_away_never_goes_out() {
    let site = sshfs_site();
    let mount = site.mount(HELD);
    let cost = |script: &str| {
        site.link().cost(|| (sh(mount.root(), script), sync(&mount))).bytes_up as usize
    };
    let data = "head -c 200000 /dev/urandom";
    assert!(cost(&format!("mkdir d; {data} >d/f; {data} >d/t; mv d/t d/g; rm -r d")) < 2000);
    for save in ["{} >saved", "{} >tmp; mv tmp saved", "rm saved; {} >saved"] {
        let sent = cost(&format!("for n in $(seq 10); do {}; done", save.replace("{}", data)));
        assert!((200_000..220_000).contains(&sent), "{save}: {sent}");
        assert_same_tree(&site.export, mount.root());
    }
}

#[test]
fn a_temporary_name_is_never_made_on_the_origin() {
    let site = Site::local();
    let mount = site.mount(HELD);
    let (events, watcher) = watch_names(&site.export);
    sh(
        mount.root(),
        "for n in 1 2 3; do echo $n >tmp$n; done; for n in 1 2 3; do mv tmp$n file$n; done",
    );
    sync(&mount);
    let seen: Vec<_> =
        events(&watcher).into_iter().filter(|name| !name.starts_with(".nearcache-")).collect();
    assert_eq!(seen, ["file1", "file2", "file3"]);
}

#[test]
fn a_removal_arrives_after_the_output_that_was_made_before_it() {
    let site = sshfs_site();
    site.put("input", seeded(1, 4 * MIB));
    let mount = site.mount(HELD);
    let (events, watcher) = watch_names(&site.export);
    sh(mount.root(), "gzip input; mv input.gz output.gz");
    sync(&mount);
    let seen: Vec<_> = events(&watcher).into_iter().filter(|name| !name.starts_with('.')).collect();
    assert_eq!(seen, ["output.gz", "input"]);
}

#[test]
fn only_the_changed_ranges_go_out_and_nothing_is_fetched_again() {
    let site = sshfs_site();
    let mut bytes = seeded(1, 8 * MIB);
    site.put("old", &bytes);
    let mut mount = site.mount(HELD);
    mount.cache("old");
    bytes[MIB..][..5000].fill(7);
    let cost = site.link().cost(|| {
        open_rw(mount.at("old")).write_all_at(&[7; 5000], MIB as u64).unwrap();
        fs::write(mount.at("new"), seeded(2, 300 * KIB)).unwrap();
        sync(&mount);
        mount.remount();
        assert_bytes(&mount.read("old"), &bytes);
        assert_bytes(&mount.read("new"), &seeded(2, 300 * KIB));
    });
    assert_bytes(&fs::read(site.at("old")).unwrap(), &bytes);
    // Another write in the same second would not show in their times, so they are compared once: the small
    // file whole, and the large one by its ends.
    let compared = (300 + 2 * 128) * KIB as u64;
    assert!(cost.bytes_up < 350 * KIB as u64 && cost.data_bytes <= compared, "{cost:?}");
}

#[test]
fn an_open_file_waits_for_its_close_and_holds_nothing_else_up() {
    let site = Site::local();
    site.put("old", "old");
    let mount = site.mount("writeback,writeback_delay=0.1");
    let [mut new, mut old] = ["new", "old"].map(|name| File::create(mount.at(name)).unwrap());
    new.write_all(b"half").unwrap();
    sh(mount.root(), "echo later >tmp; mv tmp later");
    wait_until("the later file", || site.at("later").exists());
    holds_for(seconds(1), "the open files to stay back", || {
        texts(&site.export) == ["later=later", "old=old"]
    });
    [&mut new, &mut old].into_iter().for_each(|file| file.write_all(b"done").unwrap());
    drop((new, old));
    wait_until("the closed files", || {
        texts(&site.export) == ["later=later", "new=halfdone", "old=done"]
    });
}

#[test]
fn a_file_that_stays_open_goes_out_as_it_stands() {
    let site = Site::local();
    let mount = site.mount("writeback");
    let mut log = File::create(mount.at("log")).unwrap();
    log.write_all(b"one").unwrap();
    wait_within(seconds(45), "the open file", || {
        fs::read(site.at("log")).is_ok_and(|it| it == b"one")
    });
    log.write_all(b" two").unwrap();
    sync(&mount);
    assert_eq!(texts(&site.export), ["log=one two"]);
}

#[test]
fn what_is_asked_to_wait_for_the_origin_does() {
    let site = Site::local();
    let mut mount = site.mount(&format!("{HELD},writethrough=*.lock"));
    sh(mount.root(), "mkdir d; echo 1 >d/data; echo 2 >d/x.lock");
    assert_eq!(texts(&site.export), ["d/data=1", "d/x.lock=2"]);
    let mut file = File::options()
        .write(true)
        .create_new(true)
        .custom_flags(libc::O_SYNC)
        .open(mount.at("s"))
        .unwrap();
    file.write_all(b"3").unwrap();
    assert_eq!(fs::read(site.at("s")).unwrap(), b"3");
    drop(file);
    mount.launch.options = format!("{HELD},dirsync");
    mount.remount();
    sh(mount.root(), "mv s t");
    assert!(site.at("t").exists());
}

#[test]
fn a_file_may_be_larger_than_max_pending() {
    let site = Site::local();
    let mount = site.mount(&format!("{HELD},max_pending=2M,max_size=8M"));
    let bytes = seeded(1, 20 * MIB);
    // Like a git object, it is read-only from the start.
    File::options()
        .write(true)
        .create_new(true)
        .mode(0o444)
        .open(mount.at("big"))
        .unwrap()
        .write_all(&bytes)
        .unwrap();
    for n in 0..30 {
        fs::write(mount.at(n.to_string()), seeded(n, 300 * KIB)).unwrap();
        let status = mount.status();
        assert!(
            status["pending_bytes"].as_u64() <= Some(2 << 20)
                && status["used_bytes"].as_u64() <= Some(8 << 20),
            "{status}"
        );
    }
    sync(&mount);
    assert_bytes(&fs::read(site.at("big")).unwrap(), &bytes);
    assert_same_tree(&site.export, mount.root());
}

#[test]
fn status_stats_and_pending_show_what_is_owed_and_evict_spares_it() {
    let site = Site::local();
    first_files(&site.export);
    let mount = site.mount(HELD);
    sh(
        mount.root(),
        "head -c 5000 /dev/zero >new; rm old/log; mv old/cut old/uncut; echo x >old/saved; touch gone; rm gone",
    );
    let lines =
        ["new new", "removed old/cut", "removed old/log", "changed old/saved", "renamed old/uncut"];
    assert_eq!(pending(&mount), lines.map(|line| format!("waiting {line}")));
    let status = mount.status();
    assert_eq!((&status["pending_bytes"], &status["refused_changes"]), (&5002.into(), &0.into()));
    assert_eq!(mount.stats()["pending_changes"], status["pending_changes"]);
    assert!(status["oldest_pending_seconds"].is_u64());
    assert!(mount.command(&["stats"], "").contains("4.9 KiB, the oldest from"));
    assert!(
        mount.command(&["stats", "--prometheus"], "").contains("nearcache_oldest_pending_seconds{")
    );
    [["evict"], ["refresh"], ["verify"]].iter().for_each(|verb| drop(mount.command(verb, "")));
    drop_pages(mount.at("new"));
    assert_eq!(
        (mount.read("new"), mount.text("old/uncut")),
        (vec![0; 5000], "cut as it was\n".into())
    );
}

#[test]
fn what_can_be_foreseen_fails_at_the_call() {
    let site = sshfs_site();
    first_files(&site.export);
    let mount = site.mount(HELD);
    fs::create_dir(mount.at("new")).unwrap();
    assert_eq!(errno(fs::write(mount.at("new").join("x".repeat(256)), "")), Errno::ENAMETOOLONG);
    assert_eq!(errno(fs::remove_dir(mount.at("tree"))), Errno::ENOTEMPTY);
    assert_eq!(errno(fs::rename(mount.at("empty"), mount.at("tree"))), Errno::ENOTEMPTY);
    assert!(
        !shell(mount.root(), "setfattr -n user.k -v v old/log").output().unwrap().status.success()
    );
    assert_eq!(pending(&mount), ["waiting new new"]);
}

#[test]
fn a_lock_sends_its_folder_first_and_writes_it_through_meanwhile() {
    let site = Site::local();
    let mount = site.mount(HELD);
    sh(mount.root(), "mkdir db other; echo 1 >db/data; echo 2 >db/main");
    let file = open_rw(mount.at("db/main"));
    file.lock().unwrap();
    assert!(!shell(&site.export, "flock -n db/main true").status().unwrap().success());
    sh(mount.root(), "echo 3 >db/journal; rm db/data; echo 4 >other/file");
    assert_eq!(texts(&site.export), ["db/journal=3", "db/main=2"]);
    drop(file);
    sync(&mount);
    assert_same_tree(&site.export, mount.root());
}

#[test]
fn after_a_plain_umount_the_daemon_goes_on_sending() {
    let site = sshfs_site();
    let mut mount = site.mount(HELD);
    sh(mount.root(), "for n in $(seq 20); do echo $n >$n; done");
    run(std::process::Command::new("umount").arg(mount.root()));
    mount.assert_clean_exit();
    assert_eq!(names(&site.export).len(), 20);
}

#[test]
fn expired_files_are_checked_by_one_listing_while_they_are_removed() {
    let site = Site::local().over(Wire { sshfs_options: "dcache_timeout=3", ..Wire::default() });
    (0..200).for_each(|number| site.put(format!("d/{number}"), ""));
    let mount = site
        .mount("writeback,writeback_delay=3600,acregmin=5,acregmax=5,acdirmin=600,acdirmax=600");
    sh(mount.root(), "ls -l d; rm d/0");
    std::thread::sleep(seconds(6));
    let cost = site.link().cost(|| sh(mount.root(), "touch d/new; rm d/*")).requests;
    assert!(cost < 100, "{cost} requests");
    mount.send_pending();
    assert!(names(site.at("d")).is_empty());
}

#[test]
fn an_open_that_must_not_block_outwaits_other_programs_changes() {
    let site = Site::local();
    site.put("file", "text");
    let mount = site.mount("writeback,cto");
    // `truncate` opens with O_NONBLOCK.
    sh(
        mount.root(),
        "chmod 644 $(yes file | head -n 3000) & truncate -s 2 $(yes file | head -n 1000); wait $!",
    );
    mount.send_pending();
    assert_eq!(fs::read(site.at("file")).unwrap(), b"te");
}

fn a_name_that_takes_the_place_of_its_own_hard_link_leaves_one(script: &str) {
    let site = Site::local();
    site.put("b", "text");
    sh(&site.export, "ln b c");
    let mount = site.mount(HELD);
    sh(mount.root(), &format!("ls; {script}"));
    mount.send_pending();
    assert_eq!(sh(&site.export, "ls; cat b; stat -c %h b"), "b\ntext1\n");
}
cases!(a_name_that_takes_the_place_of_its_own_hard_link_leaves_one:
    removed = "rm b; mv c b",
    replaced = "echo other >new; mv new b; mv c b",
    by_way_of_another = "mv c d; rm b; mv d b",
);
