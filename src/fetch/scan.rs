//! Notices a program that goes through folders, and guesses what it will want next.
//!
//! Guesses run on credit. Each file or folder that the program has to wait for, or finds fetched
//! ahead, pays for a few more; so a program that stops, or wants only a few, costs little.

use super::prefetch_budget::{Candidate, PrefetchBudget};
use crate::call::Who;
use crate::copies::NodeId;
use crate::names::{Glance, Outline};
use crate::table::Tick;
use rustc_hash::FxHashMap;
use std::collections::VecDeque;
use std::time::Duration;

/// Larger files are left to read-ahead.
const SMALL_FILE: u64 = 1 << 20;
/// This many files of one folder make a scan.
const OPENS_TO_START: u32 = 3;
const FILES: Credit = Credit { per_use: 10, most: 256 };
const LISTINGS: Credit = Credit { per_use: 16, most: 128 };
/// A folder is listed unasked only if one of this many of its estimated entries has been wanted.
const ENTRIES_PER_MISS: u64 = 500;
/// An open follows a listing if it passes over fewer entries than this.
const NEAR: usize = 4;
const PAUSE_THAT_ENDS_A_SCAN: Duration = Duration::from_secs(3);
const MOST_FOLDERS: usize = 50_000;
/// Entries passed over in one go, with the tree locked.
const STRIDE: usize = 2000;

struct Credit {
    per_use: u64,
    most: u64,
}

impl Credit {
    fn pay(&self, balance: &mut u64) {
        *balance = (*balance + self.per_use).min(self.most);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Guess {
    File(NodeId),
    Listing(NodeId),
}

/// How far the fetching of a folder's listing has come.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Ahead {
    #[default]
    No,
    Queued,
    InFlight,
    Done,
}

/// What a scan knows of one folder.
#[derive(Default)]
struct Visit {
    opens: u32,
    /// The cookie of the file that was opened last.
    last_cookie: u64,
    /// The program itself has listed it.
    read: bool,
    /// A cursor has been started in it.
    entered: bool,
    listing: Ahead,
}

/// A position in a folder's listing; `until` is the last cookie to visit.
struct Cursor {
    folder: NodeId,
    after: u64,
    until: u64,
}

#[derive(Default)]
struct Scan {
    /// Not known until there is something to guess.
    who: Option<Who>,
    last: Tick,
    visits: FxHashMap<NodeId, Visit>,
    /// The program has gone from a folder that it listed into another.
    descending: bool,
    opens: u32,
    /// How many of the latest opens have followed the order of a listing.
    in_order: u32,
    /// Depth first, as tar and cp go.
    cursors: Vec<Cursor>,
    listings: VecDeque<NodeId>,
    files_credit: u64,
    prefetch_budget: PrefetchBudget,
    listings_credit: u64,
}

/// One scan for each user, since guesses run with that user's rights.
#[derive(Default)]
pub(super) struct Scans(FxHashMap<User, Scan>);

/// A uid and a gid.
pub(super) type User = (u32, u32);

impl Scans {
    fn of(&mut self, user: User, now: Tick) -> &mut Scan {
        self.0.retain(|_, scan| {
            now.since(scan.last) < PAUSE_THAT_ENDS_A_SCAN && scan.visits.len() < MOST_FOLDERS
        });
        let scan: &mut Scan = self.0.entry(user).or_default();
        scan.last = now;
        scan
    }

    /// A program has opened a file that was not cached, or only thanks to a guess.
    pub fn opened_file(
        &mut self,
        user: User,
        tree: &Outline<'_>,
        (id, was_guessed): (NodeId, bool),
        now: Tick,
    ) {
        let Some(parent) = tree.parent(id) else { return };
        let scan: &mut Scan = self.of(user, now);
        let visit: &mut Visit = scan.visits.entry(parent).or_default();
        visit.opens += 1;
        let cookie = tree.cookie(id).unwrap_or(0);
        let is_next = tree.after(parent, visit.last_cookie).take(NEAR).any(|entry| entry.1 == id);
        visit.last_cookie = cookie;
        scan.in_order = if visit.read && is_next { scan.in_order + 1 } else { 0 };
        if let Some((size, kind)) = tree.size_and_kind(id) {
            scan.prefetch_budget.earn(
                Candidate { id, size, kind },
                was_guessed,
                scan.in_order >= OPENS_TO_START,
            );
        }
        scan.opens += 1;
        let walking: bool = scan.descending && visit.read && scan.opens >= OPENS_TO_START;
        if visit.opens < OPENS_TO_START && !walking && !visit.entered {
            return;
        }
        FILES.pay(&mut scan.files_credit);
        if !visit.entered
            && (visit.read || tree.worth_listing(parent, visit.opens, ENTRIES_PER_MISS))
        {
            visit.entered = true;
            let here: u64 = if visit.read { cookie } else { 0 };
            scan.cursors.push(Cursor { folder: parent, after: 0, until: here });
            scan.cursors.push(Cursor { folder: parent, after: here, until: u64::MAX });
        }
    }

