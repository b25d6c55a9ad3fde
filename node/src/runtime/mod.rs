//! The one door to time, randomness, tasks, threads and sockets. `clippy.toml` shuts the others.
//!
//! In a test, a `simulation` can stand behind it. Real nodes then run in one thread, on a virtual
//! clock and an in-memory network.
#![allow(clippy::disallowed_methods, reason = "this is where they belong")]

mod boot;
pub(crate) mod buffer;
pub(crate) mod child;
mod clock;
pub(crate) mod local;
mod plain_udp;
pub(crate) mod router;
mod rule;
mod signal;
#[cfg(test)]
pub(crate) mod simulation;
mod task;
pub(crate) mod udp;
pub(crate) mod watch;
mod worker;
pub(crate) mod write_behind;

pub(crate) use boot::{Boot, boot};
pub(crate) use clock::{Instant, is_past, sleep, sleep_until, timeout, timeout_at, unix_millis};
use rand::distr::{Distribution, StandardUniform};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
pub(crate) use rule::Rule;
pub(crate) use signal::Signal;
pub(crate) use task::{Bridge, background, blocking, job, pause, spawn, spawn_blocking, spawn_in};
pub(crate) use worker::{Reports, Worker, Workers, next_look, next_pass};

/// A generator that is good enough for keys.
pub(crate) fn rng() -> StdRng {
    #[cfg(test)]
    if let Some(machine) = simulation::current() {
        return machine.rng();
    }
    StdRng::from_rng(&mut rand::rng())
}

pub(crate) fn random<T>() -> T
where
    StandardUniform: Distribution<T>,
{
    rng().random()
}
