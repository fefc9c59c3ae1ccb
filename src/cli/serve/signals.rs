//! Turns SIGINT, SIGTERM and SIGHUP into a call on an ordinary thread.
//!
//! This uses a handler. Blocking the signals and waiting for them would be shorter, but every
//! program that the daemon starts would inherit the block.

use nix::errno::Errno;
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};
use std::io::{self, Read};
use std::os::fd::IntoRawFd;
use std::sync::atomic::{AtomicI32, Ordering};
use std::thread;

/// The pipe through which the handler wakes the thread.
static WAKE: AtomicI32 = AtomicI32::new(-1);

extern "C" fn wake(signal: i32) {
    let errno: i32 = Errno::last_raw();
    let byte: u8 = signal as u8;
    // SAFETY: `write` may be called in a handler, and reads the one byte that it is given.
    unsafe { libc::write(WAKE.load(Ordering::Relaxed), (&raw const byte).cast(), 1) };
    Errno::set_raw(errno);
}

extern "C" fn ignore(_: i32) {}

pub(super) fn on_termination(action: fn()) -> io::Result<()> {
    SigSet::empty().thread_set_mask()?;
    let (mut reader, writer) = io::pipe()?;
    WAKE.store(writer.into_raw_fd(), Ordering::Relaxed);
    thread::Builder::new().name("signals".into()).spawn(move || {
        let mut byte: [u8; 1] = [0];
        while reader.read_exact(&mut byte).is_ok() {
            let name: &str =
                Signal::try_from(i32::from(byte[0])).map_or("a signal", Signal::as_str);
            log::info!("stopping on {name}");
            action();
        }
    })?;
    let handler: SigAction =
        SigAction::new(SigHandler::Handler(wake), SaFlags::SA_RESTART, SigSet::empty());
    // SAFETY: `wake` does only what is allowed in a handler, and the action that is put back is
    // one that runs no code.
    unsafe {
        sigaction(Signal::SIGINT, &handler)?;
        sigaction(Signal::SIGTERM, &handler)?;
        // A limit on the size of files then gives an error, for the crash state as for the cache.
        sigaction(
            Signal::SIGXFSZ,
            &SigAction::new(SigHandler::Handler(ignore), SaFlags::SA_RESTART, SigSet::empty()),
        )?;
        let before: SigAction = sigaction(Signal::SIGHUP, &handler)?;
        // We run under nohup.
        if matches!(before.handler(), SigHandler::SigIgn) {
            sigaction(Signal::SIGHUP, &before)?;
        }
    }
    Ok(())
}
