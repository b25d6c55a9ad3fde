//! The scheduler of one member, among twenty that are alike.

use super::*;
use crate::{Blob, Community, Member, Outlook, Placement, Profile, Reason, Settings, Width};

const ROUND: Duration = Duration::from_secs(600);
const GOSSIP: Duration = Duration::from_secs(30);
const SECOND: Duration = Duration::from_secs(1);
const MEMBERS: usize = 20;
const QUOTA: u64 = 1 << 30;

#[derive(Clone, Copy, Debug)]
struct File {
    id: usize,
    size: u64,
    group: u64,
}

impl Contract for File {
    type Id = usize;

    fn id(&self) -> usize {
        self.id
    }

    fn size(&self) -> u64 {
        self.size
    }

    fn group(&self) -> u64 {
        self.group
    }

    fn is_part(&self) -> bool {
        self.group != self.id as u64
    }
}

struct Known {
    me: usize,
    community: Community,
    files: Vec<(File, Placement)>,
    staged: bool,
}

impl View<File> for Known {
    fn community(&self) -> &Community {
        &self.community
    }

    fn me(&self) -> usize {
        self.me
    }

    fn placement(&self, file: &File) -> Placement {
        self.files[file.id].1.clone()
    }

    fn blob<'a>(&self, file: &File, placement: &'a Placement) -> Blob<'a> {
        let (key, target) = (file.id as u64, self.community.settings.target);
        Blob { key, row_bytes: file.size / 10, target, publisher: Some(0), placement }
    }

    fn is_staged(&self, _: &File) -> bool {
        self.staged
    }

    fn fragment_bytes(&self, file: &File) -> u64 {
        self.files[file.id].1.width(self.me) as u64 * file.size / 10
    }
}

struct Node {
    known: Known,
    scheduler: Scheduler<File>,
    refusals: Refusals<File>,
    now: Duration,
}

fn community(change: impl Fn(usize, &mut Member)) -> Community {
    let mut members: Vec<_> =
        (0..MEMBERS as u64).map(|key| Member::new(key, Profile::flat(0.9), QUOTA)).collect();
    members.iter_mut().enumerate().for_each(|(at, member)| change(at, member));
    Community::new(&members, Settings::default())
}

/// Member 0 hoards the blob, and members 1 to `holders` have `rows` each.
fn hoarded(holders: usize, rows: usize) -> Placement {
    let holders = (1..=holders).map(|member| (member, Width::new(rows).unwrap())).collect();
    Placement { hoarders: vec![0], holders }
}

impl Node {
    /// Member `me`, with a small blob for each of the `placements`.
    fn new(me: usize, placements: impl IntoIterator<Item = Placement>) -> Self {
        let file = |(id, placement)| (File { id, size: 1000, group: id as u64 }, placement);
        let files = placements.into_iter().enumerate().map(file).collect();
        Self {
            known: Known { me, community: community(|_, _| {}), files, staged: false },
            scheduler: Scheduler::new(ROUND, GOSSIP),
            refusals: Refusals::default(),
            now: Duration::ZERO,
        }
    }

    fn pass_over_quota(&mut self, now: Duration, excess: u64) {
        let Known { community, files, .. } = &self.known;
        let groups = files.iter().map(|(file, placement)| {
            let assessment = community.assess(placement, community.settings.target);
            [Alike::new(vec![*file], placement.clone(), assessment)]
        });
        self.scheduler.pass(&self.known, groups, excess, now);
        self.scheduler.end_pass(&mut self.refusals, now);
        self.now = now;
    }

    fn pass(&mut self, now: Duration) {
        self.pass_over_quota(now, 0);
    }

    fn step(&mut self) -> Option<(usize, Step)> {
        loop {
            let job = self.scheduler.next_job()?;
            let id = job.contract().id;
            if let Some(step) = self.scheduler.start(job, &self.known, &self.refusals, self.now) {
                return Some((id, step));
            }
        }
    }

    /// The steps of the whole queue, each ended at once with no effect.
    fn steps(&mut self) -> Vec<(usize, Step)> {
        std::iter::from_fn(|| self.step().inspect(|step| self.scheduler.finish(step.0))).collect()
    }

