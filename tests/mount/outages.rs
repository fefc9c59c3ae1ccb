//! An origin that hangs, dies, is unmounted or is absent from the start.

use crate::fickle_origin::{FickleOrigin, Mood};
use crate::rig::*;
use crate::support::*;
use nix::errno::Errno;
use nix::sys::signal::Signal;
use nix::sys::statvfs::statvfs;
use std::fs;
use std::thread;
use std::time::Instant;

/// An origin whose folder `known` is cached and whose folder `unknown` is not.
fn half_cached(options: &str) -> (Site, Mount) {
    let site = Site::sshfs();
    seeded_tree(site.at("known"), 30);
    site.put("unknown/file", "text");
    backdate_tree(&site.export);
    let mount = site.mount(&format!("actimeo=1,noprefetch{options}"));
    assert_cached_part_answers(&site, &mount);
    wait_for_copies(&mount, 30);
    (site, mount)
}

fn assert_cached_part_answers(site: &Site, mount: &Mount) {
    assert_eq!(names(mount.root()), ["known", "unknown"]);
    assert_same_tree(mount.at("known"), site.at("known"));
    assert!(statvfs(mount.root()).unwrap().blocks() > 0);
}

fn wait_for_service(mount: &Mount) {
    wait_until("service to resume", || {
        fs::read(mount.at("unknown/file")).is_ok_and(|bytes| bytes == b"text")
    });
    assert_eq!(mount.status()["state"], "online");
}

fn a_dead_origin_leaves_the_cache_serving(fault: fn(&Link)) {
    let (site, mount) = half_cached("");
    fault(site.link());
    outlast_timeout();
    assert_cached_part_answers(&site, &mount);
    assert_eq!(errno(fs::read(mount.at("unknown/file"))), Errno::EHOSTDOWN);
    assert_eq!(errno(fs::metadata(mount.at("unknown/absent"))), Errno::EHOSTDOWN);
    let listing =
        fs::read_dir(mount.at("unknown")).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    assert_eq!(errno(listing), Errno::EHOSTDOWN);
    assert_eq!(errno(fs::write(mount.at("new"), "text")), Errno::EHOSTDOWN);
    assert_eq!(errno(fs::create_dir(mount.at("new"))), Errno::EHOSTDOWN);
    assert_eq!(errno(fs::remove_file(mount.at("known/d0/d0/d0/f0"))), Errno::EHOSTDOWN);
    assert_eq!(mount.status()["state"], "offline");
    site.link().cut();
    assert!(names(&site.origin).is_empty());

    site.link().remount();
    wait_for_service(&mount);
    outlast_timeout();
    let again = site.link().cost(|| assert_cached_part_answers(&site, &mount));
    assert_eq!(again.reads, 0);
    fs::write(mount.at("new"), "text").unwrap();
    assert_eq!(size(site.at("new")), 4);
    assert_eq!((mount.logged("origin is offline"), mount.logged("origin is back")), (1, 1));
}
cases!(a_dead_origin_leaves_the_cache_serving:
    cut = Link::cut,
    crashed = Link::crash,
    unmounted = Link::unmount,
);

#[test]
fn nothing_is_written_into_a_bare_mount_point_even_before_a_timeout() {
    let site = Site::sshfs();
    let mount = site.mount("actimeo=600");
    fs::write(mount.at("before"), "text").unwrap();
    site.link().unmount();
    assert_eq!(errno(fs::write(mount.at("after"), "text")), Errno::EHOSTDOWN);
    assert!(names(&site.origin).is_empty());
}

#[test]
fn a_silent_origin_is_waited_for_once() {
    let (site, mount) = half_cached("");
    site.link().stall();
    outlast_timeout();
    // The promise is 5 s, and no wait after that; the rest is room for a busy machine.
    for limit in [8, 3] {
        let start = Instant::now();
        assert_cached_part_answers(&site, &mount);
        assert!(start.elapsed() < seconds(limit), "{:?}", start.elapsed());
        outlast_timeout();
    }
    assert_eq!(mount.status()["state"], "silent");
    assert_eq!(mount.copies().len(), 30);
    site.link().resume();
    wait_for_service(&mount);
    assert_eq!((mount.logged("origin is silent"), mount.logged("origin is back")), (1, 1));
}

#[test]
fn a_miss_waits_for_a_silent_origin_and_then_succeeds() {
    let (site, mount) = half_cached("");
    site.link().stall();
    let mut reader = Process::spawn(&mut shell(mount.root(), "grep -q text unknown/file"));
    assert_eq!(reader.exit_within(seconds(8)), None);
    site.link().resume();
    assert!(reader.wait().success());
}

fn a_waiting_program_can_be_stopped((script, how): (&str, Signal)) {
    let site = Site::sshfs();
    site.put("folder/file", "text");
    let mount = site.mount("actimeo=600");
    size(mount.at("folder/file"));
    site.link().stall();
    let mut program = Process::spawn(&mut shell(mount.root(), script));
    assert_eq!(program.exit_within(seconds(1)), None);
    signal(program.pid(), how);
    assert!(!program.wait().success());
    site.link().resume();
}
cases!(a_waiting_program_can_be_stopped:
    in_a_lookup = ("exec stat folder/other", Signal::SIGTERM),
    in_a_read = ("exec cat folder/file", Signal::SIGKILL),
    in_a_listing = ("exec env --default-signal=HUP ls folder", Signal::SIGHUP),
    in_a_change = ("exec mkdir folder/new", Signal::SIGKILL),
);

