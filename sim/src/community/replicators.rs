//! Drives each member's scheduler, and carries out its steps in the simulated world.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use nines_policy::{
    Assessment, Blob, Community, Placement,
    scheduler::{self, Alike, Push, Refusals, Scheduler, Step},
};
use rand::Rng;

use super::{
    time::{MINUTE, ROUND},
    world::{File, World},
};

/// The most rows that a member offers in a minute: the speed of its line.
const ROWS_PER_MINUTE: usize = 60;
/// The gossip interval that schedulers are told, in seconds. They allow two for news to arrive, and
/// here it arrives within a round.
const GOSSIP_INTERVAL: u64 = ROUND / 2;

/// The level of a store changes fast only at first, so looks at it grow this far apart.
const MAX_LOOK_GAP: Duration = Duration::from_secs(3600);

/// A file is one blob, in a group of its own.
#[derive(Clone, Copy)]
struct Contract {
    file: usize,
    key: u64,
    size: u64,
}

impl scheduler::Contract for Contract {
    type Id = usize;

    fn id(&self) -> usize {
        self.file
    }

    fn size(&self) -> u64 {
        self.size
    }

    fn group(&self) -> u64 {
        self.key
    }

    fn is_part(&self) -> bool {
        false
    }
}

/// What one member knows: what gossip told at the last round, and what it has seen since.
struct View<'a> {
    world: &'a World,
    me: usize,
    seen: &'a BTreeMap<usize, Placement>,
}

impl View<'_> {
    /// A file as a pass takes it.
    fn group(&self, at: usize) -> [Alike<Contract>; 1] {
        let (World { view, target, .. }, file) = (self.world, &self.world.files[at]);
        let contract = Contract { file: at, key: file.key, size: file.content.size };
        let seen = self.seen.get(&at);
        let assessment = seen.map_or(file.assessment, |seen| view.assess(seen, *target));
        [Alike::new(vec![contract], seen.unwrap_or(&file.known).clone(), assessment)]
    }
}

impl scheduler::View<Contract> for View<'_> {
    fn community(&self) -> &Community {
        &self.world.view
    }

    fn me(&self) -> usize {
        self.me
    }

    fn placement(&self, &Contract { file, .. }: &Contract) -> Placement {
        self.seen.get(&file).unwrap_or(&self.world.files[file].known).clone()
    }

    fn blob<'a>(&self, contract: &Contract, placement: &'a Placement) -> Blob<'a> {
        self.world.files[contract.file].blob(placement, self.world.target)
    }

    fn is_staged(&self, contract: &Contract) -> bool {
        let file = &self.world.files[contract.file];
        file.staged && file.content.publisher == self.me
    }

    fn fragment_bytes(&self, contract: &Contract) -> u64 {
        let file = &self.world.files[contract.file];
        file.truth.width(self.me) as u64 * file.content.row_bytes()
    }
}

/// A step that pushes rows. It may take more than one minute.
struct Transfer {
    file: usize,
    pushes: Vec<Push>,
    /// How many of the pushes have been offered.
    offered: usize,
    refusers: Vec<usize>,
    /// Whether the sender has the whole file. A holder must download it first.
    has_file: bool,
}

/// The pushing side of one member.
pub(super) struct Replicator {
    me: usize,
    scheduler: Scheduler<Contract>,
    refusals: Refusals<Contract>,
    /// How long it has been online. A real node's clock, too, stands still while its machine sleeps.
    clock: Duration,
    /// When it next looks at the level of its store.
    next_look: Duration,
    transfer: Option<Transfer>,
    /// The files that its passes go through in this round.
    files: Vec<usize>,
    /// Where the files are that it has pushed in this round.
    seen: BTreeMap<usize, Placement>,
    /// The bytes that it has pushed to each member in this round.
    pushed: Vec<(usize, u64)>,
    /// The files for which it found nothing to do, and the world's arrivals at the time. It plans for
    /// them again once another member has come online, or they are due.
    idle: (BTreeSet<usize>, u64),
}

/// Begins a round, in which gossip has told everyone of all earlier pushes.
///
/// A real node's pass goes through all its blobs, which is too slow for a thousand members on one
/// core. Here it leaves out the files for which it could find nothing to do, and the safe files that
/// are not [due](super::world::File::due).
pub(super) fn begin_round(replicators: &mut [Replicator], world: &World) {
    for replicator in replicators.iter_mut() {
        replicator.files.clear();
        replicator.seen.clear();
        replicator.pushed.clear();
        replicator.idle.0.retain(|&at| !world.files[at].due);
    }
    for (at, file) in world.files.iter().enumerate() {
        if file.staged {
            replicators[file.content.publisher].files.push(at);
        } else {
            for_each_actor(file, world, |member| replicators[member].files.push(at));
        }
    }
}

/// Names the members whose pass might find something to do for `file`.
fn for_each_actor(file: &File, world: &World, mut act: impl FnMut(usize)) {
    let (view, blob) = (&world.view, file.blob(&file.known, world.target));
    let (hoarders, holders) = (file.known.hoarders.iter().copied(), file.known.holders.iter());
    let mut online = holders.clone().map(|held| held.0).filter(|&holder| world.online[holder]);
    if !file.assessment.safe {
        // Either all the holders that are online have a turn, or none has.
        if online.next().and_then(|holder| view.turn(holder, &blob)).is_some() {
            holders.for_each(|held| act(held.0));
        }
        hoarders.for_each(act);
    } else if file.due
        && let Some(&(widest, width)) = holders.clone().max_by_key(|held| held.1)
        && width.get() > 1
    {
        // If the widest fragment has no surplus none has, and only the first in turn may spread it.
        if view.surplus(widest, &blob) > 0 {
            holders.for_each(|held| act(held.0));
        } else {
            online
                .find(|&holder| view.turn(holder, &blob) == Some(0))
                .into_iter()
                .for_each(&mut act);
        }
        hoarders.for_each(act);
    }
}

