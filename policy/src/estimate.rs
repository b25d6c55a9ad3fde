//! The chance that a blob can be fetched.

use std::collections::{BTreeMap, BTreeSet};

use multiversion::multiversion;

use crate::community::Peer;
use crate::{Community, HOURS_PER_WEEK, Nines, Placement, Policy, ROWS_NEEDED, Width};

/// Added to every hourly chance, far below `Nines::MAX`, to keep clear of slow subnormal numbers.
const FLOOR: f32 = 1e-25;
/// Estimates below this many nines get only their share of a correction.
const CORRECTED_FROM: f64 = 2.0;

/// A chance for each hour of the week.
type Hours = [f32; HOURS_PER_WEEK];

/// Equation 1 of Cuenca-Acuna, Martin and Nguyen (2003): `holders` members of one row each, all
/// taken to have their mean `uptime`, beside hoarders with the given uptimes.
pub fn equation_one(hoarders: impl IntoIterator<Item = f64>, holders: usize, uptime: f64) -> Nines {
    let mut chance: f64 = hoarders.into_iter().map(|uptime| 1.0 - uptime).product();
    if holders >= ROWS_NEEDED {
        // The binomial terms from nine online down to none share the factor (1 − p)^(n − 9).
        let down = 1.0 - uptime;
        let (mut term, mut sum) = (1.0, 0.0);
        for online in 0..ROWS_NEEDED {
            sum = sum * down + term;
            term *= uptime * (holders - online) as f64 / (online + 1) as f64;
        }
        chance *= sum * down.powf((holders + 1 - ROWS_NEEDED) as f64);
    }
    Nines::from_unavailability(chance)
}

/// The exact nines of independent members, each given as its uptime and its rows. A hoarder is a
/// member with ten rows.
pub fn exact(sources: impl IntoIterator<Item = (f64, usize)>) -> Nines {
    // `short[n]` is the chance that exactly n rows are online so far.
    let mut short = [0.0; ROWS_NEEDED];
    short[0] = 1.0;
    for (up, rows) in sources {
        let (before, down) = (short, 1.0 - up);
        if rows == 1 {
            // By far the commonest width. With a constant shift the loop stays in registers.
            short[0] *= down;
            for n in 1..ROWS_NEEDED {
                short[n] = before[n] * down + before[n - 1] * up;
            }
        } else {
            for n in 0..ROWS_NEEDED {
                short[n] = before[n] * down + if n >= rows { before[n - rows] * up } else { 0.0 };
            }
        }
    }
    Nines::from_unavailability(short.iter().sum())
}

impl Community {
    /// The nines of a placement, by the community's policy.
    pub fn estimate(&self, placement: &Placement) -> Nines {
        let uptime = |member: usize| self.peers[member].uptime;
        if self.settings.policy == Policy::Classic {
            let (mut holders, mut rows, mut sum) = (0, 0, 0.0);
            for (member, width) in placement.fragments() {
                (holders, rows, sum) = (holders + 1, rows + width, sum + uptime(member));
            }
            // The paper knows no wide fragments.
            if holders == rows {
                let hoarders = placement.hoarders.iter().map(|&hoarder| uptime(hoarder));
                return equation_one(hoarders, holders, sum / holders.max(1) as f64);
            }
        }
        let usual = self.exact(placement, |_| 1.0);
        if self.outage == 0.0 && self.correction == 0.0 {
            return usual;
        }
        let mut chance = (1.0 - self.outage) * usual.unavailability();
        if self.outage > 0.0 {
            chance += self.outage * self.exact(placement, |peer| peer.spared).unavailability();
        }
        let nines = Nines::from_unavailability(chance).get();
        Nines::new(nines - self.correction * (nines / CORRECTED_FROM).min(1.0))
    }

    /// The exact sum, with each member's uptime multiplied by its `share`.
    fn exact(&self, placement: &Placement, share: impl Fn(&Peer) -> f64) -> Nines {
        let sources = || placement.sources().map(|(member, rows)| (&self.peers[member], rows));
        if !self.by_hour || sources().all(|(peer, _)| peer.hours.is_none()) {
            return exact(sources().map(|(peer, rows)| (peer.uptime * share(peer), rows)));
        }
        let source = |(peer, rows)| Source { peer, share: share(peer) as f32, rows };
        Nines::from_unavailability(missed_in_a_week(&Vec::from_iter(sources().map(source))))
    }

