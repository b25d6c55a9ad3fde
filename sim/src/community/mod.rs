//! Replication in a whole community, minute by minute, with every decision made by `policy`.
//!
//! Members come and go, push rows and evict them. What they know of each other is refreshed once
//! a round, so they act on stale news as real nodes do. An [`Experiment`] runs a model community
//! or a measured trace, and a [`Scenario`] a small community that the caller spells out.

mod baselines;
#[cfg(test)]
mod faults;
mod figures;
mod groups;
pub(crate) mod population;
mod replicators;
pub(crate) mod run;
mod scenario;
pub(crate) mod time;
pub(crate) mod world;

use nines_policy::{Allocation, Nines, Partners, Policy, Settings};
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use self::figures::Tally;
pub use self::figures::{Distribution, Dump, Figures, Groups};
pub use self::groups::Draw;
pub use self::population::Preset;
use self::population::{LEARNING_DAYS, Population};
pub use self::run::Method;
use self::run::simulate;
pub use self::scenario::{Outcome, Scenario};
use self::time::DAY;
use crate::{plot::Chart, trace::Trace};

/// The days that a model community runs for, unless told otherwise.
const MODEL_DAYS: f64 = 7.0;
/// Limits far above any use, which keep sizes and times in range.
const MAX_EXCESS: f64 = 1000.0;
const MAX_DAYS: f64 = 1000.0;
/// Points on the plotted curve.
const CURVE_POINTS: usize = 1000;

/// Who the members are.
#[derive(Clone, Debug)]
pub enum Source {
    /// A model community.
    Preset(Preset),
    /// Machines that come and go as a measured trace says.
    Trace(Trace),
}

/// One run.
#[derive(Clone, Debug)]
pub struct Experiment {
    /// Who the members are.
    pub source: Source,
    /// Each member lends this many times what it hoards.
    pub excess: f64,
    /// Who decides.
    pub method: Method,
    /// The community setting of that name.
    pub allocation: Allocation,
    /// The community setting of that name.
    pub partners: Partners,
    /// The availability to aim for.
    pub target: Nines,
    /// How long it runs: by default a week, or the whole trace.
    pub days: Option<f64>,
    /// The same seed gives the same result.
    pub seed: u64,
}

/// Why an experiment cannot run.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Error {
    /// The excess is out of range.
    #[error("the excess must be between 0 and {MAX_EXCESS}")]
    Excess,
    /// The length is out of range.
    #[error("a run lasts from 0.01 to {MAX_DAYS} days")]
    Days,
    /// The run ends before anyone publishes.
    #[error(
        "nobody publishes: members learn their uptime for the first {LEARNING_DAYS} days of a \
         trace and must be online after that, and this run has {0:.1} days"
    )]
    NothingPublished(f64),
}

impl Experiment {
    /// The target of the paper's evaluation, with the default settings.
    pub fn new(source: Source, excess: f64, method: Method) -> Self {
        let Settings { allocation, partners, target, .. } = Settings::default();
        Self { source, excess, method, allocation, partners, target, days: None, seed: 1 }
    }

    /// Runs it. `progress` is told the share of the run that is done.
    pub fn run(&self, progress: impl FnMut(f64)) -> Result<(Figures, Dump), Error> {
        let (tally, dump) = self.tally(progress)?;
        Ok((tally.figures().ok_or_else(|| self.nothing_published())?, dump))
    }

    fn nothing_published(&self) -> Error {
        let whole = match &self.source {
            Source::Preset(_) => MAX_DAYS,
            Source::Trace(trace) => (trace.end - trace.start) as f64 / DAY as f64,
        };
        Error::NothingPublished(self.days.map_or(whole, |days| days.min(whole)))
    }

