//! Writing through: what is queued, what waits, and which errors come back.

use crate::rig::*;
use crate::support::*;
use nix::errno::Errno;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::SystemTime;

/// Whether `call` returns while the link delivers nothing.
fn returns_during_a_stall(site: &Site, call: impl FnOnce() + Send) -> bool {
    site.link().stall();
    thread::scope(|scope| {
        let caller = scope.spawn(call);
        let returned = happens_within(seconds(2), || caller.is_finished());
        site.link().resume();
        returned
    })
}

#[test]
fn write_returns_early_but_fsync_and_close_wait() {
    let site = Site::sshfs();
    let mount = site.mount("actimeo=600");
    let file = open_rw(mount.at("file"));
    let write = |bytes: &[u8]| (&file).write_all(bytes).unwrap();
    // The kernel asks about file capabilities before the first write.
    write(b"a");
    assert!(returns_during_a_stall(&site, || write(b"b")));
    assert!(!returns_during_a_stall(&site, || {
        write(b"c");
        file.sync_all().unwrap();
    }));
    assert_eq!(fs::read(site.at("file")).unwrap(), b"abc");
    assert!(!returns_during_a_stall(&site, move || {
        (&file).write_all(b"d").unwrap();
        close(file).unwrap();
    }));
    assert_eq!(fs::read(site.at("file")).unwrap(), b"abcd");
}

fn writes_are_synchronous_with((flags, locked): (i32, bool)) {
    // sshfs itself writes behind unless it is told not to.
    let site = Site::local().over(Wire { sshfs_options: "sshfs_sync", ..Wire::uncached() });
    let mount = site.mount("actimeo=600");
    let file = open_with(mount.at("file"), flags);
    assert!(!locked || try_lock(&file, libc::F_WRLCK, 0, 0));
    let write = || (&file).write_all(&[7; 4096]).unwrap();
    write();
    assert!(!returns_during_a_stall(&site, write));
    assert_eq!(size(site.at("file")), 8192);
}
cases!(writes_are_synchronous_with:
    o_append = (libc::O_APPEND, false),
    o_sync = (libc::O_SYNC, false),
    o_direct = (libc::O_DIRECT, false),
    a_lock = (0, true),
);

#[test]
fn adjacent_writes_merge() {
    let site = Site::local().over(Wire::default());
    let mount = site.mount("");
    let bytes = seeded(1, 4 * MIB);
    let cost = site.link().cost(|| {
        let mut file = File::create(mount.at("file")).unwrap();
        bytes.chunks(1024).for_each(|chunk| file.write_all(chunk).unwrap());
        close(file).unwrap();
    });
    assert!(cost.requests < 2000, "4096 writes took {cost:?}");
    assert_bytes(&fs::read(site.at("file")).unwrap(), &bytes);
}

#[test]
fn the_queue_is_bounded_and_pushes_back() {
    let site = Site::sshfs();
    let mount = site.mount("actimeo=600");
    let file = open_rw(mount.at("file"));
    let (chunk, written) = (seeded(1, MIB), AtomicUsize::new(0));
    file.write_all_at(&chunk, 0).unwrap();
    // From here a write begins with a question, so it is our queue that fills and not sshfs's.
    file.metadata().unwrap();
    site.link().stall();
    let queued = thread::scope(|scope| {
        scope.spawn(|| {
            for n in 0..200 {
                file.write_all_at(&chunk, (n * MIB) as u64).unwrap();
                written.fetch_add(1, Relaxed);
            }
        });
        let queued = settled(seconds(1), || written.load(Relaxed));
        site.link().resume();
        queued
    });
    assert!(queued < 150, "{queued} MiB were queued");
    close(file).unwrap();
    assert_bytes(&fs::read(site.at("file")).unwrap(), &chunk.repeat(200));
}

fn a_full_origin_is_reported_by(finish: fn(File) -> nix::Result<()>) {
    let site = Site::on_disk("tmpfs", 1);
    let mount = site.mount("actimeo=600");
    let file = open_rw(mount.at("file"));
    file.write_all_at(&seeded(1, MIB), 0).unwrap();
    // One last write, so that no later write can be the one to report the error.
    file.write_all_at(b"too much", MIB as u64).unwrap();
    assert_eq!(finish(file), Err(Errno::ENOSPC));
    assert_same_tree(mount.root(), &site.export);
    fs::remove_file(mount.at("file")).unwrap();
    fs::write(mount.at("file"), "room again").unwrap();
    assert_same_tree(mount.root(), &site.export);
}
cases!(a_full_origin_is_reported_by:
    closing = close,
    fsync = |file| nix::unistd::fsync(&file),
);

