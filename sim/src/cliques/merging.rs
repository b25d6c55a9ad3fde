//! Explicit Cliques and its time-slot form: two cliques meet, and divide their members anew.

use nines_policy::Partners;
use nines_policy::cliques::{Cliques, Hours, Presence, Uptime};

use super::tman::{Matcher, Member};

/// The cliques as they stand. Everyone starts alone.
pub(super) struct Merging<'a, P> {
    members: &'a [P],
    storage: usize,
    /// Each member's clique, under the name of that clique's first member.
    cliques: Vec<Vec<Member>>,
    /// What each member knows of its clique.
    views: Vec<View<P>>,
}

#[derive(Clone, Copy)]
struct View<P> {
    name: Member,
    size: usize,
    presence: P,
    /// The unavailabilities of the strongest member and of the weakest.
    range: (f64, f64),
}

impl<'a, P: Presence> Merging<'a, P> {
    pub(super) fn new(members: &'a [P], storage: usize) -> Self {
        let nobody = View { name: 0, size: 0, presence: P::NEVER, range: (0.0, 0.0) };
        let (cliques, views) = (vec![Vec::new(); members.len()], vec![nobody; members.len()]);
        let mut merging = Self { members, storage, cliques, views };
        (0..members.len()).for_each(|member| merging.form(vec![member]));
        merging
    }

    fn presence(&self, clique: impl IntoIterator<Item = Member>) -> P {
        clique.into_iter().fold(P::NEVER, |all, member| all.or(self.members[member]))
    }

    fn form(&mut self, clique: Vec<Member>) {
        let Some(&name) = clique.first() else { return };
        let own = clique.iter().map(|&member| self.members[member].unavailability());
        let range = (own.clone().fold(1.0, f64::min), own.fold(0.0, f64::max));
        let view = View {
            name,
            size: clique.len(),
            presence: self.presence(clique.iter().copied()),
            range,
        };
        clique.iter().for_each(|&member| self.views[member] = view);
        self.cliques[name] = clique;
    }

    /// One member acts for each clique.
    fn represents(&self, member: Member) -> bool {
        self.views[member].name == member
    }

    fn dissolve(&mut self, member: Member) -> Vec<Member> {
        std::mem::take(&mut self.cliques[self.views[member].name])
    }

    /// How well `other`'s clique would fill the room in `member`'s: best if the two become one, and
    /// not at all if it is full, since a merge would then leave as much room as before.
    fn fit(&self, member: Member, other: Member) -> f64 {
        let (ours, theirs) = (self.views[member].size, self.views[other].size);
        if ours > self.storage || ours + theirs <= self.storage + 1 {
            1.0
        } else if theirs <= self.storage {
            0.5
        } else {
            0.0
        }
    }

    /// What a merge would give: the members who most want each other, and the rest.
    fn divided(&self, member: Member, other: Member) -> [Vec<Member>; 2] {
        let all = [member, other].map(|one| &self.cliques[self.views[one].name][..]).concat();
        if all.len() <= self.storage + 1 {
            return [all, Vec::new()];
        }
        let presences: Vec<P> = all.iter().map(|&member| self.members[member]).collect();
        let selfish = Cliques::new(&presences, self.storage)
            .expect("members and storage")
            .by(Partners::Selfish);
        let mut better: Vec<Member> = selfish.iter().flatten().map(|&place| all[place]).collect();
        let worse = better.split_off(selfish[0].len().max(all.len() - self.storage - 1));
        [better, worse]
    }

    fn merge(&mut self, member: Member, other: Member) {
        let cliques = self.divided(member, other);
        self.dissolve(member);
        self.dissolve(other);
        cliques.into_iter().for_each(|clique| self.form(clique));
    }
}

