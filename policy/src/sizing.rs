//! How much space a community needs for its target, and what would help it most.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{Blob, Community, Member, Nines, Placement, Profile, ROWS_NEEDED, Request, Settings};

/// A machine that is always on still restarts, and loses its power or its line: four days a year.
const ALWAYS_ON: f64 = 0.99;
/// The quota for each row that a member has room for. It is so large that prices stay level.
const AMPLE_BYTES: u64 = 1 << 32;
/// A change that adds fewer nines than this is not worth advising.
const NOTICEABLE_NINES: f64 = 0.05;

/// What the placement rules make of a typical blob.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sizing {
    /// Its rows.
    pub rows: usize,
    /// The space that they take, as a multiple of its size.
    pub excess: f64,
    /// Its availability.
    pub nines: Nines,
    /// How many members it can lose for good.
    pub losses: usize,
    /// Whether it is safe. If not, this is the best that can be done.
    pub safe: bool,
}

/// A change that a community could make. It displays as advice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Change {
    /// Every quota is doubled.
    Space,
    /// A machine that is always on joins, and lends as much as the most generous member.
    AlwaysOn,
    /// The community grows by half. The newcomers are like its members, but only lend.
    Members,
}

/// How a community stands, and how it would after each [`Change`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Advice {
    /// As it is.
    #[serde(flatten)]
    pub now: Sizing,
    /// The bytes published, before coding.
    pub published: u64,
    /// The bytes lent.
    pub lent: u64,
    /// What each change would bring.
    pub changes: Vec<(Change, Sizing)>,
    /// The change that would help most, if any would help.
    pub help: Option<Change>,
}

impl Sizing {
    /// For this many `members`, publisher included, all with one `uptime` and space to spare.
    pub fn of_alike(members: usize, uptime: f64, settings: Settings) -> Self {
        let member = |key| Member::new(key, Profile::flat(uptime), 1);
        Self::of(&(0..members as u64).map(member).collect::<Vec<_>>(), settings)
    }

    /// For a blob of the publisher that is least online, when all blobs share every quota evenly.
    fn of(members: &[Member], settings: Settings) -> Self {
        let view = Community::new(members, settings);
        let mut order: Vec<usize> = (0..members.len()).collect();
        order.sort_by(|&a, &b| view.uptime(a).total_cmp(&view.uptime(b)));
        let publishes = order.iter().find(|&&member| members[member].published > 0);
        let Some(&publisher) = publishes.or(order.first()) else {
            return Self { rows: 0, excess: 0.0, nines: Nines::ZERO, losses: 0, safe: false };
        };
        order.retain(|&member| member != publisher && view.counts(member));
        let room = room(members, &order);
        let ready = |(member, &rows): (&Member, &usize)| {
            let quota = rows as u64 * AMPLE_BYTES;
            Member { quota, used: 0, published: 0, bandwidth: None, ..member.clone() }
        };
        let mut community =
            Community::new(&members.iter().zip(&room).map(ready).collect::<Vec<_>>(), settings);
        order.iter().for_each(|&member| community.set_online(member, true));

        let mut placement = Placement { hoarders: vec![publisher], holders: Vec::new() };
        let mut full = vec![publisher];
        // Like a node, it plans again when a member turns out to have too little room.
        loop {
            let (target, before) = (settings.target, placement.clone());
            let blob = Blob {
                key: 0,
                row_bytes: 1,
                target,
                publisher: Some(publisher),
                placement: &before,
            };
            let plan = community.plan(&Request { refused: &full, ..Request::new(publisher, blob) });
            let refusals = full.len();
            for (member, more) in plan.pushes {
                let wanted = before.width(member) + more.get();
                placement.set_width(member, wanted.min(room[member]));
                full.extend((wanted > room[member]).then_some(member));
            }
            if full.len() == refusals {
                break;
            }
        }
        let (assessment, rows) = (community.assess(&placement, settings.target), placement.rows());
        Self {
            rows,
            excess: rows as f64 / ROWS_NEEDED as f64,
            nines: assessment.nines,
            losses: assessment.losses.unwrap_or(0),
            safe: assessment.safe,
        }
    }

    /// Greater is better: first the losses survived, then the nines, then the space saved.
    fn merit(&self, settings: &Settings) -> impl Ord + use<> {
        let steps = self.nines.get().min(settings.target.get()) / NOTICEABLE_NINES;
        let saved = if self.safe { usize::MAX - self.rows } else { 0 };
        (self.safe, self.losses.min(settings.tolerate.into()), steps as u64, saved)
    }
}

