//! Reads records from a source that is not trusted to write good ones.

use super::{Change, HELLO_NAMES, NANOS_PER_SECOND, Now, Record, Seen, Timed, VERSION, What};
use crate::lines::{Line, Lines};
use crate::text::unescape;
use std::ffi::{OsStr, OsString};
use std::io::{self, BufRead};
use std::path::{Component, Path, PathBuf};

/// Several times a path of `PATH_MAX` bytes with every one escaped.
pub(super) const MAX_LINE: usize = 64 << 10;

pub(crate) struct Reader<R>(Lines<R>);

impl<R: BufRead> Reader<R> {
    pub fn new(input: R) -> Self {
        Reader(Lines::new(input, MAX_LINE))
    }

    /// `None` at the end of the input. A line that is garbled, oversized, cut short or names
    /// something outside the export may have stood for any change, so it reads as `Overflow`.
    pub fn next_record(&mut self) -> io::Result<Option<Record>> {
        Ok(self.0.next_line()?.map(|line| match line {
            Line::Whole(line) => record(line).unwrap_or(Record::Overflow),
            Line::Unfinished(_) | Line::Oversized => Record::Overflow,
        }))
    }
}

fn record(line: &[u8]) -> Option<Record> {
    let line: &str = str::from_utf8(line).ok()?;
    // A stray carriage return would otherwise turn a change into one of another name.
    if line.contains(char::is_control) {
        return None;
    }
    match first_word(line) {
        ("hello", rest) => hello(rest),
        ("beat", "") => Some(Record::Beat),
        ("failed", reason) => Some(Record::Failed { reason: reason.to_owned() }),
        ("attr", rest) => change(What::Attributes, rest),
        ("data", rest) => change(What::Data, rest),
        ("entry", rest) => change(What::Entry, rest),
        ("timed", rest) => timed(rest),
        ("overflow", "") => Some(Record::Overflow),
        _ => None,
    }
}

fn first_word(text: &str) -> (&str, &str) {
    text.split_once(' ').unwrap_or((text, ""))
}

fn hello(text: &str) -> Option<Record> {
    let (version, rest): (&str, &str) = first_word(text);
    let version: u32 = version.parse().ok()?;
    let (root, names): (&str, &str) = first_word(if version == VERSION { rest } else { "" });
    Some(Record::Hello {
        version,
        root: match root {
            "" | "-" => None,
            _ => Some(seen(root)?),
        },
        names: names
            .split_terminator('/')
            .take(HELLO_NAMES)
            .map(name)
            .collect::<Option<Vec<OsString>>>()?,
    })
}

fn change(what: What, text: &str) -> Option<Record> {
    let (now, path): (&str, &str) = first_word(text);
    let now: Now = match now {
        "-" => Now::Unknown,
        "gone" => Now::Gone,
        _ => Now::Is(seen(now)?),
    };
    let path: PathBuf = inner_path(path)?;
    Some(Record::Change(Change { path, what, now }))
}

fn timed(text: &str) -> Option<Record> {
    let (what, path) = first_word(text);
    let what = match what {
        "none" => Timed::Nothing,
        "files" => Timed::Files,
        "all" => Timed::All,
        _ => return None,
    };
    Some(Record::Timed { path: inner_path(path)?, what })
}

/// The check comes after unescaping, so that `\x2e\x2e` gets no further than `..` does.
fn inner_path(text: &str) -> Option<PathBuf> {
    let path: OsString = unescape(text)?;
    if path.is_empty() || path.as_encoded_bytes().contains(&0) {
        return None;
    }
    Path::new(&path)
        .components()
        .filter(|part| *part != Component::CurDir)
        .map(|part| matches!(part, Component::Normal(_)).then_some(part))
        .collect()
}

fn name(text: &str) -> Option<OsString> {
    let path: PathBuf = inner_path(text)?;
    let name: &OsStr = path.file_name()?;
    (name == path).then(|| name.to_owned())
}

fn seen(text: &str) -> Option<Seen> {
    let mut fields = text.split(',');
    let seen: Seen = Seen {
        mode: u32::from_str_radix(fields.next()?, 16).ok()?,
        uid: fields.next()?.parse().ok()?,
        gid: fields.next()?.parse().ok()?,
        size: fields.next()?.parse().ok()?,
        nlink: fields.next()?.parse().ok()?,
        inode: fields.next()?.parse().ok()?,
        mtime: time(fields.next()?)?,
    };
    fields.next().is_none().then_some(seen)
}

fn time(text: &str) -> Option<(i64, u32)> {
    let (whole, fraction): (&str, &str) = text.split_once('.').unwrap_or((text, "0"));
    if !(1..=9).contains(&fraction.len()) || !fraction.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let seconds: i64 = whole.parse().ok()?;
    let nanos: u32 = fraction.parse::<u32>().ok()? * 10_u32.pow(9 - fraction.len() as u32);
    if whole.starts_with('-') && nanos > 0 {
        return Some((seconds.checked_sub(1)?, NANOS_PER_SECOND - nanos));
    }
    Some((seconds, nanos))
}
