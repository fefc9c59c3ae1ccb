//! Records the changes to a file's attributes and extended attributes.

use super::super::turn::Turn;
use super::super::writer::Writer;
use super::way::{Way, WriteBack};
use crate::call::Context;
use crate::error::{Error, Result};
use crate::names::{ROOT, Staleness};
use crate::origin::{AttrChange, TimeChange};
use crate::pending::Alteration;
use nix::errno::Errno;
use std::ffi::OsStr;

const ACCESS_ACL: &str = "system.posix_acl_access";

impl WriteBack {
    /// Fails with what can be foreseen. False if only the origin can tell.
    fn may_set(
        &self,
        cx: &Context,
        turn: &Turn<'_>,
        change: &AttrChange,
        is_open: bool,
    ) -> Result<bool> {
        let (id, attr, user) = (turn.file().id(), turn.file().facts().attr, cx.who().user());
        let owns = self.owns(cx, &attr);
        let dates =
            [change.atime, change.mtime].iter().any(|time| matches!(time, Some(TimeChange::To(_))));
        let gives_away = change.uid.is_some_and(|uid| uid != attr.uid)
            || change.gid.is_some_and(|gid| {
                ![attr.gid, user.gid].contains(&gid) && !user.groups.contains(&gid)
            });
        // The kernel clears the set-ID bits for whoever writes.
        let clears =
            change.mode.is_some_and(|mode| mode & 0o7777 == attr.mode & 0o1777 && attr.is_set_id());
        let needs_owner =
            change.mode.is_some() && !clears || dates || change.gid.or(change.uid).is_some();
        let writes = change.size.is_some() && !is_open
            || !owns && change.atime.or(change.mtime).is_some() && change.size.is_none();
        Ok(self.foresee(
            id,
            (owns || !needs_owner) && (user.uid == 0 || !gives_away),
            Errno::EPERM,
        )? && (!writes || self.may(cx, id, libc::W_OK)?))
    }

    pub(super) fn set_attr(
        &self,
        cx: &Context,
        turn: &Turn<'_>,
        way: &Way,
        change: &AttrChange,
        through: Option<&Writer>,
    ) -> Result<Option<()>> {
        let (file, facts) = (turn.file(), turn.file().facts());
        let is_orphan = self.is_orphan(turn);
        let is_recorded = matches!(way, Way::Recorded(_));
        if !(is_orphan || is_recorded && self.may_set(cx, turn, change, through.is_some())?) {
            return Ok(None);
        }
        if change.size.is_some() {
            return self.resize(cx, turn, way, change, through);
        }
        if facts.was_removed() && !is_orphan {
            self.context.names.edits().set_attr_of_removed(file.watch(), change);
            return Ok(Some(()));
        }
        // Writes that go through would move the times again, or find the mode changed.
        let writers = self.context.writers.of(file.id());
        let is_through =
            !is_orphan && self.is_online() && writers.iter().any(|it| it.descriptor().is_open());
        let by = if is_orphan { self.author_of_orphan(cx, 0) } else { self.author(cx, way, 0) }?;
        let Some(by) = by.filter(|_| !is_through) else { return Ok(None) };
        self.settle(cx, turn);
        let recorded = self.alter(cx, turn, &by, &Alteration::Attributes(change))?;
        Ok(recorded.map(|(attr, _)| {
            turn.moves_mtime();
            self.show(turn, attr);
        }))
    }

    pub(super) fn set_xattr(
        &self,
        cx: &Context,
        turn: &Turn<'_>,
        way: &Way,
        name: &OsStr,
        value: Option<&[u8]>,
        flags: i32,
    ) -> Result<Option<()>> {
        let (xattrs, file, lenient) = (self.context.names.xattrs(), turn.file(), self.lenient(cx));
        let (id, attr) = (file.id(), file.facts().attr);
        if !matches!(way, Way::Recorded(_)) && !self.is_orphan(turn) {
            return Ok(None);
        }
        let is_new = self.pending.is_new(id);
        let exists = match (
            is_new.then(|| xattrs.get(&lenient, ROOT, Some(name))),
            xattrs.get(&lenient, id, Some(name)),
        ) {
            (Some(Err(Error::Os(Errno::EOPNOTSUPP))), _)
            | (_, Err(Error::Os(Errno::EOPNOTSUPP)))
                if self.is_online() =>
            {
                return Err(Errno::EOPNOTSUPP.into());
            }
            (_, Err(Error::Os(Errno::EOPNOTSUPP)))
                if self.context.origin.capabilities().uniform_xattrs =>
            {
                return Err(Errno::EOPNOTSUPP.into());
            }
            (_, Ok(_)) => true,
            (_, Err(Error::Os(Errno::ENODATA))) => false,
            // Only the origin knows, and the outcome depends on it.
            (_, Err(_)) if (value.is_none() || flags != 0) && !is_new => return Ok(None),
            (_, Err(_)) => false,
        };
        if let Some(mode) =
            value.filter(|_| name == ACCESS_ACL && !exists).and_then(mode_of_plain_acl)
        {
            let change =
                AttrChange { mode: Some(attr.mode & 0o7000 | mode), ..AttrChange::default() };
            let recorded = self.set_attr(cx, turn, way, &change, None)?;
            file.watch().tell_kernel(Staleness::Attributes);
            return Ok(recorded);
        }
        let is_system = name.as_encoded_bytes().starts_with(b"system.");
        match (exists, value) {
            (false, None) if is_system => return Ok(Some(())),
            (false, _) if value.is_none() || flags & libc::XATTR_REPLACE != 0 => {
                return Err(Errno::ENODATA.into());
            }
            (true, Some(_)) if flags & libc::XATTR_CREATE != 0 => return Err(Errno::EEXIST.into()),
            // Only the origin knows what an ACL does to the mode, and who may set the privileged kinds.
            _ if is_system
                || !name.as_encoded_bytes().starts_with(b"user.") && self.is_online() =>
            {
                return Ok(None);
            }
            _ => {}
        }
        let by = if self.is_orphan(turn) {
            self.author_of_orphan(cx, 0)
        } else {
            self.author(cx, way, 0)
        }?;
        let (Some(by), true) = (by, self.may(cx, id, libc::W_OK)?) else { return Ok(None) };
        self.settle(cx, turn);
        Ok(self.alter(cx, turn, &by, &Alteration::Xattr(name, value))?.map(|(attr, _)| {
            self.show(turn, attr);
            xattrs.forget(id);
        }))
    }
}

/// The mode that an ACL stands for which names only the owner, the group and the others.
fn mode_of_plain_acl(acl: &[u8]) -> Option<u32> {
    let [2, 0, 0, 0, entries @ ..] = acl else { return None };
    let ([owner @ [0x01, 0, ..], group @ [0x04, 0, ..], others @ [0x20, 0, ..]], []) =
        entries.as_chunks::<8>()
    else {
        return None;
    };
    Some([owner, group, others].iter().fold(0, |mode, entry| mode << 3 | u32::from(entry[2] & 7)))
}
