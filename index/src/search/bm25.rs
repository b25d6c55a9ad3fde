//! Okapi BM25, from counts that members can add up.

use serde::{Deserialize, Serialize};

use super::question::MAX_TERMS;
use crate::wire::at_most;

/// BM25's k1: how soon more uses of a term stop counting. This and `B` are the textbook values.
const K1: f64 = 1.2;
/// How far a card's length discounts its counts.
const B: f64 = 0.75;

/// The collection statistics that BM25 needs of a set of cards.
///
/// Copies of a card inflate every figure alike, so sums over members keep the right proportions.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Statistics {
    pub(super) cards: u64,
    /// The sum of their lengths.
    pub(super) length: u64,
    /// How many of them have each term of the query.
    #[serde(deserialize_with = "at_most::<_, _, MAX_TERMS>")]
    pub(super) having: Vec<u64>,
}

/// Scores cards for one query, by one set of statistics.
pub(super) struct Scorer {
    weights: Vec<f64>,
    mean_length: f64,
}

impl Statistics {
    pub(super) fn empty(terms: usize) -> Self {
        Self { cards: 0, length: 0, having: vec![0; terms] }
    }

    pub(super) fn add(&mut self, other: &Self) {
        self.cards = self.cards.saturating_add(other.cards);
        self.length = self.length.saturating_add(other.length);
        self.having
            .iter_mut()
            .zip(&other.having)
            .for_each(|(ours, theirs)| *ours = ours.saturating_add(*theirs));
    }

    pub(super) fn scorer(&self) -> Scorer {
        // This form of the inverse document frequency stays above zero for the commonest terms.
        let weight = |&having: &u64| {
            ((self.cards as f64 + 1.0) / (having.min(self.cards) as f64 + 0.5)).ln()
        };
        let mean_length = self.length.max(1) as f64 / self.cards.max(1) as f64;
        Scorer { weights: self.having.iter().map(weight).collect(), mean_length }
    }
}

impl Scorer {
    /// What `count` uses of the query's term number `term` add to a card of this `length`.
    pub(super) fn part(&self, term: usize, count: u32, length: u32) -> f64 {
        let half_at = K1 * (1.0 - B + B * f64::from(length) / self.mean_length);
        self.weights[term] * f64::from(count) * (K1 + 1.0) / (f64::from(count) + half_at)
    }

    /// The score of a card with these `counts` of the query's terms.
    pub(super) fn score(&self, counts: &[u32], length: u32) -> f64 {
        let present = counts.iter().enumerate().filter(|&(_, &count)| count > 0);
        present.map(|(term, &count)| self.part(term, count, length)).sum()
    }
}
