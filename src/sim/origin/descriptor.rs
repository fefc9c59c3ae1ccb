//! A file that is open on the scripted origin.

use super::client::{Client, OpenFile, Remote, mount, stat_of};
use super::link::Trouble;
use super::server::{FileId, Place};
use crate::call::Who;
use crate::origin::backend::{Descriptor, Outcome};
use crate::origin::{Attr, Capabilities, Freshness, Lock, LockKind, Stat};
use crate::sim::runtime;
use crate::table::Tick;
use bytes::Bytes;
use nix::errno::Errno;
use nix::fcntl::OFlag;
use std::any::Any;
use std::fmt::Arguments;

pub struct ScriptedFile {
    client: Client,
    /// Its key in [`Remote::open`]: the time at which it was opened.
    number: u64,
    flags: OFlag,
}

impl ScriptedFile {
    /// Runs `open` on the server. The descriptor exists from then on, and is closed if the reply is
    /// lost.
    pub fn open(
        client: &Client,
        what: Arguments<'_>,
        flags: OFlag,
        open: impl FnOnce(&mut Remote) -> Result<(FileId, Option<Place>), Errno>,
    ) -> Outcome<(ScriptedFile, Attr)> {
        let opened = ScriptedFile { client: client.clone(), number: runtime::now().0, flags };
        let attr = client.call(what, |remote| {
            let (file, place) = open(remote)?;
            let writes = flags & OFlag::O_ACCMODE != OFlag::O_RDONLY;
            if writes {
                remote.server.opened_to_write.push((runtime::cause(), file));
            }
            if flags.contains(OFlag::O_TRUNC) {
                remote.server.resize(mount(), file, 0);
            }
            let (outages, lock) = (remote.link.outages(), LockKind::Unlock);
            remote.open.insert(
                opened.number,
                OpenFile { file, writes, place, outages, unreported: None, lock },
            );
            Ok(remote.fetch_attr(file))
        })?;
        Ok((opened, attr))
    }

    pub fn of(descriptor: &dyn Descriptor) -> &ScriptedFile {
        (descriptor as &dyn Any).downcast_ref().unwrap()
    }

    pub fn file(&self, remote: &Remote) -> Result<FileId, Errno> {
        let open = remote.open.get(&self.number).ok_or(Errno::ENOTCONN)?;
        if self.client.ways.returns_as_new_mount && open.outages != remote.link.outages() {
            return Err(Errno::ENOTCONN);
        }
        remote.check_handle(open.file).map(|()| open.file)
    }

    /// The name that questions about this descriptor go by, if they do.
    fn name(&self, remote: &Remote) -> Option<Place> {
        let place = remote.open.get(&self.number)?.place.clone();
        place.filter(|_| self.client.ways.descriptors_go_by_name)
    }

    fn answering_file(&self, remote: &mut Remote) -> Result<FileId, Errno> {
        let own = self.file(remote)?;
        self.name(remote).map_or(Ok(own), |place| remote.fetch_name(&place).ok_or(Errno::ENOENT))
    }

    /// A client that goes by name drops what it kept under that name.
    pub fn changed(&self, remote: &mut Remote, file: FileId) {
        let named = self.name(remote).and_then(|place| remote.kept_name(&place, Freshness::Any)?);
        named.into_iter().chain([file]).for_each(|id| remote.changed(id));
    }

    fn report(&self, what: &str) -> Outcome<()> {
        self.client.call(format_args!("{what}"), |remote| {
            self.file(remote)?;
            remote.open.get_mut(&self.number).unwrap().unreported.take().map_or(Ok(()), Err)
        })
    }

    fn rival(&self, remote: &Remote, wanted: LockKind) -> Result<Option<LockKind>, Errno> {
        let file = self.file(remote)?;
        let others = remote
            .open
            .iter()
            .filter(|(number, open)| **number != self.number && open.file == file);
        Ok(others.map(|(_, open)| open.lock).find(|held| {
            let both = [*held, wanted];
            self.client.ways.locks
                && !both.contains(&LockKind::Unlock)
                && both.contains(&LockKind::Exclusive)
        }))
    }
}

impl Drop for ScriptedFile {
    fn drop(&mut self) {
        let mut remote = self.client.remote();
        if let Some(open) = remote.open.remove(&self.number)
            && self.flags & OFlag::O_ACCMODE != OFlag::O_WRONLY
        {
            remote.server.readable.push((open.file, Tick(self.number)..runtime::now()));
        }
    }
}

