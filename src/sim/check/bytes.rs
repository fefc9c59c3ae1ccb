//! Which bytes and sizes a call may see.
//!
//! A file's versions are numbered. Each byte has a *floor*, the oldest version that it may come from:
//! staleness sets one for the whole file, and each change through the mount raises it where it applies.

use super::gaps;
use super::history::{History, before, staleness};
use super::names::{add_successors, targets};
use super::writes::{Write, maker, was_raced, written_file};
use crate::sim::journal::{Call, Request};
use crate::sim::origin::{Author, FileId, Version};
use crate::sim::script::Access;
use crate::table::Tick;
use std::collections::BTreeSet;
use std::ops::Range;

/// Bytes that a call may see: a version, a write on its way, or the hole that such a write leaves.
struct Source<'a> {
    range: Range<usize>,
    /// `None` for zeros.
    bytes: Option<&'a [u8]>,
    version: usize,
}

/// All that one call may see of one file.
struct Allowed<'a> {
    floor: usize,
    raised: Vec<(Range<usize>, usize)>,
    versions: Vec<Source<'a>>,
    writes: Vec<Source<'a>>,
    /// The size that the origin's client may report after a write that the server has refused.
    claimed: usize,
}

/// Since when a descriptor may have stopped following its file, and whether the mount knows why.
fn adrift(history: &History<'_>, file: FileId, call: &Call) -> Option<(Tick, bool)> {
    let (server, open) = (history.server, history.open_of(call));
    let during = history.horizon(open)..call.ended;
    let lost = history.partings(file).filter(|next| during.contains(&next.at));
    let lost = lost.map(|next| (next.at, history.is_acknowledged(next.author, Tick::NEVER)));
    // Without identities, a file that changed before its folder did may be taken for replaced.
    let changed = server.files[file].versions.iter().filter(|version| {
        let later = before(version.at, server.ways.clock_step)..call.ended;
        !server.ways.identities
            && during.contains(&version.at)
            && (version.author == Author::Elsewhere || history.was_away(version.at, version.at))
            && server.names.values().flatten().any(|binding| later.contains(&binding.at))
    });
    lost.chain(changed.map(|version| (version.at, false))).reduce(|a, b| (a.0.min(b.0), a.1 && b.1))
}

pub fn adrift_files(history: &History<'_>, path: &str, call: &Call) -> Vec<FileId> {
    let files = targets(history, path, history.open_of(call)).into_iter().flatten();
    files.filter(|file| adrift(history, *file, call).is_some()).collect()
}

/// What the server had before this time is too old for a call on a file that is still followed.
fn horizon(history: &History<'_>, call: &Call) -> Tick {
    let open = history.open_of(call);
    let forces = |earlier: &&Call| match earlier.request {
        Request::Open(_, access) => history.options.cto || access != Access::Reading,
        Request::Lock(_) => history.server.ways.locks,
        _ => false,
    };
    let earlier =
        history.through(open).chain([open]).filter(|earlier| earlier.succeeded_before(call.began));
    earlier
        .filter(|earlier| {
            forces(earlier)
                && !gaps::answer_was_ignored(history, earlier)
                && !gaps::news_was_held_back(history, earlier)
        })
        .map(|earlier| history.forced_horizon(earlier))
        .fold(history.horizon(call), Tick::max)
}

