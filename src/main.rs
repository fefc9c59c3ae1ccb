//! The `nearcache` program.

use std::process::ExitCode;

fn main() -> ExitCode {
    nearcache::cli::run()
}
