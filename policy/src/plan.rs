//! The plan for one blob: which rows to push where, or why it cannot be made safe.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{
    Assessment, Blob, Community, Nines, Placement, ROWS_NEEDED, Request, Width,
    rows::{Rows, SPREAD_UPTIME, Style},
};

/// Where the target is out of reach, rows that together add fewer nines than this are not stored.
const NEGLIGIBLE_NINES: f64 = 0.01;
/// A holder must download the blob to repair it, so it aims this many nines past the target, and
/// the next small loss needs no download.
const REPAIR_MARGIN: f64 = 0.2;
/// The share of a plan's rows that is not worth waiting for, if members online can take as many.
const STRAGGLERS: f64 = 0.15;
/// Among up to this many holders one row can matter much or not at all, so a plan checks that
/// each of its rows is needed.
const PRUNE_HOLDERS: usize = 32;

/// What to do for a blob now.
#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    /// Members that are online, each with the rows to add to what it has, best first.
    pub pushes: Vec<(usize, Width)>,
    /// `Spreading` exactly when there are pushes.
    pub outlook: Outlook,
}

/// Where a blob is heading.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outlook {
    /// It is safe, and there is nothing to push.
    Safe,
    /// There are rows to push.
    Spreading,
    /// It is as good as the community can make it now.
    Limited(Reason),
}

/// What would help a blob that is limited. It displays as advice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Reason {
    /// More members.
    Members,
    /// More of the members being online.
    Online,
    /// More space.
    Space,
    /// More uptime.
    Uptime,
    /// Space at another site.
    Site,
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Members => "too few members: invite more",
            Self::Online => "too few members are online: more rows are placed as they return",
            Self::Space => "too little space: raise the quota of some members, or invite more",
            Self::Uptime => "members are online too seldom: one that is always on would help most",
            Self::Site => "it depends on one site: a member with space must be online at another",
        })
    }
}

/// A plan before its outlook is worked out.
struct Draft {
    pushes: Vec<(usize, Width)>,
    /// How the blob stands with the rows that it gets by following a sibling.
    assessment: Assessment,
    /// Whether some rows are meant for members that are offline.
    waiting: bool,
}

/// What a plan sets out to reach.
#[derive(Clone, Copy)]
struct Goal {
    nines: Nines,
    losses: Option<usize>,
    survives_site: bool,
}

impl Goal {
    fn met_by(&self, assessment: &Assessment) -> bool {
        assessment.nines >= self.nines
            && assessment.losses >= self.losses
            && assessment.survives_site >= self.survives_site
    }

    /// As much of this goal as `best` shows to be within reach.
    fn lowered_to(self, best: &Assessment) -> Self {
        let nearly = Nines::new(best.nines.get() - NEGLIGIBLE_NINES);
        Self {
            nines: if best.nines >= self.nines { self.nines } else { nearly },
            losses: self.losses.min(best.losses),
            survives_site: best.survives_site,
        }
    }
}

impl Community {
    /// Plans all the rows that a blob still needs. Plan again after any refusal.
    pub fn plan(&self, request: &Request<'_>) -> Plan {
        let Draft { pushes, assessment, waiting } = self.draft_as_one_of_few(request);
        let outlook = if !pushes.is_empty() {
            Outlook::Spreading
        } else if assessment.safe {
            Outlook::Safe
        } else if waiting {
            Outlook::Limited(Reason::Online)
        } else {
            Outlook::Limited(self.reason(request, &assessment))
        };
        Plan { pushes, outlook }
    }

    /// The pushes of [`plan`](Self::plan), without the cost of finding out why there are none.
    pub(crate) fn pushes(&self, request: &Request<'_>) -> Vec<(usize, Width)> {
        self.draft_as_one_of_few(request).pushes
    }

    /// Among few holders, widening the others may help only if the one that pushes is widened too.
    /// Then it does its part of the publisher's plan, and the next in turn does the rest.
    fn draft_as_one_of_few(&self, request: &Request<'_>) -> Draft {
        let (mut draft, Blob { placement, publisher, .. }) = (self.draft(request), request.blob);
        let holders = placement.fragments().filter(|&(member, _)| self.counts(member));
        let is_stuck = draft.pushes.is_empty()
            && draft.assessment.losses < Some(self.tolerate())
            && placement.width(request.me) > 0
            && holders.count() <= self.tolerate() + 1;
        if let Some(me) = publisher.filter(|_| is_stuck) {
            draft.pushes = self.draft(&Request { me, ..*request }).pushes;
            draft.pushes.retain(|&(member, _)| member != request.me);
        }
        draft
    }

