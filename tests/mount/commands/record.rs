//! `record`, and `warm --from` on its list.

use super::*;
use nix::sys::signal::Signal;
use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::ExitStatusExt;
use std::process::Stdio;

/// Records a script that starts in the site's top folder, into `list` there.
fn record(site: &Site, program: &Path, script: &str) -> Command {
    let mut command = Command::new(program);
    command.current_dir(site.scratch.root()).args(["record", "out/list", "--", "sh", "-c", script]);
    command
}

fn site_with(names: &[&str]) -> Site {
    let site = Site::local();
    names.iter().for_each(|name| site.put(name, name));
    crate::support::chmod(site.scratch.folder("out"), 0o777);
    site
}

/// The list's lines, from the site's top folder.
fn listed(site: &Site) -> Vec<String> {
    let text = fs::read_to_string(site.scratch.path("out/list")).unwrap();
    let inner =
        |line| Path::new(line).strip_prefix(site.scratch.root()).unwrap().display().to_string();
    text.lines().map(inner).collect()
}

#[test]
fn the_list_has_what_the_command_and_its_descendants_read_in_order_across_mounts() {
    let site = site_with(&["a", "b", "c", "d/e", "orphans", "others", "stat", "overwritten"]);
    let (first, _second) = (site.mount(""), site.mount_beside("second", ""));
    first.cache("c");
    let script = "cat mount/c second/b mount/c; stat mount/stat; echo >mount/overwritten
        echo >mount/draft; cat mount/draft; rm mount/draft
        after() { timeout 20 sh -c \"until [ -e out/$1 ]; do sleep 0.01; done\"; }
        ( (after orphaned; cat mount/orphans; touch out/done) & ); touch out/orphaned
        after done; after seen; sh -c 'cat mount/d/e mount/a'";
    let mut recording =
        Process::spawn(record(&site, &nearcache_path(), script).stdout(Stdio::null()));
    wait_until("the script to run", || site.scratch.path("out/done").exists());
    first.read("others");
    fs::write(site.scratch.path("out/seen"), "").unwrap();
    assert!(recording.wait().success());
    assert_eq!(listed(&site), ["mount/c", "second/b", "mount/orphans", "mount/d/e", "mount/a"]);
}

#[test]
fn record_ends_as_its_command_did() {
    let site = site_with(&["a"]);
    let _mount = site.mount("");
    assert_eq!(fails(7, &mut record(&site, &nearcache_path(), "cat mount/a; exit 7")), "");
    assert_eq!(listed(&site), ["mount/a"]);

    let list = site.scratch.path("out/list");
    refused(
        127,
        nearcache().arg("record").arg(&list).args(["--", "no-such-program"]),
        "cannot run",
    );
    assert_eq!(listed(&site), ["mount/a"]);
    refused(
        1,
        nearcache().args(["record", "/no/folder/list", "--", "true"]),
        "cannot write the list",
    );
    fails(2, nearcache().arg("record").arg(&list));

    let mut waiting =
        Process::spawn(&mut record(&site, &nearcache_path(), "touch out/up; exec sleep 60"));
    wait_until("the command to run", || site.scratch.path("out/up").exists());
    signal(waiting.pid(), Signal::SIGTERM);
    assert_eq!(waiting.wait().signal(), Some(libc::SIGTERM));
    assert!(listed(&site).is_empty());
}

#[test]
fn any_name_gets_from_record_to_warm() {
    let site = site_with(&[]);
    let names = [&b"two\nlines"[..], b"space ", b"\xff"].map(OsStr::from_bytes);
    names.iter().for_each(|name| site.put(name, "text"));
    let mount = site.mount("noprefetch");
    run(&mut record(&site, &nearcache_path(), "cat mount/*"));
    mount.command(&["evict"], "");
    run(nearcache().args(["warm", "--from"]).arg(site.scratch.path("out/list")));
    assert_eq!(mount.copies().len(), 3);
}

#[test]
fn a_user_records_only_files_that_they_may_read() {
    let site = site_with(&["public", "secret"]);
    sh(site.scratch.root(), "chmod 600 export/secret; cp /bin/cat out/cat; chmod 4755 out/cat");
    let (program, _mount) = (site.public_program(), site.mount("allow_other"));
    let script = "out/cat mount/secret mount/public";
    assert_eq!(as_user(2001, &[], || run(&mut record(&site, &program, script))), "secretpublic");
    assert_eq!(listed(&site), ["mount/public"]);
}

#[test]
fn the_list_keeps_what_it_has_of_a_mount_that_record_cannot_see() {
    let site = site_with(&["a", "b"]);
    let mount = site.mount("ro,fastopen");
    let earlier = format!("{}\n", mount.at("a").display());
    fs::write(site.scratch.path("out/list"), earlier).unwrap();
    let complaint = fails(1, &mut record(&site, &nearcache_path(), "cat mount/a"));
    assert!(
        complaint.contains("record cannot see") && complaint.contains("fastopen"),
        "{complaint}"
    );
    fails(7, &mut record(&site, &nearcache_path(), "exit 7"));
    assert_eq!(listed(&site), ["mount/a"]);

    let _second = site.mount_beside("second", "");
    for name in ["second/a", "second/b"] {
        fails(0, &mut record(&site, &nearcache_path(), &format!("cat mount/a {name}")));
        assert_eq!(listed(&site), [name, "mount/a"]);
    }
}

#[test]
fn after_warming_its_list_python_starts_without_a_request() {
    let site = Site::sshfs();
    put_compiled_python(&site.export);
    let (mut mount, list) = (site.mount("actimeo=600"), site.scratch.path("list"));
    record_python_imports(mount.root(), &list);
    mount.unmount();
    fs::remove_dir_all(mount.id_dir()).unwrap();
    mount.start();
    run(nearcache().args(["warm", "--from"]).arg(&list));
    let want = run(&mut python_imports(&site.export));
    let cost = site.link().cost(|| assert_eq!(run(&mut python_imports(mount.root())), want));
    assert_eq!(cost.requests, 0);
}
