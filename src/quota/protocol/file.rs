//! Careful access to the protocol's files, which other programs write too.

use crate::text::escape;
use std::fs::{self, File, Metadata, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;

/// No valid line of `.FULL` or `control` comes near this.
pub(super) const MAX_LINE: usize = 1024;

/// Opens a regular file. It follows no symlink and does not hang on a FIFO.
pub(crate) fn open(path: &Path, options: &mut OpenOptions) -> io::Result<File> {
    let file: File =
        options.mode(0o600).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(path)?;
    if !file.metadata()?.is_file() {
        let message: String = format!("{} is not a regular file", escape(path));
        return Err(io::Error::new(io::ErrorKind::InvalidData, message));
    }
    Ok(file)
}

/// Opens a file of records for reading and appending, and creates it if need be.
pub(super) fn open_records(path: &Path) -> io::Result<File> {
    open(path, File::options().read(true).append(true).create(true))
}

/// The attributes of `path` itself, or `None` if there is no such file.
pub(super) fn look(path: &Path) -> io::Result<Option<Metadata>> {
    match fs::symlink_metadata(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// Whether `path` still names the open file.
pub(super) fn is_at(file: &File, path: &Path) -> io::Result<bool> {
    let held: Metadata = file.metadata()?;
    Ok(look(path)?.is_some_and(|named| (named.dev(), named.ino()) == (held.dev(), held.ino())))
}

/// Appends a whole line or nothing, and does not run it into a line that was left unfinished.
pub(super) fn append_line(mut file: &File, line: &str) -> io::Result<()> {
    let length: u64 = file.metadata()?.len();
    let mut last: [u8; 1] = [b'\n'];
    file.read_at(&mut last, length.saturating_sub(1))?;
    let lead: &str = if last == [b'\n'] { "" } else { "\n" };
    file.write_all(format!("{lead}{line}\n").as_bytes()).inspect_err(|_| drop(file.set_len(length)))
}

/// Digits only: `str::parse` would take a sign too.
pub(super) fn number(text: &str) -> Option<u64> {
    text.bytes().all(|byte| byte.is_ascii_digit()).then(|| text.parse().ok())?
}

pub(super) fn warn_of_skipped(path: &Path, lines: u64) {
    if lines > 0 {
        let path: String = escape(path);
        log::warn!("skipped {lines} garbled or oversized line(s) in {path}");
    }
}
