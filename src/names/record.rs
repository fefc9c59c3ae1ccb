//! The bytes of the store's rows. Each ends in a checksum that covers its key as well.
//!
//! All numbers are little-endian. Changing anything here changes the cache's format version.

use super::facts::{Certainty, Keeping, OwnerRight};
use super::node::{Check, Loaded, Node, Numbering, Trust};
use crate::copies::{Blocks, CopyRef, NodeId};
use crate::origin::{Attr, Identity, Stamp, Traits};
use crate::quota::CopyState;
use crate::table::Tick;
use std::ffi::OsStr;
use std::num::NonZeroU32;
use std::os::unix::ffi::OsStrExt;
use twox_hash::XxHash3_64;

const COPY_STATES: [CopyState; 3] = [CopyState::Partial, CopyState::Complete, CopyState::Pinned];

// The flags of a node's row.
const DOUBTFUL: u8 = 1;
const PINNED: u8 = 1 << 1;
const OWNER_READS: u8 = 1 << 2;
// Rows of earlier releases may have 1 << 3 set, which means nothing.
const CARRIED: u8 = 1 << 4;
/// The flag of a row that has the inode number, the guard and the traits. Rows of format 1 are read as
/// they are, and gain those at the next answer of the origin.
const SINCE_FORMAT_2: u8 = 1 << 5;
const OWN_NUMBERING: u8 = 1 << 6;
const YOUNG: u8 = 1 << 7;

/// Goes up when the store may have missed changes. Older rows are hints, never answers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Epoch(pub u32);

struct Fields<'a>(&'a [u8]);

impl Fields<'_> {
    fn take<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }

    fn u8(&mut self) -> Option<u8> {
        self.take().map(u8::from_le_bytes)
    }

    fn u32(&mut self) -> Option<u32> {
        self.take().map(u32::from_le_bytes)
    }

    fn u64(&mut self) -> Option<u64> {
        self.take().map(u64::from_le_bytes)
    }

    fn stamp(&mut self) -> Option<Stamp> {
        Some(Stamp { seconds: self.u64()? as i64, nanos: self.u32()? })
    }

    fn check(&mut self, current: bool) -> Option<Check> {
        let trust: Trust = match self.u8()? {
            0 => Trust::Unknown,
            2 if current => Trust::Stored,
            _ => Trust::Expired,
        };
        Some(Check { at: Tick::ZERO, trust })
    }
}

fn trust_byte(check: Check, floor: Tick) -> u8 {
    match check.trust {
        Trust::Unknown => 0,
        Trust::Expired | Trust::Outdated => 1,
        _ if check.at() < floor => 1,
        Trust::Stored | Trust::Timed | Trust::Vouched => 2,
    }
}

fn seal(id: NodeId, mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.extend((XxHash3_64::oneshot_with_seed(id.0, &bytes) as u32).to_le_bytes());
    bytes
}

fn unseal(id: NodeId, bytes: &[u8]) -> Option<Fields<'_>> {
    let (body, sum) = bytes.split_last_chunk()?;
    (XxHash3_64::oneshot_with_seed(id.0, body) as u32 == u32::from_le_bytes(*sum))
        .then_some(Fields(body))
}

pub(super) fn entry_sum(parent: NodeId, name: &OsStr, id: NodeId) -> u32 {
    XxHash3_64::oneshot_with_seed(parent.0.rotate_left(32) ^ id.0, name.as_bytes()) as u32
}

pub(super) fn encode_node(node: &Node, epoch: Epoch, floor: Tick) -> Vec<u8> {
    let attr: &Attr = &node.attr;
    let mut out: Vec<u8> = Vec::with_capacity(112);
    [attr.identity.key, attr.size, attr.blocks]
        .iter()
        .for_each(|number| out.extend(number.to_le_bytes()));
    for Stamp { seconds, nanos } in [attr.atime, attr.mtime, attr.ctime] {
        out.extend(seconds.to_le_bytes());
        out.extend(nanos.to_le_bytes());
    }
    let tag: u32 = node.copy.map_or(0, |copy| copy.tag.get());
    [attr.mode, attr.nlink, attr.uid, attr.gid, attr.rdev, epoch.0, tag]
        .iter()
        .for_each(|number| out.extend(number.to_le_bytes()));
    out.push(node.copy.map_or(0, |copy| copy.state as u8));
    let flag = |bit, is_set| if is_set { bit } else { 0 };
    out.push(
        flag(DOUBTFUL, node.certainty == Certainty::Doubtful)
            | flag(PINNED, node.is_pinned())
            | flag(OWNER_READS, node.owner_right == OwnerRight::Reads)
            | flag(YOUNG, node.certainty == Certainty::Young)
            | flag(CARRIED, node.certainty == Certainty::Carried)
            | flag(OWN_NUMBERING, node.numbering == Numbering::Own)
            | SINCE_FORMAT_2,
    );
    out.push(trust_byte(node.check, if node.is_changing() { Tick::NEVER } else { floor }));
    out.push(node.folder().map_or(0, |folder| trust_byte(folder.listed, floor)));
    out.extend({ attr.identity.number }.to_le_bytes());
    out.extend(attr.identity.guard.to_le_bytes());
    out.extend(attr.traits.bits().to_le_bytes());
    out.extend(node.target().map_or(&[][..], |target| target.as_bytes()));
    seal(node.id, out)
}

