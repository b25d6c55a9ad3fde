//! The true state of a simulated community, and what gossip last told its members of it.

use std::time::Duration;

use nines_policy::{
    Assessment, Blob, Community, Member, Nines, Outages, Placement, ROWS_NEEDED, Record, Settings,
    Store, Width,
};
use rand::Rng;

use super::{
    population::{Content, Machine, Population},
    time::{DAY, ROUND},
};

/// The most rounds between estimates of a file whose rows have not moved: three hours. Only a long
/// absence or a new profile can change the estimate, and both are slow.
const MAX_ESTIMATE_ROUNDS: usize = 18;
/// The most rounds between two times at which such a file is due: a day.
const MAX_DUE_ROUNDS: usize = 144;
/// The same where members limit their bandwidth, and rows move to those that have just come on: an hour.
const MAX_DUE_ROUNDS_IF_LIMITED: usize = 6;
/// How many such files are looked at in a round at least. So a community with no more files than
/// this looks at all of them every round, as real nodes do.
const FILES_PER_ROUND: usize = 32;

pub(crate) struct File {
    pub(crate) content: Content,
    pub(super) key: u64,
    row_bytes: u64,
    pub(crate) published: bool,
    /// Whether it is a backup that its publisher still keeps whole.
    pub(super) staged: bool,
    /// Where it really is.
    pub(super) truth: Placement,
    /// Where it was at the last round, which is what the members know.
    pub(super) known: Placement,
    pub(super) assessment: Assessment,
    /// Whether its members look at it in this round even if it is safe, to spread or narrow it.
    pub(super) due: bool,
    /// Whether its rows have moved since the last round.
    moved: bool,
    /// When it was last called safe.
    pub(super) promise: Option<Promise>,
    /// Whether it could be fetched at the last round.
    pub(super) is_available: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Promise {
    pub(super) time: u64,
    nines: Nines,
    /// Of a miss, by those nines.
    chance: f64,
    rows: usize,
}

impl File {
    fn renew_promise(&mut self, now: u64) {
        let Assessment { nines, safe, .. } = self.assessment;
        let last = self.promise.filter(|it| now < it.time + DAY);
        let made = |time| match last {
            Some(last) if last.nines == nines => Promise { time, ..last },
            _ => Promise { time, nines, chance: nines.unavailability(), rows: self.known.rows() },
        };
        self.promise = match last {
            _ if safe => Some(made(now)),
            // Rows that were evicted lower the promise, and are no fault of the estimate.
            Some(last) if self.due && self.known.rows() < last.rows => Some(made(last.time)),
            _ => last,
        };
    }

    #[inline]
    pub(super) fn blob<'a>(&self, placement: &'a Placement, target: Nines) -> Blob<'a> {
        let publisher = Some(self.content.publisher);
        Blob { key: self.key, row_bytes: self.row_bytes, target, publisher, placement }
    }
}

pub(crate) struct Node {
    pub(crate) machine: Machine,
    pub(crate) used: u64,
    /// The files that it hoards or backs up.
    pub(super) own: Vec<usize>,
    /// The files that it holds a fragment of. A dropped one stays in the list, with `false`, until
    /// `store` is built again, since `store` names fragments by their position.
    holds: Vec<(u32, bool)>,
    store: Option<Store>,
    /// The first of its sessions that is not over.
    session: usize,
    learned_at: u64,
}

pub(crate) struct World {
    pub(crate) nodes: Vec<Node>,
    pub(crate) files: Vec<File>,
    pub(super) online: Vec<bool>,
    /// How often a member has come online.
    pub(super) arrivals: u64,
    /// What the members last advertised, and the view that each of them builds from it.
    members: Vec<Member>,
    pub(super) view: Community,
    pub(super) target: Nines,
    /// The bytes moved so far.
    pub(super) sent: u64,
    /// What the members have seen. They share it, as they do their view.
    outages: Outages,
    record: Record,
    /// Nobody publishes before this time.
    start: u64,
}

