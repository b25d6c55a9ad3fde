//! `nines simulate backup`: letters and load in a lab of machines that are seldom on.

use clap::{Args, ValueEnum};
use nines_sim::backup::{Delivery, Load, Report};

use super::{Shared, progress};
use crate::output::{Output, size, table};

#[derive(Args)]
pub(crate) struct Arguments {
    /// What --plot draws
    #[arg(long, default_value = "letters")]
    chart: Subject,
    #[command(flatten)]
    shared: Shared,
}

#[derive(Clone, Copy, ValueEnum)]
enum Subject {
    /// Delivery and waiting, by the number of synchro-peers
    Letters,
    /// Each machine's load against its uptime
    Load,
}

pub(super) fn run(arguments: Arguments, output: &Output) -> anyhow::Result<()> {
    let bar = progress("Simulating", Report::STEPS);
    let report = Report::run(arguments.shared.seed, move || bar.inc(1))?;
    arguments.shared.plot.draw(|| match arguments.chart {
        Subject::Letters => report.letters_chart(),
        Subject::Load => report.load_chart(),
    })?;
    output.emit(&report, || {
        let percent = |share: f64| format!("{:.0}%", 100.0 * share);
        let letters = |row: &Delivery| {
            let wait = format!("{:.1} h", row.wait_hours);
            [row.synchro_peers.to_string(), percent(row.delivered), wait]
        };
        let load = |row: &Load| {
            let used = format!("{:.1}x", row.used);
            let (all, with_room) = (percent(row.deviation), percent(row.deviation_with_room));
            [row.day.to_string(), used, size(row.mean as u64), all, with_room]
        };
        format!(
            "The median machine is on {} of the time.\n\n{}\n\n{}",
            percent(report.median_uptime),
            table(["SYNCHRO-PEERS", "DELIVERED", "WAIT"], report.letters.iter().map(letters)),
            table(
                ["DAY", "STORED", "LOAD OVER UPTIME", "DEVIATION", "WITH ROOM"],
                report.load.iter().map(load)
            ),
        )
    })
}
