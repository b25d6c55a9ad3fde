//! Nines, and what counts as safe.

use std::time::Duration;

use nines_policy::{Policy, equation_one, exact};
use proptest::{prelude::*, test_runner::RngSeed};

use super::*;

fn four_places(nines: Nines) -> String {
    format!("{:.4}", nines.get())
}

fn by(policy: Policy, members: &[Member]) -> Community {
    Community::new(members, Settings { policy, ..Settings::default() })
}

#[test]
fn both_policies_give_the_papers_figures_for_members_that_are_alike() {
    let third = 1.0 / 3.0;
    for (uptime, holders, nines) in [
        (third, 42, "1.3518"),
        (third, 44, "1.5208"),
        (third, 45, "1.6083"),
        (third, 58, "2.8919"),
        (third, 59, "3.0001"),
        (third, 60, "3.1094"),
        (0.807, 17, "2.7708"),
        (0.807, 18, "3.1959"),
        (0.249, 82, "2.9860"),
        (0.249, 83, "3.0634"),
        (0.9, 13, "2.4665"),
        (0.9, 14, "3.0348"),
    ] {
        assert_eq!(four_places(equation_one([uptime], holders, uptime)), nines);
        let placement = placed(&[0], (1..=holders).map(|member| (member, 1)));
        for policy in [Policy::Steady, Policy::Classic] {
            let community = by(policy, &members(&[uptime; 100]));
            assert_eq!(four_places(community.estimate(&placement)), nines);
        }
    }
}

#[test]
fn the_exact_sum_weighs_each_holder_and_its_width() {
    assert_eq!(four_places(exact([(0.5, 10), (0.9, 4), (0.8, 4), (0.7, 3), (0.6, 3)])), "0.8908");
    assert_eq!(four_places(exact([(0.9, 5), (0.9, 5), (0.5, 10)])), "1.0223");
    let uneven = members(&[&[0.5][..], &[0.95; 10], &[0.05; 10]].concat());
    let placement = placed(&[0], (1..=20).map(|member| (member, 1)));
    assert_eq!(four_places(by(Policy::Steady, &uneven).estimate(&placement)), "0.8725");
    assert_eq!(four_places(by(Policy::Classic, &uneven).estimate(&placement)), "0.6862");
}

#[test]
fn members_that_sleep_at_the_same_hours_do_not_add_up() {
    let mut members = members(&[0.5; 12]);
    let mirrors = placed(&[0], (1..12).map(|member| (member, 10)));
    let awake = |half| Profile::weekly(&std::array::from_fn(|h| f64::from(h % 24 / 12 == half)));
    members.iter_mut().for_each(|member| member.profile = awake(0));
    assert_eq!(four_places(community(&members).estimate(&mirrors)), "0.3010");
    members[5].profile = awake(1);
    assert_eq!(community(&members).estimate(&mirrors), Nines::MAX);
}

#[test]
fn a_liar_or_a_member_long_away_stops_counting() {
    let honest = members(&[1.0; 3]);
    let mirrors = placed(&[0], [(1, 10), (2, 10)]);
    let safe = |change: fn(&mut Member)| {
        let mut members = honest.clone();
        change(&mut members[2]);
        community(&members).assess(&mirrors, TARGET).safe
    };
    assert!(safe(|member| member.absent = Some(Duration::from_secs(12 * 3600))));
    assert!(!safe(|member| member.absent = Some(Duration::from_secs(72 * 3600))));
    assert!(!safe(|member| member.belief = 0.0));
}

#[test]
fn a_folder_is_as_available_as_the_rows_that_its_blobs_share() {
    let community = community(&members(&[0.9; 30]));
    let on = |range: std::ops::Range<usize>| placed(&[0], range.map(|member| (member, 1)));
    let (first, wider, apart) = (on(1..15), on(1..17), on(15..29));
    assert_eq!(four_places(community.estimate_all([&first, &wider, &first])), "3.0348");
    assert_eq!(four_places(community.estimate_all([&first, &apart])), "2.7338");
    assert!(community.assess_all(&[&first, &wider], TARGET).safe);
    assert!(!community.assess_all(&[&first, &apart], TARGET).safe);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn assessments_agree_with_trying_every_set_of_members(
        holders in prop::collection::vec((0.05..0.95f64, 1..=10usize, 0..=10usize), 1..9),
    ) {
        let members = members(&holders.iter().map(|holder| holder.0).collect::<Vec<_>>());
        let first = placed(&[], holders.iter().map(|holder| holder.1).enumerate());
        let second = placed(&[], holders.iter().map(|holder| holder.2).enumerate());
        let (mut one, mut both, mut fatal) = (0.0, 0.0, usize::MAX);
        for set in 0..1u32 << members.len() {
            let on = |member: usize| set >> member & 1 == 1;
            let chance: f64 = (members.iter().map(|member| member.profile.mean()).enumerate())
                .map(|(member, up)| if on(member) { up } else { 1.0 - up })
                .product();
            let short = |placement: &Placement| {
                (0..members.len()).filter(|&m| on(m)).map(|m| placement.width(m)).sum::<usize>() < 10
            };
            if short(&first) {
                one += chance;
                fatal = fatal.min(members.len() - set.count_ones() as usize);
            }
            both += chance * f64::from(short(&first) || short(&second));
        }
        let community = community(&members);
        let assessment = community.assess(&first, TARGET);
        prop_assert!((assessment.nines.get() + one.log10()).abs() < 1e-6);
        prop_assert_eq!(assessment.losses, fatal.checked_sub(1));
        prop_assert!(community.estimate_all([&first, &second]).get() <= -both.log10() + 1e-6);
    }
}
