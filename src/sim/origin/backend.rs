//! The scripted origin's calls that go by name.

use super::client::{Client, Remote, mount, stat_of};
use super::descriptor::ScriptedFile;
use super::link::Trouble;
use super::server::{FileId, Place, Server, TOP};
use crate::call::Who;
use crate::origin::backend::{Backend, Opened, Outcome, Subject};
use crate::origin::{
    AttrChange, Capabilities, Freshness, Listed, NewEntry, NewMode, OpenHow, Source, Space, Stat,
    TimeChange, Unreachable,
};
use crate::sim::runtime;
use nix::errno::Errno;
use nix::fcntl::OFlag;
use std::ffi::{OsStr, OsString};
use std::path::Path;

pub struct Scripted(pub Client);

fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}

fn place(remote: &mut Remote, path: &Path) -> Result<Place, Errno> {
    remote.server.place(text(path)).inspect(|place| remote.enter(place.0)).ok_or(Errno::ESTALE)
}

fn folder(remote: &mut Remote, path: &Path) -> Result<FileId, Errno> {
    let found = remote.server.find(text(path));
    let found = found.filter(|id| remote.server.files[*id].is_folder);
    found.inspect(|id| remote.enter(*id)).ok_or(Errno::ESTALE)
}

fn kept_file(remote: &Remote, path: &Path, freshness: Freshness) -> Option<Option<FileId>> {
    match text(path) {
        "" => Some(Some(TOP)),
        path => remote.kept_name(&remote.server.place(path)?, freshness),
    }
}

fn fetch_file(remote: &mut Remote, path: &Path) -> Result<Option<FileId>, Errno> {
    if text(path).is_empty() {
        Ok(Some(TOP))
    } else {
        place(remote, path).map(|place| remote.fetch_name(&place))
    }
}

const CHANGES_NAMES: i32 = libc::W_OK | libc::X_OK;

fn add(
    server: &mut Server,
    who: &Who,
    place: &Place,
    new: NewMode,
    is_folder: bool,
) -> Result<FileId, Errno> {
    server.check_free(place)?;
    server.permit(who, place.0, CHANGES_NAMES)?;
    let id = server.add_file(mount(), is_folder, Vec::new());
    server.files[id].rights = server.files[place.0].rights.handed_down(who.uid(), new, is_folder);
    server.bind(mount(), place, Some(id));
    Ok(id)
}

impl Scripted {
    fn file_of(&self, remote: &mut Remote, subject: Subject<'_>) -> Result<FileId, Errno> {
        let (path, expected) = match subject {
            Subject::Named(path, expected) => (path, expected),
            Subject::Unopened(_) => return Err(Errno::ESTALE),
            Subject::Open(file) => return ScriptedFile::of(file).file(remote),
        };
        // Where there are handles, the client sends the one that it has for the name.
        let kept = kept_file(remote, path, Freshness::Any).flatten();
        let kept = kept.filter(|id| self.0.ways.identities && remote.check_handle(*id).is_ok());
        let found = kept.map_or_else(|| fetch_file(remote, path), |id| Ok(Some(id)))?;
        found.filter(|id| remote.server.attr(*id).same_file(expected)).ok_or(Errno::ESTALE)
    }
}

impl Backend for Scripted {
    fn find(&self) -> Result<(), Unreachable> {
        Ok(self.0.check_connection()?)
    }

    fn probe(&self) -> Result<(), Unreachable> {
        Ok(self.0.travel().and_then(|()| self.0.travel())?)
    }

    fn source(&self) -> Option<Source> {
        Some(Source::scripted(self.0.ways.fstype, "server"))
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities::of(self.0.ways.fstype, &[])
    }

    fn adopt(&self, _: Source) {}

    fn mount_changes(&self) -> u64 {
        if self.0.ways.returns_as_new_mount { self.0.remote().link.outages() as u64 } else { 0 }
    }

    fn stat(&self, _: &Who, path: &Path, freshness: Freshness) -> Outcome<Stat> {
        if self.0.remote().panic_at.take_if(|at| at == text(path)).is_some() {
            // This kind of panic passes the hook by, which would fail the run.
            std::panic::resume_unwind(Box::new("a scripted panic"));
        }
        let kept = |remote: &mut Remote| match kept_file(remote, path, freshness)? {
            Some(id) => remote.kept_attr(id, freshness).map(|attr| Ok(remote.unentered(id, attr))),
            None => Some(Err(Errno::ENOENT)),
        };
        let fetch = |remote: &mut Remote| -> Result<Stat, Errno> {
            let id = fetch_file(remote, path)?.ok_or(Errno::ENOENT)?;
            let attr = remote.fetch_attr(id);
            Ok(remote.unentered(id, attr))
        };
        self.0.ask(format_args!("stat {path:?} {freshness:?}"), kept, fetch)
    }

