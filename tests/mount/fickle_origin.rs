//! A FUSE origin with the faults of other FUSE filesystems, which a test turns on and off.

use fuser::{
    AccessFlags, BackgroundSession, Config, Errno, FileAttr, FileHandle, FileType, Filesystem,
    FopenFlags, Generation, INodeNo, LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyDirectory,
    ReplyEmpty, ReplyEntry, ReplyOpen, Request, SessionACL,
};
use std::ffi::OsStr;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

pub const TEXT: &[u8] = b"text";
/// The listing has the first two. The others are found only by their names.
const NAMES: [&str; 4] = ["file", "other", ".snapshot", ".zfs"];

#[derive(Clone, Copy, PartialEq)]
pub enum Mood {
    Well,
    /// It answers only `statfs`.
    ServerGone,
    /// `close` gives ENOSPC.
    RefusesUploads,
    /// This user gets EACCES, which no mode shows.
    Bars(u32),
    /// All but `statfs` gives this error number.
    Gives(i32),
}

#[derive(Clone)]
pub struct FickleOrigin(Arc<Mutex<Mood>>);

impl FickleOrigin {
    /// Serves until the session is dropped.
    pub fn mount(folder: &Path) -> (FickleOrigin, BackgroundSession) {
        let (origin, mut config) = (FickleOrigin(Arc::new(Mood::Well.into())), Config::default());
        config.acl = SessionACL::All;
        (origin.clone(), fuser::spawn_mount(origin, folder, &config).unwrap())
    }

    pub fn set(&self, mood: Mood) {
        *self.0.lock().unwrap() = mood;
    }

    fn refusal(&self, caller: &Request) -> Option<Errno> {
        match *self.0.lock().unwrap() {
            Mood::ServerGone => Some(Errno::EIO),
            Mood::Gives(number) => Some(Errno::from_i32(number)),
            Mood::Bars(uid) if caller.uid() == Some(uid) => Some(Errno::EACCES),
            _ => None,
        }
    }
}

fn attributes(ino: INodeNo) -> FileAttr {
    let is_file = (2..4).contains(&ino.0);
    FileAttr {
        ino,
        size: TEXT.len() as u64,
        blocks: 1,
        atime: UNIX_EPOCH,
        mtime: UNIX_EPOCH,
        ctime: UNIX_EPOCH,
        crtime: UNIX_EPOCH,
        kind: if is_file { FileType::RegularFile } else { FileType::Directory },
        perm: 0o777,
        nlink: 1,
        uid: 0,
        gid: 0,
        rdev: 0,
        flags: 0,
        blksize: 4096,
    }
}

macro_rules! unless_refused {
    ($origin:ident, $caller:ident, $reply:ident) => {
        if let Some(errno) = $origin.refusal($caller) {
            return $reply.error(errno);
        }
    };
}

impl Filesystem for FickleOrigin {
    fn lookup(&self, caller: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        unless_refused!(self, caller, reply);
        match NAMES.iter().position(|known| name == *known) {
            Some(at) => {
                reply.entry(&Duration::ZERO, &attributes(INodeNo(at as u64 + 2)), Generation(0))
            }
            None => reply.error(Errno::ENOENT),
        }
    }

    fn getattr(&self, caller: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        unless_refused!(self, caller, reply);
        reply.attr(&Duration::ZERO, &attributes(ino));
    }

    fn setattr(
        &self,
        _: &Request,
        ino: INodeNo,
        _: Option<u32>,
        _: Option<u32>,
        _: Option<u32>,
        _: Option<u64>,
        _: Option<fuser::TimeOrNow>,
        _: Option<fuser::TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<fuser::BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        reply.attr(&Duration::ZERO, &attributes(ino));
    }

    fn access(&self, caller: &Request, _: INodeNo, _: AccessFlags, reply: ReplyEmpty) {
        unless_refused!(self, caller, reply);
        reply.ok();
    }

    fn open(&self, caller: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        unless_refused!(self, caller, reply);
        reply.opened(FileHandle(0), FopenFlags::empty());
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        let refuses = *self.0.lock().unwrap() == Mood::RefusesUploads;
        if refuses { reply.error(Errno::ENOSPC) } else { reply.ok() }
    }

    fn readdir(
        &self,
        caller: &Request,
        _: INodeNo,
        _: FileHandle,
        from: u64,
        mut reply: ReplyDirectory,
    ) {
        unless_refused!(self, caller, reply);
        for at in from..2 {
            let _ = reply.add(INodeNo(at + 2), at + 1, FileType::RegularFile, NAMES[at as usize]);
        }
        reply.ok();
    }

    fn read(
        &self,
        caller: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        _: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        unless_refused!(self, caller, reply);
        reply.data(TEXT.get(offset as usize..).unwrap_or_default());
    }
}
