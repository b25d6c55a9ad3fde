//! QUIC's configuration: TLS 1.3 with ed25519 raw public keys on both sides.
//!
//! The handshake only proves which key the peer has. Whether that key is a member, or the member
//! that was dialled, is checked after every handshake.

use std::sync::Arc;
use std::time::Duration;

use nines_gossip::MemberId;
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::rustls::client::danger::{
    HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier,
};
use quinn::rustls::crypto::{self, WebPkiSupportedAlgorithms, ring as provider};
use quinn::rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use quinn::rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use quinn::rustls::{self, DigitallySignedStruct, DistinguishedName, SignatureScheme};
use quinn::{ClientConfig, Connection, EndpointConfig, ServerConfig, TransportConfig};

use crate::home::secret::Secret;

/// Names the protocol and its version.
const ALPN: &[u8] = b"nines/1";

/// The DER that stands before the 32 bytes of an ed25519 key (RFC 8410).
const PUBLIC_PREFIX: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";
const PRIVATE_PREFIX: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

/// Requests that one connection may have open.
const MAX_STREAMS: u32 = 64;
/// Bytes that a peer may send ahead on one stream.
pub(crate) const STREAM_WINDOW: u32 = 2 << 20;
/// The same on all its pushes together, which may be left unread for long. A sender needs 8 MiB.
pub(crate) const PUSH_WINDOW: u32 = 10 << 20;
/// The same on a whole connection. Pushes, a page of 800 KiB for each of 12 card sets, and the
/// eighth whose credit quinn holds back never fill it, so messages and fetches always have room.
pub(super) const CONNECTION_WINDOW: u32 = 24 << 20;
/// The same for a peer that has dialled, until it turns out to be a member.
const GUEST_WINDOW: u32 = 128 << 10;
/// Bytes of pushes sent and not yet acknowledged on one connection. A push has many connections.
pub(super) const SEND_WINDOW: u64 = 3 << 20;
/// Bytes of relayed packets that wait on one connection, each way.
const DATAGRAM_BUFFER: usize = 1 << 20;
/// An idle connection lasts over three rounds of gossip, so that neighbours seldom pay for a handshake.
const IDLE_ROUNDS: f64 = 10.0 / 3.0;
const MIN_IDLE_TIME: Duration = Duration::from_secs(100);

/// How connections are taken and made, by a node that gossips once in each `round`.
pub(super) fn configure(
    secret: &Secret,
    round: Duration,
) -> (EndpointConfig, ServerConfig, ClientConfig) {
    #[allow(
        deprecated,
        reason = "it lacks only post-quantum key exchange, which would double a handshake"
    )]
    let mut crypto = provider::default_provider();
    crypto.cipher_suites = vec![
        provider::cipher_suite::TLS13_AES_128_GCM_SHA256,
        provider::cipher_suite::TLS13_CHACHA20_POLY1305_SHA256,
    ];
    let verifier = Arc::new(RawKey(crypto.signature_verification_algorithms));
    // A server that is offered P-384 chooses it, and that takes most of a handshake's time.
    let mut offered = crypto.clone();
    offered.kx_groups = vec![provider::kx_group::X25519];
    let private = PrivatePkcs8KeyDer::from([PRIVATE_PREFIX, &*secret.member_seed()].concat());
    let public = CertificateDer::from([PUBLIC_PREFIX, secret.identity().id().as_bytes()].concat());
    let signer = provider::sign::any_eddsa_type(&private).expect("any 32 bytes are an ed25519 key");
    let key = Arc::new(rustls::sign::CertifiedKey::new(vec![public], signer));

    let mut server = rustls::ServerConfig::builder_with_provider(Arc::new(crypto))
        .with_protocol_versions(&[&rustls::version::TLS13])
        .expect("the suites are those of TLS 1.3")
        .with_client_cert_verifier(verifier.clone())
        .with_cert_resolver(Arc::new(rustls::server::AlwaysResolvesServerRawPublicKeys::new(
            key.clone(),
        )));
    server.alpn_protocols = vec![ALPN.to_vec()];
    server.send_tls13_tickets = 0;
    let mut client = rustls::ClientConfig::builder_with_provider(Arc::new(offered))
        .with_protocol_versions(&[&rustls::version::TLS13])
        .expect("the suites are those of TLS 1.3")
        .dangerous()
        .with_custom_certificate_verifier(verifier)
        .with_client_cert_resolver(Arc::new(
            rustls::client::AlwaysResolvesClientRawPublicKeys::new(key),
        ));
    client.alpn_protocols = vec![ALPN.to_vec()];
    client.resumption = rustls::client::Resumption::disabled();
    client.enable_sni = false;

    let mut server = ServerConfig::with_crypto(Arc::new(
        QuicServerConfig::try_from(server).expect("AES-128 is offered"),
    ));
    server.max_incoming(1024).incoming_buffer_size_total(8 << 20);
    let mut client = ClientConfig::new(Arc::new(
        QuicClientConfig::try_from(client).expect("AES-128 is offered"),
    ));
    let idle_time = round.mul_f64(IDLE_ROUNDS).max(MIN_IDLE_TIME);
    server.transport_config(transport(GUEST_WINDOW, idle_time).into());
    client.transport_config(transport(CONNECTION_WINDOW, idle_time).into());

    // With the same key and unkeyed connection ids, a restarted node can reset its old connections.
    let reset = ring::hmac::Key::new(ring::hmac::HMAC_SHA256, &*secret.reset_key());
    let mut endpoint = EndpointConfig::new(Arc::new(reset));
    endpoint.cid_generator(|| Box::new(quinn_proto::RandomConnectionIdGenerator::new(8)));
    (endpoint, server, client)
}