/// The rows of each blob that each member has room for. Where the `lenders`, in order of uptime,
/// have room for only part of a row, the parts go to every so many of them.
fn room(members: &[Member], lenders: &[usize]) -> Vec<usize> {
    let row_bytes = (total(members, |member| member.published) as f64 / ROWS_NEEDED as f64)
        .max(f64::MIN_POSITIVE);
    let (mut room, mut spare) = (vec![0; members.len()], 1e-9);
    for &member in lenders {
        spare += (members[member].quota as f64 / row_bytes).min(ROWS_NEEDED as f64);
        (room[member], spare) = (spare as usize, spare.fract());
    }
    room
}

fn total(members: &[Member], bytes: fn(&Member) -> u64) -> u64 {
    members.iter().map(bytes).fold(0, u64::saturating_add)
}

impl Advice {
    /// Plans for the members of a real community, whether or not they are online just now.
    pub fn new(members: &[Member], settings: Settings) -> Self {
        let now = Sizing::of(members, settings);
        let after = |change: Change| (change, Sizing::of(&change.applied(members), settings));
        let changes = [Change::Space, Change::AlwaysOn, Change::Members].map(after).to_vec();
        // Of changes that help equally the first is chosen, since it is the least effort.
        let best = changes.iter().rev().max_by_key(|(_, sizing)| sizing.merit(&settings));
        let help = best.filter(|(_, sizing)| sizing.merit(&settings) > now.merit(&settings));
        Self {
            now,
            published: total(members, |member| member.published),
            lent: total(members, |member| member.quota),
            help: help.map(|&(change, _)| change),
            changes,
        }
    }
}

impl Change {
    fn applied(self, members: &[Member]) -> Vec<Member> {
        let mut changed = members.to_vec();
        match self {
            Self::Space => {
                changed.iter_mut().for_each(|member| member.quota = member.quota.saturating_mul(2))
            }
            Self::AlwaysOn => {
                let quota = members.iter().map(|member| member.quota).max().unwrap_or(0);
                changed.push(Member::new(u64::MAX, Profile::flat(ALWAYS_ON), quota));
            }
            Self::Members => {
                let mut models = members.to_vec();
                models.sort_by(|a, b| a.profile.mean().total_cmp(&b.profile.mean()));
                let like =
                    |model: &Member| Member::new(!model.key, model.profile.clone(), model.quota);
                changed.extend(models.iter().step_by(2).map(like));
            }
        }
        changed
    }
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Space => "twice the space",
            Self::AlwaysOn => "one machine that is always on",
            Self::Members => "half as many members again",
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn advice(members: u64, uptime: f64, quota: u64) -> Advice {
        let member =
            |key| Member { published: 1000, ..Member::new(key, Profile::flat(uptime), quota) };
        Advice::new(&(0..members).map(member).collect::<Vec<_>>(), Settings::default())
    }

    #[test]
    fn a_large_even_community_needs_the_rows_of_the_replication_paper() {
        for (uptime, rows, nines) in
            [(1.0 / 3.0, 59, 3.0001), (0.807, 18, 3.1959), (0.249, 83, 3.0634), (0.9, 14, 3.0348)]
        {
            let sizing = Sizing::of_alike(100, uptime, Settings::default());
            assert_eq!((sizing.rows, sizing.safe), (rows, true));
            assert!((sizing.nines.get() - nines).abs() < 1e-4, "{sizing:?}");
        }
    }

    #[test]
    fn too_few_members_do_their_best_and_are_not_called_safe() {
        let pair = Sizing::of_alike(2, 0.9, Settings::default());
        assert_eq!((pair.rows, pair.losses, pair.safe), (10, 1, false));
        assert!((pair.nines.get() - 2.0).abs() < 1e-9);
        for (members, uptime) in [(0, 0.5), (1, 1.0), (50, 0.0)] {
            assert!(!Sizing::of_alike(members, uptime, Settings::default()).safe);
        }
    }

    #[test]
    fn the_advice_names_what_is_lacking() {
        let cramped = advice(100, 0.5, 2000);
        assert_eq!((cramped.now.rows, cramped.help), (19, Some(Change::Space)));
        assert_eq!(advice(5, 0.5, 1_000_000).help, Some(Change::AlwaysOn));
        let six: Vec<_> = (0..6).map(|key| Member::new(key, Profile::flat(0.9), 1)).collect();
        let wary = Settings { tolerate: 8, ..Settings::default() };
        assert_eq!(Advice::new(&six, wary).help, Some(Change::Members));
        let settled = advice(30, 0.999, 1_000_000);
        assert_eq!((settled.now.safe, settled.help), (true, None));
    }
}
