//! `nines simulate allocation`: uniform and proportional against greedy.

use clap::{Args, value_parser};
use nines_sim::allocation::{Experiment, MEAN_SIZE, Point, Sweep};
use serde_json::json;

use super::{Shared, progress};
use crate::output::{Output, table};
use crate::plan::{bytes, chance, probability};

#[derive(Args)]
pub(crate) struct Arguments {
    /// The files in each set, of mean size 100
    #[arg(long, default_value_t = 100, value_parser = value_parser!(u32).range(1..=10_000))]
    files: u32,
    /// The space that they share [default: five times their mean total]
    #[arg(long, value_parser = bytes)]
    capacity: Option<u64>,
    /// Fix the chance that a member is offline, and vary the capacity instead
    #[arg(long, value_name = "P", value_parser = probability, allow_hyphen_values = true)]
    unavailability: Option<f64>,
    /// How many sets of files each figure is the mean of
    #[arg(long, default_value_t = 100, value_parser = value_parser!(u32).range(1..=10_000))]
    sets: u32,
    #[command(flatten)]
    shared: Shared,
}

pub(super) fn run(arguments: Arguments, output: &Output) -> anyhow::Result<()> {
    let experiment = Experiment {
        files: arguments.files as usize,
        capacity: arguments.capacity.unwrap_or(5 * MEAN_SIZE * u64::from(arguments.files)),
        sets: arguments.sets,
        sweep: arguments.unavailability.map_or(Sweep::Unavailability, Sweep::Capacity),
        seed: arguments.shared.seed,
    };
    let bar = progress("Allocating", Experiment::STEPS);
    let points = experiment.run(move || bar.inc(1))?;
    arguments.shared.plot.draw(|| experiment.chart(&points))?;
    output.emit(&json!({ "points": points }), || {
        let row = |point: &Point| {
            let times = |ratio: f64| {
                if ratio < 1e4 { format!("{ratio:.2}x") } else { format!("{ratio:.1e}x") }
            };
            let [a, b, c, d] = point.ratios().map(times);
            [
                point.sizes.name().into(),
                point.p.to_string(),
                point.capacity.to_string(),
                chance(point.greedy),
                a,
                c,
                b,
                d,
            ]
        };
        let header = [
            "SIZES",
            "P",
            "CAPACITY",
            "GREEDY",
            "UNIFORM",
            "RANDOMIZED",
            "PROPORTIONAL",
            "RANDOMIZED",
        ];
        let note = "Greedy's mean unavailability, and the others as multiples of it.";
        format!("{}\n\n{note}", table(header, points.iter().map(row)))
    })
}
