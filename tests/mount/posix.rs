//! Each operation gives through the mount what it gives in a plain folder.

use crate::rig::*;
use crate::support::*;
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, RenameFlags, copy_file_range, renameat2};
use nix::sys::statvfs::statvfs;
use nix::unistd::{Whence, lseek};
use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fmt::Debug;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirEntryExt, FileExt, MetadataExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;

/// Does `work` in a plain folder and in a mount. Results and trees must agree, on the origin too.
pub fn agree<T: PartialEq + Debug>(work: impl Fn(&Path) -> T) {
    let site = Site::local();
    let plain = site.scratch.folder("plain");
    // With long timeouts, no expiry can cover for a change that the cache missed.
    let mut mount = site.mount("allow_other,actimeo=600");
    assert_eq!(work(mount.root()), work(&plain));
    assert_same_tree(&site.export, &plain);
    assert_same_tree(mount.root(), &plain);
    mount.remount();
    assert_same_tree(mount.root(), &plain);
}

fn as_in_a_plain_folder(script: &str) {
    let prelude = "refused() { if \"$@\" 2>&1; then exit 1; fi; }\n";
    agree(|root| sh(root, &format!("{prelude}{script}")));
}
cases!(as_in_a_plain_folder:
    basic_changes = "mkdir -p a/b; echo one > a/b/f; echo two >> a/b/f; cat a/b/f; mv a/b c; ls -R
        truncate -s 2 c/f; cat c/f; truncate -s 9 c/f; od -c c/f; echo x > c/f; sync c/f c; cat c/f
        ln -s c/f l; cat l; chmod 640 c/f; stat -c '%a %s %h' c/f; stat -c %h . a; rmdir a; stat -c %h .",
    errors = "mkdir -p d/e; touch f; refused rmdir d; refused mkdir f; refused cat d; refused ls f/x
        refused mv -T f d; refused ln d l; refused unlink d; refused touch $(printf %0256d 1)
        refused dd of=f conv=excl if=/dev/null; ln -s loop loop; refused cat loop",
    hard_links = "echo one > a; mkdir d; ln a d/b; cat d/b; echo two >> d/b; cat a; test a -ef d/b
        chmod 600 a; stat -c '%h %a %s' a d/b; rm a; stat -c %h d/b; cat d/b; ln d/b c; mv c e; cat e",
    special_files = "mkfifo p; mknod c c 1 3; mknod b b 259 70000; stat -c '%F %t %T' p c b
        echo through > p & cat p; wait",
    owners_and_setuid = "echo x > f; chmod 6777 f; chown 2001:2002 f; stat -c '%a %u %g' f; chmod 6777 f
        setpriv --reuid 2003 --regid 2003 --clear-groups sh -c 'echo y >> f'; stat -c %a f
        ln -s f l; chown -h 7:8 l; stat -c '%u %g' l f; mkdir d; chown :9 d; chmod 2775 d; mkdir d/e",
    nanosecond_times = "echo x > f; touch -d @1000000000.123456789 f; stat -c '%.9X %.9Y' f
        touch -m -d @-86400.5 f; stat -c '%.9X %.9Y' f; ln -s f l; touch -h -d @5000000000.000000001 l
        stat -c %.9Y l; cp -p f g; stat -c %.9Y g",
    xattrs = "touch f; refused getfattr -n user.a f; setfattr -n user.a -v 1 f; getfattr -d f
        setfattr -n user.a -v 0x00ff f; setfattr -n user.empty f; setfattr -n user.big -v $(printf %03000d 1) f
        mv f g; getfattr -d -e hex g; setfattr -x user.a g; refused setfattr -x user.a g; getfattr -d g",
    acls = "mkdir d; setfacl -m u:2001:rwx -m d:u:2001:rw d; umask 077; touch d/f; mkdir d/e; touch g
        getfacl -n d d/f d/e; stat -c %a d d/f g; chmod 600 d/f; getfacl -n d/f; setfacl -b d; getfacl -n d",
    fallocate = "seq 100000 > f; cksum f; fallocate -p -o 5000 -l 100000 f; cksum f
        fallocate -z -o 200000 -l 999 f; cksum f; fallocate -l 1M f; cksum f; fallocate -n -l 2M f; stat -c %s f",
    direct_and_synchronous_io = "seq 200000 > f; dd if=f of=g bs=64K oflag=direct status=none
        dd if=g bs=64K iflag=direct status=none | cksum; dd if=f of=h bs=100K oflag=sync status=none; cksum h",
    running_programs = "cp /bin/echo p; ./p one; printf '#!/bin/sh\\necho two' > s; refused env ./s
        chmod +x s; ./s; cp /bin/basename p; ./p a/three",
);

