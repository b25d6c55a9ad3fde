//! What a full store does with an offer.

use nines_policy::{Allocation, Eviction, Policy, Store};
use rand::SeedableRng;

use super::*;

/// Member 19 judges an offer of one row.
fn admit(community: &Community, stored: &[Blob<'_>], offer: Blob<'_>) -> Option<Vec<Eviction>> {
    admit_by_lot(community, stored, offer, 1)
}

fn admit_by_lot(
    community: &Community,
    stored: &[Blob<'_>],
    offer: Blob<'_>,
    seed: u64,
) -> Option<Vec<Eviction>> {
    let rated = stored.iter().map(|blob| (*blob, community.estimate(blob.placement)));
    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(seed);
    let offered = (&Blob { key: 99, ..offer }, Width::ONE);
    Store::new(community, 19, rated).admit(
        community,
        offered,
        offer.row_bytes,
        |at| stored[at],
        &mut rng,
    )
}

/// One row on each of the last `holders` of 20 members, hoarded by member 0.
fn on_last(holders: usize) -> Placement {
    placed(&[0], (20 - holders..20).map(|member| (member, 1)))
}

/// One row on each of `holders` members other than 19, hoarded by member 1.
fn on_others(holders: usize) -> Placement {
    placed(&[1], (2..2 + holders).map(|member| (member, 1)))
}

const FIRST: Eviction = Eviction { fragment: 0, rows: 1, keep: 0 };

#[test]
fn a_needy_blob_takes_a_row_from_one_that_stays_better_off() {
    let community = community(&members(&[0.9; 20]));
    let offer = on_others(11);
    let judge = |holders| admit(&community, &[blob(&on_last(holders))], blob(&offer));
    assert_eq!(judge(18), Some(vec![FIRST]));
    assert_eq!(judge(13), Some(vec![FIRST]));
    assert_eq!(judge(12), None);
}

#[test]
fn a_safe_blob_evicts_nothing() {
    let community = community(&members(&[0.9; 20]));
    assert_eq!(admit(&community, &[blob(&on_last(19))], blob(&on_others(14))), None);
}

#[test]
fn classic_goes_by_the_threshold_alone() {
    let settings = Settings { policy: Policy::Classic, ..Settings::default() };
    let community = Community::new(&members(&[0.9; 20]), settings);
    let stored = on_last(12);
    assert_eq!(admit(&community, &[blob(&stored)], blob(&on_others(12))), Some(vec![FIRST]));
    assert_eq!(admit(&community, &[blob(&stored)], blob(&on_others(13))), None);
}

#[test]
fn a_large_row_evicts_just_enough_small_ones_or_none() {
    let community = community(&members(&[0.9; 20]));
    let (rich, offer) = (on_last(19), on_others(0));
    let stored: Vec<_> = (0..5).map(|key| Blob { key, ..blob(&rich) }).collect();
    let judge =
        |rows| admit(&community, &stored, Blob { row_bytes: rows * ROW_BYTES, ..blob(&offer) });
    assert_eq!(judge(3).map(|evictions| evictions.len()), Some(3));
    assert_eq!(judge(6), None);
}

#[test]
fn full_stores_that_decide_at_once_take_only_the_surplus() {
    let mut members = members(&[0.9; 20]);
    members.iter_mut().for_each(|member| member.used = member.quota);
    let community = community(&members);
    let (stored, offer) = (on_last(17), placed(&[0], [(1, 10), (2, 10)]));
    let offered = (&Blob { key: 2, target: Nines::new(4.0), ..blob(&offer) }, Width::ONE);
    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
    let evicting = (3..20).filter(|&me| {
        let mut store = Store::new(&community, me, [(blob(&stored), community.estimate(&stored))]);
        store.admit(&community, offered, 1, |_| blob(&stored), &mut rng).is_some()
    });
    assert_eq!(evicting.count(), 3);
}

#[test]
fn all_holders_dropping_what_they_may_leave_a_backup_its_tolerance() {
    let community = community(&members(&[0.9; 20]));
    for key in 0..200 {
        let before = placed(&[], (1..4 + key % 16).map(|m| (m, 1 + (m * key) % 10)));
        let victim = Blob { key: key as u64, ..blob(&before) };
        let least = |me| (0..before.width(me)).find(|&keep| community.may_drop(me, &victim, keep));
        let after = placed(&[], (1..20).map(|me| (me, least(me).unwrap_or(before.width(me)))));
        let losses = |placement| community.assess(placement, TARGET).losses;
        assert!(losses(&after) >= losses(&before).min(Some(2)), "{before:?} to {after:?}");
        assert!(losses(&before) < Some(4) || after != before, "{before:?} yields nothing");
    }
}

#[test]
fn a_flooder_cannot_push_a_member_below_its_share_and_gives_space_back() {
    let mut members = members(&[0.9; 20]);
    let (safe, needy) = (on_last(14), on_others(13));
    let (bare, flooded) = (on_others(0), on_last(12));
    let by = |publisher, placement| Blob { publisher: Some(publisher), ..blob(placement) };
    members[0].published = 1 << 20;
    members[1].published = 1 << 20;
    assert!(admit(&community(&members), &[by(0, &safe)], by(1, &bare)).is_some());
    assert!(admit(&community(&members), &[by(1, &flooded)], by(0, &needy)).is_none());
    members[1].published = 1 << 40;
    assert!(admit(&community(&members), &[by(0, &safe)], by(1, &bare)).is_none());
    assert!(admit(&community(&members), &[by(1, &flooded)], by(0, &needy)).is_some());
}

#[test]
fn a_third_members_rows_are_paid_for_by_the_flooder() {
    let mut members = members(&[0.9; 20]);
    let (safe, flooded, bare) = (on_last(14), on_last(12), on_others(0));
    let by = |key, placement| Blob { key, publisher: Some(key as usize), ..blob(placement) };
    members[0].published = 1 << 20;
    members[2].published = 1 << 40;
    let (community, stored) = (community(&members), [by(0, &safe), by(2, &flooded)]);
    for seed in 0..20 {
        let victims = admit_by_lot(&community, &stored, by(1, &bare), seed);
        assert_eq!(victims, Some(vec![Eviction { fragment: 1, ..FIRST }]), "seed {seed}");
    }
}

#[test]
fn greedy_and_uniform_favour_a_small_blob_where_proportional_does_not() {
    let (stored, offer) = (on_last(13), on_others(13));
    let large = Blob { row_bytes: 100 * ROW_BYTES, ..blob(&stored) };
    for (allocation, admitted) in
        [(Allocation::Proportional, false), (Allocation::Uniform, true), (Allocation::Greedy, true)]
    {
        let settings = Settings { allocation, ..Settings::default() };
        let community = Community::new(&members(&[0.9; 20]), settings);
        assert_eq!(admit(&community, &[large], blob(&offer)).is_some(), admitted, "{allocation}");
    }
}

#[test]
fn the_tenth_row_is_won_although_it_lifts_its_blob_past_the_victim() {
    let mut members = members(&[0.999; 20]);
    members[..2].iter_mut().for_each(|hoarder| hoarder.profile = Profile::flat(0.1));
    members[18].profile = Profile::flat(0.9);
    let community = Community::new(&members, Settings { tolerate: 0, ..Settings::default() });
    // The victim falls to one nine, and the offer rises from next to none to two.
    let (stored, offer) = (on_last(11), on_others(9));
    assert_eq!(admit(&community, &[blob(&stored)], blob(&offer)), Some(vec![FIRST]));
}

#[test]
fn a_large_blob_takes_from_many_small_ones_only_if_they_stay_far_better_off() {
    let community = community(&members(&[0.9; 20]));
    // Each victim falls to 2.5 nines.
    let rich = on_last(14);
    let stored = Vec::from_iter((100..400).map(|key| Blob { key, ..blob(&rich) }));
    let judge = |holders| {
        let offer = on_others(holders);
        admit(&community, &stored, Blob { row_bytes: 200 * ROW_BYTES, ..blob(&offer) })
    };
    assert_eq!(judge(0).map(|evictions| evictions.len()), Some(200));
    assert_eq!(judge(12), None);
}

#[test]
fn among_hundreds_need_decides_between_all_but_flooders() {
    let takes_from_the_modest = |count, times: u64| {
        let mut members = members(&vec![0.9; count]);
        members.iter_mut().for_each(|member| member.published = 1 << 29);
        members[1].published *= times;
        let (safe, bare) = (on_last(14), on_others(0));
        admit(&community(&members), &[blob(&safe)], Blob { publisher: Some(1), ..blob(&bare) })
            .is_some()
    };
    assert!(takes_from_the_modest(400, 3));
    assert!(!takes_from_the_modest(400, 5) && !takes_from_the_modest(20, 3));
}
