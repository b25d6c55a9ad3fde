//! A member goes past each limit, is refused, and the node goes on serving another.

use std::time::Duration;

use futures_util::future::join_all;
use nines_codec::{BlobRef, MAX_BLOB_LEN, Point, STRIPE_LEN};
use nines_gossip::{Identity, Signed};

use super::community::{Real, content, eventually};
use super::mock::{Caller, Mock, Response, all_rows, contract, frame, offer, padded_frame};
use crate::error::{Fault, Refusal};
use crate::home::secret::Secret;
use crate::net::stream::MAX_MESSAGE_LEN;
use crate::proto::cards::CardSetId;
use crate::proto::contract::{Contract, Label, Receipt};
use crate::proto::wire::{self, Answer, Holding, Kept, PAGE_LEN, Request, Roots};
use crate::runtime::simulation;
use crate::server::members::{ARRIVALS, REQUEST_BURST, SUSPICION_BURST};
use crate::storage::ledger::{MAX_CONTRACTS, MAX_WITHDRAWALS};

/// A node that hoards one stripe, a member that asks too much of it, and one that does not.
struct Scene {
    node: Real,
    bytes: Vec<u8>,
    blob: BlobRef,
    greedy: Caller,
    modest: Caller,
}

impl Scene {
    async fn new() -> Self {
        let (node, bytes) = (Real::found(&[]).await, content(STRIPE_LEN));
        let blob = node.publish(&bytes).await;
        let (greedy, modest) = (Caller::member(&node).await, Caller::member(&node).await);
        Self { node, bytes, blob, greedy, modest }
    }

    /// How often the greedy member is granted `request` before it is told to wait.
    async fn granted_until_busy(&self, request: &Request) -> u32 {
        let mut granted = 0;
        loop {
            let answers = join_all((0..32).map(|_| self.greedy.ask::<()>(request))).await;
            granted += answers.iter().filter(|answer| answer.is_ok()).count() as u32;
            if answers.contains(&Err(Refusal::Busy)) {
                return granted;
            }
            assert!(granted < 100 * REQUEST_BURST, "there is no limit");
        }
    }

    fn offer(&self, nth: usize) -> Request {
        offer(contract(&self.greedy.me, BlobRef::of(&content(1 + nth)), Label::Part))
    }
}

#[test]
fn requests_past_a_limit_are_refused() {
    simulation::run(async |_| {
        let Scene { greedy, modest, blob, bytes, node: _node } = Scene::new().await;
        let (id, me) = (blob.id, &greedy.me);
        let runs = |stripes, points: std::ops::Range<u16>| {
            frame(&Request::Runs { blob: id, stripes, points: points.map(Point).collect() })
        };
        let other = |size| BlobRef { size, ..BlobRef::of(b"other") };
        let stranger = Identity::from_seed(&[1; 32]);
        let contracts = vec![contract(me, blob, Label::Part); PAGE_LEN + 1];
        let invalid = [
            ("a long frame", (MAX_MESSAGE_LEN as u32 + 1).to_le_bytes().to_vec()),
            ("the longest frame", vec![0xff; 4]),
            ("an empty frame", vec![0; 4]),
            ("a request cut short", frame(&[1u8, 2, 3])),
            ("a list without end", frame(&(5u8, u64::MAX))),
            ("eleven rows", runs(0..1, 0..11)),
            ("no rows", runs(0..1, 0..0)),
            ("stripes past the end", runs(0..u64::MAX, 0..1)),
            (
                "the last stripe of all",
                frame(&Request::Prove { blob: id, stripe: u64::MAX, nonce: [0; 32] }),
            ),
            ("too many contracts", frame(&Request::Notify { contracts })),
            ("too large a blob", frame(&offer(contract(me, other(MAX_BLOB_LEN + 1), Label::Part)))),
            (
                "a long contract",
                frame(&offer(contract(me, other(1), Label::Sealed(vec![0; 8 << 10])))),
            ),
            ("a stranger's contract", frame(&offer(contract(&stranger, other(1), Label::Part)))),
        ];
        for (what, bytes) in invalid {
            let answer = greedy.say(&bytes).await.unwrap().hear::<Result<(), Refusal>>().await;
            assert_eq!(answer, Some(Err(Refusal::Invalid)), "{what}");
        }
        let largest = offer(contract(me, other(MAX_BLOB_LEN), Label::Part));
        assert_eq!(greedy.ask::<()>(&largest).await, Err(Refusal::Full));
        modest.is_served(&bytes).await;
    });
}

