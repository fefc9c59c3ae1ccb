//! One open copy: checked reads, fetched blocks, and the mount's own writes.
//!
//! Each of these takes one call on a helper at most. What the kernel has in memory takes none.

use super::blocks::{BLOCK, Blocks, checksum};
use super::body::{Body, read_bytes};
use super::folder::{Copies, Presence};
use super::holes::{punch_blocks, write_sparsely};
use super::open::Location;
use super::place::{CopyRef, Fault, NodeId, Ready};
use super::target::{Target, open_file, open_on_helper, punch_out};
use crate::buffer::{Buffer, narrow};
use crate::disk::{Access, Call, DiskFile};
use crate::quota::protocol::Pages;
use crate::quota::{CopyState, Reservation, Urgency};
use bytes::Bytes;
use nix::errno::Errno;
use nix::sys::stat::{fstat, futimens};
use nix::sys::time::TimeSpec;
use parking_lot::RwLock;
use std::fs::{File, Metadata};
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::{SystemTime, UNIX_EPOCH};

pub(crate) struct Copy {
    copies: Arc<Copies>,
    node: NodeId,
    pub file: Arc<DiskFile>,
    /// The atime on disk, in seconds.
    touched: AtomicI64,
    /// Helpers never take this lock, so it is free again when one is given up.
    body: RwLock<Body>,
}

impl Copy {
    /// Its file is made by its first write.
    pub fn create(copies: &Arc<Copies>, node: NodeId, size: u64) -> Copy {
        let place = CopyRef::fresh();
        copies.open_partial((node, place.tag), Pages(0), Presence::Planned);
        Copy {
            copies: copies.clone(),
            node,
            file: Arc::new(DiskFile::new(copies.disk(), None)),
            touched: AtomicI64::new(unix_seconds()),
            body: RwLock::new(Body { place, size, blocks: Some(Blocks::default()) }),
        }
    }

    /// A partial copy needs its `blocks`.
    pub fn open(
        copies: &Arc<Copies>,
        node: NodeId,
        place: CopyRef,
        size: u64,
        blocks: Option<Blocks>,
        ready: Ready,
    ) -> Result<Copy, Fault> {
        copies.disk().check(Access::Read)?;
        let file = match open_file(copies, (node, place), Ready::Now) {
            Ok(file) => file,
            Err(_) if ready == Ready::Now => return Err(Fault::NotReady),
            Err(_) => open_on_helper(copies, (node, place), size)?,
        };
        let found = file.metadata()?;
        let body = Body { place, size, blocks };
        let file = Arc::new(DiskFile::new(copies.disk(), Some(file)));
        if place.state == CopyState::Partial {
            free_unrecorded(copies, &file, &found, &body, ready)?;
            copies.open_partial((node, place.tag), body.pages(), Presence::Made);
        } else if found.len() != size {
            return Err(Fault::Damaged("its size is wrong"));
        }
        copies.note_open((node, Location::of(place, &found)), &file, &found);
        Ok(Copy {
            copies: copies.clone(),
            node,
            file,
            touched: AtomicI64::new(found.atime()),
            body: RwLock::new(body),
        })
    }

    pub fn place(&self) -> CopyRef {
        self.body.read().place
    }

    /// Whether this is a whole copy at `place`, whose file is still there and of the right size.
    pub fn is_intact_at(&self, place: CopyRef) -> bool {
        let body = self.body.read();
        let is_intact = |file| {
            fstat(file).is_ok_and(|found| found.st_nlink > 0 && found.st_size as u64 == body.size)
        };
        body.place == place
            && place.state != CopyState::Partial
            && self.file.get().is_ok_and(is_intact)
    }

    pub fn is_deleted(&self) -> bool {
        self.file.get().is_ok_and(|file| fstat(file).is_ok_and(|found| found.st_nlink == 0))
    }

    pub fn size(&self) -> u64 {
        self.body.read().size
    }

    pub fn has_blocks(&self) -> bool {
        self.body.read().blocks.is_some()
    }

    pub fn set_blocks(&self, blocks: Blocks) {
        self.body.write().blocks.get_or_insert(blocks);
    }

    pub fn with_blocks<T>(&self, look: impl FnOnce(&Blocks) -> T) -> Option<T> {
        self.body.read().blocks.as_ref().map(look)
    }

