//! Extended attributes, POSIX ACLs among them. Values and misses are kept until the file's ctime moves.

use super::Fs;
use crate::error::{Error, Result};
use crate::meta::Name;
use crate::origin::{Context, Kind, Stamp, Who, read_xattr, write_xattr};
use crate::store::NodeId;
use crate::table::{Counters, Table, Tick};
use nix::errno::Errno;
use parking_lot::Mutex;
use std::ffi::OsStr;
use std::sync::Arc;
use std::time::Duration;

/// Larger values are asked for each time.
const LARGEST_KEPT: usize = 1024;
/// How long a network filesystem's "not supported" for a name stands for all its files.
const UNSUPPORTED_LIFETIME: Duration = Duration::from_secs(3600);
const ANY_NODE: NodeId = NodeId(0);

/// The node, the user whose answer it is, and the name; no name stands for the list.
type Key = (NodeId, Option<u32>, Option<Name>);
type Value = std::result::Result<Arc<[u8]>, Errno>;

/// Each entry depends on the key that has only its node.
pub(super) struct Xattrs(Mutex<Table<Key, (Stamp, Value)>>);

impl Xattrs {
    pub fn new(capacity: usize) -> Xattrs {
        Xattrs(Mutex::new(Table::new(capacity)))
    }

    pub fn counters(&self) -> Counters {
        self.0.lock().counters()
    }

    pub fn forget(&self, id: NodeId) {
        self.0.lock().invalidate(&(id, None, None));
    }
}

fn is_acl(name: Option<&OsStr>) -> bool {
    name.is_some_and(|name| name == "system.posix_acl_access" || name == "system.posix_acl_default")
}

impl Fs {
    /// The value of `name`, or with none the list of names.
    pub fn get_xattr(&self, cx: &Context, id: NodeId, name: Option<&OsStr>) -> Result<Arc<[u8]>> {
        match self.xattr(cx, id, name) {
            // The kernel asks for ACLs to check permissions, and would fail every call with this.
            Err(Error::Os(Errno::EOPNOTSUPP)) if is_acl(name) && self.options().allow_other => {
                Err(Errno::ENODATA.into())
            }
            result => result,
        }
    }

    fn xattr(&self, cx: &Context, id: NodeId, name: Option<&OsStr>) -> Result<Arc<[u8]>> {
        let (kind, now) = (self.origin.kind(), Tick::now());
        let everywhere: Key = (ANY_NODE, None, name.map(Name::from));
        if self.xattrs.0.lock().get(&everywhere, now).is_some() {
            return Err(Errno::EOPNOTSUPP.into());
        }
        self.revalidate(cx, id)?;
        let (ctime, expiry) = self.meta.with(|tree| {
            tree.node(id).map(|node| (node.attr.ctime, tree.attr_expiry(node, now)))
        })?;
        let key: Key = (id, (!is_acl(name)).then_some(cx.caller.uid), everywhere.2.clone());
        if let Some((_, value)) =
            self.xattrs.0.lock().get(&key, now).filter(|(kept_at, _)| *kept_at == ctime)
        {
            return Ok(value.clone()?);
        }
        if cx.stale_ok {
            // An unknown ACL refuses all but root and the file's owner; the rest count as absent,
            // so that ls, cp and exec do not wait for the origin over them.
            return Err(if is_acl(name) && self.options().allow_other && kind != Kind::Fuse {
                Errno::EACCES
            } else {
                Errno::EOPNOTSUPP
            }
            .into());
        }
        let value: Value = match self.with_subject(cx, id, |subject| {
            self.origin.on(cx, subject, |file| read_xattr(file, name))
        }) {
            Ok(bytes) => Ok(bytes.into()),
            Err(Error::Os(errno @ (Errno::ENODATA | Errno::EOPNOTSUPP))) => Err(errno),
            Err(error) => return Err(error),
        };
        let mut table = self.xattrs.0.lock();
        if value == Err(Errno::EOPNOTSUPP) && kind == Kind::Fuse {
            table.insert(everywhere, (ctime, value.clone()), now + UNSUPPORTED_LIFETIME, now);
        } else if value.as_ref().map_or(true, |bytes| bytes.len() <= LARGEST_KEPT) {
            let expiry: Tick = if kind.has_real_inodes() { Tick::NEVER } else { expiry };
            table.insert_depending(key, (ctime, value.clone()), expiry, now, &[(id, None, None)]);
        }
        Ok(value?)
    }

    /// Sets an attribute, or with no value removes it.
    pub fn set_xattr(
        &self,
        cx: &Context,
        id: NodeId,
        name: &OsStr,
        value: Option<&[u8]>,
        flags: i32,
    ) -> Result<()> {
        // The kernel removes a file's capabilities for whoever writes to it, and has checked the
        // rights of anyone who asks for that outright.
        let owner: Context = cx.as_user(&Who::Owner);
        let cx: &Context =
            if value.is_none() && name == "security.capability" { &owner } else { cx };
        let turn = self.take_turn(cx, id)?;
        turn.begin(cx, None)?;
        let result: Result<()> = self.with_subject(cx, id, |subject| {
            self.origin.on(cx, subject, |file| write_xattr(file, name, value, flags))
        });
        let _ = turn.finish(cx, None);
        self.xattrs.forget(id);
        if result.is_ok() {
            self.xattrs.0.lock().remove(&(ANY_NODE, None, Some(Name::from(name))));
            // An ACL changes the mode as well.
            self.meta.with(|tree| tree.tell_kernel(id, false));
        }
        result
    }
}