impl Merging<'_, Uptime> {
    /// The paper's Algorithm 1: zero if a merge would change nothing.
    fn gain(&self, member: Member, other: Member) -> f64 {
        let (ours, theirs, full) = (self.views[member], self.views[other], self.storage + 1);
        if ours.name == theirs.name {
            0.0
        } else if ours.size < full {
            self.fit(member, other) * self.likeness(member, other)
        } else if theirs.range.0 >= ours.range.1
            || theirs.size == full && ours.range.0 >= theirs.range.1
        {
            0.0
        } else {
            ours.range.1.max(theirs.range.1) - ours.range.0.min(theirs.range.0)
        }
    }

    fn likeness(&self, member: Member, other: Member) -> f64 {
        1.0 - (self.members[member].unavailability() - self.members[other].unavailability()).abs()
    }
}

impl Matcher for Merging<'_, Uptime> {
    /// Among candidates with which a merge gains nothing now, the most alike are likeliest to gain later.
    fn score(&self, member: Member, candidate: Member) -> f64 {
        let gain = self.gain(member, candidate);
        if gain > 0.0 { gain } else { self.likeness(member, candidate) - 1.0 }
    }

    fn turn(&mut self, member: Member, candidates: &[Member]) {
        if !self.represents(member) {
            return;
        }
        if let Some(&best) = candidates.first().filter(|&&best| self.gain(member, best) > 0.0) {
            self.merge(member, best);
        }
    }

    fn unavailability(&self, member: Member) -> f64 {
        self.views[member].presence.unavailability()
    }
}

impl Merging<'_, Hours> {
    /// Whether the members of both cliques together would be covered for more hours, once the
    /// needless ones are sent away. Two cliques that cover the day only need to go on doing so.
    fn agree(&self, member: Member, other: Member) -> bool {
        let hours = |clique: &[Member]| {
            clique.len() as u32 * self.presence(clique.iter().copied()).beyond(Hours::NEVER)
        };
        let now = [member, other].map(|one| hours(&self.cliques[self.views[one].name]));
        let merged = self.divided(member, other);
        let day_long = |clique: &Vec<Member>| hours(clique) == Hours::DAY * clique.len() as u32;
        let complete = merged.iter().all(day_long);
        let then = merged.into_iter().flat_map(|clique| self.shed(clique));
        complete || then.map(|clique| hours(&clique)).sum::<u32>() > now.iter().sum()
    }

    /// What becomes of a clique when it sends away the members whose hours the others cover.
    fn shed(&self, mut clique: Vec<Member>) -> Vec<Vec<Member>> {
        let (whole, mut parts) = (self.presence(clique.iter().copied()), Vec::new());
        for place in (0..clique.len()).rev() {
            let others = clique.iter().copied().filter(|&other| other != clique[place]);
            if clique.len() > 1 && self.presence(others) == whole {
                parts.push(vec![clique.remove(place)]);
            }
        }
        parts.push(clique);
        parts
    }
}

impl Matcher for Merging<'_, Hours> {
    fn score(&self, member: Member, candidate: Member) -> f64 {
        let (ours, theirs) = (self.views[member], self.views[candidate]);
        let complete = |view: View<Hours>| view.presence.unavailability() == 0.0;
        // A clique that covers the day would shed any newcomer at once.
        if ours.name == theirs.name || complete(theirs) && !complete(ours) {
            0.0
        } else if !complete(ours) {
            let new_hours = self.members[candidate].beyond(ours.presence);
            self.fit(member, candidate) * f64::from(new_hours) / f64::from(Hours::DAY)
        } else {
            1.0 - ours.size.abs_diff(theirs.size) as f64 / ours.size.max(theirs.size) as f64
        }
    }

    fn turn(&mut self, member: Member, candidates: &[Member]) {
        if !self.represents(member) {
            return;
        }
        let mut wanted = candidates.iter().take_while(|&&other| self.score(member, other) > 0.0);
        if let Some(&best) = wanted.find(|&&other| self.agree(member, other)) {
            self.merge(member, best);
        }
        let clique = self.dissolve(member);
        self.shed(clique).into_iter().for_each(|part| self.form(part));
    }

    fn unavailability(&self, member: Member) -> f64 {
        self.views[member].presence.unavailability()
    }
}
