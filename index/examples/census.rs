//! Times looking a blob up in 1,000 members' holdings, beside plain `bloomfilter` checks.

use std::hint::black_box;
use std::time::Instant;

use bloomfilter::Bloom;
use nines_index::{Census, Claim, Holdings};

const MEMBERS: u32 = 1000;
const BLOBS: u32 = 100_000;
/// 14 holders for each blob.
const FRAGMENTS: u32 = BLOBS * 14 / MEMBERS;

fn blob(n: u32) -> [u8; 32] {
    blake3::hash(&n.to_le_bytes()).into()
}

fn held_by(member: u32) -> impl Iterator<Item = [u8; 32]> {
    (0..FRAGMENTS).map(move |n| blob((member * FRAGMENTS + n) % BLOBS))
}

/// The nanoseconds for each blob and member, and the holders found for each blob.
fn time(blobs: u32, holders: impl Fn([u8; 32]) -> usize) -> (f64, f64) {
    let start = Instant::now();
    let found: usize = (0..blobs).map(|n| holders(black_box(blob(n)))).sum();
    let nanos = start.elapsed().as_secs_f64() * 1e9 / f64::from(blobs * MEMBERS);
    (nanos, found as f64 / f64::from(blobs))
}

fn main() -> Result<(), &'static str> {
    let (mut ours, mut plain) = (Vec::new(), Vec::new());
    for member in 0..MEMBERS {
        let holdings = Holdings::new(held_by(member).map(|blob| (blob, Claim::Holds(1))));
        let size = holdings.filter().size();
        let mut bloom = Bloom::new_with_seed(size, FRAGMENTS as usize, &blob(member))?;
        held_by(member).for_each(|blob| bloom.set(&(b"Frag_", blob)));
        ours.push(holdings);
        plain.push(bloom);
    }
    let census = Census::new(ours);
    let (probed, holders) = time(BLOBS, |blob| census.claims(&blob).len());
    let (checked, _) = time(BLOBS / 50, |blob| {
        plain.iter().filter(|b| b.check(&(b"File_", blob)) || b.check(&(b"Frag_", blob))).count()
    });
    println!("census: {probed:.1} ns a member, {holders:.4} holders a blob of a true 14");
    println!("plain: {checked:.1} ns a member, {:.1} times as long", checked / probed);
    Ok(())
}
