//! The log's files: the newest snapshot, the records since, and the older ones whose payloads are in use.

use super::entry::{Entry, Mark, Payload};
use super::frame::{self, PAYLOAD_OFFSET, Reader, Record};
use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File};
use std::io::{self, BufWriter, ErrorKind, Write};
use std::ops::Range;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

const FOLDER: &str = "pending";
/// An emptied log is renamed to this, so that no crash leaves a part of it.
const EMPTIED: &str = "pending.sent";
const RECORDS: &str = "log";
const SNAPSHOT: &str = "state";
const DRAFT: &str = "draft";
const FIRST: Mark = Mark(1 << 12);
const FILE_SIZE: u64 = 64 << 20;
const SHORTEST_HOLE: u64 = 16 << 10;
const SNAPSHOT_BATCH: usize = 64;

/// The files of records, each under the mark of its first byte.
#[derive(Default)]
pub(super) struct Files(BTreeMap<Mark, Arc<File>>);

impl Files {
    /// The payload of the record at `at`. EBADMSG says that it is damaged.
    pub fn read(&self, at: Mark, payload: Payload) -> io::Result<Vec<u8>> {
        let (bytes, is_sound) = self.salvage(at, payload);
        if is_sound { Ok(bytes) } else { Err(Errno::EBADMSG.into()) }
    }

    /// What is left of a payload, and whether that is sound.
    pub fn salvage(&self, at: Mark, payload: Payload) -> (Vec<u8>, bool) {
        let mut bytes = vec![0; payload.length as usize];
        if let Some((start, file)) = self.0.range(..=at).next_back() {
            let _ = file.read_exact_at(&mut bytes, at.0 - start.0 + PAYLOAD_OFFSET);
        }
        let is_sound = frame::describe(&bytes) == payload;
        (bytes, is_sound)
    }
}

/// The end of the log. Whoever has it may append.
#[derive(Default)]
pub(super) struct Tail {
    open: Option<(Mark, Arc<File>)>,
    /// A record is missing, so none may follow until a snapshot has made up for it.
    pub is_broken: bool,
    is_abandoned: bool,
}

/// What reading the log has found wrong.
#[derive(Default)]
pub(super) struct Harm {
    pub torn_tail: bool,
    /// Records are missing that others follow.
    pub gap: bool,
    pub payloads: Vec<Mark>,
    /// The records do not say which uploads have begun.
    pub is_of_format_2: bool,
}

pub(super) struct Log {
    id_dir: PathBuf,
    pub tail: Mutex<Tail>,
    files: RwLock<Files>,
    end: AtomicU64,
    /// All before this mark has reached the disk.
    durable: Mutex<Mark>,
    /// A sync has failed. Linux then takes the pages for written, and the next one would succeed without them.
    must_rewrite: AtomicBool,
    size: AtomicU64,
    /// What the last tidying left beside the payloads in use.
    rest: AtomicU64,
}

