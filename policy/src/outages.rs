//! Notices members going off together, as in a power cut, which no weekly profile foresees.
//!
//! It learns two things: the share of the time that an outage lasts, and each member's chance of
//! being taken by one. An estimate then weighs two cases, the usual one and an outage.

use std::{collections::BTreeMap, time::Duration};

use serde::{Deserialize, Serialize};

use crate::{HOURS_PER_WEEK, Member, hour_of_week};

/// Seconds over which old evidence fades.
const MEMORY: f64 = 30.0 * 86_400.0;
/// Two looks that are further apart, in seconds, say nothing of a sudden change.
const MAX_GAP: u64 = 1800;
/// Seconds after which those who are still off are only absent.
const MAX_LENGTH: u64 = 6 * 3600;
/// With a shorter history, a member's profile may not show its nights yet.
const MIN_HISTORY: Duration = Duration::from_secs(2 * 86_400);
/// A member whose profile falls below this share within the hour is expected to go.
const STAYING: f64 = 0.8;
/// An outage takes this many times as many members as usually go, and this share of all.
const MIN_EXCESS: f64 = 4.0;
const MIN_SHARE: f64 = 0.15;
/// Chance alone would make so many go at less than one look in e to this power.
const MIN_SURPRISE: f64 = 6.0;
/// In a member's own chance of being taken, the share that is usual weighs as so many outages.
const PRIOR_OUTAGES: f64 = 4.0;
/// Seconds of calm that are assumed beside those seen, so that one early outage is not the rule.
const PRIOR_CALM: f64 = 3.0 * 86_400.0;

/// What this node has seen of outages. The node may store it: the encoding starts with a version.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Outages {
    version: Version,
    /// The time of the last look, in seconds since 1970.
    last: u64,
    /// Seconds watched, and those of them in an outage.
    watched: f64,
    lasted: f64,
    /// How many outages there were, and the sum of the cubes of the shares that they took.
    count: f64,
    cubes: f64,
    /// By each member's key: the outages that it was online for, and those that took it.
    members: BTreeMap<u64, (f32, f32)>,
    /// The last look with no outage, and the keys of the members that were online then, in order.
    #[serde(skip)]
    calm: (u64, Vec<u64>),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
enum Version {
    #[default]
    V1,
}

impl Outages {
    /// Notes who is online at `now`, in seconds since 1970. Call it every few minutes, but not while
    /// this node may be the one that is cut off.
    pub fn look(&mut self, members: &[Member], now: u64) {
        let (before, (calm, was_online)) = (std::mem::replace(&mut self.last, now), &self.calm);
        let gap = now
            .checked_sub(before)
            .filter(|&gap| gap <= MAX_GAP && now.abs_diff(*calm) <= MAX_LENGTH);
        let is_witness = |member: &&Member| {
            let (then, hour) = (member.profile.at(hour_of_week(*calm)), hour_of_week(now));
            let stays = |hour: usize| member.profile.at(hour % HOURS_PER_WEEK) >= STAYING * then;
            was_online.binary_search(&member.key).is_ok()
                && member.profile.history() >= MIN_HISTORY
                && stays(hour)
                && stays(hour + 1)
        };
        let witnesses = Vec::from_iter(members.iter().filter(is_witness));
        let share = gap.and_then(|_| sudden_share(&witnesses, now.abs_diff(*calm)));
        let is_new = *calm == before;
        if let Some(gap) = gap.map(|gap| gap as f64) {
            self.fade((-gap / MEMORY).exp());
            self.watched += gap;
            self.lasted += if share.is_some() { gap } else { 0.0 };
        }
        match share {
            Some(share) if is_new => {
                (self.count, self.cubes) = (self.count + 1.0, self.cubes + share.powi(3));
                for member in witnesses {
                    let (seen, taken) = self.members.entry(member.key).or_default();
                    (*seen, *taken) = (*seen + 1.0, *taken + f32::from(member.absent.is_some()));
                }
            }
            Some(_) => {}
            None => {
                let online = members.iter().filter(|member| member.absent.is_none());
                self.calm = (now, online.map(|member| member.key).collect());
                self.calm.1.sort_unstable();
            }
        }
    }

    fn fade(&mut self, left: f64) {
        /// Outages that count for less are forgotten.
        const FAINT: f32 = 0.02;
        for sum in [&mut self.watched, &mut self.lasted, &mut self.count, &mut self.cubes] {
            *sum *= left;
        }
        self.members.retain(|_, (seen, taken)| {
            (*seen, *taken) = (*seen * left as f32, *taken * left as f32);
            *seen > FAINT
        });
        if self.members.is_empty() {
            (self.lasted, self.count, self.cubes) = (0.0, 0.0, 0.0);
        }
    }

    /// The share of the time that an outage lasts.
    pub fn share_of_time(&self) -> f64 {
        self.lasted / (self.watched + PRIOR_CALM)
    }

    /// The chance that an outage takes the member with this key. It leans on the share that outages
    /// take of all, in which the large ones weigh most, since they do most of the harm.
    pub(crate) fn exposure(&self, key: u64) -> f64 {
        let (seen, taken) = self.members.get(&key).copied().unwrap_or_default();
        let usual = (self.cubes / self.count.max(f64::MIN_POSITIVE)).cbrt();
        (f64::from(taken) + PRIOR_OUTAGES * usual) / (f64::from(seen) + PRIOR_OUTAGES)
    }
}

/// The share of `witnesses` that has gone within so many seconds, if that is too many for chance.
fn sudden_share(witnesses: &[&Member], seconds: u64) -> Option<f64> {
    let leaves = |member: &&Member| {
        -(-(seconds as f64) / member.profile.online_spell().as_secs_f64().max(1.0)).exp_m1()
    };
    let (all, usual) = (witnesses.len() as f64, witnesses.iter().map(leaves).sum::<f64>());
    let gone = witnesses.iter().filter(|member| member.absent.is_some()).count() as f64;
    // The exponent of the Chernoff bound on so many going by chance.
    let surprise = gone * (gone / usual).ln() - (gone - usual);
    let is_many = gone >= (MIN_EXCESS * usual).max(MIN_SHARE * all).max(2.0);
    (is_many && surprise > MIN_SURPRISE).then(|| gone / all)
}