    /// `None` unless it has all its blocks, and they are loaded.
    pub fn digest(&self) -> Option<u64> {
        let body = self.body.read();
        body.blocks.as_ref()?.digest(body.size)
    }

    pub fn missing(&self) -> Pages {
        let body = self.body.read();
        Pages::for_bytes(body.size) - body.pages()
    }

    /// The first run of absent blocks among `blocks`, of `most` blocks at most.
    pub fn first_gap(&self, blocks: Range<u64>, most: u64) -> Option<Range<u64>> {
        let body = self.body.read();
        let held: &Blocks = body.blocks.as_ref()?;
        let end: u64 = blocks.end.min(body.size.div_ceil(BLOCK));
        let start: u64 = held.first_absent(blocks.start..end)?;
        let end: u64 = end.min(start.saturating_add(most));
        Some(start..(start..end).find(|block| held.sum(*block).is_some()).unwrap_or(end))
    }

    /// Cleaners order copies by atime, which the cache disk's mount options may not keep.
    pub fn touch(&self) {
        let now = unix_seconds();
        if self.touched.load(Relaxed) != now
            && let Some(body) = self.body.try_read()
        {
            self.touched.store(now, Relaxed);
            self.copies.touch(self.node, body.place);
        }
    }

    /// The bytes up to the end of the file, checked; `None` if a block is absent.
    pub fn read(&self, offset: u64, length: usize, ready: Ready) -> Result<Option<Bytes>, Fault> {
        let body = if ready == Ready::Now {
            self.body.try_read().ok_or(Fault::NotReady)?
        } else {
            self.body.read()
        };
        let blocks = Blocks::covering(offset..body.size.min(offset.saturating_add(length as u64)));
        let whole = body.read_blocks(blocks, |bytes| self.read_bytes(bytes, ready))?;
        Ok(whole.map(|whole| narrow(&whole.freeze(), (offset % BLOCK) as usize, length)))
    }

    fn read_bytes(&self, bytes: Range<u64>, ready: Ready) -> Result<Buffer, Fault> {
        if bytes.is_empty() {
            return Ok(Buffer::with_room(0));
        }
        let disk = self.copies.disk();
        disk.check(Access::Read)?;
        match read_bytes(self.file.get()?, bytes.clone(), Ready::Now) {
            Err(Fault::NotReady) if ready == Ready::Whenever => {
                let file = self.file.clone();
                disk.read(move || read_bytes(file.get()?, bytes, Ready::Whenever))?
            }
            read => read,
        }
    }

    /// Fails if the copy's start is not in memory, and the disk does not deliver it.
    pub fn probe(&self, ready: Ready) -> Result<(), Fault> {
        match Buffer::with_room(1).read_more(self.file.get()?.as_fd(), 0, libc::RWF_NOWAIT) {
            Err(Errno::EAGAIN) => self.read_bytes(0..1, ready).map(drop),
            _ => Ok(()),
        }
    }

    fn on_helper<T: Send + 'static>(
        &self,
        place: CopyRef,
        job: impl FnOnce(&Call, &Target) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Fault> {
        let (copies, file) = (self.copies.clone(), self.file.clone());
        let target = Target { copies, node: self.node, place, file };
        self.copies.disk().call(Access::Write, move |call| job(call, &target))?
    }

    /// Stores fetched blocks, unless `still_current` says that a write has overtaken them.
    pub fn put(
        &self,
        first: u64,
        data: &Bytes,
        room: Reservation<'_>,
        still_current: impl FnOnce() -> bool,
    ) -> Result<bool, Fault> {
        let sums: Vec<u32> = data.chunks(BLOCK as usize).map(checksum).collect();
        let mut body = self.body.write();
        if !still_current() {
            return Ok(false);
        }
        let (data, held) = (data.clone(), body.blocks()?);
        let all_new = (first..).take(sums.len()).all(|block| held.sum(block).is_none());
        self.on_helper(body.place, move |call, target| {
            target.copies.quota.confirm()?;
            let file = target.file()?;
            write_sparsely(file, first * BLOCK, &data)?;
            if !call.is_accepted() && all_new {
                punch_out(file, first, &data);
            }
            Ok(())
        })?;
        let blocks = body.blocks()?;
        (first..).zip(sums).for_each(|(block, sum)| blocks.set(block, sum));
        self.copies.charge((self.node, body.place.tag), body.pages(), Some(room))?;
        Ok(true)
    }

