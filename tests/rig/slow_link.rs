//! Mounts a local folder through real sshfs and sftp-server, joined by a slow link that counts.
//!
//! The link is a pair of pipes, so no server, key or port is needed. It runs in the foreground until
//! the mount is unmounted. Killing it is a dropped connection.

use anyhow::{Context, Result};
use clap::Parser;
use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::mman::{MapFlags, ProtFlags, mmap};
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, BufReader, Read, Write};
use std::num::NonZeroUsize;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitCode, Stdio};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

const SFTP_READ: u8 = 5;
const SFTP_DATA: u8 = 103;
/// Length, type, request id and data length come before the bytes of a DATA packet.
const DATA_HEADER: usize = 13;
const SERVERS: [&str; 4] = [
    "/usr/lib/openssh/sftp-server",
    "/usr/libexec/openssh/sftp-server",
    "/usr/lib/ssh/sftp-server",
    "/usr/libexec/sftp-server",
];

/// Mount EXPORT at MOUNTPOINT through sshfs on a slow link.
#[derive(Parser)]
struct Args {
    export: PathBuf,
    mountpoint: PathBuf,
    /// A folder. `counts` holds five native u64: requests, bytes to the server, bytes from it, READ
    /// requests, file bytes read. `sshfs.pid` names the client. While `stall` exists, nothing is delivered.
    state: PathBuf,
    /// Round-trip time in milliseconds
    #[arg(long, default_value_t = 10.0)]
    rtt_ms: f64,
    /// Rate of each direction in Mbit/s
    #[arg(long, default_value_t = 1000.0)]
    mbit: f64,
    /// More options for sshfs
    #[arg(short)]
    options: Vec<String>,
}

/// The layout of the `counts` file.
#[repr(C)]
struct Counts {
    requests: AtomicU64,
    bytes_up: AtomicU64,
    bytes_down: AtomicU64,
    reads: AtomicU64,
    data_bytes: AtomicU64,
}

impl Counts {
    /// An existing file keeps its figures, so they run on across a remount.
    fn map(path: &Path) -> Result<&'static Counts> {
        const SIZE: NonZeroUsize = NonZeroUsize::new(size_of::<Counts>()).unwrap();
        let file: File =
            File::options().read(true).write(true).create(true).truncate(false).open(path)?;
        file.set_len(SIZE.get() as u64)?;
        let access: ProtFlags = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        // SAFETY: the mapping is aligned, large enough and never unmapped; any bytes are valid counts.
        Ok(unsafe { mmap(None, SIZE, access, MapFlags::MAP_SHARED, &file, 0)?.cast().as_ref() })
    }

    fn request(&self, packet: &[u8]) {
        self.requests.fetch_add(1, Relaxed);
        self.bytes_up.fetch_add(packet.len() as u64, Relaxed);
        if packet.get(4) == Some(&SFTP_READ) {
            self.reads.fetch_add(1, Relaxed);
        }
    }

    fn reply(&self, packet: &[u8]) {
        self.bytes_down.fetch_add(packet.len() as u64, Relaxed);
        if packet.get(4) == Some(&SFTP_DATA) {
            let data: usize = packet.len().saturating_sub(DATA_HEADER);
            self.data_bytes.fetch_add(data as u64, Relaxed);
        }
    }
}

/// One direction of the link.
#[derive(Clone)]
struct Wire {
    delay: Duration,
    time_per_megabyte: Duration,
    stall: PathBuf,
}

impl Wire {
    /// Carries packets on two threads: one stamps each with its time of arrival, one delivers it then.
    fn carry(
        self,
        from: impl Read + AsFd + Send + 'static,
        mut to: impl Write + AsFd + Send + 'static,
        count: impl Fn(&[u8]) + Send + 'static,
    ) {
        for pipe in [from.as_fd(), to.as_fd()] {
            // Only saves context switches, so a refusal does no harm.
            let _ = fcntl(pipe, FcntlArg::F_SETPIPE_SZ(1 << 20));
        }
        let (send, in_flight) = mpsc::channel::<(Instant, Vec<u8>)>();
        thread::spawn(move || {
            let mut from = BufReader::new(from);
            let mut sent: Instant = Instant::now();
            while let Ok(packet) = read_packet(&mut from) {
                count(&packet);
                let sending: Duration = self.time_per_megabyte.mul_f64(packet.len() as f64 / 1e6);
                sent = sent.max(Instant::now()) + sending;
                if send.send((sent + self.delay, packet)).is_err() {
                    break;
                }
            }
        });
        thread::spawn(move || {
            for (due, packet) in in_flight {
                thread::sleep(due.saturating_duration_since(Instant::now()));
                while self.stall.exists() {
                    thread::sleep(Duration::from_millis(10));
                }
                if to.write_all(&packet).is_err() {
                    break;
                }
            }
        });
    }
}

/// One SFTP packet, its length included.
fn read_packet(from: &mut impl Read) -> io::Result<Vec<u8>> {
    let mut head: [u8; 4] = [0; 4];
    from.read_exact(&mut head)?;
    let mut packet: Vec<u8> = vec![0; 4 + u32::from_be_bytes(head) as usize];
    packet[..4].copy_from_slice(&head);
    from.read_exact(&mut packet[4..])?;
    Ok(packet)
}

fn piped(command: &mut Command) -> io::Result<Child> {
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()
}

fn main() -> Result<ExitCode> {
    let args: Args = Args::parse();
    fs::create_dir_all(&args.state).context("cannot make the state folder")?;
    let counts: &Counts = Counts::map(&args.state.join("counts"))?;
    let wire: Wire = Wire {
        delay: Duration::try_from_secs_f64(args.rtt_ms / 2000.0).context("bad --rtt-ms")?,
        time_per_megabyte: Duration::try_from_secs_f64(8.0 / args.mbit).context("bad --mbit")?,
        stall: args.state.join("stall"),
    };
    let mut source: OsString = OsString::from("slow-link:");
    source.push(args.export.canonicalize().context("cannot find EXPORT")?);

    let program: &str = SERVERS
        .into_iter()
        .find(|path| Path::new(path).exists())
        .context("sftp-server is not installed; run scripts/setup")?;
    let mut server: Child = piped(&mut Command::new(program))?;
    let mut client: Child = piped(
        Command::new("sshfs")
            .args([&source, args.mountpoint.as_os_str()])
            .args(["-f", "-o", "passive"])
            .args(args.options.iter().flat_map(|option| ["-o", option])),
    )
    .context("cannot start sshfs; run scripts/setup")?;
    fs::write(args.state.join("sshfs.pid"), client.id().to_string())?;

    wire.clone().carry(
        client.stdout.take().context("no pipe from sshfs")?,
        server.stdin.take().context("no pipe to sftp-server")?,
        |packet| counts.request(packet),
    );
    wire.carry(
        server.stdout.take().context("no pipe from sftp-server")?,
        client.stdin.take().context("no pipe to sshfs")?,
        |packet| counts.reply(packet),
    );
    let unmounted: bool = client.wait()?.success();
    server.kill()?;
    server.wait()?;
    Ok(ExitCode::from(u8::from(!unmounted)))
}
