//! What commands have pinned and unpinned, by path, and the file `ID/pins` that keeps it.

use crate::control::message::TextPath;
use crate::copies::NodeId;
use crate::quota::protocol::open_regular;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::ops::Bound;
use std::path::{Path, PathBuf};

const PINS_FILE: &str = "pins";
const DRAFT_FILE: &str = "pins.new";

/// It holds for a path and all under it, down to the next rule.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Rule {
    pub pinned: bool,
    /// The node that had the path, by which a rename is found.
    pub node: Option<NodeId>,
}

/// The file has one of these on each line, so damage costs only the lines that it hits.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Line {
    Source(String),
    Lost,
    Rule { path: TextPath, pinned: bool, node: Option<u64> },
}

#[derive(Default)]
pub(super) struct PinList {
    /// The origin's filesystem that the paths are on.
    pub source: Option<String>,
    /// How often the metadata store has been started anew since it last had these pins.
    pub losses: u64,
    pub rules: BTreeMap<PathBuf, Rule>,
}

impl PinList {
    /// Whether the nearest rule at or above `path` pins it. `None` if there is none.
    pub fn pins(&self, path: &Path) -> Option<bool> {
        path.ancestors().find_map(|above| self.rules.get(above)).map(|rule| rule.pinned)
    }

    /// Replaces all rules at and under `path`.
    pub fn set(&mut self, path: &Path, rule: Rule) {
        let from_here = self.rules.range::<Path, _>((Bound::Included(path), Bound::Unbounded));
        let under: Vec<_> =
            from_here.map(|it| it.0).take_while(|it| it.starts_with(path)).cloned().collect();
        under.iter().for_each(|below| _ = self.rules.remove(below));
        if self.pins(path).unwrap_or(false) != rule.pinned {
            self.rules.insert(path.to_owned(), rule);
        }
    }

    pub fn read(id_dir: &Path) -> io::Result<PinList> {
        let (mut list, mut bytes) = (PinList::default(), Vec::new());
        match open_regular(&id_dir.join(PINS_FILE), File::options().read(true)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(list),
            file => file?.read_to_end(&mut bytes)?,
        };
        for line in bytes.split(|&byte| byte == b'\n').flat_map(serde_json::from_slice) {
            match line {
                Line::Source(source) => list.source = Some(source),
                Line::Lost => list.losses = 1,
                Line::Rule { path, pinned, node } => {
                    list.rules.insert(path.0, Rule { pinned, node: node.map(NodeId) });
                }
            }
        }
        Ok(list)
    }

    /// Empty if there is no rule.
    pub fn encode(&self) -> String {
        if self.rules.is_empty() {
            return String::new();
        }
        let head = [self.source.clone().map(Line::Source), (self.losses > 0).then_some(Line::Lost)];
        let rules = self.rules.iter().map(|(path, rule)| Line::Rule {
            path: TextPath(path.clone()),
            pinned: rule.pinned,
            node: rule.node.map(|id| id.0),
        });
        let lines = head.into_iter().flatten().chain(rules);
        lines.flat_map(|line| serde_json::to_string(&line)).map(|line| line + "\n").collect()
    }
}

/// Replaces the file in one step with what [`PinList::encode`] gave.
pub(super) fn write(id_dir: &Path, text: &str) -> io::Result<()> {
    let (path, draft) = (id_dir.join(PINS_FILE), id_dir.join(DRAFT_FILE));
    if text.is_empty() {
        return fs::remove_file(path);
    }
    open_regular(&draft, File::options().write(true).create(true).truncate(true))
        .and_then(|mut file| file.write_all(text.as_bytes()).and_then(|()| file.sync_data()))
        .and_then(|()| fs::rename(&draft, path))
        .inspect_err(|_| _ = fs::remove_file(&draft))
}
