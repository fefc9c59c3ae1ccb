//! The benchmarks. `scripts/bench` runs them, and `docs/performance.md` gives their method.

mod chart;
mod compare;
mod data;
mod feed;
mod filler;
mod report;
#[path = "../../tests/rig/mod.rs"]
mod rig;
mod rows;
mod size;
mod stack;
mod table;
mod work;

use clap::Parser;
use clap::error::ErrorKind;
use compare::{Measured, Scenario};
use data::Data;
use report::{Report, Sheet};
use stack::Column;

/// Measure nearcache beside local disk, the bare origin and rclone
#[derive(Parser)]
#[command(name = "scripts/bench", bin_name = "scripts/bench")]
struct Args {
    /// Groups or rows to run [default: every group but `million`]
    names: Vec<String>,

    /// How often to repeat each measurement
    #[arg(short, long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    repeats: u32,

    /// The columns to measure [default: all]
    #[arg(short, long, value_enum, value_delimiter = ',')]
    columns: Vec<Column>,

    /// Skip the slow columns: the same as --columns local,nearcache
    #[arg(short, long, conflicts_with = "columns")]
    quick: bool,

    /// More mount options for nearcache, in the groups that have columns
    #[arg(short, long, default_value = "", hide_default_value = true)]
    options: String,

    /// Leave docs/ alone. So does a run with --quick, --columns or --options
    #[arg(short, long)]
    no_docs: bool,

    /// List the groups and their rows
    #[arg(short, long)]
    list: bool,

    /// `cargo bench` passes this, and `cargo test` does not.
    #[arg(long, hide = true)]
    bench: bool,
}

impl Args {
    fn wants_group(&self, group: &str) -> bool {
        self.names.iter().any(|name| name == group) || self.names.is_empty() && group != "million"
    }

    fn wants_column(&self, column: Column) -> bool {
        match self.quick {
            true => matches!(column, Column::Local | Column::Nearcache),
            false => self.columns.is_empty() || self.columns.contains(&column),
        }
    }

    fn writes_docs(&self) -> bool {
        !self.no_docs && !self.quick && self.columns.is_empty() && self.options.is_empty()
    }
}

/// The groups that have no columns, and so no rows to choose from.
type Solo = (&'static str, fn(&Data, &Args) -> Vec<Sheet>);
const SOLO_GROUPS: [Solo; 5] = [
    ("filler", filler::run),
    ("feed", feed::run),
    ("size", size::run),
    ("million", size::run_million),
    ("table", table::run),
];

fn main() {
    let args: Args = Args::parse();
    if !args.bench {
        return println!("skipped: scripts/bench runs the benchmarks");
    }
    let groups: Vec<(&str, Vec<Scenario>)> = rows::groups();
    let mut known: Vec<Vec<&str>> = Vec::new();
    for (group, scenarios) in &groups {
        let rows = scenarios.iter().flat_map(|scenario| &scenario.rows);
        let names = rows.map(|row| row.name).filter(|name| !name.is_empty());
        known.push(std::iter::once(*group).chain(names).collect());
    }
    known.extend(SOLO_GROUPS.map(|(group, _)| vec![group]));
    if args.list {
        for names in known {
            println!("{:8} {}", names[0], names[1..].join(" "));
        }
        return;
    }
    let known: Vec<&str> = known.concat();
    if let Some(name) = args.names.iter().find(|name| !known.contains(&name.as_str())) {
        let message: String = format!("there is no group or row '{name}'; --list names them\n");
        clap::Error::raw(ErrorKind::InvalidValue, message).exit();
    }

    let data: Data = Data::new();
    let mut report: Report = Report::new(args.repeats);
    let mut all: Vec<Measured> = Vec::new();
    for (group, scenarios) in &groups {
        let whole: bool = args.wants_group(group);
        let wanted = |row: &str| whole || args.names.iter().any(|name| name == row);
        let measured: Vec<Measured> =
            scenarios.iter().flat_map(|scenario| scenario.run(&data, &args, &wanted)).collect();
        if !measured.is_empty() {
            let sheets: Vec<Sheet> = compare::sheets(&measured);
            report.publish(group, &sheets, whole && args.writes_docs());
        }
        all.extend(measured);
    }
    if let Some(svg) = chart::draw(&all).filter(|_| args.writes_docs()) {
        std::fs::write(report::docs("benchmark.svg"), svg).expect("cannot write the chart");
    }
    for (group, run) in SOLO_GROUPS {
        if args.wants_group(group) {
            report.publish(group, &run(&data, &args), args.writes_docs());
        }
    }
    report.finish();
}
