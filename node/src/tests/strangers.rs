//! Peers that are no members, are no longer members, or run a later release.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::rustls::{self, crypto::ring as provider};
use quinn::{ConnectionError, Endpoint, TransportErrorCode};

use super::community::{Real, Seat, eventually};
use super::formats::frozen;
use super::mock::{Caller, Mock, Response, frame};
use crate::error::{Fault, Refusal};
use crate::home::secret::Secret;
use crate::net::greeting::Reply;
use crate::proto::invite::{Address, Contact, Invite};
use crate::proto::wire::Request;
use crate::runtime::simulation;
use crate::{Entrance, runtime};

/// A framed gossip message that asks for an answer.
const GOSSIP_PING: [u8; 7] = [3, 0, 0, 0, 1, 1, 0];

/// Sends gossip and each request on a connection of its own, and checks all that comes back.
async fn gets_only(node: &Real, secret: &Secret, expected: fn(Reply) -> bool) {
    for request in frozen("request").into_iter().chain(frozen("greeting")) {
        let caller = Caller::dial(node, secret).await;
        caller.connection.open_uni().await.unwrap().write_all(&GOSSIP_PING).await.unwrap();
        let framed = [&(request.len() as u32).to_le_bytes()[..], &request].concat();
        let mut line = caller.say(&framed).await.unwrap();
        let reply = line.hear().await.unwrap();
        assert!(matches!(reply, Reply::Unread(_)) || expected(reply));
        assert!(line.1.read_to_end(0).await.is_ok());
        assert!(!matches!(caller.connection.accept_uni().now_or_never(), Some(Ok(_))));
    }
}

/// After a greeting that was turned away, a request is not answered as one.
async fn is_ignored(caller: &Caller) {
    let mut line = caller.say(&frame(&Request::Ping)).await.unwrap();
    let reply = runtime::timeout(Duration::from_millis(200), line.hear()).await;
    assert!(matches!(reply, Err(_) | Ok(Some(Reply::Unread(_)))));
}

#[test]
fn an_outsider_gets_nothing_on_any_stream() {
    simulation::run(async |_| {
        let (node, secret) = (Real::found(&[]).await, Secret::generate());
        node.publish(b"Any ten rows rebuild the blob.").await;
        gets_only(&node, &secret, |reply| matches!(reply, Reply::Stranger)).await;
        let caller = Caller::dial(&node, &secret).await;
        assert!(matches!(caller.greet(&node).await, Some(Reply::Stranger)));
        is_ignored(&caller).await;
        assert_eq!(node.client.status().await.unwrap().members, 1);
    });
}

#[test]
fn a_removed_member_is_cut_off_and_gets_only_the_proof() {
    simulation::run(async |_| {
        let node = Real::found(&[]).await;
        node.publish(b"Any ten rows rebuild the blob.").await;
        let secret = Secret::load(&node.admit(&[]).await.home).unwrap();
        let caller = Caller::let_in(&node, &secret).await;
        assert_eq!(caller.ask(&Request::Ping).await, Ok(()));
        node.client.remove_member(&caller.me.id().to_string()).await.unwrap();
        if let Some(mut line) = caller.say(&frame(&Request::Ping)).await {
            assert_eq!(line.hear::<Result<(), Refusal>>().await, None);
        }
        assert!(matches!(caller.connection.closed().await, ConnectionError::ApplicationClosed(_)));
        gets_only(&node, &secret, |reply| matches!(reply, Reply::Removed(_))).await;
        let caller = Caller::dial(&node, &secret).await;
        assert!(matches!(caller.greet(&node).await, Some(Reply::Removed(_))));
        is_ignored(&caller).await;
    });
}

#[test]
fn a_newer_member_is_told_that_this_node_must_upgrade_and_what_both_know_works() {
    simulation::run(async |_| {
        let node = Real::found(&[]).await;
        let caller = Caller::dial(&node, &Secret::load(&node.admit(&[]).await.home).unwrap()).await;
        let reply = caller.say(&frame(&(99u8, "greeting"))).await.unwrap().hear().await;
        assert!(matches!(reply, Some(Reply::Unread(Refusal::Unknown))));
        assert!(matches!(caller.greet(&node).await, Some(Reply::Come(_))));
        let refusal = caller.ask::<()>(&(99u8, "request")).await.unwrap_err();
        assert_eq!(refusal.to_string(), "does not know this request; it must upgrade Nines");
        assert_eq!(caller.ask(&(Request::Ping, "a new field")).await, Ok(()));
    });
}

