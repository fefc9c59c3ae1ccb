//! Many users on one mount, and an ordinary user's own mount. Nobody gains access.

use crate::gated_origin::GatedOrigin;
use crate::passthrough::assert_served_by_the_daemon;
use crate::rig::*;
use crate::support::*;
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, RenameFlags, renameat2};
use nix::sys::statvfs::{FsFlags, statvfs};
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::thread;

pub const OWNER: u32 = 2001;
pub const STRANGER: u32 = 2002;
pub const TEAM: u32 = 3000;
const EVERYONE: u32 = 2999;
/// fusermount3 wants a user who has a name.
const NOBODY: u32 = 65534;

pub fn read_as(user: u32, groups: &[u32], mount: &Mount, name: &str) -> Result<Vec<u8>, Errno> {
    as_user(user, groups, || fs::read(mount.at(name))).map_err(|error| errno::<()>(Err(error)))
}

#[test]
fn all_users_share_one_copy() {
    let site = Site::local();
    let files = Numbered::put(&site, 1, MIB);
    outlast_timeout();
    let mount = site.mount("allow_other");
    for user in [OWNER, STRANGER, 0] {
        drop_pages(mount.at("0"));
        as_user(user, &[], || files.check(&mount, 0));
    }
    wait_for_copies(&mount, 1);
    assert_eq!(mount.stat("bytes_from_origin"), MIB as u64);
}

#[test]
fn new_files_belong_to_their_maker() {
    let site = Site::local();
    sh(&site.export, "mkdir -m 770 team; chgrp 3000 team");
    let mount = site.mount("allow_other");
    let make = "cd team; echo x > f; mkdir d; ln -s f l; mkfifo p; touch g; chgrp 3000 g";
    as_user(OWNER, &[TEAM], || sh(mount.root(), make));
    for (name, group) in [("f", OWNER), ("d", OWNER), ("l", OWNER), ("p", OWNER), ("g", TEAM)] {
        let meta = fs::symlink_metadata(site.at("team").join(name)).unwrap();
        assert_eq!((meta.uid(), meta.gid()), (OWNER, group), "{name}");
    }
    let outsider = as_user(OWNER, &[], || fs::write(mount.at("team/h"), ""));
    assert_eq!(errno(outsider), Errno::EACCES);
}

#[test]
fn a_hit_is_checked_for_each_user() {
    let site = Site::local();
    let tree = "mkdir -m 700 closed; echo x | tee own team acl closed/open; chmod 600 own acl
        chown 2001 own closed; chgrp 3000 team; chmod 640 team; setfacl -m u:2001:r acl";
    sh(&site.export, tree);
    let mount = site.mount("allow_other,actimeo=600");
    for name in ["own", "team", "acl", "closed/open"] {
        assert_eq!(read_as(OWNER, &[TEAM], &mount, name).unwrap(), b"x\n");
        assert_eq!(read_as(STRANGER, &[], &mount, name), Err(Errno::EACCES), "{name}");
    }
    assert_eq!(read_as(OWNER, &[], &mount, "team"), Err(Errno::EACCES));
    as_user(STRANGER, &[], || {
        assert_eq!(errno(fs::metadata(mount.at("closed/open"))), Errno::EACCES);
        assert_eq!(errno(fs::read_dir(mount.at("closed"))), Errno::EACCES);
    });
}

#[test]
fn the_origin_has_the_last_word_even_if_the_mode_allows() {
    // Without allow_other, sshfs refuses every user but its owner.
    let site = Site::sshfs();
    site.put("folder/public", "text");
    let mount = site.mount("allow_other,actimeo=600");
    mount.cache("folder/public");
    names(mount.at("folder"));
    assert_eq!(read_as(STRANGER, &[], &mount, "folder/public"), Err(Errno::EACCES));
    let listing =
        as_user(STRANGER, &[], || fs::read_dir(mount.at("folder"))?.next().unwrap().map(drop));
    assert_eq!(errno(listing), Errno::EACCES);
    assert_eq!(mount.text("folder/public"), "text");
}

