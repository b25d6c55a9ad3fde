//! Finds the smallest change to a community that would make a blob safe, by trying changes.

use crate::rows::{Rows, Style};
use crate::{Assessment, Blob, Community, Member, Profile, ROWS_NEEDED, Request, Settings};

/// Changes in one piece of advice. More would be no advice.
const MAX_REMEDIES: usize = 12;
/// Members that each kind of change is tried on.
const MAX_TRIED: usize = 8;
/// A change that adds fewer nines than this is not worth asking for.
const WORTHWHILE_NINES: f64 = 0.05;
/// What a new member is taken to be online, as it is by default.
const NEW_UPTIME: f64 = 0.5;
/// Bytes that are asked for beside a blob's rows, for what goes with them.
const SPARE_BYTES: u64 = 1 << 20;

/// One thing that people can do for a blob. The least trouble comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Remedy {
    /// This member comes online for long enough to take its rows.
    SwitchOn(usize),
    /// This member raises its quota to so many bytes.
    Lend(usize, u64),
    /// This member is left on.
    LeaveOn(usize),
    /// One more member joins, and lends so many bytes.
    Invite(u64),
    /// One of those that join is left on.
    LeaveNewOn,
}

impl Remedy {
    /// The uptime of a machine that is left on.
    pub const LEFT_ON: f64 = 0.99;

    /// The fewest and smallest that together let `blob` become safe. There are none if it can
    /// already, or if no few would do. `pusher` is the member that places its rows.
    pub fn find(members: &[Member], settings: Settings, pusher: usize, blob: Blob) -> Vec<Self> {
        let (trial, mut chosen) = (Trial { members, settings, pusher, blob }, Vec::new());
        loop {
            let now = trial.best_after(&chosen);
            if now.safe {
                return trial.pared(chosen);
            } else if chosen.len() == MAX_REMEDIES {
                return Vec::new();
            }
            chosen.push(trial.next(&chosen, &now));
        }
    }

    /// The first `old` of `members` were there before any remedy.
    fn apply(self, members: &mut Vec<Member>, old: usize) {
        match self {
            Self::SwitchOn(member) => members[member].absent = None,
            Self::Lend(member, quota) => members[member].quota = quota,
            Self::LeaveOn(member) => {
                let member = &mut members[member];
                (member.profile, member.absent) = (Profile::flat(Self::LEFT_ON), None);
            }
            Self::Invite(quota) => {
                members.push(Member::new(members.len() as u64, Profile::flat(NEW_UPTIME), quota))
            }
            Self::LeaveNewOn => {
                let new = (old..members.len()).find(|&it| members[it].profile.mean() <= NEW_UPTIME);
                new.into_iter().for_each(|member| Self::LeaveOn(member).apply(members, old));
            }
        }
    }
}

struct Trial<'a> {
    members: &'a [Member],
    settings: Settings,
    pusher: usize,
    blob: Blob<'a>,
}

