//! The system calls that take a path.

use super::connection::{Connection, Result};
use super::file::{self, File};
use super::inode::{Inode, Listing, Locked};
use super::notices::Inodes;
use super::races::Raced;
use super::walk::{Dentries, Sent, Walker, link, retrying};
use crate::call::Who;
use crate::fs::Fs;
use crate::names::ROOT;
use crate::origin::{Attr, AttrChange, NewEntry, NewMode};
use crate::session::{self, Listed, Named};
use crate::sim::runtime::{pause, random};
use crate::table::Tick;
use nix::errno::Errno;
use std::sync::Arc;

pub const NEW_MODE: NewMode = NewMode { mode: 0o777, umask: 0o010 };

pub struct Mount {
    walker: Walker,
    fastopen: bool,
}

/// Locks each inode once, in an order that all callers share.
fn lock_all<'a>(inodes: impl IntoIterator<Item = &'a Arc<Inode>>) -> Vec<Locked> {
    let mut inodes: Vec<_> = inodes.into_iter().collect();
    inodes.sort_by_key(|inode| inode.number());
    inodes.dedup_by_key(|inode| inode.number());
    inodes.into_iter().map(Inode::lock).collect()
}

/// `fuse_entry_unlinked`.
fn unlinked(inode: &Inode) {
    inode.outdate();
    let mut state = inode.state();
    state.dead = state.attr.is_folder();
}

impl Mount {
    pub fn new(fs: &Fs) -> Mount {
        let (connection, inodes) = (Arc::new(Connection::new(fs.clone())), Arc::new(Inodes::new()));
        let attr = Attr { mode: libc::S_IFDIR, ..Attr::default() };
        let root = Inode::new(&connection, session::Inode { id: ROOT, view: 0 }, attr);
        inodes.add(&root);
        fs.session.connect(inodes.clone());
        let options = fs.settings.get();
        let walker = Walker { connection, inodes, root, checks_modes: options.default_permissions };
        Mount { walker, fastopen: options.fastopen }
    }

    fn connection(&self) -> &Arc<Connection> {
        &self.walker.connection
    }

    /// Every request fails from now on, as after the daemon's death.
    pub fn abort(&self) {
        self.connection().abort();
    }

    pub fn is_aborted(&self) -> bool {
        self.connection().is_aborted()
    }

    pub fn races(&self) -> Vec<Raced> {
        self.connection().races.lock().clone()
    }

    pub fn drop_caches(&self) {
        self.walker.root.shrink();
    }

    pub fn stat(&self, path: &str) -> Result<Attr> {
        retrying(|how| self.walker.find(path, how)?.attributes())
    }

    pub fn truncate(&self, path: &str, size: usize) -> Result<()> {
        retrying(|how| file::resize(&self.walker.find(path, how)?, None, size))
    }

    pub fn act_as(&self, who: Who) {
        *self.connection().user.lock() = who;
    }

    pub fn chmod(&self, path: &str, mode: u32) -> Result<()> {
        retrying(|how| {
            let (inode, change) = (
                self.walker.find(path, how)?,
                AttrChange { mode: Some(mode), ..AttrChange::default() },
            );
            let _locked = inode.lock();
            let request = |fs: &Fs, by, reply| fs.set_attr(by, inode.name, change, None, reply);
            self.connection()
                .ask(format_args!("CHMOD {path}"), request)
                .map(|shown| _ = inode.set_attributes(&shown))
        })
    }

    pub fn set_xattr(&self, path: &str, name: &str, value: &[u8]) -> Result<()> {
        retrying(|how| {
            let inode = self.walker.find(path, how)?;
            let (_locked, pair) =
                (inode.lock(), (std::ffi::OsStr::new(name).into(), Some(value.to_vec().into())));
            let request = |fs: &Fs, by, reply| fs.set_xattr(by, inode.name.id, pair, 0, reply);
            self.connection()
                .ask(format_args!("SETXATTR {path}"), request)
                .map(|()| inode.outdate())
        })
    }

