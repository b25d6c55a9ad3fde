//! A model of a students' computer lab, whose machines are on for a day and then off for several.

use rand::Rng;
use rand_distr::{Beta, Exp1};

use crate::{community::time::DAY, trace::Session};

pub(super) const MACHINES: usize = 150;
pub(super) const WEEK: u64 = 7 * DAY;
/// The first Monday of 1970, where the model's time begins.
pub(super) const MONDAY: u64 = 4 * DAY;
const HOUR: f64 = 3600.0;
/// The opening hours from Monday to Saturday.
const OPEN: [(f64, f64); 6] =
    [(8.5, 20.0), (8.5, 20.0), (8.5, 20.0), (8.5, 20.0), (8.5, 20.0), (9.0, 14.5)];
/// Mean hours until a machine that is used that day is switched on, of a session, and of a break
/// while it runs another system.
const FIRST_USE: f64 = 2.0;
const SESSION: f64 = 6.0;
const BREAK: f64 = 1.0;
/// Both parameters of the Beta distribution of a machine's chance to be used on a day. Its median
/// of a half gives the lab's median uptime of 13%.
const POPULARITY: f64 = 4.0;

/// One machine's sessions over some weeks.
pub(super) fn sessions(weeks: u64, rng: &mut impl Rng) -> Vec<Session> {
    let popularity = rng.sample(Beta::new(POPULARITY, POPULARITY).expect("both are positive"));
    let mut sessions = Vec::new();
    for day in 0..7 * weeks {
        let Some(&(opens, closes)) = OPEN.get(day as usize % 7) else { continue };
        if !rng.random_bool(popularity) {
            continue;
        }
        let at = |hour: f64| MONDAY + day * DAY + (hour * HOUR) as u64;
        let mut hours = |mean: f64| mean * rng.sample::<f64, _>(Exp1);
        let mut on = opens + hours(FIRST_USE);
        while on < closes {
            let off = (on + hours(SESSION)).min(closes);
            sessions.push((at(on), at(off)));
            on = off + hours(BREAK);
        }
    }
    sessions
}

/// A machine's disk: half have 10 GB, a tenth 20 GB, and the rest 40 GB.
pub(super) fn quota(machine: usize) -> u64 {
    let gigabytes = match machine % 10 {
        0..5 => 10,
        5 => 20,
        _ => 40,
    };
    gigabytes * 1_000_000_000
}