fn shared_sshfs() -> Site {
    Site::local().over(Wire {
        sshfs_options: "allow_other,dir_cache=no,attr_timeout=0,entry_timeout=0",
        ..Wire::uncached()
    })
}

#[test]
fn an_answer_is_kept_and_without_one_a_user_is_refused_in_an_outage() {
    let site = shared_sshfs();
    site.put("file", "text");
    let mount = site.mount("allow_other,actimeo=600");
    let read = |user| read_as(user, &[], &mount, "file");
    read(OWNER).unwrap();
    mount.wait_for_copy("file");
    assert_eq!(site.link().cost(|| read(OWNER).unwrap()).requests, 0);
    site.link().cut();
    assert!(read(STRANGER).is_err());
    assert_eq!(read(OWNER).unwrap(), b"text");
}

/// The bytes that a process has got from all its `read` calls.
fn bytes_read_by(pid: u32) -> u64 {
    let counts = fs::read_to_string(format!("/proc/{pid}/io")).unwrap();
    counts.lines().find_map(|line| line.strip_prefix("rchar: ")).unwrap().parse().unwrap()
}

fn a_warm_open_reads_nothing_in_proc((site, rights): (Site, &str)) {
    const OPENS: u64 = 500;
    // With these, a thread's status in /proc is over 2,000 bytes long.
    let groups: Vec<_> = (TEAM..TEAM + 200).collect();
    site.put("file", "text");
    sh(&site.export, rights);
    let mount = site.mount("allow_other,actimeo=600");
    mount.cache("file");
    // Each open is a new thread's, so it would not help to remember a caller's groups.
    let bytes_for_each_open = |user, groups: &[u32]| {
        let open = || assert_eq!(read_as(user, groups, &mount, "file").unwrap(), b"text");
        open();
        let before = bytes_read_by(mount.pid());
        (0..OPENS).for_each(|_| open());
        (bytes_read_by(mount.pid()) - before) / OPENS
    };
    // Root's opens show what the requests themselves come to.
    let (root, user) = (bytes_for_each_open(0, &[]), bytes_for_each_open(OWNER, &groups));
    assert!(root > 0, "the kernel does not count what the daemon reads");
    assert!(user < root + 100, "the daemon read {user} bytes for each open, and {root} for root's");
}
cases!(a_warm_open_reads_nothing_in_proc:
    world_readable = (Site::local(), "chmod 644 file"),
    own = (Site::local(), "chown 2001 file; chmod 600 file"),
    group_readable = (Site::local(), "chgrp 3000 file; chmod 640 file"),
    world_readable_on_sshfs = (shared_sshfs(), "chmod 644 file"),
    own_on_sshfs = (shared_sshfs(), "chown 2001 file; chmod 600 file"),
);

/// Two processes of one user take turns at a cached file. Only the first is in [`TEAM`].
#[track_caller]
fn assert_only_the_member_reads(mount: &Mount, name: &str, text: &[u8]) {
    for _ in 0..3 {
        assert_eq!(read_as(OWNER, &[TEAM, EVERYONE], mount, name).unwrap(), text);
        mount.wait_for_copy(name);
        for groups in [&[EVERYONE][..], &[]] {
            assert_eq!(read_as(OWNER, groups, mount, name), Err(Errno::EACCES), "{groups:?}");
        }
    }
}

fn a_process_gains_nothing_from_anothers_group(rights: &str) {
    let site = Site::local();
    site.put("d/f", "text");
    sh(&site.export, rights);
    assert_only_the_member_reads(&site.mount("allow_other,actimeo=600"), "d/f", b"text");
}
cases!(a_process_gains_nothing_from_anothers_group:
    by_mode = "chgrp 3000 d/f; chmod 640 d/f",
    by_folder_mode = "chgrp 3000 d; chmod 750 d",
    by_acl = "chmod 600 d/f; setfacl -m g:3000:r d/f",
    by_folder_acl = "chmod 700 d; setfacl -m g:3000:rx d",
);