    pub fn open(&self, path: &str, flags: i32) -> Result<Arc<File>> {
        retrying(|how| {
            if flags & libc::O_CREAT == 0 {
                return self.open_inode(self.walker.find(path, how)?, flags);
            }
            let (folder, name) = self.walker.parent(path, how)?;
            let (locked, exclusive) = (folder.lock(), flags & libc::O_EXCL != 0);
            match self.walker.child(
                &folder,
                name,
                if exclusive { Dentries::Checked } else { how },
            )? {
                Some(_) if exclusive => Err(Errno::EEXIST),
                Some(inode) => {
                    drop(locked);
                    self.open_inode(inode, flags)
                }
                None => self.create(&folder, name, flags),
            }
        })
    }

    fn open_inode(&self, inode: Arc<Inode>, flags: i32) -> Result<Arc<File>> {
        if self.walker.checks_modes {
            inode.attributes()?;
        }
        if self.fastopen {
            return Ok(File::new(inode, None, flags));
        }
        let opened =
            self.connection().ask(format_args!("OPEN {}", inode.number()), |fs, by, reply| {
                fs.open(by, inode.name, flags & !(libc::O_CREAT | libc::O_EXCL), reply)
            })?;
        if flags & libc::O_TRUNC != 0 {
            inode.outdate();
            inode.state().attr.size = 0;
        }
        Ok(File::new(inode, Some(opened), flags))
    }

    fn create(&self, folder: &Inode, name: &str, flags: i32) -> Result<Arc<File>> {
        let created = self.connection().ask(format_args!("CREATE {name}"), |fs, by, reply| {
            fs.create(by, (folder.name.id, Some(link(folder, name).name)), flags, NEW_MODE, reply)
        });
        let (named, opened) = created.inspect_err(|_| folder.expire_dentry(name))?;
        Ok(File::new(self.made(folder, name, &named), Some(opened), flags))
    }

    fn made(&self, folder: &Inode, name: &str, named: &Named) -> Arc<Inode> {
        folder.names_changed();
        self.walker.enter(folder, name, named, Sent::JUST_NOW)
    }

    /// `filename_create`, and then `make` with the folder locked.
    fn add_name(
        &self,
        path: &str,
        how: Dentries,
        make: impl FnOnce(&Inode, &str) -> Result<Named>,
    ) -> Result<()> {
        let (folder, name) = self.walker.parent(path, how)?;
        let _locked = folder.lock();
        if self.walker.child(&folder, name, Dentries::Checked)?.is_some() {
            return Err(Errno::EEXIST);
        }
        make(&folder, name).map(|named| drop(self.made(&folder, name, &named)))
    }

    pub fn make_folder(&self, path: &str) -> Result<()> {
        retrying(|how| {
            self.add_name(path, how, |folder, name| {
                self.connection().ask(format_args!("MKDIR {name}"), |fs, by, reply| {
                    fs.make(by, link(folder, name), NewEntry::Folder(NEW_MODE), reply)
                })
            })
        })
    }

    pub fn link(&self, from: &str, to: &str) -> Result<()> {
        retrying(|how| {
            let (inode, mut locked) = (self.walker.find(from, how)?, None);
            self.add_name(to, how, |folder, name| {
                locked = Some(inode.lock());
                self.connection()
                    .ask(format_args!("LINK {} {name}", inode.number()), |fs, by, reply| {
                        fs.link(by, inode.name.id, link(folder, name), reply)
                    })
            })
        })
    }

    pub fn remove(&self, path: &str, is_folder: bool) -> Result<()> {
        retrying(|how| {
            let (folder, name) = self.walker.parent(path, how)?;
            let _folder = folder.lock();
            let inode = self.walker.child(&folder, name, how)?.ok_or(Errno::ENOENT)?;
            let _inode = inode.lock();
            let result = self.connection().ask(format_args!("UNLINK {name}"), |fs, by, reply| {
                fs.remove(by, link(&folder, name), is_folder, reply)
            });
            if matches!(result, Ok(()) | Err(Errno::ENOENT)) {
                folder.expire_dentry(name);
            }
            result?;
            folder.names_changed();
            folder.set_dentry(name, None, Tick::ZERO);
            unlinked(&inode);
            Ok(())
        })
    }

