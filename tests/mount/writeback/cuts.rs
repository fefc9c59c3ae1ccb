//! Uploads that are cut off: what goes on, what is repaired, and what is tidied away.

use super::*;
use crate::support::*;
use std::fs;

fn slow_site() -> Site {
    Site::local().over(Wire { rtt_ms: 2.0, mbit: 40.0, ..Wire::uncached() })
}

fn cut_after(site: &Site, mount: &Mount, bytes: usize) {
    wait_until("the upload to get that far", || site.link().counts().bytes_up > bytes as u64);
    site.link().cut();
    wait_for_state(mount, "offline");
}

fn an_upload_goes_on_from_where_it_was_cut((name, is_killed): (&str, bool)) {
    let (site, bytes) = (slow_site(), seeded(1, 24 * MIB));
    site.put("old", "old");
    let mut mount = site.mount("writeback,writeback_delay=0.1");
    mount.cache("old");
    names(mount.root());
    sh(mount.root(), "mkdir d; touch d/1 d/2 d/3");
    fs::write(mount.at(name), &bytes).unwrap();
    cut_after(&site, &mount, 16 * MIB);
    if is_killed {
        mount.kill();
        mount.start();
    }
    let before = site.link().counts().bytes_up;
    site.link().remount();
    sync(&mount);
    let sent = site.link().counts().bytes_up - before;
    assert!((MIB as u64..18 * MIB as u64).contains(&sent), "{sent}");
    assert_bytes(&fs::read(site.at(name)).unwrap(), &bytes);
    assert_same_tree(&site.export, mount.root());
}
cases!(an_upload_goes_on_from_where_it_was_cut:
    of_a_new_file = ("new", false),
    in_a_new_folder_and_after_a_kill = ("d/new", true),
    in_place = ("old", false),
);

fn a_cut_upload_leaves_no_temporary_name((here, there): (&str, &str)) {
    let site = slow_site();
    site.put("d/old", "old");
    let mount = site.mount("writeback,writeback_delay=0.1");
    snapshot(mount.root());
    fs::write(mount.at("d/new"), seeded(1, 8 * MIB)).unwrap();
    cut_after(&site, &mount, 2 * MIB);
    sh(mount.root(), here);
    sh(&site.export, there);
    site.link().remount();
    sync(&mount);
    wait_until("the log to end", || !mount.id_dir().join("pending").exists());
    assert_eq!(sh(&site.export, "find . -name '*.part'"), "");
    let [ours, theirs] = [mount.root(), &site.export].map(|root| fs::read(root.join("d/new")).ok());
    assert!(ours == theirs && ours.is_some() != here.starts_with("rm"));
}
cases!(a_cut_upload_leaves_no_temporary_name:
    if_its_file_is_removed = ("rm d/new", "true"),
    if_its_file_is_changed = ("echo other | dd of=d/new conv=notrunc status=none", "true"),
    if_its_folder_is_renamed_elsewhere = ("true", "mv d e"),
);

#[test]
fn a_folder_that_is_renamed_elsewhere_during_an_upload_keeps_no_temporary_name() {
    let site = slow_site();
    site.put("d/old", "old");
    let mount = site.mount("writeback");
    fs::write(mount.at("d/new"), seeded(1, 16 * MIB)).unwrap();
    wait_until("the upload to begin", || site.link().counts().bytes_up > MIB as u64);
    sh(&site.export, "mv d e");
    sync(&mount);
    assert_eq!(sh(&site.export, "find . -type f -size +1k"), "./d/new\n");
}

#[test]
fn a_file_that_our_cut_upload_has_torn_is_renamed_without_a_conflict() {
    let (site, bytes) = (slow_site(), seeded(1, 8 * MIB));
    site.put("log", "old");
    let mount = site.mount("writeback,writeback_delay=0.1");
    snapshot(mount.root());
    fs::write(mount.at("log"), &bytes).unwrap();
    cut_after(&site, &mount, MIB);
    sh(mount.root(), "mv log log.1; printf last >>log.1; echo new >log");
    site.link().remount();
    sync(&mount);
    assert_bytes(&fs::read(site.at("log.1")).unwrap(), &[&bytes[..], b"last"].concat());
    assert_eq!(names(&site.export), ["log", "log.1"]);
}

#[test]
fn a_colleagues_cut_is_not_taken_for_an_upload_that_never_began() {
    let site = slow_site();
    site.put("users", "alice\nbob\nmallory\n");
    backdate(site.at("users"));
    let mount = site.mount(HELD);
    mount.cache("users");
    sh(mount.root(), "printf 'alice\\nbob\\nmallory\\ncarol\\n' >users");
    site.link().stall();
    failure(&["sync", "--timeout", "1"], mount.root());
    site.link().cut();
    wait_for_state(&mount, "offline");
    fs::write(site.at("users"), "alice\nbob\n").unwrap();
    site.link().resume();
    site.link().remount();
    assert!(failure(&["sync"], mount.root()).contains("conflict"));
    assert_eq!(texts(&site.export), ["users.conflict=alice|bob|mallory|carol", "users=alice|bob"]);
}

#[test]
fn a_hole_is_neither_recorded_nor_sent_as_zeros() {
    let site = Site::on_disk("tmpfs", 2);
    site.put("old", seeded(1, MIB));
    let mount = site.mount(HELD);
    mount.cache("old");
    sh(
        mount.root(),
        "fallocate -p -o 4096 -l 1M old; truncate -s 1E new; fallocate -p -o 0 -l 1E new",
    );
    sync(&mount);
    assert_eq!(sh(&site.export, "du -k old new | xargs"), "4 old 0 new\n");
    assert_bytes(
        &fs::read(site.at("old")).unwrap(),
        &[&seeded(1, MIB)[..4096], &vec![0; MIB - 4096]].concat(),
    );
}
