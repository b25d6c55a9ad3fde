//! Shows that estimating every blob again grows in step with the blobs, among 1,000 members.
//!
//! A round is what a node does: look each blob up in the members' holdings filters, and assess it.

use std::{hint::black_box, time::Instant};

use nines_index::{Census, Claim, Holdings};
use nines_policy::{Community, Member, Placement, Profile, Settings};
use rand::{Rng, SeedableRng, seq::index};
use rand_chacha::ChaCha8Rng;

const MEMBERS: usize = 1000;
const HOLDERS: usize = 18;
/// The quickest of this many rounds counts, which sheds most of the noise of a busy machine.
const ROUNDS: usize = 3;

/// The seconds that one round takes.
fn round(members: &[Member], filters: &[Holdings], blobs: &[[u8; 32]]) -> f64 {
    let began = Instant::now();
    let community = Community::new(members, Settings::default());
    let census = Census::new(filters.to_vec());
    for blob in blobs {
        let mut placement = Placement::default();
        for (member, claim) in census.claims(blob) {
            match claim {
                Claim::Hoards => placement.hoarders.push(member),
                Claim::Holds(rows) => placement.set_width(member, rows.into()),
            }
        }
        black_box(community.assess(&placement, community.settings().target));
    }
    began.elapsed().as_secs_f64()
}

fn main() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let mut member = |key| {
        let hours = std::array::from_fn(|_| rng.random_range(0.6..1.0));
        Member::new(key, Profile::weekly(&hours), 1 << 40)
    };
    let members: Vec<Member> = (0..MEMBERS as u64).map(&mut member).collect();
    println!("{:>7} {:>9} {:>10} {:>7}", "blobs", "round, s", "a blob, µs", "growth");
    let mut before = None;
    for count in [1000, 10_000, 100_000] {
        let blobs: Vec<[u8; 32]> = (0..count).map(|_| rng.random()).collect();
        let mut claims = vec![Vec::new(); MEMBERS];
        for &blob in &blobs {
            for (nth, member) in index::sample(&mut rng, MEMBERS, 1 + HOLDERS).iter().enumerate() {
                claims[member].push((blob, if nth == 0 { Claim::Hoards } else { Claim::Holds(1) }));
            }
        }
        let filters: Vec<Holdings> = claims.into_iter().map(Holdings::new).collect();
        let seconds =
            (0..ROUNDS).map(|_| round(&members, &filters, &blobs)).fold(f64::MAX, f64::min);
        let growth = before.replace(seconds).map(|before| format!("{:.1}x", seconds / before));
        let each = 1e6 * seconds / f64::from(count);
        println!("{count:>7} {seconds:>9.3} {each:>10.1} {:>7}", growth.unwrap_or_default());
    }
}