    pub fn rename(&self, from: &str, to: &str) -> Result<()> {
        retrying(|how| {
            let ((old, old_name), (new, new_name)) =
                (self.walker.parent(from, how)?, self.walker.parent(to, how)?);
            let _folders = lock_all([&old, &new]);
            let moved = self.walker.child(&old, old_name, how)?.ok_or(Errno::ENOENT)?;
            let target = self.walker.child(&new, new_name, Dentries::Checked)?;
            if target.as_ref().is_some_and(|target| Arc::ptr_eq(target, &moved)) {
                return Ok(());
            }
            let _inodes = lock_all(target.iter().chain([&moved]));
            let result = self
                .connection()
                .ask(format_args!("RENAME {old_name} {new_name}"), |fs, by, reply| {
                    fs.rename(by, link(&old, old_name), link(&new, new_name), 0, reply)
                });
            if result == Err(Errno::ENOENT) {
                old.expire_dentry(old_name);
                new.expire_dentry(new_name);
            }
            result?;
            let until = old.drop_dentry(old_name).map_or(Tick::ZERO, |dentry| dentry.until);
            new.set_dentry(new_name, Some(moved), until);
            target.iter().for_each(|target| unlinked(target));
            [old, new].iter().for_each(|folder| folder.names_changed());
            Ok(())
        })
    }

    /// The names in a folder, sorted.
    pub fn list(&self, path: &str) -> Result<Vec<String>> {
        let (folder, opened) = retrying(|how| {
            let folder = self.walker.find(path, how)?;
            let opened = self
                .connection()
                .ask(format_args!("OPENDIR {}", folder.number()), |fs, by, reply| {
                    fs.open_folder(by, folder.name.id, reply)
                })?;
            Ok((folder, opened))
        })?;
        if !opened.keep_cache {
            folder.drop_listing();
        }
        let names = self.read_folder(&folder, opened.number);
        self.connection().tell(move |fs| fs.release_folder(opened.number));
        names
    }

    /// `fuse_readdir`: from the kernel's own copy if the folder seems unchanged, else with READDIRPLUS.
    fn read_folder(&self, folder: &Arc<Inode>, number: u64) -> Result<Vec<String>> {
        let mut locked = folder.lock_shared();
        if folder.state().dead {
            return Err(Errno::ENOENT);
        }
        folder.attributes()?;
        let state = folder.state();
        let (of, resets) = ((state.attr.mtime, state.changes), state.listing_resets);
        if let Some(kept) = state.listing.as_ref().filter(|kept| kept.of == of) {
            return Ok(kept.names.clone());
        }
        drop(state);
        let (mut names, mut cookie) = (Vec::new(), 0);
        loop {
            let (sent, room) = (self.walker.sending(), random(|rng| rng.usize(2..12)));
            let entries = self.connection().ask(
                format_args!("READDIRPLUS {} {cookie}", folder.number()),
                |fs, by, reply| {
                    fs.read_folder(by, (folder.name.id, number), cookie, (room, |_| 1), reply)
                },
            )?;
            let Some(last) = entries.last() else { break };
            cookie = last.cookie;
            for Listed { name, shown, .. } in entries {
                let name = name.to_str().unwrap();
                if name != "." && name != ".." {
                    self.walker.enter(
                        folder,
                        name,
                        &Named { shown, series: 0, ttl: shown.ttl },
                        sent,
                    );
                    names.push(name.to_owned());
                }
            }
            // Each request is a `getdents` of its own, and changes can come between them.
            drop(locked);
            pause();
            locked = folder.lock_shared();
        }
        names.sort();
        let mut state = folder.state();
        state.listing =
            (state.listing_resets == resets).then(|| Listing { names: names.clone(), of });
        Ok(names)
    }
}
