//! Runs workloads on each column in turn, and judges nearcache's figure against the others.

use crate::Args;
use crate::data::{Data, Set};
use crate::report::{Sheet, Verdict, median, megabytes, number, percentile, time};
use crate::rig::Wire;
use crate::stack::{self, Column, Sample, Stack};
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

/// The origin and rclone are not measured again once a scenario has taken them this long.
const SLOW_COLUMN: Duration = Duration::from_secs(8);

/// A warm row is short and noisy, so it runs up to this often on one mount, for this long.
const WARM_PASSES: usize = 5;
const WARM_TIME: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub enum Target {
    /// At least this many times faster than the column.
    Faster(Column, f64),
    /// At most this many times the column's time.
    Within(Column, f64),
    /// At least this percentage of the column's rate.
    Rate(Column, f64),
    /// At most this many seconds, for the reason given.
    Seconds(f64, &'static str),
    NoRequests,
}

pub type Work = fn(&Data, &mut Stack) -> Sample;

pub struct Row {
    /// Empty for a pass that only fills the cache.
    pub name: &'static str,
    pub title: &'static str,
    pub work: Work,
    pub targets: Vec<Target>,
}

/// Rows that share a mount. The first finds every cache empty, and warms them for the rest.
pub struct Scenario {
    pub set: Set,
    pub wire: Option<Wire>,
    pub columns: &'static [Column],
    pub options: &'static str,
    pub rows: Vec<Row>,
}

impl Scenario {
    pub fn run(
        &self,
        data: &Data,
        args: &Args,
        wanted: &dyn Fn(&str) -> bool,
    ) -> Vec<Measured<'_>> {
        let is_wanted = |row: &Row| !row.name.is_empty() && wanted(row.name);
        if !self.rows.iter().any(is_wanted) {
            return Vec::new();
        }
        data.make(self.set);
        let options: String = format!("{},{}", self.options, args.options);
        let mut measured: Vec<Measured> = self.rows.iter().map(Measured::new).collect();
        let mut spent: [Duration; 4] = [Duration::ZERO; 4];
        // Columns take turns, so that a slow minute of the machine falls on all of them.
        for column in self.columns.repeat(args.repeats as usize) {
            let is_slow: bool = matches!(column, Column::Origin | Column::Rclone)
                && spent[column as usize] > SLOW_COLUMN;
            if is_slow || !args.wants_column(column) {
                continue;
            }
            let began: Instant = Instant::now();
            let wire: Option<Wire> = self.wire.clone();
            let mut stack: Stack =
                Stack::new(column, &data.export, wire, options.trim_matches(','));
            measured[0].pass(data, &mut stack);
            for warm in measured[1..].iter_mut().filter(|one| is_wanted(one.row)) {
                let deadline: Instant = Instant::now() + WARM_TIME;
                for _ in (0..WARM_PASSES).take_while(|_| Instant::now() < deadline) {
                    warm.pass(data, &mut stack);
                }
            }
            spent[column as usize] += began.elapsed();
        }
        measured.retain(|one| is_wanted(one.row));
        measured
    }
}

pub struct Measured<'a> {
    pub row: &'a Row,
    samples: BTreeMap<Column, Vec<Sample>>,
}

impl Measured<'_> {
    fn new(row: &Row) -> Measured<'_> {
        Measured { row, samples: BTreeMap::new() }
    }

    fn pass(&mut self, data: &Data, stack: &mut Stack) {
        let sample: Sample = (self.row.work)(data, stack);
        let (row, column): (&str, &str) = (self.row.name, stack.column.name());
        if !row.is_empty() {
            eprintln!("{row:20} {column:10} {}", time(sample.seconds));
        }
        self.samples.entry(stack.column).or_default().push(sample);
    }

    fn figures(&self, column: Column, figure: fn(&Sample) -> Option<f64>) -> Option<Vec<f64>> {
        self.samples.get(&column)?.iter().map(figure).collect()
    }

    /// The median time.
    pub fn seconds(&self, column: Column) -> Option<f64> {
        self.figures(column, |one| Some(one.seconds)).map(median)
    }

    fn judge(&self, target: Target) -> Verdict {
        let ours: Option<f64> = self.seconds(Column::Nearcache);
        let speedup = |column: Column| Some(self.seconds(column)? / ours?);
        let (words, reached): (String, Option<(String, bool)>) = match target {
            Target::Faster(column, times) => (
                match times {
                    1.0 => format!("faster than {}", column.name()),
                    _ => format!("{times}× faster than {}", column.name()),
                },
                speedup(column).map(|by| (number(by) + "×", by >= times)),
            ),
            Target::Within(column, times) => (
                format!("within {times}× {}", column.name()),
                speedup(column).map(|by| (number(1.0 / by) + "×", 1.0 / by <= times)),
            ),
            Target::Rate(column, percent) => (
                format!("{percent}% of the {} rate", column.name()),
                speedup(column).map(|by| (number(by * 100.0) + "%", by * 100.0 >= percent)),
            ),
            Target::Seconds(limit, reason) => (
                format!("{}, which is {reason}", time(limit)),
                ours.map(|ours| (time(ours), ours <= limit)),
            ),
            Target::NoRequests => (
                "no request".to_owned(),
                self.figures(Column::Nearcache, |one| one.requests)
                    .map(|counts| percentile(counts, 1.0))
                    .map(|most| (number(most), most == 0.0)),
            ),
        };
        match reached {
            Some((figure, met)) => Verdict::new(format!("{words} ({figure})"), met),
            None => Verdict { target: words, met: None },
        }
    }

    fn costs(&self) -> [String; 4] {
        let side_by_side = |columns: &[Column], figure, show: fn(f64) -> String| {
            let cell = |&column: &Column| self.figures(column, figure).map(median).map(show);
            let cells = columns.iter().map(|column| cell(column).unwrap_or("-".into()));
            cells.collect::<Vec<String>>().join(" / ")
        };
        let range = |times: Vec<f64>| {
            let [least, most] = [0.0, 1.0].map(|share| time(percentile(times.clone(), share)));
            format!("{least} to {most}")
        };
        [
            side_by_side(&Column::ALL[1..], |one| one.requests, |n| n.to_string()),
            side_by_side(&Column::ALL[2..], |one| one.cpu_seconds, time),
            side_by_side(&Column::ALL[2..], |one| one.peak_bytes, megabytes),
            self.figures(Column::Nearcache, |one| Some(one.seconds)).map_or("-".into(), range),
        ]
    }
}

/// A table of times and targets, and one of costs.
pub fn sheets(measured: &[Measured]) -> Vec<Sheet> {
    let ran_rclone: bool = measured.iter().any(|one| one.seconds(Column::Rclone).is_some());
    let rclone: &str = match ran_rclone && !stack::rclone_has_streams() {
        true => "rclone (too old for parallel streams)",
        false => "rclone",
    };
    let mut times: Sheet = Sheet::new(&["work", "local", "origin", rclone, "nearcache"]);
    let mut costs: Sheet = Sheet::new(&[
        "row",
        "requests: origin / rclone / nearcache",
        "CPU: rclone / nearcache",
        "peak memory: rclone / nearcache",
        "nearcache's range",
    ]);
    for one in measured {
        let cells = Column::ALL.map(|column| one.seconds(column).map_or("-".into(), time));
        let verdicts = one.row.targets.iter().map(|&target| one.judge(target));
        times.add(one.row.title, cells, verdicts);
        costs.add(&format!("`{}`", one.row.name), one.costs(), []);
    }
    vec![times, costs]
}
