//! Charters whose entries are all signed, by six keys that may do anything.
#![no_main]

use std::collections::BTreeSet;
use std::sync::LazyLock;

use nines_gossip::{Application, CommunityId, Identity, MemberId, Purpose, Signed, Welcome};
use postcard::to_stdvec as encode;
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
struct Entry(CommunityId, Vec<u8>);

impl Purpose for Entry {
    const PURPOSE: &'static str = "charter entry";
}

static KEYS: LazyLock<[Identity; 6]> =
    LazyLock::new(|| std::array::from_fn(|nth| Identity::from_seed(&[nth as u8; 32])));

/// The action that a few bytes stand for, since chance would hardly hit on a key or an entry's id.
fn action(community: CommunityId, ids: &[[u8; 16]], step: &[u8]) -> Option<Vec<u8>> {
    let &[kind, whom, more, ref rest @ ..] = step else { return None };
    let (member, seed) = (&KEYS[usize::from(whom) % KEYS.len()], [more % 4; 16]);
    let invite = Identity::from_seed(&blake3::derive_key("nines invite key 1", &seed)).id();
    let is_listed = |nth: &usize| rest.get(nth / 8).is_none_or(|bits| bits >> (nth % 8) & 1 == 1);
    let kept = BTreeSet::from_iter((0..ids.len()).filter(is_listed).map(|nth| ids[nth]));
    let action = match kind {
        1 => encode(&(kind, invite, u32::from(whom % 3), u64::MAX, more > 127, u32::from(whom))),
        2 => encode(&(kind, Application::new(member, community, &seed))),
        3 => encode(&(kind, member.id(), kept)),
        6 | 8 => encode(&(kind, member.id())),
        9 => encode(&(kind, ids[usize::from(whom) % ids.len()], u64::from(more))),
        _ => return Some(step.into()),
    };
    action.ok()
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let founding = [KEYS[0].id().as_bytes(), &[0; 16][..]].concat();
    let community = CommunityId::from_bytes(blake3::derive_key("nines community 1", &founding));
    // The first id is that which ends a removed member's invites.
    let mut ids = vec![[0; 16]];
    let mut entries = vec![Signed::sign(&KEYS[0], &Entry(community, vec![0; 17]))];
    for step in bytes.split(|&byte| byte == b'\n').take(24) {
        let Some((&signer, step)) = step.split_first() else { continue };
        let Some(action) = action(community, &ids, step) else { continue };
        let entry =
            Signed::sign(&KEYS[usize::from(signer) % KEYS.len()], &Entry(community, action));
        let id = [entry.signer().as_bytes(), entry.bytes()].concat();
        ids.push(*blake3::derive_key("nines charter entry 1", &id).first_chunk().unwrap());
        entries.push(entry);
    }
    let welcome = encode(&(1u8, community, entries, [0u8; 2])).unwrap();
    let Ok(welcome) = Welcome::decode(&welcome) else { return };
    let charter = welcome.charter();
    let (members, former): (Vec<MemberId>, Vec<_>) =
        (charter.members().collect(), charter.former_members().collect());
    assert!(charter.was_admitted(KEYS[0].id()) && charter.settings().validate().is_ok());
    assert!(members.iter().all(|&it| charter.was_admitted(it) && !former.contains(&it)));
    assert!(charter.purged().iter().all(|&it| charter.proof_of_removal(it).is_some()));
    assert!(charter.overruns().iter().all(|it| it.admitted.len() > it.uses as usize));
});
