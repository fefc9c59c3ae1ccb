//! Threads: a pool that grows with the calls in flight, and a timer that feeds it.

mod pool;
mod timer;

pub(crate) use pool::spawn;
pub(crate) use timer::after;

type Job = Box<dyn FnOnce() + Send>;

/// Starts a named thread that lives as long as the mount.
pub(crate) fn service(name: &str, body: impl FnOnce() + Send + 'static) {
    if let Err(error) = std::thread::Builder::new().name(name.to_owned()).spawn(body) {
        log::error!("cannot start the {name} thread: {error}");
    }
}
