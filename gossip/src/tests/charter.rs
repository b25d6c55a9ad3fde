//! Who may join, who may remove whom, and that the order of arrival does not matter.

use nines_policy::Settings;
use rand::SeedableRng;
use rand::seq::SliceRandom;

use super::*;
use crate::charter::{Action, Entry};
use crate::encoding::encode;
use crate::wire::{Note, pack};

/// The union of some members' charters, which must mean the same in whatever order it is read.
fn union(members: &[&Gossip]) -> Charter {
    let mut entries: Vec<_> = members.iter().flat_map(|m| m.charter().entries().cloned()).collect();
    let mut whole = Charter::empty(members[0].charter().community());
    whole.add(entries.clone());
    for seed in 0..5 {
        entries.shuffle(&mut rand_chacha::ChaCha8Rng::seed_from_u64(seed));
        let mut piecemeal = Charter::empty(whole.community());
        for entry in entries.iter().cycle().take(entries.len() * 8) {
            piecemeal.add(vec![entry.clone()]);
        }
        assert!(piecemeal.members().eq(whole.members()));
        assert_eq!(piecemeal.settings(), whole.settings());
    }
    whole
}

fn standings<const N: usize>(charter: &Charter, members: [u8; N]) -> [Standing; N] {
    members.map(|n| charter.standing(identity(n).id()))
}

#[test]
fn refusals_tell_their_causes_apart() {
    let mut founder = Gossip::found(setup(0)).unwrap();
    founder.invite(NOW, &[8; 16], 1, 100, false).unwrap();
    founder.invite(NOW, &[9; 16], 1, 100, true).unwrap();
    let mut witness = join(&mut founder, 1, false);
    let mut admit = |n, invite, wall| witness.admit(NOW, &application(n, &founder, invite), wall);
    assert_eq!(admit(2, 7, 0), Err(Refusal::Unknown));
    assert_eq!(admit(2, 8, 100), Err(Refusal::Expired));
    assert_eq!(admit(2, 9, 0), Err(Refusal::NeedsAdmin));
    assert_eq!(admit(2, 8, 0), Ok(()));
    assert_eq!(admit(2, 8, 500), Ok(()));
    assert_eq!(admit(3, 8, 0), Err(Refusal::Spent));

    let elsewhere = application(3, &Gossip::found(setup(5)).unwrap(), 9);
    assert_eq!(founder.admit(NOW, &elsewhere, 0), Err(Refusal::Forged));
    founder.remove(NOW, witness.id()).unwrap();
    assert_eq!(founder.admit(NOW, &application(1, &founder, 9), 0), Err(Refusal::Removed));
}

#[test]
fn only_admins_invite_remove_and_set() {
    let mut founder = Gossip::found(setup(0)).unwrap();
    let mut member = join(&mut founder, 1, false);
    let settings = Settings { tolerate: 0, ..Settings::default() };
    assert_eq!(member.invite(NOW, &[2; 16], 1, 100, false), Err(Error::NotAdmin));
    assert_eq!(member.remove(NOW, founder.id()), Err(Error::NotAdmin));
    assert_eq!(member.set_settings(NOW, settings), Err(Error::NotAdmin));
    assert_eq!(founder.remove(NOW, founder.id()), Err(Error::Myself));

    let mut charter = founder.charter().clone();
    let actions = [
        charter.removal(founder.id()),
        charter.new_settings(settings),
        charter.invitation(&[2; 16], 1, 100, false),
        Action::Admit(application(2, &founder, 2)),
    ];
    charter.add(actions.map(|action| charter.sign(&identity(1), action)).into());
    assert_eq!(standings(&charter, [0, 2]), [Standing::Admin, Standing::Stranger]);
    assert_eq!(charter.settings(), Settings::default());
}

#[test]
fn a_removed_admins_earlier_entries_stay_valid_and_its_later_ones_are_void() {
    let mut founder = Gossip::found(setup(0)).unwrap();
    let mut admin = join(&mut founder, 1, true);
    let early = join(&mut admin, 2, false);
    admin.set_settings(NOW, Settings { tolerate: 1, ..Settings::default() }).unwrap();
    converse(&mut founder, &mut admin, NOW);
    founder.remove(NOW, admin.id()).unwrap();

    let mut puppet = join(&mut admin, 3, true);
    admin.set_settings(NOW, Settings { tolerate: 9, ..Settings::default() }).unwrap();
    admin.remove(NOW, early.id()).unwrap();
    puppet.remove(NOW, founder.id()).unwrap();
    let charter = union(&[&founder, &admin, &puppet]);
    let expected = [Standing::Admin, Standing::Removed, Standing::Member, Standing::Stranger];
    assert_eq!(standings(&charter, [0, 1, 2, 3]), expected);
    assert_eq!(charter.settings().tolerate, 1);
    assert_eq!(
        founder.import_credential(NOW, puppet.id(), &puppet.credential()),
        Err(Error::Stranger)
    );
}

