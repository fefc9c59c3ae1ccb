//! Random changes. Each is held against the server as soon as it has been acknowledged.

use super::model::{Model, NAMES, State, Version};
use super::records::{Change, PAGE, Party, RECORD, next_number};
use super::world::{Folder, SLOTS, World};
use crate::rig::{KIB, MIB, backdate, seconds};
use crate::support::close;
use fastrand::Rng;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, atomic::Ordering::Relaxed};
use std::time::{Duration, Instant, UNIX_EPOCH};

const LONGEST_WRITE: usize = 200 * KIB;
/// A file of this size gets no more appends.
const LONG: usize = 600 * KIB;
/// A file of this size is left alone for so long that passthrough can take it.
pub const LARGE: usize = 4 * MIB;
/// Just under the time for which a mount distrusts a new timestamp.
const SLOW: Duration = Duration::from_millis(15);
const MOST_HELD: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Call {
    Create(usize),
    Overwrite,
    /// Through a descriptor that has stayed open, whatever has become of its name.
    OverwriteHeld,
    Append,
    Truncate(usize),
    Rename(&'static str),
    Link(&'static str),
    Unlink,
}

pub struct Writer<'a> {
    world: &'a World,
    party: Party,
    rng: Rng,
    /// Descriptors with no unacknowledged write, oldest first, each with its file.
    held: Vec<(u32, File)>,
}

impl Writer<'_> {
    pub fn new(world: &World, party: Party, rng: Rng) -> Writer<'_> {
        Writer { world, party, rng, held: Vec::new() }
    }

    /// Gives the slot its first folder, with one old file.
    pub fn plant(&mut self, slot: usize, size: usize) {
        self.world.renew(slot);
        let folder = self.world.slots[slot].lock()[0].clone();
        self.make(&folder, &mut folder.model.lock(), "log", Call::Create(size)).unwrap();
        backdate(self.path(&folder, "log"));
    }

    /// Makes one change. Gives `None` if the one that it has drawn cannot be made now.
    pub fn step(&mut self) -> Option<io::Result<()>> {
        // The last slots change seldom, so that their copies last.
        let slot = (self.rng.f64().powi(3) * SLOTS as f64) as usize;
        let (folder, name) = (self.world.folder_in_use(slot)?, self.rng.choice(NAMES)?);
        self.change(&folder, name)
    }

    pub fn change(&mut self, folder: &Folder, name: &'static str) -> Option<io::Result<()>> {
        let mut model = folder.model.try_lock().filter(|model| model.attempted.is_none())?;
        if model.acknowledged.get(name).is_some_and(|it| it.bytes.len() >= LARGE)
            && self.rng.u32(..200) > 0
        {
            return None;
        }
        let call = self.draw(&model.acknowledged, name)?;
        let is_current = match call {
            Call::OverwriteHeld => true,
            Call::Rename(to) | Call::Link(to) => self.sees(folder, name) && self.sees(folder, to),
            _ => self.sees(folder, name),
        };
        is_current.then(|| self.make(folder, &mut model, name, call))
    }

    fn draw(&mut self, state: &State, name: &str) -> Option<Call> {
        let Some(Version { file, bytes }) = state.get(name) else {
            return Some(Call::Create(self.length(RECORD)));
        };
        let to = self.rng.choice(NAMES)?;
        Some(match self.rng.u32(..18) {
            0..3 if self.held.iter().any(|held| held.0 == *file) => Call::OverwriteHeld,
            0..4 => Call::Overwrite,
            4..8 => {
                if bytes.len() < LONG {
                    Call::Append
                } else {
                    Call::Truncate(0)
                }
            }
            8 => Call::Truncate(0),
            9..12 => Call::Truncate(self.rng.usize(..=bytes.len() / RECORD) * RECORD),
            12..15 if state.get(to).is_none_or(|other| other.file != *file) => Call::Rename(to),
            15..17 if !state.contains_key(to) => Call::Link(to),
            17 => Call::Unlink,
            _ => return None,
        })
    }

    fn length(&mut self, unit: usize) -> usize {
        self.rng.usize(1..=LONGEST_WRITE / unit) * unit
    }

    fn path(&self, folder: &Folder, name: &str) -> PathBuf {
        self.world.root(self.party).join(&folder.name).join(name)
    }

    /// Whether the name means here what it means on the server. Until its timeout it need not.
    fn sees(&self, folder: &Folder, name: &str) -> bool {
        let identity = |root: &Path| {
            let folder = root.join(&folder.name);
            let number = fs::metadata(folder.join(name)).map(|found| found.ino());
            let number = number.map(|number| self.world.has_identities.then_some(number));
            (folder.exists(), number.map_err(|error| error.kind()))
        };
        identity(self.world.root(self.party)) == identity(&self.world.export)
    }

    fn make(
        &mut self,
        folder: &Folder,
        model: &mut Model,
        name: &'static str,
        call: Call,
    ) -> io::Result<()> {
        let (path, began) = (self.path(folder, name), Instant::now());
        let (before, mut after) = (model.acknowledged.clone(), model.acknowledged.clone());
        let result = match call {
            Call::Rename(to) => {
                let moved = after.remove(name).unwrap();
                after.insert(to, moved);
                fs::rename(path, self.path(folder, to))
            }
            Call::Link(to) => {
                after.insert(to, before[name].clone());
                fs::hard_link(path, self.path(folder, to))
            }
            Call::Unlink => {
                after.remove(name);
                fs::remove_file(path)
            }
            Call::Create(_) | Call::Truncate(0) => {
                let mut options = File::options();
                options.write(true).truncate(true).create_new(call != Call::Truncate(0));
                self.write(folder, &mut after, name, call, || options.open(path))
            }
            Call::OverwriteHeld => {
                let place = self.held.iter().position(|held| held.0 == before[name].file);
                let (_, descriptor) = self.held.remove(place.unwrap());
                self.write(folder, &mut after, name, call, || Ok(descriptor))
            }
            Call::Overwrite | Call::Append | Call::Truncate(_) => {
                // This open changes nothing, so the folder stays in use if it fails.
                let opened = File::options().write(true).append(call == Call::Append).open(path)?;
                self.write(folder, &mut after, name, call, || Ok(opened))
            }
        };
        let (took, at, party) = (began.elapsed(), began - self.world.began, self.party);
        model
            .calls
            .push(format!("{at:.2?}: {party:?}, {name}: {call:?} gave {result:?} in {took:.0?}"));
        self.date_hidden_changes(folder, &before, &after, took);
        if result.is_err() {
            model.attempted = Some(after);
            return result;
        }
        model.acknowledged = after;
        if !self.world.check(folder, model) {
            model.attempted = Some(before);
        }
        if let Party::Mount(number) = self.party {
            self.world.changes[number].fetch_add(1, Relaxed);
        }
        Ok(())
    }

    /// Changes a file's contents, never beyond its end, and waits for `fsync` or `close`.
    fn write(
        &mut self,
        folder: &Folder,
        state: &mut State,
        name: &'static str,
        call: Call,
        open: impl FnOnce() -> io::Result<File>,
    ) -> io::Result<()> {
        let fresh = || Version { file: next_number(), ..Version::default() };
        let Version { file, mut bytes } = state.entry(name).or_insert_with(fresh).clone();
        // An NFS client would fill up a part of a page from its cache, which only an open renews.
        let (size, unit) = (bytes.len(), if call == Call::OverwriteHeld { PAGE } else { RECORD });
        let (start, length) = match call {
            Call::Create(length) => (0, length),
            Call::Truncate(end) => (end, 0),
            Call::Append => (size, self.length(unit)),
            _ => (self.rng.usize(..=size / unit) * unit, self.length(unit)),
        };
        let change = Change::new(file, self.party, start..start + length, size);
        let (data, sequence) = (change.bytes(), change.sequence);
        let rest = if length == 0 { &[] } else { bytes.get(start + length..).unwrap_or_default() };
        bytes = Arc::new([&bytes[..start], &data, rest].concat());
        state.values_mut().filter(|it| it.file == file).for_each(|it| it.bytes = bytes.clone());
        folder.history.lock().0.insert(sequence, change);

        let acknowledge = || {
            let mut history = folder.history.lock();
            history.0.get_mut(&sequence).unwrap().acknowledged.get_or_insert_with(Instant::now);
        };
        let mut descriptor = open()?;
        let piece = self.length(unit).max(4 * PAGE);
        for (data, offset) in data.chunks(piece).zip((start as u64..).step_by(piece)) {
            match call {
                Call::Append => descriptor.write_all(data)?,
                _ => descriptor.write_all_at(data, offset)?,
            }
        }
        if let Call::Truncate(end @ 1..) = call {
            descriptor.set_len(end as u64)?;
        }
        if length == 0 {
            acknowledge();
        }
        if self.rng.u32(..3) > 0 {
            close(descriptor)?;
        } else {
            descriptor.sync_data()?;
            if self.world.has_identities && call != Call::Append {
                self.held.push((file, descriptor));
                self.held.drain(..self.held.len().saturating_sub(MOST_HELD));
            }
        }
        acknowledge();
        Ok(())
    }

    /// A change that leaves size and mtime as they were goes unnoticed, so this gives it an mtime that
    /// no other has. sshfs has whole seconds, and a slow write sets the time well before its bytes land.
    fn date_hidden_changes(&self, folder: &Folder, before: &State, after: &State, took: Duration) {
        for (name, new) in after {
            if let Some(old) = before.get(name).filter(|old| !Arc::ptr_eq(&old.bytes, &new.bytes))
                && old.bytes.len() == new.bytes.len()
                && (!self.world.has_identities || took > SLOW)
                && let Ok(file) = File::open(self.world.export.join(&folder.name).join(name))
            {
                file.set_modified(UNIX_EPOCH + seconds(next_number().into())).unwrap();
            }
        }
    }
}
