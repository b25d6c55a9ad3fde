//! The cliques paper's experiments: what each way of matching gives whom, and how soon.

mod merging;
mod queries;
mod tman;

use std::collections::BTreeMap;

use nines_policy::Partners;
use nines_policy::cliques::{self, Cliques, Hours, Uptime};
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;
use serde::Serialize;

use crate::plot::Chart;
use merging::Merging;
use queries::Queries;
use tman::{Matcher, Overlay};

/// The paper's classes of members: each an uptime, and its weight.
const CLASSES: [(f64, u32); 4] = [(0.95, 10), (0.87, 25), (0.75, 30), (0.33, 30)];
/// The uptimes at which the paper cuts its population off.
const CAPS: (f64, f64) = (0.03, 0.97);
/// The least difference in unavailability that the paper counts.
const NEGLIGIBLE: f64 = 1e-9;

/// How members are matched.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Method {
    /// Centrally, as this setting says.
    Central(Partners),
    /// Centrally, at random.
    Random,
    /// By gossip, in pairs, each member asking the best that it knows.
    Optimistic,
    /// By gossip, in pairs, each member asking those most like itself.
    Pragmatic,
    /// By gossip, in cliques that merge.
    Explicit,
    /// By gossip, among members with a third of the uptime, which they spend in fixed hours. The
    /// larger this shape of a Pareto distribution, the more of them share a time zone.
    Slots(f64),
}

/// A population, and how long it has to find partners.
#[derive(Clone, Copy, Debug)]
pub struct Experiment {
    /// The members in a population.
    pub members: usize,
    /// How many others' data a member keeps.
    pub storage: usize,
    /// Where gossip stops if it has not converged, warm-up included. By default 100, and 10 with
    /// time slots.
    pub rounds: Option<u32>,
    /// How many populations the figures are the mean of.
    pub instances: u32,
    /// The seed of every draw.
    pub seed: u64,
}

/// What one method gave. The figures are unavailabilities of members' data.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Outcome {
    /// The method's name.
    pub method: String,
    /// The mean over the members.
    pub mean: f64,
    /// The best-off member's.
    pub best: f64,
    /// The worst-off member's.
    pub worst: f64,
    /// Pairs of an uptime, in whole percent, and the mean over the members who have it.
    pub by_uptime: Vec<(f64, f64)>,
    /// For the methods that seek the selfish equilibrium: after each round, the share of the
    /// members who are worse off than they would be there.
    pub unsettled: Vec<f64>,
    /// The round after which half of the members had settled.
    pub half_settled: Option<usize>,
    /// The round after which all had, in every population.
    pub converged: Option<usize>,
}

/// One population, once matched.
struct Instance {
    uptimes: Vec<f64>,
    missing: Vec<f64>,
    unsettled: Vec<f64>,
}

impl Method {
    fn name(self) -> String {
        match self {
            Self::Central(partners) => partners.to_string(),
            Self::Random => "random".into(),
            Self::Optimistic => "optimistic".into(),
            Self::Pragmatic => "pragmatic".into(),
            Self::Explicit => "explicit".into(),
            Self::Slots(alpha) => format!("slots, alpha {alpha}"),
        }
    }
}

impl Experiment {
    /// The most times that [`Self::run`] reports progress.
    pub fn steps(&self, method: Method) -> u64 {
        u64::from(self.instances) * u64::from(self.rounds(method))
    }

    /// Matches the populations, which are the same for every method.
    pub fn run(
        &self,
        method: Method,
        mut progress: impl FnMut(),
    ) -> Result<Outcome, cliques::Error> {
        let instance = |stream: u32| {
            let mut rng = ChaCha8Rng::seed_from_u64(self.seed);
            rng.set_stream(stream.into());
            self.instance(method, &mut rng, &mut progress)
        };
        let instances = (0..self.instances).map(instance).collect::<Result<Vec<_>, _>>()?;
        Ok(Outcome::of(method, &instances))
    }

    fn rounds(&self, method: Method) -> u32 {
        match method {
            Method::Central(_) | Method::Random => 0,
            Method::Slots(_) => self.rounds.unwrap_or(10),
            _ => self.rounds.unwrap_or(100),
        }
    }

