//! A file's mode, owner and extended attributes, on a server that keeps them.

use crate::call::Who;
use crate::origin::NewMode;
use std::collections::BTreeMap;

pub const DEFAULT_ACL: &str = "system.posix_acl_default";

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Rights {
    pub mode: u32,
    pub uid: u32,
    pub xattrs: BTreeMap<String, Vec<u8>>,
}

impl Rights {
    pub fn open_to_all() -> Rights {
        Rights { mode: 0o777, uid: Who::Owner.uid(), ..Rights::default() }
    }

    /// Those of something new in a folder that has these. A default ACL takes the umask's place, and a new
    /// folder gets it too.
    pub fn handed_down(&self, uid: u32, new: NewMode, is_folder: bool) -> Rights {
        let acl = self.xattrs.get_key_value(DEFAULT_ACL);
        let xattrs = acl.filter(|_| is_folder).map(|(name, acl)| (name.clone(), acl.clone()));
        let mode = new.mode & 0o7777 & !if acl.is_some() { 0 } else { new.umask };
        Rights { mode, uid, xattrs: xattrs.into_iter().collect() }
    }
}