#[test]
fn paths_may_be_deeper_than_path_max() {
    let site = Site::local();
    let mut mount = site.mount("");
    let descend = "n=$(printf %0200d 1); for _ in {1..30}; do mkdir -p $n; cd -P $n; done";
    sh(mount.root(), &format!("{descend}; echo deep > f; mv f g"));
    assert_eq!(sh(&site.export, &format!("{descend}; cat g")), "deep\n");
    mount.remount();
    assert_eq!(sh(mount.root(), &format!("{descend}; cat g")), "deep\n");
    sh(mount.root(), "rm -r ./*");
    assert!(names(&site.export).is_empty());
}

#[test]
fn names_are_any_bytes() {
    let odd: [&[u8]; 7] = [b"\xff\xfe", b"a\nb", b" ", b"-rf", b"a\\x41", b"'\"%_", &[0xe9; 255]];
    agree(|root| {
        for name in odd.map(OsStr::from_bytes) {
            fs::create_dir(root.join(name)).unwrap();
            fs::write(root.join(name).join(name), name.as_bytes()).unwrap();
        }
        names(root)
    });
}

#[test]
fn sockets_connect() {
    agree(|root| {
        let listener = UnixListener::bind(root.join("socket")).unwrap();
        UnixStream::connect(root.join("socket")).unwrap().write_all(b"hello").unwrap();
        std::io::read_to_string(listener.accept().unwrap().0).unwrap()
    });
}

fn rename_with(root: &Path, from: &str, to: &str, flags: RenameFlags) -> nix::Result<()> {
    renameat2(AT_FDCWD, &root.join(from), AT_FDCWD, &root.join(to), flags)
}

#[test]
fn rename_flags_work() {
    agree(|root| {
        sh(root, "echo a > a; echo bb > b; mkdir d; echo c > d/c; cat a b d/c");
        let steps = [
            ("a", "b", RenameFlags::RENAME_NOREPLACE),
            ("a", "b", RenameFlags::RENAME_EXCHANGE),
            ("a", "d", RenameFlags::RENAME_EXCHANGE),
            ("a", "absent", RenameFlags::RENAME_EXCHANGE),
            ("b", "new", RenameFlags::RENAME_NOREPLACE),
        ];
        steps.map(|(from, to, flags)| (rename_with(root, from, to, flags), snapshot(root)))
    });
}

#[test]
fn copy_file_range_and_hole_seeking_work() {
    agree(|root| {
        let (from, to) = (open_rw(root.join("from")), open_rw(root.join("to")));
        from.write_all_at(&seeded(1, 64 * KIB), MIB as u64).unwrap();
        from.set_len(3 * MIB as u64).unwrap();
        let seeks = [
            lseek(&from, 0, Whence::SeekData),
            lseek(&from, MIB as i64, Whence::SeekHole),
            lseek(&from, 2 * MIB as i64, Whence::SeekData),
        ];
        to.write_all_at(&seeded(2, 100 * KIB), 0).unwrap();
        let copied = copy_file_range(&from, Some(&mut (MIB as i64)), &to, Some(&mut 77), 50_000);
        (seeks, copied)
    });
}

#[test]
fn an_open_file_survives_unlink_and_rename_over() {
    let site = Site::local();
    let files = Numbered::put(&site, 3, MIB);
    let mount = site.mount("actimeo=1");
    files.check(&mount, 2);
    let [unlinked, replaced] = ["0", "1"].map(|name| File::open(mount.at(name)).unwrap());
    let written = open_rw(mount.at("2"));
    sh(mount.root(), "rm 0 2; echo new > new; mv new 1");
    outlast_timeout();
    assert_bytes(&read_range(&unlinked, 0, MIB), &files.bytes(0));
    assert_bytes(&read_range(&replaced, 0, MIB), &files.bytes(1));
    written.write_all_at(b"still", 3).unwrap();
    written.set_len(8).unwrap();
    assert_eq!(read_range(&written, 3, 5), b"still");
    let meta = written.metadata().unwrap();
    assert_eq!((meta.len(), meta.nlink()), (8, 0));
    assert_eq!(mount.text("1"), "new\n");
    assert_eq!(names(&site.export), ["1"]);
}

#[test]
fn a_cached_file_open_for_reading_survives_unlink_and_eviction() {
    let site = Site::local();
    let files = Numbered::put(&site, 1, MIB);
    outlast_timeout();
    let mount = site.mount("actimeo=1");
    files.cache_all(&mount);
    drop_pages(mount.at("0"));
    let file = File::open(mount.at("0")).unwrap();
    fs::remove_file(&mount.copies()[0].0).unwrap();
    fs::remove_file(mount.at("0")).unwrap();
    outlast_timeout();
    assert_bytes(&read_range(&file, 0, MIB), &files.bytes(0));
}

