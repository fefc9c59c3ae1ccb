//! Which blocks of a file a copy holds, and the checksum of each.

use crate::quota::protocol::Pages;
use std::collections::BTreeMap;
use std::hash::Hasher;
use std::ops::Range;
use twox_hash::XxHash3_64;

/// The unit of fetching and of checking, in bytes.
pub(crate) const BLOCK: u64 = 64 << 10;
const GROUP: u64 = u64::BITS as u64;

/// [`GROUP`] blocks in a row: a bit for each that is present, and their checksums.
#[derive(Clone, Debug, PartialEq)]
struct Group {
    present: u64,
    sums: [u32; GROUP as usize],
}

/// Sparse, so that a few blocks of a huge file cost little.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Blocks {
    groups: BTreeMap<u64, Box<Group>>,
    count: u64,
}

/// Trailing zeros do not count, so that growing a file leaves its last block's sum as it is.
pub(super) fn checksum(mut bytes: &[u8]) -> u32 {
    for zeros in [&[0; 4096][..], &[0; 64]] {
        while let Some(rest) = bytes.strip_suffix(zeros) {
            bytes = rest;
        }
    }
    let length: usize = bytes.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1);
    XxHash3_64::oneshot(&bytes[..length]) as u32
}

/// Stands for a whole file's bytes: a hash of its blocks' checksums.
#[derive(Default)]
pub(crate) struct Digest(XxHash3_64);

impl Digest {
    /// Only the last bytes of a file may end within a block.
    pub fn add(&mut self, bytes: &[u8]) {
        bytes.chunks(BLOCK as usize).for_each(|block| self.0.write(&checksum(block).to_le_bytes()));
    }

    pub fn finish(&self) -> u64 {
        self.0.finish()
    }
}

impl Blocks {
    /// `None` unless every block of a file of `size` is present.
    pub(super) fn digest(&self, size: u64) -> Option<u64> {
        let mut digest = Digest::default();
        for block in 0..size.div_ceil(BLOCK) {
            digest.0.write(&self.sum(block)?.to_le_bytes());
        }
        Some(digest.finish())
    }

    /// The blocks that hold these bytes.
    pub fn covering(bytes: Range<u64>) -> Range<u64> {
        if bytes.is_empty() { 0..0 } else { bytes.start / BLOCK..bytes.end.div_ceil(BLOCK) }
    }

    /// The bytes that these blocks hold in a file of `size`.
    pub fn bytes(blocks: Range<u64>, size: u64) -> Range<u64> {
        (blocks.start * BLOCK).min(size)..(blocks.end * BLOCK).min(size)
    }

    pub(super) fn sum(&self, block: u64) -> Option<u32> {
        let group: &Group = self.groups.get(&(block / GROUP))?;
        (group.present >> (block % GROUP) & 1 == 1).then(|| group.sums[(block % GROUP) as usize])
    }

    pub(super) fn set(&mut self, block: u64, sum: u32) {
        let group = self
            .groups
            .entry(block / GROUP)
            .or_insert_with(|| Box::new(Group { present: 0, sums: [0; _] }));
        self.count += !group.present >> (block % GROUP) & 1;
        group.present |= 1 << (block % GROUP);
        group.sums[(block % GROUP) as usize] = sum;
    }

    pub(super) fn forget(&mut self, blocks: Range<u64>) {
        if blocks.is_empty() {
            return;
        }
        for (number, group) in
            self.groups.range_mut(blocks.start / GROUP..=(blocks.end - 1) / GROUP)
        {
            for bit in (0..GROUP).filter(|bit| blocks.contains(&(number * GROUP + bit))) {
                self.count -= group.present >> bit & 1;
                group.present &= !(1 << bit);
                group.sums[bit as usize] = 0;
            }
        }
        self.groups.retain(|_, group| group.present != 0);
    }

    pub(super) fn first_absent(&self, blocks: Range<u64>) -> Option<u64> {
        let mut block: u64 = blocks.start;
        while block < blocks.end {
            let present: u64 = self.groups.get(&(block / GROUP)).map_or(0, |group| group.present);
            match u64::from((present >> (block % GROUP)).trailing_ones()) {
                0 => return Some(block),
                run => block += run,
            }
        }
        None
    }

