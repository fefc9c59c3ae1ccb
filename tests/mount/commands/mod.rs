//! The `nearcache` program as an administrator meets it.

mod access_log;
mod cache_folder;
mod fstab;
mod outage;
mod pins;
mod record;
mod reports;
mod start;
mod steering;
mod stop;
mod urls;
mod users;
mod warm;

use crate::rig::*;
use serde_json::Value;
use std::path::Path;
use std::process::Command;

/// Runs a command that must end with `status`, and returns its complaints.
#[track_caller]
fn fails(status: i32, command: &mut Command) -> String {
    let output = command.output().unwrap();
    let complaints = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(status), "{command:?}: {complaints}");
    complaints
}

/// Runs a command that must end with `status` and one line that holds `words`.
#[track_caller]
fn refused(status: i32, command: &mut Command, words: &str) {
    let line = fails(status, command);
    assert!(line.contains(words) && line.lines().count() == 1, "{command:?}: {line}");
}

#[track_caller]
fn json(command: &mut Command) -> Value {
    serde_json::from_str(&run(command)).unwrap()
}

#[track_caller]
fn state(mount: &Mount, name: &str) -> String {
    mount.file_status(name)["state"].as_str().unwrap().into()
}

#[track_caller]
fn set(mount: &Mount, setting: &str) {
    run(nearcache().arg("set").arg(mount.root()).arg(setting));
}

/// `nearcache mount` without `-f`.
fn in_background(launch: &Launch) -> Command {
    let foreground = launch.to_command();
    let mut command = Command::new(foreground.get_program());
    command.args(foreground.get_args().filter(|word| *word != "-f"));
    command
}

#[track_caller]
fn unmount(mountpoint: &Path) {
    run(nearcache().arg("unmount").arg(mountpoint));
}

/// A column of `findmnt` for the mount on top.
#[track_caller]
fn findmnt(column: &str, mountpoint: &Path) -> String {
    let found = json(Command::new("findmnt").args(["-J", "-o", column, "-M"]).arg(mountpoint));
    let top = found["filesystems"].as_array().unwrap().last().unwrap();
    top[column].as_str().unwrap().into()
}

#[track_caller]
fn assert_flags(mountpoint: &Path, wanted: &str) {
    let flags = findmnt("vfs-options", mountpoint);
    let flags: Vec<_> = flags.split(',').filter(|flag| !flag.ends_with("atime")).collect();
    assert_eq!(flags.join(","), wanted);
}
