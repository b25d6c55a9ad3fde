//! The order in which a blob's next rows are placed: each where it is worth most for its price.

use std::{cmp::Ordering, collections::BinaryHeap};

use crate::{Community, Placement, Policy, ROWS_NEEDED, Request, Width, placement::mix, price};

// Scores are logarithms of worth over price, so each term below is the logarithm of a factor.

/// Breaks ties, so that publishers with the same view do not all pick the same members.
const JITTER: f32 = 0.05;
/// An offline member is waited for only if it is better by this much.
const WAITING: f32 = 0.35;
/// Where two members are online together less than this share of the time, waiting costs more in
/// proportion. Otherwise a publisher that is seldom online would never finish.
const MEETING: f32 = 0.1;
/// Space that must be won by eviction costs this much more than the costliest free space.
const EVICTION: f32 = 0.5;
/// Each refusal makes such space cost this much more, since eviction seems less likely to succeed.
const REFUSAL: f32 = 0.2;
/// A member at the publisher's site is this much better: its traffic stays local.
const NEARBY: f32 = 0.15;
/// Puts one class of rows before or after all others, whatever their worth and price.
const TIER: f32 = 1000.0;
/// How many of the best candidates are sorted at first. A blob seldom needs more, and sorting all is slow.
const SHORTLIST: usize = 64;
/// The most rows of one blob: 30 times its size, enough for three nines at 7% uptime.
const MAX_ROWS: usize = 300;
/// With `Style::Spread`, no member is taken to be online more than this.
pub(crate) const SPREAD_UPTIME: f64 = 0.9;

/// Which rows are considered, and how.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Style {
    /// Every member, at its estimated uptime.
    Plain,
    /// Even an always-on member may be lost, so its later rows are worth less.
    Spread,
    /// Only free space on members that are online.
    FreeSpace,
    /// As if every member that counts were online.
    AllOnline,
}

#[derive(Clone, Copy)]
struct Candidate {
    score: f32,
    member: u32,
    /// Its width so far, and the part of that which is only planned.
    width: u8,
    planned: u8,
}

impl Ord for Candidate {
    fn cmp(&self, other: &Self) -> Ordering {
        self.score.total_cmp(&other.score)
    }
}

impl PartialOrd for Candidate {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Candidate {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Candidate {}

/// The sequence of rows to add to a placement, worked out as far as it is read.
pub(crate) struct Rows<'a> {
    community: &'a Community,
    request: &'a Request<'a>,
    base: &'a Placement,
    style: Style,
    /// The publisher's clique, which is tried first.
    partners: &'a [usize],
    /// Whether targets are drawn at random and given one row each, as in the paper.
    random: bool,
    spread_worths: Option<[f32; ROWS_NEEDED]>,
    eviction_price: f32,
    /// The publisher's site.
    home: Option<usize>,
    /// The logarithm of the uptime below which this node seldom meets a member.
    seldom: f32,
    best: BinaryHeap<Candidate>,
    /// The candidates outside `best`, none of which scores above `cutoff`.
    rest: Vec<Candidate>,
    cutoff: f32,
    /// For each row so far, its member and that member's place among the holders.
    chosen: Vec<(usize, usize)>,
    /// `base` with every row chosen so far.
    grown: Placement,
    limit: usize,
}

impl<'a> Rows<'a> {
    pub(crate) fn new(
        community: &'a Community,
        request: &'a Request<'a>,
        base: &'a Placement,
        style: Style,
    ) -> Self {
        let peers = &community.peers;
        let mut widths = vec![0; peers.len()];
        let mut counted = 0;
        for (member, rows) in base.sources() {
            widths[member] = rows as u8;
            counted += rows * usize::from(peers[member].counts);
        }
        for &member in request.refused.iter().chain(&request.blob.publisher).chain([&request.me]) {
            widths[member] = ROWS_NEEDED as u8;
        }
        let mut rows = Self {
            community,
            request,
            base,
            style,
            partners: community.clique(request.blob.publisher.unwrap_or(request.me)),
            // One row each is of no use to a group too small to hold enough of them.
            random: community.settings.policy == Policy::Classic
                && peers.len() > ROWS_NEEDED + community.tolerate() + 1,
            spread_worths: (style == Style::Spread).then(|| price::worths(SPREAD_UPTIME)),
            eviction_price: community.top_price + EVICTION + REFUSAL * request.refused.len() as f32,
            home: request.blob.publisher.and_then(|publisher| peers[publisher].site),
            seldom: MEETING.ln() - peers[request.me].log_uptime,
            best: BinaryHeap::new(),
            rest: Vec::new(),
            cutoff: f32::INFINITY,
            chosen: Vec::new(),
            grown: base.clone(),
            limit: MAX_ROWS.saturating_sub(counted),
        };
        let mut rest = Vec::with_capacity(peers.len());
        // After each refusal a different sample of the members is considered.
        for member in community.sample(request.seed.wrapping_add(request.refused.len() as u64)) {
            if let Some(candidate) = rows.candidate(member, widths[member], 0) {
                rest.push(candidate);
            }
        }
        rows.rest = rest;
        rows
    }