    fn draft(&self, request: &Request<'_>) -> Draft {
        let Blob { placement, target, .. } = request.blob;
        let followed = request.follow.map(|sibling| self.covering(request, sibling));
        let base = followed.as_ref().unwrap_or(placement);
        let assessment = self.assess(base, target);
        let wanted = (!assessment.safe).then(|| {
            let margin = if placement.width(request.me) > 0 { REPAIR_MARGIN } else { 0.0 };
            self.cheapest(request, base, Nines::new(target.get() + margin))
        });
        let mut pushes = additions(placement, wanted.as_ref().unwrap_or(base));
        let waiting = pushes.iter().any(|push| !self.peers[push.0].online);
        if let Some(wanted) = wanted.filter(|_| waiting) {
            pushes = additions(placement, &self.meanwhile(request, &wanted, &pushes));
        }
        Draft { pushes, assessment, waiting }
    }

    /// What to place now, when some of the `pushes` toward `wanted` are for members that are away.
    fn meanwhile(
        &self,
        request: &Request<'_>,
        wanted: &Placement,
        pushes: &[(usize, Width)],
    ) -> Placement {
        let Blob { placement, target, .. } = request.blob;
        let mut now = placement.clone();
        let online = pushes.iter().filter(|push| self.peers[push.0].online);
        online.for_each(|&(member, rows)| now.add(member, rows));
        // The last few members of a plan take the longest to come online, so members that are online
        // replace them if that takes no more rows.
        if now.rows() as f64 >= (1.0 - STRAGGLERS) * wanted.rows() as f64 {
            let instead = self.grow(request, &now, target, Style::FreeSpace);
            if instead.rows() <= wanted.rows() && self.assess(&instead, target).safe {
                return instead;
            }
        }
        // The nines can wait for a better member, but surviving a loss cannot.
        if self.losses_of(now.sources()) < Some(self.tolerate()) {
            return self.grow(request, &now, Nines::ZERO, Style::FreeSpace);
        }
        now
    }

    /// The blob's placement, widened to match `sibling` wherever that takes only free space.
    fn covering(&self, request: &Request<'_>, sibling: &Placement) -> Placement {
        let blob = request.blob;
        let mut placement = blob.placement.clone();
        for (member, rows) in sibling.fragments() {
            let (peer, held) = (&self.peers[member], placement.width(member));
            let excluded = member == request.me
                || Some(member) == blob.publisher
                || request.refused.contains(&member)
                || placement.hoarders.contains(&member);
            let fits = || blob.row_bytes.saturating_mul((rows - held) as u64) <= peer.free();
            if rows > held && !excluded && peer.online && peer.counts && peer.quota > 0 && fits() {
                placement.set_width(member, rows);
            }
        }
        placement
    }

    /// Grows `base` to `nines`. Rows crowd onto members that are always on, which is best for the
    /// nines but can take many rows to survive `tolerate` losses. Then a thinner spread is tried too.
    fn cheapest(&self, request: &Request<'_>, base: &Placement, nines: Nines) -> Placement {
        if request.resting {
            // Wide fragments are a poor use of the last free space, unless they end the need.
            let grown = self.grow(request, base, nines, Style::FreeSpace);
            let enough = self.assess(&grown, request.blob.target).safe
                || self.losses_of(base.sources()) < Some(self.tolerate());
            return if enough { grown } else { grown.narrowed(|at, _| base.width(at).max(1)) };
        }
        let plain = self.grow(request, base, nines, Style::Plain);
        let crowded = |(member, rows)| rows > 1 && self.uptime(member) > SPREAD_UPTIME;
        if self.tolerate() > 0 && plain.fragments().any(crowded) {
            let spread = self.grow(request, base, nines, Style::Spread);
            if spread.rows() < plain.rows() && self.assess(&spread, nines).safe {
                return spread;
            }
        }
        plain
    }

