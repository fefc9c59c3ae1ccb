//! What the server must hold in one folder, and whether it does.

use super::records::{LINE, RECORD};
use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;

pub const NAMES: [&str; 4] = ["log", "old", "draft", "link"];
const CALLS_SHOWN: usize = 12;

#[derive(Clone, Default)]
pub struct Version {
    pub file: u32,
    pub bytes: Arc<Vec<u8>>,
}

pub type State = BTreeMap<&'static str, Version>;

/// The state after the last call that was acknowledged, and after the one that has failed since, if any.
#[derive(Default)]
pub struct Model {
    pub acknowledged: State,
    pub attempted: Option<State>,
    /// The calls so far, to explain a finding.
    pub calls: Vec<String>,
}

impl Model {
    pub fn check(&self, folder: &Path) -> Result<(), String> {
        for name in NAMES {
            let found = match std::fs::read(folder.join(name)) {
                Err(error) if error.kind() == ErrorKind::NotFound => None,
                result => Some(result.map_err(|error| format!("cannot read {name}: {error}"))?),
            };
            let old = self.acknowledged.get(name);
            let new = self.attempted.as_ref().map_or(old, |state| state.get(name));
            if !is_between(found.as_deref(), old, new) {
                let (has, had) = (found.as_ref().map(Vec::len), old.map(|it| it.bytes.len()));
                let contrast =
                    contrast(&found.unwrap_or_default(), old.map_or(&[], |it| &it.bytes));
                return Err(format!(
                    "the server's {name} has {has:?} bytes, not {had:?}; {contrast}"
                ));
            }
        }
        Ok(())
    }

    pub fn last_calls(&self) -> String {
        let last = &self.calls[self.calls.len().saturating_sub(CALLS_SHOWN)..];
        last.iter().flat_map(|call| ["\n    ", call]).collect()
    }
}

/// Names the first record that differs.
pub fn contrast(got: &[u8], want: &[u8]) -> String {
    let at = got.iter().zip(want).take_while(|(one, other)| one == other).count() / RECORD * RECORD;
    let line = |bytes: &[u8]| bytes[at..bytes.len().min(at + LINE)].escape_ascii().to_string();
    format!("at {at} it has \"{}\" for \"{}\"", line(got), line(want))
}

/// Whether a call that turns `old` into `new` can leave this, if any part of it may have been made.
fn is_between(found: Option<&[u8]>, old: Option<&Version>, new: Option<&Version>) -> bool {
    let Some(found) = found else {
        // sshfs and NFS move an open file aside before they rename another over it.
        return old.zip(new).is_none_or(|(old, new)| old.file != new.file);
    };
    if [old, new].into_iter().flatten().any(|version| **version.bytes == *found) {
        return true;
    }
    let Some(new) = new.filter(|new| old.is_none_or(|old| old.file == new.file)) else {
        return false;
    };
    let (old, new) = (old.map_or(&[][..], |old| &old.bytes), &new.bytes);
    // Nothing beyond the old end was acknowledged, so that is left to the readers.
    let is_explained = |at: usize| [old[at], new[at]].contains(&found[at]);
    (old.len()..=new.len()).contains(&found.len()) && (0..old.len()).all(is_explained)
}
