//! A conflict lasts until it is settled.

use super::*;
use crate::support::*;

fn in_conflict(options: &str) -> (Site, Mount) {
    let site = Site::local();
    site.put("d/paper", "old");
    let mut mount = site.mount(HELD);
    sh(mount.root(), "cat d/paper; echo first >d/paper");
    site.put("d/paper", "theirs");
    failure(&["sync"], mount.root());
    sync(&mount);
    mount.launch.options = options.into();
    mount.remount();
    assert!(pending(&mount).is_empty());
    (site, mount)
}

fn a_further_save_goes_to_our_copy((options, save): (&str, &str)) {
    let (site, mount) = in_conflict(options);
    sh(mount.at("d"), save);
    assert!(failure(&["sync"], mount.root()).contains("paper: conflict"));
    assert_eq!(texts(&site.export), ["d/paper.conflict=second", "d/paper=theirs"]);
    wait_until("theirs to show", || mount.text("d/paper") == "theirs");
    sh(mount.at("d"), save);
    sync(&mount);
    assert_eq!(texts(&site.export), ["d/paper.conflict=second", "d/paper=second"]);
}
cases!(a_further_save_goes_to_our_copy:
    in_place = (HELD, "echo second >paper"),
    with_cto = ("writeback,cto", "echo second >paper"),
    without_writeback = ("", "echo second >paper"),
    by_rename = (HELD, "echo second >tmp; mv tmp paper"),
    with_a_backup = (HELD, "mv paper paper~; echo second >paper; rm paper~"),
    without_emptying = (HELD, "echo second 1<>paper"),
);

fn their_unread_version_outlasts((steps, left): (&[&str], &[&str])) {
    let (site, mount) = in_conflict(HELD);
    for step in steps {
        sh(mount.at("d"), step);
        command(&["sync"], mount.root());
    }
    assert_eq!(texts(&site.at("d")), left);
}
cases!(their_unread_version_outlasts:
    a_slow_save_with_a_backup = (&["mv paper paper~", "echo second >paper", "rm paper~"], &["paper.conflict=first", "paper=second", "paper~=theirs"]),
    a_slow_save_after_a_removal = (&["rm paper", "echo second >paper"], &["paper.conflict=second", "paper=theirs"]),
    an_append = (&["echo more >>paper"], &["paper.conflict=first", "paper=theirsmore"]),
    a_patch = (&["printf T 1<>paper"], &["paper.conflict=Theirs", "paper.conflict=first", "paper=theirs"]),
);

fn a_save_takes_the_name_once((here, there): (&str, &str)) {
    let (site, mount) = in_conflict(HELD);
    sh(mount.at("d"), here);
    sh(site.at("d"), there);
    sh(mount.root(), "echo first >d/paper");
    sync(&mount);
    assert_eq!(texts(&site.export), ["d/paper=first"]);
    wait_until("the log to go", || !mount.id_dir().join("pending").exists());
}
cases!(a_save_takes_the_name_once:
    the_copy_is_removed = ("rm paper.*", ":"),
    the_copy_is_removed_elsewhere = (":", "rm paper.*"),
    the_copy_is_renamed_over_it = ("mv paper.* paper", ":"),
);

#[test]
fn a_conflict_follows_its_folder_and_spares_a_copy_that_has_been_edited() {
    let (site, mount) = in_conflict(HELD);
    sh(site.at("d"), "echo merged >$(echo paper.*)");
    sh(mount.root(), "mv d e; echo second >e/paper");
    failure(&["sync"], mount.root());
    assert_eq!(
        texts(&site.export),
        ["e/paper.conflict=merged", "e/paper.conflict=second", "e/paper=theirs"]
    );
}

#[test]
fn copying_our_version_over_theirs_and_removing_it_loses_neither() {
    let (site, mount) = in_conflict(HELD);
    let copy = sh(mount.root(), "cp d/paper.* d/paper; echo d/paper.*");
    failure(&["sync"], mount.root());
    sh(mount.root(), &format!("rm {copy}"));
    sync(&mount);
    assert_eq!(texts(&site.export), ["d/paper.conflict=first", "d/paper=theirs"]);
}

#[test]
fn commits_on_both_sides_leave_a_sound_repository_that_has_both() {
    const GIT: &str = "git() { command git -c user.name=n -c user.email=n@example.org \"$@\"; }";
    let site = sshfs_site();
    sh(
        &site.export,
        &format!("{GIT}; git init -qb main; echo 0 >a; echo 0 >b; git add .; git commit -qm base"),
    );
    backdate_tree(&site.export);
    let mount = site.mount(HELD);
    snapshot(mount.root());
    wait_for_copies(&mount, files_under(&site.export).len());
    site.link().cut();
    wait_for_state(&mount, "offline");
    sh(mount.root(), &format!("{GIT}; echo ours >a; git commit -qam 'our commit'"));
    sh(&site.export, &format!("{GIT}; echo theirs >b; git commit -qam theirs"));
    site.link().remount();
    failure(&["sync"], mount.root());
    let look = "git fsck --no-dangling 2>&1; git log --all --format=%s | sort; find .git -mindepth 2 -name '*.conflict-*' -printf '%h\\n'";
    assert_eq!(sh(&site.export, look), "base\nour commit\ntheirs\n.git/refs/heads\n");
}
