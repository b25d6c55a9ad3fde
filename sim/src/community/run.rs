//! Steps a community through time, one minute at a time.

use nines_policy::{Policy, Settings};
use rand::{Rng, seq::SliceRandom};

use super::{
    baselines,
    population::Population,
    replicators::{self, Replicator},
    time::{MINUTE, ROUND},
    world::World,
};

/// Who decides where rows go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    /// The nodes, by one of the shipped policies.
    Nodes(Policy),
    /// A central hill-climber that knows everything.
    Omni,
    /// The nodes, at random.
    Blind,
}

/// Runs a population to its end. `watch` sees it at the start of each round, with the time.
pub(crate) fn simulate(
    population: Population,
    settings: Settings,
    method: Method,
    rng: &mut impl Rng,
    mut watch: impl FnMut(&World, u64),
) -> World {
    let Population { start, end, .. } = population;
    let mut world = World::new(population, settings, rng);
    let mut replicators: Vec<_> = (0..world.nodes.len()).map(Replicator::new).collect();
    if method == Method::Omni {
        world.advance(start);
        world.refresh(start, false);
        baselines::omni(&mut world);
    }
    for now in (start..end).step_by(MINUTE as usize) {
        let was_online = world.online.clone();
        world.advance(now);
        if (now - start).is_multiple_of(ROUND) {
            world.refresh(now, false);
            world.keep_record(now);
            watch(&world, now);
            if let Method::Nodes(_) = method {
                replicators::begin_round(&mut replicators, &world);
            }
        }
        let mut online: Vec<usize> = (0..world.nodes.len()).filter(|&n| world.online[n]).collect();
        online.shuffle(rng);
        for &node in &online {
            if !was_online[node] {
                replicators[node].wake();
            }
            match method {
                Method::Nodes(_) => replicators[node].work(&mut world, rng),
                Method::Blind => baselines::blind(node, &mut world, &online, rng),
                Method::Omni => {}
            }
        }
    }
    world.refresh(end.max(start), true);
    world
}
