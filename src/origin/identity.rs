//! Which file this is, as far as the origin can tell.

use super::capabilities::{Capabilities, Numbers};
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

/// Tells a file from an earlier one of the same name. A part that is zero is not known, and where
/// none is, only the name tells. Packed, because every node holds one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[repr(C, packed(4))]
pub(crate) struct Identity {
    /// The inode number where that can be relied on, mixed with the birth time if there is one.
    pub key: u64,
    /// The inode number to show: the origin's, made unique among the filesystems under its top.
    pub number: u64,
    /// A hash of the file handle, which differs for the next file to get the same inode number.
    pub guard: u32,
}

/// What an origin says about a file that bears on its identity.
#[derive(Clone, Copy, Default)]
pub(crate) struct Marks<'a> {
    pub inode: u64,
    /// Zero on the top folder's own filesystem, and else a hash that stands for the filesystem.
    pub filesystem: u64,
    /// Seconds and nanoseconds.
    pub born: Option<(i64, u32)>,
    pub handle: Option<&'a [u8]>,
}

impl Identity {
    /// From the best that an origin of these capabilities has.
    pub fn new(capabilities: &Capabilities, marks: Marks<'_>) -> Identity {
        let birth = marks.born.map_or(0, |(seconds, nanos)| (seconds as u64) << 30 | nanos as u64);
        let key = match capabilities.numbers {
            Numbers::Invented => return Identity::default(),
            Numbers::Doubtful => 0,
            Numbers::Real | Numbers::WithHandle => marks.inode,
            Numbers::WithBirth => marks.inode ^ birth.wrapping_mul(0x9e37_79b9_7f4a_7c15),
        };
        // The lower half stays the origin's, and that is all that git compares.
        let upper = if marks.filesystem == 0 { 0 } else { marks.filesystem << 32 | 1 << 63 };
        let guard = marks.handle.map_or(0, |handle| XxHash3_64::oneshot(handle) as u32 | 1);
        Identity { key, number: marks.inode ^ upper, guard }
    }

    /// Whether a file that has taken this one's name is sure to differ.
    pub fn is_known(self) -> bool {
        self.key != 0
    }

    /// Whether nothing differs that both know and that can be relied on.
    pub fn agrees(self, other: Identity) -> bool {
        let agree = |one: u64, other: u64| one == other || one == 0 || other == 0;
        agree(self.key, other.key) && agree(self.guard.into(), other.guard.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn on_nfs(inode: u64, filesystem: u64, handle: Option<&[u8]>) -> Identity {
        Identity::new(
            &Capabilities::of("nfs4", &[]),
            Marks { inode, filesystem, born: None, handle },
        )
    }

    #[test]
    fn a_reused_number_is_another_file_and_a_record_without_a_handle_is_either() {
        let [old, new] = [b"one", b"two"].map(|handle| on_nfs(7, 0, Some(handle)));
        assert!(!old.agrees(new));
        let format_1 = Identity { key: 7, ..Identity::default() };
        assert!(format_1.agrees(old) && format_1.agrees(new));
        assert!(!format_1.agrees(on_nfs(8, 0, None)));
    }

    #[test]
    fn numbers_differ_between_filesystems_only_in_their_upper_half() {
        let [top, one, two] = [0, 1, 2].map(|filesystem| on_nfs(7, filesystem, None).number);
        assert_eq!((top, one as u32, two as u32), (7, 7, 7));
        assert!(one != top && one != two);
    }
}
