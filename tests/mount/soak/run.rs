//! One soak: starts the mounts and the threads, inflicts the faults, and gives the verdict.

use super::faults::{FAULTS, Target, Trouble};
use super::model::contrast;
use super::reader::Reader;
use super::records::Party;
use super::world::{SLOTS, World};
use super::writer::{LARGE, Writer};
use crate::rig::*;
use fastrand::Rng;
use nix::sched::{CloneFlags, unshare};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Barrier, Once};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};
use std::{fs, io};

/// The first cache holds most of the files, and the second is always evicting.
const OPTIONS: [&str; 2] = ["max_size=12M,actimeo=0.3", "max_size=2M,actimeo=0.3"];
/// Each has a writer. The server has one reader, and a mount has two.
const PARTIES: [Party; 3] = [Party::Mount(0), Party::Mount(1), Party::Server];
const READERS: usize = 5;
/// The changes that each mount must acknowledge between two faults, however slow the machine is.
const CHANGES_BETWEEN: u64 = 10;
const RECOVERY: Duration = Duration::from_secs(90);

/// Ends the threads on drop, also if the one that holds it fails.
struct Ending<'a>(&'a World);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, Relaxed);
    }
}

pub fn choose_program() {
    static CHOICE: Once = Once::new();
    if let Some(program) = std::env::var_os("NEARCACHE_SOAK_PROGRAM") {
        CHOICE.call_once(|| use_program(program.into()));
    }
}

/// `later` is added to the seed.
pub fn soak(target: fn() -> Target, later: u64) {
    choose_program();
    let (target, seed) = (target(), setting("NEARCACHE_SEED", 1) + later);
    let (site, length) = (&target.site, seconds(setting("NEARCACHE_SOAK_SECONDS", 8)));
    let launches = [0, 1].map(|number| Launch {
        origin: target.origins[number].clone(),
        mountpoint: site.scratch.folder(format!("mount{number}")),
        cache_id: format!("mount{number}"),
        ..site.launch(OPTIONS[number]).patience(length + 4 * RECOVERY)
    });
    let world = World {
        export: site.export.clone(),
        mounts: launches.each_ref().map(|launch| launch.mountpoint.clone()),
        has_identities: target.has_identities,
        slots: Default::default(),
        is_over: false.into(),
        changes: Default::default(),
        outcomes: Default::default(),
        findings: Default::default(),
        began: Instant::now(),
    };
    let mut rng = Rng::with_seed(seed);
    for slot in 0..SLOTS {
        let size = if slot == SLOTS - 1 { LARGE } else { 300 * KIB };
        Writer::new(&world, Party::Server, rng.fork()).plant(slot, size);
    }
    let mut mounts = launches.map(Launch::start);

    let (world, ready) = (&world, &Barrier::new(PARTIES.len() + READERS + 1));
    thread::scope(|scope| {
        let _ending = Ending(world);
        for party in PARTIES {
            let mut writer = Writer::new(world, party, rng.fork());
            scope.spawn(move || work(world, ready, party, move || writer.step()));
        }
        for party in PARTIES.into_iter().cycle().take(READERS) {
            let mut reader = Reader::new(world, party, rng.fork());
            scope.spawn(move || work(world, ready, party, move || reader.step()));
        }
        ready.wait();
        inflict_faults(world, &target, &mut mounts, rng, length);
    });
    judge(world, seed);
}

fn work(
    world: &World,
    ready: &Barrier,
    party: Party,
    mut step: impl FnMut() -> Option<io::Result<()>>,
) {
    // Otherwise each program that a fault starts would flush this thread's files, and take their errors.
    let (_ending, unshared) = (Ending(world), unshare(CloneFlags::CLONE_FILES));
    ready.wait();
    unshared.unwrap();
    while !world.is_over.load(Relaxed) {
        let pause = match step().inspect(|result| world.count(party, result)) {
            None => 3,
            Some(Ok(())) if party == Party::Server => 30,
            Some(Ok(())) => 8,
            Some(Err(_)) => 100,
        };
        sleep(Duration::from_millis(pause));
    }
}

