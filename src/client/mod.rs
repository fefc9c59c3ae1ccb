//! Origins by URL. The system's own *client* mounts one, out of sight, and again after a lost connection.

mod answers;
pub(crate) mod askpass;
mod attempt;
mod backoff;
mod cifs;
mod command;
mod owner;
mod url;

pub(crate) use answers::Terminal;
pub(crate) use backoff::Backoff;
pub(crate) use owner::Client;
pub(crate) use url::{Url, url_for_address};
