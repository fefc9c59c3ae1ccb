//! What a run does, and drawing one from a seed.

use crate::sim::origin::{Kind, Trouble};
use crate::sim::script::Event;
use fastrand::Rng;

const KINDS: [Kind; 4] = [Kind::Local, Kind::Nfs, Kind::Sshfs, Kind::Smb];
const FILES: [&str; 9] = ["a", "b", "c", "d1/a", "d1/b", "d2/x.lock", "d3/a", "d3/b", "d3/c"];
const LOCK: &str = FILES[5];
const FOLDERS: [&str; 3] = ["d1", "d3", "d4"];
const DELAYS: [&str; 3] = ["0", "0.05", "auto"];

#[derive(Clone, Copy, Debug)]
pub enum Work {
    Put(&'static str, usize),
    Append(&'static str, usize),
    Patch(&'static str, usize),
    Save(&'static str, usize),
    Remove(&'static str),
    Rename(&'static str, &'static str),
    Link(&'static str, &'static str),
    Mkdir(&'static str),
    Rmdir(&'static str),
    Chmod(&'static str, u32),
    Xattr(&'static str, u8),
    /// Whether the second user makes the calls from now on.
    Guest(bool),
    Fsync(&'static str),
    Sleep(u64),
    Suffer(Trouble, u64),
}

#[derive(Clone, Debug)]
pub struct Plan {
    pub kind: Kind,
    pub delay: &'static str,
    pub work: Vec<Work>,
    /// After so many steps, in the first life and in those that follow.
    pub crashes: Vec<u64>,
    pub cuts_power: bool,
    /// What the second machine does after the first crash.
    pub elsewhere: Vec<Event>,
    /// The server has modes, owners, links and extended attributes, and there are two users.
    pub has_rights: bool,
    /// And `d1` has a default ACL.
    pub has_acl: bool,
    pub skew: i64,
}

fn draw_work(rng: &mut Rng, has_rights: bool) -> Vec<Work> {
    let [path, other] = [(); 2].map(|()| FILES[rng.usize(..FILES.len())]);
    let (size, folder) = (rng.usize(1..3000), FOLDERS[rng.usize(..3)]);
    let one = match rng.u8(..if has_rights { 32 } else { 22 }) {
        0..3 => Work::Put(path, size),
        3..6 => Work::Append(path, size),
        6..8 => Work::Patch(path, size),
        8 => Work::Save(path, size),
        9 => {
            return vec![
                Work::Put(LOCK, size),
                if size % 3 == 0 { Work::Remove(LOCK) } else { Work::Rename(LOCK, path) },
                Work::Sleep(rng.u64(..20)),
            ];
        }
        10..12 => Work::Remove(path),
        12..14 => Work::Rename(path, other),
        14 => Work::Rename(folder, FOLDERS[rng.usize(..3)]),
        15 => {
            return [Work::Mkdir("d3")]
                .into_iter()
                .chain(FILES[6..].iter().map(|it| Work::Put(it, size)))
                .collect();
        }
        16 => return vec![Work::Remove("d1/a"), Work::Rmdir(folder)],
        17 => Work::Mkdir(folder),
        18 => Work::Fsync(path),
        19 => Work::Suffer(
            [Trouble::Outage, Trouble::Full, Trouble::Errors][rng.usize(..3)],
            rng.u64(..300),
        ),
        20..22 => Work::Sleep(rng.u64(..150)),
        22..25 => Work::Link(path, other),
        25..27 => Work::Chmod(path, [0o666, 0o444, 0o600][rng.usize(..3)]),
        27 => Work::Chmod(folder, [0o777, 0o555][rng.usize(..2)]),
        28 => Work::Xattr(path, rng.u8(..)),
        _ => Work::Guest(rng.u8(..3) > 0),
    };
    vec![one]
}

pub fn draw(seed: u64) -> Plan {
    let mut rng = Rng::with_seed(seed);
    let kind = KINDS[rng.usize(..KINDS.len())];
    let has_rights = kind.ways().identities && rng.u8(..4) > 0;
    let work = (0..rng.usize(2..24)).flat_map(|_| draw_work(&mut rng, has_rights)).collect();
    let elsewhere = (0..rng.usize(..8).saturating_sub(4)).map(|_| {
        match (FILES[rng.usize(..FILES.len())], rng.usize(1..3000)) {
            (path, size) if size % 4 == 0 => Event::Rewrite(path, Some(size)),
            (path, size) if size % 4 == 1 => Event::Extend(path, size),
            (path, size) if size % 4 == 2 => Event::Replace(path, size),
            (path, _) => Event::Remove(path),
        }
    });
    Plan {
        elsewhere: elsewhere.collect(),
        kind,
        work,
        has_rights,
        has_acl: has_rights && rng.u8(..3) == 0,
        skew: [-5, 0, 0, 5][rng.usize(..4)],
        delay: DELAYS[rng.usize(..DELAYS.len())],
        crashes: (0..rng.usize(1..4))
            .map(|life| rng.u64(..if life == 0 { 1500 } else { 300 }))
            .collect(),
        cuts_power: rng.bool(),
    }
}
