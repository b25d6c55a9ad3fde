//! Groups members into cliques that keep each other's data, after Rzadca, Datta and Buchegger (2010).
//!
//! A member's data is missing when its whole clique is offline. [`Cliques`] holds the methods, for
//! members known by their [`Uptime`] or by their [`Hours`]. A running node calls [`implied`].

mod error;
mod presence;

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use rand::{Rng, seq::SliceRandom};

pub use error::Error;
pub use presence::{Hours, Presence, Uptime};

use crate::Partners;

/// How many others share a member's clique in a running community.
///
/// Five partners with four rows each, twice the blob's size, can lose any two of their number and
/// still have ten rows. Six is also the smallest clique in which members that are online 70% of the
/// time can reach three nines. With the ten partners that one row each would need, a dozen members
/// could not be divided at all.
pub const PARTNERS: usize = 5;

/// The cliques that a directory implies, as indices into `members`, which are each an uptime and a
/// key that settles ties. Under [`Partners::Any`] all are in one clique.
///
/// The order of `members` does not matter, so nodes with the same directory agree. Uptimes count in
/// whole percent, so that slight drift does not regroup everyone.
pub fn implied(partners: Partners, members: &[(f64, u64)]) -> Vec<Vec<usize>> {
    let mut by_key: Vec<usize> = (0..members.len()).collect();
    by_key.sort_by_key(|&member| members[member].1);
    let rounded = |&member: &usize| Uptime::new((members[member].0 * 100.0).round() / 100.0);
    let uptimes: Vec<Uptime> = by_key.iter().map(rounded).collect();
    let Ok(cliques) = Cliques::new(&uptimes, PARTNERS) else { return Vec::new() };
    let restore = |clique: Vec<usize>| clique.into_iter().map(|place| by_key[place]).collect();
    cliques.by(partners).into_iter().map(restore).collect()
}

/// Members to be grouped. Every method gives each index once, and settles ties by index.
#[derive(Clone, Copy, Debug)]
pub struct Cliques<'a, P> {
    members: &'a [P],
    size: usize,
}

impl<'a, P: Presence> Cliques<'a, P> {
    /// Each of `members` can keep the data of `storage` others.
    pub fn new(members: &'a [P], storage: usize) -> Result<Self, Error> {
        match (members.len(), storage) {
            (0, _) => Err(Error::NoMembers),
            (_, 0) => Err(Error::NoStorage),
            _ => Ok(Self { members, size: storage.saturating_add(1) }),
        }
    }

    /// The grouping that a `partners` setting names. `Any` puts all in one clique.
    pub fn by(&self, partners: Partners) -> Vec<Vec<usize>> {
        let mut cliques = match partners {
            Partners::Any => vec![(0..self.members.len()).collect()],
            Partners::Equitable => self.equitable(),
            Partners::Selfish => self.one_by_one(VecDeque::pop_front, |_| self.size),
            // Each clique must first take in the weakest member left.
            Partners::Hybrid => self.one_by_one(VecDeque::pop_back, |left| self.even_size(left)),
        };
        cliques.iter_mut().for_each(|clique: &mut Vec<usize>| clique.sort_unstable());
        cliques
    }

    /// Cliques of even size, drawn at random.
    pub fn random(&self, rng: &mut impl Rng) -> Vec<Vec<usize>> {
        let mut order: Vec<usize> = (0..self.members.len()).collect();
        order.shuffle(rng);
        let mut cliques = vec![Vec::new(); order.len().div_ceil(self.size)];
        let count = cliques.len();
        order.iter().enumerate().for_each(|(member, lot)| cliques[lot % count].push(member));
        cliques
    }

    /// For each member, the share of the time that its whole clique is offline.
    pub fn unavailabilities(&self, cliques: &[Vec<usize>]) -> Vec<f64> {
        let mut missing = vec![1.0; self.members.len()];
        for clique in cliques {
            let chance = self.presence(clique).unavailability();
            clique.iter().for_each(|&member| missing[member] = chance);
        }
        missing
    }

    fn presence(&self, clique: &[usize]) -> P {
        clique.iter().fold(P::NEVER, |all, &member| all.or(self.members[member]))
    }

    /// The size that shares `members` out evenly among the fewest cliques.
    fn even_size(&self, members: usize) -> usize {
        members.div_ceil(members.div_ceil(self.size))
    }

    fn strongest_first(&self) -> VecDeque<usize> {
        let missing = |member: usize| self.members[member].unavailability();
        let mut order: Vec<usize> = (0..self.members.len()).collect();
        order.sort_by(|&a, &b| missing(a).total_cmp(&missing(b)));
        order.into()
    }

    fn take_best(&self, clique: P, left: &mut VecDeque<usize>) -> Option<usize> {
        left.remove(clique.best_partner(left.iter().map(|&member| self.members[member]))?)
    }

    /// The strongest members each start a clique, and then the worst-off clique with room chooses.
    fn equitable(&self) -> Vec<Vec<usize>> {
        let mut left = self.strongest_first();
        let founders = left.drain(..self.members.len().div_ceil(self.size));
        let mut cliques: Vec<Vec<usize>> = founders.map(|member| vec![member]).collect();
        let mut presences: Vec<P> = cliques.iter().map(|clique| self.presence(clique)).collect();
        // The bits of numbers that are not negative sort as the numbers do.
        let need = |presence: P, clique| (presence.unavailability().to_bits(), Reverse(clique));
        let mut open: BinaryHeap<_> =
            presences.iter().copied().zip(0..).map(|(p, i)| need(p, i)).collect();
        while let Some((_, Reverse(worst))) = open.pop() {
            let chosen = self.take_best(presences[worst], &mut left).or_else(|| left.pop_back());
            let Some(member) = chosen else { break };
            cliques[worst].push(member);
            presences[worst] = presences[worst].or(self.members[member]);
            if cliques[worst].len() < self.size {
                open.push(need(presences[worst], worst));
            }
        }
        cliques
    }

    /// Each clique in turn starts with a `founder`, and takes whom it wants most of those left.
    fn one_by_one(
        &self,
        founder: fn(&mut VecDeque<usize>) -> Option<usize>,
        size: impl Fn(usize) -> usize,
    ) -> Vec<Vec<usize>> {
        let (mut left, mut cliques) = (self.strongest_first(), Vec::new());
        while let Some(first) = founder(&mut left) {
            let (mut clique, mut presence) = (vec![first], self.members[first]);
            for _ in 1..size(left.len() + 1) {
                let Some(member) = self.take_best(presence, &mut left) else { break };
                clique.push(member);
                presence = presence.or(self.members[member]);
            }
            cliques.push(clique);
        }
        cliques
    }
}

#[cfg(test)]
mod tests;