#[test]
fn hard_links_on_the_origin_share_one_node_and_one_copy() {
    let site = Site::local();
    site.put("a", seeded(1, MIB));
    sh(&site.export, "mkdir d; ln a d/b");
    outlast_timeout();
    let mount = site.mount("actimeo=600");
    assert_bytes(&mount.cache("a"), &mount.cache("d/b"));
    assert_eq!(mount.copies().len(), 1);
    assert_eq!(mount.stat("bytes_from_origin"), MIB as u64);
    assert_eq!(sh(mount.root(), "test a -ef d/b; echo new > a; cat d/b"), "new\n");
}

#[test]
fn equal_inode_numbers_on_two_submounts_are_two_files() {
    let site = Site::local();
    for name in ["export/a", "export/b"] {
        sh(site.scratch.disk(name, "tmpfs", 1), "pwd > f; ln f g");
    }
    let mount = site.mount("");
    assert_same_tree(mount.root(), &site.export);
    sh(mount.root(), "test ! a/f -ef b/f");
}

#[test]
fn a_listing_stays_whole_while_the_folder_changes() {
    let site = Site::on_disk("tmpfs", 16);
    sh(&site.export, "touch keep{1..3000} drop{1..3000}");
    let mount = site.mount("actimeo=1");
    let mut seen = BTreeSet::new();
    for (n, entry) in fs::read_dir(mount.root()).unwrap().enumerate() {
        assert!(seen.insert(entry.unwrap().file_name()), "a name came twice");
        if n == 100 {
            sh(mount.root(), "rm drop{1..1500}; touch new{1..500}");
            sh(&site.export, "rm drop{1501..3000}");
            outlast_timeout();
            names(mount.root());
        }
    }
    let kept = seen.iter().filter(|name| name.as_bytes().starts_with(b"keep"));
    assert_eq!(kept.count(), 3000);
}

#[test]
fn inode_numbers_are_stable_and_distinct() {
    let site = Site::sshfs();
    Numbered::put(&site, 20, 10);
    let mount = site.mount("actimeo=1");
    let inode = |name: &OsStr| fs::metadata(mount.at(name)).unwrap().ino();
    let listed: Vec<_> = fs::read_dir(mount.root()).unwrap().map(Result::unwrap).collect();
    let listed: Vec<_> = listed.into_iter().map(|entry| (entry.file_name(), entry.ino())).collect();
    assert_eq!(listed.iter().map(|entry| entry.1).collect::<BTreeSet<_>>().len(), 20);
    sh(mount.root(), "echo more >> 1; chmod 600 2; mv 3 x; mv x 3");
    site.link().remount();
    outlast_timeout();
    wait_until("the origin", || mount.at("0").exists());
    for (name, number) in listed {
        assert_eq!(inode(&name), number, "{name:?}");
    }
}

#[test]
fn xattrs_and_their_absence_are_cached() {
    let site = Site::local();
    sh(&site.export, "touch f; setfattr -n user.a -v 1 f");
    let mount = site.mount("actimeo=600");
    let look = || sh(mount.root(), "getfattr -d f; getfattr -n user.b f 2>&1 || true");
    let (first, calls) = (look(), mount.stat("origin_calls"));
    assert!(first.contains("user.a=\"1\"") && first.contains("No such attribute"));
    assert_eq!((look(), mount.stat("origin_calls")), (first, calls));
}

#[test]
fn what_the_origin_lacks_gives_the_origins_error() {
    let site = Site::sshfs();
    sh(&site.export, "touch a b");
    let mount = site.mount("");
    let attempts = |root: &Path| {
        let script = "exec 2>&1; setfattr -n user.a -v 1 a || mkfifo p || fallocate -l 9 a || true";
        (sh(root, script), rename_with(root, "a", "b", RenameFlags::RENAME_EXCHANGE))
    };
    assert_eq!(attempts(mount.root()), attempts(&site.origin));
}

#[test]
fn statfs_describes_the_origin() {
    let site = Site::on_disk("tmpfs", 24);
    let mount = site.mount("");
    let figures = |path: &Path| {
        let disk = statvfs(path).unwrap();
        (disk.blocks() * disk.fragment_size(), disk.files(), disk.name_max())
    };
    assert_eq!(figures(mount.root()), figures(&site.export));
}

#[test]
fn a_read_only_mount_changes_nothing() {
    let site = Site::local();
    site.put("file", "text");
    let mount = site.mount("ro");
    assert_eq!(errno(fs::write(mount.at("file"), "")), Errno::EROFS);
    assert_eq!(errno(fs::create_dir(mount.at("folder"))), Errno::EROFS);
    assert_eq!(mount.text("file"), "text");
}
