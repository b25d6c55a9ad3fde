//! T-Man gossip, by which each member learns of the candidates that suit it best.

use rand::Rng;
use rand::seq::{IndexedRandom, SliceRandom, index};

/// The paper's size for both pools.
const POOL: usize = 50;

/// A member, by its place in the population.
pub(super) type Member = usize;

/// A way for members to find partners among their candidates.
pub(super) trait Matcher {
    /// How much `member` wants `candidate`. More is better.
    fn score(&self, member: Member, candidate: Member) -> f64;
    /// One turn of `member`, whose `candidates` come best first.
    fn turn(&mut self, member: Member, candidates: &[Member]);
    /// The share of the time that `member`'s data is missing, as things stand.
    fn unavailability(&self, member: Member) -> f64;
}

/// Every member's pools.
pub(super) struct Overlay {
    /// A sample of the population, with the turn at which each entry was made.
    random: Vec<Vec<(Member, u64)>>,
    /// The best candidates seen, best first.
    metric: Vec<Vec<Member>>,
    turn: u64,
    seen: Seen,
}

impl Overlay {
    pub(super) fn new(members: usize, rng: &mut impl Rng) -> Self {
        let sample =
            |_| index::sample(rng, members, POOL.min(members)).iter().map(|m| (m, 0)).collect();
        Self {
            random: (0..members).map(sample).collect(),
            metric: vec![Vec::new(); members],
            turn: 0,
            seen: Seen { marks: vec![0; members], mark: 0 },
        }
    }

    /// Every member, in random order, gossips and then, if `matching`, takes a turn.
    pub(super) fn round(&mut self, matcher: &mut impl Matcher, matching: bool, rng: &mut impl Rng) {
        let mut order: Vec<Member> = (0..self.random.len()).collect();
        order.shuffle(rng);
        for member in order {
            self.exchange_samples(member, rng);
            let sample = self.random[member].iter().map(|entry| entry.0);
            self.keep_best(member, sample.collect(), matcher);
            if let Some(&best) = self.metric[member].first() {
                let (ours, theirs) = (self.metric[member].clone(), self.metric[best].clone());
                self.keep_best(best, [&ours[..], &[member]].concat(), matcher);
                self.keep_best(member, theirs, matcher);
            }
            if matching {
                matcher.turn(member, &self.metric[member]);
            }
        }
    }

    /// Both sides keep the newest entries of their two random pools.
    fn exchange_samples(&mut self, member: Member, rng: &mut impl Rng) {
        let Some(&(other, _)) = self.random[member].choose(rng) else { return };
        self.turn += 1;
        let fresh = [(member, self.turn), (other, self.turn)];
        let mut merged = [&fresh[..], &self.random[member], &self.random[other]].concat();
        merged.sort_by_key(|&(_, made)| std::cmp::Reverse(made));
        self.seen.clear();
        merged.retain(|&(member, _)| self.seen.insert(member));
        merged.truncate(POOL);
        self.random[member].clone_from(&merged);
        self.random[other].clone_from(&merged);
    }

    fn keep_best(&mut self, member: Member, offered: Vec<Member>, matcher: &impl Matcher) {
        self.seen.clear();
        self.seen.insert(member);
        let pool = &mut self.metric[member];
        let mut scored = Vec::with_capacity(pool.len() + offered.len());
        let distinct = pool.drain(..).chain(offered).filter(|&other| self.seen.insert(other));
        scored.extend(distinct.map(|other| (matcher.score(member, other), other)));
        scored.sort_by(|a, b| b.0.total_cmp(&a.0));
        pool.extend(scored.iter().take(POOL).map(|&(_, other)| other));
    }
}

/// A set of members that is emptied in constant time, since that happens at every exchange.
struct Seen {
    marks: Vec<u64>,
    mark: u64,
}

impl Seen {
    fn clear(&mut self) {
        self.mark += 1;
    }

    /// Whether `member` is new.
    fn insert(&mut self, member: Member) -> bool {
        std::mem::replace(&mut self.marks[member], self.mark) != self.mark
    }
}