    /// [`Copy::put`] of the whole file into an empty copy, and [`Copy::move_to`], in one call.
    pub fn put_whole(
        &self,
        data: &Bytes,
        room: Reservation<'_>,
        state: CopyState,
    ) -> Result<(), Fault> {
        let mut body = self.body.write();
        let (to, bytes) = (CopyRef { state, ..body.place }, data.clone());
        self.on_helper(body.place, move |call, target| {
            target.copies.quota.confirm()?;
            let file = target.file()?;
            write_sparsely(file, 0, &bytes)?;
            target.shift(call, to).inspect_err(|_| punch_out(file, 0, &bytes))
        })?;
        drop(room);
        body.place = to;
        let blocks = body.blocks()?;
        (0..)
            .zip(data.chunks(BLOCK as usize))
            .for_each(|(at, bytes)| blocks.set(at, checksum(bytes)));
        Ok(())
    }

    /// `change` brings the body up to date, and gives the bytes to write once there is room for them.
    fn edit(
        &self,
        change: impl FnOnce(&mut Body, &File) -> Result<Vec<(u64, Bytes)>, Fault> + Send + 'static,
    ) -> Result<(), Fault> {
        let mut body = self.body.write();
        let before = body.pages();
        // The helper takes the blocks along, so after a failure the copy holds none.
        let mut edited = Body { blocks: body.blocks.replace(Blocks::default()), ..*body };
        *body = self.on_helper(body.place, move |_, target| {
            let Target { copies, node, .. } = target;
            let inode =
                target.file.get().is_err().then(|| copies.reserve(Pages(0), Urgency::Wanted));
            let file = inode.transpose().map_err(Fault::from).and_then(|_room| target.file())?;
            let writes = change(&mut edited, file)?;
            let more = Some(edited.pages() - before).filter(|more| *more > Pages(0));
            let room = more.map(|more| copies.reserve(more, Urgency::Wanted)).transpose()?;
            writes.iter().try_for_each(|(offset, data)| file.write_all_at(data, *offset))?;
            copies.charge((*node, edited.place.tag), edited.pages(), room)?;
            Ok(edited)
        })?;
        Ok(())
    }

    /// Repeats a write that the origin has taken. After an error the copy must be dropped.
    pub fn write(&self, offset: u64, data: &Bytes) -> Result<(), Fault> {
        let data = data.clone();
        self.edit(move |body, file| body.write(file, offset, &data))
    }

    /// Repeats a truncation that the origin has taken. After an error the copy must be dropped.
    pub fn resize(&self, size: u64) -> Result<(), Fault> {
        if size == 0 && self.size() == 0 {
            return Ok(());
        }
        self.edit(move |body, file| body.resize(file, size).map(|()| Vec::new()))
    }

    /// For bytes that the origin changed in a way that the copy cannot repeat.
    pub fn forget(&self, bytes: Range<u64>, size: u64) -> Result<(), Fault> {
        self.edit(move |body, file| body.forget(file, bytes, size).map(|()| Vec::new()))
    }

    /// Moves the copy to the folder of another state, as just used.
    pub fn move_to(&self, state: CopyState) -> Result<(), Fault> {
        let mut body = self.body.write();
        let to = CopyRef { state, ..body.place };
        self.touched.store(unix_seconds(), Relaxed);
        self.on_helper(body.place, move |call, target| {
            let _ = futimens(target.file()?, &TimeSpec::UTIME_NOW, &TimeSpec::UTIME_OMIT);
            target.shift(call, to)
        })?;
        body.place = to;
        Ok(())
    }

    /// Makes it a partial copy with a new tag.
    pub fn retag(&self) -> Result<(), Fault> {
        let mut body = self.body.write();
        let to = CopyRef::fresh();
        self.on_helper(body.place, move |call, target| target.shift(call, to))?;
        body.place = to;
        Ok(())
    }

    /// Reads every block that the copy holds against its checksum.
    pub fn verify(&self) -> Result<(), Fault> {
        const STEP: u64 = 16;
        let mut block: u64 = 0;
        loop {
            let body = self.body.read();
            let held: &Blocks = body.blocks.as_ref().ok_or(Fault::NotReady)?;
            let end: u64 = body.size.div_ceil(BLOCK).min(block + STEP);
            if block >= end {
                return Ok(());
            }
            let gap: Option<u64> = held.first_absent(block..end);
            let read = |bytes| self.read_bytes(bytes, Ready::Whenever);
            body.read_blocks(block..gap.unwrap_or(end), read)?;
            block = gap.map_or(end, |gap| gap + 1);
        }
    }
}

