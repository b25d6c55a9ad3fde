//! Optimistic and Pragmatic Queries: members make and break agreements in pairs.

use super::tman::{Matcher, Member};

pub(super) struct Queries<'a> {
    uptimes: &'a [f64],
    storage: usize,
    /// Whether members ask those most like themselves, rather than the best.
    pragmatic: bool,
    partners: Vec<Vec<Member>>,
    /// Those who refused a member, dropped it or were dropped by it.
    taboo: Vec<Vec<Member>>,
}

impl<'a> Queries<'a> {
    pub(super) fn new(uptimes: &'a [f64], storage: usize, pragmatic: bool) -> Self {
        let lists = vec![Vec::new(); uptimes.len()];
        Self { uptimes, storage, pragmatic, partners: lists.clone(), taboo: lists }
    }

    /// The partner that `member` would have to drop to take another.
    fn to_drop(&self, member: Member) -> Option<Member> {
        let partners = &self.partners[member];
        let worst = partners.iter().min_by(|&&a, &&b| self.uptimes[a].total_cmp(&self.uptimes[b]));
        worst.copied().filter(|_| partners.len() >= self.storage)
    }

    fn wants(&self, member: Member, other: Member) -> bool {
        self.to_drop(member).is_none_or(|worst| self.uptimes[other] > self.uptimes[worst])
    }

    fn take(&mut self, member: Member, other: Member) {
        if let Some(worst) = self.to_drop(member) {
            for (a, b) in [(member, worst), (worst, member)] {
                self.partners[a].retain(|&partner| partner != b);
                self.taboo[a].push(b);
            }
        }
        self.partners[member].push(other);
    }
}

impl Matcher for Queries<'_> {
    fn score(&self, member: Member, candidate: Member) -> f64 {
        let theirs = self.uptimes[candidate];
        if self.pragmatic { -(self.uptimes[member] - theirs).abs() } else { theirs }
    }

    fn turn(&mut self, member: Member, candidates: &[Member]) {
        let worth_asking = |other: &&Member| {
            self.wants(member, **other)
                && !self.partners[member].contains(other)
                && !self.taboo[member].contains(other)
        };
        match candidates.iter().find(worth_asking) {
            Some(&other) if self.wants(other, member) => {
                self.take(member, other);
                self.take(other, member);
            }
            Some(&other) => self.taboo[member].push(other),
            None => {}
        }
    }

    fn unavailability(&self, member: Member) -> f64 {
        self.partners[member].iter().chain([&member]).map(|&m| 1.0 - self.uptimes[m]).product()
    }
}