#[test]
fn a_request_is_granted_at_each_limit_and_refused_just_past_it() {
    simulation::run(async |_| {
        let node = Real::found(&[]).await;
        let blob = node.publish(&content(5 * STRIPE_LEN)).await;
        let caller = Caller::member(&node).await;
        let part = contract(&caller.me, BlobRef::of(b"other"), Label::Part);
        let runs = |stripes: usize, rows: usize| {
            let points = (0..rows as u16).map(Point).collect();
            frame(&Request::Runs { blob: blob.id, stripes: 0..stripes as u64, points })
        };
        let hint = |count| {
            let keepers = vec![node.seat.id; count];
            frame(&Request::HintKeepers { set: CardSetId::of(&part), keepers })
        };
        let long_contract = |len: usize| {
            let sealed = |len| contract(&caller.me, part.blob, Label::Sealed(vec![0; len]));
            frame(&offer(sealed(2 * len - wire::encode(&sealed(len)).len())))
        };
        type Frame<'a> = &'a dyn Fn(usize) -> Vec<u8>;
        let cases: [(&str, usize, Frame); 6] = [
            ("stripes", 4, &|stripes| runs(stripes, 1)),
            ("rows", 10, &|rows| runs(1, rows)),
            ("keepers", 64, &hint),
            ("contracts", 100, &|n| frame(&Request::Notify { contracts: vec![part.clone(); n] })),
            ("bytes of a contract", 8 << 10, &long_contract),
            ("bytes", 1 << 20, &|len| padded_frame(&Request::Ping, len)),
        ];
        for (what, limit, request) in cases {
            for (size, expected) in [(limit, Ok(())), (limit + 1, Err(Refusal::Invalid))] {
                let answer = caller.say(&request(size)).await.unwrap().hear().await;
                assert_eq!(answer, Some(expected), "{size} {what}");
            }
        }
    });
}

#[test]
fn an_answer_or_a_letter_is_read_up_to_its_number_of_contracts() {
    let (me, blob) = (Identity::from_seed(&[1; 32]), BlobRef::of(b"blob"));
    let part = contract(&me, blob, Label::Part);
    let holding = |contracts: Vec<Contract>| {
        let receipt = Signed::sign(&me, &Receipt { blob: blob.id, points: vec![Point(10)] });
        let holding = Holding { size: blob.size, kept: Kept::Fragment, receipt, contracts };
        wire::decode::<Holding>(&wire::encode(&holding)).map(|it| it.contracts.len())
    };
    let letter = |contracts: Vec<Contract>| {
        let letter = wire::encode(&wire::Letter::Contracts(contracts));
        wire::decode(&letter).map(|wire::Letter::Contracts(contracts)| contracts.len())
    };
    let roots = |contracts: Vec<Contract>| {
        let roots =
            Roots { contracts: contracts.into_iter().map(Into::into).collect(), next: None };
        wire::decode::<Roots>(&wire::encode(&roots)).map(|it| it.contracts.len())
    };
    type Read<'a> = &'a dyn Fn(Vec<Contract>) -> Option<usize>;
    let cases: [(usize, Read); 3] = [(8, &holding), (1500, &letter), (2000, &roots)];
    for (limit, read) in cases {
        assert_eq!([limit, limit + 1].map(|n| read(vec![part.clone(); n])), [Some(limit), None]);
    }
}

#[test]
fn a_flood_of_requests_is_refused_for_its_sender_alone() {
    simulation::run(async |_| {
        let scene = Scene::new().await;
        assert!(scene.granted_until_busy(&Request::Ping).await >= REQUEST_BURST);
        scene.modest.is_served(&scene.bytes).await;
        eventually("it may ask again", async || scene.greedy.ask::<()>(&Request::Ping).await.ok())
            .await;
    });
}

#[test]
fn a_flood_of_suspicions_is_refused_for_its_sender_alone() {
    simulation::run(async |_| {
        let scene = Scene::new().await;
        let suspect = Request::Suspect { blob: scene.blob.id, stripe: 0 };
        assert!(
            (SUSPICION_BURST..REQUEST_BURST).contains(&scene.granted_until_busy(&suspect).await)
        );
        assert_eq!(scene.modest.ask(&suspect).await, Ok(()));
    });
}

#[test]
fn a_member_that_does_not_read_its_rows_holds_up_only_itself() {
    simulation::run(async |_| {
        let Scene { greedy, modest, blob, bytes, node: _node } = Scene::new().await;
        let request = frame(&all_rows(blob));
        let unread = join_all((0..48).map(|_| greedy.say(&request))).await;
        eventually("its connection is full", async || {
            (greedy.connection.stats().udp_rx.bytes >= 6 << 20).then_some(())
        })
        .await;
        modest.is_served(&bytes).await;
        // Had the other waited for these to be given up, some would be cut short.
        let lens = unread
            .into_iter()
            .map(async |line| line.unwrap().1.read_to_end(1 << 20).await.unwrap().len());
        assert!(join_all(lens).await.iter().all(|&len| len > STRIPE_LEN));
    });
}

#[test]
fn offers_that_are_never_followed_up_take_only_one_share_of_the_arrivals() {
    simulation::run(async |_| {
        let (scene, mut open) = (Scene::new().await, Vec::new());
        for nth in 0..ARRIVALS.1 {
            open.push(scene.greedy.open::<Answer>(&scene.offer(nth)).await.unwrap());
        }
        assert_eq!(scene.greedy.ask::<()>(&scene.offer(ARRIVALS.1)).await, Err(Refusal::Busy));
        assert!(matches!(scene.modest.push(b"modest").await, Ok(Answer::Send { .. })));
    });
}

