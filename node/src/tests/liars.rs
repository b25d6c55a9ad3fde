//! Members that claim what they do not have, or promise what they do not send.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};
use std::time::Duration;

use nines_codec::{BlobRef, Point};
use nines_gossip::{Application, Gossip, Identity, Setup, Signed, Welcome};

use super::community::{PATIENCE, Real, content, eventually, gather};
use super::keeping::{back_up, folder, is_restored_later};
use super::mock::{Caller, Mock, Response, frame, runs};
use crate::api::response::State;
use crate::error::Refusal;
use crate::home::secret::Secret;
use crate::proto::contract::Receipt;
use crate::proto::invite::Invite;
use crate::proto::wire::{Holding, Kept, Proof, Request};
use crate::runtime::{simulation, sleep};
use crate::{Config, roster};

/// Signs for the whole of a blob.
fn claim(me: &Identity, blob: BlobRef) -> Response {
    let receipt = Signed::sign(me, &Receipt { blob: blob.id, points: Point::DATA.into() });
    Response::grant(Holding {
        size: blob.size,
        kept: Kept::Hoarded,
        receipt,
        contracts: Vec::new(),
    })
}

/// With its publisher, the liar would make the file safe. An honest member must end up with all
/// the rows that are needed without it.
async fn is_found_out(script: fn(&Identity, &[u8], &Request) -> Option<Response>) {
    let (publisher, bytes) =
        (Real::found(&[("tolerate", "1"), ("target", "2")]).await, content(1000));
    let (blob, known) = (BlobRef::of(&bytes), bytes.clone());
    let respond = move |me: &Identity, request: &Request| {
        script(me, &known, request).unwrap_or_else(|| Response::usual(request))
    };
    let liar = Mock::join(&publisher, 1, &[blob], respond).await;
    let honest = Real::start(publisher.admit(&[]).await).await;
    publisher.member(honest.seat.id).await;
    assert!(publisher.member(liar.seat.id).await.uptime > 0.99);
    publisher.publish(&bytes).await;
    eventually("the liar stops counting, and the file is safe without it", async || {
        let file = &publisher.client.list().await.unwrap()[0].standing;
        let holder = file.holders.first()?;
        let mirrored = holder.member == honest.seat.id.to_string() && holder.width == 10;
        let uncounted = publisher.member(liar.seat.id).await.uptime == 0.0
            || !file.hoarders.contains(&liar.seat.id.to_string());
        let warnings = publisher.client.status().await.unwrap().warnings.concat();
        let is_named = warnings.contains("\"mock\" fails spot checks");
        let uncounted =
            uncounted && (is_named || !file.hoarders.contains(&liar.seat.id.to_string()));
        (mirrored && uncounted && file.state == State::Safe).then_some(())
    })
    .await;
}

#[test]
fn a_member_whose_filter_alone_lies_stops_counting() {
    simulation::run(async |_| {
        is_found_out(|_, _, _| None).await;
    });
}

#[test]
fn a_member_that_signs_for_bytes_it_lacks_stops_counting() {
    simulation::run(async |_| {
        is_found_out(|me, bytes, request| match request {
            Request::Have { .. } => Some(claim(me, BlobRef::of(bytes))),
            Request::Prove { .. } => {
                Some(Response::grant(Proof { points: Point::DATA.into(), hash: [0; 32] }))
            }
            _ => None,
        })
        .await;
    });
}

#[test]
fn a_member_that_signs_for_ten_rows_and_has_one_stops_counting() {
    simulation::run(async |_| {
        is_found_out(|me, bytes, request| match request {
            Request::Have { .. } => Some(claim(me, BlobRef::of(bytes))),
            Request::Prove { nonce, .. } => {
                let hash = blake3::keyed_hash(nonce, &runs(bytes, &[Point(0)])).into();
                Some(Response::grant(Proof { points: vec![Point(0)], hash }))
            }
            _ => None,
        })
        .await;
    });
}

#[test]
fn a_member_that_is_always_too_busy_for_a_spot_check_stops_counting() {
    simulation::run(async |_| {
        is_found_out(|me, bytes, request| match request {
            Request::Have { .. } => Some(claim(me, BlobRef::of(bytes))),
            Request::Prove { .. } => Some(Response::refuse(Refusal::Busy)),
            _ => None,
        })
        .await;
    });
}

#[test]
fn a_member_that_misses_a_spot_check_now_and_then_is_believed() {
    simulation::run(async |_| {
        let (publisher, bytes) = (Real::found(&[]).await, content(1000));
        let (blob, known, checks) =
            (BlobRef::of(&bytes), bytes.clone(), Arc::new(AtomicU8::new(0)));
        let asked = checks.clone();
        let holder = Mock::join(&publisher, 1, &[blob], move |me, request| match request {
            Request::Have { .. } => claim(me, blob),
            Request::Prove { .. } if asked.fetch_add(1, Relaxed) % 2 == 0 => {
                Response::refuse(Refusal::Busy)
            }
            Request::Prove { nonce, .. } => {
                let hash = blake3::keyed_hash(nonce, &runs(&known, &Point::DATA)).into();
                Response::grant(Proof { points: Point::DATA.into(), hash })
            }
            _ => Response::usual(request),
        })
        .await;
        publisher.publish(&bytes).await;
        eventually("it has missed four", async || {
            assert!(publisher.member(holder.seat.id).await.uptime > 0.9);
            (checks.load(Relaxed) > 8).then_some(())
        })
        .await;
    });
}

