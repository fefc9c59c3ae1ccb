//! The ranges of a file that were written here.

use crate::copies::BLOCK;
use std::collections::BTreeMap;
use std::ops::Range;

#[derive(Default)]
pub(super) struct OwnWrites {
    /// The ends of the ranges that were written, by their starts. None touch.
    ends: BTreeMap<u64, u64>,
    /// Since the last close or unlock, some were neither at the end nor under a lock.
    pub in_place: bool,
    /// There have been some since the last close.
    pub is_unclosed: bool,
}

impl OwnWrites {
    pub fn add(&mut self, Range { mut start, mut end }: Range<u64>) {
        while let Some((&from, &to)) =
            self.ends.range(..=end).next_back().filter(|it| *it.1 >= start)
        {
            self.ends.remove(&from);
            (start, end) = (start.min(from), end.max(to));
        }
        self.ends.insert(start, end);
    }

    pub fn cut(&mut self, size: u64) {
        self.ends.split_off(&size);
        self.ends.values_mut().next_back().into_iter().for_each(|end| *end = size.min(*end));
    }

    /// The runs of blocks, as bytes, that were not written whole.
    pub fn rest(&self, size: u64) -> Vec<Range<u64>> {
        let (mut rest, mut from) = (Vec::new(), 0);
        for (start, end) in &self.ends {
            let whole = start.next_multiple_of(BLOCK)..if *end >= size {
                size
            } else {
                end / BLOCK * BLOCK
            };
            if !whole.is_empty() {
                rest.push(from..whole.start);
                from = whole.end;
            }
        }
        rest.push(from..size);
        rest.retain(|bytes| !bytes.is_empty());
        rest
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_blocks_that_were_written_whole_are_kept() {
        let (mut own, size) = (OwnWrites::default(), 5 * BLOCK + 10);
        assert_eq!(own.rest(size), vec![0..size; 1]);
        for bytes in
            [10..BLOCK + 5, BLOCK + 5..2 * BLOCK + 1, 3 * BLOCK..4 * BLOCK - 1, 5 * BLOCK..size]
        {
            own.add(bytes);
        }
        assert_eq!(own.rest(size), [0..BLOCK, 2 * BLOCK..5 * BLOCK]);
        own.add(0..size);
        assert_eq!(own.rest(size), []);
        own.cut(BLOCK);
        assert_eq!(own.rest(size), vec![BLOCK..size; 1]);
    }
}
