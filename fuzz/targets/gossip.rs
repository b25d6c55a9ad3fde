//! Gossip messages, proofs and welcomes, given to the founder of the frozen community.
#![no_main]

use std::sync::{LazyLock, Mutex};
use std::time::Duration;

use nines_gossip::{Gossip, Identity, MemberId, Welcome};

struct Founder {
    gossip: Gossip,
    now: Duration,
    member: MemberId,
    stranger: MemberId,
}

/// It lives through all inputs, so that messages meet the state that earlier ones left.
static FOUNDER: LazyLock<Mutex<Founder>> = LazyLock::new(|| {
    let identity = |nth| Identity::from_seed(&[nth; 32]);
    let gossip = nines_fuzz::founder();
    let (member, stranger) = (identity(1).id(), identity(9).id());
    Mutex::new(Founder { gossip, now: Duration::ZERO, member, stranger })
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Founder { gossip, now, member, stranger } = &mut *FOUNDER.lock().unwrap();
    *now += Duration::from_millis(100);
    let _ = (gossip.handle(*now, *member, bytes), Welcome::decode(bytes));
    assert!(gossip.import_credential(*now, *stranger, bytes).is_err());
    assert!(gossip.import_proof(*now, bytes).is_err());
    gossip.tick(*now);
    while gossip.poll().is_some() {}
    assert_eq!(gossip.charter().members().count(), 3);
});
