//! Where the log of either program goes. `RUST_LOG` changes how much is logged.

use env_logger::{Builder, Env};
use log::Level;
use std::ffi::CString;
use std::io::Write;
use std::panic;

/// `nearcache` also matches the cleaner's crate. fuser warns of every call that we leave out.
const DEFAULT_FILTER: &str = "warn,nearcache=info,fuser=error";

/// Where log lines go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Destination {
    /// Standard error, with the time on each line.
    Stderr,
    /// syslog, which the journal also reads.
    System,
}

/// Starts the log. Call it once.
pub fn init(destination: Destination) {
    let mut builder: Builder = Builder::from_env(Env::default().default_filter_or(DEFAULT_FILTER));
    match destination {
        Destination::Stderr => builder.format(|out, record| {
            writeln!(out, "{} {} {}", out.timestamp(), record.level(), record.args())
        }),
        Destination::System => {
            // SAFETY: a null name is allowed, and stands for the program's own.
            unsafe { libc::openlog(std::ptr::null(), libc::LOG_PID, libc::LOG_DAEMON) };
            panic::set_hook(Box::new(|panic| log::error!("{panic}")));
            builder.format(|_, record| {
                syslog(record.level(), &record.args().to_string());
                Ok(())
            })
        }
    };
    let _ = builder.try_init();
}

fn syslog(level: Level, message: &str) {
    let priority: i32 = match level {
        Level::Error => libc::LOG_ERR,
        Level::Warn => libc::LOG_WARNING,
        Level::Info => libc::LOG_INFO,
        Level::Debug | Level::Trace => libc::LOG_DEBUG,
    };
    let line: CString = CString::new(message.replace(['\0', '\n'], " ")).unwrap_or_default();
    // SAFETY: the format takes one C string, and `line` is one.
    unsafe { libc::syslog(priority, c"%s".as_ptr(), line.as_ptr()) };
}