    /// `base` with the fewest further rows that make it safe, or as good as it can get.
    pub(crate) fn grow(
        &self,
        request: &Request<'_>,
        base: &Placement,
        nines: Nines,
        style: Style,
    ) -> Placement {
        let mut goal = Goal { nines, losses: Some(self.tolerate()), survives_site: true };
        let mut rows = Rows::new(self, request, base, style);
        // More rows never hurt, so the count is found by doubling and then halving. Every count
        // below `fewest` falls short, and `enough` does not.
        let mut fewest = 0;
        let mut count = ROWS_NEEDED.saturating_sub(base.rows()).max(1);
        let mut enough = loop {
            let reached = rows.reach(count);
            let assessment = self.assess(&rows.placement(reached), nines);
            if goal.met_by(&assessment) {
                break reached;
            }
            if reached < count {
                (goal, fewest) = (goal.lowered_to(&assessment), 0);
                break reached;
            }
            (fewest, count) = (count + 1, 2 * count);
        };
        while fewest < enough {
            let middle = fewest.midpoint(enough);
            if goal.met_by(&self.assess(&rows.placement(middle), nines)) {
                enough = middle;
            } else {
                fewest = middle + 1;
            }
        }
        let mut placement = rows.placement(enough);
        // A plan that only waits for members is made anew when they come, and pruning costs most.
        let acts_now =
            |push: &(usize, Width)| self.peers[push.0].online || style == Style::AllOnline;
        if self.peers.len() <= PRUNE_HOLDERS && additions(base, &placement).iter().any(acts_now) {
            self.prune(&mut placement, base, goal);
        }
        placement
    }

    /// Takes back the planned rows that the goal does not need, from the worst member up.
    fn prune(&self, placement: &mut Placement, base: &Placement, goal: Goal) {
        for place in (0..placement.holders.len()).rev() {
            let (member, width) = placement.holders[place];
            for rows in (base.width(member)..width.get()).rev() {
                let fewer = placement.narrowed(|m, width| if m == member { rows } else { width });
                if !goal.met_by(&self.assess(&fewer, goal.nines)) {
                    break;
                }
                match Width::new(rows) {
                    Some(width) => placement.holders[place].1 = width,
                    None => drop(placement.holders.remove(place)),
                }
            }
        }
    }

    /// What would help most, for a blob that no member online can improve.
    fn reason(&self, request: &Request<'_>, assessment: &Assessment) -> Reason {
        let Blob { placement, target, row_bytes, publisher, .. } = request.blob;
        let mut room_for = vec![ROWS_NEEDED; self.peers.len()];
        placement.sources().for_each(|(member, rows)| room_for[member] -= rows);
        publisher.into_iter().chain([request.me]).for_each(|member| room_for[member] = 0);
        let open = || self.peers.iter().enumerate().filter(|&(member, _)| room_for[member] > 0);
        let if_all_online = || self.grow(request, placement, target, Style::AllOnline);
        let short = |member: usize| {
            self.peers[member].free() < row_bytes.max(1).saturating_mul(room_for[member] as u64)
                || request.refused.contains(&member)
        };
        let durable = assessment.losses >= Some(self.tolerate());
        if open().any(|(member, peer)| !peer.online && !short(member))
            && (open().all(|(_, peer)| !peer.online) || if_all_online().rows() > placement.rows())
        {
            Reason::Online
        } else if !assessment.survives_site && durable {
            Reason::Site
        } else if open().any(|(member, _)| short(member)) {
            Reason::Space
        } else if !durable || open().next().is_none() {
            Reason::Members
        } else {
            Reason::Uptime
        }
    }
}

/// The rows that `to` has beyond `from`.
pub(crate) fn additions(from: &Placement, to: &Placement) -> Vec<(usize, Width)> {
    // A grown placement keeps the old holders in their places, which spares a search for each.
    let kept = from.holders.len() <= to.holders.len()
        && from.holders.iter().zip(&to.holders).all(|(old, new)| old.0 == new.0);
    let added = |(place, &(member, width)): (usize, &(usize, Width))| {
        let in_place = || from.holders.get(place).map_or(0, |old| old.1.get());
        let held = if kept { in_place() } else { from.width(member) };
        Some((member, Width::new(width.get().saturating_sub(held))?))
    };
    to.holders.iter().enumerate().filter_map(added).collect()
}
