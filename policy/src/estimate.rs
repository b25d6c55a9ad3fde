//! The chance that a blob can be fetched.

use std::collections::{BTreeMap, BTreeSet};

use crate::{Community, HOURS_PER_WEEK, Nines, Placement, Policy, ROWS_NEEDED, Width};

/// Added to every hourly chance, far below `Nines::MAX`, to keep clear of slow subnormal numbers.
const FLOOR: f32 = 1e-25;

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
        if self.by_hour && placement.sources().any(|(member, _)| self.peers[member].hours.is_some())
        {
            self.estimate_by_hour(placement)
        } else {
            exact(placement.sources().map(|(member, rows)| (uptime(member), rows)))
        }
    }

    /// The exact sum for every hour of the week at once. Members keep the same hours, so they are
    /// independent only within an hour.
    fn estimate_by_hour(&self, placement: &Placement) -> Nines {
        let mut short = [[0f32; HOURS_PER_WEEK]; ROWS_NEEDED];
        short[0] = [1.0; HOURS_PER_WEEK];
        for (member, rows) in placement.sources() {
            let peer = &self.peers[member];
            let up = match &peer.hours {
                Some(hours) => hours,
                None => &[peer.uptime as f32; HOURS_PER_WEEK],
            };
            for n in (0..ROWS_NEEDED).rev() {
                let (fewer, rest) = short.split_at_mut(n);
                let from = if n >= rows { &fewer[n - rows] } else { &[0.0; HOURS_PER_WEEK] };
                step(&mut rest[0], from, up);
            }
        }
        let sum: f64 = short.as_flattened().iter().copied().map(f64::from).sum();
        Nines::from_unavailability(sum / HOURS_PER_WEEK as f64)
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

/// Takes one more member into the chance of one row count, for every hour.
fn step(to: &mut [f32; HOURS_PER_WEEK], from: &[f32; HOURS_PER_WEEK], up: &[f32; HOURS_PER_WEEK]) {
    for hour in 0..HOURS_PER_WEEK {
        to[hour] = to[hour] * (1.0 - up[hour]) + from[hour] * up[hour] + FLOOR;
    }
}
