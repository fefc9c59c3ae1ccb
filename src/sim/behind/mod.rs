//! Write-back against the scripted origin. The daemon is killed, or the power is cut, at some step of
//! recording or of sending, perhaps again during the recovery, and a second machine may change the same names.
//! In the end all must have arrived, and nothing of either machine be lost.

mod draw;
mod model;

use super::daemon::{Daemon, PATIENCE};
use super::events::change_elsewhere;
use super::kernel::Mount;
use super::origin::{DEFAULT_ACL, Kind, Server};
use super::run::first_files;
use super::runtime::{self, simulate, trace, traced};
use super::script::Event;
use super::search::setting;
use crate::pending::{Patience, Scope, Standing};
use draw::{Plan, Work, draw};
use model::{Model, Program, Tree, outline, tree_of};
use nix::errno::Errno;
use std::cell::RefCell;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

const RUNS: u64 = 1000;

fn read(mount: &Mount, path: &str) -> Result<Vec<u8>, Errno> {
    let (file, mut bytes) = (mount.open(path, libc::O_RDONLY)?, Vec::new());
    file.read(0..1 << 18, &mut bytes).and(file.close()).map(|()| bytes)
}

fn files(tree: &Tree) -> impl Iterator<Item = (&String, &Vec<u8>)> {
    tree.iter().filter_map(|(path, node)| Some((path, node.bytes.as_ref()?)))
}

fn prepare(server: &mut Server, plan: &Plan) -> Tree {
    (server.keeps_rights, server.skew) = (plan.has_rights, plan.skew);
    if !plan.has_rights {
        change_elsewhere(server, Event::Remove("d2/b"));
    }
    if plan.has_acl {
        let folder = server.find("d1").unwrap();
        server
            .change_rights(folder, |rights| _ = rights.xattrs.insert(DEFAULT_ACL.into(), vec![2]));
    }
    tree_of(server)
}

/// Plays the plan and checks the outcome. Gives the number of steps that the daemon's first life took.
fn play(plan: &Plan) -> Result<u64, String> {
    let remains = first_files(plan.kind);
    let first = prepare(&mut remains.origin.remote().server, plan);
    let users = if plan.has_rights { ",allow_other,permissions=origin" } else { "" };
    let options = &format!("writeback,actimeo=600,writeback_delay={}{users}", plan.delay);
    runtime::sleep(Duration::from_secs(3600));
    let mut daemon = Daemon::start(remains, options);
    for (path, bytes) in
        first.iter().map(|(path, node)| (&**path, &node.bytes)).chain([("", &None)])
    {
        bytes
            .as_ref()
            .map_or_else(
                || daemon.mount.list(path).map(drop),
                |_| read(&daemon.mount, path).map(drop),
            )
            .unwrap();
    }
    runtime::sleep(Duration::from_secs(1));

    let model = Rc::new(RefCell::new(Model::default()));
    model.borrow_mut().trees.push(first.clone());
    let program = Program {
        mount: daemon.mount.clone(),
        origin: daemon.origin.clone(),
        model: model.clone(),
    };
    let (work, began) = (plan.work.clone(), runtime::steps());
    runtime::spawn(move || {
        work.into_iter().take_while(|_| !program.model.borrow().is_over).for_each(|work| {
            let result = program.perform(work);
            trace!("{work:?}: {result:?}");
        })
    });
    let (mut theirs, mut displaced, mut took) = (Vec::new(), Vec::new(), 0);
    for (life, steps) in plan.crashes.iter().enumerate() {
        let last = runtime::steps().saturating_add(*steps);
        let is_over =
            || Rc::strong_count(&model) == 1 && !daemon.fs.changes.pending().journal().has_items();
        runtime::wait_for(Duration::from_secs(200), || runtime::steps() >= last || is_over());
        took = if life == 0 { runtime::steps() - began } else { took };
        model.borrow_mut().is_over = true;
        let remains = if plan.cuts_power { daemon.lose_power() } else { daemon.crash() }?;
        for event in plan.elsewhere.iter().filter(|_| life == 0) {
            let server = &mut remains.origin.remote().server;
            let before = tree_of(server);
            change_elsewhere(server, *event);
            let after = tree_of(server);
            let differs = |one: &Tree, other: &Tree| -> Vec<_> {
                files(one)
                    .filter(|it| other.get(it.0).and_then(|it| it.bytes.as_ref()) != Some(it.1))
                    .map(|it| it.1.clone())
                    .collect()
            };
            displaced.extend(differs(&before, &after));
            theirs.extend(differs(&after, &before));
        }
        daemon = Daemon::start(remains, options);
    }

    let calm_from = daemon.origin.remote().link.calm_from();
    runtime::sleep(calm_from.since(runtime::now()));
    let (scope, deadline) =
        (Scope { paths: &[PathBuf::new()], uid: None }, runtime::now() + PATIENCE);
    let left =
        daemon.fs.changes.pending().sync(scope, Patience::Endless, |_| runtime::now() < deadline);
    let (server, model) = (tree_of(&daemon.origin.remote().server), model.borrow());
    if left.iter().any(|line| line.standing != Standing::Conflict || plan.elsewhere.is_empty()) {
        return Err(format!("left: {left:?}"));
    }
    if let Some(path) = server.keys().find(|path| path.contains(".nearcache-")) {
        return Err(format!("temporary: {path}"));
    }
    let allowed = &model.trees[if plan.cuts_power { model.durable } else { model.acknowledged }..];
    let is_kept = |bytes: &Vec<u8>| {
        files(&server).map(|it| it.1).chain(&displaced).any(|found| found == bytes)
    };
    let is_ours = |bytes: &&Vec<u8>| !bytes.is_empty() && !files(&first).any(|old| old.1 == *bytes);
    let sizes = |tree| outline(tree, plan.has_rights);
    let explains = |tree: &Tree| {
        if plan.elsewhere.is_empty() {
            outline(tree, plan.has_rights) == outline(&server, plan.has_rights)
        } else {
            files(tree).map(|it| it.1).filter(is_ours).all(is_kept)
        }
    };
    if !allowed.iter().any(explains) {
        return Err(format!(
            "ours: the server has {:?}, for {:?}",
            sizes(&server),
            allowed.iter().map(sizes).collect::<Vec<_>>()
        ));
    }
    if let Some(lost) = theirs.iter().find(|bytes| !is_kept(bytes)) {
        return Err(format!("theirs: {} bytes are not in {:?}", lost.len(), sizes(&server)));
    }
    runtime::sleep(Duration::from_secs(700));
    for (path, bytes) in files(&server).filter(|it| server[it.0].rights.mode & 0o044 != 0) {
        let shown = read(&daemon.mount, path);
        (shown.as_ref() == Ok(bytes))
            .then_some(())
            .ok_or(format!("shown: {path} gives {:?}", shown.map(|it| it.len())))?;
    }
    (!daemon.fs.changes.pending().journal().folder().exists() || !left.is_empty())
        .then_some(())
        .ok_or("log: it stays")?;
    drop(model);
    daemon.unmount().map(|_| took)
}

