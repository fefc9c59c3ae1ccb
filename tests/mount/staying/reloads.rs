//! What goes on through a reload that a crash would end: writes, locks, and calls under way.

use super::through;
use crate::rig::*;
use crate::support::*;
use nix::errno::Errno;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc;
use std::thread;

fn programs_see_no_error((site, options): (Site, &str)) {
    sh(&site.export, "cp /bin/cat program; echo 'int main(void) { return 0; }' >main.c");
    sh(&site.export, "sqlite3 db 'create table t (n)'");
    let count = setting("NEARCACHE_RELOADS", 20);
    let mut mount = site.launch(options).patience(seconds(180 + 10 * count)).start();
    let (root, scratch) = (mount.root().to_owned(), site.scratch.root());
    let [lines, rows, seeds] = [(); 3].map(|()| AtomicU64::new(0));
    let log = File::options().append(true).create(true).open(mount.at("log")).unwrap();
    let append = || {
        (&log).write_all(format!("{}\n", lines.fetch_add(1, Relaxed)).as_bytes()).unwrap();
        thread::sleep(std::time::Duration::from_millis(2));
    };
    let insert = || {
        sh(&root, "sqlite3 -cmd '.timeout 60000' db 'insert into t values (1)'");
        rows.fetch_add(1, Relaxed);
    };
    let build = || {
        drop(sh(&root, "mkdir -p out; TMPDIR=$PWD/out cc main.c -o out/main; out/main; rm -r out"))
    };
    let exercise = || {
        drop(sh(scratch, &format!("fsx -S {} -N 300 mount/fsx", 1 + seeds.fetch_add(1, Relaxed))))
    };
    let running = || assert_eq!(sh(&root, "(sleep 0.3; echo late) | ./program"), "late\n");
    through(
        &mut mount,
        count,
        Mount::reload,
        &[&append, &insert, &insert, &build, &exercise, &running],
    );
    close(log).unwrap();
    mount.send_pending();
    let wanted: String = (0..lines.into_inner()).map(|line| format!("{line}\n")).collect();
    assert!(
        fs::read_to_string(site.at("log")).unwrap() == wanted,
        "a line is missing or is there twice"
    );
    let found = sh(&site.export, "sqlite3 db 'pragma integrity_check; select count(*) from t'");
    assert_eq!(found, format!("ok\n{}\n", rows.into_inner()));
    assert_bytes(&mount.read("fsx"), &fs::read(site.at("fsx")).unwrap());
    assert_eq!(mount.status()["restarts"], 0);
}
cases!(programs_see_no_error:
    local = (Site::local(), "rw"),
    over_sshfs = (Site::sshfs(), "rw"),
    with_writeback = (Site::sshfs(), "writeback,writeback_delay=0.1"),
);

/// An assembler writes out of order and reads its pages back, which the kernel does not try twice.
#[test]
fn files_that_are_read_while_they_are_written_meet_no_error() {
    let site = Site::local();
    let mut mount = site.mount("rw");
    let root = mount.root().to_owned();
    let assemble = || {
        let path = root.join(fastrand::u64(..).to_string());
        File::create(&path).unwrap();
        let (file, mut bytes) = (open_with(&path, libc::O_TRUNC), [0; 4096]);
        for offset in [272, 64, 120, 0] {
            file.write_all_at(b"section", offset).unwrap();
            assert_eq!(file.read_at(&mut bytes, 0).unwrap(), 279);
        }
        close(file).unwrap();
        assert_eq!(File::open(&path).unwrap().read_at(&mut bytes, 0).unwrap(), 279);
        fs::remove_file(path).unwrap();
    };
    through(&mut mount, 20, Mount::reload, &[&assemble, &assemble, &assemble]);
}

fn locks_and_their_waiters_go_on(options: &str) {
    let site = Site::local();
    site.put("file", "text");
    let mut mount = site.mount(options);
    let (holder, elsewhere) = (open_rw(mount.at("file")), open_rw(site.at("file")));
    assert!(try_lock(&holder, libc::F_WRLCK, 0, 2));
    holder.lock().unwrap();
    let mut waiter = Process::spawn(&mut shell(mount.root(), "flock file true"));
    holds_for(seconds(1) / 4, "the waiter waits", || waiter.is_running());
    (0..2).for_each(|_| mount.reload());
    let other = open_rw(mount.at("file"));
    for file in [&other, &elsewhere] {
        assert!(!try_lock(file, libc::F_RDLCK, 1, 1) && try_lock(file, libc::F_RDLCK, 2, 1));
        assert!(file.try_lock_shared().is_err());
    }
    drop((other, elsewhere));
    holder.write_all_at(b"n", 0).unwrap();
    assert!(waiter.is_running());
    drop(holder);
    assert!(waiter.wait().success());
    assert_eq!(fs::read_to_string(site.at("file")).unwrap(), "next");
}
cases!(locks_and_their_waiters_go_on: plain = "rw", with_writeback = "writeback");

