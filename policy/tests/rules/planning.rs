//! Where rows go, and what a blob is told when they cannot make it safe.

use std::time::Duration;

use nines_policy::{Partners, Policy, Reason};

use super::*;

#[test]
fn a_lone_member_is_limited() {
    assert_eq!(publish(&members(&[0.9])), (placed(&[0], []), Outlook::Limited(Reason::Members)));
}

#[test]
fn two_members_make_a_mirror() {
    for uptime in [0.5, 0.9, 1.0] {
        let mirror = (placed(&[0], [(1, 10)]), Outlook::Limited(Reason::Members));
        assert_eq!(publish(&members(&[uptime; 2])), mirror);
    }
}

#[test]
fn four_members_survive_the_loss_of_any_two() {
    for (uptime, safe) in [(0.5, false), (0.9, true), (1.0, true)] {
        let members = members(&[uptime; 4]);
        let (placement, outlook) = publish(&members);
        assert!(community(&members).assess(&placement, TARGET).losses >= Some(2));
        assert_eq!(outlook == Outlook::Safe, safe);
    }
}

#[test]
fn the_last_three_holders_widen_each_other_with_no_publisher() {
    let community = community(&members(&[0.99; 4]));
    let mut placement = placed(&[], [(1, 5), (2, 5), (3, 5)]);
    for holder in [1, 2] {
        let pushes = community.plan(&Request::new(holder, blob(&placement))).pushes;
        assert!(pushes.iter().all(|&(member, _)| member != holder));
        apply(&mut placement, &pushes);
    }
    assert_eq!(widths(&placement), [10, 10, 10]);
}

#[test]
fn twenty_members_take_one_row_each() {
    assert_eq!(widths(&publish(&members(&[0.9; 20])).0), [1; 14]);
    assert_eq!(widths(&publish(&members(&[1.0; 20])).0), [1; 11]);
}

#[test]
fn a_member_that_is_always_on_takes_a_whole_copy() {
    let mut uptimes = [0.3; 20];
    uptimes[7] = 1.0;
    let (placement, outlook) = publish(&members(&uptimes));
    assert_eq!((placement.width(7), placement.rows(), outlook), (10, 20, Outlook::Safe));
}

#[test]
fn rows_that_add_nothing_are_not_stored() {
    let mut members = members(&[0.9; 4]);
    members.iter_mut().for_each(|member| member.quota = 3 * ROW_BYTES);
    assert_eq!(publish(&members), (placed(&[0], []), Outlook::Limited(Reason::Space)));
}

#[test]
fn a_blob_is_topped_up_when_members_return() {
    let mut members = members(&[0.9; 20]);
    members[2..].iter_mut().for_each(|member| member.absent = Some(Duration::from_secs(60)));
    let (mirror, outlook) = publish(&members);
    assert_eq!((widths(&mirror), outlook), (vec![10], Outlook::Limited(Reason::Online)));
    members.iter_mut().for_each(|member| member.absent = None);
    assert_eq!(settle(&community(&members), mirror).1, Outlook::Safe);
}

#[test]
fn where_space_is_tight_a_member_due_back_is_waited_for() {
    let hour = Duration::from_secs(3600);
    let mut members = members(&[1.0 / 3.0; 100]);
    for member in &mut members {
        member.profile = member.profile.clone().with_habits(hour, 2 * hour, 168 * hour);
        member.absent = (member.key >= 34).then_some(hour);
    }
    assert_eq!(publish(&members).1, Outlook::Safe);
    members.iter_mut().for_each(|member| member.published = member.quota / 6);
    let (placement, outlook) = publish(&members);
    assert_eq!(
        (placement.rows(), outlook),
        (placement.holders.len(), Outlook::Limited(Reason::Online))
    );

    // The nines can wait, but surviving a loss cannot.
    members[4..].iter_mut().for_each(|member| member.absent = Some(hour));
    assert_eq!(community(&members).assess(&publish(&members).0, TARGET).losses, Some(2));
}

#[test]
fn members_that_are_all_off_at_night_need_more_uptime() {
    let mut members = members(&[0.5; 40]);
    let by_day = Profile::weekly(&std::array::from_fn(|h| if h % 24 < 12 { 0.95 } else { 0.0 }));
    members.iter_mut().for_each(|member| member.profile = by_day.clone());
    let (placement, outlook) = publish(&members);
    assert_eq!(outlook, Outlook::Limited(Reason::Uptime));
    assert!(placement.rows() < 15, "{placement:?}");
}

