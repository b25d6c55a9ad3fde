//! Coding and decoding on one thread, beside `reed-solomon-erasure` and `reed-solomon-simd`.
//!
//! Every coder gets the same job: one stripe of ten 64 KiB blocks, and for decoding ten rows of
//! which none is a data block. Speeds are bytes of stripe per second of this thread's CPU time,
//! the best of several rounds that take turns.

use std::array;
use std::hint::black_box;
use std::io::Write;

use nines_codec::{BLOCK_LEN, DATA_ROWS, Decoder, Encoder, Hasher, Point, STRIPE_LEN, kernel};
use reed_solomon_erasure::galois_16::ReedSolomon;
use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};

const ROUNDS: usize = 15;
const ROUND_SECONDS: f64 = 0.02;

#[cfg(unix)]
fn cpu_seconds() -> f64 {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::ThreadCPUTime);
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}

/// Windows counts a thread's time in steps that are nearly a whole round.
#[cfg(windows)]
fn cpu_seconds() -> f64 {
    std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64()
}

/// The speed of each job in GB/s.
fn race<const N: usize>(mut jobs: [&mut dyn FnMut(); N]) -> [f64; N] {
    let mut best = [0.0f64; N];
    for _ in 0..ROUNDS {
        for (job, best) in jobs.iter_mut().zip(&mut best) {
            let (start, mut stripes) = (cpu_seconds(), 0);
            while cpu_seconds() - start < ROUND_SECONDS {
                job();
                stripes += 1;
            }
            *best = best.max((stripes * STRIPE_LEN) as f64 / (cpu_seconds() - start) / 1e9);
        }
    }
    best
}

fn report(work: &str, [ours, erasure, simd]: [f64; 3]) {
    let beside = |other: f64| format!("{other:.2} ({:.1}x)", ours / other);
    println!("{work:<22}{ours:>7.2}{:>24}{:>21}", beside(erasure), beside(simd));
}

fn points() -> [Point; DATA_ROWS] {
    [0x9e37, 0x79b9, 0x7f4a, 0x7c15, 0xf39c, 0xc060, 0x5ced, 0xc834, 0x1082, 0x276b].map(Point)
}

fn symbols(stripe: &[u8]) -> Vec<Vec<[u8; 2]>> {
    stripe.chunks(BLOCK_LEN).map(|block| block.as_chunks().0.to_vec()).collect()
}

fn code(stripe: &[u8], count: usize) -> [f64; 3] {
    let encoder = Encoder::new(&points()[..count]);
    let mut rows = vec![vec![0; BLOCK_LEN]; count];
    let mut rows: Vec<_> = rows.iter_mut().map(|row| &mut row[..]).collect();

    let erasure = ReedSolomon::new(DATA_ROWS, count).unwrap();
    let data = symbols(stripe);
    let mut parity = data[..count].to_vec();

    let mut simd = ReedSolomonEncoder::new(DATA_ROWS, count, BLOCK_LEN).unwrap();
    race([
        &mut || encoder.encode(black_box(stripe), black_box(&mut rows)),
        &mut || erasure.encode_sep(black_box(&data), black_box(&mut parity)).unwrap(),
        &mut || {
            stripe.chunks(BLOCK_LEN).for_each(|block| simd.add_original_shard(block).unwrap());
            black_box(simd.encode().unwrap().recovery(0));
        },
    ])
}

fn decode(stripe: &[u8]) -> [f64; 3] {
    let mut rows = vec![vec![0; BLOCK_LEN]; DATA_ROWS];
    let mut blocks: Vec<_> = rows.iter_mut().map(|row| &mut row[..]).collect();
    Encoder::new(&points()).encode(stripe, &mut blocks);
    let rows = array::from_fn(|i| &rows[i][..]);
    let mut rebuilt = vec![0; STRIPE_LEN];

    let erasure = ReedSolomon::new(DATA_ROWS, DATA_ROWS).unwrap();
    let mut shards = [symbols(stripe), symbols(stripe)].concat();
    erasure.encode(&mut shards).unwrap();
    let mut shards: Vec<_> = shards.into_iter().zip((0..).map(|i| i >= DATA_ROWS)).collect();

    let recovery = reed_solomon_simd::encode(DATA_ROWS, DATA_ROWS, stripe.chunks(BLOCK_LEN));
    let recovery = recovery.unwrap();
    let mut simd = ReedSolomonDecoder::new(DATA_ROWS, DATA_ROWS, BLOCK_LEN).unwrap();

    let speeds = race([
        // reed-solomon-simd must solve for its rows on each call, so ours does too.
        &mut || Decoder::new(black_box(&points())).unwrap().decode(&rows, black_box(&mut rebuilt)),
        &mut || erasure.reconstruct_data(black_box(&mut shards)).unwrap(),
        &mut || {
            for (index, row) in recovery.iter().enumerate() {
                simd.add_recovery_shard(index, row).unwrap();
            }
            black_box(simd.decode().unwrap().restored_original(0));
        },
    ]);
    assert!(rebuilt == stripe);
    speeds
}

fn main() {
    let mut stripe = vec![0; STRIPE_LEN];
    blake3::Hasher::new().finalize_xof().fill(&mut stripe);
    println!("kernel {}; GB/s of stripe, and how many times faster nines is", kernel());
    println!("{:>29}{:>24}{:>21}", "nines", "reed-solomon-erasure", "reed-solomon-simd");
    report("code 1 row", code(&stripe, 1));
    report("code 10 rows", code(&stripe, DATA_ROWS));
    report("decode from 10 rows", decode(&stripe));

    let mut hasher = Hasher::new();
    hasher.write_all(&stripe).unwrap();
    let tree = hasher.finish().unwrap();
    let [verify, hash] =
        race([&mut || assert!(tree.verify(0, black_box(&stripe)).unwrap()), &mut || {
            black_box(blake3::hash(black_box(&stripe)));
        }]);
    println!("{:<22}{verify:>7.2}   beside plain BLAKE3 at {hash:.2}", "verify");
}
