//! The command line: one file per command.

mod child;
pub mod cleaner_args;
mod evict;
mod generate;
pub mod logging;
mod mount;
mod output;
mod path_list;
mod pending;
mod record;
mod refresh;
mod reload;
mod salvage;
mod serve;
mod set;
mod stats;
mod status;
mod sync;
mod targets;
mod unmount;
mod usage;
mod verify;
mod warm;
mod watch;

pub use crate::config::default_cache_dir;
pub use crate::names::Snapshot;

use crate::client::askpass;
use crate::mounts::{WATCHDOG_COMMAND, Watchdog};
use clap::{CommandFactory, Parser, Subcommand};
use std::env;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::process::ExitCode;
use usage::Usage;

/// Give a slow folder (NFS, SMB, sshfs) the speed of a local disk
#[derive(Parser)]
#[command(name = "nearcache", version, after_help = EXAMPLES)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

const EXAMPLES: &str = "\
Examples:
  nearcache mount sftp://me@server/~/work ~/work -o writeback
  nearcache mount /mnt/nfs /mnt/fast -o max_size=100G
  nearcache warm --pin /mnt/fast/models
  nearcache stats --watch /mnt/fast

Exit status: 0 done, 1 failed, 2 wrong usage.";

#[derive(Subcommand)]
enum Command {
    Mount(mount::Args),
    Unmount(unmount::Args),
    Reload(reload::Args),
    Status(status::Args),
    Stats(stats::Args),
    Sync(sync::Args),
    Pending(pending::Args),
    Warm(warm::Args),
    Record(record::Args),
    Evict(evict::Args),
    Refresh(refresh::Args),
    Verify(verify::Args),
    Set(set::Args),
    Watch(watch::Args),
    Generate(generate::Args),
    Serve(serve::Args),
    #[command(name = WATCHDOG_COMMAND, hide = true)]
    Watchdog,
}

/// Runs the command that the process's arguments name.
pub fn run() -> ExitCode {
    let mut words: Vec<OsString> = env::args_os().collect();
    if let Some(code) = askpass::run(&words) {
        return code;
    }
    let from_mount8: bool = is_mount8_form(words.get(1..).unwrap_or_default());
    if from_mount8 {
        words.insert(1, "mount".into());
    }
    let outcome: anyhow::Result<()> = match Arguments::parse_from(words).command {
        Command::Mount(args) if from_mount8 => mount::run(args.without_mount8_additions()),
        Command::Mount(args) => mount::run(args),
        Command::Unmount(args) => unmount::run(args),
        Command::Reload(args) => reload::run(args),
        Command::Serve(args) => match serve::run(args) {
            Ok(code) => return code,
            Err(error) => Err(error),
        },
        Command::Watchdog => Watchdog::run().map_err(Into::into),
        Command::Status(args) => status::run(args),
        Command::Stats(args) => stats::run(args),
        Command::Sync(args) => sync::run(args),
        Command::Pending(args) => pending::run(args),
        Command::Warm(args) => warm::run(args),
        Command::Record(args) => match record::run(args) {
            Ok(ended) => return ended.follow(),
            Err(error) => Err(error),
        },
        Command::Evict(args) => evict::run(args),
        Command::Refresh(args) => refresh::run(args),
        Command::Verify(args) => verify::run(args),
        Command::Set(args) => set::run(args),
        Command::Watch(args) => watch::run(args),
        Command::Generate(args) => generate::run(args, Arguments::command()),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if error.is::<output::ReaderLeft>() => ExitCode::SUCCESS,
        Err(error) => {
            output::complain(format_args!("{error:#}"));
            ExitCode::from(if error.is::<Usage>() { 2 } else { 1 })
        }
    }
}

/// Whether this is `ORIGIN MOUNTPOINT -o OPTIONS`, as opposed to a command, perhaps misspelt.
fn is_mount8_form(words: &[OsString]) -> bool {
    let [first, _, ..] = words else {
        return false;
    };
    let is_command: bool = first == "help" || first.to_str().is_some_and(Command::has_subcommand);
    let has_options: bool = words.iter().any(|word| word.as_bytes().starts_with(b"-o"));
    !is_command && (has_options || first.as_bytes().contains(&b'/'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_commands_are_well_defined() {
        Arguments::command().debug_assert();
    }

    #[test]
    fn a_misspelt_command_is_not_taken_for_an_origin() {
        for (line, wanted) in [
            ("/nfs /fast", true),
            ("nfs fast -o ro", true),
            ("mount /nfs /fast -o ro", false),
            ("stauts /fast", false),
            ("/nfs", false),
        ] {
            let words: Vec<OsString> = line.split(' ').map(OsString::from).collect();
            assert_eq!(is_mount8_form(&words), wanted, "{line}");
        }
    }
}
