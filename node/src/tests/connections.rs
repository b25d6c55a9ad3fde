//! Guests, greetings, connections and streams, up to each limit and just past it.

use std::time::Duration;

use futures_util::FutureExt;
use quinn::ConnectionError;

use super::community::{Real, eventually};
use super::mock::{Caller, frame, padded_frame};
use crate::error::Refusal;
use crate::home::secret::Secret;
use crate::net::Port;
use crate::net::greeting::{Greeting, Reply};
use crate::proto::wire::Request;
use crate::runtime::{Instant, simulation, sleep};

/// A node, the secret of a member of its community, and that member's greeting.
async fn scene() -> (Real, Secret, Greeting) {
    let node = Real::found(&[("gossip-interval", "30s"), ("estimate-interval", "10m")]).await;
    let secret = Secret::load(&node.admit(&[]).await.home).unwrap();
    let greeting = Greeting::Member { community: node.seat.community, credential: None };
    (node, secret, greeting)
}

/// Uses up one greeting, with a kind from a later release.
async fn greet_in_vain(caller: &Caller) {
    let reply = caller.say(&frame(&99u8)).await.unwrap().hear().await;
    assert!(matches!(reply, Some(Reply::Unread(Refusal::Unknown))));
}

#[test]
fn guests_get_only_so_many_seats_and_the_later_ones_must_prove_their_address() {
    const ROUND_TRIP: Duration = Duration::from_millis(20);
    simulation::run(async |world| {
        let (node, secret) = (Real::found(&[]).await, Secret::generate());
        world.set_line(ROUND_TRIP / 2, 0.0);
        let bind = |host| Port::bind(([127, 0, 0, host], 0).into(), &secret, Duration::ZERO);
        let (ports, address) = ([2, 3, 4].map(|host| bind(host).unwrap()), [node.seat.address()]);
        let dial = async |port: &Port| {
            let began = Instant::now();
            let connection = port.dial(None, &address).await.ok().map(|(_, it)| it);
            (connection, began.elapsed().as_millis() / ROUND_TRIP.as_millis())
        };
        let mut seated = Vec::new();
        for (port, seats) in ports.iter().zip([128, 256 - 128, 0]) {
            for _ in 0..seats {
                let (connection, round_trips) = dial(port).await;
                assert_eq!(round_trips, if seated.len() < 64 { 1 } else { 2 }, "{}", seated.len());
                seated.push(connection.unwrap());
            }
            assert!(matches!(dial(port).await, (None, 2)), "{}", seated.len());
        }
        assert!(seated.iter().all(|connection| connection.close_reason().is_none()));
        seated.pop();
        sleep(ROUND_TRIP).await;
        assert!(dial(&ports[2]).await.0.is_some());
    });
}

#[test]
fn a_guest_has_only_so_long_to_greet() {
    const STEP: Duration = Duration::from_secs(15);
    simulation::run(async |_| {
        let (node, secret, greeting) = scene().await;
        let greeting = frame(&greeting);
        for (seconds, is_let_in) in [(59, true), (61, false)] {
            // No step is so late that the guest has stalled.
            let caller = Caller::dial(&node, &secret).await;
            for _ in 0..2 {
                sleep(STEP).await;
                greet_in_vain(&caller).await;
            }
            sleep(STEP).await;
            let mut line = caller.say(&greeting[..4]).await.unwrap();
            sleep(Duration::from_secs(seconds) - 3 * STEP).await;
            assert_eq!(line.0.write_all(&greeting[4..]).await.is_ok(), is_let_in);
            assert_eq!(matches!(line.hear().await, Some(Reply::Come(_))), is_let_in);
        }
    });
}

#[test]
fn a_guest_has_only_so_many_greetings_of_only_so_many_bytes() {
    simulation::run(async |_| {
        let (node, secret, greeting) = scene().await;
        let last_reply = async |greetings: usize, len: usize| {
            let caller = Caller::dial(&node, &secret).await;
            for _ in 1..greetings {
                greet_in_vain(&caller).await;
            }
            caller.say(&padded_frame(&greeting, len)).await.unwrap().hear::<Reply>().await
        };
        assert!(matches!(last_reply(3, 64 << 10).await, Some(Reply::Come(_))));
        let too_long = last_reply(3, (64 << 10) + 1).await;
        assert!(matches!(too_long, Some(Reply::Unread(Refusal::Invalid))));
        assert!(last_reply(4, 100).await.is_none());
    });
}

#[test]
fn a_members_fourth_connection_closes_its_oldest() {
    simulation::run(async |_| {
        let ((node, secret, _), mut callers) = (scene().await, Vec::new());
        for count in 1..=4usize {
            callers.push(Caller::let_in(&node, &secret).await);
            for caller in &callers[count.saturating_sub(3)..] {
                assert_eq!(caller.ask(&Request::Ping).await, Ok(()));
            }
        }
        let end = eventually("it is closed", async || callers[0].connection.close_reason()).await;
        assert!(matches!(end, ConnectionError::ApplicationClosed(it) if it.reason == "replaced"));
    });
}

#[test]
fn a_connection_has_only_so_many_streams_of_each_kind() {
    simulation::run(async |_| {
        let node = Real::found(&[]).await;
        let caller = Caller::dial(&node, &Secret::generate()).await;
        let both_ways = (0..65).map_while(|_| caller.connection.open_bi().now_or_never()?.ok());
        let one_way = (0..65).map_while(|_| caller.connection.open_uni().now_or_never()?.ok());
        assert_eq!((Vec::from_iter(both_ways).len(), Vec::from_iter(one_way).len()), (64, 64));
    });
}
