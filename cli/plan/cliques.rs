//! `nines plan cliques`: who should store with whom.

use clap::{Args, ValueEnum};
use nines_policy::Partners;
use nines_policy::cliques::{Cliques, Hours, PARTNERS, Presence, Uptime};
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use serde_json::json;

use super::{chance, probability, usage};
use crate::output::{Output, table};

#[derive(Args)]
pub(crate) struct Arguments {
    /// Each member's uptime, such as 0.9,30%,1/3
    #[arg(long, value_delimiter = ',', value_parser = probability, allow_hyphen_values = true)]
    #[arg(required_unless_present = "slots")]
    uptimes: Vec<f64>,
    /// Or each member's hours online, all in one time zone, such as 9-17,22-6,8-12+14-18
    #[arg(long, value_name = "HOURS", value_delimiter = ',', conflicts_with = "uptimes")]
    slots: Vec<Hours>,
    /// How many others' data each member keeps
    #[arg(long, value_name = "S", default_value_t = PARTNERS)]
    storage: usize,
    /// How to group them
    #[arg(long, value_enum, default_value_t = Method::Equitable)]
    method: Method,
    /// The same seed gives the same random cliques
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

#[derive(Clone, Copy, ValueEnum)]
enum Method {
    /// Strong and weak members are mixed, so that all fare alike
    Equitable,
    /// Everyone takes the best partners who will have them
    Selfish,
    /// As selfish, but each clique takes in one of the weakest
    Hybrid,
    /// By lot
    Random,
}

pub(super) fn run(arguments: Arguments, output: &Output) -> anyhow::Result<()> {
    if arguments.slots.is_empty() {
        let members: Vec<_> = arguments.uptimes.iter().copied().map(Uptime::new).collect();
        plan(&members, &arguments, output)
    } else {
        plan(&arguments.slots, &arguments, output)
    }
}

fn plan(members: &[impl Presence], arguments: &Arguments, output: &Output) -> anyhow::Result<()> {
    let planner = Cliques::new(members, arguments.storage).map_err(usage)?;
    let cliques = match arguments.method {
        Method::Equitable => planner.by(Partners::Equitable),
        Method::Selfish => planner.by(Partners::Selfish),
        Method::Hybrid => planner.by(Partners::Hybrid),
        Method::Random => planner.random(&mut ChaCha8Rng::seed_from_u64(arguments.seed)),
    };
    let missing = planner.unavailabilities(&cliques);
    let worst = missing.iter().copied().fold(0.0, f64::max);
    let mean = missing.iter().sum::<f64>() / missing.len() as f64;
    output.emit(&json!({ "cliques": cliques, "worst": worst, "mean": mean }), || {
        let row = |clique: &Vec<usize>| {
            let members: Vec<_> = clique.iter().map(usize::to_string).collect();
            [members.join(" "), chance(missing[clique[0]])]
        };
        format!(
            "{}\n\nUnavailability {} at worst, and {} on average over the members.",
            table(["MEMBERS", "UNAVAILABILITY"], cliques.iter().map(row)),
            chance(worst),
            chance(mean),
        )
    })
}
