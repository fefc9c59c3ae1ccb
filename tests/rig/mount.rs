//! A running nearcache mount, which checks the daemon's health on its way out.

use super::*;
use nix::mount::{MntFlags, umount2};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use std::ffi::OsString;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread;
use std::time::Duration;

/// How to start a mount. Change the fields, then [`Launch::start`].
#[derive(Clone, Debug)]
pub struct Launch {
    pub origin: PathBuf,
    pub mountpoint: PathBuf,
    pub cache_dir: PathBuf,
    pub cache_id: String,
    /// `min_free` is zero unless named here, so that a full scratch disk changes no result.
    pub options: String,
    /// The program, after any wrapper that execs it: `env`, `prlimit`, `setpriv`.
    pub command: Vec<OsString>,
    /// After this long the mount counts as hung, and the daemon is killed.
    pub patience: Duration,
}

impl Launch {
    pub fn new(origin: &Path, mountpoint: &Path, cache_dir: &Path, options: &str) -> Launch {
        Launch {
            origin: origin.into(),
            mountpoint: mountpoint.into(),
            cache_dir: cache_dir.into(),
            cache_id: "test".into(),
            options: options.into(),
            command: vec![nearcache_path().into()],
            patience: seconds(setting("NEARCACHE_TEST_PATIENCE", 180)),
        }
    }

    pub fn under(mut self, wrapper: &[&str]) -> Launch {
        self.command.splice(..0, wrapper.iter().map(OsString::from));
        self
    }

    pub fn patience(mut self, patience: Duration) -> Launch {
        self.patience = patience;
        self
    }

    /// The command line that [`Launch::start`] runs.
    pub fn to_command(&self) -> Command {
        let (cache_dir, id) = (self.cache_dir.display(), &self.cache_id);
        let mut options = format!("cache_dir=\"{cache_dir}\",cache_id={id}");
        if !self.options.contains("min_free") {
            options += ",min_free=0";
        }
        if !self.options.is_empty() {
            options += &format!(",{}", self.options);
        }
        let mut command = Command::new(&self.command[0]);
        command.args(&self.command[1..]).args(["mount", "-f"]);
        command.args([&self.origin, &self.mountpoint]);
        command.args(["-o", &options]);
        command
    }

    #[track_caller]
    pub fn start(self) -> Mount {
        // Outlasts a local disk's clock step, so that files just put there have a settled ctime.
        thread::sleep(Duration::from_millis(25));
        let mut mount =
            Mount { launch: self, log: tempfile::NamedTempFile::new().unwrap(), daemon: None };
        mount.start();
        mount
    }
}

struct Daemon {
    /// Dropping this calls off the watchdog.
    watchdog: Sender<()>,
    /// The holder.
    process: Process,
    /// The pid of the one that serves, once it has been looked for.
    serving: AtomicU32,
}

pub struct Mount {
    /// Changes take effect at the next start.
    pub launch: Launch,
    log: tempfile::NamedTempFile,
    daemon: Option<Daemon>,
}

impl Mount {
    /// Starts the daemon again after [`Mount::unmount`] or [`Mount::kill`].
    #[track_caller]
    pub fn start(&mut self) {
        assert!(self.daemon.is_none(), "already mounted");
        let log = File::options().append(true).open(&self.log).unwrap();
        let mut command = self.launch.to_command();
        let mut process = Process::spawn(command.stdout(log.try_clone().unwrap()).stderr(log));
        let watchdog = self.watch(process.pid());
        wait_until("the mount to serve", || {
            assert!(process.is_running(), "the daemon ended at its start");
            self.is_serving()
        });
        self.daemon = Some(Daemon { watchdog, process, serving: 0.into() });
    }

    /// A dead mount is listed too, but only a live one can answer statfs or give another error.
    fn is_serving(&self) -> bool {
        let ours = (self.root().to_owned(), "fuse.nearcache".to_owned());
        let listed = || mount_table().contains(&ours);
        let dead = [nix::errno::Errno::ENOTCONN, nix::errno::Errno::ECONNABORTED];
        listed()
            && match nix::sys::statfs::statfs(self.root()) {
                Ok(found) => found.filesystem_type() == nix::sys::statfs::FUSE_SUPER_MAGIC,
                Err(error) => !dead.contains(&error) && listed(),
            }
    }

    fn watch(&self, pid: u32) -> Sender<()> {
        let (watchdog, called_off) = mpsc::channel();
        let (patience, root) = (self.launch.patience, self.root().to_owned());
        thread::spawn(move || {
            if called_off.recv_timeout(patience) == Err(RecvTimeoutError::Timeout) {
                eprintln!("the mount counts as hung after {patience:?}; killing the daemon");
                let _ = kill(Pid::from_raw(pid as i32), Signal::SIGKILL);
                // A daemon that is stuck on its origin cannot die, so free its callers as well.
                let _ = umount2(&root, MntFlags::MNT_FORCE);
            }
        });
        watchdog
    }