fn a_process_gains_nothing_from_a_group_that_only_the_origin_asks_for((uid, mode): (u32, u16)) {
    let site = Site::local();
    let _origin = GatedOrigin { uid, gid: EVERYONE, mode, admitted: TEAM }.mount(&site.origin);
    let direct = |groups| as_user(OWNER, groups, || fs::read(site.at("file")));
    assert_eq!(direct(&[TEAM, EVERYONE]).unwrap(), GatedOrigin::TEXT);
    assert_eq!(errno(direct(&[EVERYONE])), Errno::EACCES);
    assert_only_the_member_reads(&site.mount("allow_other,actimeo=600"), "file", GatedOrigin::TEXT);
}
cases!(a_process_gains_nothing_from_a_group_that_only_the_origin_asks_for:
    shown_as_group_readable = (0, 0o640),
    shown_as_world_readable = (0, 0o644),
    shown_as_the_users_own = (OWNER, 0o600),
);

fn a_revoked_right_ends_within_the_timeout(revoke: &str) {
    let site = Site::local();
    site.put("d/f", "text");
    let mount = site.mount("allow_other,actimeo=1");
    read_as(OWNER, &[], &mount, "d/f").unwrap();
    sh(&site.export, revoke);
    outlast_timeout();
    assert_eq!(read_as(OWNER, &[], &mount, "d/f"), Err(Errno::EACCES));
}
cases!(a_revoked_right_ends_within_the_timeout:
    by_mode = "chmod 600 d/f",
    by_folder_mode = "chmod 700 d",
    by_acl = "setfacl -m u:2001:- d/f",
);

#[test]
fn a_folder_swapped_for_a_symlink_never_leads_the_daemon_outside() {
    let mut site = Site::local();
    // From here the link dangles, so only the daemon could follow it to its target.
    site.mountpoint = site.scratch.folder("deeper/mount");
    put_old(site.scratch.path("outside/file"), "outside");
    site.put("d/file", "inside!");
    sh(&site.export, "ln -s ../outside link");
    let before = snapshot(site.scratch.path("outside"));
    let mount = site.mount("actimeo=600,exclude=file");
    assert_eq!(mount.text("d/file"), "inside!");
    let (d, link) = (site.at("d"), site.at("link"));
    let swap = || renameat2(AT_FDCWD, &d, AT_FDCWD, &link, RenameFlags::RENAME_EXCHANGE).unwrap();
    let try_all = || {
        assert!(!fs::read(mount.at("d/file")).is_ok_and(|bytes| bytes == b"outside"));
        let _ = fs::write(mount.at("d/new"), "");
        let _ = fs::set_permissions(
            mount.at("d/file"),
            std::os::unix::fs::PermissionsExt::from_mode(0o666),
        );
    };
    swap();
    try_all();
    thread::scope(|scope| {
        let user = scope.spawn(|| {
            for _ in 0..20 {
                mount.command(&["refresh"], "");
                (0..20).for_each(|_| try_all());
            }
        });
        while !user.is_finished() {
            swap();
            thread::sleep(std::time::Duration::from_micros(100));
        }
    });
    assert_eq!(snapshot(site.scratch.path("outside")), before);
}

#[test]
fn a_mount_is_never_more_permissive_than_its_origin() {
    let site = Site::on_disk("tmpfs", 4);
    let strict = FsFlags::ST_RDONLY | FsFlags::ST_NOSUID | FsFlags::ST_NODEV | FsFlags::ST_NOEXEC;
    let flags = |options| statvfs(site.mount(options).root()).unwrap().flags() & strict;
    assert_eq!(flags(""), FsFlags::ST_NOSUID | FsFlags::ST_NODEV);
    assert_eq!(flags("suid,dev"), FsFlags::empty());
    sh(site.scratch.root(), "mount -o remount,bind,ro,nosuid,nodev,noexec export");
    assert_eq!(flags("rw,suid,dev,exec"), strict);
}

