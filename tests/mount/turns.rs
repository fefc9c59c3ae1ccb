//! Two machines that take turns lose none of each other's work, whatever the timeouts.

use crate::rig::*;
use crate::support::*;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::thread;

fn two(site: &Site, options: &str) -> [Mount; 2] {
    backdate_tree(&site.export);
    [site.mount(options), site.mount_beside("second", options)]
}

const ADD: &str = "n=$(cat data/n); echo $((n + 1)) >data/n";

fn counting_in_turns_counts_all((site, turn): (Site, &str)) {
    site.put("data/n", "0\n");
    site.put("locks/n", "");
    let mounts = two(&site, "actimeo=600");
    for mount in mounts.iter().cycle().take(8) {
        sh(mount.root(), &turn.replace("ADD", ADD));
    }
    assert_eq!(fs::read_to_string(site.at("data/n")).unwrap(), "8\n");
}
cases!(counting_in_turns_counts_all:
    under_a_lock_file = (Site::local(), "(set -C; : >data/busy); ADD; rm data/busy"),
    under_a_lock_folder = (Site::local(), "mkdir data/held; ADD; rmdir data/held"),
    under_a_hard_link = (Site::local(), "ln locks/n data/held; ADD; rm data/held"),
    under_flock_in_another_folder = (Site::local(), "flock locks/n sh -c 'ADD'"),
    under_a_lock_file_in_another_folder = (Site::local(), "(set -C; : >locks/n.lock); ADD; rm locks/n.lock"),
    under_a_lock_folder_over_sshfs = (Site::sshfs(), "mkdir data/held; ADD; rmdir data/held"),
);

#[test]
fn a_name_that_was_missing_is_found_in_the_next_turn() {
    let site = Site::local();
    site.put("jobs/old", "");
    let [here, there] = two(&site, "actimeo=600");
    assert_eq!(
        sh(here.root(), "mkdir jobs/held; ls jobs; test ! -e jobs/new; rmdir jobs/held"),
        "held\nold\n"
    );
    sh(there.root(), "mkdir jobs/held; echo job >jobs/new; rmdir jobs/held");
    assert_eq!(sh(here.root(), "mkdir jobs/held; cat jobs/new; ls jobs"), "job\nheld\nnew\nold\n");
}

#[test]
fn what_a_changed_file_points_to_is_found_before_the_next_turn() {
    let site = Site::local();
    sh(&site.export, "mkdir objects refs");
    let [here, there] = two(&site, "actimeo=600");
    let commit = "echo N >objects/N; (set -C; echo N >refs/main.lock); mv refs/main.lock refs/main";
    sh(here.root(), &format!("{}; ls objects", commit.replace('N', "1")));
    sh(there.root(), &commit.replace('N', "2"));
    // An open for writing shows the change whatever the timeout.
    assert_eq!(sh(here.root(), "cat objects/$(cat <>refs/main)"), "2\n");
}

#[test]
fn a_folder_that_each_turn_makes_anew_is_found() {
    let site = Site::local();
    site.put("data/n", "0\n");
    let turn =
        "mkdir held; n=$(cat data/n); rm -r data; mkdir data; echo $((n + 1)) >data/n; rmdir held";
    for mount in two(&site, "actimeo=600").iter().cycle().take(8) {
        sh(mount.root(), turn);
    }
    assert_eq!(fs::read_to_string(site.at("data/n")).unwrap(), "8\n");
}

#[test]
fn commits_made_in_turn_are_all_kept() {
    let site = Site::local();
    let git = "git -c user.name=a -c user.email=a@b";
    sh(
        &site.export,
        &format!(
            "git init -q --template= -b main; echo >a; echo >b; git add .; {git} commit -qm base"
        ),
    );
    let mounts = two(&site, "actimeo=600");
    mounts.iter().for_each(|mount| drop(sh(mount.root(), "git status -s; git log")));
    for (mount, name) in mounts.iter().zip(["a", "b"]).cycle().take(4) {
        // git reads the branch before it locks anything, and then refuses once.
        sh(
            mount.root(),
            &format!("echo more >>{name}; {git} commit -qam more || {git} commit -qam more"),
        );
    }
    assert_eq!(
        sh(&site.export, "git rev-list --count main; git show main:a main:b | grep -c more"),
        "5\n4\n"
    );
}

