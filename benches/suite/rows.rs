//! What is compared side by side, and the target for each row.

use crate::compare::{Row, Scenario, Work};
use crate::data::Set;
use crate::rig::{KIB, MIB, Wire};
use crate::samples::Target::{self, Faster, NoRequests, Rate, Seconds, Within};
use crate::stack::Column::{self, Local, Nearcache, Origin, Rclone};
use crate::work;

pub fn groups() -> Vec<(&'static str, Vec<Scenario>)> {
    vec![("tree", tree()), ("large", large()), ("write", write()), ("jobs", jobs())]
}

fn row(name: &'static str, title: &'static str, work: Work) -> Row {
    Row { name, title, work, targets: Vec::new() }
}

fn fill_cache(work: Work) -> Row {
    row("", "", work)
}

impl Row {
    fn aim(mut self, target: Target) -> Row {
        self.targets.push(target);
        self
    }
}

/// All columns, over the usual link.
fn on(set: Set, rows: impl Into<Vec<Row>>) -> Scenario {
    Scenario {
        set,
        wire: Some(Wire::default()),
        columns: &Column::ALL,
        options: "",
        rows: rows.into(),
    }
}

impl Scenario {
    fn round_trip(mut self, rtt_ms: f64) -> Scenario {
        self.wire = self.wire.map(|wire| Wire { rtt_ms, ..wire });
        self
    }

    /// The origin and rclone would only repeat their figures from the rows without options.
    fn options(mut self, options: &'static str) -> Scenario {
        (self.options, self.columns) = (options, &[Local, Nearcache]);
        self
    }

    fn local_origin(mut self) -> Scenario {
        (self.wire, self.columns) = (None, &[Local, Nearcache]);
        self
    }
}

fn tree() -> Vec<Scenario> {
    let cold = row("tar-cold", "`tar` the tree, cold", work::tar).aim(Faster(Origin, 5.0));
    let warm =
        row("tar-warm", "`tar`, warm", work::tar).aim(Within(Local, 4.0)).aim(Faster(Rclone, 3.0));

    let again: Work = work::tar_after_remount;
    let remount = row("tar-remount", "`tar` after a remount", again).aim(Faster(Origin, 25.0));
    let forever = row("tar-forever", "the same, `actimeo=forever`", again).aim(NoRequests);
    let near = row("tar-1ms", "`tar`, cold, at 1 ms", work::tar);
    let far = row("tar-50ms", "`tar`, cold, at 50 ms", work::tar);
    let local = row("tar-local", "`tar`, cold, local origin", work::tar_from_disk);
    let find = row("find-cold", "`find -ls`, cold", work::find).aim(Faster(Origin, 3.0));
    vec![
        on(Set::Tree, [cold, warm, remount]),
        on(Set::Tree, [fill_cache(work::tar), forever]).options("actimeo=forever"),
        on(Set::Tree, [near]).round_trip(1.0),
        on(Set::Tree, [far]).round_trip(50.0),
        on(Set::Tree, [local.aim(Within(Local, 5.0))]).local_origin(),
        on(Set::Tree, [find]),
    ]
}

fn large() -> Vec<Scenario> {
    let link_time: f64 = (256 * MIB * 8) as f64 / (Wire::default().mbit * 1e6);
    let (one_job, four_jobs): (Work, Work) = (work::random_reads::<1>, work::random_reads::<4>);
    let (warm, dropped): (Work, Work) = (work::large_again, work::large_dropped);
    let usual: [Row; 5] = [
        row("large-cold", "256 MiB in sequence, cold", work::large_first)
            .aim(Seconds(link_time / 0.8, "80% of the link's rate")),
        row("large-warm", "256 MiB, warm", warm).aim(Within(Local, 1.2)),
        row("large-dropped", "256 MiB, page cache dropped", dropped).aim(Within(Local, 1.2)),
        row("random-1", "a random 4 KiB read, 1 job", one_job).aim(Rate(Local, 90.0)),
        row("random-4", "a random 4 KiB read, 4 jobs", four_jobs).aim(Rate(Local, 90.0)),
    ];
    let fixed: [Row; 5] = [
        fill_cache(work::large_first),
        row("large-warm-fixed", "passthrough: warm", warm),
        row("large-dropped-fixed", "passthrough: dropped", dropped),
        row("random-1-fixed", "passthrough: 1 job", one_job),
        row("random-4-fixed", "passthrough: 4 jobs", four_jobs),
    ];
    let far = row("seek-cold", "4 KiB far into it, cold", work::far_read);
    let local = row("large-local", "256 MiB, cold, local origin", work::large_from_disk);
    vec![
        on(Set::Large, usual),
        on(Set::Large, fixed).options("ro,actimeo=forever"),
        on(Set::Large, [far.aim(Within(Origin, 2.0))]),
        on(Set::Large, [local.aim(Within(Local, 5.0))]).local_origin(),
    ]
}

fn write() -> Vec<Scenario> {
    let rows: [Row; 3] = [
        row("untar", "`tar -x` 90 small files", work::untar).aim(Within(Origin, 1.2)),
        row("write-4k", "64 MiB in 4 KiB blocks", work::write::<{ 4 * KIB }>)
            .aim(Rate(Origin, 90.0)),
        row("write-1m", "64 MiB in 1 MiB blocks", work::write::<MIB>).aim(Rate(Origin, 90.0)),
    ];
    rows.map(|row| on(Set::Out, [row])).into()
}

fn jobs() -> Vec<Scenario> {
    let python: [Row; 2] = [
        row("python-cold", "Python imports, cold", work::imports).aim(Faster(Rclone, 1.0)),
        row("python-warm", "Python imports, warm", work::imports).aim(Within(Local, 1.2)),
    ];
    let git: [Row; 2] = [
        row("git-cold", "`git status`, cold", work::git_status),
        row("git-warm", "`git status`, warm", work::git_status),
    ];
    let training: [Row; 2] = [
        row("shuffle-cold", "10,000 shuffled files, cold", work::epoch),
        row("shuffle-warm", "10,000 shuffled files, warm", work::epoch),
    ];
    let listed = row("python-listed", "`warm --from`, then the imports", work::imports_from_list)
        .aim(Faster(Origin, 5.0));
    vec![
        on(Set::Python, python),
        on(Set::Python, [listed]),
        on(Set::Repo, git),
        on(Set::Samples, training),
    ]
}
