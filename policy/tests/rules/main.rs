//! The rules, seen through the calls that a node makes.

mod estimates;
mod eviction;
mod outages;
mod planning;
mod upkeep;

use nines_policy::{
    Blob, Community, Member, Nines, Outlook, Placement, Profile, Request, Settings, Width,
};

const TARGET: Nines = Nines::new(3.0);
const ROW_BYTES: u64 = 1000;

fn members(uptimes: &[f64]) -> Vec<Member> {
    (0..).zip(uptimes).map(|(key, &up)| Member::new(key, Profile::flat(up), 1 << 30)).collect()
}

fn community(members: &[Member]) -> Community {
    Community::new(members, Settings::default())
}

fn placed(hoarders: &[usize], holders: impl IntoIterator<Item = (usize, usize)>) -> Placement {
    let mut placement = Placement { hoarders: hoarders.to_vec(), holders: Vec::new() };
    holders.into_iter().for_each(|(member, rows)| placement.set_width(member, rows));
    placement
}

/// A blob that member 0 published.
fn blob(placement: &Placement) -> Blob<'_> {
    Blob { key: 1, row_bytes: ROW_BYTES, target: TARGET, publisher: Some(0), placement }
}

fn apply(placement: &mut Placement, pushes: &[(usize, Width)]) {
    pushes.iter().for_each(|&(member, rows)| placement.add(member, rows));
}

/// Carries out member 0's plan, and checks that the next plan has nothing to add.
fn settle(community: &Community, mut placement: Placement) -> (Placement, Outlook) {
    let pushes = community.plan(&Request::new(0, blob(&placement))).pushes;
    apply(&mut placement, &pushes);
    let next = community.plan(&Request::new(0, blob(&placement)));
    assert_eq!(next.pushes, [], "after {pushes:?}");
    (placement, next.outlook)
}

fn publish(members: &[Member]) -> (Placement, Outlook) {
    settle(&community(members), placed(&[0], []))
}

fn widths(placement: &Placement) -> Vec<usize> {
    let mut widths: Vec<_> = placement.holders.iter().map(|held| held.1.get()).collect();
    widths.sort();
    widths
}