#[test]
fn cto_finds_a_name_that_a_listing_or_a_lookup_has_missed() {
    let site = Site::local();
    site.put("folder/old", "");
    let mount = site.mount("cto");
    sh(mount.root(), "ls folder; test ! -e folder/asked");
    sh(&site.export, "echo 1 >folder/asked; echo 2 >folder/new");
    assert_eq!(sh(mount.root(), "cat folder/asked folder/new"), "1\n2\n");
}

#[test]
fn a_write_elsewhere_in_the_same_second_as_ours_shows() {
    let site = Site::local().over(Wire::uncached());
    let mount = site.mount("actimeo=1");
    fs::write(mount.at("file"), "ours").unwrap();
    let (theirs, time) =
        (open_rw(site.at("file")), fs::metadata(site.at("file")).unwrap().modified());
    theirs.write_all_at(b"else", 0).unwrap();
    theirs.set_modified(time.unwrap()).unwrap();
    wait_until("their bytes", || mount.text("file") == "else");
}

#[test]
fn a_build_under_a_lock_pays_a_listing_for_a_folder_and_nothing_for_its_files() {
    let site = Site::local().over(Wire::default());
    (0..40).for_each(|n| site.put(format!("src/{n}"), "text"));
    site.put("locks/build", "");
    backdate_tree(&site.export);
    let mount = site.mount("actimeo=600");
    sh(mount.root(), "cat src/* locks/build");
    wait_for_copies(&mount, 40);
    let cost = site.link().cost(|| sh(mount.root(), "flock locks/build sh -c 'cat src/*'"));
    assert!(cost.requests < 30 && cost.reads == 0, "{cost:?}");
}

#[test]
fn a_lock_file_that_two_mounts_make_and_remove_always_opens() {
    let site = Site::local();
    let mounts = two(&site, "");
    let turns = |mount: &Mount| {
        for _ in 0..1000 {
            let file = open_rw(mount.at("lock"));
            file.lock().unwrap();
            let _ = fs::remove_file(mount.at("lock"));
        }
    };
    thread::scope(|scope| mounts.iter().for_each(|mount| drop(scope.spawn(|| turns(mount)))));
}

#[test]
fn a_file_that_another_mount_keeps_replacing_always_reads_as_one_version() {
    let site = Site::local();
    let version = |n: usize| vec![b'a' + (n % 26) as u8; 1000 + n % 26];
    site.put("file", version(0));
    let [here, there] = two(&site, "actimeo=0");
    thread::scope(|scope| {
        let writer = scope.spawn(|| (1..1000).for_each(|n| replace(there.at("file"), version(n))));
        while !writer.is_finished() {
            let bytes =
                std::io::read_to_string(File::open(here.at("file")).unwrap()).unwrap().into_bytes();
            assert_bytes(&bytes, &version(usize::from(bytes[0] - b'a')));
        }
    });
}

#[test]
fn a_turn_gets_past_the_cache_of_sshfs() {
    let site = Site::local().over(Wire::default());
    ["data/n", "locks/n"].into_iter().for_each(|name| site.put(name, "0"));
    let mount = site.mount("actimeo=600");
    sh(mount.root(), "ls data; cat data/n");
    for count in ["1", "2", "3"] {
        fs::write(site.at("data/n"), count).unwrap();
        assert_eq!(
            sh(mount.root(), "(set -C; : >locks/n.lock); cat data/n; rm locks/n.lock"),
            count
        );
    }
}

#[test]
fn a_locked_file_that_each_turn_replaces_can_be_locked() {
    let site = Site::local();
    site.put("n", "0\n");
    let turn = "flock n sh -c 'echo $(($(cat n) + 1)) >new; mv new n'";
    for mount in two(&site, "actimeo=600").iter().cycle().take(6) {
        sh(mount.root(), turn);
    }
    assert_eq!(fs::read_to_string(site.at("n")).unwrap(), "6\n");
}

