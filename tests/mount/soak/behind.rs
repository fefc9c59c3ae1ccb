//! One mount with `writeback` and a plain folder get the same random calls, while faults strike the sender.
//! After each `sync`, the origin and the mount must equal the plain folder.

use super::faults::{Target, fill};
use crate::rig::*;
use crate::support::close;
use fastrand::Rng;
use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::{Duration, Instant};

/// Both sides change this one, in an outage.
const SHARED: &str = "shared";
const DELAYS: [&str; 4] = ["auto", "auto", "0", "0.2"];

#[derive(Debug)]
enum Call {
    /// With `O_TRUNC`, or else `O_EXCL`.
    Create(PathBuf, bool),
    /// With the seed and the length of the bytes. Without an offset it appends.
    Write(PathBuf, Option<u64>, u64, usize),
    Truncate(PathBuf, u64),
    Chmod(PathBuf, u32),
    Fsync(PathBuf),
    Mkdir(PathBuf),
    Symlink(PathBuf),
    Link(PathBuf, PathBuf),
    Rename(PathBuf, PathBuf),
    Remove(PathBuf),
    Rmdir(PathBuf),
}

impl Call {
    fn make(&self, root: &Path) -> io::Result<()> {
        let open = |path: &Path| File::options().write(true).open(root.join(path));
        match self {
            Call::Create(path, true) => Ok(close(File::create(root.join(path))?)?),
            Call::Create(path, false) => Ok(close(File::create_new(root.join(path))?)?),
            Call::Write(path, offset, seed, length) => {
                let mut file =
                    File::options().write(true).append(offset.is_none()).open(root.join(path))?;
                match offset {
                    Some(offset) => file.write_all_at(&seeded(*seed, *length), *offset)?,
                    None => file.write_all(&seeded(*seed, *length))?,
                }
                Ok(close(file)?)
            }
            Call::Truncate(path, size) => open(path)?.set_len(*size),
            Call::Chmod(path, mode) => {
                fs::set_permissions(root.join(path), Permissions::from_mode(*mode))
            }
            Call::Fsync(path) => open(path)?.sync_all(),
            Call::Mkdir(path) => fs::create_dir(root.join(path)),
            Call::Symlink(path) => symlink("nowhere", root.join(path)),
            Call::Link(from, to) => fs::hard_link(root.join(from), root.join(to)),
            Call::Rename(from, to) => fs::rename(root.join(from), root.join(to)),
            Call::Remove(path) => fs::remove_file(root.join(path)),
            Call::Rmdir(path) => fs::remove_dir(root.join(path)),
        }
    }
}

/// Some calls that a program might make in a row.
fn draw(rng: &mut Rng, has_links: bool) -> Vec<Call> {
    let folder =
        |rng: &mut Rng| (0..rng.u8(1..3)).map(|_| format!("d{}", rng.u8(..3))).collect::<PathBuf>();
    let (one, other) = (folder(rng), folder(rng));
    let [file, second] = [&one, &other].map(|it| {
        if rng.u8(..8) == 0 { Path::new("") } else { it }.join(format!("f{}", rng.u8(..4)))
    });
    let length = if rng.u8(..40) == 0 { rng.usize(1..600 * KIB) } else { rng.usize(1..9000) };
    let (offset, seed, lock) = (rng.u64(..9000), rng.u64(..), one.join("x.lock"));
    let put = |path: &Path, empties| {
        [Call::Create(path.into(), empties), Call::Write(path.into(), Some(0), seed, length)]
    };
    match rng.u8(..30) {
        0..4 => put(&file, true).into(),
        4..7 => put(&one.join("tmp"), true)
            .into_iter()
            .chain([Call::Rename(one.join("tmp"), file)])
            .collect(),
        7 => put(&lock, false).into_iter().chain([Call::Rename(lock.clone(), file)]).collect(),
        8 => put(&lock, false)
            .into_iter()
            .chain(put(&second, true))
            .chain([Call::Remove(lock.clone())])
            .collect(),
        9..11 => [Call::Mkdir(one.clone())]
            .into_iter()
            .chain((0..4).flat_map(|n| put(&one.join(format!("f{n}")), true)))
            .collect(),
        11 => ["f0", "f1", "f2", "f3", "tmp", "s"]
            .map(|it| Call::Remove(one.join(it)))
            .into_iter()
            .chain([Call::Rmdir(one)])
            .collect(),
        12..14 => vec![Call::Write(file, None, seed, length)],
        14..16 => vec![Call::Write(file, Some(offset), seed, length)],
        16 => vec![Call::Truncate(file, offset)],
        17 => vec![Call::Chmod(file, [0o600, 0o644, 0o755][rng.usize(..3)])],
        18 => vec![Call::Chmod(one, [0o700, 0o755][rng.usize(..2)])],
        19 => vec![Call::Fsync(file)],
        20 => vec![Call::Symlink(one.join("s"))],
        21..23 if has_links => vec![Call::Link(file, second)],
        21..26 => vec![Call::Rename(file, second)],
        // The tree stays two folders deep.
        26..28 if one.iter().count() == other.iter().count() => vec![Call::Rename(one, other)],
        _ => vec![Call::Remove(file)],
    }
}

struct Soak<'a> {
    target: &'a Target,
    mount: Mount,
    plain: PathBuf,
    rng: Rng,
    /// What has happened in this round.
    story: Vec<String>,
    calls: u64,
}

