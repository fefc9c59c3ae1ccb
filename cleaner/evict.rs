//! Unlinks copies in order of rank until enough bytes are gone, and keeps count.

use crate::folder::Folder;
use crate::scan::{Candidate, Place};
use crate::workers;
use nearcache::protocol::Pages;
use nearcache::text::escape;
use nix::errno::Errno;
use parking_lot::Mutex;
use std::collections::BTreeMap;

/// The most copies that one thread takes at a time.
const SHARE: usize = 256;

#[derive(Default)]
pub struct Tally<'a> {
    pub files: u64,
    pub bytes: u64,
    pub pages_by_id: BTreeMap<&'a str, Pages>,
    pub failures: u64,
}

impl<'a> Tally<'a> {
    pub fn count(&mut self, place: &'a Place, copy: &Candidate) {
        self.files += 1;
        self.bytes = self.bytes.saturating_add(copy.size);
        *self.pages_by_id.entry(&place.id).or_default() += Pages::for_bytes(copy.size);
    }

    fn fail(&mut self, place: &Place, copy: &Candidate, error: Errno) {
        if self.failures == 0 {
            let path: String = escape(place.path_of(copy));
            log::warn!("cannot remove {path}: {}", error.desc());
        }
        self.failures += 1;
    }
}

/// How many copies from the start it takes to make up `bytes`; all of them if they fall short.
pub fn enough(copies: &[Candidate], mut bytes: u64) -> usize {
    let is_needed = |copy: &&Candidate| {
        let needed: bool = bytes > 0;
        bytes = bytes.saturating_sub(copy.size);
        needed
    };
    copies.iter().take_while(is_needed).count()
}

/// `copies` come sorted by rank. One that cannot be removed is made up for by later ones.
pub fn evict<'a>(
    cache: &Folder,
    places: &'a [Place],
    mut copies: &mut [Candidate],
    goal: u64,
) -> Tally<'a> {
    let tally: Mutex<Tally> = Mutex::default();
    loop {
        let count: usize = enough(copies, goal.saturating_sub(tally.lock().bytes));
        if count == 0 {
            break;
        }
        let (chosen, rest) = copies.split_at_mut(count);
        chosen.sort_unstable_by_key(|copy| copy.place);
        let by_place = chosen.chunk_by(|one, other| one.place == other.place);
        let shares: Vec<&[Candidate]> = by_place.flat_map(|all| all.chunks(SHARE)).collect();
        workers::for_each(shares, |share| {
            let place: &Place = &places[share[0].place];
            let folder: nix::Result<Folder> = cache.descend(&place.path);
            for copy in share {
                let opened: nix::Result<&Folder> = folder.as_ref().map_err(|&error| error);
                match opened.and_then(|folder| folder.unlink(place.name_of(copy))) {
                    Ok(()) => tally.lock().count(place, copy),
                    // Whoever removed it accounts for it.
                    Err(Errno::ENOENT) => {}
                    Err(error) => tally.lock().fail(place, copy, error),
                }
            }
        });
        copies = rest;
    }
    let tally: Tally = tally.into_inner();
    if tally.failures > 1 {
        log::warn!("{} more copies could not be removed", tally.failures - 1);
    }
    tally
}
