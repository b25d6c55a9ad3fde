//! `nines simulate cliques`: central and gossiping matchers on a model population.

use clap::{Args, ValueEnum, value_parser};
use nines_policy::Partners;
use nines_sim::cliques::{self, Experiment, Outcome};
use serde_json::json;

use super::{Shared, progress};
use crate::output::{Output, table};
use crate::plan::chance;

#[derive(Args)]
pub(crate) struct Arguments {
    /// The size of the population
    #[arg(long, default_value_t = 1000, value_parser = value_parser!(u32).range(1..=100_000))]
    members: u32,
    /// One method, or several with commas between them
    #[arg(
        long,
        value_enum,
        value_delimiter = ',',
        default_value = "equitable,hybrid,selfish,random"
    )]
    method: Vec<Method>,
    /// How many others' data each member keeps
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u32).range(1..=100))]
    storage: u32,
    /// Stop gossiping after this many rounds [default: 100, and 10 for slots]
    #[arg(long, value_parser = value_parser!(u32).range(1..=10_000))]
    rounds: Option<u32>,
    /// How many populations the figures are the mean of
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u32).range(1..=100))]
    instances: u32,
    /// For slots: the larger, the more members share a time zone
    #[arg(long, value_delimiter = ',', default_value = "0.1,0.5,1,2", value_parser = shape)]
    alpha: Vec<f64>,
    #[command(flatten)]
    shared: Shared,
}

#[derive(Clone, Copy, ValueEnum)]
enum Method {
    /// Central: strong and weak members are mixed
    Equitable,
    /// Central: the equilibrium, in which like joins like
    Selfish,
    /// Central: as selfish, but each clique takes in one of the weakest
    Hybrid,
    /// Central: at random
    Random,
    /// Gossip: each member asks the best that it knows
    #[value(alias = "optimistic-queries")]
    Optimistic,
    /// Gossip: each member asks those most like itself
    #[value(alias = "pragmatic-queries")]
    Pragmatic,
    /// Gossip: cliques meet and divide their members anew
    #[value(alias = "explicit-cliques")]
    Explicit,
    /// Gossip: members with few, fixed hours try to cover the day
    #[value(alias = "time-slots")]
    Slots,
}

fn shape(text: &str) -> Result<f64, &'static str> {
    let alpha = text.trim().parse().ok().filter(|alpha: &f64| *alpha > 0.0 && alpha.is_finite());
    alpha.ok_or("expected a number above 0")
}

pub(super) fn run(arguments: Arguments, output: &Output) -> anyhow::Result<()> {
    let Arguments { members, storage, rounds, instances, shared, .. } = arguments;
    let experiment = Experiment {
        members: members as usize,
        storage: storage as usize,
        rounds,
        instances,
        seed: shared.seed,
    };
    let mut methods = Vec::new();
    for method in arguments.method {
        match method {
            Method::Equitable => methods.push(cliques::Method::Central(Partners::Equitable)),
            Method::Selfish => methods.push(cliques::Method::Central(Partners::Selfish)),
            Method::Hybrid => methods.push(cliques::Method::Central(Partners::Hybrid)),
            Method::Random => methods.push(cliques::Method::Random),
            Method::Optimistic => methods.push(cliques::Method::Optimistic),
            Method::Pragmatic => methods.push(cliques::Method::Pragmatic),
            Method::Explicit => methods.push(cliques::Method::Explicit),
            Method::Slots => {
                methods.extend(arguments.alpha.iter().copied().map(cliques::Method::Slots))
            }
        }
    }
    let bar = progress("Matching", methods.iter().map(|&method| experiment.steps(method)).sum());
    let run = move |method| experiment.run(method, || bar.inc(1));
    let outcomes = methods.into_iter().map(run).collect::<Result<Vec<_>, _>>()?;
    shared.plot.draw(|| experiment.chart(&outcomes))?;
    output.emit(&json!({ "members": members, "storage": storage, "outcomes": outcomes }), || {
        let row = |outcome: &Outcome| {
            let round = |round: Option<usize>| match (round, outcome.unsettled.len()) {
                (Some(round), _) => format!("round {round}"),
                (None, 0) => "-".into(),
                (None, rounds) => format!("not in {rounds}"),
            };
            let [mean, best, worst] = [outcome.mean, outcome.best, outcome.worst].map(chance);
            [
                outcome.method.clone(),
                mean,
                best,
                worst,
                round(outcome.half_settled),
                round(outcome.converged),
            ]
        };
        let header = ["METHOD", "MEAN", "BEST", "WORST", "HALF SETTLED", "ALL SETTLED"];
        let note = "The figures are the chance that a member's data is missing.";
        format!("{}\n\n{note}", table(header, outcomes.iter().map(row)))
    })
}
