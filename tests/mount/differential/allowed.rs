//! The only differences that the test lets pass. Each is a row of "Differences from the origin" in
//! docs/semantics.md, and either keeps a call from being made or hides a part of its result.

use super::call::*;
use super::ledger::{Held, Ledger, Plan, is_hidden};
use super::origin::Kind;
use nix::errno::Errno;

pub fn plan(ledger: &Ledger, step: &Step) -> Option<Plan> {
    let rules = [
        flock_is_a_whole_file_lock,
        flock_beyond_a_descriptors_access,
        closing_a_read_only_descriptor,
        own_locks_on_smb,
        reading_a_locked_range_on_smb,
        an_open_file_displaced_elsewhere,
        hard_links_on_sshfs,
        a_hidden_name_fills_its_folder,
    ];
    rules.iter().find_map(|rule| rule(ledger, step))
}

pub fn hide(ledger: &Ledger, step: &Step, outcomes: &mut [Outcome; 2]) {
    two_reasons_to_fail(ledger, step, outcomes);
    for answer in outcomes.iter_mut().flatten() {
        a_hidden_name_shows(ledger, step, answer);
    }
}

fn descriptor<'a>(ledger: &'a Ledger, Step(who, call): &Step) -> Option<(&'a Held, Use)> {
    let Call::On(slot, usage) = call else { return None };
    Some((ledger.get(*who, *slot)?, *usage))
}

/// "`flock` on NFS and SMB": it meets `fcntl` locks, and a change of kind that is refused keeps the old lock.
fn flock_is_a_whole_file_lock(ledger: &Ledger, step: &Step) -> Option<Plan> {
    if !ledger.kind.is_nfs() && ledger.kind != Kind::Smb {
        return None;
    }
    let (is_flock, wanted) = match step.1 {
        Call::On(_, Use::Lock(family, lock, _)) => (family == Family::Flock, lock),
        Call::On(_, Use::TestLock(_)) | Call::TryLock(..) => (false, Lock::Exclusive),
        _ => return None,
    };
    let mut families = ledger.on(ledger.subject(step)).flat_map(|held| &held.locks);
    if families.any(|family| (*family == Family::Flock) != is_flock) {
        return Some(Plan::Skip);
    }
    let (held, _) = descriptor(ledger, step)?;
    (is_flock && wanted != Lock::Unlock && !held.locks.is_empty())
        .then(|| Plan::First(held.step(Use::Lock(Family::Flock, Lock::Unlock, WHOLE))))
}

/// "exclusive `flock` on a read-only descriptor", and a shared one on a write-only descriptor: NFS
/// refuses them, and the mount opens the file anew.
fn flock_beyond_a_descriptors_access(ledger: &Ledger, step: &Step) -> Option<Plan> {
    let (held, Use::Lock(Family::Flock, lock, _)) = descriptor(ledger, step)? else { return None };
    let beyond = matches!(
        (lock, held.access),
        (Lock::Exclusive, Access::Read) | (Lock::Shared, Access::Write | Access::Append)
    );
    Plan::skip_if(ledger.kind.is_nfs() && beyond)
}

/// "a read-only descriptor opened while the file had no lock and no writer": closing it leaves the
/// locks that its process took through others.
fn closing_a_read_only_descriptor(ledger: &Ledger, step: &Step) -> Option<Plan> {
    let (closed, Use::Close) = descriptor(ledger, step)? else { return None };
    if closed.access != Access::Read || closed.met_writer {
        return None;
    }
    let mut others = ledger
        .on(Some(closed.file))
        .filter(|held| held.who == closed.who && held.slot != closed.slot);
    let locker = others.find(|held| held.locks.contains(&Family::Posix))?;
    Some(Plan::First(locker.step(Use::Lock(Family::Posix, Lock::Unlock, WHOLE))))
}