impl<'a> Allowed<'a> {
    fn new(history: &History<'a>, writes: &[Write<'a>], file: FileId, call: &Call) -> Allowed<'a> {
        let (all, open) = (&history.server.files[file].versions, history.open_of(call));
        let (mut horizon, mut own_by) = (horizon(history, call), call.began);
        if let Some((since, known)) = adrift(history, file, call) {
            let lag = staleness(history.options, &history.server.ways);
            let away = history.was_away(open.began, call.ended);
            horizon =
                if away { Tick::ZERO } else { horizon.min(before(since.max(open.began), lag)) };
            own_by = if known { own_by } else { own_by.min(since) };
        }
        let raced = was_raced(history, writes, file, call.ended);
        let lost_before = gaps::store_may_lag(history, call).unwrap_or(Tick::ZERO);
        let is_stored = |own: &Call| {
            let ends = |end: &Call| {
                matches!(end.request, Request::Close(_)) && end.succeeded_before(lost_before)
            };
            own.began > lost_before || history.through(history.open_of(own)).any(ends)
        };
        let must_show = |own: &Call| own.succeeded_before(own_by) && is_stored(own);
        // A change through the mount need not show before its call has returned.
        let is_over = |(number, version): (usize, &Version)| {
            maker(history, writes, (file, number), version).is_none_or(|own| own.ended < call.began)
        };
        let settled = all.iter().enumerate().take_while(|version| is_over(*version));
        let current = settled
            .take_while(|(_, version)| version.at <= horizon && !raced)
            .count()
            .checked_sub(1);
        let resized = all.iter().rposition(|version| {
            version.written.is_none()
                && (!raced || version.bytes.is_empty())
                && history.author(version.author).is_some_and(must_show)
        });
        let floor = current.max(resized).unwrap_or(0);
        let versions =
            all.iter().enumerate().skip(floor).filter(|(_, version)| version.at < call.ended);
        let versions: Vec<_> = versions
            .map(|(version, it)| Source {
                range: 0..it.bytes.len(),
                bytes: Some(&it.bytes),
                version,
            })
            .collect();
        let shortest = versions.iter().map(|version| version.range.end).min().unwrap_or(0);
        let mut allowed =
            Allowed { floor, raised: Vec::new(), versions, writes: Vec::new(), claimed: 0 };
        for write in
            writes.iter().filter(|write| write.file == file && write.call.began < call.ended)
        {
            if write.landed.is_none() && write.given_up < call.began {
                if history.server.ways.late_write_errors && write.given_up > horizon {
                    allowed.claimed = allowed.claimed.max(write.range.end);
                }
                continue;
            }
            let (version, bytes) =
                (write.landed.unwrap_or(usize::MAX), Some(&write.call.details.data[..]));
            allowed.writes.push(Source { range: write.range.clone(), bytes, version });
            allowed.writes.push(Source {
                range: shortest..write.range.start,
                bytes: None,
                version,
            });
            if write.landed.is_none()
                && matches!(
                    history.open_of(write.call).request,
                    Request::Open(_, Access::Appending)
                )
            {
                // The origin's client may have taken it, at any end that the file has had.
                let ends =
                    allowed.versions.iter().chain(&allowed.writes).map(|source| source.range.end);
                for start in ends.collect::<BTreeSet<_>>() {
                    allowed.writes.push(Source {
                        range: start..start + write.range.len(),
                        bytes,
                        version,
                    });
                }
            }
            let misplaced = raced && write.range.start != write.call.details.offset;
            if write.call.ended > call.began || misplaced {
                // Until an append returns, the kernel has it where it took the file to end.
                let start = write.call.details.offset;
                allowed.writes.push(Source {
                    range: start..start + write.range.len(),
                    bytes,
                    version,
                });
            }
            if write.landed.is_some()
                && must_show(write.call)
                && !write.failed
                && !misplaced
                && !gaps::is_split(history, file, history.open_of(write.call), call)
            {
                allowed.raised.push((write.range.clone(), version));
            }
        }
        if raced {
            // The copy may have a hole where the other machine has written.
            let sizes = || all.iter().map(|version| version.bytes.len());
            // Without identities it may also have put this file in the place of a shorter one.
            let least = sizes().min().filter(|_| history.server.ways.identities);
            let range = least.unwrap_or(0)..sizes().max().unwrap_or(0);
            allowed.writes.push(Source { range, bytes: None, version: usize::MAX });
        }
        allowed
    }

    fn floor_where(&self, applies: impl Fn(&Range<usize>) -> bool) -> usize {
        self.raised
            .iter()
            .filter(|(range, _)| applies(range))
            .map(|raised| raised.1)
            .fold(self.floor, usize::max)
    }

    /// How many of the first bytes of `data`, which was read at `at`, one source explains.
    fn explains(&self, at: usize, data: &[u8]) -> usize {
        let floor = self.floor_where(|range| range.contains(&at));
        let edges = self.raised.iter().map(|(range, _)| range.start).filter(|edge| *edge > at);
        let end = edges.fold(at + data.len(), usize::min);
        let sources = self.versions.iter().chain(&self.writes);
        let agreeing = |source: &Source<'_>| {
            let data = &data[..end.min(source.range.end) - at];
            match source.bytes.map(|bytes| &bytes[at - source.range.start..]) {
                Some(bytes) if bytes.starts_with(data) => data.len(),
                Some(bytes) => data.iter().zip(bytes).take_while(|(a, b)| a == b).count(),
                None => data.iter().take_while(|byte| **byte == 0).count(),
            }
        };
        sources
            .filter(|source| source.version >= floor && source.range.contains(&at))
            .map(agreeing)
            .max()
            .unwrap_or(0)
    }

    fn may_end_by(&self, at: usize) -> bool {
        let floor = self.floor_where(|range| range.end > at);
        self.versions.iter().any(|source| source.version >= floor && source.range.end <= at)
    }

    fn may_reach(&self, size: usize) -> bool {
        size <= self.claimed
            || self
                .versions
                .iter()
                .chain(&self.writes)
                .any(|source| source.version >= self.floor && source.range.end >= size)
    }
}

