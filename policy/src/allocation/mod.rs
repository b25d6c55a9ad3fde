//! Divides a fixed capacity among whole replicas of files, after Ramabhadran and Pasquale (2007).
//!
//! Every member is offline with the same chance p, so a file with x replicas is missing with
//! chance p^x. A [`Problem`] asks for the replicas that make the mean over the files least.

mod optimum;

use rand::Rng;

use crate::Allocation;

/// The most files in one problem: about 400 MB of working memory.
pub const MAX_FILES: usize = 10_000_000;
/// The most files times units of capacity for the exact optimum: under 200 MB of tables.
const MAX_CELLS: u128 = 10_000_000;
/// The most choices that the exact optimum compares: about a second.
const MAX_STEPS: u128 = 500_000_000;

/// Why a problem has no answer.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Error {
    /// There are no files, or too many.
    #[error("there must be 1 to {MAX_FILES} files")]
    Files,
    /// A file has no size.
    #[error("file {0} (counting from 0) has size zero, so any number of its replicas would fit")]
    ZeroSize(usize),
    /// The chance of being offline is no probability.
    #[error("the unavailability must be between 0 and 1, not {0}")]
    Chance(f64),
    /// The exact optimum would take too long.
    #[error(
        "too large for `optimal`, which stops at {} million table cells or {} million steps: \
         use `greedy`, which comes close",
        MAX_CELLS / 1_000_000,
        MAX_STEPS / 1_000_000
    )]
    TooLarge,
}

/// Files that compete for a capacity.
#[derive(Clone, Copy, Debug)]
pub struct Problem<'a> {
    sizes: &'a [u64],
    capacity: u64,
    offline: f64,
}

impl<'a> Problem<'a> {
    /// Files of these `sizes`, on members that are each offline with chance `offline`.
    pub fn new(sizes: &'a [u64], capacity: u64, offline: f64) -> Result<Self, Error> {
        if !(1..=MAX_FILES).contains(&sizes.len()) {
            return Err(Error::Files);
        }
        if let Some(file) = sizes.iter().position(|&size| size == 0) {
            return Err(Error::ZeroSize(file));
        }
        if !(0.0..=1.0).contains(&offline) {
            return Err(Error::Chance(offline));
        }
        Ok(Self { sizes, capacity, offline })
    }

    /// The replicas of each file under a rule. They never exceed the capacity.
    pub fn replicas(&self, rule: Allocation) -> Vec<u64> {
        match self.shares(rule) {
            Some(shares) => shares.map(|(whole, _)| whole).collect(),
            None => self.greedy(),
        }
    }

    /// As [`Self::replicas`], but a share of 6.6 replicas becomes 7 with chance 0.6, so that the
    /// capacity is used in full on average, and sometimes exceeded. `Greedy` has no such form.
    pub fn randomized(&self, rule: Allocation, rng: &mut impl Rng) -> Option<Vec<u64>> {
        let round = |(whole, rest): (u64, f64)| whole + u64::from(rng.random_bool(rest));
        Some(self.shares(rule)?.map(round).collect())
    }

    /// The mean over the files of the chance that all of a file's replicas are offline.
    pub fn unavailability(&self, replicas: &[u64]) -> f64 {
        replicas.iter().map(|&count| self.missing(count)).sum::<f64>() / replicas.len() as f64
    }

    fn missing(&self, replicas: u64) -> f64 {
        self.offline.powf(replicas as f64)
    }

    /// The logarithm of the factor by which a replica cuts a file's unavailability.
    fn gain(&self) -> f64 {
        self.offline.ln().abs()
    }

    /// Each file's share in replicas, as a whole part and a rest, under the rules that have shares.
    fn shares(&self, rule: Allocation) -> Option<impl Iterator<Item = (u64, f64)>> {
        let (files, total) = match rule {
            Allocation::Greedy => return None,
            Allocation::Uniform => (self.sizes.len() as u128, 0),
            Allocation::Proportional => (0, self.sizes.iter().copied().map(u128::from).sum()),
        };
        let capacity = u128::from(self.capacity);
        Some(self.sizes.iter().map(move |&size| {
            let price = files * u128::from(size) + total;
            ((capacity / price) as u64, (capacity % price) as f64 / price as f64)
        }))
    }

    /// Adds the replica with the most benefit per byte, until the chosen one does not fit.
    ///
    /// A file's next replica is worth p^x / size, so the choices fall into rounds: a file joins at
    /// the round log(size) / log(1/p), and then gets one replica in each. Bisection finds the last
    /// round, and so the time does not depend on the capacity.
    fn greedy(&self) -> Vec<u64> {
        /// The steps within a round. They are coarse enough for true ties to survive rounding.
        const TURNS: u128 = 1 << 30;
        let smallest = self.sizes.iter().copied().min().unwrap_or(1) as f64;
        let entry = |&size| (size as f64 / smallest).ln() / self.gain() * TURNS as f64;
        let entries: Vec<u128> =
            self.sizes.iter().map(|size| entry(size).round() as u128).collect();
        let after = |rounds: u64| {
            entries.iter().map(move |entry| u128::from(rounds).saturating_sub(entry / TURNS) as u64)
        };
        let free_after = |rounds| {
            after(rounds).zip(self.sizes).try_fold(self.capacity, |free, (count, &size)| {
                free.checked_sub(count.checked_mul(size)?)
            })
        };
        let (mut rounds, mut free) = (0, self.capacity);
        for more in (0..u64::BITS).rev().map(|bit| 1 << bit) {
            if let Some(left) = free_after(rounds + more) {
                (rounds, free) = (rounds + more, left);
            }
        }
        let mut replicas: Vec<u64> = after(rounds).collect();
        let mut last_round: Vec<usize> =
            (0..entries.len()).filter(|&file| entries[file] / TURNS <= rounds.into()).collect();
        last_round.sort_by_key(|&file| (entries[file] % TURNS, self.sizes[file]));
        for file in last_round {
            let Some(left) = free.checked_sub(self.sizes[file]) else { break };
            free = left;
            replicas[file] += 1;
        }
        replicas
    }
}

#[cfg(test)]
mod tests;
