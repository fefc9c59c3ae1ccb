//! The size that the kernel believes a file to have, and what follows from it for reads.
//!
//! The kernel fills up a short read with zeros. It hides them by taking the read's end as the file's
//! size, but only if nothing has *crossed* the read: no invalidation, no write and no other news of the
//! size since it was sent. So where the kernel may believe in more bytes than there are, a short read is
//! answered only if it is known not to have been crossed.
//!
//! Nothing shows when the kernel has sent a read. But it reads a page twice before it gives a program
//! an error, and the second try cannot be older than the refusal of the first. So the first is refused
//! once all is quiet, and invalidations are held back until the second has been answered.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use crate::names::Staleness;
use crate::table::Tick;

/// The kernel asks again only for pages that a program wants. Nothing waits for that any longer.
pub(super) const RETRY_PATIENCE: Duration = Duration::from_secs(1);
/// Nothing says when the caller of a reply has run again, or how long a request was on its way.
/// Each is given this long.
pub(super) const WAKING: Duration = Duration::from_millis(50);
const REFUSALS_KEPT: usize = 64;

/// What gives the kernel a size.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Told {
    /// A reply to a GETATTR that came then, which it drops if that was crossed.
    WhenAsked(Tick),
    /// A short read, likewise.
    ByRead,
    /// A reply to a change of attributes, which it always takes.
    Surely,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Send,
    Refuse,
}

/// The present time, and until when an invalidation of the inode may reach the kernel.
#[derive(Clone, Copy)]
pub(super) struct Moment {
    pub now: Tick,
    pub noticed: Tick,
}

/// A smaller size that the kernel takes unless it is crossed.
#[derive(Clone, Copy)]
struct Lowering {
    size: u64,
    how: Told,
    /// From then until [`WAKING`] after `at`, anything may cross it.
    since: Tick,
    at: Tick,
}

/// A truncation through the mount.
#[derive(Clone, Copy)]
struct Cut {
    at: Tick,
    /// Reads were in flight, which were sent for the larger size.
    raced: bool,
}

pub(super) struct KernelSize {
    /// The largest size that the kernel may believe in.
    at_most: u64,
    /// The smallest.
    at_least: u64,
    /// `at_most` is what the store had when this process took over, which may have lagged.
    pub is_inherited: bool,
    /// The true size, as of the last invalidation.
    right: u64,
    /// How often `at_most` has gone up.
    raises: u32,
    page: u64,
    lowering: Option<Lowering>,
    cut: Option<Cut>,
    /// The size in the latest reply and the larger ones before it, each with the time by which the kernel has it.
    replies: [(u64, Tick); 2],
    /// Until then the kernel may be taking in the reply to a write.
    written_until: Tick,
    /// The reads that have failed, newest first, and when.
    refused: VecDeque<(Range<u64>, Tick)>,
    /// The offsets of the reads in flight, and when they came.
    reads: Vec<(u64, Tick)>,
    /// Requests in flight whose replies carry the size, and how many of those may change it.
    asking: u32,
    changing: u32,
    /// The invalidation that is being held back, and since when.
    owed: Option<(Staleness, Tick)>,
    /// Until then a write may arrive whose pages were dropped under it.
    unsettled_until: Tick,
    /// Until then an invalidation would cross a read.
    held_until: Tick,
    /// Until then it would cross a new size in a reply to GETATTR.
    taking_until: Tick,
}

impl KernelSize {
    pub fn new(at_most: u64, page: u64) -> KernelSize {
        KernelSize {
            at_most,
            at_least: 0,
            is_inherited: false,
            right: at_most,
            raises: 0,
            page,
            lowering: None,
            cut: None,
            replies: [(0, Tick::ZERO); 2],
            written_until: Tick::ZERO,
            refused: VecDeque::new(),
            reads: Vec::new(),
            asking: 0,
            changing: 0,
            owed: None,
            unsettled_until: Tick::ZERO,
            held_until: Tick::ZERO,
            taking_until: Tick::ZERO,
        }
    }

    pub fn at_most(&self) -> u64 {
        self.at_most
    }

    pub fn at_least(&self) -> u64 {
        self.at_least
    }