#[test]
fn a_member_counts_as_admitted_although_a_void_entry_made_its_inviter_no_admin() {
    let mut founder = Gossip::found(setup(0)).unwrap();
    let mut removed = join(&mut founder, 1, true);
    founder.remove(NOW, removed.id()).unwrap();
    join(&mut removed, 2, false);
    let mut inviter = join(&mut join(&mut join(&mut founder, 3, true), 4, true), 2, true);
    let member = join(&mut inviter, 5, false).id();
    let charter = union(&[&removed, &inviter]);
    assert!(charter.standing(member).is_member() && charter.was_admitted(member));

    founder.import_credential(NOW, member, &inviter.charter().credential(member)).unwrap();
    founder.remove(NOW, member).unwrap();
    assert!(union(&[&removed, &founder]).former_members().any(|it| it == member));
}

#[test]
fn of_two_admins_who_remove_each_other_the_senior_stays() {
    let mut founder = Gossip::found(setup(0)).unwrap();
    let mut senior = join(&mut founder, 2, true);
    let mut junior = join(&mut founder, 1, true);
    senior.import_credential(NOW, junior.id(), &junior.credential()).unwrap();
    senior.remove(NOW, junior.id()).unwrap();
    junior.remove(NOW, senior.id()).unwrap();
    assert_eq!(
        standings(&union(&[&senior, &junior]), [2, 1]),
        [Standing::Admin, Standing::Removed]
    );
}

#[test]
fn the_founder_can_be_removed_and_the_community_stands() {
    let mut founder = Gossip::found(setup(0)).unwrap();
    join(&mut founder, 2, false);
    let mut admin = join(&mut founder, 1, true);
    admin.remove(NOW, founder.id()).unwrap();
    let expected = [Standing::Removed, Standing::Admin, Standing::Member];
    assert_eq!(standings(&union(&[&founder, &admin]), [0, 1, 2]), expected);

    assert!(founder.import_proof(NOW, &admin.credential()).is_err());
    founder.import_proof(NOW, &admin.charter().proof_of_removal(founder.id()).unwrap()).unwrap();
    assert!(drain(&mut founder).contains(&Output::Event(Event::Removed)));
    assert_eq!(admin.handle(NOW, founder.id(), &[1]), Err(Error::Gone));
}

#[test]
fn a_credential_admits_its_owner_and_nobody_else() {
    let mut founder = Gossip::found(setup(0)).unwrap();
    let mut absent = join(&mut founder, 1, false);
    let new = join(&mut join(&mut founder, 2, true), 3, false);
    let outsider = Gossip::found(setup(4)).unwrap();
    assert_eq!(absent.handle(NOW, new.id(), &[1]), Err(Error::Stranger));
    assert_eq!(
        absent.import_credential(NOW, outsider.id(), &new.credential()),
        Err(Error::Stranger)
    );
    assert_eq!(
        absent.import_credential(NOW, outsider.id(), &outsider.credential()),
        Err(Error::OtherCommunity)
    );
    assert_eq!(absent.charter().members().count(), 2);
    assert_eq!(absent.import_credential(NOW, new.id(), &new.credential()), Ok(()));
    assert_eq!(absent.handle(NOW, new.id(), &[1]), Ok(()));
}

#[test]
fn a_community_without_my_signature_cannot_pass_for_mine() {
    let mut mine = Gossip::found(setup(0)).unwrap();
    let me = join(&mut mine, 1, false).id();
    let mut other = Gossip::found(setup(2)).unwrap();
    other.invite(NOW, &[1; 16], 1, 100, false).unwrap();
    let welcome = Welcome::decode(&other.welcome(me)).unwrap();
    assert_eq!(Gossip::join(setup(1), welcome.clone()).err(), Some(Error::Stranger));

    let mut charter = welcome.charter.clone();
    charter.add(vec![charter.sign(&identity(2), Action::Admit(application(1, &mine, 1)))]);
    let forged = Welcome { charter, ..welcome }.encode();
    assert_eq!(Welcome::decode(&forged).err(), Some(Error::Signature("application")));
}

