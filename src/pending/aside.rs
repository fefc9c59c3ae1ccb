//! The names that the sender makes up: for what is on its way, and for what has met a conflict.

use super::entry::Mark;
use crate::names::is_lock_name;
use crate::origin::{Capabilities, Stamp};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

const TEMPORARY: (&str, &str) = ("nearcache-", ".part");
/// What a temporary name begins with: as a rule, and on SMB, where a file that is born with a dot stays hidden.
pub(super) const LEADS: [&str; 2] = [".", "~"];
pub(super) const NAME_MAX: usize = 255;
const LONGEST_EXTENSION: usize = 32;

pub(super) fn temporary(tag: u64, step: Mark, capabilities: &Capabilities) -> OsString {
    temporary_with(LEADS[usize::from(capabilities.is_like_windows())], tag, step)
}

pub(super) fn temporary_with(lead: &str, tag: u64, step: Mark) -> OsString {
    format!("{lead}{}{tag:016x}-{:x}{}", TEMPORARY.0, step.0, TEMPORARY.1).into()
}

pub(super) fn is_temporary(name: &OsStr) -> bool {
    let rest = name.to_str().and_then(|name| LEADS.iter().find_map(|lead| name.strip_prefix(lead)));
    rest.is_some_and(|rest| rest.starts_with(TEMPORARY.0) && rest.ends_with(TEMPORARY.1))
}

/// `STEM.conflict-HOST-YYYYMMDD-HHMMSS.EXT`, for `time` and each second after it.
pub(super) fn conflict_names(name: OsString, time: Stamp) -> impl Iterator<Item = OsString> {
    let host = nix::unistd::gethostname().unwrap_or_default();
    let host: String = host.to_string_lossy().chars().take_while(|letter| *letter != '.').collect();
    let host = host.replace(|letter: char| !letter.is_ascii_alphanumeric() && letter != '-', "_");
    (0..1000).map(move |later| {
        beside(&name, &format!(".conflict-{host}-{}", date(time.seconds + later)))
    })
}

/// How many folders further up the copy of this path goes, and the name that it is called after. Inside `.git`
/// only a ref stays where it is, as another ref: git would take any other file for one of its own.
pub(super) fn out_of_gits_way(path: &Path) -> (usize, OsString) {
    let names: Vec<_> = path.iter().collect();
    let is_repository = |pair: &[&OsStr]| {
        pair[0] == ".git"
            || pair[0].as_bytes().ends_with(b".git")
                && ["objects", "refs", "logs"].iter().any(|it| pair[1] == *it)
    };
    let inside = names.windows(2).rposition(is_repository).map_or(&[][..], |at| &names[at + 1..]);
    let (name, kind) = (
        path.file_name().unwrap_or_default(),
        inside.iter().find(|it| **it == "refs" || **it == "logs"),
    );
    let is_ref = kind.is_some_and(|kind| *kind == "refs") && !is_lock_name(name);
    if is_ref || inside.is_empty() {
        (0, name.into())
    } else {
        (inside.len() - 1, inside.join(OsStr::new("-")))
    }
}

fn beside(name: &OsStr, mark: &str) -> OsString {
    let extension = Path::new(name).extension().filter(|it| it.len() <= LONGEST_EXTENSION);
    let (stem, extension) =
        name.as_bytes().split_at(name.len() - extension.map_or(0, |it| it.len() + 1));
    let mut kept = stem.len().min(NAME_MAX - mark.len() - extension.len());
    // Not in the middle of a letter.
    while kept > 1 && stem.get(kept).is_some_and(|byte| byte & 0xc0 == 0x80) {
        kept -= 1;
    }
    OsString::from_vec([&stem[..kept], mark.as_bytes(), extension].concat())
}

/// In the local time zone.
fn date(seconds: i64) -> String {
    // SAFETY: all zeros is a valid `tm`, and `localtime_r` writes only to that.
    let time = unsafe {
        let mut time: libc::tm = std::mem::zeroed();
        libc::localtime_r(&(seconds as _), &mut time);
        time
    };
    let libc::tm { tm_year, tm_mon, tm_mday, tm_hour, tm_min, tm_sec, .. } = time;
    format!("{:04}{:02}{tm_mday:02}-{tm_hour:02}{tm_min:02}{tm_sec:02}", tm_year + 1900, tm_mon + 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_mark_goes_before_the_extension_and_the_name_stays_legal() {
        let named = |name: &str| beside(name.as_ref(), ".c").into_string().unwrap();
        assert_eq!(
            ["a.tar.gz", ".profile", "Makefile"].map(named),
            ["a.tar.c.gz", ".profile.c", "Makefile.c"]
        );
        let long = named(&format!("{}.txt", "é".repeat(125)));
        assert_eq!((long.len(), long.ends_with("é.c.txt")), (254, true));
    }
}