impl Descriptor for ScriptedFile {
    fn reopen(&self, _: &Who, flags: OFlag) -> Outcome<Box<dyn Descriptor>> {
        let open = |remote: &mut Remote| {
            Ok((self.answering_file(remote)?, remote.open[&self.number].place.clone()))
        };
        Ok(Box::new(
            ScriptedFile::open(&self.client, format_args!("reopen {flags:?}"), flags, open)?.0,
        ))
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities::of(self.client.ways.fstype, &[])
    }

    fn read_directly(&self) {}

    fn stat(&self, _: &Who, freshness: Freshness) -> Outcome<Stat> {
        let kept = |remote: &mut Remote| {
            let own = self.file(remote).ok()?;
            let named = |place| remote.kept_name(&place, freshness)?;
            let attr = remote.kept_attr(self.name(remote).map_or(Some(own), named)?, freshness)?;
            remote.server.note_asked(own);
            Some(Ok(stat_of(attr)))
        };
        self.client.ask(format_args!("fstat {freshness:?}"), kept, |remote| {
            let file = self.answering_file(remote)?;
            remote.server.note_asked(file);
            Ok(stat_of(remote.fetch_attr(file)))
        })
    }

    fn read(&self, _: &Who, offset: u64, length: usize, _: u64) -> Outcome<Bytes> {
        self.client.call(format_args!("read {offset}+{length}"), |remote| {
            if self.flags & OFlag::O_ACCMODE == OFlag::O_WRONLY {
                return Err(Errno::EBADF);
            }
            let bytes = remote.server.bytes(self.file(remote)?);
            let rest = bytes.get(offset as usize..).unwrap_or_default();
            Ok(Bytes::copy_from_slice(&rest[..length.min(rest.len())]))
        })
    }

    fn write(&self, _: &Who, offset: u64, data: &[u8], append: bool) -> Outcome<usize> {
        self.client.call(format_args!("write {offset}+{}", data.len()), |remote| {
            if self.flags & OFlag::O_ACCMODE == OFlag::O_RDONLY {
                return Err(Errno::EBADF);
            }
            let by_name = self.client.ways.descriptors_go_by_name;
            let (file, appends) = (
                self.file(remote)?,
                if by_name { self.flags.contains(OFlag::O_APPEND) } else { append },
            );
            if remote.link.has(Trouble::Full).is_none() {
                remote.server.write(mount(), file, (!appends).then_some(offset as usize), data);
                self.changed(remote, file);
            } else if self.client.ways.late_write_errors {
                remote.open.get_mut(&self.number).unwrap().unreported = Some(Errno::ENOSPC);
                remote.believe_size(file, offset + data.len() as u64);
            } else {
                return Err(Errno::ENOSPC);
            }
            Ok(data.len())
        })
    }

    fn flush(&self, _: &Who) -> Outcome<()> {
        self.report("flush")
    }

    fn sync(&self, _: &Who, _: bool) -> Outcome<()> {
        self.report("fsync")
    }

    fn allocate(&self, _: &Who, _: i32, _: u64, _: u64) -> Outcome<()> {
        Err(Errno::EOPNOTSUPP.into())
    }

    fn seek(&self, _: &Who, _: i64, _: bool) -> Outcome<i64> {
        Err(Errno::EINVAL.into())
    }

    fn copy_from(&self, _: &Who, _: (&dyn Descriptor, u64), _: u64, _: usize) -> Outcome<usize> {
        Err(Errno::EOPNOTSUPP.into())
    }

    fn lock(&self, _: &Who, lock: &Lock) -> Outcome<()> {
        // A client gives a lock up whether or not the server answers just then.
        if let Some(open) = self.client.remote().open.get_mut(&self.number)
            && lock.kind == LockKind::Unlock
        {
            open.lock = lock.kind;
        }
        self.client.call(format_args!("lock {:?}", lock.kind), |remote| {
            self.rival(remote, lock.kind)?.map_or(Ok(()), |_| Err(Errno::EAGAIN))?;
            remote.open.get_mut(&self.number).unwrap().lock = lock.kind;
            Ok(())
        })
    }

    fn flock(&self, who: &Who, kind: LockKind) -> Outcome<()> {
        self.lock(who, &Lock { kind, first: 0, last: i64::MAX as u64, pid: 0 })
    }

    fn conflict(&self, _: &Who, lock: &Lock) -> Outcome<Option<Lock>> {
        self.client.call(format_args!("test lock"), |remote| {
            Ok(self.rival(remote, lock.kind)?.map(|kind| Lock { kind, ..*lock }))
        })
    }
}