    pub fn raises(&self) -> u32 {
        self.raises
    }

    pub fn owes(&self) -> bool {
        self.owed.is_some()
    }

    pub fn owes_pages(&self) -> bool {
        self.owed.is_some_and(|(what, _)| what == Staleness::Bytes)
    }

    pub fn may_reach(&mut self, size: u64) {
        self.raises = self.raises.wrapping_add(u32::from(size > self.at_most));
        (self.at_most, self.right) = (self.at_most.max(size), self.right.max(size));
        self.lowering.iter_mut().for_each(|lowering| lowering.size = lowering.size.max(size));
    }

    /// The kernel has at least this size, or is about to.
    pub fn reaches(&mut self, size: u64) {
        self.at_least = self.at_least.max(size);
    }

    /// The store has turned out to be wrong about the file, so nothing says what an earlier process has told the kernel.
    pub fn doubt_inherited(&mut self) {
        if std::mem::take(&mut self.is_inherited) {
            self.may_reach(u64::MAX);
        }
    }

    /// Whether the news of this size has yet to come.
    pub fn is_unheard_of(&self, size: u64) -> bool {
        size > self.right
    }

    /// Whether the kernel may take the file to end before this offset.
    pub fn may_skip(&self, offset: u64) -> bool {
        offset > self.at_least
    }

    /// The bytes before `offset` that the file is known to have, and the kernel may not know of.
    pub fn skipped(&self, offset: u64) -> Range<u64> {
        self.at_least..offset.min(self.right)
    }

    /// The start of the page that holds this byte.
    pub fn page_of(&self, offset: u64) -> u64 {
        offset - offset % self.page
    }

    /// Settles whether the kernel has taken the last smaller size.
    fn advance(&mut self, Moment { now, noticed }: Moment) {
        let Some(Lowering { size, since, at, .. }) = self.lowering else { return };
        if noticed.max(self.written_until) >= since {
            self.lowering = None;
        } else if now >= at + WAKING {
            (self.at_most, self.lowering) = (self.at_most.min(size), None);
        }
    }

    /// The kernel may learn of this size in passing, as with a name.
    pub fn mentioned(&mut self, size: u64, now: Tick) {
        self.may_reach(size);
        self.at_least = self.at_least.min(size);
        let [latest, larger] = &mut self.replies;
        if size < latest.0 {
            *larger = (larger.0.max(latest.0), latest.1);
        }
        *latest = (size, now + WAKING);
    }

    /// The requests that the kernel sends again after a crash may have been crossed by the dead process.
    pub fn resent(&mut self, now: Tick) {
        self.written_until = now + 2 * WAKING;
    }

    /// Says that a write is about to reach the kernel, unless it would cross a short read that has been sent.
    pub fn try_writing(&mut self, moment: Moment) -> bool {
        self.advance(moment);
        let is_clear = self.lowering.is_none_or(|lowering| lowering.how != Told::ByRead);
        if is_clear {
            self.written_until = moment.now + WAKING;
        }
        is_clear
    }

    /// A write up to `end` is about to be answered. An append begins at the kernel's own size.
    pub fn written(&mut self, end: u64, is_append: bool, moment: Moment) {
        self.advance(moment);
        self.may_reach(end);
        self.written_until = moment.now + WAKING;
        self.reaches(end);
        if is_append {
            (self.at_most, self.lowering) = (end, None);
        }
    }

    pub fn told(&mut self, size: u64, how: Told, moment: Moment) {
        let now = moment.now;
        self.advance(moment);
        // What is owed would follow the reply at once, and cross it before its caller has woken.
        if matches!(how, Told::WhenAsked(_)) && size != self.at_most && self.owes() {
            self.taking_until = now + WAKING;
        }
        self.mentioned(size, now);
        self.right = size;
        if how == Told::Surely {
            (self.at_least, self.is_inherited) = (size, false);
        }
        let is_news = self.lowering.is_none_or(|lowering| size < lowering.size);
        match how {
            _ if size == self.at_most => {}
            Told::Surely => {
                self.cut = Some(Cut { at: now, raced: !self.reads.is_empty() });
                (self.at_most, self.lowering) = (size, None);
            }
            // Another reply that is being taken in could cross this one.
            Told::WhenAsked(came)
                if !is_news || self.crossed_until(size, moment) >= earlier(came) => {}
            Told::WhenAsked(_) => self.lowering = Some(Lowering { size, how, since: now, at: now }),
            Told::ByRead => {
                self.lowering = Some(Lowering { size, how, since: now, at: now });
                self.held_until = now + WAKING;
            }
        }
    }

