//! No program gets bytes that were never in the file, though the kernel fills up short reads with zeros.

use crate::rig::*;
use crate::support::*;
use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::thread;

/// Reads from `at` to the end, and gives where that is.
fn read_on(file: &File, mut at: usize, step: usize) -> usize {
    let mut buffer = vec![0; step];
    loop {
        match file.read_at(&mut buffer, at as u64) {
            Ok(0) => return at,
            Ok(count) => {
                assert!(!buffer[..count].contains(&0), "zeros after {at}");
                at += count;
            }
            Err(error) => assert_eq!(error.kind(), ErrorKind::Interrupted),
        }
    }
}

fn a_log_that_is_cut_under_its_readers_gives_no_zeros((site, readers): (Site, usize)) {
    let sizes = [9000, 200_000, 1_000_000].into_iter();
    let cuts = sizes.flat_map(|old| [0, 100, 4096, 5000, old / 2 + 7].map(|new| (old, new)));
    let cuts: Vec<_> = cuts.collect();
    cuts.iter().enumerate().for_each(|(n, cut)| site.put(format!("{n}/log"), vec![b'x'; cut.0]));
    let mount = site.mount("noprefetch");
    for (n, (old, new)) in cuts.into_iter().enumerate() {
        let name = format!("{n}/log");
        let starts = [(0, 128 * KIB), (old - 3000, 128 * KIB), (old / 2, 4 * KIB)];
        let files: Vec<_> = (0..readers).map(|_| File::open(mount.at(&name)).unwrap()).collect();
        open_rw(site.at(&name)).set_len(new as u64).unwrap();
        thread::scope(|scope| {
            for (file, (at, step)) in files.iter().zip(starts) {
                scope.spawn(move || assert_eq!(read_on(file, at, step), at.max(new), "of {old}"));
            }
        });
    }
}
cases!(a_log_that_is_cut_under_its_readers_gives_no_zeros:
    one_reader = (Site::local(), 1),
    three_readers = (Site::local(), 3),
    one_reader_over_sshfs = (Site::sshfs(), 1),
);

/// A mapping shows the kernel's pages as they are, like a read that is under way.
fn a_write_past_what_was_added_elsewhere_shows_no_zeros((site, is_held): (Site, bool)) {
    let mount = site.mount("actimeo=600");
    for added in [50, 9000] {
        let name = added.to_string();
        fs::write(mount.at(&name), [b'x'; 100]).unwrap();
        let (reader, held) =
            (File::open(mount.at(&name)).unwrap(), is_held.then(|| open_rw(mount.at(&name))));
        let mapping = Mapping::new(&reader, 150, false);
        assert_eq!(mapping.read()[..100], [b'x'; 100]);
        open_rw(site.at(&name)).write_all_at(&vec![b'x'; added], 100).unwrap();
        let writer = held.unwrap_or_else(|| open_rw(mount.at(&name)));
        writer.write_all_at(b"y", 100 + added as u64).unwrap();
        // The page of the write itself is dropped by a job that the write does not wait for.
        if added == 50 {
            wait_until("the page to be dropped", || mapping.read() == [b'x'; 150]);
        }
        assert_eq!(mapping.read(), [b'x'; 150]);
    }
}
cases!(a_write_past_what_was_added_elsewhere_shows_no_zeros:
    opened_before = (Site::local(), true),
    opened_after = (Site::local(), false),
    opened_before_over_sshfs = (Site::local().over(Wire::uncached()), true),
);

#[test]
fn a_cut_that_the_cache_of_sshfs_hides_gives_no_zeros() {
    let site = Site::local().over(Wire { sshfs_options: "attr_timeout=0", ..Wire::uncached() });
    let names: Vec<_> = (0..40).map(|n| format!("{n}/log")).collect();
    names.iter().for_each(|name| site.put(name, vec![b'x'; 3 * MIB]));
    let mount = site.mount("noprefetch,nofill");
    for (n, name) in names.iter().enumerate() {
        let file = File::open(mount.at(name)).unwrap();
        assert_eq!(read_range(&file, 0, 1), b"x");
        let new = MIB + n * 5000;
        open_rw(site.at(name)).set_len(new as u64).unwrap();
        thread::scope(|scope| {
            let readers = [MIB - 1, MIB + 300 * KIB].map(|at| {
                let file = &file;
                scope.spawn(move || read_on(file, at, 128 * KIB))
            });
            while !readers.iter().all(|reader| reader.is_finished()) {
                fs::metadata(site.origin.join(name)).unwrap();
            }
        });
    }
}

#[test]
fn a_file_that_was_written_just_before_a_crash_reads_as_written() {
    let site = Site::local();
    let mut mount = site.mount("");
    for name in ["a", "b", "c", "d"] {
        fs::write(mount.at(name), [b'x'; 9000]).unwrap();
        let file = File::open(mount.at(name)).unwrap();
        mount.crash();
        assert_eq!(read_on(&file, 0, MIB), 9000);
    }
}

#[test]
fn a_crash_while_a_cut_is_being_found_gives_no_zeros() {
    let site = Site::local();
    let names: Vec<_> = (0..12).map(|n| format!("{n}/log")).collect();
    names.iter().for_each(|name| site.put(name, vec![b'x'; 200_000]));
    let mut mount = site.mount("noprefetch,nofill");
    for name in &names {
        let file = File::open(mount.at(name)).unwrap();
        open_rw(site.at(name)).set_len(5000).unwrap();
        thread::scope(|scope| {
            scope.spawn(|| assert_eq!(read_on(&file, 0, 128 * KIB), 5000));
            thread::sleep(std::time::Duration::from_millis(10));
            // A change has the store take in all that is known, the new size too.
            fs::create_dir(mount.at(format!("{name}.d"))).unwrap();
            mount.crash();
        });
    }
}

#[test]
fn an_outage_after_a_crash_shows_no_size_from_before_a_close() {
    let site = Site::sshfs();
    site.put("file", "old");
    let mut mount = site.mount("");
    mount.cache("file");
    let file = open_with(mount.at("file"), libc::O_APPEND);
    file.write_all_at(b"er", 3).unwrap();
    close(file).unwrap();
    mount.kill();
    site.link().cut();
    mount.start();
    assert_eq!(size(mount.at("file")), 5);
}

fn two_mounts_that_write_alternate_blocks_both_read_all_of_them(exists: bool) {
    let (site, block) = (Site::local(), 64 * KIB);
    let truth = seeded(1, 64 * block);
    site.put("file", vec![0; if exists { truth.len() } else { 0 }]);
    let mounts = [site.mount("actimeo=1"), site.mount_beside("second", "actimeo=1")];
    let files = mounts.each_ref().map(|mount| (mount.read("file"), open_rw(mount.at("file"))).1);
    thread::scope(|scope| {
        for (first, file) in files.iter().enumerate() {
            let blocks = truth.chunks(block).enumerate().skip(first).step_by(2);
            scope.spawn(move || {
                blocks.for_each(|(n, it)| file.write_all_at(it, (n * block) as u64).unwrap())
            });
        }
    });
    files.into_iter().for_each(|file| close(file).unwrap());
    outlast_timeout();
    mounts.iter().for_each(|mount| assert_bytes(&mount.read("file"), &truth));
}
cases!(two_mounts_that_write_alternate_blocks_both_read_all_of_them: in_place = true, in_an_empty_file = false);
