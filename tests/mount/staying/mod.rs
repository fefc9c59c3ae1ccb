//! A mount that stays up while the process that serves it is replaced.

mod crashes;
mod reloads;
mod upgrades;

use crate::rig::*;
use crate::support::*;
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

/// Does `event` `count` times, while each job runs again and again on a thread of its own. Every job ends
/// at least once after the first event.
fn through(mount: &mut Mount, count: u64, event: fn(&mut Mount), jobs: &[&(dyn Fn() + Sync)]) {
    struct Ending<'a>(&'a AtomicBool);
    impl Drop for Ending<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let (is_over, mut rng) = (AtomicBool::new(false), fastrand::Rng::with_seed(count));
    thread::scope(|scope| {
        let _ending = Ending(&is_over);
        for job in jobs {
            scope.spawn(|| {
                let _ending = Ending(&is_over);
                while !is_over.load(Relaxed) {
                    job();
                }
            });
        }
        for _ in (0..count).take_while(|_| !is_over.load(Relaxed)) {
            thread::sleep(std::time::Duration::from_millis(rng.u64(..120)));
            event(mount);
        }
    });
}

fn what_a_reader_holds_goes_on((site, options, event): (Site, &str, fn(&mut Mount))) {
    let (small, large) = (seeded(1, 300_000), seeded(2, 8 * MIB));
    for (name, bytes) in
        [("small", &small), ("unread", &small), ("gone", &small), ("large", &large)]
    {
        site.put(format!("a/{name}"), bytes);
    }
    site.put("b/c/file", "below");
    sh(&site.export, "cp /bin/sleep a/program");
    let mut mount = site.mount(&format!("lookup_entries=2,{options}"));
    ["a/small", "a/gone", "a/large"].into_iter().for_each(|name| drop(mount.cache(name)));
    let passed = options
        .contains("forever")
        .then(|| crate::passthrough::open_passthrough(&mount, "a/large"));
    let open = |name| File::open(mount.at("a").join(name)).unwrap();
    let files = [("small", &small), ("unread", &small), ("gone", &small), ("large", &large)];
    let files = files.map(|(name, bytes)| (open(name), bytes));
    let (mapping, number) =
        (Mapping::new(&open("unread"), small.len(), false), files[0].0.metadata().unwrap().ino());
    let mut program = Process::spawn(std::process::Command::new(mount.at("a/program")).arg("600"));
    let mut worker = Process::spawn(&mut shell(
        mount.at("b/c"),
        &format!(
            "until [ -e {0}/go ]; do sleep 0.01; done; cat file >{0}/seen",
            site.scratch.root().display()
        ),
    ));
    let working_folder = || fs::read_link(format!("/proc/{}/cwd", worker.pid())).unwrap();
    wait_until("the worker to enter its folder", || working_folder() == mount.at("b/c"));
    sh(site.scratch.root(), "mkdir bound; mount --bind mount/b bound");
    if !options.contains("ro") {
        sh(mount.root(), "mv a/small a/moved; rm a/gone; mv b/c b/d; mv b/d b/e");
    }
    let folder = if options.contains("ro") { "c" } else { "e" };
    (0..2).for_each(|_| event(&mut mount));

    assert_bytes(&mapping.read(), &small);
    for (file, bytes) in &files {
        nix::fcntl::posix_fadvise(file, 0, 0, nix::fcntl::PosixFadviseAdvice::POSIX_FADV_DONTNEED)
            .unwrap();
        assert_bytes(&read_range(file, 0, bytes.len()), bytes);
    }
    assert_eq!(files[0].0.metadata().unwrap().ino(), number);
    assert_bytes(&mount.read("a/large"), &large);
    fs::write(site.scratch.path("go"), "").unwrap();
    assert!(worker.wait().success() && program.is_running());
    let seen = sh(site.scratch.root(), &format!("cat seen bound/{folder}/file; umount bound"));
    assert_eq!(seen, "belowbelow");
    if !options.contains("ro") {
        let busy = File::options().write(true).open(mount.at("a/program"));
        assert_eq!(errno(busy), nix::errno::Errno::ETXTBSY);
        open_rw(mount.at("a/large")).write_all_at(b"new", 0).unwrap();
        assert_eq!(read_range(&files[3].0, 0, 3), b"new");
    }
    drop((files, mapping, program, passed));
}
cases!(what_a_reader_holds_goes_on:
    through_a_reload = (Site::local(), "rw", Mount::reload),
    through_a_reload_over_sshfs = (Site::sshfs(), "allow_other", Mount::reload),
    through_a_reload_with_writeback = (Site::sshfs(), "writeback", Mount::reload),
    through_a_reload_with_passthrough = (Site::local(), "ro,actimeo=forever", Mount::reload),
through_a_reload_with_fastopen = (Site::local(), "ro,fastopen", Mount::reload),
    through_a_crash = (Site::local(), "rw", Mount::crash),
    through_a_crash_over_sshfs = (Site::sshfs(), "allow_other", Mount::crash),
    through_a_crash_with_writeback = (Site::sshfs(), "writeback", Mount::crash),
    through_a_crash_with_passthrough = (Site::local(), "ro,actimeo=forever", Mount::crash),
through_a_crash_with_fastopen = (Site::local(), "ro,fastopen", Mount::crash),
);