    /// Takes a step that pushes, has those refuse that `refuses` names, and gives all it asked.
    fn push(&mut self, refuses: impl Fn(usize) -> bool) -> Option<Vec<usize>> {
        let (id, Step::Push(pushes)) = self.step()? else { panic!("the step is no push") };
        for push in pushes.iter().filter(|push| !refuses(push.member)) {
            self.known.files[id].1.add(push.member, push.rows);
        }
        let asked: Vec<_> = pushes.iter().map(|push| push.member).collect();
        let refusers: Vec<_> = asked.iter().copied().filter(|&member| refuses(member)).collect();
        let answers = (asked.len(), &refusers[..]);
        self.scheduler.pushed(id, answers, &self.known, &mut self.refusals, self.now);
        Some(asked)
    }

    /// The rounds, of the first `rounds`, in which it asks members that all refuse.
    fn rounds_with_offers(&mut self, rounds: std::ops::Range<u32>) -> Vec<u32> {
        let offers = |&round: &u32| {
            self.pass(round * ROUND);
            std::iter::from_fn(|| self.push(|_| true)).count() > 0
        };
        rounds.filter(offers).collect()
    }
}

fn ids(steps: Vec<(usize, Step)>) -> Vec<usize> {
    steps.into_iter().map(|(id, _)| id).collect()
}

#[test]
fn the_neediest_blob_goes_first_and_among_equals_the_largest() {
    let mut node = Node::new(0, [hoarded(12, 1), hoarded(0, 1), hoarded(0, 1), hoarded(19, 1)]);
    node.known.files[1].0.size = 2000;
    node.pass(Duration::ZERO);
    assert_eq!(ids(node.steps()), [1, 2, 0]);
}

#[test]
fn sixteen_small_blobs_are_under_way_at_once_or_two_large_ones() {
    for (size, most) in [(1000, 16), (100 << 20, 2)] {
        let mut node = Node::new(0, vec![hoarded(0, 1); 20]);
        node.known.files.iter_mut().for_each(|(file, _)| file.size = size);
        node.pass(Duration::ZERO);
        let started: Vec<_> = std::iter::from_fn(|| node.step()).collect();
        assert_eq!(started.len(), most);
        node.scheduler.finish(started[0].0);
        assert!(node.step().is_some() && node.step().is_none());
    }
}

#[test]
fn a_blob_has_one_step_under_way_at_a_time() {
    let mut node = Node::new(0, [hoarded(0, 1)]);
    node.pass(Duration::ZERO);
    assert!(node.step().is_some());
    node.pass(SECOND);
    assert_eq!(node.step(), None);
}

#[test]
fn holders_lend_a_hand_one_after_another_once_no_hoarder_is_online() {
    let acts_at = |me: usize| {
        let mut node = Node::new(me, [hoarded(11, 1)]);
        node.pass(Duration::ZERO);
        assert_eq!((node.step(), node.scheduler.next_pass()), (None, ROUND));
        node.known.community.set_online(0, false);
        node.pass(Duration::ZERO);
        while node.step().is_none() {
            node.pass(node.scheduler.next_pass());
        }
        node.now.as_secs()
    };
    let mut times: Vec<_> = (1..=11).map(acts_at).collect();
    times.sort_unstable();
    assert_eq!(times, (1..=11).map(|turn| turn * 2 * GOSSIP.as_secs()).collect::<Vec<_>>());
}

#[test]
fn a_member_that_refused_is_asked_again_only_when_it_has_more_room() {
    let mut node = Node::new(0, [hoarded(0, 1)]);
    node.known.community = community(|_, member| member.used = 1000);
    node.pass(Duration::ZERO);
    let first = node.push(|_| true).unwrap();
    let second = node.push(|_| true).unwrap();
    assert!(second.iter().all(|member| !first.contains(member)), "{first:?} {second:?}");
    assert_eq!(node.push(|_| true), None);
    node.known.community = community(|at, member| member.used = if at == 7 { 0 } else { 1000 });
    node.pass(SECOND);
    assert_eq!(node.push(|_| true), Some(vec![7]));
}

#[test]
fn a_refused_blob_rests_three_times_as_long_each_time_up_to_a_day() {
    let mut node = Node::new(0, [hoarded(0, 1)]);
    node.known.community = community(|_, member| member.used = QUOTA);
    assert_eq!(node.rounds_with_offers(0..420), [0, 1, 4, 13, 40, 121, 265, 409]);

    // Once it has been safe, its rests begin anew.
    node.known.files[0].1 = hoarded(19, 1);
    node.pass(600 * ROUND);
    node.known.files[0].1 = hoarded(0, 1);
    assert_eq!(node.rounds_with_offers(601..610), [601, 602, 605]);

    // So they do under other settings.
    node.known.community.settings.tolerate += 1;
    assert_eq!(node.rounds_with_offers(610..615), [610, 611, 614]);
}