impl Drop for Copy {
    fn drop(&mut self) {
        let place: CopyRef = self.body.get_mut().place;
        if place.state == CopyState::Partial {
            self.copies.close_partial((self.node, place.tag));
        }
    }
}

/// A crash leaves a partial copy with blocks that its record lacks, and that would not be counted.
fn free_unrecorded(
    copies: &Copies,
    file: &Arc<DiskFile>,
    found: &Metadata,
    body: &Body,
    ready: Ready,
) -> Result<(), Fault> {
    let excess = Pages::for_bytes(found.blocks() * 512) - body.pages();
    let Some(blocks) = body.blocks.as_ref().filter(|_| excess > Pages(0)) else { return Ok(()) };
    if ready == Ready::Now {
        return Err(Fault::NotReady);
    }
    let (file, gaps) = (file.clone(), blocks.gaps(found.len().div_ceil(BLOCK)));
    let punch = move || gaps.into_iter().try_for_each(|gap| punch_blocks(file.to_write()?, gap));
    let freed = copies.disk().write(punch).unwrap_or_else(|hung| Err(hung.into()));
    // Less than a block may be the filesystem's own map of the file, and is not worth losing the copy.
    if excess.bytes() < BLOCK { Ok(()) } else { freed }
}

fn unix_seconds() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs() as i64)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Options;
    use crate::copies::Layout;
    use crate::disk::CacheDisk;
    use crate::quota::{NoRoom, Quota};

    fn copies(folder: &std::path::Path, limit: &str) -> Arc<Copies> {
        let list = format!("cache_dir={},min_free=0,max_size={limit}", folder.display());
        let quota = Quota::new(
            &Options::parse("/origin".as_ref(), &[list.into()]).unwrap(),
            CacheDisk::DIRECT,
        )
        .unwrap();
        Layout::claim(&quota.cache_dir, &quota.id_dir).unwrap();
        let copies = Arc::new(Copies::new(crate::work::SYSTEM, quota));
        copies.recount();
        copies
    }

    #[test]
    fn writes_and_truncations_match_a_plain_vector_and_the_count_follows() {
        let folder = tempfile::tempdir().unwrap();
        let copies = copies(folder.path(), "1G");
        let copy = Copy::create(&copies, NodeId(2), 0);
        let (mut rng, mut model) = (fastrand::Rng::with_seed(3), Vec::new());
        for _ in 0..400 {
            let at = rng.usize(..400_000);
            if rng.u8(..4) == 0 {
                copy.resize(at as u64).unwrap();
                model.resize(at, 0);
            } else {
                let data = vec![rng.u8(..3); rng.usize(1..150_000)];
                copy.write(at as u64, &data.clone().into()).unwrap();
                model.resize(model.len().max(at + data.len()), 0);
                model[at..at + data.len()].copy_from_slice(&data);
            }
            assert!(*copy.read(0, 1 << 20, Ready::Whenever).unwrap().unwrap() == model[..]);
            assert_eq!(copies.quota.used(), Pages::for_bytes(model.len() as u64));
        }
    }

    fn on_disk(copy: &Copy) -> Pages {
        Pages::for_bytes(copy.file.get().unwrap().metadata().unwrap().blocks() * 512)
    }

    #[test]
    fn forgotten_blocks_give_their_room_back() {
        let folder = tempfile::tempdir().unwrap();
        let copies = copies(folder.path(), "1G");
        let (copy, size) = (Copy::create(&copies, NodeId(2), 0), 8 * BLOCK + 5);
        copy.write(0, &vec![7; size as usize].into()).unwrap();
        copy.forget(2 * BLOCK + 1..u64::MAX, size).unwrap();
        assert_eq!(copies.quota.used(), Pages::for_bytes(2 * BLOCK));
        assert!(on_disk(&copy) < Pages::for_bytes(3 * BLOCK));
        copy.verify().unwrap();
    }

    #[test]
    fn opening_a_partial_copy_frees_the_blocks_that_its_record_lacks() {
        let folder = tempfile::tempdir().unwrap();
        let copies = copies(folder.path(), "1G");
        let (copy, block) = (Copy::create(&copies, NodeId(2), 0), vec![7; BLOCK as usize]);
        copy.write(0, &block.repeat(8).into()).unwrap();
        let (place, mut record) = (copy.place(), Blocks::default());
        record.set(3, checksum(&block));
        drop(copy);
        let copy = Copy::open(&copies, NodeId(2), place, 8 * BLOCK, Some(record), Ready::Whenever);
        let copy = copy.unwrap();
        assert_eq!(copies.quota.used(), Pages::for_bytes(BLOCK));
        assert!(on_disk(&copy) < Pages::for_bytes(2 * BLOCK));
        copy.verify().unwrap();
    }

    #[test]
    fn a_deleted_copy_counts_until_its_last_descriptor_is_closed() {
        let ways: [fn(&Arc<Copies>, CopyRef); 3] = [
            |copies, place| copies.remove(NodeId(2), place),
            |copies, place| std::fs::remove_file(copies.path(NodeId(2), place)).unwrap(),
            |copies, place| {
                std::fs::remove_file(copies.path(NodeId(2), place)).unwrap();
                assert_eq!(copies.find_deleted(), Pages(2));
            },
        ];
        for delete in ways {
            let folder = tempfile::tempdir().unwrap();
            let copies = copies(folder.path(), "1G");
            let copy = Copy::create(&copies, NodeId(2), 0);
            copy.write(0, &vec![7; 5000].into()).unwrap();
            copy.move_to(CopyState::Complete).unwrap();
            let backing = copy.file.clone();
            delete(&copies, copy.place());
            drop(copy);
            copies.recount();
            assert_eq!(copies.quota.used(), Pages(2));
            assert_eq!(copies.deleted_but_open(), [NodeId(2)]);
            drop(backing);
            assert_eq!(copies.quota.used(), Pages(0));
        }
    }

    #[test]
    fn an_inherited_descriptor_counts_whether_its_copy_goes_before_or_after() {
        for goes_before in [true, false] {
            let folder = tempfile::tempdir().unwrap();
            let (copies, node) = (copies(folder.path(), "1G"), NodeId(2));
            let copy = Copy::create(&copies, node, 0);
            copy.write(0, &vec![7; 5000].into()).unwrap();
            copy.move_to(CopyState::Complete).unwrap();
            let (place, file) = (copy.place(), copy.file.get().unwrap().try_clone().unwrap());
            let delete = || std::fs::remove_file(copies.path(node, place)).unwrap();
            drop(copy);
            if goes_before {
                delete();
            }
            let inherited = copies.inherit(node, Some(place), Some(file));
            if !goes_before {
                delete();
            }
            copies.recount();
            assert_eq!(copies.quota.used(), Pages(2));
            drop(inherited);
            assert_eq!(copies.quota.used(), Pages(0));
        }
    }

    #[test]
    fn a_flipped_byte_is_found() {
        let folder = tempfile::tempdir().unwrap();
        let copy = Copy::create(&copies(folder.path(), "1G"), NodeId(2), 0);
        copy.write(0, &vec![7; 200_000].into()).unwrap();
        copy.file.get().unwrap().write_all_at(&[8], 150_000).unwrap();
        assert!(copy.read(0, 100, Ready::Whenever).is_ok());
        assert!(matches!(copy.read(140_000, 100, Ready::Whenever), Err(Fault::Damaged(_))));
        assert!(matches!(copy.verify(), Err(Fault::Damaged(_))));
    }

    #[test]
    fn an_idle_partial_copy_gives_way_and_an_open_one_does_not() {
        let folder = tempfile::tempdir().unwrap();
        let copies = copies(folder.path(), "1M");
        let first = Copy::create(&copies, NodeId(2), 0);
        first.write(0, &vec![1; 800_000].into()).unwrap();
        assert_eq!(copies.reserve(Pages(100), Urgency::Wanted).err(), Some(NoRoom::MaxSize));
        drop(first);
        assert!(copies.reserve(Pages(100), Urgency::Ahead).is_err());
        assert!(copies.reserve(Pages(100), Urgency::Wanted).is_ok());
        assert_eq!(copies.quota.used(), Pages(0));
    }
}