#[test]
fn long_requests_take_only_one_share_of_the_memory() {
    simulation::run(async |_| {
        let (scene, mut open) = (Scene::new().await, Vec::new());
        let padded = |nth| (scene.offer(nth), serde_bytes::ByteBuf::from(vec![0; 1_000_000]));
        for nth in 0..8 {
            open.push(scene.greedy.open::<Answer>(&padded(nth)).await.unwrap());
        }
        assert_eq!(scene.greedy.ask::<()>(&padded(8)).await, Err(Refusal::Busy));
        scene.modest.is_served(&scene.bytes).await;
    });
}

#[test]
fn a_holder_keeps_only_so_many_contracts_and_withdrawals_of_one_publisher() {
    simulation::run(async |_| {
        let Scene { greedy, modest, node: _node, .. } = Scene::new().await;
        let blobs: Vec<_> = (1..=MAX_CONTRACTS).map(content).collect();
        for bytes in &blobs {
            greedy.push(bytes).await.unwrap();
        }
        assert_eq!(greedy.push(b"one more").await.err(), Some(Refusal::Full));
        modest.push(b"modest").await.unwrap();
        let contracts = vec![contract(&greedy.me, BlobRef::of(b"modest"), Label::Part)];
        greedy.ask::<()>(&Request::Notify { contracts }).await.unwrap();
        let have = Request::Have { blob: BlobRef::of(b"modest").id };
        assert_eq!(modest.ask::<Holding>(&have).await.unwrap().contracts.len(), 1);

        let withdraw = |bytes: &Vec<u8>| Contract::sign(&greedy.me, BlobRef::of(bytes), 2, None);
        for page in blobs.chunks(crate::proto::wire::PAGE_LEN) {
            let contracts = page.iter().map(withdraw).collect();
            greedy.ask::<()>(&Request::Notify { contracts }).await.unwrap();
        }
        let mut remembered = 0;
        for bytes in &blobs {
            remembered += usize::from(matches!(greedy.push(bytes).await, Ok(Answer::Withdrawn(_))));
        }
        assert_eq!(remembered, MAX_WITHDRAWALS);
    });
}

#[test]
fn contracts_of_made_up_keys_are_not_kept_however_they_come() {
    simulation::run(async |_| {
        let node = Real::found(&[]).await;
        let blob = node.publish(b"wanted").await;
        let mock = Mock::join(&node, 1, &[], |_, request| Response::usual(request)).await;
        let (me, to) = (Secret::load(&mock.seat.home).unwrap().identity(), node.seat.id);
        let made_up = |seed| contract(&Identity::from_seed(&[seed; 32]), blob, Label::Part);
        mock.net.ask::<()>(to, &Request::Notify { contracts: vec![made_up(1)] }).await.unwrap();
        let letter = wire::Letter::Contracts(vec![made_up(2), contract(&me, blob, Label::Part)]);
        mock.roster.post(to, wire::encode(&letter)).unwrap();
        let kept = eventually("the letter is read", async || {
            let holding: Holding = mock.net.ask(to, &Request::Have { blob: blob.id }).await.ok()?;
            let is_read = holding.contracts.iter().any(|contract| contract.publisher == me.id());
            is_read.then_some(holding.contracts.len())
        });
        assert_eq!(kept.await, 2);
    });
}

#[test]
fn a_message_cannot_trickle_for_ever() {
    simulation::run(async |_| {
        let node = Real::found(&[]).await;
        let start = [frame(&Ok::<_, Refusal>(())), 100_000u32.to_le_bytes().to_vec()].concat();
        let slow = Mock::join(&node, 1, &[], move |_, _| Response::Trickle(start.clone())).await;
        let asker = Mock::join(&node, 1, &[], |_, request| Response::usual(request)).await;
        let open = async || asker.net.open::<()>(slow.seat.id, &Request::Ping).await.ok();
        let ((), mut stream) = eventually("the two meet", open).await;
        stream.allow(Duration::from_secs(1));
        assert_eq!(stream.answer::<()>().await, Err(Fault::Stalled));
    });
}

#[test]
fn outsiders_in_one_place_get_only_some_of_the_seats_for_guests() {
    simulation::run(async |_| {
        let Scene { node, modest, bytes, .. } = Scene::new().await;
        let (outsider, mut seated) = (Caller::dial(&node, &Secret::generate()).await, Vec::new());
        for _ in 0..160 {
            seated.extend(outsider.port.dial(None, &[node.seat.address()]).await);
        }
        seated.retain(|(_, connection)| connection.close_reason().is_none());
        assert!((1..=128).contains(&seated.len()), "{} are seated", seated.len());
        modest.is_served(&bytes).await;
    });
}