#[test]
fn a_holder_that_is_too_busy_to_give_a_tree_has_lost_nothing() {
    simulation::run(async |_| {
        let mut nodes = gather(2, &[]).await;
        let taken = back_up(&nodes[0], &folder(1 << 20)).await;
        let old = nodes.remove(1).kill().await;
        nodes[0].client.remove_member(&old.id.to_string()).await.unwrap();
        let _busy = Mock::join(&nodes[0], 1, &[], |me, request| match *request {
            Request::Have { blob } => claim(me, BlobRef { id: blob, size: 1 << 20 }),
            Request::Tree { .. } => Response::refuse(Refusal::Busy),
            _ => Response::usual(request),
        })
        .await;
        is_restored_later(&nodes[0], &taken).await;
    });
}

/// A member says that it hoards a blob of 1 MiB, of `size`, and trickles whatever it is asked for.
/// Fetches must succeed, up to one that has asked it for what `awaited` picks.
async fn is_got_round(size: u64, awaited: fn(&Request) -> bool) {
    let (publisher, bytes) = (Real::found(&[]).await, content(1 << 20));
    let (blob, asked) = (publisher.publish(&bytes).await, Arc::new(AtomicBool::new(false)));
    let note = asked.clone();
    let slow = Mock::join(&publisher, 1, &[blob], move |me, request| {
        note.fetch_or(awaited(request), Relaxed);
        match request {
            Request::Have { .. } => claim(me, BlobRef { size, ..blob }),
            Request::Tree { .. } | Request::Runs { .. } => {
                Response::Trickle(frame(&Ok::<_, Refusal>(())))
            }
            _ => Response::usual(request),
        }
    })
    .await;
    let reader = Real::start(publisher.admit(&[("quota", "0")]).await).await;
    reader.member(slow.seat.id).await;
    eventually("the slow member has been asked", async || {
        assert!(reader.fetch(blob).await == bytes);
        asked.load(Relaxed).then_some(())
    })
    .await;
}

#[test]
fn a_holder_that_accepts_a_request_and_stalls_does_not_stop_a_fetch() {
    simulation::run(async |_| {
        is_got_round(1 << 20, |request| matches!(request, Request::Runs { .. })).await;
    });
}

#[test]
fn a_holder_that_lies_about_the_size_and_stalls_does_not_stop_a_fetch() {
    simulation::run(async |_| {
        is_got_round(100_000, |request| matches!(request, Request::Runs { .. })).await;
        is_got_round(nines_codec::MAX_BLOB_LEN, |request| matches!(request, Request::Have { .. }))
            .await;
    });
}

#[test]
fn a_member_that_pushes_wrong_rows_or_sizes_is_named_and_barred_and_its_holder_is_believed() {
    for extra in [0, 500] {
        simulation::run(async |_| {
            let nodes = gather(2, &[("tolerate", "1"), ("target", "2")]).await;
            let (publisher, holder) = (&nodes[1], &nodes[0]);
            let (forger, files) = (Caller::member(holder).await, 1000..1008);
            for len in files.clone() {
                let blob = BlobRef { size: (len + extra) as u64, ..BlobRef::of(&content(len)) };
                forger.push_as(blob, &vec![7; len + extra]).await.unwrap();
            }
            for len in files {
                publisher.publish(&content(len)).await;
            }
            for _ in 0..60 {
                sleep(PATIENCE / 60).await;
                assert!(publisher.member(holder.seat.id).await.uptime > 0.9);
            }
            let warnings = holder.client.status().await.unwrap().warnings.concat();
            assert!(warnings.contains("has pushed wrong rows of 8 of the blobs"), "{warnings}");
            assert_eq!(forger.push(b"right").await.err(), Some(Refusal::Invalid));
            let files = publisher.client.list().await.unwrap();
            assert!(files.iter().all(|file| file.standing.state == State::Safe));
        });
    }
}

#[test]
fn a_member_that_admits_more_keys_than_an_invite_allows_shows_to_the_admin() {
    simulation::run(async |_| {
        let admin = Real::found(&[]).await;
        let invite = Invite::parse(&admin.client.invite(1, PATIENCE, false).await.unwrap().invite);
        let cheat = Mock::join(&admin, 1, &[], |_, request| Response::usual(request)).await;
        let apply = |n| {
            let (key, seed) = (Identity::from_seed(&[n; 32]), invite.as_ref().unwrap().seed);
            Application::new(&key, admin.seat.community, &seed)
        };
        // A copy of it that has not seen the first use signs for a second.
        let welcome = Welcome::decode(&cheat.roster.read(|it| it.welcome(cheat.seat.id))).unwrap();
        let (secret, config) = (Secret::load(&cheat.seat.home).unwrap(), Config::default());
        let setup = roster::setup(&secret, &config, Default::default(), Default::default());
        let mut twin = Gossip::join(setup.clone(), welcome).unwrap();
        twin.admit(Duration::ZERO, &apply(1), 0).unwrap();
        let second = Welcome::decode(&twin.welcome(apply(1).member())).unwrap();
        let setup = Setup { identity: Identity::from_seed(&[1; 32]), ..setup };
        let credential = Gossip::join(setup, second).unwrap().credential();
        cheat.roster.drive(|gossip, now| {
            gossip.admit(now, &apply(2), 0).unwrap();
            gossip.import_credential(now, apply(1).member(), &credential).unwrap();
        });

        let warnings = async || admin.client.status().await.unwrap().warnings.concat();
        let warning =
            eventually("it shows", async || Some(warnings().await).filter(|it| !it.is_empty()))
                .await;
        assert!(warning.contains("an invite for 1 has admitted 2 keys: \"mock\""), "{warning}");
        admin.client.remove_member(&apply(1).member().to_string()).await.unwrap();
        assert_eq!(warnings().await, "");
    });
}