    /// The kernel's picture is out of date, and `size` is right.
    pub fn outdated(&mut self, what: Staleness, size: u64, now: Tick) {
        self.owe(what, now);
        // An open or a lock may be waiting to see this.
        (self.right, self.taking_until) = (size, Tick::ZERO);
    }

    pub fn owe(&mut self, what: Staleness, now: Tick) {
        self.owed = Some(self.owed.map_or((what, now), |(owed, since)| (owed.max(what), since)));
    }

    /// Takes out what is owed, if nothing holds it back any more.
    pub fn release(&mut self, now: Tick) -> Option<Staleness> {
        let (what, since) = self.owed?;
        // Reads may never pause, so only a second try is waited for without a limit.
        let may_end_early = self.right < self.at_most;
        let is_patient = now.since(since) < RETRY_PATIENCE;
        let is_awaited = |(offset, _): &(u64, Tick)| is_patient || self.refusal(*offset).is_some();
        let is_held = self.asking > 0
            || now < self.held_until.max(self.taking_until)
            || may_end_early && self.reads.iter().any(is_awaited);
        self.owed.take_if(|_| !is_held)?;
        if what > Staleness::Attributes && self.right > self.at_least {
            self.loses_pages(now);
        }
        Some(what)
    }

    /// The kernel is being told to drop pages.
    pub fn loses_pages(&mut self, now: Tick) {
        self.unsettled_until = now + 2 * WAKING;
    }

    pub fn has_lost_pages(&self, now: Tick) -> bool {
        now < self.unsettled_until
    }

    pub fn is_being_asked(&self) -> bool {
        self.asking > 0
    }

    pub fn begin_asking(&mut self, changes: bool) {
        self.asking += 1;
        self.changing += u32::from(changes);
    }

    /// The attributes for a reply are about to be read, which tells the kernel of all that it can see.
    pub fn answering(&mut self, now: Tick) {
        // A short read that is under way may still cross that reply.
        let is_calm = now >= self.held_until;
        self.owed.take_if(|(what, _)| is_calm && *what < Staleness::Bytes);
    }

    pub fn end_asking(&mut self, changes: bool) {
        self.asking -= 1;
        self.changing -= u32::from(changes);
    }

    pub fn begin_read(&mut self, offset: u64, now: Tick) {
        self.reads.push((offset, now));
    }

    /// When a read of this offset has last failed.
    fn refusal(&self, offset: u64) -> Option<Tick> {
        self.refused.iter().find(|(bytes, _)| bytes.contains(&offset)).map(|(_, at)| *at)
    }

    /// Until when something may reach the kernel that would leave it with more than `end` bytes.
    fn crossed_until(&self, end: u64, moment: Moment) -> Tick {
        let larger = self.replies.iter().filter(|(size, _)| *size > end).map(|(_, until)| *until);
        larger.fold(moment.noticed.max(self.written_until), Tick::max)
    }

    /// Whether the kernel may fill up a read that ends at `end` with zeros.
    pub fn is_padded(&self, wanted: &Range<u64>, end: u64) -> bool {
        end < wanted.end.min(self.at_most)
    }

    fn is_uncrossed(&self, wanted: &Range<u64>, end: u64, moment: Moment) -> bool {
        let came = self.reads.iter().find(|read| read.0 == wanted.start).map(|read| read.1);
        let sent = self.refusal(wanted.start).zip(came).map(|(at, came)| at.max(earlier(came)));
        sent.is_some_and(|sent| self.crossed_until(end, moment) < sent)
    }

