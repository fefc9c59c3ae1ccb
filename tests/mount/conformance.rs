//! The established exercisers: pjdfstest and fsx.

use crate::rig::*;
use crate::support::*;
use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Command;

const PJDFSTEST_CONFIG: &str = r#"
[features]
posix_fallocate = {}
rename_ctime = {}
utime_now = {}
utimensat = {}
[settings]
naptime = 0.02
[dummy_auth]
entries = [["nobody", "nogroup"], ["daemon", "daemon"]]
"#;

/// The cases that pass in `folder`, and the whole report.
fn pjdfstest(site: &Site, folder: &Path) -> (BTreeSet<String>, String) {
    let config = site.scratch.path("pjdfstest.toml");
    fs::write(&config, PJDFSTEST_CONFIG).unwrap();
    let mut command = Command::new("pjdfstest");
    command.env("NO_COLOR", "1").arg("-c").arg(config).arg("-p").arg(folder);
    let output = command.arg("-s").arg(site.scratch.root()).output().unwrap();
    let report = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    let passed = report.lines().filter_map(|line| line.strip_suffix(" ok"));
    (passed.map(|name| name.trim().into()).collect(), report)
}

fn pjdfstest_fails_nothing_that_ext4_passes(options: &str) {
    let site = Site::on_disk("ext4", 512);
    let (on_ext4, report) = pjdfstest(&site, &site.export);
    assert!(on_ext4.len() > 350, "{report}");
    let mount = site.mount(&format!("allow_other,suid,dev,{options}"));
    let (on_mount, report) = pjdfstest(&site, mount.root());
    println!("pjdfstest passes {} on ext4, {} on the mount", on_ext4.len(), on_mount.len());
    // The C library knows no LINK_MAX for FUSE, so pjdfstest skips that case on any FUSE mount.
    let unknowable = |name: &str| {
        name == "link::link_count_max" && report.contains("LINK_MAX: filesystem limit is unknown")
    };
    let missed: Vec<_> = on_ext4.difference(&on_mount).filter(|name| !unknowable(name)).collect();
    let details: Vec<_> = report.lines().filter(|line| !line.ends_with(" ok")).collect();
    assert!(missed.is_empty(), "{missed:?}\n{}", details.join("\n"));
    mount.send_pending();
    assert_same_tree(&site.export, mount.root());
}
cases!(pjdfstest_fails_nothing_that_ext4_passes: by_default = "", writeback = "writeback", sent_at_once = "writeback,writeback_delay=0");

const HOLES: &str = "posix_fallocate = 1\npunch_hole = 1";

/// For the variant of the run that has 100,000.
fn operations() -> u32 {
    setting("NEARCACHE_FSX_OPERATIONS", 30_000) as u32
}

#[test]
fn fsx_on_a_local_origin() {
    // In memory, since fsx syncs after each mapped write.
    let site = Site::on_disk("tmpfs", 16);
    let mount = site.launch("").patience(seconds(600)).start();
    fsx(&site, &mount, 100_000, HOLES);
}

fn fsx_with_writeback((site, options, settings): (Site, &str, &str)) {
    let site = site.cache_on("tmpfs", 256);
    fsx(&site, &site.launch(options).patience(seconds(400)).start(), 20_000, settings);
}
cases!(fsx_with_writeback:
 local = (Site::on_disk("tmpfs", 16), "writeback,writeback_delay=0,max_pending=20M", HOLES),
 sshfs = (Site::on_disk("tmpfs", 16).over(Wire { rtt_ms: 1.0, ..Wire::default() }), "writeback", ""),
);

#[test]
fn fsx_over_sshfs() {
    let site = Site::on_disk("tmpfs", 16).over(Wire { rtt_ms: 1.0, ..Wire::default() });
    fsx(&site, &site.launch("").patience(seconds(400)).start(), 5000, "");
}

#[test]
fn fsx_while_the_cleaner_evicts() {
    let site = Site::on_disk("tmpfs", 32);
    let files = Numbered::put(&site, 20, 300 * KIB);
    let mount = site.launch("max_size=1500K").patience(seconds(400)).start();
    std::thread::scope(|scope| {
        let exerciser = scope.spawn(|| fsx(&site, &mount, operations(), HOLES));
        for n in (0..files.count).cycle().take_while(|_| !exerciser.is_finished()) {
            drop_pages(mount.at(n.to_string()));
            files.check(&mount, n);
            std::thread::sleep(std::time::Duration::from_millis(20));
        }
    });
    assert!(mount.stat("pages_freed") > 1500 / 4);
}
