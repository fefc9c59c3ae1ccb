//! The state of a mount as it is handed over. It is JSON, and holds only plain numbers and text.
//!
//! Names and attributes are not in it: the successor loads each node from the metadata store when the
//! kernel first asks for it.

use super::parcel::Fd;
use super::plan::Plan;
use crate::control::message::TextPath;
use serde::{Deserialize, Serialize};

/// There can be very many files and handles, so their fields are left out where they can be.
fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

#[derive(Serialize, Deserialize)]
pub(crate) struct State {
    pub plan: Plan,
    pub mount: Mount,
    /// The filesystem at the origin's path, as the metadata store has it.
    pub source: Option<serde_json::Value>,
    pub fuse: Option<Fd>,
    /// The origin's top folder, if the mount covers it.
    pub covered: Option<Fd>,
    /// The lock on the cache folder.
    pub lock: Option<Fd>,
    /// With `auto_unmount`, closing this has the mount removed.
    pub unmounter: Option<Fd>,
    /// If the origin is a URL.
    pub client: Option<Client>,
    pub left: Left,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Client {
    pub mount: Option<HiddenMount>,
    pub error: Option<String>,
    /// The reading end of its standard error.
    pub complaints: Option<Fd>,
    /// Pairs of a question and its answer.
    pub secrets: Vec<(String, String)>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct HiddenMount {
    pub top: Fd,
    /// A `mountinfo` file that lists the mount at `path`.
    pub table: Fd,
    pub path: TextPath,
    pub lag_seconds: Option<u64>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Mount {
    pub device: (u32, u32),
    pub is_nested: bool,
    pub terms: Terms,
    /// How many processes have served it before this one.
    pub life: u64,
}

/// What was settled with the kernel when the mount began.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Terms {
    pub minor_version: u32,
    pub offered: u64,
    pub agreed: u64,
}

/// What a daemon has left of its session.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Left {
    /// After a crash. Only the same program reads it.
    #[serde(rename = "memo")]
    CrashState(Option<Fd>),
    /// After a reload. The pipe brings each [`Finished`] as a line.
    Session(Box<Session>, Option<Fd>),
}

/// All that the kernel holds, but for nodes that are not in use.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Session {
    pub ids: Ids,
    pub outage: Option<Outage>,
    pub files: Vec<File>,
    pub folders: Vec<Folder>,
    /// Invalidations that may not have been delivered: of a node's view, and of a name in a folder.
    pub stale_views: Vec<(u64, u8)>,
    pub stale_names: Vec<(u64, TextPath)>,
    /// Requests that may have been carried out. Each gets the predecessor's answer, or else EIO.
    pub begun: Vec<u64>,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Ids {
    /// The first node id that the mount has given out, and the next that is free.
    pub first: u64,
    pub next: u64,
    pub series: u32,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Outage {
    Silent,
    Offline(String),
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct File {
    pub node: u64,
    /// The view that lookups give.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub view: Option<u8>,
    /// The largest size that the kernel may believe the file to have.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub size: Option<u64>,
    /// `size` is only what the store said after an earlier handover.
    #[serde(skip_serializing_if = "is_default")]
    pub is_size_inherited: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub has_current_pages: bool,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub handles: Vec<Handle>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub descriptors: Vec<Descriptor>,
    /// The place in `descriptors` of one that leads to the file whatever becomes of its names.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub spare: Option<usize>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub backings: Vec<Backing>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub lockers: Vec<Locker>,
    /// Its item among the pending changes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub item: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub finishing: Option<Finishing>,
}

/// What the predecessor has yet to do to a file. Nothing else is done to it until then.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Finishing {
    /// Close its own descriptors, which could take an error of the successor's.
    Closing,
    /// Send changes too, which give the file this size.
    Changing(u64),
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Handle {
    pub number: u64,
    #[serde(skip_serializing_if = "is_default")]
    pub view: u8,
    /// The request that opened it. If that comes again, the kernel never heard of the handle.
    pub request: u64,
    pub user: User,
    /// As for `open`, and the kernel's mark for `execve`.
    pub flags: i32,
    #[serde(skip_serializing_if = "is_default")]
    pub bypasses_pages: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backing: Option<u32>,
    /// Places in the file's `descriptors`: its own, and one with `O_APPEND` the other way round.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub descriptors: Vec<usize>,
    /// An error number that `close` is to give.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub failure: Option<i32>,
    /// Its unsent writes or its locks have died with a process.
    #[serde(skip_serializing_if = "is_default")]
    pub is_lost: bool,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct User {
    pub uid: u32,
    pub gid: u32,
    /// If these are not known, the groups in the user database apply.
    pub groups: Option<Vec<u32>>,
    /// For root, if it has fewer than the daemon.
    #[serde(default)]
    pub capabilities: Option<u64>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Descriptor {
    /// None while all that is done to the file is recorded.
    pub open: Option<OpenOnOrigin>,
    pub user: User,
    pub flags: i32,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct OpenOnOrigin {
    pub fd: Fd,
    /// What sets the inode numbers of its filesystem apart.
    pub mark: u64,
    pub is_on_top: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Backing {
    pub number: u32,
    pub view: u8,
    pub file: BackingFile,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum BackingFile {
    Current(Option<Fd>),
    Outdated(Option<Fd>),
    /// It is current if the node's copy still has this tag.
    Copy(u32),
}

/// One owner's locks on a file.
#[derive(Serialize, Deserialize)]
pub(crate) struct Locker {
    pub owner: u64,
    #[serde(default)]
    pub is_flock: bool,
    pub process: u32,
    /// The number of the handle that it last locked through.
    pub handle: u64,
    pub descriptor: Option<usize>,
    /// Each is `F_RDLCK` or `F_WRLCK`, the first and the last byte, and a process.
    pub locks: Vec<(i32, u64, u64, u32)>,
    /// With `writeback`: the file's folder and name, and whether the origin has the locks too.
    pub guard: Option<(u64, TextPath, bool)>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Folder {
    pub node: u64,
    pub handles: Vec<FolderHandle>,
    /// Each cookie with the top 62 bits of its name's XXH3, plus 3.
    pub cookies: Vec<(u32, u64)>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct FolderHandle {
    pub number: u64,
    pub request: u64,
    /// Its cookies are the names' hashes, as in [`Folder::cookies`].
    pub is_lasting: bool,
}

/// What a process has done since it handed over.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Finished {
    /// The reply to one of the requests that were begun.
    Request { request: u64, errno: i32, body: Vec<u8> },
    /// All that was left to do to a file. Each failure is a handle's number and an error number.
    File { node: u64, failures: Vec<(u64, i32)> },
}
