//! Extended attributes, POSIX ACLs among them. Values and misses are kept until the file's ctime moves.

use super::lookup::Lookups;
use super::name::Name;
use crate::call::Context;
use crate::copies::NodeId;
use crate::error::{Error, Result};
use crate::origin::Stamp;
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

pub(crate) struct Xattrs {
    lookups: Arc<Lookups>,
    /// Each entry depends on the key that has only its node.
    table: Mutex<Table<Key, (Stamp, Value)>>,
}

fn is_acl(name: Option<&OsStr>) -> bool {
    name.is_some_and(|name| name == "system.posix_acl_access" || name == "system.posix_acl_default")
}

impl Xattrs {
    pub(super) fn new(lookups: Arc<Lookups>, capacity: usize) -> Xattrs {
        Xattrs { lookups, table: Mutex::new(Table::new(capacity)) }
    }

    pub(super) fn counters(&self) -> Counters {
        self.table.lock().counters()
    }

    pub fn forget(&self, id: NodeId) {
        self.table.lock().invalidate(&(id, None, None));
    }

    /// Notes that the origin has just taken an attribute of this name, so it no longer counts as unsupported.
    pub fn is_supported(&self, name: &OsStr) {
        self.table.lock().remove(&(ANY_NODE, None, Some(Name::from(name))));
    }

    /// The value of `name`, or with none the list of names.
    pub fn get(&self, cx: &Context, id: NodeId, name: Option<&OsStr>) -> Result<Arc<[u8]>> {
        let options = self.lookups.settings.get();
        let for_the_kernel = is_acl(name) && options.kernel_checks_acls();
        drop(options);
        match self.find(cx, id, name) {
            // An unknown ACL refuses all but root and the file's owner.
            Ok(None) if for_the_kernel && !self.lookups.origin.capabilities().uniform_xattrs => {
                Err(Errno::EACCES.into())
            }
            // The kernel asks for ACLs to check permissions, and would fail every call with EOPNOTSUPP.
            Ok(None) | Err(Error::Os(Errno::EOPNOTSUPP)) if for_the_kernel => {
                Err(Errno::ENODATA.into())
            }
            // The rest count as absent, so that ls, cp and exec do not wait for the origin over them.
            found => found?.ok_or(Errno::EOPNOTSUPP.into()),
        }
    }

    /// `None` if it is not known, and an outage keeps it so.
    pub fn find(
        &self,
        cx: &Context,
        id: NodeId,
        name: Option<&OsStr>,
    ) -> Result<Option<Arc<[u8]>>> {
        let (lookups, now) = (&self.lookups, self.lookups.memory.runtime.now());
        let everywhere = (ANY_NODE, None, name.map(Name::from));
        if self.table.lock().get(&everywhere, now).is_some() {
            return Err(Errno::EOPNOTSUPP.into());
        }
        lookups.revalidate(cx, id)?;
        let facts = lookups.memory.facts(id)?;
        let key = (id, (!is_acl(name)).then_some(cx.caller.uid), everywhere.2.clone());
        let ctime = facts.attr.ctime;
        // A pending change moves the ctime, and in an outage that must not make the answer unknown.
        let is_overlaid = cx.stale_ok && lookups.origin.is_overlaid();
        if let Some((_, value)) =
            self.table.lock().get(&key, now).filter(|kept| kept.0 == ctime || is_overlaid)
        {
            return Ok(Some(value.clone()?));
        }
        if cx.stale_ok && !is_overlaid {
            return Ok(None);
        }
        let cx = &Context { background: cx.background || is_overlaid, ..cx.clone() };
        let value =
            match lookups.with_subject(cx, id, |file| lookups.origin.get_xattr(cx, file, name)) {
                Ok(bytes) => Ok(Arc::<[u8]>::from(bytes)),
                Err(Error::Os(errno @ (Errno::ENODATA | Errno::EOPNOTSUPP))) => Err(errno),
                Err(Error::Offline) if is_overlaid => return Ok(None),
                Err(error) => return Err(error),
            };
        let (capabilities, mut table) = (lookups.origin.capabilities(), self.table.lock());
        if value == Err(Errno::EOPNOTSUPP) && capabilities.uniform_xattrs {
            table.insert(everywhere, (ctime, value.clone()), now + UNSUPPORTED_LIFETIME, now);
        } else if value.as_ref().map_or(true, |bytes| bytes.len() <= LARGEST_KEPT) {
            let lasting = facts.attr.identity.is_known() && capabilities.real_ctime;
            let expiry = if lasting { Tick::NEVER } else { facts.expiry.unwrap_or(Tick::ZERO) };
            table.insert_depending(key, (ctime, value.clone()), expiry, now, &[(id, None, None)]);
        }
        Ok(Some(value?))
    }
}