/// Bytes may be mixed from these files.
fn explain_read(files: &[Allowed<'_>], call: &Call) -> Result<(), String> {
    let (offset, data, mut done) = (call.details.offset, &call.details.data, 0);
    while done < data.len() {
        match files.iter().map(|file| file.explains(offset + done, &data[done..])).max() {
            Some(count @ 1..) => done += count,
            _ if data[done] == 0 => return Err(format!("zeros: at {}", offset + done)),
            _ => return Err(format!("bytes: wrong or too old at {}", offset + done)),
        }
    }
    let (end, is_whole) = (
        offset + data.len(),
        matches!(&call.request, Request::Read(_, wanted) if wanted.len() == data.len()),
    );
    if call.result.is_ok() && !is_whole && !files.iter().any(|file| file.may_end_by(end)) {
        return Err(format!("end: the file does not end at {end}"));
    }
    Ok(())
}

/// A copy is of one version. So a program that has a file to itself, and reads all of it while nothing
/// changes, gets one version.
fn check_unmixed(
    history: &History<'_>,
    writes: &[Write<'_>],
    files: &BTreeSet<FileId>,
    call: &Call,
) -> Result<(), String> {
    let open = history.open_of(call);
    let during = before(open.began, gaps::HELD_BACK)..call.ended;
    let shares = |other: &Call| {
        let closed = history.through(other).find(|end| matches!(end.request, Request::Close(_)));
        other.number != open.number
            && other.details.inode == open.details.inode
            && other.began < call.ended
            && closed.is_none_or(|closed| closed.ended > during.start)
    };
    let versions = || files.iter().flat_map(|file| &history.server.files[*file].versions);
    let may_mix = || {
        history.options.fastopen
            || history.was_away(open.began, call.ended)
            || history.calls.iter().any(shares)
            || !history.server.ways.identities
                && files
                    .iter()
                    .flat_map(|file| history.partings(*file))
                    .any(|next| next.at > open.began && next.at < call.ended)
            || versions().any(|version| version.at > open.began && version.at < call.ended)
            || writes.iter().any(|write| {
                files.contains(&write.file)
                    && write.landed.is_none_or(|at| {
                        history.server.files[write.file].versions[at].at > open.began
                    })
                    && write.call.began < call.ended
            })
            || files.iter().any(|file| was_raced(history, writes, *file, call.ended))
    };
    let is_whole = matches!(call.request, Request::ReadAll(_)) && call.result.is_ok();
    if is_whole && !versions().any(|version| version.bytes == call.details.data) && !may_mix() {
        return Err("mixed: the bytes are of no one version".to_owned());
    }
    Ok(())
}

/// Where files can be told apart, all reads through one descriptor are of one file.
pub fn check_reads<'a>(
    history: &History<'a>,
    writes: &[Write<'a>],
    open: &Call,
    path: &str,
) -> Result<(), String> {
    let mut files: BTreeSet<_> = match written_file(history, open) {
        Some(file) if history.server.ways.identities => [file].into(),
        _ => targets(history, path, open).into_iter().flatten().collect(),
    };
    for call in history
        .through(open)
        .filter(|call| matches!(call.request, Request::Read(..) | Request::ReadAll(_)))
    {
        let (allowed, before) =
            (|file: &FileId| Allowed::new(history, writes, *file, call), files.clone());
        let outcome = if history.server.ways.identities {
            let mut reasons = Vec::new();
            files.retain(|file| {
                explain_read(&[allowed(file)], call).map_err(|why| reasons.push(why)).is_ok()
            });
            // The read is judged as one of the file that has its bytes, if there is any.
            let nearest = reasons.into_iter().min_by_key(|why| why.starts_with("bytes"));
            nearest.filter(|_| files.is_empty()).map_or(Ok(()), Err)
        } else {
            add_successors(history, &mut files, call.ended);
            explain_read(&files.iter().map(allowed).collect::<Vec<_>>(), call)
        };
        match outcome.and_then(|()| check_unmixed(history, writes, &files, call)) {
            Ok(()) => {}
            Err(why) if why.starts_with("zeros") && gaps::write_was_unseen(history, call) => {
                files = before
            }
            Err(why) if why.starts_with("end") && gaps::growth_was_dropped(history, call) => {
                files = before
            }
            Err(why) => return Err(format!("{why}, for #{}", call.number.0)),
        }
    }
    Ok(())
}

pub fn check_size<'a>(
    history: &History<'a>,
    writes: &[Write<'a>],
    path: &str,
    call: &Call,
) -> Result<(), String> {
    let size = call.details.size;
    let mut files: BTreeSet<_> = targets(history, path, call).into_iter().flatten().collect();
    if !history.server.ways.identities {
        add_successors(history, &mut files, call.ended);
    }
    let mut allowed = files.into_iter().map(|file| Allowed::new(history, writes, file, call));
    let fits = allowed.any(|file| file.may_end_by(size) && file.may_reach(size));
    (fits || gaps::size_is_an_offset(history, call))
        .then_some(())
        .ok_or_else(|| format!("size: {size}"))
}
