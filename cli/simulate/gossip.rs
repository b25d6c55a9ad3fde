//! `nines simulate gossip`: how fast an update spreads, and what gossip costs each member.

use clap::{Args, value_parser};
use nines_sim::gossip::Experiment;

use super::{Shared, progress};
use crate::output::{Output, table};

#[derive(Args)]
pub(crate) struct Arguments {
    /// The size of the community. Memory grows with its square, to about 3 GB at 5000
    #[arg(long, default_value_t = 1000, value_parser = value_parser!(u32).range(2..=5000))]
    members: u32,
    /// The share of packets that are lost, from 0 to 0.5
    #[arg(long, default_value_t = 0.05, value_parser = loss)]
    loss: f64,
    #[command(flatten)]
    shared: Shared,
}

fn loss(text: &str) -> Result<f64, &'static str> {
    let loss = text.trim().parse().ok().filter(|loss| (0.0..=0.5).contains(loss));
    loss.ok_or("expected a fraction from 0 to 0.5, such as 0.05")
}

pub(super) fn run(arguments: Arguments, output: &Output) -> anyhow::Result<()> {
    let Arguments { members, loss, shared } = arguments;
    let experiment = Experiment { members: members as usize, loss, seed: shared.seed };
    let bar = progress("Gossiping", Experiment::STEPS);
    let outcome = experiment.run(move || bar.inc(1))?;
    shared.plot.draw(|| experiment.chart(&outcome))?;
    output.emit(&outcome, || {
        let time =
            |seconds: Option<f64>| seconds.map_or("not in time".into(), |s| format!("{s:.1} s"));
        let rows = [
            ("An update reaches 99% in", time(outcome.spread_seconds)),
            ("A vanished member is noticed by all in", time(outcome.detection_seconds)),
            ("A member sends, when idle", format!("{:.0} B/s", outcome.idle_bytes_per_second)),
            ("A member sends, for each update", format!("{:.0} B", outcome.bytes_per_update)),
            ("A member sends, for each absence", format!("{:.0} B", outcome.bytes_per_absence)),
        ];
        table(["FIGURE", "VALUE"], rows.into_iter().map(|(figure, value)| [figure.into(), value]))
    })
}
