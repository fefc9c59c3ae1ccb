//! Mounting through mount(8), and the files that are installed with the programs.

use super::*;
use std::fs;

/// mount(8) ignores `PATH`, so put the programs where it looks, in this test's mount namespace.
fn install(site: &Site) {
    site.public_program();
    sh(site.scratch.root(), "mount --bind bin /usr/local/sbin");
}

/// mount(8) or umount(8), keeping its notes in the scratch folder.
fn system(program: &str, site: &Site) -> Command {
    let mut command = Command::new(program);
    command.env("LIBMOUNT_UTAB", site.scratch.path("utab"));
    command
}

#[test]
fn an_fstab_line_mounts_paths_with_spaces_and_commas() {
    let site = Site::local();
    install(&site);
    site.put("a, b/file", "hello");
    let mountpoint = site.scratch.folder("fast mount");
    let (root, fstab) = (site.scratch.root().display(), site.scratch.path("fstab"));
    let line = format!(
        "{root}/export/a,\\040b/ {root}/fast\\040mount fuse.nearcache defaults,_netdev,nofail,\
         x-systemd.requires-mounts-for={root}/export,allow_other,max_size=1G,\
         cache_dir=\"{root}/c,\\040d\" 0 0\n"
    );
    fs::write(&fstab, line).unwrap();
    // The second run must see that it is mounted already.
    for _ in 0..2 {
        run(system("mount", &site).arg("-aT").arg(&fstab));
    }
    assert_eq!(fs::read(mountpoint.join("file")).unwrap(), b"hello");
    let status = &json(nearcache().args(["status", "--json"]))["mounts"][0];
    assert_eq!(status["max_bytes"], 1 << 30);
    assert_eq!(status["cache_dir"], format!("{root}/c, d"));
    let df = run(Command::new("df").arg("--output=source,fstype").arg(&mountpoint));
    assert!(df.contains("/export/a, b") && df.contains("fuse.nearcache"), "{df}");
    // This is what `systemctl reload` runs.
    let open = fs::File::open(mountpoint.join("file")).unwrap();
    run(system("mount", &site)
        .args(["-o", "remount,max_size=2G", "-T"])
        .args([&fstab, &mountpoint]));
    let reloaded = &json(nearcache().args(["status", "--json"]))["mounts"][0];
    assert!(reloaded["pid"] != status["pid"] && reloaded["max_bytes"] == 2u64 << 30);
    assert_eq!(std::io::read_to_string(open).unwrap(), "hello");
    run(system("umount", &site).arg(&mountpoint));
    assert!(!is_mounted(&mountpoint));
}

#[test]
fn mount_t_grants_suid_and_dev_only_when_asked() {
    let site = Site::on_disk("tmpfs", 1);
    install(&site);
    let command = |options: &str| {
        let mut command = system("mount", &site);
        command.args(["-t", "fuse.nearcache"]).args([&site.origin, &site.mountpoint]);
        command.arg(format!("-ocache_dir={},{options}", site.cache_dir.display()));
        command
    };
    for (options, wanted) in [
        ("defaults", "rw,nosuid,nodev"),
        ("ro,nosuid", "ro,nosuid,nodev"),
        ("allow_suid", "rw,nodev"),
        ("nosymfollow,mand,nodiratime,lazytime", "rw,nosuid,nodev,nosymfollow"),
        ("allow_dev,noexec", "rw,nosuid,noexec"),
    ] {
        run(&mut command(options));
        assert_flags(&site.mountpoint, wanted);
        unmount(&site.mountpoint);
    }
    refused(2, &mut command("nofil"), "did you mean nofill?");
}

#[test]
fn a_remount_takes_the_flags_that_came_from_the_origin() {
    let site = Site::on_disk("tmpfs", 1);
    install(&site);
    sh(site.scratch.root(), "mount -o remount,bind,ro,noexec,nosymfollow export");
    let mount = site.mount("");
    let remount = |options: &str| {
        let mut command = system("mount", &site);
        command.args(["-o", options]).arg(mount.root());
        command
    };
    let before = mount.pid();
    run(&mut remount("remount"));
    mount.find_daemon_again();
    assert_ne!(mount.pid(), before);
    assert_flags(mount.root(), "ro,nosuid,nodev,noexec,nosymfollow");
    refused(1, &mut remount("remount,sync"), "sync cannot be changed");
}

#[test]
fn manual_pages_and_completions_load_and_know_the_options() {
    let scratch = Scratch::new();
    run(nearcache().args(["generate", "share"]).arg(scratch.root()));
    let script = "for page in man/man1/*; do man --warnings -l $page 2>&1 >/dev/null; done";
    assert_eq!(sh(scratch.root(), script), "");
    for (page, words) in [("mount", "changes_command="), ("cleaner", "--policy"), ("warm", "--pin")]
    {
        let text = sh(scratch.root(), &format!("man -l man/man1/nearcache-{page}.1"));
        assert!(text.contains(words), "{text}");
    }
    let script = "set +eu; . bash-completion/completions/nearcache
        COMP_WORDS=(nearcache mount -o max_s); COMP_CWORD=3
        _nearcache nearcache max_s -o; echo ${COMPREPLY[*]}";
    assert_eq!(sh(scratch.root(), script), "max_size=\n");
}