/// Runs `writer` with descriptors of its own, since starting a program flushes the test's. Its argument
/// returns once the mount has been reloaded with the origin silent.
fn with_a_reload_in_a_stall(mount: &mut Mount, writer: impl FnOnce(&Path, &dyn Fn()) + Send) {
    let (root, (ask, asked), (tell, told)) =
        (mount.root().to_owned(), mpsc::channel(), mpsc::channel());
    thread::scope(|scope| {
        scope.spawn(move || {
            nix::sched::unshare(nix::sched::CloneFlags::CLONE_FILES).unwrap();

            writer(&root, &|| ask.send(()).ok().and_then(|()| told.recv().ok()).unwrap());
        });
        let tell = tell;
        asked.recv().unwrap();
        // A call that waits has the origin watched.
        let missing = mount.at("missing");
        scope.spawn(move || missing.exists());
        wait_until("the origin to be silent", || mount.status()["state"] == "silent");
        mount.reload();
        tell.send(()).unwrap();
    });
}

/// A file's first write waits for questions to the origin.
fn open_and_begin(path: &Path) -> File {
    let file = open_rw(path);
    file.write_all_at(b"x", 0).and_then(|()| file.sync_all()).map(|()| file).unwrap()
}

#[test]
fn writes_that_wait_for_the_origin_land_once() {
    let site = Site::sshfs();
    ["queued", "log"].into_iter().for_each(|name| site.put(name, ""));
    let (mut mount, bytes) = (site.mount("actimeo=600"), seeded(1, 4 * MIB));
    with_a_reload_in_a_stall(&mut mount, |root, reload| {
        let (queued, log) =
            (open_and_begin(&root.join("queued")), open_with(root.join("log"), libc::O_APPEND));
        site.link().stall();
        queued.write_all_at(&bytes[..3 * MIB], 0).unwrap();
        thread::scope(|scope| {
            scope.spawn(|| (&log).write_all(b"once").unwrap());
            reload();
            assert_eq!(queued.metadata().unwrap().len(), 3 * MIB as u64);
            site.link().resume();
            queued.write_all_at(&bytes[2 * MIB..], 2 * MIB as u64).unwrap();
        });
        assert_bytes(&read_range(&queued, 0, 4 * MIB), &bytes);
        [queued, log].into_iter().for_each(|file| close(file).unwrap());
    });
    assert_bytes(&fs::read(site.at("queued")).unwrap(), &bytes);
    assert_eq!(fs::read_to_string(site.at("log")).unwrap(), "once");
}

#[test]
fn a_write_that_fails_after_the_reload_is_reported_by_close() {
    let site = Site::on_disk("tmpfs", 1).over(Wire::uncached());
    let mut mount = site.mount("");
    with_a_reload_in_a_stall(&mut mount, |root, reload| {
        let file = open_and_begin(&root.join("file"));
        site.link().stall();
        file.write_all_at(&seeded(1, 3 * MIB), 0).unwrap();
        reload();
        site.link().resume();
        assert!(close(file).is_err());
    });
    assert_bytes(&mount.read("file"), &fs::read(site.at("file")).unwrap());
}

fn a_removed_file_is_still_written((site, options): (Site, &str)) {
    let mut mount = site.mount(options);
    let file = open_rw(mount.at("file"));
    fs::remove_file(mount.at("file")).unwrap();
    for (part, offset) in [("one ", 0), ("two ", 4), ("three", 8)] {
        file.write_all_at(part.as_bytes(), offset).unwrap();
        mount.reload();
    }
    let again =
        File::open(format!("/proc/thread-self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&file)));
    assert_eq!(std::io::read_to_string(again.unwrap()).unwrap(), "one two three");
    close(file).unwrap();
}
cases!(a_removed_file_is_still_written:
    local = (Site::local(), "rw"),
    over_sshfs = (Site::sshfs(), "rw"),
    with_writeback = (Site::sshfs(), "writeback"),
);

#[test]
fn pending_changes_and_their_writers_go_on_in_an_outage() {
    let site = Site::sshfs();
    let mut mount = site.mount("writeback,actimeo=600");
    assert!(names(mount.root()).is_empty());
    site.link().cut();
    sh(mount.root(), "mkdir d; echo closed >d/closed");
    let file = open_rw(mount.at("d/open"));
    file.write_all_at(b"before ", 0).unwrap();
    mount.reload();
    file.write_all_at(b"after", 7).unwrap();
    close(file).unwrap();
    assert_eq!(sh(mount.root(), "cat d/*"), "closed\nbefore after");
    site.link().remount();
    mount.send_pending();
    assert_eq!(sh(&site.export, "cat d/*"), "closed\nbefore after");
}

#[test]
fn a_reload_waits_for_a_rename_that_the_origin_has_been_sent() {
    let site = Site::sshfs();
    site.put("old", "text");
    let mut mount = site.mount("actimeo=600");
    assert_eq!(errno(fs::metadata(mount.at("new"))), Errno::ENOENT);
    mount.cache("old");
    let (pid, from, to) = (mount.pid(), mount.at("old"), mount.at("new"));
    site.link().stall();
    thread::scope(|scope| {
        scope.spawn(|| fs::rename(from, to).unwrap());
        wait_until("the origin to be silent", || mount.status()["state"] == "silent");
        scope.spawn(|| {
            thread::sleep(seconds(1));
            site.link().resume();
        });
        mount.reload();
    });
    assert!(mount.pid() != pid && mount.text("new") == "text" && !mount.at("old").exists());
}
