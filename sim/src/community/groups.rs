//! Runs an experiment on groups that are drawn from a trace, on all cores.

use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rand::{SeedableRng, seq::index};
use rand_chacha::ChaCha8Rng;

use super::{Dump, Error, Experiment, Groups, Source};
use crate::{plot::Chart, trace::Trace};

/// No group's own figures are plotted above this many nines, which one with no miss would be.
const TOP_NINES: f64 = 5.0;

/// How many groups to draw, and how many machines each has.
#[derive(Clone, Copy, Debug)]
pub struct Draw {
    /// A trace with fewer machines is taken whole.
    pub members: NonZeroUsize,
    /// Each is drawn from all the machines.
    pub groups: NonZeroUsize,
}

impl Experiment {
    /// Runs it once for each group, and gives the first one's final placement too. A model community
    /// is run whole, each time on another seed. `progress` is told the share of the groups that is done.
    pub fn run_groups(
        &self,
        draw: Draw,
        progress: impl Fn(f64) + Sync,
    ) -> Result<(Groups, Dump), Error> {
        let (next, done, count) = (AtomicUsize::new(0), AtomicUsize::new(0), draw.groups.get());
        let work = || {
            let numbers = std::iter::repeat_with(|| next.fetch_add(1, Relaxed));
            let run = |number| {
                let alone = |share| {
                    if count == 1 {
                        progress(share)
                    }
                };
                let outcome = self.group(draw, number).tally(alone);
                progress((done.fetch_add(1, Relaxed) + 1) as f64 / count as f64);
                (number, outcome.map(|(tally, dump)| (tally, (number == 0).then_some(dump))))
            };
            Vec::from_iter(numbers.take_while(|&number| number < count).map(run))
        };
        let cores = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
        let mut outcomes = std::thread::scope(|scope| {
            let workers = Vec::from_iter((0..cores.min(count)).map(|_| scope.spawn(work)));
            let join = |worker: std::thread::ScopedJoinHandle<'_, _>| {
                worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            };
            Vec::from_iter(workers.into_iter().flat_map::<Vec<_>, _>(join))
        });
        outcomes.sort_by_key(|(number, _)| *number);
        let (tallies, dumps): (Vec<_>, Vec<_>) =
            outcomes.into_iter().map(|(_, it)| it).collect::<Result<_, _>>()?;
        Groups::of(&tallies)
            .zip(dumps.into_iter().flatten().next())
            .ok_or_else(|| self.nothing_published())
    }

    fn group(&self, draw: Draw, number: usize) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(self.seed);
        rng.set_stream(number as u64);
        let source = match &self.source {
            Source::Preset(preset) => Source::Preset(*preset),
            Source::Trace(Trace { machines, start, end }) => {
                let mut drawn =
                    index::sample(&mut rng, machines.len(), draw.members.get().min(machines.len()))
                        .into_vec();
                drawn.sort_unstable();
                let machines = drawn.into_iter().map(|at| machines[at].clone()).collect();
                Source::Trace(Trace { machines, start: *start, end: *end })
            }
        };
        let Self { excess, method, allocation, partners, target, days, seed, .. } = *self;
        Self {
            source,
            excess,
            method,
            allocation,
            partners,
            target,
            days,
            seed: seed.wrapping_add(number as u64),
        }
    }
}

impl Groups {
    /// Each group's promised nines beside its observed ones, the group that fared worst first.
    pub fn chart(&self, title: &str) -> Chart {
        let mut each = self.each.clone();
        each.sort_by(|a, b| a.1.total_cmp(&b.1));
        let curve = |of: fn(&(f64, f64)) -> f64| {
            Vec::from_iter(
                each.iter()
                    .enumerate()
                    .map(|(rank, it)| ((rank + 1) as f64, of(it).min(TOP_NINES))),
            )
        };
        Chart::new(title, "Groups, by their observed nines", "Availability (nines)")
            .line("promised", curve(|it| it.0))
            .line("observed", curve(|it| it.1))
    }
}
