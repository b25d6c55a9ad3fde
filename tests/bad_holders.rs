//! Holders that rot, lie or stall.

use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::process::Signal;
use serde_json::Value;

use crate::cluster::{Cluster, rot, text, wait_until};

const STRIPES: u64 = 9;
const BLOCK: u64 = 64 << 10;
const LEN: usize = (STRIPES * 10 * BLOCK) as usize;

/// A file with 14 holders of one row each, and those holders. The last member holds nothing.
fn scattered() -> (Cluster, Value, Vec<usize>) {
    // Slow rounds, so that no spot check or repair mends what the test has broken.
    let mut cluster = Cluster::new(15, &["gossip-interval=10m", "estimate-interval=10m"]);
    cluster.add(&["quota=0"]);
    cluster.converge();
    let file = cluster[0].publish(&cluster.file("file", LEN));
    let holders = cluster.holders(&file);
    assert_eq!(holders.len(), 14);
    (cluster, file, holders)
}

/// Rewrites every block of a one-row fragment, with checksums that fit the wrong bytes.
fn forge(fragment: &Path) {
    let file = std::fs::File::options().read(true).write(true).open(fragment).unwrap();
    let blocks = file.metadata().unwrap().len() - STRIPES * (BLOCK + 4);
    let mut point = [0; 2];
    file.read_exact_at(&mut point, blocks - 4).unwrap();
    for stripe in 0..STRIPES {
        let block = vec![point[0] ^ stripe as u8; BLOCK as usize];
        let checksum = crc32fast::hash(&[&point[..], &stripe.to_le_bytes(), &block].concat());
        file.write_all_at(
            &[&block[..], &checksum.to_le_bytes()].concat(),
            blocks + stripe * (BLOCK + 4),
        )
        .unwrap();
    }
}

#[test]
fn ten_good_rows_are_enough_beside_rot_lies_a_stall_and_a_trickle() {
    let (mut cluster, file, holders) = scattered();
    cluster[0].kill();
    rot(&cluster[holders[0]].fragment(&file), 300_000);
    forge(&cluster[holders[1]].fragment(&file));
    cluster[holders[2]].json(&["config", "set", "upload-limit", "10kB"]);
    cluster[holders[3]].signal(Signal::STOP);
    cluster[15].fetches(&file);
}

#[test]
fn with_nine_good_rows_no_wrong_byte_is_written() {
    let (mut cluster, file, holders) = scattered();
    cluster[0].kill();
    holders[..5].iter().for_each(|&liar| forge(&cluster[liar].fragment(&file)));
    let fetch = cluster[15].command(&["fetch", &text(&file["link"]), "-o", "-"]).output().unwrap();
    assert_eq!((fetch.status.code(), fetch.stdout.len()), (Some(3), 0));
    assert!(String::from_utf8_lossy(&fetch.stderr).contains("fewer than the 10 needed are sound"));
}

#[test]
fn verify_finds_rot_and_lies_and_has_them_mended() {
    let (cluster, file, holders) = scattered();
    let (rotten, forged) =
        (cluster[holders[0]].fragment(&file), cluster[holders[1]].fragment(&file));
    let originals = [&rotten, &forged].map(|path| std::fs::read(path).unwrap());
    rot(&rotten, 300_000);
    forge(&forged);

    assert_eq!(cluster[holders[1]].json(&["verify"])["damaged"], 0, "a lie has a good checksum");
    assert_eq!(cluster[holders[0]].json(&["verify"])["damaged"], 1);
    assert!(std::fs::read(&rotten).unwrap() == originals[0]);

    assert_eq!(
        cluster[0].json(&["verify", &text(&file["link"])]),
        serde_json::json!({ "checked": 14, "damaged": 1, "lost": [] })
    );
    wait_until("the lie is mended", || std::fs::read(&forged).unwrap() == originals[1]);

    let hoarded = cluster[0].home.join("hoard").join(text(&file["id"]));
    rot(&hoarded, 2_000_000);
    assert_eq!(cluster[0].json(&["verify"])["damaged"], 1);
    wait_until("the copy is whole again", || {
        hoarded.exists() && crate::cluster::hash(&hoarded) == file["id"]
    });
}
