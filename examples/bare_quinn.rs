//! Moves bytes over one QUIC stream with no disk, coding or hashing: the limit for any transfer.
//!
//! `bare_quinn serve ADDR` sends as many zeros as it is asked for. `bare_quinn get ADDR BYTES` asks,
//! counts them, and prints the seconds that it took. Neither side is authenticated.

#![allow(deprecated, reason = "the TLS defaults lack only post-quantum key exchange")]

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Result, bail, ensure};
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::rustls::client::danger::{
    HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier,
};
use quinn::rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use quinn::rustls::{self, DigitallySignedStruct, SignatureScheme};
use quinn::{ClientConfig, Endpoint, ServerConfig, TransportConfig};

/// Bytes in the socket's buffers and the stream's window, so that neither is what limits.
const WINDOW: u32 = 8 << 20;
static ZEROS: [u8; 1 << 20] = [0; 1 << 20];

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    match &arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["serve", address] => serve(address.parse()?).await,
        ["get", address, len] => get(address.parse()?, len.parse()?).await,
        _ => bail!("usage: bare_quinn serve ADDR | get ADDR BYTES"),
    }
}

fn endpoint(address: SocketAddr, server: Option<ServerConfig>) -> Result<Endpoint> {
    let socket = socket2::Socket::from(std::net::UdpSocket::bind(address)?);
    socket.set_recv_buffer_size(WINDOW as usize)?;
    socket.set_send_buffer_size(WINDOW as usize)?;
    Ok(Endpoint::new(Default::default(), server, socket.into(), Arc::new(quinn::TokioRuntime))?)
}

async fn serve(address: SocketAddr) -> Result<()> {
    let key = ring::signature::Ed25519KeyPair::generate_pkcs8(&ring::rand::SystemRandom::new());
    let key = PrivatePkcs8KeyDer::from(key.expect("the system has randomness").as_ref().to_vec());
    let key = rustls::sign::CertifiedKey::new(
        vec![vec![0].into()],
        rustls::crypto::ring::sign::any_eddsa_type(&key)?,
    );
    let tls = rustls::ServerConfig::builder()
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(rustls::sign::SingleCertAndKey::from(key)));
    let endpoint = endpoint(
        address,
        Some(ServerConfig::with_crypto(Arc::new(QuicServerConfig::try_from(tls)?))),
    )?;
    println!("{}", endpoint.local_addr()?);
    while let Some(incoming) = endpoint.accept().await {
        let connection = incoming.await?;
        let (mut send, mut receive) = connection.accept_bi().await?;
        let mut left = tokio::io::AsyncReadExt::read_u64(&mut receive).await? as usize;
        while left > 0 {
            let piece = &ZEROS[..left.min(ZEROS.len())];
            send.write_chunk(piece.into()).await?;
            left -= piece.len();
        }
        send.finish()?;
        connection.closed().await;
    }
    Ok(())
}

async fn get(address: SocketAddr, len: u64) -> Result<()> {
    let tls = rustls::ClientConfig::builder()
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(Anyone))
        .with_no_client_auth();
    let (mut config, mut transport) =
        (ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls)?)), TransportConfig::default());
    transport.stream_receive_window(WINDOW.into());
    config.transport_config(Arc::new(transport));
    let local =
        if address.ip().is_loopback() { Ipv4Addr::LOCALHOST } else { Ipv4Addr::UNSPECIFIED };
    let (endpoint, started) = (endpoint((local, 0).into(), None)?, Instant::now());
    let connection = endpoint.connect_with(config, address, "bare")?.await?;
    let (mut send, mut receive) = connection.open_bi().await?;
    send.write_all(&len.to_be_bytes()).await?;
    let mut received = 0;
    while let Some(chunk) = receive.read_chunk(usize::MAX, false).await? {
        received += chunk.bytes.len() as u64;
    }
    ensure!(received == len, "{received} bytes came, of {len}");
    println!("{:.3}", started.elapsed().as_secs_f64());
    connection.close(0u32.into(), b"");
    endpoint.wait_idle().await;
    Ok(())
}

#[derive(Debug)]
struct Anyone;

type Verdict = Result<HandshakeSignatureValid, rustls::Error>;

impl ServerCertVerifier for Anyone {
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

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Verdict {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn verify_tls13_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Verdict {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ED25519]
    }
}
