//! What a new file gets from the folder that it is made in.

use super::super::turn::ChangeContext;
use super::way::WriteBack;
use crate::call::Context;
use crate::copies::NodeId;
use crate::error::{Error, Result};
use crate::origin::{HiddenRules, nfs4_acl};
use crate::table::Tick;
use nix::errno::Errno;
use std::iter::successors;
use std::sync::Arc;

const DEFAULT_ACL: &str = "system.posix_acl_default";

impl WriteBack {
    /// Whether a file that the origin does not have would get the same group and ACL if it were made in
    /// this folder now, as it is if it has its last name there.
    pub(super) fn inherits_alike(&self, cx: &Context, id: NodeId, folder: NodeId) -> Result<bool> {
        let names = &self.context.names;
        let (file, to) = (names.memory().facts(id)?.attr, names.memory().facts(folder)?.attr);
        let group = if to.mode & libc::S_ISGID != 0 { to.gid } else { cx.who().gid() };
        let from = names.outline(|tree| tree.parent(id)).filter(|from| *from != folder);
        let has_same_acl = |from| {
            let [from, to] = [from, folder].map(|it| self.source_of_acl(it));
            let acl = |source: Option<NodeId>| self.acl_handed_down(cx, source?);
            from == to || acl(from).is_some_and(|own| Some(own) == acl(to))
        };
        Ok((file.gid == group || self.pending.is_given_a_group(id))
            && from.is_none_or(has_same_acl))
    }

    /// Whether new files in this folder are known to get an ACL.
    pub(super) fn hands_acl_down(&self, cx: &Context, folder: NodeId) -> bool {
        self.source_of_acl(folder)
            .and_then(|id| self.acl_handed_down(cx, id))
            .is_some_and(|acl| !acl.is_empty())
    }

    /// A new folder has the ACL of the nearest which the origin has. `None` on an origin without any.
    fn source_of_acl(&self, folder: NodeId) -> Option<NodeId> {
        let ChangeContext { names, origin, .. } = &*self.context;
        let mut folders = successors(Some(folder), |id| names.outline(|tree| tree.parent(*id)));
        origin
            .capabilities()
            .knows_identity()
            .then(|| folders.find(|id| !self.pending.is_new(*id)))?
    }

    /// `None` if it is not known. It is kept apart from the other extended attributes, which each new name in the folder outdates.
    fn acl_handed_down(&self, cx: &Context, folder: NodeId) -> Option<Arc<[u8]>> {
        let (ChangeContext { names, origin, .. }, now) = (&*self.context, self.runtime.now());
        let kept = self.acls.lock().get(&folder, now).cloned();
        if let Some((acl, _)) = kept.filter(|(_, expiry)| now < *expiry || !self.is_online()) {
            return Some(acl);
        }
        let get = |name: &str| {
            names
                .xattrs()
                .find(&self.lenient(cx), folder, Some(name.as_ref()))?
                .ok_or(Error::Offline)
        };
        let found = match get(DEFAULT_ACL) {
            Err(Error::Os(Errno::ENODATA | Errno::EOPNOTSUPP))
                if origin.capabilities().hidden_rules != HiddenRules::None =>
            {
                get(nfs4_acl::NAME).map(|acl| nfs4_acl::handed_down(&acl).into())
            }
            found => found,
        };
        let is_known = matches!(found, Ok(_) | Err(Error::Os(Errno::ENODATA | Errno::EOPNOTSUPP)));
        let acl = found.unwrap_or_default();
        if is_known && self.is_online() {
            let expiry = now + self.settings.get().folder_timeouts.min;
            self.acls.lock().insert(folder, (acl.clone(), expiry), Tick::NEVER, now);
        }
        is_known.then_some(acl)
    }
}
