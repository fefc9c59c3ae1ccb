//! `stats --watch`: rates and their recent history, redrawn each second.

use super::report;
use crate::cli::output::{print, size};
use crate::control::client::Mount;
use crate::control::message::Stats;
use anyhow::Result;
use std::collections::VecDeque;
use std::io::{self, IsTerminal};
use std::thread;
use std::time::Duration;

const INTERVAL: Duration = Duration::from_secs(1);
/// Samples in a graph. With this many, a line fits in 80 columns.
const HISTORY: usize = 45;
const BARS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];

/// A counter to graph: its label, where to find it, and how to show an amount of it.
type Series = (&'static str, fn(&Stats) -> u64, fn(u64) -> String);

const SERIES: [Series; 8] = [
    ("data hits", |s| s.data_hits, plain),
    ("data misses", |s| s.data_misses, plain),
    ("table finds", |s| s.tables.iter().map(|t| t.finds).sum(), plain),
    ("origin calls", |s| s.origin_calls, plain),
    ("from the cache", |s| s.bytes_from_cache, size),
    ("from the origin", |s| s.bytes_from_origin, size),
    ("to the origin", |s| s.bytes_to_origin, size),
    ("pages freed", |s| s.pages_freed, plain),
];

fn plain(count: u64) -> String {
    count.to_string()
}

pub(super) fn run(mount: &Mount) -> Result<()> {
    let mut samples: VecDeque<Stats> = VecDeque::new();
    loop {
        if samples.len() > HISTORY {
            samples.pop_front();
        }
        let stats: Stats = mount.stats()?;
        let totals: String = report::totals(&stats);
        samples.push_back(stats);
        let graphs: String = graphs(samples.make_contiguous());
        let frame: String = format!("{}\n\n{graphs}\n{totals}", mount.name());
        if io::stdout().is_terminal() {
            // Overwriting from the top, and erasing only what is left over, does not flicker.
            print(&format!("\x1b[H{}\x1b[J", frame.replace('\n', "\x1b[K\n")))?;
        } else {
            print(&(frame + "\n"))?;
        }
        thread::sleep(INTERVAL);
    }
}

fn graphs(samples: &[Stats]) -> String {
    let line = |(label, counter, show): &Series| {
        let rates: Vec<f64> = samples
            .windows(2)
            .map(|pair| {
                let seconds: f64 = pair[1].uptime_seconds - pair[0].uptime_seconds;
                counter(&pair[1]).saturating_sub(counter(&pair[0])) as f64 / seconds.max(0.001)
            })
            .collect();
        let now: String = rates.last().map_or("-".into(), |rate| show(rate.round() as u64));
        format!("{label:<15} {now:>11}/s  {}\n", graph(&rates))
    };
    SERIES.iter().map(line).collect()
}

/// One bar for each rate, scaled to the highest. Only zero gets the lowest bar.
fn graph(rates: &[f64]) -> String {
    let peak: f64 = rates.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
    let steps: f64 = (BARS.len() - 1) as f64;
    rates.iter().map(|rate| BARS[(rate / peak * steps).ceil() as usize]).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_shows_the_latest_rate_and_the_ones_before() {
        let samples = [(0.0, 0), (1.0, 0), (2.0, 700), (4.0, 720)].map(|(time, hits)| Stats {
            uptime_seconds: time,
            data_hits: hits,
            ..Stats::default()
        });
        let text = graphs(&samples);
        let lines: Vec<&str> = text.lines().collect();
        assert!(lines[0].ends_with(" 10/s  ▁█▂"), "{text}");
        assert!(lines[1].ends_with(" 0/s  ▁▁▁"), "{text}");
    }
}
