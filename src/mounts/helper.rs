//! fusermount3, which mounts and unmounts for ordinary users.

use std::process::{Command, Output, Stdio};

pub(super) const NO_HELPER: &str = "cannot run fusermount3; install the fuse3 package";

pub(super) fn fusermount() -> Command {
    let mut command: Command = Command::new("fusermount3");
    command.env("LC_ALL", "C");
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped());
    command
}

/// What a failed fusermount3 said, as one line.
pub(super) fn complaint(output: &Output) -> String {
    match String::from_utf8_lossy(&output.stderr).trim() {
        "" => format!("fusermount3 failed ({})", output.status),
        said => said.replace('\n', "; "),
    }
}