#[test]
fn a_write_lost_with_the_connection_is_reported() {
    let site = Site::sshfs();
    let mount = site.mount("");
    let file = open_rw(mount.at("file"));
    file.write_all_at(b"kept", 0).unwrap();
    file.sync_all().unwrap();
    site.link().stall();
    file.write_all_at(b"lost", 0).unwrap();
    site.link().cut();
    assert!(close(file).is_err());
    site.link().remount();
    let truth = fs::read(site.at("file")).unwrap();
    wait_until("the origin's bytes", || fs::read(mount.at("file")).is_ok_and(|got| got == truth));
}

#[test]
fn the_queue_drains_before_a_rename_or_setattr() {
    let site = Site::local().over(Wire::default());
    let mount = site.mount("");
    let file = open_rw(mount.at("draft"));
    file.write_all_at(&seeded(1, 2 * MIB), 0).unwrap();
    fs::rename(mount.at("draft"), mount.at("final")).unwrap();
    assert_bytes(&fs::read(site.at("final")).unwrap(), &seeded(1, 2 * MIB));

    file.write_all_at(&seeded(2, 2 * MIB), 0).unwrap();
    file.set_len(10).unwrap();
    file.write_all_at(b"end", 10).unwrap();
    file.set_modified(SystemTime::UNIX_EPOCH + seconds(1_000_000)).unwrap();
    close(file).unwrap();
    let meta = fs::metadata(site.at("final")).unwrap();
    assert_eq!((meta.len(), meta.mtime()), (13, 1_000_000));
}

#[test]
fn queued_writes_show_at_once_to_other_readers() {
    let site = Site::local().over(Wire::default());
    site.put("file", seeded(1, MIB));
    let mount = site.mount("noac");
    let (file, mut truth) = (open_rw(mount.at("file")), seeded(1, MIB));
    for n in 0..10 {
        let chunk = seeded(n, 70_001);
        file.write_all_at(&chunk, truth.len() as u64 - 9).unwrap();
        truth.splice(truth.len() - 9.., chunk);
        assert_eq!(size(mount.at("file")), truth.len() as u64);
        drop_pages(mount.at("file"));
        assert_bytes(&mount.read("file"), &truth);
    }
}

#[test]
fn reading_back_what_was_written_fetches_nothing() {
    let site = Site::sshfs();
    let mount = site.mount("actimeo=600");
    fs::write(mount.at("file"), seeded(1, 5 * MIB + 1)).unwrap();
    drop_pages(mount.at("file"));
    assert_bytes(&mount.cache("file"), &seeded(1, 5 * MIB + 1));
    assert_eq!(site.link().quiet().reads, 0);
}

/// `fetched` is what is read from the origin again: the two ends, to compare them, or all that others may have written.
fn a_change_costs_the_copy((change, fetched): (&str, usize)) {
    let site = Site::local();
    site.put("d/file", seeded(1, 8 * MIB));
    outlast_timeout();
    let mut mount = site.mount("actimeo=1");
    mount.cache("d/file");
    sh(mount.root(), change);
    outlast_timeout();
    sh(mount.root(), "find . -type f -exec dd if={} iflag=nocache count=0 status=none ';'");
    assert_same_tree(mount.root(), &site.export);
    assert_eq!(mount.stat("bytes_from_origin"), (8 * MIB + fetched) as u64);
    mount.remount();
    assert_same_tree(mount.root(), &site.export);
    assert_eq!((mount.stat("bytes_from_origin"), mount.stat("damaged_copies")), (0, 0));
}
cases!(a_change_costs_the_copy:
    all_for_a_small_write = ("dd if=/dev/zero of=d/file bs=4K seek=333 count=1 conv=notrunc status=none", 8 * MIB),
    its_ends_for_a_locked_write = ("flock d/file dd if=/dev/zero of=d/file bs=4K count=1 conv=notrunc status=none", 128 * KIB),
    its_ends_for_an_append = ("echo more >> d/file", 128 * KIB),
    its_ends_for_a_truncate = ("truncate -s 5000001 d/file", 128 * KIB),
    nothing_for_a_rename = ("mv d/file moved", 0),
    nothing_for_a_folder_rename = ("mv d e", 0),
    nothing_for_a_chmod = ("chmod 600 d/file", 0),
    nothing_for_a_new_link = ("ln d/file link", 0),
);

#[test]
fn an_open_for_writing_checks_the_origin_first() {
    let site = Site::local();
    site.put("file", "aaaa");
    let mount = site.mount("actimeo=600");
    mount.cache("file");
    site.put("file", "bbbbbbbb");
    open_rw(mount.at("file")).write_all_at(b"X", 1).unwrap();
    assert_eq!(mount.text("file"), "bXbbbbbb");
}