    /// Checks for leaked descriptors, unmounts, and checks that the daemon ends well.
    #[track_caller]
    pub fn unmount(&mut self) {
        self.assert_no_leak();
        run(self.nearcache().arg("unmount").arg(self.root()));
        self.assert_clean_exit();
    }

    /// For a test that has itself told the daemon to leave.
    #[track_caller]
    pub fn assert_clean_exit(&mut self) {
        let status = self.wait_for_exit();
        assert!(status.success(), "the daemon ended with {status}");
        let ours = (self.root().to_owned(), "fuse.nearcache".to_owned());
        assert!(!mount_table().contains(&ours), "the mount is still there");
    }

    #[track_caller]
    pub fn wait_for_exit(&mut self) -> ExitStatus {
        self.daemon.take().expect("not mounted").process.wait()
    }

    #[track_caller]
    pub fn reload(&mut self) {
        let before = self.pid();
        self.command(&["reload"], "");
        self.find_daemon_again();
        assert_ne!(self.pid(), before);
    }

    /// `kill -9` of the serving process. Returns when another serves.
    #[track_caller]
    pub fn crash(&mut self) {
        let before = self.pid();
        signal(before, Signal::SIGKILL);
        wait_until("a successor", || {
            assert!(self.daemon.as_mut().unwrap().process.is_running(), "the mount has ended");
            self.find_daemon_again();
            let status = self.nearcache().args(["status", "--json"]).output().unwrap().stdout;
            let status: Value = serde_json::from_slice(&status).unwrap_or_default();
            let mut mounts = status["mounts"].as_array().into_iter().flatten();
            self.pid() != before && mounts.any(|mount| mount["pid"] == self.pid())
        });
    }

    /// For a test that has itself had another process take over.
    pub fn find_daemon_again(&self) {
        self.daemon.as_ref().expect("not mounted").serving.store(0, Relaxed);
    }

    #[track_caller]
    pub fn remount(&mut self) {
        self.unmount();
        self.start();
    }

    /// `kill -9` of the holder, which ends the serving process too. The dead mount point stays.
    #[track_caller]
    pub fn kill(&mut self) {
        let (serving, mut daemon) = (self.pid(), self.daemon.take().expect("not mounted"));
        assert!(daemon.process.is_running(), "the daemon had ended already");
        signal(daemon.process.pid(), Signal::SIGKILL);
        daemon.process.wait();
        wait_until("the serving process to end", || family(serving).is_none());
        // Its files are closed with its last thread, unless one is stuck on the origin.
        let threads = || fs::read_dir(format!("/proc/{serving}/task")).map_or(0, Iterator::count);
        happens_within(seconds(5), || threads() <= 1);
    }

    /// An idle daemon holds nothing on the origin and no copy.
    #[track_caller]
    pub fn assert_no_leak(&mut self) {
        let daemon = self.daemon.as_mut().expect("not mounted");
        assert!(daemon.process.is_running(), "the daemon died");
        let origin = &self.launch.origin;
        let mut folders =
            ["files", "partial", "pinned"].map(|name| self.id_dir().join(name)).to_vec();
        folders.push(origin.clone());
        let mut held = Vec::new();
        let idle = happens_within(DEADLINE, || {
            held = descriptors(self.pid());
            held.retain(|path| folders.iter().any(|folder| path.starts_with(folder)));
            // A covered origin can be reached only through a descriptor.
            held.retain(|path| !(path == origin && origin == self.root()));
            held.is_empty()
        });
        assert!(idle, "the daemon leaked descriptors: {held:?}");
    }

    /// The program that this mount runs, without its wrapper.
    fn nearcache(&self) -> Command {
        Command::new(self.launch.command.last().unwrap())
    }

    pub fn holder_pid(&self) -> u32 {
        self.daemon.as_ref().expect("not mounted").process.pid()
    }

    /// That of the serving process: the holder's youngest child. Early releases have no holder.
    pub fn pid(&self) -> u32 {
        let (holder, serving) = (self.holder_pid(), &self.daemon.as_ref().unwrap().serving);
        if serving.load(Relaxed) == 0 {
            let started = |pid| Some((family(pid).filter(|it| it.0 == holder)?.1, pid));
            let youngest =
                processes("nearcache", Path::new("serve")).into_iter().filter_map(started).max();
            serving.store(youngest.map_or(holder, |it| it.1), Relaxed);
        }
        serving.load(Relaxed)
    }

    pub fn root(&self) -> &Path {
        &self.launch.mountpoint
    }