    /// The nines of fetching all of several blobs at one moment. It is exact when one placement
    /// is contained in all the others, and a lower bound otherwise.
    pub fn estimate_all<'a>(&self, placements: impl IntoIterator<Item = &'a Placement>) -> Nines {
        let distinct: BTreeSet<BTreeMap<usize, usize>> =
            placements.into_iter().map(|placement| placement.sources().collect()).collect();
        let Some(mut shared) = distinct.first().cloned() else { return Nines::MAX };
        let estimate = |rows: &BTreeMap<usize, usize>| {
            let mut placement = Placement::default();
            for (&member, &rows) in rows {
                match Width::new(rows) {
                    Some(Width::FULL) => placement.hoarders.push(member),
                    width => placement.holders.extend(width.map(|width| (member, width))),
                }
            }
            self.estimate(&placement)
        };
        for other in &distinct {
            for (member, rows) in &mut shared {
                *rows = other.get(member).map_or(0, |other| *other.min(rows));
            }
        }
        // Two bounds: all can be fetched whenever the rows that they share are online, and they
        // fail at most as often as if no two ever failed together.
        let apart: f64 = distinct.iter().map(|rows| estimate(rows).unavailability()).sum();
        Nines::new(estimate(&shared).get().max(Nines::from_unavailability(apart).get()))
    }
}

/// A member with some rows of a blob, which is online for this `share` of its usual time.
struct Source<'a> {
    peer: &'a Peer,
    share: f32,
    rows: usize,
}

impl Source<'_> {
    #[inline(always)]
    fn uptimes(&self) -> Hours {
        let mut hours = self.peer.hours.as_deref().map_or([self.peer.uptime as f32; _], |it| *it);
        hours.iter_mut().for_each(|uptime| *uptime *= self.share);
        hours
    }
}

/// The share of a week in which too few rows are online. Members keep the same hours, so they are
/// independent only within an hour.
///
/// Most of the time of planning goes here. Wider vectors do the same sums, and give the same bits.
#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
fn missed_in_a_week(sources: &[Source<'_>]) -> f64 {
    let mut short = too_few_rows(sources.iter().filter(|it| it.rows < ROWS_NEEDED));
    for whole in sources.iter().filter(|it| it.rows >= ROWS_NEEDED) {
        step(&mut short, &[0.0; HOURS_PER_WEEK], &whole.uptimes());
    }
    let sum: f64 = short.chunks(8).map(|some| f64::from(some.iter().sum::<f32>())).sum();
    sum / HOURS_PER_WEEK as f64
}

/// For each hour, the chance that these members have too few rows online.
#[inline(always)]
fn too_few_rows<'a>(sources: impl Iterator<Item = &'a Source<'a>> + Clone) -> Hours {
    let mut left: usize = sources.clone().map(|source| source.rows).sum();
    if left < ROWS_NEEDED {
        return [1.0; HOURS_PER_WEEK];
    }
    // `short[n]` is the chance that exactly n rows are online so far. Only the counts in `open`, a
    // set of bits, are worked on: those that can occur, and could still become enough.
    let (mut short, mut open) = ([[0.0; HOURS_PER_WEEK]; ROWS_NEEDED], 1u32);
    let mut lost = [0.0; HOURS_PER_WEEK];
    short[0] = [1.0; HOURS_PER_WEEK];
    for source in sources {
        let (up, rows, before) = (source.uptimes(), source.rows, open);
        (open, left) = (open | open << rows, left - rows);
        for n in (0..ROWS_NEEDED).rev().filter(|&n| open >> n & 1 == 1) {
            let (fewer, rest) = short.split_at_mut(n);
            let is_fed = n >= rows && before >> (n - rows) & 1 == 1;
            step(&mut rest[0], if is_fed { &fewer[n - rows] } else { &[0.0; HOURS_PER_WEEK] }, &up);
        }
        while let n = open.trailing_zeros() as usize
            && n + left < ROWS_NEEDED
        {
            lost.iter_mut().zip(&short[n]).for_each(|(lost, chance)| *lost += chance);
            open &= open - 1;
        }
    }
    lost
}

/// Takes one more member into the chance of one row count, for every hour.
#[inline(always)]
fn step(to: &mut Hours, from: &Hours, up: &Hours) {
    for hour in 0..HOURS_PER_WEEK {
        to[hour] = to[hour] * (1.0 - up[hour]) + from[hour] * up[hour] + FLOOR;
    }
}