#[test]
fn without_allow_other_the_mount_is_its_owners_alone() {
    let site = Site::local();
    site.put("file", "text");
    let mount = site.mount("");
    mount.read("file");
    assert_eq!(read_as(STRANGER, &[], &mount, "file"), Err(Errno::EACCES));
}

#[test]
fn an_ordinary_user_mounts_through_fusermount3_and_does_without_passthrough() {
    let site = shared_sshfs().cache_on("tmpfs", 64);
    let bytes = seeded(1, 5 * MIB);
    site.put("big", &bytes);
    // The usual mode of /dev/fuse, on a node that only this test's mount namespace sees.
    let device = "mknod -m 666 fuse c 10 229; mount --bind fuse /dev/fuse";
    sh(site.scratch.disk("dev", "tmpfs", 1), device);
    sh(site.scratch.root(), "chown 65534:65534 mount disk");
    let mut launch = site.launch("");
    launch.command = vec![site.public_program().into()];
    as_user(NOBODY, &[], || {
        let mount = launch.start();
        assert_bytes(&mount.cache("big"), &bytes);
        assert_served_by_the_daemon(&mount, "big", &bytes);
        fs::write(mount.at("new"), "mine").unwrap();
        wait_until("a cleaner", || mount.status()["cleaner_running"] == true);
    });
    assert_eq!(fs::read(site.at("new")).unwrap(), b"mine");
}

#[test]
fn a_hard_link_is_reached_by_the_name_that_the_user_may_use() {
    let site = Site::local();
    sh(&site.export, "mkdir -m700 private; printf text > private/f; ln private/f public");
    let mount = site.mount("allow_other");
    sh(mount.root(), "stat public private/f");
    assert_eq!(read_as(STRANGER, &[], &mount, "public").unwrap(), b"text");
    assert_eq!(read_as(STRANGER, &[], &mount, "private/f"), Err(Errno::EACCES));
}

#[test]
fn an_open_file_keeps_its_rights_whatever_its_mode_becomes() {
    let site = Site::local();
    sh(&site.export, "printf text | tee read > written; chown 2001 read written");
    let mount = site.mount("allow_other,actimeo=0");
    as_user(OWNER, &[], || {
        let reader = fs::File::open(mount.at("read")).unwrap();
        let writer = open_with(mount.at("written"), libc::O_APPEND);
        sh(mount.root(), "chmod 0 read written");
        assert_eq!(read_range(&reader, 0, 4), b"text");
        assert!(try_lock(&writer, libc::F_WRLCK, 0, 0));
        let mut mapping = Mapping::new(&writer, 4, true);
        mapping.write(0, b"n");
        mapping.sync();
    });
    assert_eq!(fs::read(site.at("written")).unwrap(), b"next");
}

#[test]
fn a_write_removes_a_files_capabilities() {
    let site = Site::local();
    let set = "setfattr -n security.capability -v 0x0100000200040000000000000000000000000000 f";
    sh(&site.export, &format!("touch f; chmod 666 f; {set}"));
    let mount = site.mount("allow_other");
    as_user(STRANGER, &[], || sh(mount.root(), "echo more >> f"));
    assert_eq!(sh(&site.export, "cat f; getfattr -m capability f"), "more\n");
}

#[test]
fn a_path_from_the_top_costs_a_user_no_request() {
    let site = Site::local();
    site.put("file", "text");
    let mount = site.mount("allow_other,actimeo=600");
    let reads = || sh("/", &format!("awk '/^syscr/ {{ print $2 }}' /proc/{}/io", mount.pid()));
    let stat = || as_user(STRANGER, &[], || (0..1000).for_each(|_| _ = size(mount.at("file"))));
    stat();
    let before: u64 = reads().trim().parse().unwrap();
    stat();
    assert!(reads().trim().parse::<u64>().unwrap() - before < 100);
    assert_eq!(names(mount.root()), ["file"]);
    assert_eq!(
        fs::metadata(mount.root()).unwrap().ino(),
        fs::metadata(&site.export).unwrap().ino()
    );
}