#[test]
fn a_newer_members_record_and_answers_tell_this_node_to_upgrade() {
    simulation::run(async |_| {
        let node = Real::found(&[]).await;
        let newer = Mock::join(&node, 2, &[], |_, _| Response::Say(frame(&[1u8, 99]))).await;
        let warnings = node.client.status().await.unwrap().warnings.concat();
        assert!(warnings.contains("speaks a newer protocol; upgrade this Nines"), "{warnings}");
        let older = Mock::join(&node, 1, &[], |_, request| Response::usual(request)).await;
        let ask = async || older.net.ask::<()>(newer.seat.id, &Request::Ping).await.err();
        let answered = async || ask().await.filter(|fault| *fault == Fault::Garbled);
        assert!(eventually("it answers", answered).await.to_string().contains("upgrade this one"));
    });
}

#[tokio::test(flavor = "multi_thread")]
async fn joining_a_community_that_speaks_only_a_newer_protocol_says_to_upgrade() {
    let pkcs8 = ring::signature::Ed25519KeyPair::generate_pkcs8(&ring::rand::SystemRandom::new());
    let private = rustls::pki_types::PrivatePkcs8KeyDer::from(pkcs8.unwrap().as_ref().to_vec());
    let signer = provider::sign::any_eddsa_type(&private).unwrap();
    let key =
        rustls::sign::CertifiedKey::new(vec![signer.public_key().unwrap().to_vec().into()], signer);
    #[allow(deprecated, reason = "the handshake ends before any key is agreed")]
    let mut tls = rustls::ServerConfig::builder_with_protocol_versions(&[&rustls::version::TLS13])
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(rustls::server::AlwaysResolvesServerRawPublicKeys::new(
            key.into(),
        )));
    tls.alpn_protocols = vec![b"nines/2".to_vec()];
    let config =
        quinn::ServerConfig::with_crypto(Arc::new(QuicServerConfig::try_from(tls).unwrap()));
    let newer = Endpoint::server(config, ([127, 0, 0, 1], 0).into()).unwrap();
    let addresses = vec![Address::Numeric(newer.local_addr().unwrap())];
    runtime::spawn(async move {
        while let Some(incoming) = newer.accept().await {
            let _ = incoming.await;
        }
    });
    let contacts = vec![Contact { member: Secret::generate().identity().id(), addresses }];
    let community = nines_gossip::CommunityId::from_bytes([0; 32]);
    let invite = Invite { community, seed: [0; 16], contacts }.to_string();
    let error = Seat::take(Entrance::Join { invite }, &[]).await.err().unwrap().to_string();
    assert!(error.contains("speaks only a newer protocol; upgrade this Nines"), "{error}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_peer_that_speaks_only_a_newer_protocol_hears_that_this_node_does_not() {
    /// The TLS alert for "no application protocol in common".
    const NO_PROTOCOL: u8 = 120;
    let node = Real::found(&[]).await;
    #[allow(deprecated, reason = "the handshake ends before any key is agreed")]
    let mut tls = rustls::ClientConfig::builder_with_protocol_versions(&[&rustls::version::TLS13])
        .with_root_certificates(rustls::RootCertStore::empty())
        .with_no_client_auth();
    tls.alpn_protocols = vec![b"nines/2".to_vec()];
    let config = quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls).unwrap()));
    let newer = Endpoint::client(([127, 0, 0, 1], 0).into()).unwrap();
    let connecting = newer.connect_with(config, node.seat.address().parse().unwrap(), "nines");
    let Err(ConnectionError::ConnectionClosed(close)) = connecting.unwrap().await else {
        panic!("the handshake is not refused");
    };
    assert_eq!(close.error_code, TransportErrorCode::crypto(NO_PROTOCOL));
}
