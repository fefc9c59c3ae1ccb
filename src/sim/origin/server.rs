//! The server's files. It forgets nothing, so its history is the reference for what programs saw.

use super::kind::Ways;
use super::rights::Rights;
use crate::call::Who;
use crate::origin::{Attr, Capabilities, Identity, Marks, Stamp};
use crate::sim::runtime::{self, Cause, trace};
use crate::table::Tick;
use nix::errno::Errno;
use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, UNIX_EPOCH};

/// An index into the server's files.
pub type FileId = usize;
pub const TOP: FileId = 0;

/// A name in a folder.
pub type Place = (FileId, String);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Author {
    Elsewhere,
    Mount(Option<Cause>),
}

pub struct Version {
    pub at: Tick,
    pub author: Author,
    pub bytes: Vec<u8>,
    pub mtime: Stamp,
    /// `None` if the file was made or resized.
    pub written: Option<Range<usize>>,
    /// When the mount next asked what the file had become.
    pub asked_after: Tick,
}

/// What a name led to from some time on.
pub struct Binding {
    pub at: Tick,
    pub author: Author,
    pub file: Option<FileId>,
    pub renamed_from: Option<Place>,
}

pub struct File {
    pub is_folder: bool,
    pub versions: Vec<Version>,
    pub links: u32,
    pub rights: Rights,
    number: u64,
    mtime: Stamp,
    ctime: Stamp,
}

pub struct Server {
    /// Whether files have modes, owners and extended attributes, and users are held to them.
    pub keeps_rights: bool,
    /// By how many seconds its clock is ahead of the mount's.
    pub skew: i64,
    pub ways: Ways,
    pub files: Vec<File>,
    pub names: BTreeMap<Place, Vec<Binding>>,
    /// The files that the mount has opened for writing, and for which calls.
    pub opened_to_write: Vec<(Option<Cause>, FileId)>,
    /// When the mount had a descriptor with which to read a file.
    pub readable: Vec<(FileId, Range<Tick>)>,
}

impl Server {
    pub fn new(ways: Ways) -> Server {
        let mut server = Server {
            ways,
            files: Vec::new(),
            keeps_rights: false,
            skew: 0,
            names: BTreeMap::new(),
            opened_to_write: Vec::new(),
            readable: Vec::new(),
        };
        server.add_file(Author::Elsewhere, true, Vec::new());
        server.files[TOP].links = 1;
        server
    }

    pub fn stamp(&self) -> Stamp {
        let nanos = runtime::wall().duration_since(UNIX_EPOCH).unwrap().as_nanos() as u64;
        let nanos = nanos.strict_add_signed(self.skew * 1_000_000_000);
        let step = self.ways.clock_step.as_nanos() as u64;
        // A fine clock that happened to show a whole second would pass for a coarse one.
        let fraction = u64::from(self.ways.clock_step < Duration::from_secs(1));
        (UNIX_EPOCH + Duration::from_nanos(nanos / step * step + fraction)).into()
    }

    pub fn bytes(&self, id: FileId) -> &[u8] {
        &self.files[id].versions.last().unwrap().bytes
    }

    pub fn attr(&self, id: FileId) -> Attr {
        let (file, size) = (&self.files[id], self.bytes(id).len() as u64);
        let (capabilities, handle) = (Capabilities::of(self.ways.fstype, &[]), id.to_le_bytes());
        let handle = self.ways.reuses_numbers.then_some(&handle[..]);
        Attr {
            identity: Identity::new(
                &capabilities,
                Marks { inode: file.number, handle, ..Marks::default() },
            ),
            traits: capabilities.traits,
            size,
            blocks: size.div_ceil(512),
            mtime: file.mtime,
            ctime: if self.ways.real_ctime { file.ctime } else { file.mtime },
            mode: match (file.is_folder, self.keeps_rights) {
                (true, false) => libc::S_IFDIR | 0o755,
                (false, false) => libc::S_IFREG | 0o644,
                (true, true) => libc::S_IFDIR | file.rights.mode,
                (false, true) => libc::S_IFREG | file.rights.mode,
            },
            uid: if self.keeps_rights { file.rights.uid } else { 0 },
            gid: if self.keeps_rights { Who::Owner.gid() } else { 0 },
            nlink: if self.ways.identities { file.links } else { 1 },
            ..Attr::default()
        }
    }

    pub fn at(&self, place: &Place) -> Option<FileId> {
        self.names.get(place)?.last()?.file
    }

    /// `None` if a folder on the way is missing.
    pub fn place(&self, path: &str) -> Option<Place> {
        let (above, name) = path.rsplit_once('/').unwrap_or(("", path));
        let name = if self.ways.ignores_case { name.to_lowercase() } else { name.to_owned() };
        Some((self.find(above).filter(|id| self.files[*id].is_folder)?, name))
    }

    pub fn find(&self, path: &str) -> Option<FileId> {
        if path.is_empty() { Some(TOP) } else { self.at(&self.place(path)?) }
    }

    pub fn list(&self, folder: FileId) -> Vec<(String, FileId)> {
        let own = self.names.keys().filter(|place| place.0 == folder);
        own.filter_map(|place| Some((place.1.clone(), self.at(place)?))).collect()
    }