fn run(plan: &Plan, seed: u64) -> Result<u64, String> {
    let plan = plan.clone();
    simulate(seed, move || play(&plan))?
}

fn report(plan: &Plan, seed: u64) -> ! {
    let (outcome, trace) = traced(|| run(plan, seed));
    panic!("{trace}\n{plan:?}\nwith seed {seed}: {outcome:?}");
}

#[test]
fn a_crash_loses_no_acknowledged_byte_of_either_machine() {
    let (first, runs) =
        (setting("NEARCACHE_SEED").unwrap_or(1), setting("NEARCACHE_SIM_RUNS").unwrap_or(RUNS));
    let fails = |seed: &u64| {
        run(&draw(*seed), *seed)
            .inspect_err(|it| eprintln!("NEARCACHE_SEED={seed} fails: {it}"))
            .is_err()
    };
    let failed: Vec<_> = (first..first + runs).filter(fails).take(20).collect();
    if let Some(seed) = failed.first() {
        report(&draw(*seed), *seed);
    }
}

#[test]
fn each_kind_of_change_outlasts_a_crash_at_every_step() {
    use Work::*;
    let new_folder = [Mkdir("d3"), Put("d3/a", 10), Put("d3/b", 20), Put("d3/c", 30)];
    let others = [
        Append("b", 40),
        Save("d1/a", 50),
        Rename("a", "d1/b"),
        Rename("d1", "d4"),
        Fsync("b"),
        Remove("d4/b"),
    ];
    let work = [&new_folder[..], &others].concat();
    let meanwhile = vec![Event::Extend("b", 8), Event::Replace("d1/a", 16)];
    for (kind, cuts_power, elsewhere) in
        [(Kind::Nfs, true, vec![]), (Kind::Sshfs, false, vec![]), (Kind::Sshfs, true, meanwhile)]
    {
        let whole = Plan {
            kind,
            delay: "0.05",
            work: work.clone(),
            crashes: vec![u64::MAX],
            cuts_power,
            elsewhere,
            has_rights: false,
            has_acl: false,
            skew: 0,
        };
        let steps = run(&whole, 1).unwrap_or_else(|_| report(&whole, 1));
        assert!(steps > 100);
        for plan in (0..steps).map(|step| Plan { crashes: vec![step], ..whole.clone() }) {
            run(&plan, 1).unwrap_or_else(|_| report(&plan, 1));
        }
    }
}
