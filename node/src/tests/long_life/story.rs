//! What befalls a community, drawn from a seed before anything runs.

use std::fmt;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

/// The first members have people at them. The others only hold.
pub(super) const USERS: usize = 2;
/// In a story with a shared folder, the first members edit it.
pub(super) const EDITORS: usize = 3;
const HOURS: u32 = 90 * 24;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Act {
    Publish,
    PublishPrivately,
    Withdraw,
    /// Edits the folder, and backs it up.
    BackUp,
    Schedule,
    KeepLast,
    Forget,
    Undo,
    /// In the shared folder.
    Edit,
    Rename,
    Delete,
    Rewind,
    Sleep,
    /// Stays on, out of everyone's reach.
    Travel,
    /// Is off for weeks, while the others carry on.
    GoAway,
    Rot,
    /// Every holder's largest fragment rots, which is more than anything is promised to survive.
    Blight,
    FillUp,
    /// Loses its home. It is recovered from its phrase when it is next needed.
    Die,
    TakeImage,
    ReturnToImage,
    /// Is lost and removed, and maybe purged. A user takes its data over on a new member.
    Vanish,
    Leave,
    Promote,
    /// Its clock jumps by hours or years, either way, and all others are set right.
    SetClock,
    /// All is on and in reach until the repairs are done, and then the promises are checked.
    Rest,
}

const OF_USERS: [(Act, u32); 8] = [
    (Act::Publish, 4),
    (Act::PublishPrivately, 1),
    (Act::Withdraw, 3),
    (Act::BackUp, 10),
    (Act::Schedule, 1),
    (Act::KeepLast, 4),
    (Act::Forget, 2),
    (Act::Undo, 2),
];
const OF_EDITORS: [(Act, u32); 4] =
    [(Act::Edit, 12), (Act::Rename, 3), (Act::Delete, 3), (Act::Rewind, 1)];
const OF_MACHINES: [(Act, u32); 13] = [
    (Act::Sleep, 6),
    (Act::Travel, 4),
    (Act::GoAway, 1),
    (Act::Rot, 2),
    (Act::Blight, 1),
    (Act::FillUp, 1),
    (Act::Die, 4),
    (Act::TakeImage, 2),
    (Act::ReturnToImage, 3),
    (Act::Vanish, 2),
    (Act::Leave, 1),
    (Act::Promote, 1),
    (Act::SetClock, 3),
];

#[derive(Clone, Copy)]
pub(super) struct Step {
    /// Since the step before.
    pub(super) hours: u32,
    pub(super) member: usize,
    pub(super) act: Act,
    /// Decides the details.
    pub(super) dice: usize,
}

#[derive(Clone)]
pub(super) struct Story {
    pub(super) seed: u64,
    pub(super) members: usize,
    /// Without it the holders act as those of release 1 do.
    pub(super) has_grace: bool,
    pub(super) has_editors: bool,
    pub(super) steps: Vec<Step>,
}

impl Story {
    /// Each story leaves some acts out, so that the others come often enough to meet.
    pub(super) fn new(seed: u64) -> Self {
        let rng = &mut StdRng::seed_from_u64(seed);
        let (members, has_grace) = (rng.random_range(4..=8), rng.random_ratio(2, 3));
        let mut acts = [&OF_USERS[..], &OF_MACHINES].concat();
        acts.retain(|&(act, _)| act == Act::BackUp || rng.random_ratio(3, 4));
        let (mut steps, mut total, mut member) = (Vec::new(), 0, 0);
        while total < HOURS {
            let &(act, _) = acts.choose_weighted(rng, |&(_, weight)| weight).unwrap();
            let act = if rng.random_ratio(1, 12) { Act::Rest } else { act };
            let is_a_users = OF_USERS.iter().any(|&(it, _)| it == act) || rng.random();
            let among = if is_a_users { USERS } else { members };
            if member >= among || rng.random() {
                member = rng.random_range(0..among);
            }
            let hours = *[0, 0, 1, 5, 24, 72].choose(rng).unwrap();
            steps.push(Step { hours, member, act, dice: rng.random::<u32>() as usize });
            total += hours;
        }
        Self { seed, members, has_grace, has_editors: false, steps }
    }

    /// The same story, with work in a shared folder between its steps.
    pub(super) fn with_editors(seed: u64) -> Self {
        let (story, rng) = (Self::new(seed), &mut StdRng::seed_from_u64(!seed));
        let mut steps = Vec::new();
        for step in story.steps {
            steps.push(step);
            while rng.random_ratio(1, 3) {
                let &(act, _) = OF_EDITORS.choose_weighted(rng, |&(_, weight)| weight).unwrap();
                let (member, dice) = (rng.random_range(0..EDITORS), rng.random::<u32>() as usize);
                steps.push(Step { hours: 0, member, act, dice });
            }
        }
        Self { has_editors: true, steps, ..story }
    }

    /// A story with fewer steps for which `fails` still holds. It leaves out ever shorter stretches.
    pub(super) fn shrink(mut self, mut fails: impl FnMut(&Self) -> bool) -> Self {
        let mut stretch = self.steps.len();
        while stretch > 1 {
            stretch = stretch.div_ceil(2);
            let mut end = self.steps.len();
            while end > 0 {
                let (start, mut shorter) = (end.saturating_sub(stretch), self.clone());
                shorter.steps.drain(start..end);
                if fails(&shorter) {
                    self = shorter;
                }
                end = start;
            }
        }
        self
    }
}

impl fmt::Display for Story {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { seed, members, has_grace, steps, .. } = self;
        writeln!(f, "Seed {seed}: {members} members, grace: {has_grace}.")?;
        steps.iter().try_for_each(|step| writeln!(f, "  {step}"))
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} h later, member {}: {:?}", self.hours, self.member, self.act)
    }
}

#[test]
fn a_story_shrinks_to_the_steps_that_matter() {
    let matter = [Act::BackUp, Act::Rest];
    let fails = |story: &Story| {
        let mut acts = story.steps.iter().map(|step| step.act);
        matter.iter().all(|&wanted| acts.any(|act| act == wanted))
    };
    let short = Story::new(1).shrink(fails);
    assert_eq!(Vec::from_iter(short.steps.iter().map(|step| step.act)), matter);
}