    /// A file that has no name yet.
    pub fn add_file(&mut self, author: Author, is_folder: bool, bytes: Vec<u8>) -> FileId {
        let (mtime, ctime) = Default::default();
        let is_free = |number: &u64| {
            self.files
                .iter()
                .all(|file| file.number != *number || file.links == 0 && self.ways.reuses_numbers)
        };
        let number = (2..).find(is_free).unwrap();
        self.files.push(File {
            is_folder,
            versions: Vec::new(),
            links: 0,
            rights: Rights::open_to_all(),
            number,
            mtime,
            ctime,
        });
        self.set_bytes(author, self.files.len() - 1, bytes, None);
        self.files.len() - 1
    }

    pub fn set_bytes(
        &mut self,
        author: Author,
        id: FileId,
        bytes: Vec<u8>,
        written: Option<Range<usize>>,
    ) {
        let (at, mtime, file) = (runtime::now(), self.stamp(), &mut self.files[id]);
        let (number, size) = (file.versions.len(), bytes.len());
        trace!("      server: file {id} v{number} has {size} bytes, {written:?} by {author:?}");
        (file.mtime, file.ctime) = (mtime, mtime);
        file.versions.push(Version { at, author, bytes, mtime, written, asked_after: Tick::NEVER });
    }

    /// Without an offset it appends.
    pub fn write(&mut self, author: Author, id: FileId, offset: Option<usize>, data: &[u8]) {
        let mut bytes = self.bytes(id).to_vec();
        let start = offset.unwrap_or(bytes.len());
        let range = start..start + data.len();
        bytes.resize(bytes.len().max(range.end), 0);
        bytes[range.clone()].copy_from_slice(data);
        self.set_bytes(author, id, bytes, Some(range));
    }

    pub fn resize(&mut self, author: Author, id: FileId, size: usize) {
        let mut bytes = self.bytes(id).to_vec();
        bytes.resize(size, 0);
        self.set_bytes(author, id, bytes, None);
    }

    pub fn set_mtime(&mut self, id: FileId, mtime: Stamp) {
        (self.files[id].mtime, self.files[id].ctime) = (mtime, self.stamp());
    }

    pub fn permit(&self, who: &Who, id: FileId, mask: i32) -> Result<(), Errno> {
        let lets = || self.attr(id).modes_let(who, mask, &Capabilities::of(self.ways.fstype, &[]));
        if self.keeps_rights && !lets() { Err(Errno::EACCES) } else { Ok(()) }
    }

    pub fn change_rights(&mut self, id: FileId, change: impl FnOnce(&mut Rights)) {
        change(&mut self.files[id].rights);
        self.files[id].ctime = self.stamp();
    }

    pub fn note_asked(&mut self, id: FileId) {
        let now = runtime::now();
        for version in &mut self.files[id].versions {
            version.asked_after = version.asked_after.min(now);
        }
    }

    pub fn bind(&mut self, author: Author, place: &Place, file: Option<FileId>) {
        trace!("      server: {place:?} leads to {file:?} by {author:?}");
        let now = self.stamp();
        for (id, change) in [(file, 1), (self.at(place), -1)] {
            if let Some(file) = id.map(|id| &mut self.files[id]) {
                (file.links, file.ctime) = (file.links.strict_add_signed(change), now);
            }
        }
        (self.files[place.0].mtime, self.files[place.0].ctime) = (now, now);
        let binding = Binding { at: runtime::now(), author, file, renamed_from: None };
        self.names.entry(place.clone()).or_default().push(binding);
    }

    pub fn check_free(&self, place: &Place) -> Result<(), Errno> {
        if self.at(place).is_some() { Err(Errno::EEXIST) } else { Ok(()) }
    }

    fn check_removable(&self, id: FileId, is_folder: bool) -> Result<(), Errno> {
        match (self.files[id].is_folder, is_folder) {
            (true, false) => Err(Errno::EISDIR),
            (false, true) => Err(Errno::ENOTDIR),
            _ if !self.list(id).is_empty() => Err(Errno::ENOTEMPTY),
            _ => Ok(()),
        }
    }

    pub fn remove(&mut self, author: Author, place: &Place, is_folder: bool) -> Result<(), Errno> {
        self.check_removable(self.at(place).ok_or(Errno::ENOENT)?, is_folder)?;
        self.bind(author, place, None);
        Ok(())
    }

    pub fn rename(&mut self, author: Author, from: &Place, to: &Place) -> Result<(), Errno> {
        let id = self.at(from).ok_or(Errno::ENOENT)?;
        match self.at(to) {
            Some(other) if other == id => {
                // Nothing changes. To the mount, which took them for two files, the old name has
                // come back.
                let (at, file) = (runtime::now(), Some(id));
                let moved = Binding { at, author, file, renamed_from: Some(from.clone()) };
                let gone = Binding { at, author, file: None, renamed_from: None };
                let back = Binding { at, author: Author::Elsewhere, file, renamed_from: None };
                self.names.entry(to.clone()).or_default().push(moved);
                self.names.entry(from.clone()).or_default().extend([gone, back]);
                return Ok(());
            }
            Some(other) => self.check_removable(other, self.files[id].is_folder)?,
            None => {}
        }
        self.bind(author, to, Some(id));
        self.names.get_mut(to).unwrap().last_mut().unwrap().renamed_from = Some(from.clone());
        self.bind(author, from, None);
        Ok(())
    }
}