    /// The next row on `member`, if it could take one.
    #[inline(always)]
    fn candidate(&self, member: usize, width: u8, planned: u8) -> Option<Candidate> {
        let (peer, blob) = (&self.community.peers[member], &self.request.blob);
        let reachable = peer.online
            || self.style == Style::AllOnline
            || (peer.awaited && self.style != Style::FreeSpace);
        if !(reachable && peer.counts) || usize::from(width) >= ROWS_NEEDED {
            return None;
        }
        let bytes = blob.row_bytes.saturating_mul(u64::from(planned) + 1);
        let fits = bytes <= peer.free();
        // A full member mostly refuses, so one that is offline is not waited for.
        // A sampled community has others to ask, so there no holder evicts to widen a fragment.
        let may_evict = peer.online
            && !peer.shedding
            && self.style != Style::FreeSpace
            && (width == 0 || !self.community.is_large());
        if !fits && !may_evict {
            return None;
        }
        if peer.quota == 0 || blob.row_bytes.saturating_mul(u64::from(width) + 1) > peer.quota {
            return None;
        }
        let luck = chance(self.request.seed, peer.key);
        let candidate = |score| Candidate { score, member: member as u32, width, planned };
        if self.random {
            return (width == 0).then(|| candidate(luck + f32::from(fits)));
        }
        let worths = self.spread_worths.as_ref().filter(|_| peer.uptime > SPREAD_UPTIME);
        let mut score = worths.unwrap_or(&self.community.worths[member])[usize::from(width)];
        let waiting = WAITING + (self.seldom - peer.log_uptime).max(0.0);
        score += JITTER * luck - if peer.online { 0.0 } else { waiting };
        if fits {
            // A budget of 1.3 is one row of every blob, and a second of three blobs in ten.
            let in_budget = f32::from(width) + chance(!blob.key, peer.key) < peer.row_budget;
            let price = price::price(peer.slope, peer.used.saturating_add(bytes));
            score -= if in_budget { price } else { price::beyond_budget(price) };
            score += if self.partners.contains(&member) { TIER } else { 0.0 };
        } else {
            // The more of a store must be freed, the less likely it is to have the victims.
            score -= price::price(peer.slope, bytes);
            // Widening through eviction trades a first row for a later one, which is worth less.
            score -= self.eviction_price + if width > 0 { TIER } else { 0.0 };
        }
        if peer.site.is_some() && peer.site == self.home {
            score += NEARBY;
        }
        Some(candidate(score))
    }

    fn pop(&mut self) -> Option<Candidate> {
        while !self.rest.is_empty() && self.best.peek().is_none_or(|top| top.score < self.cutoff) {
            let keep = self.rest.len().saturating_sub(SHORTLIST);
            self.cutoff = self.rest.select_nth_unstable(keep).1.score;
            self.best.extend(self.rest.drain(keep..));
        }
        self.best.pop()
    }

    /// The best candidate outside the site that the blob depends on, or else the best of all.
    fn pop_for_sites(&mut self) -> Option<Candidate> {
        let Some(site) = self.community.fatal_site(self.grown.sources()) else { return self.pop() };
        let mut inside = Vec::new();
        let outside = loop {
            match self.pop() {
                Some(next) if self.community.peers[next.member as usize].site == Some(site) => {
                    inside.push(next);
                }
                next => break next,
            }
        };
        self.best.extend(inside);
        outside.or_else(|| self.pop())
    }

    /// Works out the first `count` rows, and says how many there are.
    pub(crate) fn reach(&mut self, count: usize) -> usize {
        while self.chosen.len() < count.min(self.limit) {
            let Some(next) = self.pop_for_sites() else { break };
            let member = next.member as usize;
            let holders = &self.grown.holders;
            let known = (next.width > 0).then(|| holders.iter().position(|held| held.0 == member));
            let place = known.flatten().unwrap_or(holders.len());
            widen(&mut self.grown, member, place);
            self.chosen.push((member, place));
            self.best.extend(self.candidate(member, next.width + 1, next.planned + 1));
        }
        self.chosen.len().min(count)
    }

    /// The base with the first `count` rows. New holders follow the old, best first.
    pub(crate) fn placement(&self, count: usize) -> Placement {
        let mut holders = Vec::with_capacity(self.base.holders.len() + count);
        holders.extend_from_slice(&self.base.holders);
        let mut placement = Placement { hoarders: self.base.hoarders.clone(), holders };
        for &(member, place) in &self.chosen[..count] {
            widen(&mut placement, member, place);
        }
        placement
    }
}

/// A number from 0 to 1 that depends only on the two keys.
fn chance(a: u64, b: u64) -> f32 {
    (mix(a, b) >> 40) as i32 as f32 / (1 << 24) as f32
}

fn widen(placement: &mut Placement, member: usize, place: usize) {
    match placement.holders.get_mut(place) {
        Some((_, width)) => *width = Width::new(width.get() + 1).unwrap_or(Width::FULL),
        None => placement.holders.push((member, Width::ONE)),
    }
}
