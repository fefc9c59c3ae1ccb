//! Random reads, by name and through descriptors that stay open.

use super::model::NAMES;
use super::records::{Party, RECORD, Read};
use super::world::{Folder, SLOTS, World};
use super::writer::Writer;
use crate::rig::KIB;
use fastrand::Rng;
use nix::fcntl::{PosixFadviseAdvice::POSIX_FADV_DONTNEED, posix_fadvise};
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::Instant;

const MOST_HELD: usize = 12;

struct Open {
    descriptor: File,
    folder: Arc<Folder>,
    name: &'static str,
    /// The file that the last records were of.
    file: Option<u32>,
    /// Where the last read ended.
    end: usize,
}

pub struct Reader<'a> {
    world: &'a World,
    party: Party,
    rng: Rng,
    held: Vec<Open>,
    /// Changes a file on the server between its open and its first read, as logrotate does.
    meddler: Writer<'a>,
}

impl Reader<'_> {
    pub fn new(world: &World, party: Party, mut rng: Rng) -> Reader<'_> {
        let meddler = Writer::new(world, Party::Server, rng.fork());
        Reader { world, party, rng, held: Vec::new(), meddler }
    }

    /// Reads once. Gives `None` if it has drawn a name that does not exist.
    pub fn step(&mut self) -> Option<io::Result<()>> {
        let is_held = !self.held.is_empty() && self.rng.bool();
        let open = match is_held {
            true => Ok(self.held.swap_remove(self.rng.usize(..self.held.len()))),
            false => self.open()?,
        };
        Some(open.and_then(|mut open| {
            let keeps = self.held.len() < MOST_HELD && (self.rng.u32(..4) == 0) != is_held;
            // Some are first read long after their open, when the file may have changed.
            if is_held || !keeps {
                if !is_held && self.rng.u32(..4) == 0 {
                    self.meddler.change(&open.folder, open.name);
                }
                self.read_on(&mut open)?;
            }
            self.held.extend(keeps.then_some(open));
            Ok(())
        }))
    }

    fn open(&mut self) -> Option<io::Result<Open>> {
        let slot = &self.world.slots[(self.rng.f64().powi(2) * SLOTS as f64) as usize];
        let folder = self.rng.choice(&*slot.lock())?.clone();
        let exists = |name: &&str| self.world.export.join(&folder.name).join(name).exists();
        let name = self.rng.choice(NAMES.into_iter().filter(exists).collect::<Vec<_>>())?;
        let opened = File::open(self.world.root(self.party).join(&folder.name).join(name));
        Some(opened.map(|descriptor| Open { descriptor, folder, name, file: None, end: 0 }))
    }

    /// Reads some pieces in a row: from the start, from where the last read ended, or from anywhere.
    fn read_on(&mut self, open: &mut Open) -> io::Result<()> {
        if self.rng.u32(..3) == 0 {
            posix_fadvise(&open.descriptor, 0, 0, POSIX_FADV_DONTNEED)?;
        }
        let start = match self.rng.u32(..5) {
            0 | 1 => 0,
            2 => open.end,
            3 => self.rng.usize(..400 * KIB),
            _ => self.rng.usize(..=open.descriptor.metadata()?.len() as usize),
        };
        open.end = start / RECORD * RECORD;
        let length = (8 * KIB) << self.rng.u32(..7);
        for _ in 0..self.rng.u32(1..8) {
            if self.read(open, length)? == 0 {
                break;
            }
        }
        Ok(())
    }

    fn read(&self, open: &mut Open, length: usize) -> io::Result<usize> {
        let (offset, mut bytes, began) = (open.end, vec![0; length], Instant::now());
        let count = open.descriptor.read_at(&mut bytes, offset as u64)?;
        open.end = offset + count;
        let read = Read { by: self.party, began, offset, bytes: &bytes[..count] };
        let checked = open.folder.history.lock().check(&read).and_then(|files| {
            files.into_iter().try_for_each(|file| match open.file.replace(file) {
                Some(before) if before != file && self.world.has_identities => {
                    Err(format!("one descriptor has read file {before} and then file {file}"))
                }
                _ => Ok(()),
            })
        });
        if let Err(fault) = checked {
            let (party, folder, name) = (self.party, &open.folder.name, open.name);
            self.world.report(format!("{party:?} reads {folder}/{name}: {fault}"));
            return Ok(0);
        }
        Ok(count)
    }
}
