//! Origins by URL, against a real sshd. `vm::urls` has NFS and SMB.

use super::*;
use crate::support::*;
use nix::errno::Errno;
use nix::sys::signal::Signal;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;

/// Its export is `~/work` on the server.
fn served() -> (Sshd, Site) {
    let mut site = Site::local();
    let sshd = Sshd::new(&site.scratch);
    (site.export, site.origin) = (sshd.home().join("work"), sshd.url("/~/work"));
    site.put("file", "text");
    sh(sshd.home(), &format!("chown -R {ACCOUNT}:{ACCOUNT} work"));
    (sshd, site)
}

fn without_terminal(site: &Site, options: &str) -> Launch {
    site.launch(options).under(&["setsid"])
}

/// Whether the folder on which a client mounts is still there.
fn has_stage() -> bool {
    names("/run").iter().any(|name| name.to_string_lossy().starts_with("nearcache-"))
}

fn the_client_is_out_of_sight_and_ends_with(end: fn(&mut Mount)) {
    let (sshd, mut site) = served();
    site.put("-o a,b $(id) %/file", "odd");
    sh(&site.export, &format!("chown -R {ACCOUNT} ."));
    site.origin = sshd.url(&format!("{}/-o%20a,b $(id) %25", site.export.display()));
    let before = mount_table().len();
    let mut mount = without_terminal(&site, "").start();
    assert_eq!(sh(mount.root(), "cat file; echo new >new; stat -c %u new"), "odd0\n");
    assert_eq!(fs::read(site.at("-o a,b $(id) %/new")).unwrap(), b"new\n");
    assert_eq!(mount.status()["origin"], site.origin.to_str().unwrap());
    assert_eq!((mount_table().len(), has_stage(), sshd.clients().len()), (before + 1, false, 1));
    end(&mut mount);
    wait_until("the client to leave", || sshd.clients().is_empty());
}
cases!(the_client_is_out_of_sight_and_ends_with: an_unmount = Mount::unmount, a_kill = Mount::kill);

#[test]
fn an_ordinary_user_needs_one_command() {
    let (sshd, site) = served();
    super::users::fuse_device(&site, "666");
    sh(site.scratch.root(), &format!("chown {ACCOUNT} mount"));
    let program = site.public_program();
    let command = |verb: &str| {
        let mut command = Command::new("setsid");
        command.arg(&program).arg(verb).env("HOME", sshd.home()).env_remove("XDG_CACHE_HOME");
        command
    };
    as_user(ACCOUNT, &[], || {
        run(command("mount")
            .args([&site.origin, &site.mountpoint])
            .args(["-o", "writeback,min_free=0"]));
        assert_eq!(sh(&site.mountpoint, "cat file; echo one >new"), "text");
        assert!(mount_table().iter().all(|(_, kind)| kind != "fuse.sshfs"));
        run(command("reload").arg(&site.mountpoint));
    });
    sshd.signal_sessions(Signal::SIGKILL);
    as_user(ACCOUNT, &[], || {
        sh(&site.mountpoint, "echo two >>new");
        run(command("sync").args(["--timeout", "30"]).arg(&site.mountpoint));
        run(command("unmount").arg(&site.mountpoint));
        refused(
            1,
            command("mount").arg("nfs://127.0.0.1/export").arg(&site.mountpoint),
            "only root",
        );
    });
    assert_eq!(fs::read(site.at("new")).unwrap(), b"one\ntwo\n");
    wait_until("the client to leave", || sshd.clients().is_empty());
}

fn the_client_adds_nothing_to_the_timeout(timeout: u64) {
    let (_sshd, site) = served();
    let mount = without_terminal(&site, &format!("actimeo={timeout}")).start();
    let look = || sh(mount.root(), "ls; cat file");
    assert_eq!(look(), "file\ntext");
    sh(&site.export, "echo changed >file; touch new");
    std::thread::sleep(seconds(timeout) + seconds(1) / 10);
    assert_eq!(look(), "file\nnew\nchanged\n");
}
cases!(the_client_adds_nothing_to_the_timeout: short = 1, usual = 3);

#[test]
fn a_change_that_the_running_client_cannot_follow_is_refused() {
    let (_sshd, site) = served();
    let mount = without_terminal(&site, "origin_options=Compression=yes").start();
    let with = |verb: &str, words: &[&str]| {
        let mut command = nearcache();
        command.arg(verb).arg(mount.root()).args(words);
        command
    };
    refused(1, &mut with("set", &["actimeo=1"]), "sshfs without a cache");
    refused(1, &mut with("reload", &["-o", "cto"]), "sshfs without a cache");
    refused(1, &mut with("reload", &["-o", "origin_options=ro"]), "while the client runs");
    run(&mut with("set", &["actimeo=5"]));
}

fn a_lost_connection_is_made_again_unasked(how: Signal) {
    let (sshd, site) = served();
    site.put("large", seeded(1, MIB));
    let options = "nofill,noprefetch,origin_options=\"ServerAliveInterval=1\"";
    let mut mount = without_terminal(&site, options).start();
    let large = File::open(mount.at("large")).unwrap();
    sshd.signal_sessions(how);
    wait_within(seconds(60), "a new connection", || mount.logged("the origin is back") > 0);
    let logins = sshd.logged("Accepted");
    assert_bytes(&read_range(&large, 0, MIB), &seeded(1, MIB));
    let written = open_rw(mount.at("new"));
    written.write_all_at(b"one ", 0).unwrap();
    mount.reload();
    written.write_all_at(b"two", 4).unwrap();
    close(written).unwrap();
    mount.crash();
    assert_eq!(sh(mount.root(), "cat file new"), "textone two");
    assert_eq!(sshd.logged("Accepted"), logins);
}
cases!(a_lost_connection_is_made_again_unasked: cut = Signal::SIGKILL, gone_silent = Signal::SIGSTOP);