#[test]
fn a_symlink_that_each_turn_replaces_is_read_anew_over_sshfs() {
    let site = Site::local().over(Wire::uncached());
    let turn = "mkdir held; ln -s $(($(readlink n) + 1)) new; mv -T new n; rmdir held";
    let mounts = two(&site, "actimeo=600");
    sh(mounts[0].root(), "ln -s 0 n");
    for mount in mounts.iter().cycle().take(6) {
        sh(mount.root(), turn);
    }
    assert_eq!(sh(&site.export, "readlink n"), "6\n");
}

#[test]
fn a_change_never_goes_to_the_folder_that_has_replaced_the_working_one() {
    for change in ["rm data", "mv data other", "mkdir new", ": >new", "ln -s x new"] {
        let site = Site::local();
        site.put("job/data", "scratch");
        let mount = site.mount("actimeo=600");
        let export = site.export.display();
        let swap = format!("(cd {export}; mv job old; mkdir job; echo precious >job/data)");
        let said = sh(mount.root(), &format!("cd job; test -e data; {swap}; ({change}) 2>&1 || :"));
        assert!(said.contains("Stale file handle"), "{change}: {said}");
        assert_eq!(sh(&site.export, "ls job; cat job/data"), "data\nprecious\n", "{change}");
    }
}

#[test]
fn a_change_by_path_goes_to_the_folder_that_has_the_name_now() {
    for (change, left) in [
        ("echo x >job/data", "data\nkept\n"),
        ("mkdir job/new", "kept\nnew\n"),
        ("rm job/kept", ""),
    ] {
        let site = Site::local();
        sh(&site.export, "mkdir job; touch job/data job/kept");
        let mount = site.mount("actimeo=600");
        sh(mount.root(), "cat job/*");
        sh(&site.export, "mv job old; mkdir job; touch job/kept");
        sh(mount.root(), change);
        assert_eq!(sh(&site.export, "ls job"), left, "{change}");
        assert_eq!(sh(&site.export, "ls old"), "data\nkept\n", "{change}");
    }
}

#[test]
fn flock_of_a_file_that_two_mounts_make_and_remove_is_always_granted() {
    let site = Site::local();
    let mounts = two(&site, "");
    // A mount keeps a file within reach from its open to its lock once it knows the name for a lock's.
    mounts.iter().for_each(|mount| drop(sh(mount.root(), "flock held rm held")));
    thread::scope(|scope| {
        for root in mounts.iter().map(Mount::root) {
            scope.spawn(move || sh(root, "for _ in $(seq 200); do flock held rm -f held; done"));
        }
    });
    assert!(names(&site.export).is_empty());
}

fn a_lock_in_another_folder_shows_a_file_that_has_replaced_our_own(options: &str) {
    let site = Site::local();
    ["locks/other", "data/text"].iter().for_each(|name| site.put(name, "old"));
    let mount = site.mount(&format!("actimeo=600{options}"));
    let turn = |word| {
        format!(
            "set -C; : >locks/x.lock; echo $(<data/text) {word} >data/tmp; mv data/tmp data/text; rm locks/x.lock"
        )
    };
    for _ in 0..3 {
        sh(mount.root(), &turn("ours"));
        mount.send_pending();
        wait_until("the log to go", || !mount.id_dir().join("pending").exists());
        sh(&site.export, &turn("theirs"));
    }
    assert_eq!(sh(&site.export, "cat data/text"), format!("old{}\n", " ours theirs".repeat(3)));
}
cases!(a_lock_in_another_folder_shows_a_file_that_has_replaced_our_own: by_default = "", with_writeback = ",writeback");

fn a_lock_that_has_been_released_elsewhere_is_free_at_once(take: &str) {
    let site = Site::local();
    sh(&site.export, take);
    let mount = site.mount("actimeo=600");
    assert!(!shell(mount.root(), take).output().unwrap().status.success());
    sh(&site.export, "rm -r x.lock");
    sh(mount.root(), take);
}
cases!(a_lock_that_has_been_released_elsewhere_is_free_at_once:
    a_folder = "mkdir x.lock",
    a_file = "dd if=/dev/null of=x.lock conv=excl",
);