fn inflict_faults(
    world: &World,
    target: &Target,
    mounts: &mut [Mount],
    mut rng: Rng,
    length: Duration,
) {
    let (mut first_fault, mut due) = (None, Vec::new());
    loop {
        let wanted = world.changes.each_ref().map(|count| count.load(Relaxed) + CHANGES_BETWEEN);
        let serve =
            || world.changes.iter().zip(wanted).all(|(has, want)| has.load(Relaxed) >= want);
        if !happens_within(RECOVERY, || serve() || world.is_over.load(Relaxed)) {
            let pids = mounts.iter().map(Mount::pid).chain([std::process::id() as _]);
            let stacks: String = pids.map(|pid| kernel_stacks(&pid.to_string())).collect();
            return world.report(format!(
                "a mount takes no more changes: {:?} of {wanted:?}{stacks}",
                world.changes
            ));
        }
        if first_fault.get_or_insert_with(Instant::now).elapsed() > length
            || world.is_over.load(Relaxed)
        {
            return;
        }
        if due.is_empty() {
            due.extend(FAULTS);
            rng.shuffle(&mut due);
        }
        let (fault, number) = (due.pop().unwrap(), rng.usize(..mounts.len()));
        // An origin counts as silent after three seconds.
        let longest = if fault.0 == Some(Trouble::Stall) && rng.bool() { 5000 } else { 800 };
        let lasts = Duration::from_millis(rng.u64(100..longest));
        println!("{:.2?}: {fault:?} for {lasts:?}, Mount({number})", world.began.elapsed());
        fault.inflict(target, &mut mounts[number], lasts);
    }
}

/// Where the kernel has the threads of a process, but for those that wait for each other.
fn kernel_stacks(pid: &str) -> String {
    let threads = fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
    let stacks = threads.filter_map(|thread| fs::read_to_string(thread.path().join("stack")).ok());
    let line = |stack: String| {
        let functions = stack.lines().filter_map(|line| line.split([' ', '+']).nth(1));
        format!("\n    {pid}: {}", functions.collect::<Vec<_>>().join(" "))
    };
    stacks.filter(|stack| !stack.contains("futex")).map(line).collect()
}

fn judge(world: &World, seed: u64) {
    for folder in world.slots.iter().flat_map(|slot| slot.lock().clone()) {
        world.check(&folder, &folder.model.lock());
    }
    for root in &world.mounts {
        let mut found = None;
        happens_within(DEADLINE, || {
            found = difference(world, root).unwrap_or_else(|error| Some(error.to_string()));
            found.is_none()
        });
        if let Some(found) = found {
            world.report(format!("{root:?} stays unlike the server: {found}"));
        }
    }
    let (outcomes, findings) = (world.outcomes.lock(), world.findings.lock());
    println!("seed {seed}: calls {outcomes:?}, acknowledged changes {:?}", world.changes);
    assert!(findings.is_empty(), "seed {seed}:\n{}", findings.join("\n"));
    assert!(outcomes["ok"] * 2 > outcomes.values().sum(), "most calls have failed");
}

fn difference(world: &World, root: &Path) -> io::Result<Option<String>> {
    let (got, want) = (try_snapshot(root)?, try_snapshot(&world.export)?);
    let differs = |path: &&PathBuf| got.get(*path) != want.get(*path);
    Ok(got.keys().chain(want.keys()).find(differs).map(|path| {
        let read = |root: &Path| fs::read(root.join(path)).unwrap_or_default();
        let mut folders = world.slots.iter().flat_map(|slot| slot.lock().clone());
        let folder = folders.find(|folder| path.starts_with(&folder.name));
        let calls = folder.map(|folder| folder.model.lock().last_calls()).unwrap_or_default();
        let (got, want) = (got.get(path), want.get(path));
        format!(
            "{path:?} is {got:?}, not {want:?}; {}{calls}",
            contrast(&read(root), &read(&world.export))
        )
    }))
}
