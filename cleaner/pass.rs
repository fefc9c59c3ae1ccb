//! One pass: read the records, evict for each, report the pages, clear the flags.

use crate::cache::Cache;
use crate::folder::Folder;
use crate::policy;
use crate::scan::{Candidate, Scan};
use anyhow::Context;
use indicatif::BinaryBytes;
use nearcache::cli::cleaner_args::CleanerArgs;
use nearcache::protocol::{self, FULL_FILE, FullGuard, Pages, Violation};
use nearcache::text::escape;
use nix::errno::Errno;
use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::io::{self, Write};
use std::path::PathBuf;

/// Enough for the 256 folders of one id, and well under the usual limit on descriptors.
const MAX_OPEN_FOLDERS: usize = 300;

/// What a pass did.
#[derive(Clone, Copy, Default)]
pub struct Outcome {
    pub removed: u64,
    /// Copies that could not be removed, and reports that could not be written.
    pub failures: u64,
}

/// Handles all pending records. Gives `None` if there were none.
pub fn run(cache: &Cache, args: &CleanerArgs) -> anyhow::Result<Option<Outcome>> {
    let cannot = |verb: &str| format!("cannot {verb} {}", escape(cache.path.join(FULL_FILE)));
    if cache.full.is_clear().with_context(|| cannot("read"))? {
        return Ok(None);
    }
    let guard: FullGuard = cache.full.lock().with_context(|| cannot("lock"))?;
    let violations: Vec<Violation> = pending(cache, &guard).with_context(|| cannot("read"))?;
    let mut pass: Pass = Pass {
        cache,
        args,
        root: Folder::open(&cache.path)
            .with_context(|| format!("cannot open {}", escape(&cache.path)))?,
        listed: HashSet::new(),
        outcome: Outcome::default(),
    };
    for violation in &violations {
        pass.evict_for(violation)?;
    }
    if !args.dry_run {
        guard.clear().with_context(|| cannot("clear"))?;
    }
    Ok(Some(pass.outcome))
}

fn pending(cache: &Cache, guard: &FullGuard) -> io::Result<Vec<Violation>> {
    let mut violations: Vec<Violation> = guard.violations()?;
    if guard.flags()?.max_size && violations.iter().all(|one| *one == Violation::MinFree) {
        violations.extend(cache.fullest_id().map(|id| Violation::MaxSize { id }));
    }
    Ok(violations)
}

struct Pass<'a> {
    cache: &'a Cache,
    args: &'a CleanerArgs,
    root: Folder,
    /// What a dry run has listed, and must count as gone for the next record.
    listed: HashSet<PathBuf>,
    outcome: Outcome,
}

impl Pass<'_> {
    fn evict_for(&mut self, violation: &Violation) -> anyhow::Result<()> {
        let (limit, ids): (String, Vec<String>) = match violation {
            Violation::MaxSize { id } => (format!("max_size of {id}"), vec![id.clone()]),
            Violation::MinFree => ("min_free".to_owned(), self.cache.ids()),
        };
        let mut scan: Scan = Scan::new(&self.root, &ids, policy::ranking(self.args.policy));
        let mut copies: Vec<Candidate> = std::mem::take(&mut scan.candidates);
        if !self.listed.is_empty() {
            copies.retain(|copy| !self.listed.contains(&scan.path(copy)));
        }
        copies.sort_unstable_by_key(|copy| copy.rank);
        let total: u64 = (copies.iter().map(|copy| copy.size)).fold(0, u64::saturating_add);
        let goal: u64 = (total as f64 * self.args.percent / 100.0).ceil() as u64;

        let mut open: HashMap<usize, Folder> = HashMap::new();
        let mut freed: BTreeMap<&str, Pages> = BTreeMap::new();
        let (mut files, mut bytes, mut failures): (u64, u64, u64) = (0, 0, 0);
        for copy in &copies {
            if bytes >= goal {
                break;
            }
            let removal: nix::Result<()> = match self.args.dry_run {
                true => Ok(self.list(scan.path(copy))?),
                false => self.unlink(&scan, copy, &mut open),
            };
            match removal {
                Ok(()) => {
                    files += 1;
                    bytes = bytes.saturating_add(copy.size);
                    let id: &str = &scan.places[copy.place].id;
                    *freed.entry(id).or_default() += Pages::for_bytes(copy.size);
                }
                // Whoever removed it accounts for it.
                Err(Errno::ENOENT) => {}
                Err(error) if failures == 0 => {
                    failures = 1;
                    let path: String = escape(self.cache.path.join(scan.path(copy)));
                    log::warn!("cannot remove {path}: {}", error.desc());
                }
                Err(_) => failures += 1,
            }
        }
        if failures > 1 {
            log::warn!("{} more copies could not be removed", failures - 1);
        }
        self.outcome.removed += files;
        self.outcome.failures += failures;
        if !self.args.dry_run {
            self.report(&freed);
        }
        log::info!(
            "{limit}: {} {files} of {} copies, {} of {} ({} pages)",
            if self.args.dry_run {
                "would remove"
            } else {
                "removed"
            },
            copies.len(),
            BinaryBytes(bytes),
            BinaryBytes(total),
            freed.into_values().sum::<Pages>(),
        );
        Ok(())
    }

    fn list(&mut self, path: PathBuf) -> io::Result<()> {
        writeln!(io::stdout(), "{}", escape(self.cache.path.join(&path)))?;
        self.listed.insert(path);
        Ok(())
    }

    fn unlink(
        &self,
        scan: &Scan,
        copy: &Candidate,
        open: &mut HashMap<usize, Folder>,
    ) -> nix::Result<()> {
        if open.len() == MAX_OPEN_FOLDERS {
            open.clear();
        }
        let folder: &Folder = match open.entry(copy.place) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => new.insert(self.root.descend(&scan.places[copy.place].path)?),
        };
        folder.unlink(scan.name(copy))
    }

    /// A lost report does not stop the pass: the mount's own recount makes up for it.
    fn report(&mut self, freed: &BTreeMap<&str, Pages>) {
        for (id, &pages) in freed {
            let folder: PathBuf = self.cache.path.join(id);
            if let Err(error) = protocol::report(&folder, id, pages) {
                log::warn!("cannot report to {}: {error}", escape(&folder));
                self.outcome.failures += 1;
            }
        }
    }
}
