//! What has been acknowledged outlasts a kill, a power cut, and damage to all but itself.

use super::*;
use crate::damage::shut_down;
use crate::support::*;
use fastrand::Rng;
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::thread;
use std::time::Duration;

type Files = BTreeMap<PathBuf, Vec<u8>>;

fn files(root: &Path) -> Files {
    let read = |(path, _): (PathBuf, u64)| {
        (path.strip_prefix(root).unwrap().into(), fs::read(&path).unwrap())
    };
    files_under(root).into_iter().map(read).collect()
}

/// Changes files until a call fails. `known` follows what is acknowledged. Gives the names that the last
/// call may have left in any state.
fn work(root: &Path, known: &mut Files, mut rng: Rng) -> Vec<PathBuf> {
    loop {
        let [one, other] =
            [(); 2].map(|()| PathBuf::from(format!("{}/{}", rng.u8(..3), rng.u8(..4))));
        let (bytes, temporary) =
            (seeded(rng.u64(..), rng.usize(1..40 * KIB)), PathBuf::from("tmp"));
        let put = |name: &Path, append: bool| -> io::Result<()> {
            fs::create_dir_all(root.join(name).parent().unwrap())?;
            let mut file = File::options()
                .write(true)
                .create(true)
                .append(append)
                .truncate(!append)
                .open(root.join(name))?;
            file.write_all(&bytes)?;
            Ok(close(file)?)
        };
        let mut next = known.clone();
        let outcome = match (rng.u8(..6), next.remove(&one)) {
            (0 | 1, Some(old)) if old.len() < MIB => {
                next.insert(one.clone(), [old, bytes.clone()].concat());
                put(&one, true)
            }
            (2, Some(_)) => fs::remove_file(root.join(&one)),
            (3, Some(old)) if known.contains_key(&other) => {
                next.insert(other.clone(), old);
                fs::rename(root.join(&one), root.join(&other))
            }
            (4, Some(_)) => {
                next.remove(&temporary);
                next.insert(one.clone(), bytes.clone());
                put(&temporary, false)
                    .and_then(|()| fs::rename(root.join(&temporary), root.join(&one)))
            }
            _ => {
                next.insert(one.clone(), bytes.clone());
                put(&one, false)
            }
        };
        if outcome.is_err() {
            return vec![one, other, temporary];
        }
        *known = next;
        thread::sleep(Duration::from_millis(rng.u64(..8)));
    }
}

/// `NEARCACHE_KILLS` sets the number of rounds.
fn kills_lose_nothing_repeat_nothing_and_leave_nothing_behind(site: Site) {
    let mut rng = Rng::with_seed(setting("NEARCACHE_SEED", 1));
    let (mut mount, mut known) = (site.mount("writeback,writeback_delay=0.02"), Files::new());
    for round in 0..setting("NEARCACHE_KILLS", 20) {
        let unsure = thread::scope(|scope| {
            let (known, own) = (&mut known, rng.fork());
            let worker = scope.spawn(|| work(&site.mountpoint, known, own));
            thread::sleep(Duration::from_millis(rng.u64(..300)));
            mount.kill();
            worker.join().unwrap()
        });
        mount.start();
        let shown = files(mount.root());
        for path in known.keys().chain(shown.keys()).filter(|path| !unsure.contains(path)) {
            assert!(
                known.get(path) == shown.get(path),
                "round {round}: {path:?} is not as acknowledged"
            );
        }
        known = shown;
        if rng.u8(..3) == 0 {
            sync(&mount);
            assert!(
                files(&site.export) == known,
                "round {round}: {:?}",
                files(&site.export).keys()
            );
        }
    }
    sync(&mount);
    assert_same_tree(&site.export, mount.root());
}
cases!(kills_lose_nothing_repeat_nothing_and_leave_nothing_behind: local = Site::local(), sshfs = sshfs_site());

fn what_fsync_has_acknowledged_outlasts_a_power_cut(kind: &str) {
    let site = Site::local().cache_on(kind, 320);
    site.put("old", "old\n");
    let mut mount = site.mount(&format!("{HELD},nocleaner"));
    mount.cache("old");
    sh(
        mount.root(),
        "mkdir d; echo kept >d/tmp; mv d/tmp d/file; echo more >>old; sync old; echo unsure >late",
    );
    assert_eq!(names(&site.export), ["old"]);
    shut_down(&site.scratch.path("disk"));
    mount.kill();
    sh(site.scratch.root(), "umount disk; mount -o loop disk.img disk");
    mount.launch.options = "nocleaner".into();
    mount.start();
    sync(&mount);
    let mut found = texts(&site.export);
    found.retain(|text| !["late=", "late=unsure"].contains(&&**text));
    assert_eq!(found, ["d/file=kept", "old=old|more"]);
    assert_same_tree(mount.root(), &site.export);
}
cases!(what_fsync_has_acknowledged_outlasts_a_power_cut: ext4 = "ext4", xfs = "xfs");

#[test]
fn the_log_outlasts_the_metadata_store_and_every_copy() {
    let site = sshfs_site();
    ["edited", "removed"].iter().for_each(|name| site.put(name, "old\n"));
    let mut mount = site.mount(HELD);
    mount.cache("edited");
    sh(mount.root(), "mkdir d; echo new >d/file; echo more >>edited; rm removed");
    mount.kill();
    site.link().cut();
    sh(mount.id_dir(), "rm -r meta.db* files partial");
    mount.start();
    assert_eq!(sh(mount.root(), "ls d; cat d/file edited"), "file\nnew\nold\nmore\n");
    site.link().remount();
    sync(&mount);
    assert_eq!(texts(&site.export), ["d/file=new", "edited=old|more"]);
}