#[test]
fn free_space_comes_before_eviction_and_refusals_end_in_limited() {
    let mut members = members(&[0.9; 30]);
    members[15..].iter_mut().for_each(|member| member.used = member.quota);
    assert!(publish(&members).0.holders.iter().all(|held| held.0 < 15));
    members.iter_mut().for_each(|member| member.used = member.quota);
    assert_eq!(widths(&publish(&members).0), [1; 14]);
    let (alone, refused) = (placed(&[0], []), Vec::from_iter(1..30));
    let plan =
        community(&members).plan(&Request { refused: &refused, ..Request::new(0, blob(&alone)) });
    assert_eq!(plan.outlook, Outlook::Limited(Reason::Space));
}

#[test]
fn a_backup_survives_either_site_and_otherwise_stays_near_its_owner() {
    let mut members = members(&[0.9; 40]);
    for member in &mut members {
        member.site = Some(if member.key < 20 { "home" } else { "office" }.into());
    }
    let (placement, outlook) = settle(&community(&members), Placement::default());
    let at = |site: std::ops::Range<usize>| site.map(|m| placement.width(m)).sum::<usize>();
    assert_eq!((outlook, at(0..1), at(1..20), at(20..40)), (Outlook::Safe, 0, 10, 10));
    let hoarded = publish(&members).0;
    assert_eq!(hoarded.holders.iter().filter(|held| held.0 >= 20).count(), 10);

    members[20..].iter_mut().for_each(|member| member.quota = 0);
    assert_eq!(publish(&members).1, Outlook::Limited(Reason::Site));
}

#[test]
fn load_follows_bandwidth() {
    let mut members = members(&[0.9; 60]);
    members.iter_mut().for_each(|member| member.bandwidth = Some(1 + member.key % 2));
    let mut community = community(&members);
    for key in 0..400 {
        let empty = Placement::default();
        for (member, rows) in community.plan(&Request::new(0, Blob { key, ..blob(&empty) })).pushes
        {
            community.set_used(member, community.used(member) + rows.get() as u64 * ROW_BYTES);
        }
    }
    let ratio = community.used(1) as f64 / community.used(2) as f64;
    assert!((1.9..2.1).contains(&ratio), "{ratio}");
}

#[test]
fn the_blobs_of_a_folder_follow_their_leader() {
    let members = members(&[0.9; 50]);
    let first = publish(&members).0;
    let mut placement = placed(&[0], []);
    let sibling = Request::new(0, Blob { key: 2, ..blob(&placement) });
    let pushes = community(&members).plan(&Request { follow: Some(&first), ..sibling }).pushes;
    apply(&mut placement, &pushes);
    assert_eq!(placement, first);
}

#[test]
fn partners_are_tried_first_and_others_only_when_they_do_not_suffice() {
    for (uptime, enough) in [(0.9, true), (0.5, false)] {
        let settings = Settings { partners: Partners::Selfish, ..Settings::default() };
        let community = Community::new(&members(&[uptime; 24]), settings);
        let (placement, outlook) = settle(&community, placed(&[0], []));
        let partner = |held: &(usize, Width)| community.clique(0).contains(&held.0);
        assert_eq!((outlook, placement.holders.iter().all(partner)), (Outlook::Safe, enough));
    }
}

#[test]
fn classic_gives_one_row_each_unless_the_group_is_too_small() {
    let settings = Settings { policy: Policy::Classic, ..Settings::default() };
    let publish = |uptimes: &[f64]| {
        widths(&settle(&Community::new(&members(uptimes), settings), placed(&[0], [])).0)
    };
    assert_eq!(publish(&[1.0 / 3.0; 100]), [1; 59]);
    assert_eq!(publish(&[0.5; 2]), [10]);
}

#[test]
fn an_empty_store_is_not_widened_while_later_blobs_will_need_its_space() {
    let mut members = members(&[1.0 / 3.0; 100]);
    for member in &mut members {
        member.published = member.quota / 6;
        member.used = if member.key < 90 { member.quota / 2 } else { 0 };
    }
    assert_eq!(widths(&publish(&members).0), [1; 59]);
}

#[test]
fn a_push_that_evicted_does_not_rule_its_target_out() {
    let mut members = members(&[0.9; 15]);
    members.iter_mut().for_each(|member| member.used = member.quota);
    let mut community = community(&members);
    (1..15).for_each(|member| community.set_used(member, community.used(member) + ROW_BYTES));
    assert_eq!(widths(&settle(&community, placed(&[0], [])).0), [1; 14]);
}