fn transport(window: u32, idle_time: Duration) -> TransportConfig {
    let mut discovery = quinn::MtuDiscoveryConfig::default();
    // Each probe is a full packet, and most connections carry only gossip.
    discovery.minimum_change(50);
    let mut transport = TransportConfig::default();
    transport
        .max_concurrent_bidi_streams(MAX_STREAMS.into())
        .max_concurrent_uni_streams(MAX_STREAMS.into())
        .stream_receive_window(STREAM_WINDOW.into())
        .receive_window(window.into())
        .send_window(SEND_WINDOW)
        .send_fairness(true)
        .congestion_controller_factory(Arc::new(super::congestion::Tolerance))
        .datagram_receive_buffer_size(Some(DATAGRAM_BUFFER))
        .datagram_send_buffer_size(DATAGRAM_BUFFER)
        .initial_rtt(Duration::from_millis(100))
        .mtu_discovery_config(Some(discovery))
        .max_idle_timeout(idle_time.try_into().ok());
    transport
}

/// The key that the other side proved it has.
pub(super) fn peer(connection: &Connection) -> Option<MemberId> {
    let keys = connection.peer_identity()?.downcast::<Vec<CertificateDer>>().ok()?;
    Some(MemberId::from_bytes(keys.first()?.strip_prefix(PUBLIC_PREFIX)?.try_into().ok()?))
}

/// Accepts any ed25519 key whose owner signs the handshake.
#[derive(Debug)]
struct RawKey(WebPkiSupportedAlgorithms);

type Verdict = Result<HandshakeSignatureValid, rustls::Error>;

/// The methods that the two verifier traits have in common.
macro_rules! signature_checks {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer,
            _: &DigitallySignedStruct,
        ) -> Verdict {
            Err(rustls::PeerIncompatible::Tls13RequiredForQuic.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            key: &CertificateDer,
            signature: &DigitallySignedStruct,
        ) -> Verdict {
            crypto::verify_tls13_signature_with_raw_key(
                message,
                &key.as_ref().into(),
                signature,
                &self.0,
            )
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for RawKey {
    signature_checks!();

    fn verify_server_cert(
        &self,
        _: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        Ok(ServerCertVerified::assertion())
    }
}

impl ClientCertVerifier for RawKey {
    signature_checks!();

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        _: &CertificateDer,
        _: &[CertificateDer],
        _: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        Ok(ClientCertVerified::assertion())
    }
}