#[test]
fn hundreds_of_stuck_calls_do_not_delay_a_hit() {
    let site = Site::sshfs();
    let files = Numbered::put(&site, 301, 100 * KIB);
    let (files, mount) = (&files, &site.mount("actimeo=600,noprefetch"));
    names(mount.root());
    mount.cache("0");
    drop_pages(mount.at("0"));
    site.link().stall();
    thread::scope(|scope| {
        let stuck: Vec<_> = (1..=300).map(|n| scope.spawn(move || files.check(mount, n))).collect();
        let early = happens_within(seconds(2), || stuck.iter().any(|call| call.is_finished()));
        let hit = scope.spawn(|| files.check(mount, 0));
        let answered = happens_within(seconds(3), || hit.is_finished());
        site.link().resume();
        assert!(answered && !early, "hit: {answered}, misses ended: {early}");
    });
}

#[test]
fn origin_timeout_bounds_the_wait() {
    let (site, mount) = half_cached(",origin_timeout=1");
    site.link().stall();
    assert_eq!(errno(fs::read(mount.at("unknown/file"))), Errno::ETIMEDOUT);
    assert_eq!(errno(fs::create_dir(mount.at("new"))), Errno::ETIMEDOUT);
    site.link().resume();
    wait_for_service(&mount);
}

#[test]
fn offline_never_serves_nothing_past_its_timeout() {
    let (site, mount) = half_cached(",offline=never");
    site.link().cut();
    outlast_timeout();
    assert_eq!(errno(fs::read(mount.at("known/d0/d0/d0/f0"))), Errno::EHOSTDOWN);
    assert_eq!(mount.copies().len(), 30);
}

#[test]
fn offline_always_never_asks_the_origin() {
    let (site, mut mount) = half_cached("");
    mount.launch.options += ",offline=always";
    mount.remount();
    outlast_timeout();
    let cost = site.link().cost(|| {
        assert_cached_part_answers(&site, &mount);
        assert_eq!(errno(fs::read(mount.at("unknown/file"))), Errno::EHOSTDOWN);
    });
    assert_eq!(cost.requests, 0);
}

fn a_cache_mounts_while_its_origin_is_away(fault: fn(&Site)) {
    let (site, mut mount) = half_cached("");
    mount.unmount();
    fault(&site);
    mount.start();
    assert_cached_part_answers(&site, &mount);
    assert_ne!(mount.status()["state"], "online");
    site.link().cut();
    fs::create_dir_all(&site.origin).unwrap();
    site.link().remount();
    wait_for_service(&mount);
}
cases!(a_cache_mounts_while_its_origin_is_away:
    unmounted = |site| site.link().unmount(),
    crashed = |site| site.link().crash(),
    silent = |site| site.link().stall(),
    missing = |site| {
        site.link().unmount();
        fs::remove_dir(&site.origin).unwrap();
    },
);

#[test]
fn unmounting_works_while_the_origin_hangs() {
    let (site, mut mount) = half_cached("");
    site.link().stall();
    outlast_timeout();
    assert_cached_part_answers(&site, &mount);
    let mut unmount = Process::spawn(nearcache().arg("unmount").arg(mount.root()));
    assert!(unmount.wait().success());
    assert!(!is_mounted(mount.root()));
    // The kernel keeps a process for as long as one of its threads waits in sshfs.
    site.link().resume();
    mount.assert_clean_exit();
}

#[test]
fn another_source_at_the_same_path_does_not_inherit_the_copies() {
    let site = Site::sshfs();
    site.put("file", "first");
    let mut mount = site.mount("actimeo=forever");
    mount.cache("file");
    mount.unmount();
    site.link().unmount();
    let other = site.scratch.folder("other");
    sh(&other, "printf other > file; touch -r ../export/file file");
    let _link = Link::new(&other, &site.origin, &site.scratch.path("state"), Wire::uncached());
    mount.start();
    assert_eq!(mount.text("file"), "other");
    mount.unmount();
}

#[test]
fn a_read_cut_off_midway_is_an_error_not_a_short_file() {
    let site = Site::local().over(Wire { mbit: 80.0, ..Wire::uncached() });
    let files = Numbered::put(&site, 1, 32 * MIB);
    let mount = site.mount("");
    thread::scope(|scope| {
        let reader = scope.spawn(|| fs::read(mount.at("0")).map(|bytes| bytes.len()));
        wait_until("the fetch to begin", || site.link().counts().data_bytes > MIB as u64);
        site.link().cut();
        assert_eq!(errno(reader.join().unwrap()), Errno::EHOSTDOWN);
    });
    site.link().remount();
    wait_until("service to resume", || fs::read(mount.at("0")).is_ok());
    files.check(&mount, 0);
}

#[test]
fn a_filesystem_mounted_on_the_origin_later_takes_its_place() {
    let site = Site::local();
    site.put("under", "");
    let mount = site.mount("actimeo=1");
    assert_eq!(names(mount.root()), ["under"]);
    site.scratch.disk("export", "tmpfs", 1);
    site.put("over", "text");
    wait_until("the new origin", || fs::read(mount.at("over")).is_ok());
    assert_eq!(names(mount.root()), ["over"]);
}

#[test]
fn an_error_that_has_no_name_is_still_an_error() {
    let site = Site::local();
    let (origin, _session) = FickleOrigin::mount(&site.origin);
    let mount = site.mount("actimeo=600,noprefetch");
    let file = std::fs::File::open(mount.at("file")).unwrap();
    origin.set(Mood::Gives(200));
    assert!(std::io::read_to_string(&file).is_err());
    assert!(
        std::fs::read_dir(mount.root()).and_then(|all| all.collect::<Result<Vec<_>, _>>()).is_err()
    );
    origin.set(Mood::Well);
}