    /// Whether a read that ends at `end` has a better chance later.
    pub fn must_wait(&mut self, wanted: &Range<u64>, end: u64, moment: Moment) -> bool {
        self.advance(moment);
        if !self.is_padded(wanted, end) {
            // The kernel takes a truncation's size only when its caller runs again. A read of pages
            // beyond the end shows that it has not yet.
            let beyond = wanted.end > end.next_multiple_of(self.page);
            let cut = self.cut.filter(|cut| cut.raced || beyond);
            return cut.is_some_and(|cut| moment.now < cut.at + WAKING);
        }
        // Once the kernel is known to have taken a size that is right, nothing is padded.
        let settles_it = |it: Lowering| it.size < end || it.size == end && it.how != Told::ByRead;
        if self.asking > 0 || self.lowering.is_some_and(settles_it) {
            return true;
        }
        if !self.is_uncrossed(wanted, end, moment) {
            return moment.now <= self.crossed_until(end, moment);
        }
        // A read beyond the end sets a size that is still too large, and crosses those before it.
        let is_retry_due = self.refused.front().is_some_and(|(_, at)| moment.now < *at + WAKING);
        end == wanted.start && end > 0 && (is_retry_due || self.reads.iter().any(|it| it.0 < end))
    }

    pub fn judge(&mut self, wanted: &Range<u64>, end: u64, moment: Moment) -> Verdict {
        self.advance(moment);
        if !self.is_padded(wanted, end) {
            return Verdict::Send;
        }
        let would_cross = self.lowering.is_some_and(|it| it.how == Told::ByRead && it.size < end);
        if self.changing == 0 && !would_cross && self.is_uncrossed(wanted, end, moment) {
            self.told(end, Told::ByRead, moment);
            return Verdict::Send;
        }
        self.held_until = moment.now + RETRY_PATIENCE;
        // This keeps the record, and puts the size right if the kernel does not ask again.
        self.owe(Staleness::Attributes, moment.now);
        Verdict::Refuse
    }

    /// A read is about to fail, for whatever reason.
    pub fn fail_read(&mut self, wanted: Range<u64>, now: Tick) {
        self.refused.truncate(REFUSALS_KEPT - 1);
        self.refused.push_front((wanted, now));
    }

    /// The read's reply has been sent.
    pub fn end_read(&mut self, offset: u64) {
        self.reads.iter().position(|read| read.0 == offset).map(|own| self.reads.swap_remove(own));
    }
}

fn earlier(time: Tick) -> Tick {
    Tick(time.0.saturating_sub(WAKING.as_nanos() as u64))
}

#[cfg(test)]
mod tests {
    use super::*;

    const PAGE: u64 = 4096;

    fn at(milliseconds: u64, noticed: u64) -> Moment {
        let tick = |milliseconds| Tick::ZERO + Duration::from_millis(milliseconds);
        Moment { now: tick(milliseconds), noticed: tick(noticed) }
    }

    fn read(size: &mut KernelSize, wanted: Range<u64>, end: u64, moment: Moment) -> Verdict {
        size.begin_read(wanted.start, moment.now);
        let verdict = size.judge(&wanted, end, moment);
        if verdict == Verdict::Refuse {
            size.fail_read(wanted.clone(), moment.now);
        }
        size.end_read(wanted.start);
        verdict
    }

    #[test]
    fn a_read_that_ends_at_the_kernels_size_is_sent() {
        assert_eq!(
            read(&mut KernelSize::new(100, PAGE), 0..PAGE, 100, at(500, 499)),
            Verdict::Send
        );
    }

    #[test]
    fn an_early_end_is_sent_at_the_second_try_and_known_from_then_on() {
        let mut size = KernelSize::new(9000, PAGE);
        assert_eq!(read(&mut size, 0..PAGE, 100, at(500, 0)), Verdict::Refuse);
        assert_eq!(size.release(at(501, 0).now), None);
        assert_eq!(read(&mut size, 0..PAGE, 100, at(502, 0)), Verdict::Send);
        assert_eq!(size.release(at(600, 0).now), Some(Staleness::Attributes));
        assert!(!size.must_wait(&(0..PAGE), 100, at(600, 0)) && size.at_most() == 100);
    }

