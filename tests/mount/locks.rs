//! `flock` and `fcntl` locks, here and as other machines see them.

use crate::rig::*;
use crate::support::*;
use libc::{F_RDLCK, F_UNLCK, F_WRLCK};
use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::signal::Signal;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::os::unix::fs::MetadataExt;
use std::thread;

fn locks_hold_among_local_programs(site: Site) {
    site.put("file", "text");
    let mount = site.mount("");
    let [a, b] = [(); 2].map(|()| open_rw(mount.at("file")));
    assert!(try_lock(&a, F_WRLCK, 0, 10));
    assert!(!try_lock(&b, F_RDLCK, 9, 5));
    assert!(try_lock(&b, F_WRLCK, 10, 5));
    let mut found = region(F_WRLCK, 0, 5);
    fcntl(&b, FcntlArg::F_OFD_GETLK(&mut found)).unwrap();
    assert_eq!((found.l_type.into(), found.l_start, found.l_len), (F_WRLCK, 0, 10));

    assert!(try_lock(&a, F_UNLCK, 4, 2) && try_lock(&a, F_RDLCK, 0, 4));
    assert!(try_lock(&b, F_WRLCK, 4, 2) && try_lock(&b, F_RDLCK, 0, 4));
    assert!(!try_lock(&b, F_WRLCK, 6, 1));
    drop(a);
    wait_until("the closed file's locks to go", || try_lock(&b, F_WRLCK, 0, 0));
    drop(b);

    // flock needs no write access, even to be exclusive.
    let [a, b] = [(); 2].map(|()| File::open(mount.at("file")).unwrap());
    wait_until("an exclusive flock", || a.try_lock().is_ok());
    assert!(b.try_lock_shared().is_err());
    a.lock_shared().unwrap();
    b.try_lock_shared().unwrap();
    assert!(a.try_lock().is_err());
}
cases!(locks_hold_among_local_programs: local = Site::local(), sshfs = Site::sshfs());

#[test]
fn locks_show_on_the_origin_and_the_origins_show_here() {
    let site = Site::local();
    let mount = site.mount("");
    let (here, there) = (open_rw(mount.at("file")), open_rw(site.at("file")));
    assert!(try_lock(&here, F_WRLCK, 0, 10) && try_lock(&there, F_WRLCK, 10, 10));
    assert!(!try_lock(&there, F_WRLCK, 0, 1) && !try_lock(&here, F_WRLCK, 10, 1));
    assert!(try_lock(&here, F_UNLCK, 0, 0) && try_lock(&there, F_UNLCK, 0, 0));

    here.lock().unwrap();
    assert!(there.try_lock_shared().is_err());
    here.unlock().unwrap();
    there.try_lock().unwrap();
}

fn flock_and_fcntl_locks_do_not_meet(site: Site) {
    let mount = site.mount("");
    let [a, b, c] = [(); 3].map(|()| open_rw(mount.at("file")));
    a.lock().unwrap();
    assert!(try_lock(&b, F_WRLCK, 0, 0) && try_lock(&b, F_UNLCK, 0, 0));
    assert!(try_lock(&a, F_WRLCK, 0, 0));
    a.unlock().unwrap();
    assert!(!try_lock(&c, F_WRLCK, 0, 0));
    c.try_lock().unwrap();
}
cases!(flock_and_fcntl_locks_do_not_meet: local = Site::local(), sshfs = Site::sshfs());

#[test]
fn two_who_wait_to_upgrade_an_flock_both_get_it() {
    let site = Site::local();
    let mount = site.mount("");
    let files = [(); 2].map(|()| open_rw(mount.at("file")));
    files.iter().for_each(|file| file.lock_shared().unwrap());
    let upgrade = |file: &File| file.lock().and_then(|()| file.unlock()).unwrap();
    thread::scope(|scope| files.iter().for_each(|file| drop(scope.spawn(|| upgrade(file)))));
}