#[test]
fn appends_land_after_appends_made_elsewhere() {
    let site = Site::local();
    let mount = site.mount("actimeo=1");
    let mut here = open_with(mount.at("log"), libc::O_APPEND);
    let mut elsewhere = open_with(site.at("log"), libc::O_APPEND);
    for _ in 0..3 {
        here.write_all(b"here ").unwrap();
        elsewhere.write_all(b"elsewhere ").unwrap();
    }
    close(here).unwrap();
    let truth = "here elsewhere ".repeat(3);
    assert_eq!(fs::read_to_string(site.at("log")).unwrap(), truth);
    outlast_timeout();
    assert_eq!(mount.text("log"), truth);
}

#[test]
fn o_excl_and_o_trunc_are_decided_by_the_origin() {
    let site = Site::local();
    let mount = site.mount("actimeo=600");
    assert!(!mount.at("a").exists() && !mount.at("b").exists());
    sh(&site.export, "echo theirs | tee a b");
    assert_eq!(errno(File::create_new(mount.at("a"))), Errno::EEXIST);
    fs::write(mount.at("b"), "x").unwrap();
    assert_eq!(sh(&site.export, "cat a b"), "theirs\nx");
}

#[test]
fn mapped_writes_reach_the_origin_even_after_close() {
    let site = Site::sshfs();
    let mut truth = seeded(1, MIB);
    site.put("file", &truth);
    let mount = site.mount("");
    mount.cache("file");
    let mut mapping = Mapping::new(&open_rw(mount.at("file")), MIB, true);
    mapping.write(5000, b"synced");
    truth[5000..5006].copy_from_slice(b"synced");
    mapping.sync();
    assert_bytes(&fs::read(site.at("file")).unwrap(), &truth);

    mapping.write(900_000, b"late");
    truth[900_000..900_004].copy_from_slice(b"late");
    drop(mapping);
    wait_until("the last page", || fs::read(site.at("file")).unwrap() == truth);
    drop_pages(mount.at("file"));
    assert_bytes(&mount.read("file"), &truth);
}

#[test]
fn queued_writes_go_out_without_a_close() {
    let site = Site::sshfs();
    let mount = site.mount("");
    let file = open_rw(mount.at("file"));
    file.write_all_at(b"soon", 0).unwrap();
    wait_until("the write", || size(site.at("file")) == 4);
}

fn bytes_put_in_a_new_file_elsewhere_show_after(ours: fn(&File)) {
    let site = Site::sshfs();
    let mount = site.mount("actimeo=600");
    let file = open_rw(mount.at("file"));
    fs::write(site.at("file"), "theirs, and longer").unwrap();
    file.write_all_at(b"ours", 0).unwrap();
    ours(&file);
    close(file).unwrap();
    drop_pages(mount.at("file"));
    assert_bytes(&mount.read("file"), &fs::read(site.at("file")).unwrap());
}
cases!(bytes_put_in_a_new_file_elsewhere_show_after:
    a_write = |_| (),
    a_write_beyond_them = |file| file.write_all_at(b"end", 100).unwrap(),
    a_truncation = |file| file.set_len(100).unwrap(),
);

/// A new file's only writer goes past the kernel's pages, which a reader who joins it does use.
fn a_reader_who_joins_a_writer_sees_each_write(site: Site) {
    let mount = site.mount("actimeo=600");
    let writer = File::create(mount.at("file")).unwrap();
    writer.write_all_at(&[0; 2 * 4096], 0).unwrap();
    let reader = File::open(mount.at("file")).unwrap();
    let mapping = Mapping::new(&reader, 2 * 4096, false);
    thread::scope(|scope| {
        let writing = scope.spawn(|| {
            for round in 1..=2000u32 {
                writer.write_all_at(&round.to_le_bytes(), 5000).unwrap();
                assert_eq!(mapping_at(&reader, 5000), round.to_le_bytes());
            }
        });
        // Fills the pages again whenever they are dropped.
        while !writing.is_finished() {
            mapping.read();
        }
    });
    drop((mapping, reader));
    writer.write_all_at(b"last", 5000).unwrap();
    assert_eq!(&mount.read("file")[5000..5004], b"last");
}
cases!(a_reader_who_joins_a_writer_sees_each_write: local = Site::local(), sshfs = Site::sshfs());

/// Four bytes as the kernel's pages have them. `read` would ask for the attributes first.
fn mapping_at(file: &File, offset: usize) -> Vec<u8> {
    Mapping::new(file, offset + 4, false).read().split_off(offset)
}

fn stores_through_a_mapping_of_a_sparse_file_are_copied(script: &str) {
    let site = Site::local();
    let mount = site.mount("actimeo=600");
    let file = open_rw(mount.at("sparse"));
    file.set_len(4 * MIB as u64).unwrap();
    let mut mapping = Mapping::new(&file, 4 * MIB, true);
    drop(file);
    mapping.write(MIB, b"stored");
    sh(site.scratch.root(), script);
    assert_bytes(&fs::read(site.scratch.path("sparse")).unwrap(), &mapping.read());
}
cases!(stores_through_a_mapping_of_a_sparse_file_are_copied:
    by_cp = "cp mount/sparse .",
    by_tar = "(tar -cSC mount sparse || [ $? = 1 ]) | tar -x",
);

