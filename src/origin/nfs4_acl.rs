//! The access list that an NFS 4 server keeps for a file, in the XDR that the client hands on.

use bytes::Buf;

/// The extended attribute that has it.
pub(crate) const NAME: &str = "system.nfs4_acl";
/// `ACE4_INHERIT_ONLY_ACE`: the entry is for what is made in the folder, not for the folder.
const INHERIT_ONLY: u32 = 8;

/// Whether it speaks of nobody but the owner, the group and the others, as a mode does.
pub(crate) fn is_only_the_mode(mut acl: &[u8]) -> bool {
    let count = acl.try_get_u32();
    let mut is_plain = || {
        let [_kind, flags, _rights, length] = [(); 4].map(|()| acl.try_get_u32().ok());
        let length = length? as usize;
        let who = &acl.split_off(..length.next_multiple_of(4))?[..length];
        Some(flags? & INHERIT_ONLY != 0 || matches!(who, b"OWNER@" | b"GROUP@" | b"EVERYONE@"))
    };
    count.is_ok_and(|count| (0..count).all(|_| is_plain() == Some(true)))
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
    fn a_named_user_or_a_cut_list_is_more_than_a_mode() {
        let plain = acl(&[(0, "OWNER@"), (0, "GROUP@"), (0, "EVERYONE@"), (INHERIT_ONLY, "1001")]);
        assert!(is_only_the_mode(&plain));
        assert!(!is_only_the_mode(&plain[..plain.len() - 1]));
        assert!(!is_only_the_mode(&acl(&[(0, "OWNER@"), (0, "1001")])));
    }
}
