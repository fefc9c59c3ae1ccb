//! `status` and `stats`.

use super::*;
use std::fs::{self, File};

#[test]
fn status_lists_a_mount_with_its_space_and_switches() {
    let site = Site::local();
    site.put("file", seeded(1, MIB));
    assert_eq!(run(nearcache().arg("status")), "no live nearcache mounts\n");
    let mount = site.mount("max_size=4M,nopassthrough,nocleaner");
    mount.cache("file");
    let status = mount.status();
    assert_eq!(status["origin"], site.origin.to_str().unwrap());
    assert_eq!((&status["used_bytes"], &status["max_bytes"]), (&MIB.into(), &(4 * MIB).into()));
    let text = run(nearcache().arg("status"));
    for words in ["online", "1.0 MiB of 4.0 MiB (25%)", "not running", "nopassthrough"] {
        assert!(text.contains(words), "{words}: {text}");
    }
}

#[test]
fn status_gives_each_file_its_state_and_each_folder_its_totals() {
    let site = Site::local();
    for name in ["d/absent", "d/complete", "d/sub/pinned", "outside"] {
        site.put(name, seeded(1, 1000));
    }
    site.put("d/sub/partial", seeded(2, 64 * MIB));
    let mount = site.mount("nofill,noprefetch");
    mount.cache("d/complete");
    mount.command(&["warm", "--pin"], "d/sub/pinned");
    let partly_read = File::open(mount.at("d/sub/partial")).unwrap();
    read_range(&partly_read, 8 * MIB, 10);
    wait_until("a partial copy", || state(&mount, "d/sub/partial") == "partial");

    let listing =
        json(nearcache().args(["status", "--json", "d", "d/sub"]).current_dir(mount.root()));
    let files = listing["files"].as_array().unwrap();
    assert_eq!(files.len(), 4);
    for file in files {
        let path = Path::new(file["path"].as_str().unwrap());
        assert!(
            path.starts_with(mount.at("d")) && path.ends_with(file["state"].as_str().unwrap()),
            "{file}"
        );
    }
    let part = files[2]["cached_bytes"].as_u64().unwrap() as usize;
    assert!(0 < part && part < 8 * MIB, "{part}");
    let totals = serde_json::json!([
        {"path": mount.at("d"), "files": 4, "size": 64 * MIB + 3000, "cached_bytes": part + 2000,
         "absent": 1, "partial": 1, "complete": 1, "pinned": 1},
        {"path": mount.at("d/sub"), "files": 2, "size": 64 * MIB + 1000, "cached_bytes": part + 1000,
         "absent": 0, "partial": 1, "complete": 0, "pinned": 1},
    ]);
    assert_eq!(listing["folders"], totals);
    let text = mount.command(&["status"], "d");
    assert!(text.lines().last().unwrap().starts_with("2/4 files"), "{text}");
    assert_eq!(state(&mount, "d/absent"), "absent", "status must fetch nothing");
}

#[test]
fn a_path_may_lead_through_symlinks_and_bind_mounts() {
    let site = Site::local();
    site.put("real/file", "hello");
    let mount = site.mount("");
    let root = site.scratch.root();
    sh(
        root,
        "ln -s mount outer; ln -s real/file export/inner; mkdir bound; mount --bind mount/real bound",
    );
    for (given, shown) in [
        ("outer/inner", "mount/real/file"),
        ("mount/real/../real/./file", "mount/real/file"),
        ("bound/", "bound/file"),
    ] {
        let listing = json(nearcache().args(["status", "--json", given]).current_dir(root));
        assert_eq!(listing["files"][0]["path"], root.join(shown).to_str().unwrap());
    }
    assert_eq!(json(nearcache().args(["status", "--json"]))["mounts"].as_array().unwrap().len(), 1);
    unmount(&root.join("bound"));
    let said = fails(1, nearcache().arg("status").arg(site.at("real")));
    assert!(said.contains(&format!("use {}", mount.at("real").display())), "{said}");
}

#[test]
fn stats_count_a_miss_and_a_hit_in_every_format() {
    let site = Site::local();
    site.put("file", seeded(1, 100 * KIB));
    let mut launch = site.launch("");
    launch.mountpoint = site.scratch.folder("needs \"quoting\" \\");
    let mount = launch.start();
    mount.cache("file");
    mount.read("file");
    assert_eq!((mount.stat("data_misses"), mount.stat("data_hits")), (1, 1));
    assert_eq!(mount.stat("bytes_from_origin"), 100 << 10);

    let text = mount.command(&["stats"], "");
    assert!(text.contains("hits 1, misses 1, hit rate 50%"), "{text}");
    for table in mount.stats()["tables"].as_array().unwrap() {
        assert!(text.contains(&format!("\n{} ", table["name"].as_str().unwrap())), "{text}");
    }
    let metrics = mount.command(&["stats", "--prometheus"], "");
    let sample =
        metrics.lines().find(|line| line.starts_with("nearcache_origin_read_bytes_total{"));
    assert!(sample.unwrap().ends_with("} 102400"), "{metrics}");
    fs::write(site.scratch.path("metrics"), metrics).unwrap();
    sh(site.scratch.root(), "promtool check metrics <metrics");
}

#[test]
fn stats_watch_follows_the_counts_and_ends_with_the_mount() {
    let site = Site::local();
    site.put("file", "hello");
    let mut mount = site.mount("");
    let screen = site.scratch.path("screen");
    let mut command = nearcache();
    command.args(["stats", "--watch"]).arg(mount.root());
    let output = File::create(&screen).unwrap();
    let mut watch = Process::spawn(command.stdout(output.try_clone().unwrap()).stderr(output));
    let shows = |words: &str| String::from_utf8_lossy(&fs::read(&screen).unwrap()).contains(words);
    wait_until("the first frame", || shows("misses 0"));
    mount.read("file");
    wait_until("the miss", || shows("misses 1") && shows("█"));
    mount.unmount();
    assert_eq!(watch.wait().code(), Some(1));
}

#[test]
fn the_manual_names_every_field_of_the_json() {
    fn check(value: &Value, manual: &str) {
        for (key, inner) in value.as_object().into_iter().flatten() {
            assert!(manual.contains(&format!("`{key}`")), "docs/commands.md lacks {key}");
            check(inner, manual);
        }
        value.as_array().into_iter().flatten().for_each(|item| check(item, manual));
    }
    let site = Site::local();
    site.put("file", "hello");
    let mount = site.mount("changes_command=false");
    let listing = json(nearcache().args(["status", "--json"]).arg(mount.root()));
    for document in [mount.status(), mount.stats(), listing] {
        check(&document, include_str!("../../../docs/commands.md"));
    }
}

#[test]
fn output_that_nobody_reads_is_no_failure_but_lost_output_is() {
    let site = Site::local();
    let _mount = site.mount("");
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    assert_eq!(fails(0, nearcache().arg("status").stdout(writer)), "");
    let full = File::options().write(true).open("/dev/full").unwrap();
    refused(1, nearcache().arg("status").stdout(full), "standard output");
}