    /// The runs of absent blocks before `end`.
    pub(super) fn gaps(&self, end: u64) -> Vec<Range<u64>> {
        let present = self.groups.iter().flat_map(|(number, group)| {
            let bits = (0..GROUP).filter(|bit| group.present >> bit & 1 == 1);
            bits.map(move |bit| number * GROUP + bit)
        });
        let (mut gaps, mut start) = (Vec::new(), 0);
        for block in present.take_while(|block| *block < end).chain([end]) {
            if start < block {
                gaps.push(start..block);
            }
            start = block + 1;
        }
        gaps
    }

    pub fn is_whole(&self, size: u64) -> bool {
        self.first_absent(0..size.div_ceil(BLOCK)).is_none()
    }

    /// The pages that these blocks take in a file of `size`.
    pub(super) fn pages(&self, size: u64) -> Pages {
        let last: u64 = size.div_ceil(BLOCK).saturating_sub(1);
        let short: u64 = if self.sum(last).is_some() { (last + 1) * BLOCK - size } else { 0 };
        Pages::for_bytes(self.count * BLOCK - short)
    }

    /// For each group: its number, its bitmap, and a sum for each set bit, all little-endian.
    pub fn encode(&self, out: &mut Vec<u8>) {
        for (number, group) in &self.groups {
            out.extend(number.to_le_bytes());
            out.extend(group.present.to_le_bytes());
            for bit in (0..GROUP).filter(|bit| group.present >> bit & 1 == 1) {
                out.extend(group.sums[bit as usize].to_le_bytes());
            }
        }
    }

    pub fn decode(mut bytes: &[u8]) -> Option<Blocks> {
        fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
            bytes.split_off(..N)?.try_into().ok()
        }
        let mut blocks: Blocks = Blocks::default();
        while !bytes.is_empty() {
            let first: u64 = u64::from_le_bytes(take(&mut bytes)?).checked_mul(GROUP)?;
            let present: u64 = u64::from_le_bytes(take(&mut bytes)?);
            for bit in (0..GROUP).filter(|bit| present >> bit & 1 == 1) {
                blocks.set(first + bit, u32::from_le_bytes(take(&mut bytes)?));
            }
        }
        Some(blocks)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn trailing_zeros_leave_the_sum_alone_and_other_bytes_do_not() {
        let mut block = b"abc".to_vec();
        block.resize(BLOCK as usize, 0);
        assert_eq!(checksum(&block), checksum(b"abc"));
        block[60_000] = 1;
        assert_ne!(checksum(&block), checksum(b"abc"));
    }

    #[test]
    fn blocks_behave_like_a_plain_map() {
        let mut rng = fastrand::Rng::with_seed(2);
        let (mut blocks, mut model) = (Blocks::default(), BTreeMap::new());
        let size = 300 * BLOCK - 5000;
        for _ in 0..2000 {
            let start = rng.u64(..300);
            let range = start..(start + rng.u64(..90)).min(300);
            if rng.bool() {
                for block in range {
                    let sum = rng.u32(..);
                    blocks.set(block, sum);
                    model.insert(block, sum);
                }
            } else {
                blocks.forget(range.clone());
                model.retain(|block, _| !range.contains(block));
            }
            let probe = rng.u64(..300);
            assert_eq!(blocks.sum(probe), model.get(&probe).copied());
            assert_eq!(
                blocks.first_absent(probe..300),
                (probe..300).find(|block| !model.contains_key(block))
            );
            let absent = (0..probe).filter(|block| !model.contains_key(block));
            assert!(blocks.gaps(probe).into_iter().flatten().eq(absent));
            let held = model
                .keys()
                .map(|block| Blocks::bytes(*block..block + 1, size))
                .map(|bytes| bytes.end - bytes.start);
            assert_eq!(blocks.pages(size), Pages::for_bytes(held.sum()));
            let mut encoded = Vec::new();
            blocks.encode(&mut encoded);
            assert_eq!(Blocks::decode(&encoded).as_ref(), Some(&blocks));
        }
    }
}