fn write_with(file: &File, bytes: &[u8], offset: i64, flags: i32) {
    use std::os::fd::AsRawFd;
    let part = libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() };
    // SAFETY: `part` describes one live slice, which is only read.
    let count = unsafe { libc::pwritev2(file.as_raw_fd(), &part, 1, offset, flags) };
    assert_eq!(count, bytes.len() as isize);
}

fn a_single_write_can_append_or_not(site: Site) {
    site.put("log", "1");
    let mount = site.mount("actimeo=600");
    let (here, mut there) = (open_rw(mount.at("log")), open_with(site.at("log"), libc::O_APPEND));
    for (theirs, ours) in [(b"2", b"3"), (b"4", b"5")] {
        std::io::Write::write_all(&mut there, theirs).unwrap();
        write_with(&here, ours, 0, libc::RWF_APPEND);
        // sshfs sends it in the background.
        here.sync_data().unwrap();
    }
    here.write_all_at(b"a", 0).unwrap();
    close(here).unwrap();
    let appender = open_with(mount.at("log"), libc::O_APPEND);
    write_with(&appender, b"b", 1, libc::RWF_NOAPPEND);
    write_with(&appender, b"6", 0, 0);
    close(appender).unwrap();
    assert_eq!(fs::read(site.at("log")).unwrap(), b"ab3456");
    assert_eq!(mount.text("log"), "ab3456");
}
cases!(a_single_write_can_append_or_not: local = Site::local(), sshfs = Site::sshfs());

fn close_reports_the_origins_error_without_a_write(change: fn(&Mount) -> File) {
    use crate::fickle_origin::{FickleOrigin, Mood};
    let site = Site::local();
    let (origin, _session) = FickleOrigin::mount(&site.origin);
    let mount = site.mount("");
    let file = change(&mount);
    origin.set(Mood::RefusesUploads);
    assert_eq!(close(file), Err(Errno::ENOSPC));
}
cases!(close_reports_the_origins_error_without_a_write:
    after_emptying = |mount| open_with(mount.at("file"), libc::O_TRUNC),
    after_a_truncation = |mount| {
        let file = open_rw(mount.at("file"));
        file.set_len(1).unwrap();
        file
    },
);

/// Finding out whether the file was replaced reads through the writer's descriptor.
#[test]
fn an_appender_goes_on_appending_after_a_change_elsewhere() {
    let site = Site::sshfs();
    site.put("log", "1");
    let mount = site.mount("actimeo=0");
    let (here, there) = (open_with(mount.at("log"), libc::O_APPEND), open_rw(site.at("log")));
    for (at, theirs, ours) in [(1, b"2", b"3"), (3, b"4", b"5")] {
        there.write_all_at(theirs, at).unwrap();
        assert_eq!(size(mount.at("log")), at + 1);
        here.write_all_at(ours, 0).unwrap();
        here.sync_data().unwrap();
    }
    close(here).unwrap();
    assert_eq!(fs::read(site.at("log")).unwrap(), b"12345");
}

#[test]
fn a_program_that_the_daemon_starts_does_not_take_a_writes_error() {
    let site = Site::on_disk("tmpfs", 1).over(Wire::uncached());
    site.put("file", "");
    let starts = site.scratch.path("starts");
    let mount = site.mount(&format!("changes_command=\"echo >>{}\"", starts.display()));
    sh(&site.export, "! cat /dev/zero >filler");
    let file = open_rw(mount.at("file"));
    file.write_all_at(b"lost", 0).unwrap();
    let count = || fs::metadata(&starts).unwrap().len();
    let before = count();
    wait_until("two more starts", || count() >= before + 2);
    assert!(close(file).is_err());
}

#[test]
fn an_append_shows_at_once_behind_one_made_elsewhere() {
    let site = Site::local();
    site.put("log", "first ");
    let mount = site.mount("actimeo=600");
    let reader = File::open(mount.at("log")).unwrap();
    let append = |path| File::options().append(true).open(path).unwrap();
    let (mut here, mut elsewhere) = (append(mount.at("log")), append(site.at("log")));
    for _ in 0..100 {
        elsewhere.write_all(b"elsewhere ").unwrap();
        here.write_all(b"here ").unwrap();
        let mut seen = [0; 2000];
        let count = reader.read_at(&mut seen, 0).unwrap();
        assert_eq!(
            str::from_utf8(&seen[..count]).unwrap(),
            fs::read_to_string(site.at("log")).unwrap()
        );
    }
}