impl World {
    pub(super) fn new(population: Population, settings: Settings, rng: &mut impl Rng) -> Self {
        let mut members = Vec::new();
        let mut nodes = Vec::new();
        let (start, first) = (population.start, population.first_look());
        for mut machine in population.machines {
            machine.learn(first);
            let member = Member::new(rng.random(), machine.profile.clone(), machine.quota);
            members.push(Member { bandwidth: machine.bandwidth, ..member });
            let (own, holds, learned_at) = (Vec::new(), Vec::new(), first);
            nodes.push(Node { machine, used: 0, own, holds, store: None, session: 0, learned_at });
        }
        let (online, view) = (vec![false; nodes.len()], Community::new(&members, settings));
        let unplaced = view.assess(&Placement::default(), settings.target);
        let mut files = Vec::new();
        for content in population.contents {
            let others = content.hoarders.iter().filter(|&&hoarder| hoarder != content.publisher);
            others.chain([&content.publisher]).for_each(|&node| nodes[node].own.push(files.len()));
            let truth = Placement { hoarders: content.hoarders.clone(), holders: Vec::new() };
            files.push(File {
                key: rng.random(),
                row_bytes: content.row_bytes(),
                staged: content.hoarders.is_empty(),
                content,
                published: false,
                known: truth.clone(),
                truth,
                assessment: unplaced,
                due: false,
                moved: true,
                promise: None,
                is_available: false,
            });
        }
        let (target, (outages, record)) = (settings.target, Default::default());
        let mut world = Self {
            nodes,
            files,
            online,
            arrivals: 0,
            members,
            view,
            target,
            sent: 0,
            outages,
            record,
            start,
        };
        for now in (first..start).step_by(ROUND as usize) {
            world.advance(now);
            world.look(now);
        }
        if population.model {
            (0..world.nodes.len()).for_each(|node| world.publish(node));
        }
        world
    }

    fn publish(&mut self, node: usize) {
        for &file in &self.nodes[node].own {
            let file = &mut self.files[file];
            if !file.published && file.content.publisher == node {
                file.published = true;
                self.members[node].published += file.content.size;
            }
        }
    }

    /// Switches machines on and off as their sessions say. Nodes find that out at once.
    pub(super) fn advance(&mut self, now: u64) {
        for at in 0..self.nodes.len() {
            let node = &mut self.nodes[at];
            let sessions = &node.machine.sessions;
            while sessions.get(node.session).is_some_and(|session| session.1 <= now) {
                node.session += 1;
            }
            let online = sessions.get(node.session).is_some_and(|session| session.0 <= now);
            let changed = online != std::mem::replace(&mut self.online[at], online);
            if online && (changed || now >= node.learned_at + DAY) {
                node.machine.learn(now);
                node.learned_at = now;
                self.members[at].profile.clone_from(&node.machine.profile);
            }
            if online && now >= self.start && self.members[at].published == 0 {
                self.publish(at);
            }
            if changed {
                self.view.set_online(at, online);
                self.arrivals += u64::from(online);
            }
        }
    }

    /// The members see who is online.
    fn look(&mut self, now: u64) {
        for (at, (node, member)) in self.nodes.iter_mut().zip(&mut self.members).enumerate() {
            node.store = None;
            member.used = node.used;
            let last = node.session.checked_sub(1).map(|last| node.machine.sessions[last].1);
            // A member never seen online counts as long gone, unless it advertises its habits.
            let known = !member.profile.offline_spell().is_zero();
            let absent =
                last.or(known.then_some(self.start.min(now))).map_or(u64::MAX, |last| now - last);
            member.absent = (!self.online[at]).then_some(Duration::from_secs(absent));
        }
        self.outages.look(&self.members, now);
    }

    /// A round of gossip: all learn what has happened. They estimate some files, or `everything`.
    pub(super) fn refresh(&mut self, now: u64, everything: bool) {
        self.look(now);
        let view = Community::new(&self.members, *self.view.settings());
        self.view = view.knowing(&self.outages, &self.record);
        let rounds = self.files.len().div_ceil(FILES_PER_ROUND);
        let is_limited = self.members.iter().any(|member| member.bandwidth.is_some());
        let due_rounds = if is_limited { MAX_DUE_ROUNDS_IF_LIMITED } else { MAX_DUE_ROUNDS };
        let (estimate_rounds, due_rounds) =
            (rounds.min(MAX_ESTIMATE_ROUNDS), rounds.min(due_rounds));
        for (at, file) in self.files.iter_mut().enumerate().filter(|(_, file)| file.published) {
            let moved = std::mem::take(&mut file.moved);
            if moved {
                file.known.holders.clone_from(&file.truth.holders);
            }
            let once_in = |rounds: usize| (at + (now / ROUND) as usize).is_multiple_of(rounds);
            file.due = moved || once_in(due_rounds);
            if file.due || once_in(estimate_rounds) || everything {
                file.assessment = self.view.assess(&file.known, self.target);
            }
        }
    }

    /// Looks at the files that were called safe within the last day.
    pub(super) fn keep_record(&mut self, now: u64) {
        let (mut files, mut promised, mut missed) = (0.0, 0.0, 0.0);
        for at in 0..self.files.len() {
            let is_available = self.files[at].published && self.available(&self.files[at]);
            let file = &mut self.files[at];
            file.is_available = is_available;
            file.renew_promise(now);
            if let Some(promise) = file.promise.filter(|it| now < it.time + DAY) {
                files += 1.0;
                promised += promise.chance;
                missed += f64::from(!is_available);
            }
        }
        if files > 0.0 {
            self.record.note((now, ROUND), promised / files, missed / files);
        }
    }