pub(super) fn decode_node(id: NodeId, bytes: &[u8], epoch: Epoch) -> Option<Node> {
    let mut fields: Fields<'_> = unseal(id, bytes)?;
    let attr: Attr = Attr {
        identity: Identity { key: fields.u64()?, ..Identity::default() },
        size: fields.u64()?,
        blocks: fields.u64()?,
        atime: fields.stamp()?,
        mtime: fields.stamp()?,
        ctime: fields.stamp()?,
        mode: fields.u32()?,
        nlink: fields.u32()?,
        uid: fields.u32()?,
        gid: fields.u32()?,
        rdev: fields.u32()?,
        traits: Traits::empty(),
    };
    let mut node: Node = Node::new(id, attr);
    let current: bool = Epoch(fields.u32()?) == epoch;
    let (tag, state) =
        (NonZeroU32::new(fields.u32()?), *COPY_STATES.get(usize::from(fields.u8()?))?);
    node.copy = tag.map(|tag| CopyRef { tag, state });
    let flags: u8 = fields.u8()?;
    if flags & DOUBTFUL != 0 {
        node.certainty = Certainty::Doubtful;
    } else if flags & YOUNG != 0 {
        node.certainty = Certainty::Young;
    } else if flags & CARRIED != 0 {
        node.certainty = Certainty::Carried;
    }
    if flags & PINNED != 0 {
        node.keeping = Keeping::Pinned;
    }
    if flags & OWNER_READS != 0 {
        node.owner_right = OwnerRight::Reads;
    }

    if flags & OWN_NUMBERING != 0 {
        node.numbering = Numbering::Own;
    }
    node.check = fields.check(current)?;
    let listed: Check = fields.check(current)?;
    if let Some(folder) = node.folder_mut() {
        (folder.listed, folder.loaded) = (listed, Loaded::Partly);
    }
    if flags & SINCE_FORMAT_2 != 0 {
        (node.attr.identity.number, node.attr.identity.guard) = (fields.u64()?, fields.u32()?);
        node.attr.traits = Traits::from_bits_truncate(u16::from_le_bytes(fields.take()?));
    }
    if !fields.0.is_empty() {
        node.set_target(OsStr::from_bytes(fields.0).into());
    }
    Some(node)
}

pub(super) fn encode_copy(id: NodeId, tag: NonZeroU32, blocks: &Blocks) -> Vec<u8> {
    let mut out: Vec<u8> = tag.get().to_le_bytes().to_vec();
    blocks.encode(&mut out);
    seal(id, out)
}

pub(super) fn decode_copy(id: NodeId, bytes: &[u8]) -> Option<(u32, Blocks)> {
    let mut fields: Fields<'_> = unseal(id, bytes)?;
    Some((fields.u32()?, Blocks::decode(fields.0)?))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> Node {
        let stamp = |seconds| Stamp { seconds, nanos: 7 };
        let attr = Attr {
            identity: Identity { key: 1, number: 14, guard: 15 },
            size: 2,
            blocks: 3,
            atime: stamp(-4),
            mtime: stamp(5),
            ctime: stamp(6),
            mode: libc::S_IFLNK | 0o777,
            nlink: 8,
            uid: 9,
            gid: 10,
            rdev: 11,
            traits: Traits::NOEXEC,
        };
        let mut node = Node::new(NodeId(12), attr);
        node.copy = Some(CopyRef { tag: NonZeroU32::new(13).unwrap(), state: CopyState::Pinned });
        node.keeping = Keeping::Pinned;
        node.check = Check { at: Tick(5), trust: Trust::Timed };
        node.set_target(OsStr::from_bytes(b"t\xff").into());
        node
    }

    #[test]
    fn a_node_comes_back_and_is_trusted_only_in_its_epoch() {
        let (node, bytes) = (sample(), encode_node(&sample(), Epoch(3), Tick::ZERO));
        let back = decode_node(node.id, &bytes, Epoch(3)).unwrap();
        assert_eq!(
            (back.attr, back.copy, back.is_pinned(), back.certainty, back.target()),
            (node.attr, node.copy, true, Certainty::Sure, node.target())
        );
        assert_eq!(back.check.trust, Trust::Stored);
        assert_eq!(decode_node(node.id, &bytes, Epoch(4)).unwrap().check.trust, Trust::Expired);
    }

    #[test]
    fn any_flipped_byte_or_another_key_is_refused() {
        let bytes = encode_node(&sample(), Epoch(3), Tick::ZERO);
        assert!(decode_node(NodeId(13), &bytes, Epoch(3)).is_none());
        for at in 0..bytes.len() {
            let mut damaged = bytes.clone();
            damaged[at] ^= 1;
            assert!(decode_node(NodeId(12), &damaged, Epoch(3)).is_none(), "byte {at}");
        }
    }
}