/// A killed mount whose log has the files `0` to `4`, of 10,000 bytes each, and that log's file.
fn killed_with_five_files(site: &Site) -> (Mount, File, Vec<u8>) {
    let mut mount = site.mount(HELD);
    (0..5).for_each(|n| fs::write(mount.at(n.to_string()), seeded(n, 10_000)).unwrap());
    mount.kill();
    let log = files_under(mount.id_dir().join("pending"))
        .into_iter()
        .max_by_key(|file| file.1)
        .unwrap()
        .0;
    (mount, open_rw(&log), fs::read(log).unwrap())
}

fn offset_of(log: &[u8], file: u64) -> u64 {
    let start = &seeded(file, 10_000)[..32];
    log.windows(32).position(|bytes| bytes == start).unwrap() as u64
}

#[test]
fn a_torn_tail_is_dropped() {
    let site = Site::local();
    let (mut mount, log, bytes) = killed_with_five_files(&site);
    log.set_len(offset_of(&bytes, 4) + 5000).unwrap();
    mount.start();
    sync(&mount);
    (0..4)
        .for_each(|n| assert_bytes(&fs::read(site.at(n.to_string())).unwrap(), &seeded(n, 10_000)));
    assert_eq!((size(site.at("4")), mount.logged("damaged")), (0, 0));
}

fn a_page_that_a_power_cut_has_lost(is_synced: bool) {
    let site = Site::local();
    let mut mount = site.mount(HELD);
    for n in 0..5 {
        fs::write(mount.at(n.to_string()), seeded(n, 10_000)).unwrap();
        if n == 0 || is_synced && n == 4 {
            File::open(mount.at(n.to_string())).unwrap().sync_all().unwrap();
        }
    }
    mount.kill();
    let log =
        files_under(mount.id_dir().join("pending")).into_iter().max_by_key(|it| it.1).unwrap().0;
    let page = (offset_of(&fs::read(&log).unwrap(), 2) + 10_000) / 4096 * 4096;
    open_rw(&log).write_all_at(&[0; 8192], page).unwrap();
    mount.start();
    if is_synced {
        assert!(failure(&["sync"], mount.root()).contains("damaged"));
        return drop(mount.command(&["pending", "--discard"], ""));
    }
    sync(&mount);
    (0..2)
        .for_each(|n| assert_bytes(&fs::read(site.at(n.to_string())).unwrap(), &seeded(n, 10_000)));
    assert_eq!((names(&site.export).len(), mount.logged("damaged")), (3, 0));
}
cases!(a_page_that_a_power_cut_has_lost: ends_the_log = false, is_damage_if_it_was_synced = true);

#[test]
fn an_open_file_without_a_name_does_not_read_as_empty_after_a_crash() {
    let site = Site::local();
    let mut mount = site.mount(HELD);
    names(mount.root());
    let file = open_rw(mount.at("scratch"));
    fs::remove_file(mount.at("scratch")).unwrap();
    file.write_all_at(b"text", 0).and_then(|()| file.sync_all()).unwrap();
    mount.crash();
    assert_eq!(errno(file.read_at(&mut [0; 4], 0)), nix::errno::Errno::EIO);
}

#[test]
fn damaged_bytes_are_reported_by_path_kept_for_saving_and_never_sent() {
    let site = Site::local();
    let (mut mount, log, bytes) = killed_with_five_files(&site);
    log.write_all_at(b"harm", offset_of(&bytes, 2) + 100).unwrap();
    // In a record's head, which is there twice.
    log.write_all_at(b"harm", offset_of(&bytes, 1) + 10_010).unwrap();
    mount.start();
    assert_eq!(mount.logged("change to 2 is damaged"), 1);
    assert!(
        failure(&["sync"], mount.root())
            .contains("/2: refused: its record on the cache disk is damaged")
    );
    assert_eq!(names(&site.export), ["0", "1", "3", "4"]);
    let out = site.scratch.path("out");
    assert!(
        failure(&["pending", "--save", out.to_str().unwrap()], mount.root())
            .contains("what is left of it")
    );
    assert_bytes(&fs::read(out.join("2")).unwrap()[104..], &seeded(2, 10_000)[104..]);
    mount.command(&["pending", "--discard"], "");
    sync(&mount);
    assert_same_tree(mount.root(), &site.export);
}

#[test]
fn after_lost_records_nothing_is_sent_and_all_that_is_left_can_be_saved() {
    let site = Site::local();
    let (mut mount, log, bytes) = killed_with_five_files(&site);
    let lost = offset_of(&bytes, 1) + 10_000..offset_of(&bytes, 2) - 4;
    log.write_all_at(&vec![0; (lost.end - lost.start) as usize], lost.start).unwrap();
    mount.start();
    mount.kill();
    mount.start();
    assert!(failure(&["sync"], mount.root()).contains("damaged") && names(&site.export).is_empty());
    let out = site.scratch.path("out");
    command(&["pending", "--save", out.to_str().unwrap()], mount.root());
    let saved: Vec<_> = files(&out).into_values().collect();
    assert!([0, 2, 3, 4].iter().all(|n| saved.contains(&seeded(*n, 10_000))), "{:?}", names(&out));
    mount.command(&["pending", "--discard"], "");
    sh(mount.root(), "echo again >again");
    sync(&mount);
    assert_eq!(texts(&site.export), ["again=again"]);
}
