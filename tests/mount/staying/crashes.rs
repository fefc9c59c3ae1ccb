//! What a crash of the serving process ends, and what it must not.

use super::through;
use crate::rig::*;
use crate::support::*;
use nix::errno::Errno;
use nix::sys::signal::Signal;
use parking_lot::Mutex;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

fn readers_see_no_error_and_no_success_is_false((site, options): (Site, &str)) {
    seeded_tree(site.at("tree"), 150);
    site.put("tree/large", seeded(1, 5 * MIB));
    sh(&site.export, "mkdir made; touch log");
    let count = setting("NEARCACHE_CRASHES", 40);
    let mut mount = site.launch(options).patience(seconds(180 + 2 * count)).start();
    let (root, tar) = (mount.root().to_owned(), "tar -c --sort=name tree | cksum");
    let (wanted, next) = (sh(&site.export, tar), AtomicU64::new(0));
    let [appended, made] = [(); 2].map(|()| Mutex::new(Vec::new()));
    let read = || assert_eq!(sh(&root, &format!("set -o pipefail; {tar}")), wanted);
    let evict_and_read = || {
        // It fails if it meets a crash.
        nearcache().arg("evict").arg(root.join("tree")).output().unwrap();
        read();
    };
    let closed = |file| close(file).map_err(std::io::Error::from);
    let write = || {
        let number = next.fetch_add(1, Relaxed);
        let append = File::options().append(true).open(root.join("log"));
        let append = append
            .and_then(|mut it| it.write_all(format!("{number}\n").as_bytes()).and(closed(it)));
        let (draft, name) = (root.join(format!("made/{number}.new")), format!("made/{number}"));
        let make = File::create_new(&draft)
            .and_then(|mut it| it.write_all(&seeded(number, 20_000)).and(closed(it)));
        let make = make.and_then(|()| fs::rename(draft, root.join(name)));
        for (outcome, done) in [(append, &appended), (make, &made)] {
            match outcome {
                Ok(()) => done.lock().push(number),
                failed => assert_eq!(errno(failed), Errno::EIO),
            }
        }
        std::thread::sleep(std::time::Duration::from_millis(10));
    };
    through(&mut mount, count, Mount::crash, &[&read, &evict_and_read, &write]);
    assert_eq!(mount.status()["restarts"], count);
    mount.send_pending();
    let log = fs::read_to_string(site.at("log")).unwrap();
    let lines: Vec<u64> = log.lines().map(|line| line.parse().unwrap()).collect();
    assert!(lines.is_sorted_by(|one, next| one < next), "a line is there twice");
    assert!(
        appended.lock().iter().all(|number| lines.binary_search(number).is_ok()),
        "a line is lost"
    );
    assert!(!made.lock().is_empty());
    for number in made.into_inner() {
        assert_bytes(
            &fs::read(site.at(format!("made/{number}"))).unwrap(),
            &seeded(number, 20_000),
        );
    }
    assert_same_tree(mount.at("made"), site.at("made"));
}
cases!(readers_see_no_error_and_no_success_is_false:
    local = (Site::local(), "rw"),
    over_sshfs = (Site::sshfs(), "rw"),
    with_writeback = (Site::local(), "writeback,writeback_delay=0.1"),
);

#[test]
fn only_a_descriptor_whose_writes_or_locks_have_died_gives_eio() {
    let site = Site::sshfs();
    let mut mount = site.mount("actimeo=600");
    let [unsent, locked, synced] =
        ["unsent", "locked", "synced"].map(|name| open_rw(mount.at(name)));
    assert!(try_lock(&locked, libc::F_WRLCK, 0, 0));
    synced.write_all_at(b"one ", 0).and_then(|()| synced.sync_all()).unwrap();
    site.link().stall();
    unsent.write_all_at(&seeded(1, 4 * MIB), 0).unwrap();
    mount.crash();
    site.link().resume();
    for file in [unsent, locked] {
        assert_eq!([errno(file.write_all_at(b"x", 0)), errno(file.sync_all())], [Errno::EIO; 2]);
        assert_eq!(close(file), Err(Errno::EIO));
    }
    synced.write_all_at(b"two", 4).unwrap();
    close(synced).unwrap();
    assert_eq!(fs::read_to_string(site.at("synced")).unwrap(), "one two");
    assert!(try_lock(&open_rw(mount.at("locked")), libc::F_WRLCK, 0, 0));
    assert_eq!(mount.logged("has died"), 1);
    assert!(run(nearcache().arg("status")).contains("restarts     1\n"));
}

/// `scripts/test-nfs` also runs this on a kernel that cannot send a request again.
#[test]
fn a_call_that_the_dead_daemon_had_taken_is_not_left_hanging() {
    let site = Site::sshfs();
    site.put("file", "text");
    let mut mount = site.mount("actimeo=600,noprefetch");
    let file = File::open(mount.at("file")).unwrap();
    site.link().stall();
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| file.read_at(&mut [0; 4], 0));
        wait_until("the origin to be silent", || mount.status()["state"] == "silent");
        mount.crash();
        site.link().resume();
        wait_until("the read to end", || reader.is_finished());
        // Such a kernel may fail it.
        assert!(reader.join().unwrap().map_or(true, |count| count == 4));
    });
    assert_eq!(read_range(&file, 0, 4), b"text");
}

#[test]
fn five_that_die_before_they_serve_end_the_mount() {
    let site = Site::local();
    let mut mount = site.mount("");
    fs::write(mount.id_dir().join("format"), "99\n").unwrap();
    signal(mount.pid(), Signal::SIGKILL);
    assert_eq!(mount.wait_for_exit().code(), Some(1));
    assert_eq!((mount.logged("has format 99"), mount.logged("5 daemons in a row")), (5, 1));
    assert!(!is_mounted(mount.root()));
}

fn a_signal_unmounts((to_holder, which): (bool, Signal)) {
    let site = Site::local();
    let mut mount = site.mount("");
    mount.crash();
    mount.reload();
    signal(if to_holder { mount.holder_pid() } else { mount.pid() }, which);
    mount.assert_clean_exit();
}
cases!(a_signal_unmounts:
    sigterm_to_the_holder = (true, Signal::SIGTERM),
    sighup_to_the_holder = (true, Signal::SIGHUP),
    sigint_to_a_successor = (false, Signal::SIGINT),
);

#[test]
fn a_killed_mount_with_a_stuck_thread_is_cleared_and_frees_its_callers() {
    let site = Site::sshfs();
    site.put("file", "text");
    let mut mount = site.mount("actimeo=600,noprefetch");
    let file = File::open(mount.at("file")).unwrap();
    site.link().stall();
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| file.read_at(&mut [0; 4], 0));
        wait_until("the origin to be silent", || mount.status()["state"] == "silent");
        mount.kill();
        let output = nearcache().arg("unmount").arg(mount.root()).output().unwrap();
        let is_freed = happens_within(DEADLINE, || reader.is_finished());
        site.link().resume();
        assert!(output.status.success() && is_freed, "{output:?}");
        assert!(reader.join().unwrap().is_err());
    });
    mount.start();
    assert_eq!(mount.text("file"), "text");
}