#[test]
fn the_top_folder_of_a_shared_mount_follows_the_origin() {
    let site = Site::local();
    site.put("file", "text");
    let mount = site.mount("allow_other,actimeo=600");
    read_as(STRANGER, &[], &mount, "file").unwrap();
    sh(&site.export, "setfacl -m u:2002:- .; mv file moved");
    mount.command(&["refresh"], "");
    assert_eq!(as_user(STRANGER, &[], || errno(fs::metadata(mount.at("moved")))), Errno::EACCES);
    assert_eq!(as_user(OWNER, &[], || errno(fs::metadata(mount.at("file")))), Errno::ENOENT);
    assert_eq!(read_as(OWNER, &[], &mount, "moved").unwrap(), b"text");
}

#[test]
fn without_identities_a_descriptor_outlasts_its_right_but_reaches_no_other_file() {
    let sshfs_options =
        "allow_other,default_permissions,dir_cache=no,attr_timeout=0,entry_timeout=0";
    let site = Site::local().over(Wire { sshfs_options, ..Wire::uncached() });
    ["kept", "replaced"].iter().for_each(|name| site.put(name, "public"));
    let mount = site.mount("allow_other,actimeo=1,nocleaner");
    let [kept, replaced] = ["kept", "replaced"].map(|name| {
        mount.cache(name);
        as_user(2001, &[], || File::open(mount.at(name)).unwrap())
    });
    chmod(mount.at("kept"), 0o600);
    mount.command(&["evict"], "");
    sh(&site.export, "umask 077; echo secret words >draft; mv draft replaced");
    outlast_timeout();
    drop_pages(mount.at("kept"));
    assert_eq!(as_user(2001, &[], || read_range(&kept, 0, 6)), b"public");
    let read = as_user(2001, &[], || std::io::read_to_string(&replaced));
    assert!(!read.is_ok_and(|text| text.contains("secret")));
}

#[test]
fn a_reader_keeps_a_file_that_is_removed_by_someone_who_may_not_read_it() {
    let site = Site::local();
    site.put("file", "text");
    sh(&site.export, "chown 2001 file; chmod 600 file; chmod 777 .");
    let mount = site.mount("allow_other");
    as_user(2001, &[], || mount.read("file"));
    mount.wait_for_copy("file");
    let file = as_user(2001, &[], || File::open(mount.at("file")).unwrap());
    drop_pages(mount.at("file"));
    as_user(2002, &[], || fs::remove_file(mount.at("file")).unwrap());
    fs::remove_file(&mount.copies()[0].0).unwrap();
    as_user(2001, &[], || {
        assert_eq!(read_range(&file, 0, 4), b"text");
        assert_eq!(
            fs::read(format!("/proc/thread-self/fd/{}", file.as_raw_fd())).unwrap(),
            b"text"
        );
    });
}

#[test]
fn root_without_capabilities_gets_what_the_origin_gives_it() {
    let site = Site::local();
    ["secret", "open"].into_iter().for_each(|name| site.put(name, name));
    sh(&site.export, "chown 4242 secret open; chmod 600 secret");
    let mount = site.mount("");
    mount.cache("secret");
    for root in [&site.origin, mount.root()] {
        let may = |command: &str| {
            shell(root, &format!("setpriv --bounding-set=-all --inh-caps=-all {command}"))
                .output()
                .unwrap()
                .status
                .success()
        };
        let commands = [
            "cat open",
            "cat secret",
            "test -r secret",
            "chown 0 secret",
            "chmod 666 open",
            "truncate -s0 open",
        ];
        assert_eq!(commands.map(may), [true, false, false, false, false, false]);
    }
}
