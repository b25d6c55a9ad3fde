//! A small community that is spelled out in full, so that real nodes can be given the same one.

use std::ops::Range;

use nines_policy::{Nines, Profile, Settings};
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use super::{
    figures::Tally,
    population::{Content, Machine, Population},
    run::{Method, simulate},
};

/// Members, their files and the community's settings. Times are in seconds since 1970.
///
/// ```
/// use nines_policy::Settings;
/// use nines_sim::community::Scenario;
///
/// const DAY: u64 = 86_400;
/// let mut scenario = Scenario::new(Settings::default(), 0..2 * DAY);
/// for _ in 0..20 {
///     let member = scenario.add_member([0..2 * DAY], 10_000_000, 0.9);
///     scenario.add_file(member, 1_000_000);
/// }
/// let outcome = scenario.run(1);
/// assert!(outcome.nines.iter().all(|nines| nines.get() >= 3.0));
/// assert!(outcome.stored > 20_000_000 && outcome.sent >= outcome.stored);
/// ```
#[derive(Clone)]
pub struct Scenario {
    settings: Settings,
    population: Population,
}

/// How a [`Scenario`] ends.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Outcome {
    /// The members' estimate for each file, in the order in which the files were added. It is zero
    /// for one whose publisher was never online.
    pub nines: Vec<Nines>,
    /// The bytes of the rows in all stores. A row is exactly a tenth of its file, with no header.
    pub stored: u64,
    /// The bytes of the rows that were pushed, and of the downloads for repair.
    pub sent: u64,
    /// As in [`Figures`](super::Figures): the nines promised and observed since each file was first
    /// called safe. `None` if none ever was.
    pub record: Option<(f64, f64)>,
}

impl Scenario {
    /// A community with no members yet, which replicates during `time`.
    pub fn new(settings: Settings, time: Range<u64>) -> Self {
        let (machines, contents) = (Vec::new(), Vec::new());
        let (start, end) = (time.start, time.end);
        Self { settings, population: Population { machines, contents, start, end, model: false } }
    }

    /// Adds a member that lends `quota` bytes, and gives its number. Like a real node, it starts
    /// from its `uptime_hint` and learns from its `online` spells, also those before the run.
    ///
    /// # Panics
    ///
    /// If a spell is empty, or begins before the one before it has ended.
    pub fn add_member(
        &mut self,
        online: impl IntoIterator<Item = Range<u64>>,
        quota: u64,
        uptime_hint: f64,
    ) -> usize {
        let sessions: Vec<_> = online.into_iter().map(|spell| (spell.start, spell.end)).collect();
        let in_order = sessions.iter().flat_map(|&(start, end)| [start, end]).is_sorted();
        assert!(in_order && sessions.iter().all(|spell| spell.0 < spell.1), "spells out of order");
        let member = self.population.machines.len();
        let machine = Machine::learning(member.to_string(), sessions, quota);
        let profile = Profile::flat(uptime_hint);
        self.population.machines.push(Machine { uptime_hint, profile, ..machine });
        member
    }

    /// Adds a file of `size` bytes, which `member` hoards and publishes as soon as it is online.
    ///
    /// # Panics
    ///
    /// If there is no such member.
    pub fn add_file(&mut self, member: usize, size: u64) {
        assert!(member < self.population.machines.len(), "there is no member {member}");
        self.population.contents.push(Content { size, publisher: member, hoarders: vec![member] });
    }

    /// Runs it. The same seed gives the same outcome.
    pub fn run(&self, seed: u64) -> Outcome {
        let (method, mut rng) =
            (Method::Nodes(self.settings.policy), ChaCha8Rng::seed_from_u64(seed));
        let mut tally = Tally::default();
        let sample = |world: &_, now| tally.sample(world, now);
        let world = simulate(self.population.clone(), self.settings, method, &mut rng, sample);
        Outcome {
            nines: world.files.iter().map(|file| file.assessment.nines).collect(),
            stored: world.nodes.iter().map(|node| node.used).sum(),
            sent: world.sent,
            record: tally.promised().zip(tally.observed()),
        }
    }
}
