//! Measures how fast gossip spreads and what it costs, on the state machine that nodes run.

mod network;

use std::time::Duration;

use nines_gossip::{Error, Event, Gossip, Identity, Record, Setup};
use nines_index::{Claim, Holdings, Words};
use nines_policy::Profile;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde::Serialize;

use crate::plot::Chart;
use network::{Links, Network, address};

/// The default of a node.
const INTERVAL: Duration = Duration::from_secs(30);
const LATENCY: Duration = Duration::from_millis(50);
/// The length of each phase: one full cycle of a quiet member's visits to random others.
const PHASE_INTERVALS: u32 = 8;
/// What each member holds: 50 blobs a member, at 14 holders each.
const FRAGMENTS: usize = 700;

/// A community that starts in agreement, idles, sends updates, and then sees one member go and return.
#[derive(Clone, Copy, Debug)]
pub struct Experiment {
    /// At least two.
    pub members: usize,
    /// The share of packets lost, below 1.
    pub loss: f64,
    pub seed: u64,
}

/// Bytes are those that a member sends, on average, with the transport's own.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Outcome {
    /// Until 99% of the members had an update, for the slowest update. `None` if one never got there.
    pub spread_seconds: Option<f64>,
    /// The share of the members that had each update in the end, for the update that reached fewest.
    pub reached: f64,
    /// For one member's one new blob, beyond the idle traffic.
    pub bytes_per_update: f64,
    pub idle_bytes_per_second: f64,
    /// That of the member that sent most.
    pub busiest_idle_bytes_per_second: f64,
    /// For one member that vanishes and returns, beyond the idle traffic.
    pub bytes_per_absence: f64,
    /// Until all had seen it offline. `None` if some never did.
    pub detection_seconds: Option<f64>,
    /// The size of the charter, which a joiner downloads.
    pub charter_bytes: usize,
    /// The size of all the holdings filters, which every member keeps in memory.
    pub filter_bytes: usize,
    /// For each update, when each member got it, in seconds, earliest first.
    #[serde(skip)]
    arrivals: Vec<Vec<f64>>,
}

impl Experiment {
    /// How often [`Experiment::run`] reports progress.
    pub const STEPS: u64 = 4 * PHASE_INTERVALS as u64 + 1;

    pub fn run(&self, progress: impl Fn()) -> Result<Outcome, Error> {
        let links = Links { latency: LATENCY, loss: self.loss, ..Links::default() };
        let mut network = Network::new(self.seed, links, INTERVAL);
        let setups = (0..self.members).map(|at| self.setup(at, &mut network.rng)).collect();
        for (at, gossip) in Gossip::converged(setups)?.into_iter().enumerate() {
            network.start(at, gossip);
        }
        let mut run = Run { network, progress };
        // The neighbours open their connections.
        run.network.run_for(INTERVAL);
        run.pass(1);

        run.take_bytes();
        run.pass(PHASE_INTERVALS);
        let seconds = (PHASE_INTERVALS * INTERVAL).as_secs_f64();
        let busiest = run.network.hosts.iter().map(|host| host.sent_bytes).max().unwrap_or(0);
        let idle = run.take_bytes();

        let arrivals = self.send_updates(&mut run)?;
        let bytes_per_update = (run.take_bytes() - idle) / arrivals.len() as f64;
        let detection_seconds = self.go_and_return(&mut run);
        let bytes_per_absence = run.take_bytes() - 2.0 * idle;

        let most = (self.members * 99).div_ceil(100);
        let slowest = |worst: f64, times: &Vec<f64>| Some(worst.max(*times.get(most - 1)?));
        let sizes = run.network.with(0, |gossip, _| {
            let filters = gossip.members().map(|member| member.holdings.filter().size());
            (gossip.welcome(gossip.id()).len(), filters.sum())
        });
        let (charter_bytes, filter_bytes) = sizes.unwrap_or_default();
        Ok(Outcome {
            spread_seconds: arrivals.iter().try_fold(0.0, slowest),
            reached: arrivals.iter().map(Vec::len).min().unwrap_or(0) as f64 / self.members as f64,
            bytes_per_update: bytes_per_update.max(0.0),
            idle_bytes_per_second: idle / seconds,
            busiest_idle_bytes_per_second: busiest as f64 / seconds,
            bytes_per_absence: bytes_per_absence.max(0.0),
            detection_seconds,
            charter_bytes,
            filter_bytes,
            arrivals,
        })
    }

