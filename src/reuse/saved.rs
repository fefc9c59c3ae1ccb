//! The history as a file: its fields as postcard writes them, then a checksum.

use super::judge::Judge;
use super::sample::{File, Time};
use super::trials::{QUARTERS, Trial};
use crate::quota::protocol::open_regular;
use serde::{Deserialize, Serialize};
use std::fs;
use std::io::{self, Write};
use std::path::Path;
use twox_hash::XxHash3_64;

/// Seeds the checksum, so that a file with other fields counts as damaged. Raise it when they change.
const EDITION: u64 = 1;

#[derive(Serialize, Deserialize)]
struct Saved {
    now: Time,
    grain: u64,
    read: f64,
    trials: [Trial; QUARTERS.len()],
    files: Vec<(Time, File)>,
}

fn checksum(bytes: &[u8]) -> [u8; 8] {
    XxHash3_64::oneshot_with_seed(EDITION, bytes).to_le_bytes()
}

pub(super) fn encode(judge: &Judge) -> io::Result<Vec<u8>> {
    let saved = Saved {
        now: judge.sample.now,
        grain: judge.sample.grain,
        read: judge.read,
        trials: judge.trials.clone(),
        files: judge.sample.iter().map(|(time, file)| (time, *file)).collect(),
    };
    let mut bytes = postcard::to_stdvec(&saved).map_err(io::Error::other)?;
    bytes.extend(checksum(&bytes));
    Ok(bytes)
}

pub(super) fn decode(bytes: &[u8]) -> Option<Judge> {
    let (fields, _) = bytes.split_last_chunk().filter(|(fields, sum)| checksum(fields) == **sum)?;
    let Saved { now, grain, read, trials, files } = postcard::from_bytes(fields).ok()?;
    let mut judge = Judge::default();
    (judge.sample.now, judge.sample.grain) = (now, grain);
    (judge.saved, judge.read, judge.trials) = (now, read, trials);
    files.into_iter().for_each(|(time, file)| judge.sample.put(time, file));
    Some(judge)
}

/// In place, since a full disk may have no room for a second one. A crash meanwhile loses only the history.
pub(super) fn write(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut options = fs::File::options();
    open_regular(path, options.write(true).create(true).truncate(true))?.write_all(bytes)
}
