//! Has each member push its needy files, by the calls into `policy` that a real node makes.

use nines_policy::{MAX_FRUITLESS, Placement, Request, SPREAD_INTERVAL, Width, backoff_rounds};
use rand::Rng;

use super::{ROUND, ground::Ground};

/// The most rows that a member offers in a minute.
const ROWS_PER_MINUTE: usize = 60;
/// Refusals after which the rest of a plan is dropped, and the file rests.
const MAX_REFUSALS: usize = 8;
/// A file that waits for members to come online is looked at ever less often, to save time, but at
/// least once in this many rounds.
const MAX_IDLE_ROUNDS: u32 = 18;

/// One attempt to place a file.
struct Job {
    file: usize,
    /// What gossip told, and what this attempt has added.
    placement: Placement,
    /// The pushes still to make, the next one last.
    pushes: Vec<(usize, Width)>,
    refused: Vec<usize>,
    /// How many of those refusals the plan knows of.
    heeded: usize,
    /// The plans made since a row was last placed.
    fruitless: u32,
    /// Whether it has given up on full members.
    resting: bool,
    placed: bool,
}

#[derive(Default)]
struct Replicator {
    /// The files to look at in this round, the neediest last.
    queue: Vec<usize>,
    /// Whether its own files have joined the queue in this round.
    listed: bool,
    job: Option<Job>,
    /// The bytes that it has pushed to each member since gossip last told of them.
    pushed: Vec<(usize, u64)>,
}

#[derive(Clone, Copy, Default)]
struct Rest {
    /// The round in which the file is next looked at.
    until: u64,
    /// How often it has rested after refusals, since it was last safe.
    refused: u32,
    /// The rounds that it last waited because there was nothing to push.
    idle: u32,
}

impl Rest {
    fn after(&mut self, job: &Job, round: u64) {
        let rounds = if job.resting {
            self.refused += 1;
            backoff_rounds(self.refused - 1)
        } else {
            self.idle = if job.placed { 1 } else { (2 * self.idle).clamp(1, MAX_IDLE_ROUNDS) };
            self.idle
        };
        self.until = round + u64::from(rounds);
    }
}

/// The pushing side of every node.
pub(super) struct Replicators {
    nodes: Vec<Replicator>,
    rests: Vec<Rest>,
    round: u64,
}

impl Replicators {
    pub(super) fn new(ground: &Ground) -> Self {
        let nodes = ground.nodes.iter().map(|_| Replicator::default()).collect();
        Self { nodes, rests: vec![Rest::default(); ground.files.len()], round: 0 }
    }

    /// Begins a round: holders take up the needy files that no hoarder sees to, and each safe
    /// file has its daily chance to spread.
    pub(super) fn begin_round(&mut self, ground: &mut Ground) {
        self.round += 1;
        for node in &mut self.nodes {
            node.queue.clear();
            node.pushed.clear();
            node.listed = false;
        }
        let rounds = SPREAD_INTERVAL.as_secs() / ROUND;
        for at in 0..ground.files.len() {
            let file = &ground.files[at];
            let due = if file.safe {
                self.rests[at].refused = 0;
                at as u64 % rounds == self.round % rounds
            } else {
                file.published && self.rests[at].until <= self.round
            };
            if !due {
                continue;
            }
            let blob = file.blob(&file.known, ground.target);
            let hoarders = file.known.hoarders.iter().copied();
            let online = |&member: &usize| ground.online[member];
            let turn = |member| Some((member, ground.view.turn(member, &blob)?));
            let first = |(_, before): &(usize, usize)| *before == 0;
            let steward = hoarders.filter(online).filter_map(turn).find(first).or_else(|| {
                let holders = file.known.holders.iter().map(|held| held.0);
                holders.filter(online).map_while(turn).find(first)
            });
            // Hoarders list their needy files themselves, whenever in the round they come online.
            if let Some((member, _)) = steward
                && (file.safe || !file.known.hoarders.contains(&member))
            {
                self.nodes[member].queue.push(at);
            }
            if file.safe {
                ground.trim(at);
            }
        }
    }

