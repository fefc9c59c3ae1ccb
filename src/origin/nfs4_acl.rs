//! The access list that an NFS 4 server keeps for a file, in the XDR that the client hands on.

use bytes::Buf;

/// The extended attribute that has it.
pub(crate) const NAME: &str = "system.nfs4_acl";
/// `ACE4_INHERIT_ONLY_ACE`: the entry is for what is made in the folder, not for the folder.
const INHERIT_ONLY: u32 = 8;

/// `ACE4_FILE_INHERIT_ACE` and `ACE4_DIRECTORY_INHERIT_ACE`.
const INHERITED: u32 = 3;

/// An entry's flags, whom it names, and all its bytes.
type Entry<'a> = (u32, &'a [u8], &'a [u8]);

/// `None` if the list is cut.
fn entries(mut acl: &[u8]) -> Option<Vec<Entry<'_>>> {
    let count = acl.try_get_u32().ok()?;
    let mut next = || {
        let start = acl;
        let [_kind, flags, _rights, length] = [(); 4].map(|()| acl.try_get_u32().ok());
        let length = length? as usize;
        let who = &acl.split_off(..length.next_multiple_of(4))?[..length];
        Some((flags?, who, &start[..start.len() - acl.len()]))
    };
    (0..count).map(|_| next()).collect()
}

/// Whether it speaks of nobody but the owner, the group and the others, as a mode does.
pub(crate) fn is_only_the_mode(acl: &[u8]) -> bool {
    entries(acl).is_some_and(|all| {
        all.into_iter().all(|(flags, who, _)| {
            flags & INHERIT_ONLY != 0 || matches!(who, b"OWNER@" | b"GROUP@" | b"EVERYONE@")
        })
    })
}

/// The entries that new files or folders get.
pub(crate) fn handed_down(acl: &[u8]) -> Vec<u8> {
    let all = entries(acl).into_iter().flatten();
    all.filter(|(flags, ..)| flags & INHERITED != 0)
        .flat_map(|(.., bytes)| bytes)
        .copied()
        .collect()
}

#[cfg(test)]
mod tests {
    use bytes::BufMut;

    use super::*;

    fn acl(entries: &[(u32, &str)]) -> Vec<u8> {
        let mut out = (entries.len() as u32).to_be_bytes().to_vec();
        for (flags, who) in entries {
            [0, *flags, 0x20, who.len() as u32].into_iter().for_each(|word| out.put_u32(word));
            out.put_slice(who.as_bytes());
            out.resize(out.len().next_multiple_of(4), 0);
        }
        out
    }

    #[test]
    fn only_entries_that_are_inherited_are_handed_down() {
        let inherited = (1 | INHERIT_ONLY, "1001");
        assert!(handed_down(&acl(&[(0, "OWNER@"), (0, "1001")])).is_empty());
        assert_eq!(handed_down(&acl(&[(0, "OWNER@"), inherited])), acl(&[inherited])[4..]);
    }

    #[test]
    fn a_named_user_or_a_cut_list_is_more_than_a_mode() {
        let plain = acl(&[(0, "OWNER@"), (0, "GROUP@"), (0, "EVERYONE@"), (INHERIT_ONLY, "1001")]);
        assert!(is_only_the_mode(&plain));
        assert!(!is_only_the_mode(&plain[..plain.len() - 1]));
        assert!(!is_only_the_mode(&acl(&[(0, "OWNER@"), (0, "1001")])));
    }
}