    pub fn at(&self, name: impl AsRef<Path>) -> PathBuf {
        self.root().join(name)
    }

    #[track_caller]
    pub fn read(&self, name: impl AsRef<Path>) -> Vec<u8> {
        match fs::read(self.at(&name)) {
            Ok(bytes) => bytes,
            Err(error) => panic!("cannot read {:?}: {error}", name.as_ref()),
        }
    }

    #[track_caller]
    pub fn text(&self, name: impl AsRef<Path>) -> String {
        String::from_utf8(self.read(name)).unwrap()
    }

    /// Reads a file and waits until its copy is complete.
    #[track_caller]
    pub fn cache(&self, name: impl AsRef<Path>) -> Vec<u8> {
        let bytes = self.read(&name);
        self.wait_for_copy(name);
        bytes
    }

    #[track_caller]
    pub fn wait_for_copy(&self, name: impl AsRef<Path>) {
        let what = format!("a complete copy of {:?}", name.as_ref());
        wait_until(&what, || self.file_status(&name)["state"] == "complete");
    }

    /// All that the daemon has logged, over all its starts.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap()).into_owned()
    }

    /// How many lines of the log contain `words`.
    pub fn logged(&self, words: &str) -> usize {
        self.log().lines().filter(|line| line.contains(words)).count()
    }

    /// Runs `nearcache VERB PATH` on a path in the mount. It must succeed.
    #[track_caller]
    pub fn command(&self, verb: &[&str], name: impl AsRef<Path>) -> String {
        run(self.nearcache().args(verb).arg(self.at(name)))
    }

    /// With `writeback`, waits until the origin has everything. Without it, that must take no waiting.
    #[track_caller]
    pub fn send_pending(&self) {
        if self.launch.options.contains("writeback") {
            self.command(&["sync", "--timeout", "120"], "");
        }
    }

    /// This mount's entry in `status --json`.
    #[track_caller]
    pub fn status(&self) -> Value {
        let all = json(self.nearcache().args(["status", "--json"]));
        let mut mounts = all["mounts"].as_array().unwrap().iter();
        let ours = mounts.find(|mount| mount["pid"] == self.pid());
        ours.expect("status does not list the mount").clone()
    }

    /// One file's entry in `status --json PATH`.
    #[track_caller]
    pub fn file_status(&self, name: impl AsRef<Path>) -> Value {
        json(self.nearcache().args(["status", "--json"]).arg(self.at(name)))["files"][0].take()
    }

    #[track_caller]
    pub fn stats(&self) -> Value {
        json(self.nearcache().args(["stats", "--json"]).arg(self.root()))
    }

    /// One counter of [`Mount::stats`].
    #[track_caller]
    pub fn stat(&self, counter: &str) -> u64 {
        self.stats()[counter].as_u64().expect("no such counter")
    }

    /// `CACHE_DIR/ID`.
    pub fn id_dir(&self) -> PathBuf {
        self.launch.cache_dir.join(&self.launch.cache_id)
    }

    /// A value from the file `ID/status`.
    pub fn status_file(&self, key: &str) -> Option<String> {
        let status = fs::read_to_string(self.id_dir().join("status")).ok()?;
        let mut pairs = status.lines().filter_map(|line| line.split_once(' '));
        pairs.find(|pair| pair.0 == key).map(|pair| pair.1.into())
    }

    pub fn used_pages(&self) -> Option<u64> {
        self.status_file("used_pages")?.parse().ok()
    }

    /// The complete copies, with their sizes.
    pub fn copies(&self) -> Vec<(PathBuf, u64)> {
        files_under(self.id_dir().join("files"))
    }

    /// The complete copy that holds these bytes.
    pub fn copy_of(&self, bytes: &[u8]) -> Option<PathBuf> {
        let mut paths = self.copies().into_iter().map(|copy| copy.0);
        paths.find(|path| fs::read(path).is_ok_and(|found| found == bytes))
    }
}

#[track_caller]
fn json(command: &mut Command) -> Value {
    serde_json::from_str(&run(command)).unwrap()
}

impl Drop for Mount {
    fn drop(&mut self) {
        use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
        let failed_before = thread::panicking();
        let checks = catch_unwind(AssertUnwindSafe(|| {
            if !failed_before {
                if self.daemon.is_some() {
                    self.unmount();
                }
                let panicked = self.logged("panicked") > 0;
                assert!(!panicked, "the daemon panicked");
            }
        }));
        if failed_before || checks.is_err() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            let tail = lines[lines.len().saturating_sub(60)..].join("\n");
            eprintln!("--- log of {:?} ---\n{tail}\n---", self.launch.options);
        }
        if self.daemon.is_some() {
            detach(self.root());
        }
        if let Err(panic) = checks {
            resume_unwind(panic);
        }
    }
}
