//! The change feed: its record format, the watcher that writes it and the reader that follows it.

pub(crate) mod record;
pub(crate) mod watch;