    /// A program has opened a folder. Says whether there may be new guesses.
    pub fn opened_folder(&mut self, user: User, tree: &Outline<'_>, id: NodeId, now: Tick) -> bool {
        let scan: &mut Scan = self.of(user, now);
        let visit: &mut Visit = scan.visits.entry(id).or_default();
        let first_time: bool = !std::mem::replace(&mut visit.read, true);
        let cold: bool = visit.listing != Ahead::No || !tree.is_listed(id);
        let Some(parent) = tree
            .parent(id)
            .filter(|parent| first_time && scan.visits.get(parent).is_some_and(|visit| visit.read))
        else {
            return false;
        };
        if !std::mem::replace(&mut scan.descending, true) {
            // The cursors so far have passed over the subfolders.
            scan.cursors.clear();
            scan.visits.values_mut().for_each(|visit| visit.entered = false);
        }
        if cold {
            LISTINGS.pay(&mut scan.listings_credit);
            scan.queue_subfolders(tree, parent, tree.cookie(id).unwrap_or(0));
        }
        cold
    }

    /// A listing has arrived or failed, whoever asked for it.
    pub fn listed(&mut self, tree: &Outline<'_>, id: NodeId) {
        for scan in self.0.values_mut() {
            let Some(visit) = scan.visits.get_mut(&id) else {
                continue;
            };
            visit.listing = Ahead::Done;
            if scan.descending {
                scan.queue_subfolders(tree, id, 0);
            }
        }
    }

    /// `capacity` is the cache's, in bytes.
    pub fn next(&mut self, tree: &Outline<'_>, capacity: u64, now: Tick) -> Option<(Who, Guess)> {
        let mut live =
            self.0.values_mut().filter(|scan| now.since(scan.last) < PAUSE_THAT_ENDS_A_SCAN);
        live.find_map(|scan| {
            Some((
                scan.who.clone()?,
                scan.next_file(tree, capacity).or_else(|| scan.next_listing(tree))?,
            ))
        })
    }

    /// Says whose rights the user's guesses are to have.
    pub fn act_as(&mut self, who: &Who) {
        self.0.entry((who.uid(), who.gid())).and_modify(|scan| scan.who = Some(who.clone()));
    }

    /// For when there is no room for guesses.
    pub fn stop(&mut self, user: User) {
        self.0.remove(&user);
    }
}

impl Scan {
    fn queue_subfolders(&mut self, tree: &Outline<'_>, folder: NodeId, after: u64) {
        let folders = tree
            .after(folder, after)
            .take(STRIDE)
            .filter(|entry| matches!(entry.2, Glance::Folder));
        let next: Vec<_> = folders.take(LISTINGS.most as usize).map(|entry| entry.1).collect();
        for id in next.into_iter().rev() {
            let visit: &mut Visit = self.visits.entry(id).or_default();
            if visit.listing == Ahead::No {
                visit.listing = Ahead::Queued;
                self.listings.push_front(id);
            }
        }
    }

    fn next_listing(&mut self, tree: &Outline<'_>) -> Option<Guess> {
        while self.listings_credit > 0 {
            let id: NodeId = self.listings.pop_front()?;
            let visit: &mut Visit = self.visits.entry(id).or_default();
            if visit.listing == Ahead::Queued && !visit.read && !tree.is_listed(id) {
                visit.listing = Ahead::InFlight;
                self.listings_credit -= 1;
                return Some(Guess::Listing(id));
            }
        }
        None
    }

    fn next_file(&mut self, tree: &Outline<'_>, capacity: u64) -> Option<Guess> {
        for _ in 0..STRIDE * 50 {
            if self.prefetch_budget.has_due() || self.files_credit == 0 {
                return self.prefetch_budget.buy(capacity).map(Guess::File);
            }
            let cursor: &mut Cursor = self.cursors.last_mut()?;
            let id: NodeId = cursor.folder;
            let visit: &mut Visit = self.visits.entry(id).or_default();
            match visit.listing {
                Ahead::InFlight => return None,
                Ahead::No | Ahead::Queued if !tree.is_listed(id) => {
                    visit.listing = Ahead::InFlight;
                    self.files_credit -= 1;
                    return Some(Guess::Listing(id));
                }
                _ => {}
            }
            let next = tree.after(id, cursor.after).next().filter(|entry| entry.0 <= cursor.until);
            let Some((cookie, child, glance)) = next else {
                self.leave(tree, id);
                continue;
            };
            cursor.after = cookie;
            match glance {
                Glance::Folder if self.descending && cursor.until == u64::MAX => {
                    self.enter(child, 0)
                }
                Glance::Uncached(size @ 1..=SMALL_FILE, kind) => {
                    self.files_credit -= 1;
                    self.prefetch_budget.offer(Candidate { id: child, size, kind });
                }
                _ => {}
            }
        }
        None
    }

    fn enter(&mut self, folder: NodeId, after: u64) {
        if !std::mem::replace(&mut self.visits.entry(folder).or_default().entered, true) {
            self.cursors.push(Cursor { folder, after, until: u64::MAX });
        }
    }

    /// After the last folder under way, goes on in its parent if the program came from there.
    fn leave(&mut self, tree: &Outline<'_>, folder: NodeId) {
        self.cursors.pop();
        let came_from: Option<NodeId> = tree.parent(folder).filter(|parent| {
            self.descending && self.visits.get(parent).is_some_and(|visit| visit.read)
        });
        if let Some(parent) =
            came_from.filter(|_| self.cursors.last().is_none_or(|cursor| cursor.folder != folder))
        {
            self.enter(parent, tree.cookie(folder).unwrap_or(0));
        }
    }
}