#[test]
fn an_entry_of_an_unknown_kind_is_kept_and_passed_on() {
    #[derive(serde::Serialize, serde::Deserialize)]
    struct Later(CommunityId, Vec<u8>, String);
    impl Purpose for Later {
        const PURPOSE: &'static str = Entry::PURPOSE;
    }
    let mut founder = Gossip::found(setup(0)).unwrap();
    let mut member = join(&mut founder, 1, false);
    let later = Later(founder.charter().community(), vec![99, 1, 2], "a new field".into());
    let entry: Signed<Entry> =
        postcard::from_bytes(&encode(&Signed::sign(&identity(1), &later))).unwrap();
    founder.handle(NOW, member.id(), &pack(&[Note::Entries(vec![entry.clone()])])[0]).unwrap();
    converse(&mut founder, &mut member, NOW);
    assert!(member.charter().entries().any(|known| known.signed == entry));
}

#[test]
fn a_promoted_member_invites_removes_and_sets_after_the_founder_has_left() {
    let mut founder = Gossip::found(setup(0)).unwrap();
    let (mut heir, other) = (join(&mut founder, 1, false), join(&mut founder, 2, false));
    assert_eq!(heir.promote(NOW, other.id()), Err(Error::NotAdmin));
    assert_eq!(heir.set_grace(NOW, Duration::ZERO), Err(Error::NotAdmin));
    founder.promote(NOW, heir.id()).unwrap();
    converse(&mut founder, &mut heir, NOW);
    founder.leave(NOW).unwrap();

    let newcomer = join(&mut heir, 3, false);
    heir.remove(NOW, other.id()).unwrap();
    heir.set_grace(NOW, Duration::from_secs(60)).unwrap();
    let all = union(&[&founder, &heir, &newcomer]);
    let expected = [Standing::Left, Standing::Admin, Standing::Removed, Standing::Member];
    assert_eq!((standings(&all, [0, 1, 2, 3]), all.grace().as_secs()), (expected, 60));
    let mut unaware = other;
    unaware.import_credential(NOW, newcomer.id(), &newcomer.credential()).unwrap();
}

#[test]
fn promotions_and_grace_are_frozen() {
    let member = MemberId::from_bytes([7; 32]);
    assert_eq!(encode(&Action::Promote { member }), [&[6], &[7; 32][..]].concat());
    let grace = Duration::from_secs(60);
    assert_eq!(encode(&Action::SetGrace { counter: 2, grace }), [7, 2, 60, 0]);
}

#[test]
fn purges_and_confirmations_are_frozen() {
    let member = MemberId::from_bytes([7; 32]);
    assert_eq!(encode(&Action::Purge { member }), [&[8], &[7; 32][..]].concat());
    let confirmation = Action::Confirm { removal: [3; 16], time: 300 };
    assert_eq!(encode(&confirmation), [&[9], &[3; 16][..], &[0xac, 2]].concat());
}

/// Gives a member all the entries of another.
fn tell(to: &mut Gossip, from: &Gossip) {
    let entries = from.charter().entries().map(|entry| entry.signed.clone());
    let via = to.charter().members().find(|it| *it != to.id()).unwrap();
    to.handle(NOW, via, &pack(&[Note::Entries(entries.collect())])[0]).unwrap();
}

/// An admission that `witness` signs without checking anything.
fn smuggled(witness: u8, n: u8, invite: u8, into: &Gossip) -> Vec<u8> {
    let admit = Action::Admit(application(n, into, invite));
    let entry = into.charter().sign(&identity(witness), admit);
    pack(&[Note::Entries(vec![entry.signed.clone()])]).remove(0)
}

