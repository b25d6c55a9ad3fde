//! A virtual clock and an in-memory network, on which real nodes run in one thread.
//!
//! The clock is tokio's paused one, which jumps to the next timer whenever no task can run. All
//! randomness, `select!`'s too, follows from one seed. So a seed gives the same run each time, down
//! to each packet's time and length. Only sealed blobs differ, since their salts are the system's.
//!
//! turmoil does not serve here: it steps its hosts by a fixed tick, and a month has too many.

mod jobs;
mod machine;
mod network;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use jobs::Jobs;
pub(crate) use machine::{Machine, current};
pub(crate) use network::Listener;
use network::Network;
use parking_lot::Mutex;
use rand::SeedableRng;
use rand::rngs::StdRng;
use tokio::time::Instant;

use super::Rule;

/// When every run begins: Monday 4 January 2027, at 00:00 UTC.
const EPOCH_MILLIS: u64 = 1_799_020_800_000;

/// A handle on one run.
#[derive(Clone)]
pub(crate) struct World(Arc<Shared>);

struct Shared {
    began: Instant,
    runtime: tokio::runtime::Handle,
    rng: Mutex<StdRng>,
    network: Mutex<Network>,
    jobs: Jobs,
    rule_off: Mutex<Option<Rule>>,
}

/// Runs `test` with the seed in `NINES_SEED`, or else 1.
pub(crate) fn run<T>(test: impl AsyncFnOnce(World) -> T) -> T {
    run_seeded(std::env::var("NINES_SEED").map_or(1, |seed| seed.parse().unwrap()), test)
}

/// `test` is on a machine of its own, which is always on.
pub(crate) fn run_seeded<T>(seed: u64, test: impl AsyncFnOnce(World) -> T) -> T {
    // The test harness shows this if the test fails.
    println!("NINES_SEED={seed}");
    let mut builder = tokio::runtime::Builder::new_current_thread();
    #[cfg(tokio_unstable)]
    builder.rng_seed(tokio::runtime::RngSeed::from_bytes(&seed.to_le_bytes()));
    let runtime = builder.enable_time().start_paused(true).build().unwrap();
    runtime.block_on(async {
        let world = World(Arc::new(Shared {
            began: Instant::now(),
            runtime: runtime.handle().clone(),
            rng: StdRng::seed_from_u64(seed).into(),
            network: Network::new(seed).into(),
            jobs: Jobs::start(),
            rule_off: Mutex::default(),
        }));
        world.boot().host(test(world.clone())).await
    })
}

impl World {
    /// Switches a machine on. Its sockets may have any loopback address.
    pub(crate) fn boot(&self) -> Machine {
        Machine::new(self.clone())
    }

    pub(crate) fn elapsed(&self) -> Duration {
        self.0.began.elapsed()
    }

    /// Has each packet take `delay`, or with the chance `loss` never arrive.
    pub(crate) fn set_line(&self, delay: Duration, loss: f64) {
        let mut network = self.0.network.lock();
        (network.delay, network.loss) = (delay, loss);
    }

    /// Cuts these addresses off from all others, in place of any earlier split.
    pub(crate) fn split(&self, side: impl IntoIterator<Item = IpAddr>) {
        self.0.network.lock().side = side.into_iter().collect();
    }

    pub(crate) fn switch_off(&self, rule: Option<Rule>) {
        *self.0.rule_off.lock() = rule;
    }

    pub(super) fn rule_off(&self) -> Option<Rule> {
        *self.0.rule_off.lock()
    }

    /// A hash of the time, the ends and the length of every packet so far.
    pub(crate) fn trace(&self) -> blake3::Hash {
        self.0.network.lock().trace.finalize()
    }
}