    fn instance(
        &self,
        method: Method,
        rng: &mut ChaCha8Rng,
        progress: &mut dyn FnMut(),
    ) -> Result<Instance, cliques::Error> {
        let mut uptimes: Vec<f64> = (0..self.members).map(|_| draw_uptime(rng)).collect();
        let members: Vec<Uptime> = uptimes.iter().copied().map(Uptime::new).collect();
        let cliques = Cliques::new(&members, self.storage)?;
        let by = |partners| cliques.unavailabilities(&cliques.by(partners));
        let mut gossip =
            Gossip { members: self.members, rounds: self.rounds(method), rng, progress };
        let (missing, unsettled) = match method {
            Method::Central(partners) => (by(partners), Vec::new()),
            Method::Random => (cliques.unavailabilities(&cliques.random(gossip.rng)), Vec::new()),
            Method::Optimistic | Method::Pragmatic => {
                let queries = Queries::new(&uptimes, self.storage, method == Method::Pragmatic);
                gossip.seek(queries, &uptimes, &by(Partners::Selfish))
            }
            Method::Explicit => {
                gossip.seek(Merging::new(&members, self.storage), &uptimes, &by(Partners::Selfish))
            }
            Method::Slots(alpha) => {
                let hours = draw_hours(&mut uptimes, alpha, gossip.rng);
                (gossip.run(Merging::new(&hours, self.storage), 2, |_| false), Vec::new())
            }
        };
        Ok(Instance { uptimes, missing, unsettled })
    }

    /// Convergence if all the methods seek the equilibrium, and otherwise who gets what.
    pub fn chart(&self, outcomes: &[Outcome]) -> Chart {
        let members = self.members;
        if outcomes.iter().all(|outcome| !outcome.unsettled.is_empty()) {
            let title = format!("{members} members seek the selfish equilibrium");
            let chart = Chart::new(title, "round of gossip", "share of members not yet there");
            return outcomes.iter().fold(chart, |chart, outcome| {
                let shares = (1..).map(f64::from).zip(outcome.unsettled.iter().copied());
                chart.line(&outcome.method, shares)
            });
        }
        let title = format!("What {members} members get from cliques of {}", self.storage + 1);
        let chart = Chart::new(title, "a member's own uptime", "chance that its data is missing");
        let line = |chart: Chart, outcome: &Outcome| {
            chart.line(&outcome.method, outcome.by_uptime.clone())
        };
        outcomes.iter().fold(chart.log_y(), line)
    }
}

/// Rounds of T-Man, with a matcher on top.
struct Gossip<'a> {
    members: usize,
    rounds: u32,
    rng: &'a mut ChaCha8Rng,
    progress: &'a mut dyn FnMut(),
}

impl Gossip<'_> {
    /// Runs until `done` says so of the members' unavailabilities, and gives those.
    fn run(
        &mut self,
        mut matcher: impl Matcher,
        warm_up: u32,
        mut done: impl FnMut(&[f64]) -> bool,
    ) -> Vec<f64> {
        let mut overlay = Overlay::new(self.members, self.rng);
        let mut missing = vec![1.0; self.members];
        for round in 0..self.rounds {
            overlay.round(&mut matcher, round >= warm_up, self.rng);
            (self.progress)();
            missing = (0..self.members).map(|member| matcher.unavailability(member)).collect();
            if done(&missing) {
                break;
            }
        }
        missing
    }

    /// Runs until the equilibrium, and also gives the share short of it after each round. Members
    /// at the caps are not counted: they are all alike, so none has a clique that is its own.
    fn seek(
        &mut self,
        matcher: impl Matcher,
        uptimes: &[f64],
        equilibrium: &[f64],
    ) -> (Vec<f64>, Vec<f64>) {
        let counted: Vec<usize> =
            (0..self.members).filter(|&m| CAPS.0 < uptimes[m] && uptimes[m] < CAPS.1).collect();
        let mut unsettled = Vec::new();
        let missing = self.run(matcher, 4, |missing| {
            let short =
                counted.iter().filter(|&&m| missing[m] - equilibrium[m] >= NEGLIGIBLE).count();
            unsettled.push(short as f64 / counted.len().max(1) as f64);
            short == 0
        });
        (missing, unsettled)
    }
}

