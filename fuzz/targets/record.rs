//! Members' records behind a right signature and digest, and the plans that are made from them.
#![no_main]

use std::sync::LazyLock;
use std::time::Duration;

use nines_gossip::{Identity, Purpose, Signed};
use nines_index::Filter;
use nines_policy::{Blob, Community, Member, Placement, Profile, Request, Settings, Width};
use postcard::to_stdvec as encode;
use serde::{Deserialize, Serialize};

/// The counter, run, overtaken run and goodbye; the quota, used and published bytes; the digests.
#[derive(Serialize, Deserialize)]
struct Header(u64, [u8; 6], [u64; 3], [[u8; 16]; 3]);

impl Purpose for Header {
    const PURPOSE: &'static str = "record";
}

static SIGNER: LazyLock<Identity> = LazyLock::new(|| Identity::from_seed(&[1; 32]));

fn plan(odd: Member, settings: Settings) {
    let usual = (1..4).map(|key| Member::new(key, Profile::flat(0.7), 1 << 30));
    let away = Member { key: 4, absent: Some(Duration::from_secs(200_000)), ..odd.clone() };
    let community = Community::new(&Vec::from_iter(usual.chain([odd, away])), settings);
    let placement =
        Placement { hoarders: vec![0], holders: vec![(3, Width::ONE), (4, Width::FULL)] };
    for (me, row_bytes) in [(0, 1000), (3, 1 << 36)] {
        let (target, publisher) = (settings.target, Some(me));
        let blob = Blob { key: 1, row_bytes, target, publisher, placement: &placement };
        let request = Request::new(me, blob);
        assert!(community.plan(&request).pushes.iter().all(|push| push.0 != me));
        assert!(community.estimate(&placement).get() >= 0.0);
        let _ = (community.spread(&request), community.hand_over(&request));
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok((sizes, body)) = postcard::take_from_bytes(bytes) else { return };
    let digest = *blake3::derive_key("nines record about 1", body).first_chunk().unwrap();
    let no_filter = Filter::default().digest();
    let header = Header(u64::MAX - 1, [0; 6], sizes, [digest, no_filter, no_filter]);
    let whole = (2u8, Filter::default().encode());
    let update = encode(&(7u8, Signed::sign(&SIGNER, &header), false, Some(body), [&whole; 2]));
    let mut founder = nines_fuzz::founder();
    let message = encode(&(1u8, update.unwrap())).unwrap();
    let Ok(()) = founder.handle(Duration::ZERO, SIGNER.id(), &message) else { return };
    let record = founder.member(SIGNER.id()).unwrap().record;
    assert!(record.validate().is_ok() && [record.quota, record.used, record.published] == sizes);
    let odd = Member {
        used: record.used,
        published: record.published,
        site: record.site.clone(),
        bandwidth: (record.bandwidth > 0).then_some(record.bandwidth),
        ..Member::new(0, record.profile.clone(), record.quota)
    };
    plan(odd, Settings::default());
});
