//! Reads the crash state of a process that has died.

use super::memory::{Header, LANES, Memory};
use super::slot::{BYPASSES, COOKIE_BYTES, Field, IS_LASTING, IS_LOST, Kind, VIEW_SHIFT};
use crate::handover::state::{
    Backing, BackingFile, File, Folder, FolderHandle, Handle, Ids, Session, User,
};
use bytes::Buf;
use std::collections::BTreeMap;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering::SeqCst;

#[derive(Default)]
pub(crate) struct Recalled {
    /// As much of the session as a crash state has.
    pub session: Session,
    /// The changes to names that the store may lack, oldest first.
    pub names: Vec<Vec<u8>>,
    /// The marks of the names that the begun requests concern.
    pub names_in_doubt: Vec<u64>,
}

impl Recalled {
    pub fn read(crash_state: OwnedFd) -> io::Result<Recalled> {
        let memory = Memory::map(crash_state)?;
        let header = |field| memory.header(field).load(SeqCst);
        let (first, next) = (header(Header::FirstId), header(Header::NextId));
        let ids = Ids { first, next, series: header(Header::Series) as u32 };
        let (mut session, mut names_in_doubt) = (Session { ids, ..Session::default() }, Vec::new());
        let (mut files, mut folders) = (BTreeMap::new(), BTreeMap::new());
        for index in 0..header(Header::Depth) as usize * LANES {
            let word = |field: Field| memory.slot(index)[field as usize].load(SeqCst);
            let (node, number, request) =
                (word(Field::Node), word(Field::Number), word(Field::Request));
            match word(Field::Kind) as u8 {
                kind if kind == Kind::File as u8 => {
                    add_handle(files.entry(node).or_insert(File { node, ..File::default() }), word)
                }
                kind if kind == Kind::Folder as u8 => {
                    let is_lasting = word(Field::Kind) & IS_LASTING != 0;
                    let folder =
                        folders.entry(node).or_insert(Folder { node, ..Folder::default() });
                    folder.handles.push(FolderHandle { number, request, is_lasting });
                }
                kind if kind == Kind::Cookies as u8 => {
                    let folder =
                        folders.entry(node).or_insert(Folder { node, ..Folder::default() });
                    folder.cookies = read_cookies(&memory, index, word(Field::Flags))?;
                }
                kind if kind == Kind::Request as u8 => {
                    session.begun.push(request);
                    names_in_doubt.extend([node, number]);
                }
                _ => {}
            }
        }
        session.files = files.into_values().collect();
        session.folders = folders.into_values().collect();
        Ok(Recalled { session, names: memory.names(), names_in_doubt })
    }
}

fn add_handle(file: &mut File, word: impl Fn(Field) -> u64) {
    let halves = |field| (word(field) as u32, (word(field) >> 32) as u32);
    let ((uid, gid), (flags, backing)) = (halves(Field::User), halves(Field::Flags));
    let ((lockers, tag), kind) = (halves(Field::Locks), word(Field::Kind));
    let view = (kind >> VIEW_SHIFT) as u8;
    if backing != 0 && file.backings.iter().all(|known| known.number != backing) {
        file.backings.push(Backing { number: backing, view, file: BackingFile::Copy(tag) });
    }
    if backing == 0 || file.view.is_none() {
        file.view = Some(view);
    }
    file.handles.push(Handle {
        number: word(Field::Number),
        view,
        request: word(Field::Request),
        user: User { uid, gid, groups: None, capabilities: None },
        flags: flags as i32,
        bypasses_pages: kind & BYPASSES != 0,
        backing: (backing != 0).then_some(backing),
        is_lost: kind & IS_LOST != 0 || word(Field::Unsent) & 1 != 0 || lockers > 0,
        ..Handle::default()
    });
}

fn read_cookies(memory: &Memory, index: usize, count: u64) -> io::Result<Vec<(u32, u64)>> {
    let mut bytes = vec![0; count as usize * COOKIE_BYTES];
    memory.file.read_exact_at(&mut bytes, Memory::annex(index))?;
    let cookies = bytes.chunks(COOKIE_BYTES).map(|mut it| (it.get_u32_ne(), it.get_u64_ne()));
    Ok(cookies.collect())
}

#[cfg(test)]
mod tests {
    use super::super::memory::CrashState;
    use super::*;

    fn recall(crash_state: &CrashState) -> Session {
        Recalled::read(crash_state.fd().unwrap().try_clone_to_owned().unwrap()).unwrap().session
    }

    #[test]
    fn a_handle_is_lost_only_while_it_has_unsent_writes_or_locks() {
        let crash_state = CrashState::new().unwrap();
        let slot = crash_state.note_file(7, &Handle { number: 3, ..Handle::default() }, 0).unwrap();
        let is_lost = || recall(&crash_state).files[0].handles[0].is_lost;
        assert!(!is_lost() && slot.note_unsent());
        let first = slot.unsent().unwrap();
        assert!(!slot.note_unsent() && !slot.note_sent(first) && is_lost());
        assert!(slot.note_sent(slot.unsent().unwrap()) && !is_lost());
        let locks = slot.note_locks();
        assert!(is_lost());
        drop(locks);
        assert!(!is_lost());
        slot.end();
        assert!(recall(&crash_state).files.is_empty());
    }

    #[test]
    fn a_slot_that_is_used_again_keeps_nothing_of_its_last_user() {
        let crash_state = CrashState::new().unwrap();
        let cookies: Vec<_> = (0..1000).map(|number| (number, number.into())).collect();
        let folder = crash_state.note_cookies_of(5).unwrap();
        folder.note_cookies(&cookies);
        assert_eq!(recall(&crash_state).folders[0].cookies, cookies);
        drop(folder);
        let _folder = crash_state.note_cookies_of(5);
        let folders = recall(&crash_state).folders;
        assert_eq!((folders.len(), folders[0].cookies.len()), (1, 0));
    }
}