impl Replicator {
    pub(super) fn new(me: usize) -> Self {
        let [round, gossip] = [ROUND, GOSSIP_INTERVAL].map(Duration::from_secs);
        Self {
            me,
            scheduler: Scheduler::new(round, gossip),
            refusals: Refusals::default(),
            clock: Duration::ZERO,
            next_look: Duration::ZERO,
            transfer: None,
            files: Vec::new(),
            seen: BTreeMap::new(),
            pushed: Vec::new(),
            idle: Default::default(),
        }
    }

    /// A member that comes online hears from the others.
    pub(super) fn wake(&mut self) {
        self.scheduler.hear_news();
    }

    /// One minute of work by a member that is online.
    pub(super) fn work(&mut self, world: &mut World, rng: &mut impl Rng) {
        let now = self.clock;
        self.clock += Duration::from_secs(MINUTE);
        // All members share one view, so this member's own pushes count in it just for the minute.
        for &(member, bytes) in &self.pushed {
            world.view.set_used(member, world.view.used(member) + bytes);
        }
        if self.scheduler.next_pass() <= now {
            self.keep_level(world, now);
            let view = View { world, me: self.me, seen: &self.seen };
            let published = self.files.iter().filter(|&&at| world.files[at].published);
            // Quotas never change here, so no store is ever over its own.
            self.scheduler.pass(&view, published.map(|&at| view.group(at)), 0, now);
            self.scheduler.end_pass(&mut self.refusals, now);
        }
        let mut rows_left = ROWS_PER_MINUTE;
        while let Some(mut transfer) = self.transfer.take().or_else(|| self.next(world, now)) {
            if !self.send(&mut transfer, &mut rows_left, world, rng) {
                self.transfer = Some(transfer);
                break;
            }
            let view = View { world, me: self.me, seen: &self.seen };
            let answers = (transfer.pushes.len(), &transfer.refusers[..]);
            self.scheduler.pushed(transfer.file, answers, &view, &mut self.refusals, now);
        }
        for &(member, bytes) in &self.pushed {
            world.view.set_used(member, world.view.used(member) - bytes);
        }
    }

    /// Looks at its store now and then, and leaves out the files that are far enough ahead.
    fn keep_level(&mut self, world: &World, now: Duration) {
        if self.next_look <= now {
            self.refusals.see_store(&world.view, world.held(self.me));
            self.next_look = now + (now / 4).min(MAX_LOOK_GAP);
        }
        let aim = self.refusals.aim(&world.view, world.target);
        if aim < world.target {
            let tolerate = Some(usize::from(world.view.settings().tolerate));
            let lags = |it: &Assessment| it.nines < aim || it.losses < tolerate;
            let has_job = |it: &File| it.staged || it.assessment.safe || lags(&it.assessment);
            self.files.retain(|&at| has_job(&world.files[at]));
        }
    }

    /// Takes steps until one of them pushes rows. The others take no time.
    fn next(&mut self, world: &mut World, now: Duration) -> Option<Transfer> {
        if self.idle.1 != world.arrivals {
            self.idle = (BTreeSet::new(), world.arrivals);
        }
        loop {
            let job = self.scheduler.next_job()?;
            let (file, view) = (job.contract().file, View { world, me: self.me, seen: &self.seen });
            if self.idle.0.contains(&file) {
                continue;
            }
            match self.scheduler.start(job, &view, &self.refusals, now) {
                None => _ = self.idle.0.insert(file),
                Some(Step::Push(pushes)) => {
                    let stored = &world.files[file];
                    let has_file = stored.staged || stored.truth.hoarders.contains(&self.me);
                    let refusers = Vec::new();
                    return Some(Transfer { file, pushes, offered: 0, refusers, has_file });
                }
                Some(Step::Narrow) => {
                    if let Some(rows) = world.narrow(self.me, file) {
                        self.scheduler.narrowed(file, rows, now);
                    }
                }
                Some(Step::Unstage) => world.unstage(file),
                Some(step) => unreachable!("{step:?} is only for a store that is over its quota"),
            }
            self.scheduler.finish(file);
        }
    }

    /// Offers rows until the transfer is complete, and says so, or until no rows are left.
    fn send(
        &mut self,
        transfer: &mut Transfer,
        rows_left: &mut usize,
        world: &mut World,
        rng: &mut impl Rng,
    ) -> bool {
        let at = transfer.file;
        let placement = self.seen.entry(at).or_insert_with(|| world.files[at].known.clone());
        while let Some(&Push { member, held, rows, .. }) = transfer.pushes.get(transfer.offered) {
            let Some(left) = rows_left.checked_sub(rows.get()) else { return false };
            (*rows_left, transfer.offered) = (left, transfer.offered + 1);
            if !world.online[member] {
                continue;
            }
            let (file, really_held) = (&world.files[at], world.files[at].truth.width(member));
            let (size, bytes) = (file.content.size, rows.get() as u64 * file.content.row_bytes());
            if really_held != held {
                // The member takes nothing, and answers with what it has.
                placement.set_width(member, really_held);
            } else if world.offer(member, (at, placement), rows, rng) {
                if !std::mem::replace(&mut transfer.has_file, true) {
                    world.sent += size;
                }
                placement.set_width(member, held + rows.get());
                self.pushed.push((member, bytes));
                world.view.set_used(member, world.view.used(member) + bytes);
            } else {
                transfer.refusers.push(member);
            }
        }
        true
    }
}