fn sync_folder(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

impl Log {
    pub fn new(id_dir: &Path) -> Log {
        Log {
            id_dir: id_dir.to_owned(),
            tail: Mutex::default(),
            files: RwLock::default(),
            end: AtomicU64::new(FIRST.0),
            durable: Mutex::new(FIRST),
            must_rewrite: AtomicBool::new(false),
            size: AtomicU64::new(0),
            rest: AtomicU64::new(0),
        }
    }

    pub fn folder(&self) -> PathBuf {
        self.id_dir.join(FOLDER)
    }

    fn path(&self, mark: Mark, kind: &str) -> PathBuf {
        self.folder().join(format!("{:016x}.{kind}", mark.0))
    }

    fn find(&self, kind: &str) -> io::Result<Vec<Mark>> {
        let names = match fs::read_dir(self.folder()) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            names => names?.collect::<io::Result<Vec<_>>>()?,
        };
        let mark = |name: &fs::DirEntry| {
            let name = name.file_name();
            let (number, _) = name.to_str()?.split_once('.').filter(|parts| parts.1 == kind)?;
            u64::from_str_radix(number, 16).ok().map(Mark)
        };
        let mut marks: Vec<_> = names.iter().filter_map(mark).collect();
        marks.sort_unstable();
        Ok(marks)
    }

    pub fn end(&self) -> Mark {
        Mark(self.end.load(SeqCst))
    }

    /// The bytes that it takes on the disk.
    pub fn size(&self) -> u64 {
        self.size.load(SeqCst)
    }

    /// The part of [`Log::size`] that tidying would not give back, though it is no payload.
    pub fn size_of_rest(&self) -> u64 {
        self.rest.load(SeqCst)
    }

    /// No payload is removed while this is held.
    pub fn files(&self) -> RwLockReadGuard<'_, Files> {
        self.files.read()
    }

    /// Gives `apply` all that an earlier mount has left.
    pub fn replay(&self, mut apply: impl FnMut(Vec<Entry>)) -> io::Result<Harm> {
        let _ = fs::remove_dir_all(self.id_dir.join(EMPTIED));
        let (mut harm, snapshot) = (Harm::default(), self.find(SNAPSHOT)?.pop());
        if let Some(mark) = snapshot {
            let file = File::open(self.path(mark, SNAPSHOT))?;
            let (mut reader, mut end, mut ended) = (Reader::new(&file, Mark(0))?, Mark(0), false);
            while let Some(record) = reader.next()? {
                harm.gap |= record.at != std::mem::replace(&mut end, record.end);
                ended = matches!(record.entries.last(), Some(Entry::End));
                harm.is_of_format_2 |= record.is_of_format_2;
                apply(record.entries);
            }
            // The snapshot that a log begins with is empty.
            harm.gap |= !ended && (end > Mark(0) || reader.has_rest());
        }
        let (mut end, mut last) = (snapshot.unwrap_or(FIRST), None);
        let starts = self.find(RECORDS)?;
        for &start in &starts {
            let path = self.path(start, RECORDS);
            let opened = File::options().read(true).write(true).open(&path);
            let file = Arc::new(opened.or_else(|_| File::open(&path))?);
            self.files.write().0.insert(start, file.clone());
            if snapshot.is_some_and(|mark| start < mark) {
                continue;
            }
            let mut reader = Reader::new(&file, start)?;
            let mut may_be_torn = starts.last() == Some(&start);
            while let Some(record) = reader.next()? {
                harm.is_of_format_2 |= record.is_of_format_2;
                let flaw =
                    end.max(start)..if record.payload_is_sound { record.at } else { record.end };
                if !flaw.is_empty()
                    && std::mem::take(&mut may_be_torn)
                    && Reader::new(&file, start)?.finds_a_tear(flaw)?
                {
                    harm.torn_tail = true;
                    break;
                }
                harm.gap |= record.at != std::mem::replace(&mut end, record.end);
                if let Some(Record { at, entries, payload_is_sound, .. }) = last.replace(record) {
                    harm.payloads.extend((!payload_is_sound).then_some(at));
                    apply(entries);
                }
            }
            harm.torn_tail |= reader.has_rest();
            end = end.max(start);
        }
        match last {
            Some(record) if record.payload_is_sound => apply(record.entries),
            torn => harm.torn_tail |= torn.is_some(),
        }
        self.end.store(end.0, SeqCst);
        *self.durable.lock() = snapshot.unwrap_or(FIRST);
        self.measure();
        Ok(harm)
    }

    fn measure(&self) {
        let files = fs::read_dir(self.folder()).into_iter().flatten().flatten();
        let sizes = files.filter_map(|file| file.metadata().ok()).map(|file| file.blocks() * 512);
        self.size.store(sizes.sum(), SeqCst);
    }

    fn create(&self, path: &Path) -> io::Result<File> {
        match DirBuilder::new().mode(0o700).create(self.folder()) {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error),
            _ => {}
        }
        File::options().read(true).write(true).create(true).truncate(true).mode(0o600).open(path)
    }

    /// The record gets the mark that [`Log::end`] has. After an error the log is as it was, or broken.
    pub fn append(
        &self,
        tail: &mut Tail,
        payload: (&[u8], Payload),
        entries: &[Entry],
    ) -> io::Result<()> {
        let at = self.end();
        let record = frame::encode(at, payload, entries)?;
        if tail.is_broken {
            return Err(Errno::EIO.into());
        }
        let (start, file) = match tail.open.clone() {
            Some(open) if at.0 - open.0.0 < FILE_SIZE => open,
            _ => {
                // Otherwise a power cut could leave a gap between two files.
                self.sync().inspect_err(|_| tail.is_broken = true)?;
                let file = Arc::new(self.create(&self.path(at, RECORDS))?);
                self.files.write().0.insert(at, file.clone());
                tail.open.insert((at, file)).clone()
            }
        };
        let offset = at.0 - start.0;
        file.write_all_at(&record, offset)
            .inspect_err(|_| tail.is_broken = file.set_len(offset).is_err())?;
        self.end.fetch_add(record.len() as u64, SeqCst);
        self.size.fetch_add(record.len() as u64, SeqCst);
        Ok(())
    }

    /// Makes the folder of a new log. Its first file has the mark that the name of its snapshot gives.
    pub fn begin(&self, tail: &mut Tail) -> io::Result<()> {
        tail.open = None;
        self.create(&self.path(self.end(), SNAPSHOT)).map(drop)
    }

    /// For a log whose files are no longer in its folder. Only an empty state mends it.
    pub fn abandon(&self, tail: &mut Tail) {
        (tail.is_broken, tail.is_abandoned) = (true, true);
    }

    /// Uses up marks for a record that is only in memory.
    pub fn skip(&self, tail: &mut Tail, marks: u64) {
        (tail.open, tail.is_broken) = (None, true);
        self.end.fetch_add(marks + 1, SeqCst);
    }

    /// Makes all records so far outlast a power cut. Says up to which mark, if any were due.
    pub fn sync(&self) -> io::Result<Option<Mark>> {
        let wanted = self.end();
        let mut durable = self.durable.lock();
        let (end, last) =
            (self.end(), self.files().0.last_key_value().map(|(a, b)| (*a, b.clone())));
        let Some((start, file)) = last.filter(|_| *durable < wanted) else { return Ok(None) };
        if self.must_rewrite.load(SeqCst) {
            return Err(Errno::EIO.into());
        }
        file.sync_data().inspect_err(|_| self.must_rewrite.store(true, SeqCst))?;
        if *durable <= start {
            sync_folder(&self.folder())?;
            sync_folder(&self.id_dir)?;
        }
        *durable = end;
        Ok(Some(end))
    }

    /// The last file, and the length that a power cut would leave of it.
    #[cfg(test)]
    pub fn durable_part(&self) -> Option<(PathBuf, u64)> {
        let start = *self.files().0.last_key_value()?.0;
        Some((self.path(start, RECORDS), self.durable.lock().0.saturating_sub(start.0)))
    }

    /// Starts anew from `entries`, which say all that the records so far do.
    pub fn snapshot(
        &self,
        tail: &mut Tail,
        entries: impl Iterator<Item = Entry>,
    ) -> io::Result<()> {
        if tail.is_abandoned {
            return Err(ErrorKind::NotFound.into());
        }
        if self.must_rewrite.load(SeqCst) {
            self.rewrite_last_file(tail)?;
        }
        self.sync()?;
        let (mark, draft) = (self.end(), self.folder().join(DRAFT));
        let written = self.write_snapshot(&draft, entries.chain([Entry::End]));
        written
            .and_then(|()| fs::rename(&draft, self.path(mark, SNAPSHOT)))
            .inspect_err(|_| _ = fs::remove_file(&draft))?;
        (tail.open, tail.is_broken) = (None, true);
        sync_folder(&self.folder())?;
        sync_folder(&self.id_dir)?;
        tail.is_broken = false;
        for older in self.find(SNAPSHOT)?.into_iter().filter(|other| *other < mark) {
            fs::remove_file(self.path(older, SNAPSHOT))?;
        }
        Ok(())
    }

    /// Puts a copy in the last file's place, since ext4 ignores even new writes to blocks that have failed.
    /// It fails if the kernel has dropped any page that the disk lacks.
    fn rewrite_last_file(&self, tail: &mut Tail) -> io::Result<()> {
        let (durable, draft) = (self.durable.lock(), self.folder().join(DRAFT));
        let last = self.files().0.last_key_value().map(|(start, file)| (*start, file.clone()));
        let (start, old) = last.ok_or(Errno::EIO)?;
        let copy = || -> io::Result<File> {
            let (mut new, mut at) = (self.create(&draft)?, start.max(*durable));
            // `io::copy` could share the very blocks that have failed.
            let mut bytes = vec![0; old.metadata()?.len() as usize];
            old.read_exact_at(&mut bytes, 0).and_then(|()| new.write_all(&bytes))?;
            let mut reader = Reader::new(&new, start)?.at(at);
            while reader.has_rest() {
                at = reader
                    .next()?
                    .filter(|it| it.at == at && it.payload_is_sound)
                    .ok_or(Errno::EIO)?
                    .end;
            }
            new.sync_all()?;
            fs::rename(&draft, self.path(start, RECORDS)).map(|()| new)
        };
        let new = copy().inspect_err(|_| _ = fs::remove_file(&draft))?;
        self.files.write().0.insert(start, Arc::new(new));
        tail.open = None;
        self.must_rewrite.store(false, SeqCst);
        Ok(())
    }

    fn write_snapshot(&self, path: &Path, entries: impl Iterator<Item = Entry>) -> io::Result<()> {
        let (mut out, mut at) = (BufWriter::with_capacity(1 << 20, self.create(path)?), Mark(0));
        let mut entries = entries.peekable();
        while entries.peek().is_some() {
            let batch: Vec<_> = entries.by_ref().take(SNAPSHOT_BATCH).collect();
            let record = frame::encode(at, (&[], frame::describe(&[])), &batch)?;
            out.write_all(&record)?;
            at.0 += record.len() as u64;
        }
        out.into_inner()?.sync_all()
    }

    /// Straight after a snapshot, gives back to the disk all but these payloads.
    pub fn keep_only(&self, _: &mut Tail, mut payloads: Vec<(Mark, Payload)>) {
        payloads.sort_unstable_by_key(|payload| payload.0);
        let held = payloads.iter().map(|payload| u64::from(payload.1.length)).sum();
        let mut files = self.files.write();
        for (start, file) in std::mem::take(&mut files.0).into_iter().rev() {
            let own = payloads.split_off(payloads.partition_point(|payload| payload.0 < start));
            if own.is_empty() {
                let _ = fs::remove_file(self.path(start, RECORDS));
                continue;
            }
            let mut free_from = 0;
            for (at, payload) in own {
                punch(&file, free_from..at.0 - start.0);
                free_from = at.0 - start.0 + PAYLOAD_OFFSET + u64::from(payload.length);
            }
            let _ = file.set_len(free_from);
            files.0.insert(start, file);
        }
        drop(files);
        self.measure();
        self.rest.store(self.size().saturating_sub(held), SeqCst);
    }

    /// Deletes the log, once nothing is pending or unreported.
    pub fn remove(&self, tail: &mut Tail) -> io::Result<()> {
        let emptied = self.id_dir.join(EMPTIED);
        let _ = fs::remove_dir_all(&emptied);
        match fs::rename(self.folder(), &emptied) {
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
            _ => {}
        }
        (*tail, *self.files.write()) = Default::default();
        self.must_rewrite.store(false, SeqCst);
        [&self.size, &self.rest].into_iter().for_each(|size| size.store(0, SeqCst));
        let _ = sync_folder(&self.id_dir).and_then(|()| fs::remove_dir_all(emptied));
        Ok(())
    }
}

fn punch(file: &File, bytes: Range<u64>) {
    if bytes.end - bytes.start >= SHORTEST_HOLE {
        let mode = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        let _ = fallocate(file, mode, bytes.start as i64, (bytes.end - bytes.start) as i64);
    }
}
