//! Repair, spreading and handing over.

use std::time::Duration;

use nines_policy::{HandOver, Reason};

use super::*;

#[test]
fn holders_take_turns_only_while_no_hoarder_is_online() {
    let mut members = members(&[0.9; 20]);
    let placement = placed(&[0, 1], (2..14).map(|member| (member, 1)));
    let turns = |members: &[Member], first: usize| {
        let community = community(members);
        let mut turns: Vec<_> =
            (first..20).filter_map(|me| community.turn(me, &blob(&placement))).collect();
        turns.sort();
        turns
    };
    assert_eq!(turns(&members, 0), [0, 1]);
    members[..3].iter_mut().for_each(|member| member.absent = Some(Duration::ZERO));
    assert_eq!(turns(&members, 3), Vec::from_iter(0..11));
    members[..5].iter_mut().for_each(|member| member.absent = Some(Duration::ZERO));
    assert_eq!(turns(&members, 5), [0; 0]);
}

#[test]
fn mirrors_spread_out_when_members_join_and_then_rest() {
    for (uptime, hoarders) in [(0.9, &[0][..]), (0.9, &[]), (0.6, &[0])] {
        let community = community(&members(&[uptime; 30]));
        let (mut placement, _) = settle(&community, placed(hoarders, (1..5).map(|m| (m, 10))));
        let before = placement.rows();
        let pushes = community.spread(&Request::new(0, blob(&placement)));
        apply(&mut placement, &pushes);
        let keep = |me| placement.width(me) - community.surplus(me, &blob(&placement));
        let placement = placed(hoarders, (1..30).map(|me| (me, keep(me))));
        assert!(community.assess(&placement, TARGET).safe);
        assert!(placement.rows() * 11 < before * 10, "{before} rows became {placement:?}");
        assert_eq!(community.spread(&Request::new(0, blob(&placement))), []);
    }
}

#[test]
fn nothing_is_surplus_before_the_new_rows_are_in_place() {
    let mirrors = placed(&[0], [(1, 10), (2, 10)]);
    assert_eq!(community(&members(&[0.9; 20])).surplus(1, &blob(&mirrors)), 0);
}

#[test]
fn a_fragment_is_handed_over_before_it_is_dropped() {
    let community = community(&members(&[0.9; 20]));
    let mut placement = placed(&[0], (1..15).map(|member| (member, 1)));
    let HandOver::Push(pushes) = community.hand_over(&Request::new(5, blob(&placement))) else {
        panic!("the blob needs a row in place of this one");
    };
    apply(&mut placement, &pushes);
    assert_eq!(community.hand_over(&Request::new(5, blob(&placement))), HandOver::Drop);
}

#[test]
fn the_last_copy_is_kept_even_when_two_leave_at_once() {
    let mut members = members(&[0.9; 3]);
    members[1..].iter_mut().for_each(|member| (member.used, member.quota) = (10 * ROW_BYTES, 0));
    let mirrors = placed(&[], [(1, 10), (2, 10)]);
    let steps = [1, 2].map(|me| community(&members).hand_over(&Request::new(me, blob(&mirrors))));
    assert!(steps.contains(&HandOver::Drop) && steps.contains(&HandOver::Keep(Reason::Space)));
}

#[test]
fn a_member_with_a_light_load_relieves_those_that_are_slow_to_move_theirs() {
    let placement = placed(&[0], (1..13).map(|member| (member, 1)).chain([(13, 2)]));
    let spread = |bandwidth, latecomer_used| {
        let mut members = members(&[0.91; 15]);
        for member in &mut members {
            (member.bandwidth, member.used) = (bandwidth, 100 << 20);
        }
        members[14].used = latecomer_used;
        community(&members).spread(&Request::new(0, blob(&placement)))
    };
    assert_eq!(spread(Some(1000), 0), [(14, Width::ONE)]);
    assert_eq!(spread(Some(1000), 100 << 20), []);
    assert_eq!(spread(Some(1_000_000), 0), []);
    assert_eq!(spread(None, 0), []);
}