#[test]
fn a_mount_starts_from_its_cache_while_the_server_is_away() {
    let (mut sshd, site) = served();
    site.put("unread", "late");
    let launch = without_terminal(&site, "writeback,noprefetch");
    sshd.stop();
    refused(1, &mut in_background(&launch), "Connection refused");
    sshd.start();
    let mut mount = launch.start();
    assert_eq!((names(mount.root()).len(), mount.cache("file")), (2, b"text".into()));
    mount.unmount();
    sshd.stop();
    mount.start();
    assert!(mount.status()["state_reason"].as_str().unwrap().contains("Connection refused"));
    assert_eq!(sh(mount.root(), "cat file; echo offline >new"), "text");
    assert_eq!(errno(fs::read(mount.at("unread"))), Errno::EHOSTDOWN);
    sshd.start();
    mount.send_pending();
    assert_eq!(
        (mount.text("unread"), fs::read(site.at("new")).unwrap()),
        ("late".into(), b"offline\n".into())
    );
}

/// Runs `command` on a terminal, and types each answer after its words. Gives its status and all it showed.
fn at_a_terminal(mut command: Command, dialogue: &[(&str, &str)]) -> (Option<i32>, String) {
    let pty = nix::pty::openpty(None, None).unwrap();
    let (mut keys, screen) = (File::from(pty.master), File::from(pty.slave));
    // SAFETY: both calls are safe between fork and exec.
    unsafe {
        command.stderr(screen).pre_exec(|| {
            nix::unistd::setsid()?;
            Ok(Errno::result(libc::ioctl(libc::STDERR_FILENO, libc::TIOCSCTTY, 0)).map(drop)?)
        })
    };
    let (mut process, mut shown) = (Process::spawn(&mut command), Vec::new());
    drop(command);
    for (words, answer) in dialogue {
        let mut byte = [0];
        while keys.read_exact(&mut byte).is_ok() {
            shown.push(byte[0]);
            if shown.ends_with(words.as_bytes()) {
                break;
            }
        }
        let echoes = || {
            nix::sys::termios::tcgetattr(&keys)
                .unwrap()
                .local_flags
                .contains(nix::sys::termios::LocalFlags::ECHO)
        };
        wait_until("the terminal to be set", || echoes() != words.contains("password"));
        writeln!(keys, "{answer}").unwrap();
    }
    let status = process.wait().code();
    // It ends with EIO, once no process has the terminal.
    let _ = keys.read_to_end(&mut shown);
    (status, String::from_utf8_lossy(&shown).into())
}

#[test]
fn a_terminal_is_asked_once_and_the_password_shows_nowhere() {
    let (sshd, site) = served();
    sh(&sshd.folder, "rm root/.ssh/*");
    refused(1, &mut in_background(&without_terminal(&site, "")), "Host key verification failed");
    let (command, password) = (|| in_background(&site.launch("")), "password: ");
    let wrong = [("])? ", "yes"), (password, "a"), (password, "b"), (password, "c")];
    let (status, shown) = at_a_terminal(command(), &wrong);
    assert!(status == Some(1) && shown.contains("Permission denied"), "{shown}");
    let (status, shown) = at_a_terminal(command(), &[(password, "wrong"), (password, PASSWORD)]);
    assert!(status == Some(0) && !shown.contains(PASSWORD), "{shown}");

    run(nearcache().arg("reload").arg(&site.mountpoint));
    sshd.signal_sessions(Signal::SIGKILL);
    let status = || run(nearcache().arg("status"));
    wait_until("a new connection", || {
        sshd.logged("Accepted") == 2 && !has_stage() && status().contains("online")
    });
    let login = format!("ann@{}", sshd.address.ip());
    let shown = |pid| ["cmdline", "environ"].map(|part| process_file(pid, part)).concat();
    let mut seen: String = processes_under(&login).into_iter().map(shown).collect();
    assert!(["serve\0", "sshfs\0", "ssh\0"].iter().all(|word| seen.contains(word)));
    seen += &sh(&site.cache_dir, "find . -type f -exec cat {} +");
    assert!(!seen.contains(PASSWORD) && !status().contains(PASSWORD));

    sh(&sshd.folder, "echo \"ann:$(openssl passwd -6 other):19000::::::\" >shadow");
    let failed = sshd.logged("Failed password");
    sshd.signal_sessions(Signal::SIGKILL);
    wait_until("status to say why", || status().contains("mount it from a terminal"));
    holds_for(seconds(3), "the old password is tried once", || {
        sshd.logged("Failed password") == failed + 1
    });
    unmount(&site.mountpoint);
}

#[test]
fn what_cannot_work_is_refused_in_one_line() {
    let site = Site::local();
    let with = |origin: &str, options: &str| {
        in_background(&Launch::new(origin.as_ref(), &site.mountpoint, &site.cache_dir, options))
    };
    refused(1, &mut with("me@127.0.0.1:work", ""), "write sftp://me@127.0.0.1/~/work");
    refused(2, &mut with("sftp://-oProxyCommand=true/work", ""), "no host name");
    refused(2, &mut with("smb://127.0.0.1/share", "origin_options=password=x"), "would show in ps");
    refused(
        1,
        &mut with(site.export.to_str().unwrap(), "origin_options=ro"),
        "is for an origin that is a URL",
    );
    sh("/", "for name in sshfs mount.nfs; do mount --bind /dev/null $(command -v $name); done");
    refused(1, &mut with("sftp://127.0.0.1/work", ""), "in the package sshfs");
    refused(1, &mut with("nfs://127.0.0.1/work", ""), "in the package nfs-common");
}