fn a_lock_from_an_outage_reaches_the_origin_or_its_descriptor_fails(is_taken_there: bool) {
    let site = Site::local();
    sh(site.scratch.root(), "mkdir real; echo data >real/db; touch -d yesterday real/db");
    let bind = || sh(site.scratch.root(), &format!("mount --bind real {}", site.origin.display()));
    bind();
    let mount = site.mount("actimeo=1");
    mount.cache("db");
    wait_until("the origin to be free", || {
        shell("/", &format!("umount {}", site.origin.display())).status().unwrap().success()
    });
    wait_until("the outage", || {
        !mount.at("nothing").exists() && mount.status()["state"] == "offline"
    });
    let (here, there) =
        (File::open(mount.at("db")).unwrap(), File::open(site.scratch.path("real/db")).unwrap());
    here.lock_shared().unwrap();
    if is_taken_there {
        there.lock().unwrap();
    }
    bind();
    if is_taken_there {
        wait_until("the descriptor to fail", || here.read_at(&mut [0; 4], 0).is_err());
    } else {
        let holders = || fs::read_to_string("/proc/locks").unwrap();
        let number = format!(":{} ", there.metadata().unwrap().ino());
        wait_until("the lock to show", || {
            holders().lines().any(|it| it.contains("FLOCK") && it.contains(&number))
        });
        assert!(there.try_lock().is_err());
        assert_eq!(read_range(&here, 0, 4), b"data");
    }
}
cases!(a_lock_from_an_outage_reaches_the_origin_or_its_descriptor_fails: free = false, taken = true);

#[test]
fn an_unlock_sends_mapped_stores_to_a_fuse_origin_that_has_locks() {
    let site = Site::local();
    site.put("file", "text");
    let inner = site.mount("");
    let outer = Launch::new(
        inner.root(),
        &site.scratch.folder("outer"),
        &site.scratch.path("outer-cache"),
        "",
    )
    .start();
    let file = open_rw(outer.at("file"));
    let mut mapping = Mapping::new(&file, 4, true);
    assert!(try_lock(&file, F_WRLCK, 0, 0));
    mapping.write(0, b"n");
    assert!(try_lock(&file, F_UNLCK, 0, 0));
    assert_eq!(fs::read(site.at("file")).unwrap(), b"next");
}

fn closing_any_descriptor_ends_a_process_lock(open_another: fn(&Mount) -> File) {
    let site = Site::local();
    site.put("file", "text");
    let mount = site.mount("");
    let (holder, there) = (open_rw(mount.at("file")), open_rw(site.at("file")));
    let another = open_another(&mount);
    fcntl(&holder, FcntlArg::F_SETLK(&region(F_WRLCK, 0, 0))).unwrap();
    fcntl(&another, FcntlArg::F_SETLK(&region(F_RDLCK, 0, 2))).unwrap();
    assert!(!try_lock(&there, F_WRLCK, 0, 0));
    drop(another);
    wait_until("the lock to go", || try_lock(&there, F_WRLCK, 0, 0));
}
cases!(closing_any_descriptor_ends_a_process_lock:
    a_writer = |mount| open_rw(mount.at("file")),
    a_reader = |mount| File::open(mount.at("file")).unwrap(),
);

#[test]
fn waiters_block_no_one_and_get_their_turn() {
    let site = Site::local();
    site.put("other", "text");
    let mount = site.mount("");
    let holder = open_rw(mount.at("file"));
    holder.lock().unwrap();
    thread::scope(|scope| {
        let wait = || open_rw(mount.at("file")).lock().unwrap();
        let waiters: Vec<_> = (0..80).map(|_| scope.spawn(wait)).collect();
        let overtook = happens_within(seconds(1), || waiters.iter().any(|one| one.is_finished()));
        let other = fs::read(mount.at("other"));
        holder.unlock().unwrap();
        assert!(!overtook);
        assert_eq!(other.unwrap(), b"text");
    });
}

#[test]
fn a_killed_waiter_or_holder_leaves_no_lock() {
    let site = Site::local();
    let mount = site.mount("");
    let file = open_rw(mount.at("file"));
    file.lock().unwrap();
    let locker = || Process::spawn(&mut shell(mount.root(), "exec flock -F file sleep 100"));
    let mut waiter = locker();
    assert_eq!(waiter.exit_within(seconds(1)), None);
    signal(waiter.pid(), Signal::SIGTERM);
    waiter.wait();
    file.unlock().unwrap();

    let holder = locker();
    wait_until("the lock to be taken", || file.try_lock().map(|()| file.unlock()).is_err());
    drop(holder);
    wait_until("the lock to be free", || file.try_lock().is_ok());
}