impl Outcome {
    fn of(method: Method, instances: &[Instance]) -> Self {
        let missing = || instances.iter().flat_map(|instance| instance.missing.iter().copied());
        let mut buckets = BTreeMap::<u8, (f64, f64)>::new();
        for (uptime, missing) in
            instances.iter().flat_map(|instance| &instance.uptimes).zip(missing())
        {
            let (sum, count) = buckets.entry((uptime * 100.0).round() as u8).or_default();
            (*sum, *count) = (*sum + missing, *count + 1.0);
        }
        let rounds = instances.iter().map(|instance| instance.unsettled.len()).max().unwrap_or(0);
        let share_after = |round: usize| {
            let shares = instances.iter().filter_map(|instance| instance.unsettled.get(round));
            shares.sum::<f64>() / instances.len() as f64
        };
        let unsettled: Vec<f64> = (0..rounds).map(share_after).collect();
        let first_round_at =
            |most: f64| unsettled.iter().position(|&share| share <= most).map(|place| place + 1);
        Self {
            method: method.name(),
            mean: missing().sum::<f64>() / missing().count() as f64,
            best: missing().fold(1.0, f64::min),
            worst: missing().fold(0.0, f64::max),
            by_uptime: buckets
                .into_iter()
                .map(|(percent, (sum, count))| (f64::from(percent) / 100.0, sum / count))
                .collect(),
            half_settled: first_round_at(0.5),
            converged: first_round_at(0.0),
            unsettled,
        }
    }
}

fn draw_uptime(rng: &mut impl Rng) -> f64 {
    let class = CLASSES.choose_weighted(rng, |class| class.1).expect("positive weights");
    (class.0 + 0.1 * rng.sample::<f64, _>(StandardNormal)).clamp(CAPS.0, CAPS.1)
}

/// Cuts `uptimes` to a third, in whole hours, and gives each member a time zone.
fn draw_hours(uptimes: &mut [f64], alpha: f64, rng: &mut impl Rng) -> Vec<Hours> {
    let day = f64::from(Hours::DAY);
    let mut zones: Vec<u32> = (0..Hours::DAY).collect();
    zones.shuffle(rng);
    let hours = |uptime: &mut f64| {
        let length = (day * *uptime / 3.0).ceil();
        *uptime = length / day;
        // Rounding and wrapping give the paper's shares for the commonest zone: 33% at 1, 55% at 2.
        let rank = (1.0 - rng.random::<f64>()).powf(-1.0 / alpha).round();
        // Far out in the tail, a float has lost its last digits, and all zones are as likely.
        let zone = if rank < 1e12 { rank % day } else { rng.random_range(0.0..day) };
        Hours::span(zones[zone as usize], length as u32)
    };
    uptimes.iter_mut().map(hours).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run(members: usize, rounds: Option<u32>, method: Method) -> Outcome {
        Experiment { members, storage: 5, rounds, instances: 1, seed: 1 }
            .run(method, || ())
            .unwrap()
    }

    #[test]
    fn equitable_beats_chance_tenfold_and_selfish_abandons_the_weak() {
        let [equitable, hybrid, selfish] =
            [Partners::Equitable, Partners::Hybrid, Partners::Selfish]
                .map(|partners| run(10_000, None, Method::Central(partners)));
        let random = run(10_000, None, Method::Random);
        assert!(random.mean > 10.0 * equitable.mean, "{} {}", random.mean, equitable.mean);
        assert!(selfish.best < 1e-9 && selfish.worst > 0.8);
        assert!(hybrid.best < equitable.best && hybrid.worst < selfish.worst / 2.0);
    }

    #[test]
    fn explicit_cliques_reach_the_equilibrium_while_queries_are_still_far_off() {
        let explicit = run(600, None, Method::Explicit);
        assert!(explicit.converged.is_some_and(|round| round < 40), "{:?}", explicit.unsettled);
        let selfish = run(600, None, Method::Central(Partners::Selfish));
        assert!((explicit.mean / selfish.mean - 1.0).abs() < 1e-6);
        let [pragmatic, optimistic] =
            [Method::Pragmatic, Method::Optimistic].map(|method| run(600, Some(40), method));
        assert_eq!(pragmatic.converged, None);
        assert!(optimistic.mean > 2.0 * pragmatic.mean);
    }

    #[test]
    fn time_slots_help_most_when_time_zones_differ() {
        let [spread, bunched] = [0.1, 2.0].map(|alpha| run(600, None, Method::Slots(alpha)));
        assert!(spread.mean < 0.1 && bunched.mean > 0.37, "{} {}", spread.mean, bunched.mean);
        assert_eq!(run(600, None, Method::Slots(0.1)), spread);
    }

    #[test]
    fn the_smallest_populations_are_matched() {
        for method in [Method::Optimistic, Method::Explicit, Method::Slots(1e-9), Method::Random] {
            let [one, two] = [1, 2].map(|members| run(members, None, method));
            assert!(two.best <= one.best || matches!(method, Method::Slots(_)));
            assert!((0.0..1.0).contains(&two.mean));
        }
    }
}
