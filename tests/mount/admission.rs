//! Which files a full cache makes room for, and what `stats` says of other sizes.

use crate::rig::spending::*;
use crate::rig::*;
use crate::support::*;
use std::fs;

fn a_set_larger_than_the_cache_keeps_a_fixed_part((options, shuffles): (&str, bool)) {
    let shares = training(options, shuffles);
    assert!(shares.iter().all(|share| *share <= 1.1), "{shares:?}");
    assert!(shares[2..].iter().all(|share| *share <= 1.0 / 3.0 + 0.12), "{shares:?}");
}
cases!(a_set_larger_than_the_cache_keeps_a_fixed_part: in_order = ("", false), shuffled = ("", true));

#[test]
fn a_backup_spares_daily_files_and_new_work_still_gets_in() {
    let (daily, new) = backup_then_new_work("");
    assert!(daily <= 0.1 && new <= 0.1, "{daily}, {new}");
}

#[test]
fn with_fastopen_a_loop_keeps_a_fixed_part_too() {
    let count = CACHE_PIECES * 3 / 2;
    let data = DataSets::new(&[("set", count)], "ro,fastopen,actimeo=forever");
    let pass = |seed| {
        (0..count).for_each(|n| drop_pages(data.mount.at(format!("set/{n}"))));
        data.pass("set", shuffled(0..count, seed))
    };
    let shares: Vec<_> = (0..4).map(pass).collect();
    assert!(shares[2..].iter().all(|share| *share <= 1.0 / 3.0 + 0.12), "{shares:?}");
}

/// A cache that is full of files which have been read twice, beside 40 others.
fn full_of_daily_files() -> DataSets {
    let data = DataSets::new(&[("daily", CACHE_PIECES), ("other", 40)], "");
    (0..2).for_each(|_| _ = data.pass("daily", 0..CACHE_PIECES));
    data
}

#[test]
fn a_file_that_is_turned_away_calls_no_cleaner_and_status_says_why() {
    let data = full_of_daily_files();
    let mount = &data.mount;
    assert!(mount.status()["turning_away_reason"].is_null());
    assert_eq!(data.pass("other", 0..20), 1.0);
    fs::write(mount.at("written"), seeded(1, 5 * MIB)).unwrap();
    assert_bytes(&mount.read("written"), &seeded(1, 5 * MIB));
    assert_eq!((mount.stat("violations"), mount.copies().len()), (0, CACHE_PIECES));
    assert!(
        run(nearcache().arg("status")).contains("turning files away: the cache is full of files")
    );
    assert!(mount.status()["turning_away_reason"].is_string());

    run(nearcache().arg("set").arg(mount.root()).arg("admit=all"));
    data.pass("other", 20..40);
    mount.wait_for_copy("other/39");
    assert!(mount.status()["turning_away_reason"].is_null());
}

#[test]
fn warm_is_never_turned_away() {
    let data = full_of_daily_files();
    data.mount.command(&["warm"], "other");
    assert_eq!(data.pass("other", 0..40), 0.0);
}

#[test]
fn the_history_outlasts_a_remount_and_may_be_damaged() {
    let mut data = full_of_daily_files();
    let sizing = data.mount.stats()["sizing"].clone();
    data.mount.remount();
    assert_eq!(data.mount.stats()["sizing"], sizing);
    data.pass("other", 0..20);
    assert_eq!(data.mount.stat("violations"), 0);

    data.mount.unmount();
    sh(data.mount.id_dir(), "printf junk | dd of=history bs=1 seek=50 conv=notrunc status=none");
    data.mount.start();
    assert_eq!(data.mount.stats()["sizing"], serde_json::json!([]));
    data.pass("other", 20..40);
    data.mount.wait_for_copy("other/39");
}

#[test]
fn sizing_foretells_what_mounts_of_other_sizes_achieve() {
    let site = Site::local();
    let files = Numbered::put(&site, 400, 64 * KIB);
    let mut rng = fastrand::Rng::with_seed(1);
    let skewed: Vec<_> = (0..1500).map(|_| (rng.f64().powi(3) * 400.0) as usize).collect();
    let order: Vec<_> = (0..3).flat_map(|_| 0..150).chain(skewed).collect();
    let achieve = |max_bytes: u64| {
        let mount = site.mount_beside(&max_bytes.to_string(), &format!("max_size={max_bytes}"));
        order.iter().for_each(|n| files.check(&mount, *n));
        (1.0 - mount.stat("bytes_from_origin") as f64 / (order.len() * files.size) as f64, mount)
    };
    let (rate, mount) = achieve(6 << 20);
    let sizing = mount.stats()["sizing"].as_array().unwrap().clone();
    let sizes: Vec<_> = sizing.iter().map(|row| row["max_bytes"].as_u64().unwrap()).collect();
    assert_eq!(sizes, [1, 2, 4, 6, 8, 16].map(|quarters| quarters * (6 << 20) / 4));
    for (row, size) in sizing.iter().zip(sizes) {
        let achieved = if row["present"] == true { rate } else { achieve(size).0 };
        assert!(
            (row["byte_hit_rate"].as_f64().unwrap() - achieved).abs() < 0.1,
            "{row}: {achieved}"
        );
    }
    let report = mount.command(&["stats"], "");
    assert!(
        report.lines().any(|line| line.contains("6.0 MiB") && line.ends_with("now")),
        "{report}"
    );
}

#[test]
fn min_free_is_guarded_in_the_same_way_and_gives_room_back_to_others() {
    let site = Site::local().cache_on("tmpfs", 64);
    let files = Numbered::put(&site, 200, 256 * KIB);
    let mount = site.mount("min_free=44M,noprefetch");
    (0..30).chain(0..30).chain(30..199).for_each(|n| files.check(&mount, n));
    assert!(mount.status()["turning_away_reason"].is_string());
    assert_eq!(mount.stat("violations"), 0);
    sh(site.scratch.root(), "fallocate -l 5M disk/ballast");
    wait_until("a cleaning", || {
        files.check(&mount, 199);
        mount.stat("pages_freed") > 0
    });
}