fn a_listing_under_way_gives_each_name_once(event: fn(&mut Mount)) {
    let site = Site::local();
    (0..3000).for_each(|number| site.put(format!("d/a-name-of-some-length-{number}"), ""));
    let mut mount = site.mount("actimeo=600");
    // The store has the names in the order in which they were first seen.
    (0..2).for_each(|number| _ = mount.at(format!("d/a-name-of-some-length-{number}")).exists());
    let mut listings = [(); 2].map(|()| (fs::read_dir(mount.at("d")).unwrap(), Vec::new()));
    for _ in 0..4 {
        for (listing, seen) in &mut listings {
            seen.extend(listing.take(750).map(|entry| entry.unwrap().file_name()));
        }
        fs::remove_file(mount.at("d").join(listings[0].1.last().unwrap())).unwrap();
        event(&mut mount);
        // This has the kernel drop its own copy of the listing.
        assert_eq!(names(mount.at("d")), names(site.at("d")));
    }
    for (mut listing, mut seen) in listings {
        seen.sort();
        seen.dedup();
        assert!(seen.len() == 3000 && listing.next().is_none(), "{} names", seen.len());
    }
}
cases!(a_listing_under_way_gives_each_name_once:
    through_a_reload = Mount::reload,
    through_a_crash = Mount::crash,
);

fn a_change_made_elsewhere_reaches_what_the_kernel_has_kept(event: fn(&mut Mount)) {
    let site = Site::local();
    ["d/kept", "d/gone"].into_iter().for_each(|name| site.put(name, "old"));
    let mut mount = site.mount("actimeo=forever");
    let look = |mount: &Mount| {
        sh(mount.root(), "stat -c %s d/kept; cat d/kept; test -e d/gone || echo gone")
    };
    assert_eq!(look(&mount), "3\nold");
    event(&mut mount);
    sh(&site.export, "echo newer >d/kept; rm d/gone");
    mount.command(&["refresh"], "");
    assert_eq!(look(&mount), "6\nnewer\ngone\n");
    event(&mut mount);
    sh(&site.export, "echo newest >d/kept");
    run(nearcache().arg("set").arg(mount.root()).arg("actimeo=1"));
    outlast_timeout();
    assert_eq!(look(&mount), "7\nnewest\ngone\n");
}
cases!(a_change_made_elsewhere_reaches_what_the_kernel_has_kept:
    after_a_reload = Mount::reload,
    after_a_crash = Mount::crash,
);

fn cached_files_are_read_while_the_origin_hangs(event: fn(&mut Mount)) {
    let site = Site::sshfs();
    ["cached", "other"].into_iter().for_each(|name| site.put(name, name));
    let mut mount = site.mount("actimeo=1,noprefetch");
    mount.cache("cached");
    let (mut other, mut text) = (File::open(mount.at("other")).unwrap(), String::new());
    site.link().stall();
    thread::scope(|scope| {
        let reader = scope.spawn(|| other.read_to_string(&mut text).unwrap());
        wait_until("the origin to be silent", || mount.status()["state"] == "silent");
        event(&mut mount);
        assert_eq!(mount.text("cached"), "cached");
        assert!(!reader.is_finished());
        site.link().resume();
    });
    assert_eq!(text, "other");
    drop(other);
}
cases!(cached_files_are_read_while_the_origin_hangs:
    after_a_reload = Mount::reload,
    after_a_crash = Mount::crash,
);

fn a_mount_that_covers_its_origin_goes_on(event: fn(&mut Mount)) {
    let mut site = Site::local();
    site.put("file", "text");
    site.mountpoint = site.origin.clone();
    let mut mount = site.mount("");
    event(&mut mount);
    assert_eq!(mount.text("file"), "text");
    fs::write(mount.at("new"), "new").unwrap();
    mount.unmount();
    assert_eq!(fs::read_to_string(site.at("new")).unwrap(), "new");
}
cases!(a_mount_that_covers_its_origin_goes_on:
    through_a_reload = Mount::reload,
    through_a_crash = Mount::crash,
);
