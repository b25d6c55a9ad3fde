//! The tickets of the eviction lottery of Cuenca-Acuna, Martin and Nguyen (2003).

use rand::Rng;

use crate::Nines;

/// The threshold is this many times the nines of the stored fragments' mean availability.
const THRESHOLD: f64 = 1.1;
/// The share of the tickets that all fragments get alike.
const EQUAL_SHARE: f64 = 0.2;

/// How the tickets are divided in one store.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tickets {
    /// Nines above which an incoming fragment is rejected, and a stored one gets more tickets.
    pub(crate) threshold: f64,
    each: f64,
    per_nine: f64,
}

impl Tickets {
    pub(crate) fn new(stored: impl ExactSizeIterator<Item = f64> + Clone) -> Self {
        let count = stored.len().max(1) as f64;
        let missing = |nines: f64| f64::from((-nines as f32 * std::f32::consts::LOG2_10).exp2());
        let mean = stored.clone().map(missing).sum::<f64>() / count;
        let threshold = THRESHOLD * Nines::from_unavailability(mean).get();
        let above: f64 = stored.map(|nines| (nines - threshold).max(0.0)).sum();
        if above > 0.0 {
            Self { threshold, each: EQUAL_SHARE / count, per_nine: (1.0 - EQUAL_SHARE) / above }
        } else {
            Self { threshold, each: 1.0 / count, per_nine: 0.0 }
        }
    }

    /// The chance that a fragment with these nines is drawn.
    pub(crate) fn chance(&self, nines: f64) -> f64 {
        self.each + self.per_nine * (nines - self.threshold).max(0.0)
    }

    /// Holds the lottery until no fragment is left, and gives their positions in the order drawn.
    pub(crate) fn draw_all(
        &self,
        stored: impl Iterator<Item = f64>,
        rng: &mut impl Rng,
    ) -> Vec<u32> {
        // Each waits for an exponential time, at the rate of its chance. Such times are positive, so
        // their bits sort as they do.
        let wait = |(nines, at): (f64, u32)| {
            let time = rng.random::<f32>().ln().abs() / self.chance(nines) as f32;
            u64::from(time.to_bits()) << 32 | u64::from(at)
        };
        let mut waits = Vec::from_iter(stored.zip(0..).map(wait));
        waits.sort_unstable();
        waits.into_iter().map(|wait| wait as u32).collect()
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    fn stored() -> [f64; 3] {
        [0.99, 0.9, 0.5].map(|up: f64| Nines::from_unavailability(1.0 - up).get())
    }

    #[test]
    fn the_papers_example_gives_its_chances() {
        let tickets = Tickets::new(stored().into_iter());
        assert_eq!(format!("{:.3}", tickets.threshold), "0.761");
        let chances = stored().map(|nines| tickets.chance(nines));
        assert_eq!(format!("{chances:.3?}"), "[0.737, 0.196, 0.067]");
    }

    #[test]
    fn tickets_are_equal_when_none_is_above_the_threshold() {
        assert_eq!(Tickets::new([2.0; 4].into_iter()).chance(2.0), 0.25);
    }

    #[test]
    fn draws_follow_the_tickets() {
        let tickets = Tickets::new(stored().into_iter());
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
        let mut drawn = [0.0; 3];
        for _ in 0..100_000 {
            drawn[tickets.draw_all(stored().into_iter(), &mut rng)[0] as usize] += 1e-5;
        }
        for (drawn, expected) in drawn.into_iter().zip([0.737f64, 0.196, 0.067]) {
            assert!((drawn - expected).abs() < 0.005, "{drawn} for {expected}");
        }
    }
}
