//! Scratch folders and the filesystems mounted in them.

use super::process::run;
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sched::{CloneFlags, unshare};
use nix::unistd::geteuid;
use std::cell::Cell;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

const PREFIX: &str = "nearcache-test-";

/// A folder that every user can enter. It goes on drop, with all that is mounted in it.
pub struct Scratch(PathBuf);

impl Scratch {
    pub fn new() -> Scratch {
        isolate_thread();
        let folder = tempfile::Builder::new().prefix(PREFIX).tempdir().unwrap();
        fs::set_permissions(&folder, Permissions::from_mode(0o755)).unwrap();
        Scratch(folder.keep().canonicalize().unwrap())
    }

    pub fn root(&self) -> &Path {
        &self.0
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.join(name)
    }

    /// Makes a folder and returns its path.
    pub fn folder(&self, name: impl AsRef<Path>) -> PathBuf {
        fs::create_dir_all(self.path(&name)).unwrap();
        self.path(name)
    }

    /// Mounts a new filesystem on the folder `name`: tmpfs, overlay, or any that mkfs can put on a
    /// loop device.
    pub fn disk(&self, name: &str, kind: &str, megabytes: u64) -> PathBuf {
        let target = self.folder(name);
        let beside = |suffix: &str| format!("{name}.{suffix}");
        let mut mount = Command::new("mount");
        match kind {
            "tmpfs" => mount.args([&format!("-osize={megabytes}M,mode=755"), "tmpfs"]),
            "overlay" => {
                let base = self.disk(&beside("base"), "ext4", megabytes);
                let layers = ["lowerdir", "upperdir", "workdir"]
                    .map(|layer| format!("{layer}={}", self.folder(base.join(layer)).display()));
                mount.args(["-o", &layers.join(","), "overlay"])
            }
            _ => {
                let image = self.path(beside("img"));
                let file = File::create(&image).unwrap();
                file.set_len(megabytes << 20).unwrap();
                let tuning: &[&str] = match kind {
                    // Small disks default to small blocks, and root's reserve blurs "full".
                    "ext4" => &["-b4096", "-I256", "-m0"],
                    _ => &[],
                };
                run(Command::new(format!("mkfs.{kind}")).args(tuning).arg(&image));
                mount.arg("-oloop").arg(image)
            }
        };
        run(mount.args(["-t", kind]).arg(&target));
        target
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        for point in mount_points().iter().rev() {
            if point.starts_with(&self.0) {
                detach(point);
            }
        }
        // A cleaner that is just leaving may still write here.
        super::happens_within(super::seconds(2), || fs::remove_dir_all(&self.0).is_ok());
    }
}

/// Tests are threads of one process. If they shared descriptors, each program that one test starts
/// would flush and briefly hold the open files of all the others. A mount namespace keeps tests out
/// of each other's `status`, and leaves no mount behind even if the run is killed.
fn isolate_thread() {
    thread_local!(static ISOLATED: Cell<bool> = const { Cell::new(false) });
    if ISOLATED.replace(true) {
        return;
    }
    unshare(CloneFlags::CLONE_FILES).unwrap();
    if geteuid().is_root() {
        unshare(CloneFlags::CLONE_FS | CloneFlags::CLONE_NEWNS).unwrap();
        let private = MsFlags::MS_REC | MsFlags::MS_PRIVATE;
        mount(None::<&str>, "/", None::<&str>, private, None::<&str>).unwrap();
        // Our copy of someone's FUSE mount would keep its daemon alive after they unmount it.
        let needed = [std::env::temp_dir(), super::nearcache_path()];
        for (point, kind) in mount_table().iter().rev() {
            if kind.starts_with("fuse.") && !needed.iter().any(|path| path.starts_with(point)) {
                let _ = umount2(point, MntFlags::MNT_DETACH);
            }
        }
    }
}

/// Mount points and their filesystem types, oldest first.
pub fn mount_table() -> Vec<(PathBuf, String)> {
    let table = fs::read("/proc/thread-self/mounts").unwrap();
    let entry = |line: &str| {
        let mut fields = line.split(' ').skip(1);
        let point = [("\\040", " "), ("\\011", "\t"), ("\\012", "\n"), ("\\134", "\\")]
            .iter()
            .fold(fields.next()?.to_owned(), |text, (code, letter)| text.replace(code, letter));
        Some((PathBuf::from(point), fields.next()?.to_owned()))
    };
    let table = String::from_utf8_lossy(&table);
    table.lines().filter_map(entry).collect()
}

fn mount_points() -> Vec<PathBuf> {
    mount_table().into_iter().map(|entry| entry.0).collect()
}

/// Does not touch the mount, so it answers for a dead or hung one too.
pub fn is_mounted(path: impl AsRef<Path>) -> bool {
    mount_points().iter().any(|point| point == path.as_ref())
}

/// Fails whatever waits on the mount and takes it away, busy or not.
pub fn detach(path: &Path) {
    if umount2(path, MntFlags::MNT_FORCE | MntFlags::MNT_DETACH).is_err() {
        let _ = Command::new("fusermount3").arg("-quz").arg(path).status();
    }
}
