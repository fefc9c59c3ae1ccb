//! The session's state, and the ways in which a request becomes a call.

use super::convert::{caller, node};
use super::handles::Handles;
use super::linger::Linger;
use super::replies::{self};
use crate::error::Result;
use crate::fs::{Answered, FolderHandle, Fs, Handle, Nature};
use crate::meta::Name;
use crate::origin::{Context, NewEntry};
use fuser::{FileHandle, INodeNo, ReplyEmpty, ReplyEntry, Request};
use std::ffi::OsStr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

pub(super) struct Adapter {
    pub fs: Arc<Fs>,
    pub files: Handles<Handle>,
    pub folders: Handles<FolderHandle>,
    pub linger: Linger,
}

/// For the requests that have no result to fail with: a panic must not end the session.
pub(super) fn contained(job: impl FnOnce()) {
    let _ = catch_unwind(AssertUnwindSafe(job));
}

impl Adapter {
    pub fn new(fs: Arc<Fs>, linger: Linger) -> Adapter {
        Adapter { fs, files: Handles::new(), folders: Handles::new(), linger }
    }

    pub fn run<T>(
        &self,
        req: &Request,
        nature: Nature,
        op: impl Fn(&Fs, &Context) -> Result<T> + Send + Sync + 'static,
        done: impl FnOnce(Result<T>) + Send + 'static,
    ) {
        if self.fs.run(caller(req), nature, op, done) == Answered::AtOnce {
            self.linger.after_answer();
        }
    }

    /// Runs a call on an open file.
    pub fn on_file<T>(
        &self,
        req: &Request,
        number: FileHandle,
        nature: Nature,
        op: impl Fn(&Fs, &Context, &Handle) -> Result<T> + Send + Sync + 'static,
        done: impl FnOnce(Result<T>) + Send + 'static,
    ) {
        // A worker may still be on its way out when RELEASE arrives, and must not put the close off.
        let files: Handles<Handle> = self.files.share();
        self.run(req, nature, move |fs, cx| op(fs, cx, &*files.get(number)?), done);
    }

    pub fn make(
        &self,
        req: &Request,
        parent: INodeNo,
        name: &OsStr,
        new: NewEntry,
        reply: ReplyEntry,
    ) {
        let name: Name = name.into();
        self.run(
            req,
            Nature::Change,
            move |fs, cx| fs.make(cx, node(parent), &name, &new),
            replies::entry(reply),
        );
    }

    pub fn remove(
        &self,
        req: &Request,
        parent: INodeNo,
        name: &OsStr,
        is_folder: bool,
        reply: ReplyEmpty,
    ) {
        let name: Name = name.into();
        self.run(
            req,
            Nature::Change,
            move |fs, cx| fs.remove(cx, node(parent), &name, is_folder),
            replies::empty(reply),
        );
    }
}