#[test]
fn after_three_fruitless_steps_a_blob_takes_only_free_space() {
    let full = |key| Member { used: QUOTA, ..Member::new(key, Profile::flat(0.9), QUOTA) };
    let mut members: Vec<_> = (0..100).map(full).collect();
    let mut node = Node::new(0, [hoarded(0, 1)]);
    node.known.community = Community::new(&members, Settings::default());
    node.pass(Duration::ZERO);
    assert_eq!(std::iter::from_fn(|| node.push(|_| true)).count(), 3);
    members[99].used = 0;
    node.known.community = Community::new(&members, Settings::default());
    node.pass(SECOND);
    assert_eq!(node.push(|_| false), Some(vec![99]));
}

#[test]
fn the_blobs_of_a_group_go_where_the_first_went() {
    let mut node = Node::new(0, vec![hoarded(0, 1); 2]);
    node.known.files[1].0.group = 0;
    node.pass(Duration::ZERO);
    let first = node.push(|_| false).unwrap();
    // On its own, the second blob would now go to the members that are still empty.
    first.iter().for_each(|&member| node.known.community.set_used(member, QUOTA / 2));
    node.pass(SECOND);
    assert_eq!(node.push(|_| false), Some(first));
}

#[test]
fn a_staged_copy_goes_once_the_holders_have_the_blob() {
    let mut node = Node::new(0, [Placement::default()]);
    node.known.staged = true;
    node.pass(Duration::ZERO);
    assert!(node.push(|_| false).is_some());
    assert_eq!(node.steps(), [(0, Step::Unstage)]);
}

#[test]
fn safe_blobs_spread_a_few_each_round_and_once_a_day_at_most() {
    let mut node = Node::new(0, vec![hoarded(2, 10); 100]);
    let mut spread_at = |now| {
        node.pass(now);
        node.steps().len()
    };
    let times = [SECOND, ROUND, ROUND + SECOND, 2 * ROUND, 3 * ROUND, 145 * ROUND];
    assert_eq!(times.map(&mut spread_at), [0, 64, 0, 36, 0, 64]);
}

#[test]
fn a_holder_narrows_a_fragment_that_is_wider_than_the_blob_needs() {
    let mut node = Node::new(1, [hoarded(19, 1), hoarded(19, 2)]);
    node.pass(Duration::ZERO);
    assert_eq!(node.steps(), [(1, Step::Narrow)]);
}

#[test]
fn a_fragment_that_another_member_widens_again_and_again_is_left_so_for_a_day() {
    let mut node = Node::new(1, [hoarded(19, 2)]);
    let hours = [0, 1, 2, 3, 25, 26].map(|hours| {
        node.pass(Duration::from_secs(hours * 3600));
        let narrows = node.steps().contains(&(0, Step::Narrow));
        if narrows {
            node.scheduler.narrowed(0, 1, node.now);
        }
        narrows
    });
    assert_eq!(hours, [true, true, true, false, false, true]);
}

#[test]
fn a_narrowing_that_the_other_holders_did_not_confirm_is_tried_again() {
    let mut node = Node::new(1, [hoarded(19, 2)]);
    for round in 0..9 {
        node.pass(round * ROUND);
        assert!(node.steps().contains(&(0, Step::Narrow)));
    }
}

#[test]
fn a_store_over_its_quota_hands_over_just_enough_of_its_most_available_blobs() {
    let mut node = Node::new(1, [hoarded(16, 1), hoarded(19, 1), hoarded(18, 1)]);
    node.pass_over_quota(Duration::ZERO, 150);
    assert_eq!(node.steps(), [(2, Step::Drop), (1, Step::Drop)]);
}

#[test]
fn news_brings_a_pass_forward_but_a_slow_pass_leaves_a_long_gap() {
    let mut node = Node::new(0, []);
    assert_eq!(node.scheduler.next_pass(), Duration::ZERO);
    node.pass(SECOND);
    assert_eq!(node.scheduler.next_pass(), ROUND);
    node.scheduler.end_pass(&mut node.refusals, 3 * SECOND);
    node.scheduler.hear_news();
    assert_eq!(node.scheduler.next_pass(), 23 * SECOND);
}