impl Trial<'_> {
    /// How the blob stands with every row that there is free space for.
    fn best_after(&self, remedies: &[Remedy]) -> Assessment {
        let mut members = self.members.to_vec();
        remedies.iter().for_each(|remedy| remedy.apply(&mut members, self.members.len()));
        let (community, request) =
            (Community::new(&members, self.settings), Request::new(self.pusher, self.blob));
        let mut rows = Rows::new(&community, &request, self.blob.placement, Style::FreeSpace);
        let count = rows.reach(usize::MAX);
        community.assess(&rows.placement(count), self.blob.target)
    }

    fn room_for(&self, rows: usize) -> u64 {
        self.blob.row_bytes.saturating_mul(rows as u64).saturating_add(SPARE_BYTES)
    }

    fn lend(&self, member: usize, rows: usize) -> Remedy {
        Remedy::Lend(member, self.members[member].used.saturating_add(self.room_for(rows)))
    }

    /// The changes that members could make, the least trouble first.
    fn candidates(&self) -> Vec<Remedy> {
        let (members, placement) = (self.members, self.blob.placement);
        let held = |member| placement.sources().find(|it| it.0 == member).map_or(0, |it| it.1);
        let mut order = Vec::from_iter(0..members.len());
        order.sort_by(|&a, &b| members[b].profile.mean().total_cmp(&members[a].profile.mean()));
        order.sort_by_key(|&member| (member != self.pusher, ROWS_NEEDED - held(member)));
        let tried = |remedy: &dyn Fn(usize) -> Option<Remedy>| {
            Vec::from_iter(order.iter().filter_map(|&member| remedy(member)).take(MAX_TRIED))
        };
        let lend = |member: usize| {
            let Member { quota, used, .. } = members[member];
            let rows = ROWS_NEEDED - held(member);
            let is_short = quota.saturating_sub(used) / self.blob.row_bytes.max(1) < rows as u64;
            (is_short && member != self.pusher).then(|| self.lend(member, rows))
        };
        let switch_on = |member: usize| members[member].absent.map(|_| Remedy::SwitchOn(member));
        [tried(&switch_on), tried(&lend), tried(&|member| Some(Remedy::LeaveOn(member)))].concat()
    }

    /// The change that ends the need, or else the one that helps most. Survival comes before nines,
    /// and a new member last.
    fn next(&self, chosen: &[Remedy], now: &Assessment) -> Remedy {
        let tolerate = usize::from(self.settings.tolerate);
        let survival = |it: &Assessment| (it.losses.min(Some(tolerate)), it.survives_site);
        let is_durable = survival(now) == (Some(tolerate), true);
        let mut best = None;
        let untried = self.candidates().into_iter().filter(|it| !chosen.contains(it));
        for remedy in untried.chain([Remedy::LeaveNewOn]) {
            let then = self.best_after(&[chosen, &[remedy]].concat());
            let to_beat = best.as_ref().map_or(now, |(_, best)| best);
            let has_more_nines = then.nines.get() > to_beat.nines.get() + WORTHWHILE_NINES;
            if then.safe {
                return remedy;
            } else if survival(&then) > survival(to_beat) || is_durable && has_more_nines {
                best = Some((remedy, then));
            }
        }
        best.map_or(Remedy::Invite(self.room_for(ROWS_NEEDED)), |(remedy, _)| remedy)
    }

    /// Leaves out what later changes have made needless, and asks for no more space than it takes.
    fn pared(&self, mut chosen: Vec<Remedy>) -> Vec<Remedy> {
        for place in (0..chosen.len()).rev() {
            let less: Vec<_> = match chosen[place] {
                Remedy::Lend(member, _) => (1..ROWS_NEEDED).map(|n| self.lend(member, n)).collect(),
                _ => Vec::new(),
            };
            let with = |other: Option<Remedy>| {
                [&chosen[..place], other.as_slice(), &chosen[place + 1..]].concat()
            };
            let mut smaller = [None].into_iter().chain(less.into_iter().map(Some)).map(with);
            chosen = smaller.find(|it| self.best_after(it).safe).unwrap_or(chosen);
        }
        chosen.sort_unstable();
        chosen
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Nines, Placement, Width};

    const MB: u64 = 1_000_000;

    /// For a blob of 100 MB that member 0 has published or backed up.
    fn advice(members: &[Member], hoarders: &[usize], holders: &[usize]) -> Vec<Remedy> {
        let holders = holders.iter().map(|&holder| (holder, Width::FULL)).collect();
        let placement = &Placement { hoarders: hoarders.into(), holders };
        let (row_bytes, target) = (10 * MB, Nines::new(3.0));
        let blob = Blob { key: 0, row_bytes, target, publisher: Some(0), placement };
        Remedy::find(members, Settings::default(), 0, blob)
    }

    fn family(count: u64, uptime: f64) -> Vec<Member> {
        (0..count).map(|key| Member::new(key, Profile::flat(uptime), 1000 * MB)).collect()
    }

    #[test]
    fn five_copies_that_are_often_off_need_one_machine_left_on() {
        assert_eq!(advice(&family(5, 0.5), &[0], &[1, 2, 3, 4]), [Remedy::LeaveOn(0)]);
        // The owner of a backup has no copy, so leaving it on would not help.
        assert_eq!(advice(&family(6, 0.5), &[], &[1, 2, 3, 4, 5]), [Remedy::LeaveOn(1)]);
    }

    #[test]
    fn a_member_that_is_off_or_full_comes_before_a_new_one() {
        let mut members = family(3, 0.95);
        members[2].absent = Some(std::time::Duration::from_secs(60));
        assert_eq!(advice(&members, &[0], &[1]), [Remedy::SwitchOn(2)]);
        (members[2].absent, members[2].used) = (None, 990 * MB);
        assert_eq!(advice(&members, &[0], &[1]), [Remedy::Lend(2, 1090 * MB + SPARE_BYTES)]);
        assert_eq!(advice(&family(2, 0.99), &[0], &[1]), [Remedy::Invite(100 * MB + SPARE_BYTES)]);
        assert_eq!(advice(&family(3, 0.95), &[0], &[1]), []);
        let (new, on) = (Remedy::Invite(100 * MB + SPARE_BYTES), Remedy::LeaveNewOn);
        assert_eq!(advice(&family(1, 0.5), &[], &[]), [new, new, new, on, on]);
    }
}