    /// The publisher and the assessment of each file that `node` holds a fragment of.
    pub(super) fn held(&self, node: usize) -> impl Iterator<Item = (usize, Assessment)> {
        let held = self.nodes[node].holds.iter().filter(|held| held.1);
        held.map(|held| &self.files[held.0 as usize])
            .map(|it| (it.content.publisher, it.assessment))
    }

    /// Whether a fetch of `file` would succeed now.
    pub(super) fn available(&self, file: &File) -> bool {
        let mut rows = 0;
        file.truth.hoarders.iter().any(|&hoarder| self.online[hoarder])
            || file.truth.holders.iter().any(|&(holder, width)| {
                rows += width.get() * usize::from(self.online[holder]);
                rows >= ROWS_NEEDED
            })
    }

    /// The bytes that `node` must free to take these rows.
    pub(super) fn lacking(&self, node: usize, file: usize, rows: Width) -> u64 {
        let node = &self.nodes[node];
        (node.used + rows.get() as u64 * self.files[file].row_bytes)
            .saturating_sub(node.machine.quota)
    }

    /// Stores rows for which there is room.
    pub(super) fn store(&mut self, node: usize, file: usize, rows: Width) {
        let (holder, stored) = (&mut self.nodes[node], &mut self.files[file]);
        let held = stored.truth.width(node);
        let added = rows.get().min(ROWS_NEEDED - held);
        if held == 0 {
            holder.holds.push((file as u32, true));
            stored.truth.holders.push((node, rows));
        } else {
            stored.truth.set_width(node, held + added);
        }
        stored.moved = true;
        holder.used += added as u64 * stored.row_bytes;
        self.sent += added as u64 * stored.row_bytes;
    }

    /// Drops rows of the fragment at `place` in the list of `node`, if its other holders confirm
    /// that they may go.
    fn drop_confirmed(&mut self, node: usize, place: usize, rows: usize) -> bool {
        let holder = &mut self.nodes[node];
        let (file, true) = holder.holds[place] else { return false };
        let file = &mut self.files[file as usize];
        let Some(keep) = file.truth.width(node).checked_sub(rows) else { return false };
        if !self.view.may_drop(node, &file.blob(&file.truth, self.target), keep) {
            return false;
        }
        file.truth.set_width(node, keep);
        file.moved = true;
        holder.used -= rows as u64 * file.row_bytes;
        holder.holds[place].1 = keep > 0;
        true
    }

    /// Offers rows to `node`, which judges them on what it knew at the last round and on the
    /// placement that comes with the offer.
    pub(super) fn offer(
        &mut self,
        node: usize,
        (file, placement): (usize, &Placement),
        rows: Width,
        rng: &mut impl Rng,
    ) -> bool {
        let lacking = self.lacking(node, file, rows);
        if lacking > 0 {
            let Self { nodes, files, view, target, .. } = self;
            let Node { holds, store, .. } = &mut nodes[node];
            let known = |&(file, _): &(u32, bool)| {
                let file = &files[file as usize];
                (file.blob(&file.known, *target), file.assessment.nines)
            };
            let store = store.get_or_insert_with(|| {
                holds.retain(|held| held.1);
                Store::new(view, node, holds.iter().map(known))
            });
            let offer = (&files[file].blob(placement, *target), rows);
            let Some(evictions) = store.admit(view, offer, lacking, |at| known(&holds[at]).0, rng)
            else {
                return false;
            };
            if !evictions
                .iter()
                .all(|victim| self.drop_confirmed(node, victim.fragment, victim.rows))
            {
                return false;
            }
        }
        self.store(node, file, rows);
        true
    }

    /// Has `node` give up its surplus rows of `file`, if the other holders confirm that they may go.
    pub(super) fn narrow(&mut self, node: usize, file: usize) -> Option<usize> {
        let stored = &self.files[file];
        let surplus = self.view.surplus(node, &stored.blob(&stored.truth, self.target));
        let place = self.nodes[node].holds.iter().position(|held| *held == (file as u32, true));
        let (place, width) = (place.filter(|_| surplus > 0)?, stored.truth.width(node));
        self.drop_confirmed(node, place, surplus);
        self.nodes[node].store = None;
        Some(self.files[file].truth.width(node)).filter(|&left| left < width)
    }

    /// Drops the publisher's copy of a backup, if the holders confirm that they can rebuild it.
    pub(super) fn unstage(&mut self, file: usize) {
        self.files[file].staged &= !self.available(&self.files[file]);
    }

    /// Drops a random fragment of `node`, even if its file is then lost.
    pub(super) fn drop_any(&mut self, node: usize, rng: &mut impl Rng) {
        let holder = &mut self.nodes[node];
        if let (file, true) = holder.holds.swap_remove(rng.random_range(0..holder.holds.len())) {
            let file = &mut self.files[file as usize];
            holder.used -= file.truth.width(node) as u64 * file.row_bytes;
            file.truth.set_width(node, 0);
            file.moved = true;
        }
    }
}