/// "a process's own `fcntl` locks on SMB": on the bare client they belong to one handle. It holds
/// them against the process itself, keeps them when another descriptor is closed, and does not
/// tell them from that handle's OFD locks.
fn own_locks_on_smb(ledger: &Ledger, step @ Step(who, call): &Step) -> Option<Plan> {
    let on_file = (ledger.kind == Kind::Smb).then(|| ledger.on(ledger.subject(step)))?;
    let mut own = on_file.filter(|held| held.who == *who && held.locks.contains(&Family::Posix));
    let unlock =
        |held: &Held| Plan::First(held.step(Use::Lock(Family::Posix, Lock::Unlock, WHOLE)));
    let Some((caller, usage)) = descriptor(ledger, step) else {
        return call.opened().and(own.next()).map(unlock);
    };
    match usage {
        Use::Close => own.find(|held| held.slot != caller.slot).map(unlock),
        Use::TestLock(_) => Plan::skip_if(own.next().is_some() || !caller.locks.is_empty()),
        Use::Lock(family, lock, _) => {
            let again =
                lock != Lock::Unlock && caller.locked_exclusively && caller.locks.contains(&family);
            let mixed = caller.locks.iter().any(|held| *held != family);
            Plan::skip_if(
                again
                    || mixed
                    || family == Family::Posix && own.any(|held| held.slot != caller.slot),
            )
        }
        _ => None,
    }
}

/// "reading what another SMB client or descriptor has locked": cached bytes are served.
fn reading_a_locked_range_on_smb(ledger: &Ledger, step @ Step(who, call): &Step) -> Option<Plan> {
    let slot = match call {
        _ if ledger.kind != Kind::Smb => return None,
        Call::On(slot, Use::Read(..)) => Some(*slot),
        Call::Read(_) => None,
        _ => return None,
    };
    let is_another = |held: &&Held| (held.who, Some(held.slot)) != (*who, slot);
    let mut others = ledger.on(ledger.subject(step)).filter(is_another);
    Plan::skip_if(others.any(|held| held.locked_exclusively && !held.locks.is_empty()))
}

/// "an open file or working folder that is renamed, removed or replaced elsewhere".
fn an_open_file_displaced_elsewhere(ledger: &Ledger, Step(who, call): &Step) -> Option<Plan> {
    let displaced = if *who == Who::Elsewhere { call.displaced() } else { return None };
    Plan::close(displaced.into_iter().flat_map(|path| ledger.under(path)))
}

/// "hard links on sshfs": each name is a file of its own.
fn hard_links_on_sshfs(ledger: &Ledger, Step(_, call): &Step) -> Option<Plan> {
    Plan::skip_if(ledger.kind == Kind::Sshfs && matches!(call, Call::Link(..)))
}

/// "a removed file that is open and wholly cached" leaves no hidden name to keep its folder.
fn a_hidden_name_fills_its_folder(ledger: &Ledger, Step(_, call): &Step) -> Option<Plan> {
    if matches!(call, Call::Unlink(_)) || !ledger.all().any(|held| held.lost_a_name) {
        return None;
    }
    Plan::skip_if(!ledger.hidden(call.removed()?).is_empty())
}

/// The same row: there is none in a listing either, nor in the count of links.
fn a_hidden_name_shows(ledger: &Ledger, step: &Step, answer: &mut Answer) {
    if !ledger.kind.is_nfs() && !ledger.kind.is_fuse() {
        return;
    }
    match answer {
        Answer::Names(names) => names.retain(|name| !is_hidden(name)),
        Answer::Attributes(found)
            if ledger.on(ledger.subject(step)).any(|held| held.lost_a_name) =>
        {
            found.links = None;
        }
        _ => (),
    }
}

/// "a change that is wrong in two ways": the kernel checks the folder's mode before it looks at the
/// name, while the NFS client leaves the mode to the server.
fn two_reasons_to_fail(ledger: &Ledger, Step(_, call): &Step, outcomes: &mut [Outcome; 2]) {
    use Errno::{EACCES, EEXIST, EISDIR, ENOTDIR, EPERM};
    let makes_a_name =
        matches!(call, Call::PutNew(..) | Call::Mkdir(..) | Call::Link(..) | Call::Symlink(..));
    let either = match outcomes {
        [Err(EISDIR | ENOTDIR), Err(EACCES)] => call.removed().is_some(),
        [Err(EACCES | EPERM), Err(EEXIST)] => makes_a_name,
        _ => false,
    };
    if either && ledger.kind.is_nfs() {
        outcomes[1] = outcomes[0].clone();
    }
}
