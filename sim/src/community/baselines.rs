//! Two baselines that no node runs, to measure the real policies against: one knows everything, and
//! one knows nothing. Like the paper's, both give a member at most one row of a file.

use std::{cmp::Reverse, collections::BinaryHeap};

use nines_policy::Width;
use rand::{Rng, seq::IndexedRandom};

use super::world::World;

/// The climb stops this many nines past the target, where the paper's figures for it end.
const HEADROOM: f64 = 1.0;
/// Rows that a blind member pushes in a minute. It cannot tell when to stop, and this is enough
/// to turn every store over within the week.
const BLIND_ROWS_PER_MINUTE: usize = 5;

/// Places all rows at once: the least available file gets the next one, on the most available
/// member with room, and among equals on the one with the most room.
pub(super) fn omni(world: &mut World) {
    let uptimes: Vec<f64> = (0..world.nodes.len()).map(|node| world.view.uptime(node)).collect();
    let mut ranked: Vec<usize> = (0..uptimes.len()).collect();
    ranked.sort_by(|&a, &b| uptimes[b].total_cmp(&uptimes[a]));
    // Nines are never negative, so their bits sort as they do.
    let entry = |world: &World, file: usize| {
        Reverse((world.view.estimate(&world.files[file].truth).get().to_bits(), file))
    };
    let mut neediest: BinaryHeap<_> = (0..world.files.len()).map(|f| entry(world, f)).collect();
    let mut room: Vec<u64> = world.nodes.iter().map(|node| node.machine.quota).collect();
    let mut has = vec![usize::MAX; uptimes.len()];
    while let Some(Reverse((nines, file))) = neediest.pop() {
        if f64::from_bits(nines) >= world.target.get() + HEADROOM {
            break;
        }
        let (placement, bytes) = (&world.files[file].truth, world.files[file].content.row_bytes());
        let holders = placement.holders.iter().map(|held| &held.0);
        placement.hoarders.iter().chain(holders).for_each(|&node| has[node] = file);
        let mut open =
            ranked.iter().copied().filter(|&node| room[node] >= bytes && has[node] != file);
        let Some(best) = open.next() else { continue };
        let equals = open.take_while(|&node| uptimes[node] == uptimes[best]);
        let node = equals.fold(best, |a, b| if room[b] > room[a] { b } else { a });
        room[node] -= bytes;
        world.store(node, file, Width::ONE);
        neediest.push(entry(world, file));
    }
}

/// One minute in which `me` pushes random files to random members, which evict at random.
pub(super) fn blind(me: usize, world: &mut World, online: &[usize], rng: &mut impl Rng) {
    for _ in 0..BLIND_ROWS_PER_MINUTE {
        let (Some(&file), Some(&node)) = (world.nodes[me].own.choose(rng), online.choose(rng))
        else {
            return;
        };
        let (placement, content) = (&world.files[file].truth, &world.files[file].content);
        let has = placement.hoarders.contains(&node) || placement.width(node) > 0;
        if !has && content.row_bytes() <= world.nodes[node].machine.quota {
            while world.lacking(node, file, Width::ONE) > 0 {
                world.drop_any(node, rng);
            }
            world.store(node, file, Width::ONE);
        }
    }
}