    fn tally(&self, mut progress: impl FnMut(f64)) -> Result<(Tally, Dump), Error> {
        if !(0.0..=MAX_EXCESS).contains(&self.excess) {
            return Err(Error::Excess);
        }
        if self.days.is_some_and(|days| !(0.01..=MAX_DAYS).contains(&days)) {
            return Err(Error::Days);
        }
        let seconds = |default| (self.days.unwrap_or(default) * DAY as f64) as u64;
        let mut rng = ChaCha8Rng::seed_from_u64(self.seed);
        let population = match &self.source {
            Source::Preset(preset) => {
                Population::model(*preset, self.excess, seconds(MODEL_DAYS), &mut rng)
            }
            Source::Trace(trace) => {
                let end = trace.end.min(trace.start + seconds(MAX_DAYS));
                Population::measured(trace, self.excess, end)
            }
        };
        let Population { start, end, model, .. } = population;
        let Self { allocation, partners, target, .. } = *self;
        let policy = if let Method::Nodes(policy) = self.method { policy } else { Policy::Steady };
        let settings =
            Settings { policy, allocation, partners, target, tolerate: 0, ..Settings::default() };
        let mut tally = Tally::default();
        let mut last_day = start;
        let world = simulate(population, settings, self.method, &mut rng, |world, now| {
            tally.sample(world, now);
            if now + DAY <= end {
                (last_day, tally.sent_before) = (now, world.sent);
            }
            progress((now - start) as f64 / (end - start) as f64);
        });
        let dump = Dump::of(&world, model);
        tally.end(&world, &dump, end.saturating_sub(last_day) as f64 / 3600.0);
        Ok((tally, dump))
    }

    /// The distribution of nines over the files, beside the target.
    pub fn chart(&self, title: &str, dump: &Dump) -> Chart {
        let nines = dump.nines();
        let share = |rank: usize| 100.0 * (rank + 1) as f64 / nines.len() as f64;
        let step = nines.len().div_ceil(CURVE_POINTS).max(1);
        let ranks = (0..nines.len()).step_by(step).chain(nines.len().checked_sub(1));
        let target = self.target.get();
        Chart::new(title, "Availability (nines)", "Files at or below it (%)")
            .steps("files", ranks.map(|rank| (nines[rank], share(rank))))
            .line("target", [(target, 0.0), (target, 100.0)])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Forty machines for 17 days, each online for the same hours of every day.
    fn daily(first_hour: impl Fn(u64) -> u64) -> Source {
        let line = |machine: u64| {
            let starts = (0..17).map(|day| day * DAY + 3600 * first_hour(machine));
            let times: String = starts.map(|at| format!(" {at} {}", at + 16 * 3600)).collect();
            format!("m{machine} 17{times}\n")
        };
        Source::Trace(Trace::parse((0..40).map(line).collect::<String>().as_bytes()).unwrap())
    }

    fn run(source: Source, method: Method) -> (Figures, Dump) {
        Experiment::new(source, 6.0, method).run(|_| {}).unwrap()
    }

    #[test]
    fn steady_keeps_its_promise_where_members_keep_different_hours() {
        // The run ends before the trace does, since its machines then stop one after another.
        let trace = daily(|machine| machine % 24);
        let steady = Experiment::new(trace, 6.0, Method::Nodes(Policy::Steady));
        let (figures, _) = Experiment { days: Some(17.0), ..steady }.run(|_| {}).unwrap();
        assert!(
            figures.promised >= Some(3.0) && figures.observed >= figures.promised,
            "{figures:?}"
        );
    }

    #[test]
    fn only_classic_promises_nines_where_all_sleep_at_once() {
        let (classic, _) = run(daily(|_| 6), Method::Nodes(Policy::Classic));
        assert!(classic.promised > Some(2.5) && classic.observed < Some(1.0), "{classic:?}");
        assert_eq!(run(daily(|_| 6), Method::Nodes(Policy::Steady)).0.promised, None);
    }

    #[test]
    fn the_same_seed_gives_the_same_run_within_every_quota() {
        for method in [Method::Nodes(Policy::Classic), Method::Omni, Method::Blind] {
            let experiment = Experiment::new(daily(|machine| machine % 24), 1.5, method);
            let (figures, dump) = experiment.run(|_| {}).unwrap();
            assert!((1.4..=1.5).contains(&figures.used), "{method:?}: {figures:?}");
            assert_eq!(experiment.run(|_| {}), Ok((figures, dump)));
        }
    }

    #[test]
    fn a_run_that_makes_no_sense_is_refused() {
        let good = Experiment::new(daily(|_| 0), 6.0, Method::Blind);
        let error = |experiment: Experiment| experiment.run(|_| {}).unwrap_err();
        assert_eq!(error(Experiment { excess: f64::NAN, ..good.clone() }), Error::Excess);
        assert_eq!(error(Experiment { days: Some(0.0), ..good.clone() }), Error::Days);
        assert_eq!(error(Experiment { days: Some(7.0), ..good }), Error::NothingPublished(7.0));
    }
}
