//! Running programs, acting as another user, and looking into processes.

use super::wait::{DEADLINE, happens_within};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::fs;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::OnceLock;
use std::time::Duration;

static PROGRAM: OnceLock<PathBuf> = OnceLock::new();

/// Makes the rig run this `nearcache`, and the cleaner beside it, instead of the one built with it.
pub fn use_program(path: PathBuf) {
    PROGRAM.set(path).expect("the program has been chosen already");
}

pub fn nearcache_path() -> PathBuf {
    PROGRAM.get().cloned().unwrap_or_else(|| env!("CARGO_BIN_EXE_nearcache").into())
}

pub fn cleaner_path() -> PathBuf {
    nearcache_path().with_file_name("nearcache-cleaner")
}

pub fn nearcache() -> Command {
    Command::new(nearcache_path())
}

/// Runs a program that must succeed, and returns what it printed.
#[track_caller]
pub fn run(command: &mut Command) -> String {
    let output = match command.output() {
        Ok(output) => output,
        Err(error) => panic!("cannot run {command:?}: {error}; scripts/setup installs the tools"),
    };
    let printed = String::from_utf8_lossy(&output.stdout).into_owned();
    let complaints = String::from_utf8_lossy(&output.stderr);
    let status = output.status;
    assert!(status.success(), "{command:?}: {status}\n{printed}{complaints}");
    printed
}

/// A bash script that runs in `folder` and stops at its first failure.
pub fn shell(folder: impl AsRef<Path>, script: &str) -> Command {
    let mut command = Command::new("bash");
    // The script changes folder itself, since a hung mount would block the spawn.
    command.args(["-euo", "pipefail", "-c", &format!("cd \"$0\"\n{script}")]);
    command.arg(folder.as_ref()).env("LC_ALL", "C");
    command
}

/// Runs [`shell`], which must succeed.
#[track_caller]
pub fn sh(folder: impl AsRef<Path>, script: &str) -> String {
    run(&mut shell(folder, script))
}

/// A running program that is killed on drop, or when the thread that started it ends.
pub struct Process(pub Child);

impl Process {
    #[track_caller]
    pub fn spawn(command: &mut Command) -> Process {
        // SAFETY: prctl and signal are safe to call between fork and exec.
        unsafe {
            command.pre_exec(|| {
                // Whatever started the tests may ignore these, as nohup does.
                libc::signal(libc::SIGHUP, libc::SIG_DFL);
                libc::signal(libc::SIGINT, libc::SIG_DFL);
                Ok(set_pdeathsig(Signal::SIGKILL)?)
            })
        };
        match command.stdin(Stdio::null()).spawn() {
            Ok(child) => Process(child),
            Err(error) => panic!("cannot start {command:?}: {error}"),
        }
    }

    pub fn pid(&self) -> u32 {
        self.0.id()
    }

    pub fn is_running(&mut self) -> bool {
        self.0.try_wait().unwrap().is_none()
    }

    /// `None` if it still runs after `limit`.
    pub fn exit_within(&mut self, limit: Duration) -> Option<ExitStatus> {
        happens_within(limit, || !self.is_running());
        self.0.try_wait().unwrap()
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        self.exit_within(DEADLINE).expect("the program did not end")
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        self.exit_within(Duration::from_secs(5));
    }
}

#[track_caller]
pub fn signal(pid: u32, signal: Signal) {
    kill(Pid::from_raw(pid as i32), signal).unwrap();
}

/// Runs `work` on a thread whose uid and gid are `id`. Programs that it starts are that user's too.
pub fn as_user<T: Send>(id: u32, groups: &[u32], work: impl FnOnce() -> T + Send) -> T {
    let become_user = || {
        // SAFETY: `groups` outlives the call. Unlike libc's wrappers, these change one thread only.
        let results = unsafe {
            [
                libc::syscall(libc::SYS_setgroups, groups.len(), groups.as_ptr()),
                libc::syscall(libc::SYS_setresgid, id, id, id),
                libc::syscall(libc::SYS_setresuid, id, id, id),
            ]
        };
        assert_eq!(results, [0; 3], "this test needs root");
        work()
    };
    std::thread::scope(|scope| scope.spawn(become_user).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// A figure in bytes from `/proc/PID/status`, such as `VmRSS` or `VmHWM`.
pub fn memory(pid: u32, field: &str) -> u64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status.lines().find(|line| line.starts_with(field)).unwrap();
    let kilobytes: u64 = line.split_whitespace().nth(1).unwrap().parse().unwrap();
    kilobytes << 10
}

/// User and system time of all the process's threads.
pub fn cpu_time(pid: u32) -> Duration {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
    let fields = stat.rsplit_once(") ").unwrap().1.split(' ');
    let ticks = fields.skip(11).take(2).map(|n| n.parse::<u64>().unwrap());
    Duration::from_millis(ticks.sum::<u64>() * 10)
}

/// A live process's parent, and when it began.
pub fn family(pid: u32) -> Option<(u32, u64)> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let fields: Vec<_> = stat.rsplit_once(") ")?.1.split(' ').collect();
    (!["Z", "X"].contains(&fields[0]))
        .then(|| (fields[1].parse().unwrap(), fields[19].parse().unwrap()))
}

/// What each descriptor of the process points to.
pub fn descriptors(pid: u32) -> Vec<PathBuf> {
    let entries = fs::read_dir(format!("/proc/{pid}/fd")).unwrap().flatten();
    entries.flat_map(|fd| fs::read_link(fd.path())).collect()
}

/// The live processes of `program` that have `argument` on their command line.
pub fn processes(program: &str, argument: &Path) -> Vec<u32> {
    let matching = |entry: fs::DirEntry| {
        let pid: u32 = entry.file_name().to_str()?.parse().ok()?;
        let line = fs::read_to_string(entry.path().join("cmdline")).ok()?;
        let mut words = line.split('\0').map(Path::new);
        (words.next()?.ends_with(program) && words.any(|word| word == argument)).then_some(pid)
    };
    let entries = fs::read_dir("/proc").unwrap().flatten();
    entries.filter_map(matching).collect()
}

/// A file of `/proc/PID`, or nothing if the process has ended.
pub fn process_file(pid: u32, name: &str) -> String {
    String::from_utf8_lossy(&fs::read(format!("/proc/{pid}/{name}")).unwrap_or_default()).into()
}

/// The processes that have `text` in their command line, and their descendants.
pub fn processes_under(text: &str) -> Vec<u32> {
    let entries = fs::read_dir("/proc").unwrap().flatten();
    let pids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    let line = |pid| std::iter::successors(Some(pid), |pid| Some(family(*pid)?.0));
    pids.filter(|pid| line(*pid).any(|pid| process_file(pid, "cmdline").contains(text))).collect()
}