    /// One minute of work by `me`, which is online.
    pub(super) fn work(&mut self, me: usize, ground: &mut Ground, rng: &mut impl Rng) {
        let node = &mut self.nodes[me];
        if !std::mem::replace(&mut node.listed, true) {
            let due =
                |&&file: &&usize| !ground.files[file].safe && self.rests[file].until <= self.round;
            node.queue.extend(ground.nodes[me].own.iter().filter(due));
            let priority = |&file: &usize| ground.files[file].priority;
            node.queue.sort_by(|a, b| priority(b).total_cmp(&priority(a)));
        }
        if node.job.is_none() && node.queue.is_empty() {
            return;
        }
        // All nodes share one view, so this node's own pushes are lent to it for the minute.
        for &(member, bytes) in &node.pushed {
            ground.view.set_used(member, ground.view.used(member) + bytes);
        }
        let mut budget = ROWS_PER_MINUTE;
        while let Some(mut job) =
            self.nodes[me].job.take().or_else(|| self.next_job(me, ground, rng))
        {
            if !self.carry_on(me, &mut job, &mut budget, ground, rng) {
                self.nodes[me].job = Some(job);
                break;
            }
            self.rests[job.file].after(&job, self.round);
        }
        for &(member, bytes) in &self.nodes[me].pushed {
            ground.view.set_used(member, ground.view.used(member) - bytes);
        }
    }

    fn next_job(&mut self, me: usize, ground: &Ground, rng: &mut impl Rng) -> Option<Job> {
        loop {
            let at = self.nodes[me].queue.pop()?;
            let file = &ground.files[at];
            let blob = file.blob(&file.known, ground.target);
            let backs_up = file.known.hoarders.is_empty() && file.content.publisher == me;
            let mine = backs_up || ground.view.turn(me, &blob) == Some(0);
            if !(mine && file.published) || self.rests[at].until > self.round {
                continue;
            }
            let request = Request { seed: rng.random(), ..Request::new(me, blob) };
            let mut pushes = if file.safe {
                ground.view.spread(&request)
            } else {
                ground.view.plan(&request).pushes
            };
            if file.safe && pushes.is_empty() {
                continue;
            }
            pushes.reverse();
            let (placement, refused) = (file.known.clone(), Vec::new());
            return Some(Job {
                file: at,
                placement,
                pushes,
                refused,
                heeded: 0,
                fruitless: 0,
                resting: false,
                placed: false,
            });
        }
    }

    /// Pushes until the job is done, and says so, or until the minute's budget is spent.
    fn carry_on(
        &mut self,
        me: usize,
        job: &mut Job,
        budget: &mut usize,
        ground: &mut Ground,
        rng: &mut impl Rng,
    ) -> bool {
        loop {
            let file = &ground.files[job.file];
            let Some(&(member, rows)) = job.pushes.last() else {
                if file.safe || job.resting || job.heeded == job.refused.len() {
                    return true;
                }
                job.fruitless += 1;
                job.resting = job.fruitless >= MAX_FRUITLESS || job.refused.len() >= MAX_REFUSALS;
                let request = Request::new(me, file.blob(&job.placement, ground.target));
                let (refused, resting) = (&job.refused[..], job.resting);
                let request = Request { seed: rng.random(), refused, resting, ..request };
                job.pushes = ground.view.plan(&request).pushes;
                job.pushes.reverse();
                job.heeded = job.refused.len();
                continue;
            };
            let Some(left) = budget.checked_sub(rows.get()) else { return false };
            *budget = left;
            job.pushes.pop();
            let (size, bytes) = (file.content.size, rows.get() as u64 * file.content.row_bytes());
            let rebuilds = job.placement.width(me) > 0;
            if !(ground.online[member]
                && ground.offer(member, (job.file, &job.placement), rows, rng))
            {
                job.refused.push(member);
                if job.refused.len().is_multiple_of(MAX_REFUSALS) {
                    job.pushes.clear();
                }
                continue;
            }
            if !std::mem::replace(&mut job.placed, true) && rebuilds {
                ground.sent += size;
            }
            job.placement.add(member, rows);
            job.fruitless = 0;
            self.nodes[me].pushed.push((member, bytes));
            ground.view.set_used(member, ground.view.used(member) + bytes);
        }
    }
}