impl Soak<'_> {
    /// Gives the call that has failed on the mount alone, which only trouble may cause.
    fn work(&mut self, is_troubled: bool) -> Option<Call> {
        for _ in 0..self.rng.u8(..25) {
            for call in draw(&mut self.rng, self.target.has_identities) {
                let ours = call.make(self.mount.root()).map_err(|error| error.raw_os_error());
                self.story.push(format!("{call:?}: {ours:?}"));
                if is_troubled
                    && matches!(
                        ours,
                        Err(Some(libc::EHOSTDOWN | libc::EIO | libc::ENOSPC | libc::EXDEV))
                    )
                {
                    return Some(call);
                }
                let plain = call.make(&self.plain).map_err(|error| error.raw_os_error());
                // Bare sshfs refuses a rename onto a folder that has entries with EPERM, too.
                let is_sshfs_refusal = !self.target.has_identities
                    && (ours, plain) == (Err(Some(libc::EPERM)), Err(Some(libc::ENOTEMPTY)));
                assert!(ours == plain || is_sshfs_refusal, "{ours:?}, not {plain:?}");
                self.calls += u64::from(ours.is_ok());
            }
            if self.rng.u8(..4) == 0 {
                sleep(Duration::from_millis(self.rng.u64(..120)));
            }
        }
        None
    }

    fn strike(&mut self) {
        let choice = self.rng.u8(..8);
        self.story.push(format!("strike {choice}"));
        match choice {
            0 => self.mount.crash(),
            1 => {
                self.mount.kill();
                self.mount.start();
            }
            2 => {
                // It may give up while the origin is away.
                nearcache().arg("reload").arg(self.mount.root()).output().unwrap();
                self.mount.find_daemon_again();
            }
            _ => {}
        }
    }

    /// Says whether both sides have changed the shared file.
    fn quarrel(&mut self) -> bool {
        let is_saved = fs::write(self.mount.at(SHARED), format!("ours {}", self.calls)).is_ok();
        // Its size tells it from the last one.
        let size = fs::metadata(self.plain.join(SHARED)).unwrap().len() as usize % 500 + 30;
        for root in [&self.target.site.export, &self.plain] {
            fs::write(root.join(SHARED), "t".repeat(size)).unwrap();
        }
        self.story.push(format!("both write: {is_saved}"));
        is_saved
    }

    fn round(&mut self) {
        let (target, trouble) = (self.target, self.rng.u8(..8));
        let set_trouble = |on| match trouble {
            0 | 1 => (target.cut)(target, on),
            2 => fill(&target.site.at("filler"), on),
            _ => {}
        };
        self.story = vec![format!("trouble {trouble}")];
        self.work(false);
        set_trouble(true);
        let ours = (trouble == 0 && self.quarrel()).then(|| format!("ours {}", self.calls));
        let failed = self.work(trouble < 3);
        self.strike();
        set_trouble(false);
        if trouble < 2 {
            wait_within(seconds(60), "the origin", || {
                let _ = nix::sys::statvfs::statvfs(self.mount.root());
                self.mount.status()["state"] == "online"
            });
        }
        if failed.is_none() && trouble > 2 {
            self.work(false);
            self.strike();
        }
        let output =
            nearcache().args(["sync", "--timeout", "120"]).arg(self.mount.root()).output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert_eq!(said.lines().count(), if ours.is_some() { 2 } else { 0 }, "{said}");
        if let Some(ours) = ours {
            let copies = names(&target.site.export).into_iter().map(|it| it.into_string().unwrap());
            let copy =
                copies.into_iter().find(|name| name.starts_with("shared.conflict-")).expect(&said);
            assert_eq!(fs::read_to_string(target.site.at(&copy)).unwrap(), ours);
            wait_until("the copy to show", || fs::remove_file(self.mount.at(&copy)).is_ok());
            self.mount.send_pending();
        }
        match failed {
            // It may have landed in part.
            Some(Call::Write(path, ..)) if self.plain.join(&path).is_file() => {
                fs::write(self.plain.join(&path), fs::read(target.site.at(&path)).unwrap())
                    .unwrap();
            }
            Some(call) if snapshot(&target.site.export) != snapshot(&self.plain) => {
                drop(call.make(&self.plain))
            }
            _ => {}
        }
        assert_same_tree(&target.site.export, &self.plain);
        assert_eq!(self.mount.status()["pending_changes"], 0);
        if trouble == 0 {
            wait_until("theirs to show", || {
                fs::read(self.mount.at(SHARED)).ok() == fs::read(self.plain.join(SHARED)).ok()
            });
        }
        // After an outage the mount may show a call that has failed as it was before, until its timeout.
        if trouble < 3 {
            happens_within(seconds(20), || {
                try_snapshot(self.mount.root()).ok() == Some(snapshot(&self.plain))
            });
        }
        assert_same_tree(self.mount.root(), &self.plain);
    }
}

impl Drop for Soak<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- the last round ---\n{}", self.story.join("\n"));
        }
    }
}

pub fn soak(target: &Target) {
    let (site, length) = (&target.site, seconds(setting("NEARCACHE_SOAK_SECONDS", 8)));
    let (plain, rng) = (site.scratch.folder("plain"), Rng::with_seed(setting("NEARCACHE_SEED", 1)));
    [&plain, &site.export].into_iter().for_each(|root| put_old(root.join(SHARED), "old"));
    let launch = Launch { origin: target.origins[1].clone(), ..site.launch("writeback,actimeo=3") };
    let mount = launch.patience(length + seconds(300)).start();
    let (mut soak, began, mut rounds) =
        (Soak { target, mount, plain, rng, story: Vec::new(), calls: 0 }, Instant::now(), 0);
    snapshot(soak.mount.root());
    while began.elapsed() < length {
        let delay = format!("writeback_delay={}", DELAYS[soak.rng.usize(..DELAYS.len())]);
        run(nearcache().arg("set").arg(soak.mount.root()).arg(delay));
        soak.round();
        rounds += 1;
    }
    println!("{rounds} rounds, and {} calls that changed something", soak.calls);
    assert!(soak.calls > 0);
}