    /// How the share of members that have an update grows, for the fastest and the slowest update.
    pub fn chart(&self, outcome: &Outcome) -> Chart {
        let mut updates: Vec<_> = outcome.arrivals.iter().collect();
        let end = |times: &Vec<f64>| times.last().copied().unwrap_or(0.0);
        updates.sort_by(|a, b| end(a).total_cmp(&end(b)));
        let title =
            format!("An update among {} members, {}% loss", self.members, self.loss * 100.0);
        let mut chart = Chart::new(title, "seconds", "members that have it, %");
        for (name, times) in
            [("fastest update", updates.first()), ("slowest update", updates.last())]
        {
            let times = times.into_iter().flat_map(|times| times.iter());
            let share = |count: u32| 100.0 * f64::from(count) / self.members as f64;
            chart = chart.steps(name, times.zip(1..).map(|(time, count)| (*time, share(count))));
        }
        chart
    }

    /// In each interval one member takes one more fragment.
    fn send_updates(&self, run: &mut Run<impl Fn()>) -> Result<Vec<Vec<f64>>, Error> {
        let mut arrivals = Vec::new();
        for round in 0..PHASE_INTERVALS as usize {
            let at = run.network.rng.random_range(0..self.members);
            let (start, claims) = (run.network.now, self.fragments(at).take(FRAGMENTS));
            let new = self.fragments(at).skip(FRAGMENTS + round).take(1);
            let sender = run.network.with(at, |gossip, now| {
                let me = gossip.member(gossip.id()).ok_or(Error::Stranger)?;
                gossip.set_holdings(now, &me.holdings.rebuilt(claims.chain(new)));
                gossip.set_record(
                    now,
                    Record { used: me.record.used + 29_000, ..(*me.record).clone() },
                )?;
                Ok::<_, Error>(me.id)
            });
            let sender = sender.ok_or(Error::Stranger)??;
            run.pass(1);
            arrivals.push(run.take_times(start, &Event::Changed(sender)));
        }
        Ok(arrivals)
    }

    fn go_and_return(&self, run: &mut Run<impl Fn()>) -> Option<f64> {
        let at = run.network.rng.random_range(0..self.members);
        let (start, member) = (run.network.now, run.network.with(at, |gossip, _| gossip.id())?);
        let asleep = run.network.hosts[at].gossip.take()?;
        run.pass(PHASE_INTERVALS);
        let times = run.take_times(start, &Event::Offline(member));
        run.network.hosts[at].gossip = Some(asleep);
        run.network.wake(at);
        run.pass(PHASE_INTERVALS);
        times.get(self.members - 2).copied()
    }

    fn setup(&self, at: usize, rng: &mut ChaCha8Rng) -> Setup {
        let record = Record {
            name: format!("member-{at}"),
            addresses: vec![address(at)],
            profile: Profile::weekly(&std::array::from_fn(|_| rng.random())),
            quota: 50 << 30,
            used: 20 << 30,
            published: 10 << 30,
            ..Record::default()
        };
        Setup {
            identity: Identity::from_seed(&rng.random()),
            record,
            holdings: Holdings::new(self.fragments(at).take(FRAGMENTS)),
            words: Words::default(),
            interval: INTERVAL,
            seed: rng.random(),
        }
    }

    fn fragments(&self, at: usize) -> impl Iterator<Item = ([u8; 32], Claim)> + use<> {
        let mut rng = ChaCha8Rng::seed_from_u64(self.seed);
        rng.set_stream(at as u64 + 1);
        std::iter::repeat_with(move || (rng.random(), Claim::Holds(1)))
    }
}

struct Run<F> {
    network: Network,
    progress: F,
}

impl<F: Fn()> Run<F> {
    fn pass(&mut self, intervals: u32) {
        for _ in 0..intervals {
            self.network.run_for(INTERVAL);
            (self.progress)();
        }
    }

    /// What a member has sent on average since the last call.
    fn take_bytes(&mut self) -> f64 {
        let hosts = &mut self.network.hosts;
        let total: u64 = hosts.iter_mut().map(|host| std::mem::take(&mut host.sent_bytes)).sum();
        total as f64 / hosts.len() as f64
    }

    /// How long after `start` each member first saw an event, earliest first. Forgets all events.
    fn take_times(&mut self, start: Duration, wanted: &Event) -> Vec<f64> {
        let first = |host: &mut network::Host| {
            host.events.drain(..).find(|(time, event)| *time >= start && event == wanted)
        };
        let seen = self.network.hosts.iter_mut().filter_map(first);
        let mut times: Vec<_> = seen.map(|(time, _)| (time - start).as_secs_f64()).collect();
        times.sort_by(f64::total_cmp);
        times
    }
}

#[cfg(test)]
mod tests;
