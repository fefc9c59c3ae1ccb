//! The commands about pending changes, and the sending that goes on after an unmount.

use super::command::Command;
use crate::call::Who;
use crate::control::message::{PendingChange, PendingKind, PendingState, Reply, TextPath};
use crate::copies::Layout;
use crate::fs::Fs;
use crate::names::{Link, Lookup, ROOT};
use crate::pending::{Kind, Line, Patience, Scope, Standing, Totals};
use crate::text::escape;
use anyhow::{Result, ensure};
use nix::errno::Errno;
use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

/// A user other than root and the owner reaches only their own changes.
fn only_uid(command: &Command<'_>) -> Option<u32> {
    (command.who != Who::Owner).then(|| command.who.uid())
}

fn with_scope<T>(command: &Command<'_>, paths: &[TextPath], run: impl FnOnce(Scope<'_>) -> T) -> T {
    let paths: Vec<_> = paths.iter().map(|path| path.0.clone()).collect();
    command.fs.changes.empty_queue();
    run(Scope { paths: &paths, uid: only_uid(command) })
}

fn reply(line: &Line) -> Reply {
    Reply::Pending(PendingChange {
        path: TextPath(line.path.clone()),
        change: match line.kind {
            Kind::New => PendingKind::New,
            Kind::Changed => PendingKind::Changed,
            Kind::Renamed => PendingKind::Renamed,
            Kind::Removed => PendingKind::Removed,
        },
        state: match line.standing {
            Standing::Waiting => PendingState::Waiting,
            Standing::Refused => PendingState::Refused,
            Standing::Conflict => PendingState::Conflict,
        },
        reason: line.reason.clone(),
        conflict_copy: line.beside.clone().map(TextPath),
        bytes: line.bytes,
        uid: line.uid,
        age_seconds: line.age.into(),
    })
}

pub(super) fn list(command: &Command<'_>, paths: &[TextPath]) {
    let lines = with_scope(command, paths, |scope| command.fs.changes.pending().lines(scope));
    let _ = lines.iter().all(|line| command.say(&reply(line)));
}

/// A mistyped path must not pass for one that has arrived. In an outage nobody may be able to tell.
pub(super) fn report_if_unknown(command: &Command<'_>, path: &Path) {
    let names = path.to_owned();
    let is_unknown = command.fs.command(command.who.clone(), move |fs, cx| {
        let mut folder = fs.names.memory().hold(ROOT)?;
        for name in &names {
            if !fs.names.memory().facts(folder.id)?.attr.is_folder() {
                return Ok(true);
            }
            fs.names.rights().permit(cx, folder.id, libc::X_OK)?;
            match fs.names.lookups().lookup(cx, folder.id, name)? {
                Lookup::Found(entry) => folder = entry.held,
                Lookup::Missing(_) => {
                    return Ok(!fs.changes.has_removed(&Link::new(folder.id, name)));
                }
            }
        }
        Ok(false)
    });
    if is_unknown == Ok(true) && !command.fs.changes.pending().has_removal_of(path) {
        command.fail(path.to_owned(), Errno::ENOENT.desc());
    }
}

pub(super) fn sync(
    command: &Command<'_>,
    paths: &[TextPath],
    timeout: Option<Duration>,
    while_online: bool,
) {
    let (pending, began) = (command.fs.changes.pending(), Instant::now());
    let patience = if while_online { Patience::WhileOnline } else { Patience::Endless };
    let goes_on = |Totals { changes, bytes, .. }| {
        let online = command.fs.origin.is_online();
        command.say_now(&Reply::Owed { changes, bytes, online })
            && timeout.is_none_or(|it| began.elapsed() < it)
    };
    let (mut left, uid) =
        with_scope(command, paths, |scope| (pending.sync(scope, patience, goes_on), scope.uid));
    let count = left.len();
    left.retain(|line| uid.is_none_or(|uid| uid == line.uid));
    if left.len() < count {
        command.fail(
            paths.first().cloned().unwrap_or_default().0,
            "another user's changes under it have not arrived",
        );
    }
    if left.iter().all(|line| command.say_now(&reply(line))) {
        pending.reported(&left);
    }
}

pub(super) fn discard(command: &Command<'_>, paths: &[TextPath]) -> Result<()> {
    let pending = command.fs.changes.pending();
    let (count, foreign, torn) = with_scope(command, paths, |scope| {
        let own = pending.lines(scope).len();
        let foreign = own == 0 && !pending.lines(Scope { uid: None, ..scope }).is_empty();
        pending.discard(scope).map(|torn| (own as u64, foreign, torn))
    })?;
    ensure!(!foreign, "only its author and the user who mounted may discard a change");
    command.fs.session.flush_invalidations();
    for path in torn {
        command.fail(path, "the origin had taken a part of this change, and keeps it");
    }
    command.say(&Reply::Tally { files: count, bytes: 0 });
    Ok(())
}

pub(super) fn salvage(command: &Command<'_>, path: &TextPath) {
    let pending = command.fs.changes.pending();
    let uid = only_uid(command);
    let send = |offset, bytes: Vec<u8>| {
        let mut hex = String::with_capacity(2 * bytes.len());
        bytes.iter().for_each(|byte| _ = write!(hex, "{byte:02x}"));
        command.say(&Reply::Bytes { offset, hex });
    };
    if let Some((attr, is_sound)) = pending.salvage(&path.0, uid, send) {
        command.say(&Reply::Salvaged {
            mode: attr.mode,
            size: attr.size,
            mtime: attr.mtime.into(),
            is_sound,
        });
    }
}

/// Goes on until all is sent, the origin is away or refuses, or another mount wants the cache.
pub(super) fn finish(fs: &Fs) {
    let (pending, id_dir) = (fs.changes.pending(), &fs.copies.quota.id_dir);
    fs.changes.empty_queue();
    if pending.totals().changes > 0 && !fs.copies.disk().is_hung() {
        let offer = Layout::offer(id_dir);
        let scope = Scope { paths: &[PathBuf::new()], uid: None };
        pending.sync(scope, Patience::WhileOnline, |_| !offer.is_taken());
    }
    if let count @ 1.. = pending.totals().changes {
        let folder = escape(pending.journal().folder());
        log::warn!(
            "changes that are still pending: {count}. They stay in {folder}, and the next mount sends them"
        );
    }
}
