//! Eviction under stale news, lost messages and liars: it must never destroy a blob.

use nines_policy::{
    Blob, Community, Member, Nines, Placement, Policy, Profile, ROWS_NEEDED, Settings, Store, Width,
};
use rand::{Rng, SeedableRng, seq::IndexedRandom};
use rand_chacha::ChaCha8Rng;

const MEMBERS: usize = 16;
/// The first members claim every blob whole, and have none.
const LIARS: usize = 2;
const BLOBS: usize = 6;
const STEPS: usize = 40;
const LOSS: f64 = 0.1;

/// An eviction that its holder has confirmed, and carries out some steps later.
struct Pending {
    due: usize,
    holder: usize,
    blob: usize,
    keep: usize,
}

fn blob(key: usize, placement: &Placement) -> Blob<'_> {
    Blob { key: key as u64, row_bytes: 1, target: Nines::new(3.0), publisher: None, placement }
}

fn gossiped(truth: &Placement) -> Placement {
    Placement { hoarders: (0..LIARS).collect(), holders: truth.holders.clone() }
}

/// Presses every store with offers while rows keep arriving. Returns how many evictions happened.
fn run(seed: u64) -> usize {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let policy = *[Policy::Steady, Policy::Classic].choose(&mut rng).unwrap();
    let settings = Settings { policy, tolerate: rng.random_range(0..3), ..Settings::default() };
    let members: Vec<_> =
        (0..MEMBERS).map(|_| Member::new(rng.random(), Profile::flat(0.9), 100)).collect();
    let community = Community::new(&members, settings);
    let mut truth = vec![Placement::default(); BLOBS];
    for placement in &mut truth {
        for _ in 0..rng.random_range(ROWS_NEEDED..30) {
            placement.add(rng.random_range(LIARS..MEMBERS), Width::ONE);
        }
    }
    let mut views = vec![truth.iter().map(gossiped).collect::<Vec<_>>(); MEMBERS];
    let (mut pending, mut evicted) = (Vec::new(), 0);
    let needy = Placement::default();
    for step in 0..STEPS {
        for (me, view) in views.iter_mut().enumerate().skip(LIARS) {
            for (known, truth) in view.iter_mut().zip(&truth) {
                if rng.random_bool(0.2) {
                    *known = gossiped(truth);
                }
                known.set_width(me, truth.width(me));
            }
            let stored = |at: usize| blob(at, &view[at]);
            let rated = (0..BLOBS).map(|at| (stored(at), community.estimate(&view[at])));
            let offer = (&blob(BLOBS, &needy), Width::ONE);
            let lacking = rng.random_range(1..4);
            let mut store = Store::new(&community, me, rated);
            for victim in
                store.admit(&community, offer, lacking, stored, &mut rng).unwrap_or_default()
            {
                // A spot check cannot be answered without the bytes, and some answers are lost.
                let mut confirmed = truth[victim.fragment].clone();
                confirmed.holders.retain(|held| held.0 == me || !rng.random_bool(LOSS));
                if community.may_drop(me, &blob(victim.fragment, &confirmed), victim.keep) {
                    let due = step + rng.random_range(0..4);
                    pending.push(Pending {
                        due,
                        holder: me,
                        blob: victim.fragment,
                        keep: victim.keep,
                    });
                }
            }
        }
        for Pending { holder, blob, keep, .. } in pending.extract_if(.., |drop| drop.due <= step) {
            let width = truth[blob].width(holder);
            truth[blob].set_width(holder, keep.min(width));
            evicted += usize::from(keep < width);
            assert!(
                truth[blob].rows() >= ROWS_NEEDED,
                "seed {seed} destroys a blob at step {step}"
            );
        }
        truth[step % BLOBS].add(rng.random_range(LIARS..MEMBERS), Width::ONE);
    }
    evicted
}

#[test]
fn eviction_never_destroys_a_blob() {
    let evicted: usize = (0..100).map(run).sum();
    assert!(evicted > 2000, "only {evicted} evictions were put to the test");
}