#[test]
fn a_machine_that_sleeps_through_a_pass_goes_on_within_a_round() {
    let (mut node, morning) = (Node::new(0, []), 8 * 3600 * SECOND);
    node.pass(SECOND);
    node.scheduler.end_pass(&mut node.refusals, morning);
    assert!(node.scheduler.next_pass() < morning + ROUND);
}

#[test]
fn once_many_have_refused_a_blob_only_those_with_a_better_case_ask_again() {
    let full = |key| Member { used: QUOTA, ..Member::new(key, Profile::flat(0.9), QUOTA) };
    let mut node = Node::new(0, [hoarded(0, 1), hoarded(12, 1), hoarded(12, 1)]);
    node.known.community = Community::new(&Vec::from_iter((0..400).map(full)), Settings::default());
    node.known.files[2].0.size = 100;
    node.pass(Duration::ZERO);
    let mut asked = [0; 3];
    while let Some((id, Step::Push(pushes))) = node.step() {
        let refusers = Vec::from_iter(pushes.iter().map(|push| push.member));
        asked[id] += refusers.len();
        let answers = (refusers.len(), &refusers[..]);
        node.scheduler.pushed(id, answers, &node.known, &mut node.refusals, node.now);
    }
    assert!(asked[0] >= 32 && asked[1] == 0 && asked[2] >= 32, "{asked:?}");
}

/// A member of 400 whose stores are nine tenths full, and whose own holds blobs of `publisher` at
/// one and a half nines. Member 1 floods.
fn among_scarce(publisher: usize, own: Placement) -> Node {
    let member = |key| Member {
        used: QUOTA / 10 * 9,
        published: if key == 1 { 10 * QUOTA } else { QUOTA },
        ..Member::new(key, Profile::flat(0.9), QUOTA)
    };
    let settings = Settings { tolerate: 0, ..Settings::default() };
    let community = Community::new(&Vec::from_iter((0..400).map(member)), settings);
    let mut node = Node::new(0, [own]);
    let stored = community.assess(&hoarded(11, 1), settings.target);
    node.refusals.see_store(&community, [(publisher, stored); 100]);
    node.known.community = community;
    node
}

#[test]
fn where_space_runs_out_a_blob_keeps_pace_with_the_others_but_not_with_a_flooder() {
    let rows_pushed = |publisher| {
        let mut node = among_scarce(publisher, hoarded(0, 1));
        node.pass(Duration::ZERO);
        let Some((_, Step::Push(pushes))) = node.step() else { panic!("nothing is pushed") };
        pushes.iter().map(|push| push.rows.get()).sum::<usize>()
    };
    assert_eq!([2, 1].map(rows_pushed), [12, 14]);
}

#[test]
fn a_blob_that_waits_for_the_others_is_said_to_lack_space() {
    let Node { known, refusals, now, .. } = among_scarce(2, hoarded(12, 1));
    let (file, placement) = &known.files[0];
    let outlook = refusals.plan(&known, file, placement, now).outlook;
    assert_eq!(outlook, Outlook::Limited(Reason::Space));
}

#[test]
fn a_blob_follows_the_same_members_although_another_has_gone_since_its_job_was_found() {
    let last = (6..MEMBERS).map(|member| (member, Width::ONE)).collect();
    let safe = Placement { hoarders: vec![0], holders: last };
    let mut node = Node::new(0, [safe, hoarded(0, 1)]);
    let alike = |(file, placement): &(File, Placement)| {
        let community = &node.known.community;
        let assessment = community.assess(placement, community.settings.target);
        Alike::new(vec![*file], placement.clone(), assessment)
    };
    let group = Vec::from_iter(node.known.files.iter().map(alike));
    node.scheduler.add(&node.known, [group], Duration::ZERO);

    let stay = (0..MEMBERS as u64).filter(|&key| key != 1);
    let members = Vec::from_iter(stay.map(|key| Member::new(key, Profile::flat(0.9), QUOTA)));
    node.known.community = Community::new(&members, Settings::default());
    let Some((_, Step::Push(pushes))) = node.step() else { panic!("nothing is pushed") };
    let keys = BTreeSet::from_iter(pushes.iter().map(|push| members[push.member].key));
    assert_eq!(keys, BTreeSet::from_iter(6..MEMBERS as u64));
}