#[test]
fn taking_a_lock_shows_the_latest_bytes() {
    let site = Site::local();
    site.put("file", "old");
    let mount = site.mount("actimeo=600");
    mount.cache("file");
    let file = File::open(mount.at("file")).unwrap();
    for text in ["new", "longer now", "cut"] {
        fs::write(site.at("file"), text).unwrap();
        assert!(try_lock(&file, F_RDLCK, 0, 0));
        assert_eq!(file.metadata().unwrap().len(), text.len() as u64);
        assert_eq!(read_range(&file, 0, text.len()), text.as_bytes());
        assert!(try_lock(&file, F_UNLCK, 0, 0));
    }
}

#[test]
fn two_mounts_count_together_under_a_lock() {
    let site = Site::local();
    site.put("counter", 0u64.to_le_bytes());
    let first = site.mount("actimeo=600");
    let second = site.mount_beside("second", "actimeo=600");
    count_under_lock([&first, &first, &second, &second], 50);
    assert_eq!(fs::read(site.at("counter")).unwrap(), 200u64.to_le_bytes());
}

/// Each of `mounts` adds one to the file `counter`, `times` times, all at once.
pub fn count_under_lock<const N: usize>(mounts: [&Mount; N], times: u64) {
    let count = |mount: &Mount| {
        let file = open_rw(mount.at("counter"));
        for _ in 0..times {
            file.lock().unwrap();
            let value = u64::from_le_bytes(read_range(&file, 0, 8).try_into().unwrap());
            file.write_all_at(&(value + 1).to_le_bytes(), 0).unwrap();
            file.unlock().unwrap();
        }
    };
    thread::scope(|scope| drop(mounts.map(|mount| scope.spawn(move || count(mount)))));
}

#[test]
fn an_unlock_sends_what_was_stored_through_a_mapping() {
    let site = Site::local();
    site.put("file", "text");
    let mount = site.mount("");
    let file = open_rw(mount.at("file"));
    let mut mapping = Mapping::new(&file, 4, true);
    assert!(try_lock(&file, libc::F_WRLCK, 0, 0));
    mapping.write(0, b"n");
    assert!(try_lock(&file, libc::F_UNLCK, 0, 0));
    assert_eq!(std::fs::read(site.at("file")).unwrap(), b"next");
}

#[test]
fn a_removed_file_that_only_the_cache_has_can_be_locked_synced_and_chmodded() {
    let site = Site::sshfs();
    site.put("file", "text");
    let mount = site.mount("");
    mount.cache("file");
    let file = std::fs::File::open(mount.at("file")).unwrap();
    std::fs::remove_file(mount.at("file")).unwrap();
    fcntl(&file, FcntlArg::F_OFD_GETLK(&mut region(F_WRLCK, 0, 0))).unwrap();
    assert!(try_lock(&file, libc::F_RDLCK, 0, 0));
    file.sync_all().unwrap();
    let mut permissions = file.metadata().unwrap().permissions();
    permissions.set_readonly(true);
    file.set_permissions(permissions.clone()).unwrap();
    assert_eq!(file.metadata().unwrap().permissions(), permissions);
    assert_eq!(read_range(&file, 0, 4), b"text");
}

#[test]
fn flock_here_and_flock_on_the_origin_exclude_each_other() {
    let site = Site::local();
    site.put("file", "text");
    let mount = site.mount("");
    for here in [File::open(mount.at("file")).unwrap(), open_rw(mount.at("file"))] {
        let there = File::open(site.at("file")).unwrap();
        here.try_lock().unwrap();
        assert!(there.try_lock_shared().is_err());
        here.try_lock_shared().unwrap();
        assert!(there.try_lock().is_err());
        there.try_lock_shared().unwrap();
        // A refused upgrade gives up the shared lock, as on the origin.
        assert!(here.try_lock().is_err());
        there.try_lock().unwrap();
        assert!(here.try_lock_shared().is_err());
    }
}

#[test]
fn a_shared_lock_becomes_exclusive_through_a_descriptor_that_only_writes() {
    let site = Site::local();
    site.put("file", "text");
    let mount = site.mount("");
    let reader = File::open(mount.at("file")).unwrap();
    let writer = File::options().write(true).open(mount.at("file")).unwrap();
    fcntl(&reader, FcntlArg::F_SETLK(&region(F_RDLCK, 0, 20))).unwrap();
    fcntl(&writer, FcntlArg::F_SETLK(&region(F_WRLCK, 10, 10))).unwrap();
    let there = open_rw(site.at("file"));
    assert!(try_lock(&there, F_RDLCK, 0, 10) && !try_lock(&there, F_RDLCK, 10, 1));
    assert!(!try_lock(&there, F_WRLCK, 0, 1));
}
