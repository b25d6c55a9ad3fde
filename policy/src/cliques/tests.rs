//! Worked examples of each method, and what holds for any members.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use super::*;
use crate::Partners::{Any, Equitable, Hybrid, Selfish};

fn uptimes(values: &[f64]) -> Vec<Uptime> {
    values.iter().copied().map(Uptime::new).collect()
}

fn hours(list: &str) -> Vec<Hours> {
    list.split(',').map(|hours| hours.parse().unwrap()).collect()
}

fn assert_every_method_partitions<P: Presence>(members: &[P], storage: usize) {
    let cliques = Cliques::new(members, storage).unwrap();
    let random = cliques.random(&mut ChaCha8Rng::seed_from_u64(1));
    for grouping in [cliques.by(Equitable), cliques.by(Selfish), cliques.by(Hybrid), random] {
        assert!(grouping.iter().all(|clique| (1..=storage + 1).contains(&clique.len())));
        let mut all = grouping.concat();
        all.sort_unstable();
        assert!(all.into_iter().eq(0..members.len()));
    }
}

#[test]
fn each_method_groups_a_mixed_community_in_its_own_way() {
    let members = uptimes(&[0.9, 0.8, 0.7, 0.5, 0.3, 0.2]);
    let cliques = Cliques::new(&members, 2).unwrap();
    assert_eq!(cliques.by(Selfish), [[0, 1, 2], [3, 4, 5]]);
    assert_eq!(cliques.by(Equitable), [[0, 3, 5], [1, 2, 4]]);
    assert_eq!(cliques.by(Hybrid), [[0, 1, 5], [2, 3, 4]]);
    let missing = cliques.unavailabilities(&cliques.by(Selfish));
    assert!((missing[0] - 0.006).abs() < 1e-12 && (missing[5] - 0.28).abs() < 1e-12);
}

#[test]
fn members_that_cover_the_day_alone_help_others_only_when_made_to() {
    let members = hours("0-24,0-24,0-12,12-0");
    let cliques = Cliques::new(&members, 1).unwrap();
    assert_eq!(cliques.by(Selfish), [vec![0], vec![1], vec![2, 3]]);
    assert!(cliques.by(Equitable).iter().all(|clique| clique[0] < 2 && clique[1] >= 2));
}

#[test]
fn day_workers_are_paired_with_night_workers() {
    let members = hours("8-20,8-20,20-8,20-8");
    let cliques = Cliques::new(&members, 1).unwrap();
    for partners in [Equitable, Selfish, Hybrid] {
        assert_eq!(cliques.unavailabilities(&cliques.by(partners)), [0.0; 4]);
    }
}

#[test]
fn hours_wrap_at_midnight_and_bad_ones_are_refused() {
    assert_eq!(" 22 - 2+5-6".parse(), Ok(Hours::span(22, 4).or(Hours::span(5, 1))));
    for bad in ["", "9", "9-9", "24-0", "9-25", "-1-3", "9-17+"] {
        assert_eq!(bad.parse::<Hours>(), Err(Error::Hours(bad.into())));
    }
}

#[test]
fn nothing_to_group_is_an_error_and_any_storage_is_not() {
    assert_eq!(Cliques::<Uptime>::new(&[], 1).unwrap_err(), Error::NoMembers);
    let two = uptimes(&[0.5, f64::NAN]);
    assert_eq!(Cliques::new(&two, 0).unwrap_err(), Error::NoStorage);
    assert_eq!(Cliques::new(&two, usize::MAX).unwrap().by(Hybrid), [[0, 1]]);
    assert!(implied(Selfish, &[]).is_empty());
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(6), ..Default::default() })]

    #[test]
    fn cliques_partition_the_members(
        members in prop::collection::vec((0..24u32, 0..=24u32), 1..60), storage in 1..8usize,
    ) {
        let spans: Vec<_> = members.iter().map(|&(start, length)| Hours::span(start, length)).collect();
        assert_every_method_partitions(&spans, storage);
        let shares: Vec<_> = members.iter().map(|&(_, length)| f64::from(length) / 24.0).collect();
        assert_every_method_partitions(&uptimes(&shares), storage);
    }

    #[test]
    fn no_two_members_would_both_gain_by_leaving_the_selfish_grouping(
        members in prop::collection::vec(0.01..0.99, 2..40), storage in 1..6usize,
    ) {
        let cliques = Cliques::new(&uptimes(&members), storage).unwrap().by(Selfish);
        let gains = |member: usize, clique: &[usize], other: usize| {
            clique.len() <= storage
                || clique.iter().any(|&partner| partner != member && members[partner] < members[other])
        };
        for (place, ours) in cliques.iter().enumerate() {
            for theirs in &cliques[..place] {
                for (&a, &b) in ours.iter().flat_map(|a| theirs.iter().map(move |b| (a, b))) {
                    prop_assert!(!(gains(a, ours, b) && gains(b, theirs, a)));
                }
            }
        }
    }

    #[test]
    fn nodes_agree_on_the_cliques_in_whatever_order_they_list_the_members(
        tenths in prop::collection::vec(0..=10u8, 1..40),
    ) {
        let ours: Vec<_> = tenths.iter().map(|&tenths| f64::from(tenths) / 10.0).zip(0..).collect();
        let theirs: Vec<_> = ours.iter().rev().map(|&(uptime, key)| (uptime + 0.001, key)).collect();
        for partners in [Any, Equitable, Selfish, Hybrid] {
            let keys = |members: &[(f64, u64)]| -> Vec<Vec<u64>> {
                let cliques = implied(partners, members).into_iter();
                cliques.map(|clique| clique.iter().map(|&i| members[i].1).collect()).collect()
            };
            prop_assert_eq!(keys(&ours), keys(&theirs));
        }
    }
}