    #[test]
    fn a_second_try_that_anything_has_crossed_is_refused() {
        let crossings: [fn(&mut KernelSize) -> u64; 3] = [
            |_| 501,
            |size| {
                size.written(10, false, at(501, 0));
                0
            },
            |size| {
                size.mentioned(9000, at(501, 0).now);
                0
            },
        ];
        for cross in crossings {
            let mut size = KernelSize::new(9000, PAGE);
            read(&mut size, 0..3 * PAGE, 100, at(500, 0));
            let noticed = cross(&mut size);
            assert_eq!(read(&mut size, 0..PAGE, 100, at(502, noticed)), Verdict::Refuse);
        }
    }

    #[test]
    fn a_write_waits_until_the_kernel_has_taken_an_early_end() {
        let mut size = KernelSize::new(9000, PAGE);
        read(&mut size, 0..PAGE, 100, at(500, 0));
        assert_eq!(read(&mut size, 0..PAGE, 100, at(502, 0)), Verdict::Send);
        assert!(!size.try_writing(at(503, 0)));
        assert!(size.try_writing(at(560, 0)) && size.at_most() == 100);
    }

    #[test]
    fn a_smaller_size_in_the_reply_to_a_resent_request_does_not_count() {
        let mut size = KernelSize::new(9000, PAGE);
        size.resent(at(500, 0).now);
        size.told(100, Told::WhenAsked(at(510, 0).now), at(510, 0));
        assert_eq!(read(&mut size, 0..PAGE, 100, at(700, 0)), Verdict::Refuse);
    }

    #[test]
    fn a_read_beyond_the_end_lets_the_one_with_the_end_go_first() {
        let (mut size, beyond) = (KernelSize::new(9000, PAGE), 2 * PAGE..3 * PAGE);
        read(&mut size, 0..3 * PAGE, 100, at(500, 0));
        size.begin_read(beyond.start, at(501, 0).now);
        assert!(size.must_wait(&beyond, beyond.start, at(501, 0)));
        assert_eq!(read(&mut size, 0..PAGE, 100, at(502, 0)), Verdict::Send);
        assert!(size.must_wait(&beyond, beyond.start, at(503, 0)));
        assert!(!size.must_wait(&beyond, beyond.start, at(560, 0)));
    }

    #[test]
    fn a_read_waits_for_the_kernel_to_take_the_right_size_instead_of_failing() {
        let mut size = KernelSize::new(9000, PAGE);
        size.told(100, Told::WhenAsked(at(500, 0).now), at(500, 0));
        assert!(size.must_wait(&(0..PAGE), 100, at(501, 0)));
        assert_eq!(read(&mut size, 0..PAGE, 100, at(551, 0)), Verdict::Send);
    }

    #[test]
    fn a_write_skips_what_the_file_has_gained_elsewhere_but_not_its_own_hole() {
        let mut size = KernelSize::new(100, PAGE);
        size.reaches(100);
        assert!(size.may_skip(9000) && size.skipped(9000).is_empty());
        size.outdated(Staleness::Bytes, 5000, at(500, 0).now);
        assert_eq!(size.skipped(9000), 100..5000);
        size.written(9001, false, at(501, 0));
        assert!(!size.may_skip(9001));
    }

    #[test]
    fn a_smaller_size_does_not_count_if_its_request_was_crossed_long_before_the_reply() {
        let mut size = KernelSize::new(9000, PAGE);
        size.mentioned(9000, at(505, 0).now);
        size.told(100, Told::WhenAsked(at(500, 0).now), at(700, 0));
        assert_eq!(read(&mut size, 0..PAGE, 100, at(800, 0)), Verdict::Refuse);
    }

    #[test]
    fn a_smaller_size_in_a_crossed_reply_does_not_count() {
        for (noticed, kept) in [(0, 100), (510, 9000)] {
            let mut size = KernelSize::new(9000, PAGE);
            size.told(100, Told::WhenAsked(at(500, 0).now), at(500, 0));
            size.must_wait(&(0..PAGE), 100, at(600, noticed));
            assert_eq!(size.at_most(), kept);
        }
    }
}
