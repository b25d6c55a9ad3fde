//! The allocation paper's experiments: how near the simple rules come to greedy.

use nines_policy::Allocation;
use nines_policy::allocation::{self, Problem};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde::Serialize;

use crate::plot::Chart;

/// The paper's mean file size, in units of capacity.
pub const MEAN_SIZE: u64 = 100;
/// How many chances of being offline, or capacities, an experiment tries.
const POINTS: u32 = 19;

/// How file sizes are drawn.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Sizes {
    /// Any size from 1 to 199 is as likely as another.
    Uniform,
    /// A size's chance is inversely proportional to it, up to the size that makes the mean 100.
    Zipf,
}

/// What an experiment varies.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sweep {
    /// The members' chance of being offline, from 0.05 to 0.95.
    Unavailability,
    /// The capacity, up to the experiment's own, with members offline with this chance.
    Capacity(f64),
}

/// One experiment.
#[derive(Clone, Copy, Debug)]
pub struct Experiment {
    /// The files in each set.
    pub files: usize,
    /// The space that they share.
    pub capacity: u64,
    /// How many sets of files each figure is the mean of.
    pub sets: u32,
    /// What is varied.
    pub sweep: Sweep,
    /// The seed of every draw.
    pub seed: u64,
}

/// The mean unavailability of the files under each rule, at one setting.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Point {
    /// How the sizes were drawn.
    pub sizes: Sizes,
    /// A member's chance of being offline.
    pub p: f64,
    /// The space that the files share.
    pub capacity: u64,
    /// Under greedy, which stands in for the optimum.
    pub greedy: f64,
    /// With the same space for every file.
    pub uniform: f64,
    /// With the same replicas for every file.
    pub proportional: f64,
    /// As `uniform`, rounded at random.
    pub uniform_randomized: f64,
    /// As `proportional`, rounded at random.
    pub proportional_randomized: f64,
}

impl Sizes {
    /// The name in tables and legends.
    pub fn name(self) -> &'static str {
        match self {
            Self::Uniform => "even",
            Self::Zipf => "Zipf",
        }
    }

    fn draw(self, rng: &mut impl Rng) -> u64 {
        /// Sizes up to n have the mean n / (1 + 1/2 + … + 1/n).
        const LARGEST_ZIPF: f64 = 715.0;
        match self {
            Self::Uniform => rng.random_range(1..2 * MEAN_SIZE),
            Self::Zipf => {
                let zipf = rand_distr::Zipf::new(LARGEST_ZIPF, 1.0).expect("valid constants");
                rng.sample(zipf) as u64
            }
        }
    }
}

impl Experiment {
    /// How many times [`Self::run`] reports progress.
    pub const STEPS: u64 = 2 * POINTS as u64;

    /// The points for uniform sizes, and then those for Zipf sizes.
    pub fn run(&self, mut progress: impl FnMut()) -> Result<Vec<Point>, allocation::Error> {
        let mut points = Vec::new();
        for sizes in [Sizes::Uniform, Sizes::Zipf] {
            for step in 1..=POINTS {
                let share =
                    u128::from(self.capacity) * u128::from(step + 1) / u128::from(POINTS + 1);
                points.push(match self.sweep {
                    Sweep::Unavailability => {
                        self.point(sizes, f64::from(step) / f64::from(POINTS + 1), self.capacity)?
                    }
                    Sweep::Capacity(p) => self.point(sizes, p, share as u64)?,
                });
                progress();
            }
        }
        Ok(points)
    }

    fn point(&self, sizes: Sizes, p: f64, capacity: u64) -> Result<Point, allocation::Error> {
        // Every point sees the same sets of files, so that the curves are smooth.
        let rng = &mut ChaCha8Rng::seed_from_u64(self.seed);
        let lots = &mut ChaCha8Rng::seed_from_u64(!self.seed);
        let mut means = [0.0; 5];
        for _ in 0..self.sets {
            let files: Vec<u64> = (0..self.files).map(|_| sizes.draw(rng)).collect();
            let problem = Problem::new(&files, capacity, p)?;
            let rules = [Allocation::Greedy, Allocation::Uniform, Allocation::Proportional];
            let plain = rules.into_iter().map(|rule| problem.replicas(rule));
            let drawn = rules.into_iter().filter_map(|rule| problem.randomized(rule, lots));
            for (mean, replicas) in means.iter_mut().zip(plain.chain(drawn)) {
                *mean += problem.unavailability(&replicas) / f64::from(self.sets);
            }
        }
        let [greedy, uniform, proportional, uniform_randomized, proportional_randomized] = means;
        Ok(Point {
            sizes,
            p,
            capacity,
            greedy,
            uniform,
            proportional,
            uniform_randomized,
            proportional_randomized,
        })
    }

    /// Each rule's ratio to greedy, against what the experiment varies.
    pub fn chart(&self, points: &[Point]) -> Chart {
        let (x_label, x): (_, fn(&Point) -> f64) = match self.sweep {
            Sweep::Unavailability => ("chance that a member is offline", |point| point.p),
            Sweep::Capacity(_) => ("capacity", |point| point.capacity as f64),
        };
        let title = format!("Simple rules against greedy, {} files", self.files);
        let mut chart =
            Chart::new(title, x_label, "unavailability, as a multiple of greedy's").log_y();
        for sizes in [Sizes::Uniform, Sizes::Zipf] {
            for (rule, name) in ["uniform", "proportional", "uniform rand.", "proportional rand."]
                .iter()
                .enumerate()
            {
                let curve = points.iter().filter(|point| point.sizes == sizes);
                let curve = curve.map(|point| (x(point), point.ratios()[rule]));
                chart = chart.line(&format!("{name}, {}", sizes.name()), curve);
            }
        }
        chart
    }
}

impl Point {
    /// Uniform, proportional and their randomized forms, as multiples of greedy.
    pub fn ratios(&self) -> [f64; 4] {
        [self.uniform, self.proportional, self.uniform_randomized, self.proportional_randomized]
            .map(|rule| if rule == self.greedy { 1.0 } else { rule / self.greedy })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_kinds_of_sizes_have_the_papers_mean() {
        let rng = &mut ChaCha8Rng::seed_from_u64(1);
        for sizes in [Sizes::Uniform, Sizes::Zipf] {
            let mean = (0..100_000).map(|_| sizes.draw(rng)).sum::<u64>() as f64 / 1e5;
            assert!((mean - 100.0).abs() < 2.0, "{sizes:?}: {mean}");
        }
    }

    #[test]
    fn uniform_is_far_worse_on_reliable_members_and_better_on_unreliable_ones() {
        let experiment = Experiment {
            files: 100,
            capacity: 50_000,
            sets: 10,
            sweep: Sweep::Unavailability,
            seed: 1,
        };
        let points = experiment.run(|| ()).unwrap();
        let (reliable, unreliable) = (points[19], points[37]);
        assert!(reliable.uniform > 100.0 * reliable.proportional, "{reliable:?}");
        assert!(unreliable.uniform < unreliable.proportional, "{unreliable:?}");
        assert_eq!(experiment.run(|| ()).unwrap(), points);
    }
}