#[test]
fn a_removed_admins_invites_end_with_it_and_those_who_used_them_before_stay() {
    let mut founder = Gossip::found(setup(0)).unwrap();
    let mut admin = join(&mut founder, 1, true);
    admin.invite(NOW, &[8; 16], 5, 100, false).unwrap();
    admin.invite(NOW, &[9; 16], 5, 100, false).unwrap();
    let mut unaware = join(&mut admin, 2, false);
    unaware.admit(NOW, &application(3, &founder, 8), 0).unwrap();
    tell(&mut founder, &unaware);
    founder.remove(NOW, admin.id()).unwrap();

    for (n, invite) in [(4, 8), (5, 9)] {
        let application = application(n, &founder, invite);
        assert_eq!(founder.admit(NOW, &application, 0), Err(Refusal::Expired));
        unaware.admit(NOW, &application, 0).unwrap();
    }
    let all = union(&[&founder, &unaware]);
    let expected = [Standing::Member, Standing::Member, Standing::Stranger, Standing::Stranger];
    assert_eq!(standings(&all, [2, 3, 4, 5]), expected);
    assert!(all.was_admitted(identity(4).id()));
}

#[test]
fn a_removal_by_release_1_leaves_those_who_joined_by_the_admins_invites() {
    let mut founder = Gossip::found(setup(0)).unwrap();
    let mut admin = join(&mut founder, 1, true);
    admin.invite(NOW, &[8; 16], 5, 100, false).unwrap();
    tell(&mut founder, &admin);
    founder.admit(NOW, &application(2, &founder, 8), 0).unwrap();
    let mut charter = founder.charter().clone();
    let kept = charter.entries().filter(|it| it.signed.signer() == admin.id()).map(|it| it.id);
    let removal = Action::Remove { member: admin.id(), kept: kept.collect() };
    charter.add(vec![charter.sign(&identity(0), removal)]);
    assert_eq!(standings(&charter, [1, 2]), [Standing::Removed, Standing::Member]);
}

#[test]
fn a_removed_admin_cannot_return_through_members_that_have_not_heard() {
    for (heard, unaware) in [(1, 1), (3, 2)] {
        let mut founder = Gossip::found(setup(0)).unwrap();
        let mut junior = join(&mut founder, 1, true);
        let mut others =
            Vec::from_iter((0..heard + unaware).map(|n| join(&mut founder, 2 + n, false)));
        tell(&mut junior, &founder);
        junior.remove(NOW, founder.id()).unwrap();
        let mut puppets = Vec::from_iter((10..15).map(|n| join(&mut founder, n, false)));
        founder.remove(NOW, junior.id()).unwrap();
        let (early, late) = others.split_at_mut(heard.into());
        for (members, from, time) in
            [(early, &junior, 10), (late, &founder, 20), (&mut puppets[..], &founder, 0)]
        {
            for member in members {
                tell(member, from);
                member.confirm_removals(NOW, time);
            }
        }
        let all = Vec::from_iter(others.iter().chain(&puppets));
        assert_eq!(standings(&union(&all), [0, 1]), [Standing::Removed, Standing::Admin]);
    }
}

#[test]
fn an_invite_that_is_used_too_often_names_the_witness_until_the_excess_is_removed() {
    let mut founder = Gossip::found(setup(0)).unwrap();
    let (cheat, gone) = (join(&mut founder, 1, false).id(), join(&mut founder, 2, false).id());
    founder.remove(NOW, gone).unwrap();
    assert_eq!(founder.charter().overruns(), []);

    // The use of a key that was removed before is not free again.
    for (n, invite) in [(3, 1), (4, 2)] {
        founder.handle(NOW, cheat, &smuggled(1, n, invite, &founder)).unwrap();
        let [overrun] = &founder.charter().overruns()[..] else { panic!("nothing shows") };
        assert_eq!((overrun.uses, overrun.admitted.len()), (1, 2));
        assert!(overrun.admitted.contains(&(identity(n).id(), cheat)));
        founder.remove(NOW, identity(n).id()).unwrap();
        assert_eq!(founder.charter().overruns(), []);
    }
}

#[test]
fn only_an_admin_that_stays_one_can_purge() {
    let mut founder = Gossip::found(setup(0)).unwrap();
    let (mut member, leaver) = (join(&mut founder, 1, false), join(&mut founder, 2, false).id());
    let mut admin = join(&mut founder, 3, true);
    assert_eq!(member.purge(NOW, founder.id()), Err(Error::NotAdmin));
    founder.purge(NOW, leaver).unwrap();
    founder.remove(NOW, admin.id()).unwrap();
    founder.remove(NOW, member.id()).unwrap();
    admin.purge(NOW, member.id()).unwrap();
    assert_eq!(*union(&[&founder, &admin]).purged(), [leaver].into());
}