    fn list(&self, _: &Who, path: &Path, _: Freshness) -> Outcome<(Stat, Vec<(OsString, Listed)>)> {
        self.0.call(format_args!("list {path:?}"), |remote| {
            let id = folder(remote, path)?;
            remote.fetch_folder(id);
            let entries = remote.server.list(id).into_iter();
            let entries = entries
                .map(|(name, id)| {
                    let attr = remote.fetch_attr(id);
                    (name.into(), Listed::Stat(remote.unentered(id, attr)))
                })
                .collect();
            Ok((stat_of(remote.fetch_attr(id)), entries))
        })
    }

    fn try_folder(&self, _: &Who, path: &Path, _: bool) -> Outcome<()> {
        self.0.call(format_args!("opendir {path:?}"), |remote| folder(remote, path).map(drop))
    }

    fn read_link(&self, _: &Who, _: &Path) -> Outcome<OsString> {
        Err(Errno::EINVAL.into())
    }

    fn space(&self) -> Outcome<Space> {
        self.0.call(format_args!("statfs"), |_| Ok(Space::default()))
    }

    fn root_inode(&self) -> Outcome<u64> {
        Ok(2)
    }

    fn open(&self, who: &Who, path: &Path, how: OpenHow) -> Outcome<Opened> {
        let (began, flags) = (runtime::now(), how.flags);
        let open = |remote: &mut Remote| {
            remote.link.has(Trouble::Leases).map_or(Ok(()), |_| Err(Errno::EAGAIN))?;
            let place = place(remote, path)?;
            let id = match remote.fetch_name(&place) {
                Some(_) if flags.contains(OFlag::O_CREAT | OFlag::O_EXCL) => Err(Errno::EEXIST),
                Some(id) if remote.server.files[id].is_folder => Err(Errno::EISDIR),
                Some(id) if flags & OFlag::O_ACCMODE == OFlag::O_RDONLY => {
                    remote.server.permit(who, id, libc::R_OK).map(|()| id)
                }
                Some(id) => remote.server.permit(who, id, libc::W_OK).map(|()| id),
                None if !flags.contains(OFlag::O_CREAT) => Err(Errno::ENOENT),
                None => remote.change_names(&[&place], |server| {
                    add(server, who, &place, how.new.unwrap(), false)
                }),
            }?;
            Ok((id, Some(place)))
        };
        let (file, attr) =
            ScriptedFile::open(&self.0, format_args!("open {path:?} {flags:?}"), flags, open)?;
        Ok(Opened {
            descriptor: Box::new(file),
            stat: stat_of(attr),
            took: runtime::now().since(began),
        })
    }

    fn make(&self, who: &Who, path: &Path, new: &NewEntry) -> Outcome<Stat> {
        self.0.call(format_args!("make {path:?}"), |remote| {
            let (NewEntry::Folder(mode) | NewEntry::Node(mode, _)) = *new else {
                return Err(Errno::EPERM);
            };
            let (place, is_folder) = (place(remote, path)?, matches!(new, NewEntry::Folder(_)));
            // sshfs gives EEXIST for any failure of mkdir.
            if is_folder
                && self.0.ways.descriptors_go_by_name
                && remote.link.has(Trouble::Full).is_some()
            {
                return Err(Errno::EEXIST);
            }
            let id = remote
                .change_names(&[&place], |server| add(server, who, &place, mode, is_folder))?;
            Ok(stat_of(remote.fetch_attr(id)))
        })
    }

    fn remove(&self, who: &Who, path: &Path, is_folder: bool) -> Outcome<()> {
        self.0.call(format_args!("remove {path:?}"), |remote| {
            let place = place(remote, path)?;
            remote.server.permit(who, place.0, CHANGES_NAMES)?;
            remote.change_names(&[&place], |server| server.remove(mount(), &place, is_folder))?;
            remote.move_descriptors(&place, None);
            Ok(())
        })
    }

    fn rename(&self, who: &Who, from: &Path, to: &Path, flags: u32) -> Outcome<()> {
        self.0.call(format_args!("rename {from:?} {to:?}"), |remote| {
            let (from, to) = (place(remote, from)?, place(remote, to)?);
            [from.0, to.0]
                .iter()
                .try_for_each(|id| remote.server.permit(who, *id, CHANGES_NAMES))?;
            if flags & libc::RENAME_NOREPLACE != 0 && self.0.ways.identities {
                remote.server.check_free(&to)?;
            }
            remote.change_names(&[&from, &to], |server| server.rename(mount(), &from, &to))?;
            remote.move_descriptors(&to, None);
            remote.move_descriptors(&from, Some(&to));
            Ok(())
        })
    }

