//! The best allocation, by dynamic programming over files and capacity.

use super::{Error, MAX_CELLS, MAX_STEPS, Problem};

impl Problem<'_> {
    /// The replicas with the least mean unavailability, or [`Error::TooLarge`] at once.
    pub fn optimum(&self) -> Result<Vec<u64>, Error> {
        let floor = self.fewest_in_optimum();
        let settled: u64 = self.sizes.iter().map(|size| size * floor).sum();
        let unit = self.sizes.iter().copied().fold(0, gcd);
        let capacity = u128::from((self.capacity - settled) / unit);
        if (capacity + 1) * self.sizes.len() as u128 > MAX_CELLS {
            return Err(Error::TooLarge);
        }
        // Any size above the capacity fits equally badly.
        let sizes = self.sizes.iter().map(|size| u128::from(size / unit).min(capacity + 1));
        if sizes.clone().map(|size| capacity * (capacity / size + 2) / 2).sum::<u128>() > MAX_STEPS
        {
            return Err(Error::TooLarge);
        }
        let sizes: Vec<usize> = sizes.map(|size| size as usize).collect();
        Ok(self.tabulate(&sizes, capacity as usize).into_iter().map(|more| floor + more).collect())
    }

    /// A number of replicas that the optimum gives every file: with fewer, one file alone would be
    /// missing more often than all of greedy's together. Taking these out first keeps the table
    /// small for any capacity, and its chances clear of underflow.
    fn fewest_in_optimum(&self) -> u64 {
        let greedy = self.greedy();
        let fewest = greedy.iter().copied().min().unwrap_or(0);
        let sum: f64 = greedy.iter().map(|count| self.missing(count - fewest)).sum();
        fewest.saturating_sub((sum.ln() / self.gain()).ceil() as u64)
    }

    fn tabulate(&self, sizes: &[usize], capacity: usize) -> Vec<u64> {
        let most = capacity / sizes.iter().copied().min().unwrap_or(1);
        let missing: Vec<f64> = (0..=most as u64).map(|count| self.missing(count)).collect();
        // The least summed unavailability of the files so far, for each capacity.
        let mut least = vec![0.0; capacity + 1];
        let mut choices = vec![0u32; sizes.len() * (capacity + 1)];
        for (&size, chosen) in sizes.iter().zip(choices.chunks_mut(capacity + 1)) {
            for room in (0..=capacity).rev() {
                let mut best = f64::INFINITY;
                for count in 0..=room / size {
                    let sum = least[room - count * size] + missing[count];
                    if sum <= best {
                        (best, chosen[room]) = (sum, count as u32);
                    }
                }
                least[room] = best;
            }
        }
        let mut room = capacity;
        let mut replicas = vec![0; sizes.len()];
        for (file, chosen) in choices.chunks(capacity + 1).enumerate().rev() {
            replicas[file] = chosen[room].into();
            room -= chosen[room] as usize * sizes[file];
        }
        replicas
    }
}

fn gcd(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { gcd(b, a % b) }
}