    fn link(&self, who: &Who, subject: Subject<'_>, to: &Path) -> Outcome<Stat> {
        self.0.call(format_args!("link {to:?}"), |remote| {
            let (id, to) = (self.file_of(remote, subject)?, place(remote, to)?);
            remote.server.permit(who, to.0, CHANGES_NAMES)?;
            remote.change_names(&[&to], |server| match server.files[id].links {
                0 => Err(Errno::ENOENT),
                _ => server.check_free(&to).map(|()| server.bind(mount(), &to, Some(id))),
            })?;
            Ok(stat_of(remote.fetch_attr(id)))
        })
    }

    fn stat_subject(&self, who: &Who, subject: Subject<'_>, freshness: Freshness) -> Outcome<Stat> {
        let path = match subject {
            Subject::Open(file) => return file.stat(who, freshness),
            Subject::Named(path, _) => path,
            Subject::Unopened(_) => return Err(Errno::ESTALE.into()),
        };
        let kept = |remote: &mut Remote| {
            kept_file(remote, path, freshness)??;
            let id = self.file_of(remote, subject).ok()?;
            let attr = remote.kept_attr(id, freshness)?;
            remote.server.note_asked(id);
            Some(Ok(stat_of(attr)))
        };
        self.0.ask(format_args!("stat the file at {path:?} {freshness:?}"), kept, |remote| {
            let id = self.file_of(remote, subject)?;
            remote.server.note_asked(id);
            Ok(stat_of(remote.fetch_attr(id)))
        })
    }

    fn set_attr(&self, who: &Who, subject: Subject<'_>, change: &AttrChange) -> Outcome<()> {
        self.0.call(
            format_args!("set size {:?}, mtime {:?}", change.size, change.mtime),
            |remote| {
                let id = self.file_of(remote, subject)?;
                if remote.server.keeps_rights
                    && let Some(mode) = change.mode
                {
                    let owns = [0, remote.server.files[id].rights.uid].contains(&who.uid());
                    owns.then_some(()).ok_or(Errno::EPERM)?;
                    remote.server.change_rights(id, |rights| rights.mode = mode & 0o7777);
                }
                change
                    .size
                    .into_iter()
                    .for_each(|size| remote.server.resize(mount(), id, size as usize));
                if let (None, Some(TimeChange::To(mtime))) = (change.size, change.mtime) {
                    remote.server.set_mtime(id, mtime);
                }
                match subject {
                    Subject::Open(file) => ScriptedFile::of(file).changed(remote, id),
                    _ => remote.changed(id),
                }
                Ok(())
            },
        )
    }

    fn access(&self, who: &Who, subject: Subject<'_>, mask: i32) -> Outcome<()> {
        self.0.call(format_args!("access"), |remote| {
            self.file_of(remote, subject).and_then(|id| remote.server.permit(who, id, mask))
        })
    }

    fn get_xattr(&self, _: &Who, subject: Subject<'_>, name: Option<&OsStr>) -> Outcome<Vec<u8>> {
        self.0.remote().server.keeps_rights.then_some(()).ok_or(Errno::EOPNOTSUPP)?;
        self.0.call(format_args!("get {name:?}"), |remote| {
            let id = self.file_of(remote, subject)?;
            let all = &remote.server.files[id].rights.xattrs;
            let list = || Ok(all.keys().flat_map(|name| name.bytes().chain([0])).collect());
            name.map_or_else(list, |name| {
                all.get(name.to_str().unwrap()).cloned().ok_or(Errno::ENODATA)
            })
        })
    }

    fn set_xattr(
        &self,
        who: &Who,
        subject: Subject<'_>,
        name: &OsStr,
        value: Option<&[u8]>,
        _: i32,
    ) -> Outcome<()> {
        self.0.remote().server.keeps_rights.then_some(()).ok_or(Errno::EOPNOTSUPP)?;
        self.0.call(format_args!("set {name:?}"), |remote| {
            let (id, name) = (self.file_of(remote, subject)?, name.to_str().unwrap().to_owned());
            remote.server.permit(who, id, libc::W_OK)?;
            remote.server.change_rights(id, |rights| match value {
                Some(value) => _ = rights.xattrs.insert(name, value.to_vec()),
                None => _ = rights.xattrs.remove(&name),
            });
            remote.changed(id);
            Ok(())
        })
    }
}
