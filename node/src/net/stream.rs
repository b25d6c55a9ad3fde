//! One request's stream: framed messages and bulk bytes, with no wait that can last for ever.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bytes::Bytes;
use quinn::{Connection, RecvStream, SendStream};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::throttle::Throttle;
use crate::wire::{self, Refusal};

/// Bytes in a request or an answer.
pub(crate) const MAX_MESSAGE_LEN: usize = 1 << 20;

/// A peer that acknowledges nothing for this long, beyond some round trips, is gone.
pub(super) const SILENCE: Duration = Duration::from_secs(3);

/// A peer that is there but sends nothing for this long has stalled.
pub(super) const STALL: Duration = Duration::from_secs(20);

/// Bytes of a message that earn its sender another second, so that none can trickle for ever.
const MIN_MESSAGE_RATE: u64 = 4 << 10;

/// What went wrong with another member. Each completes a sentence that starts with its name.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Fault {
    /// No address of it answers.
    #[error("cannot be reached")]
    Unreachable,
    /// The connection or the stream broke.
    #[error("went away")]
    Lost,
    /// It is there, but sends nothing.
    #[error("has stalled")]
    Stalled,
    /// It sent what the protocol does not allow.
    #[error("sent something that this Nines cannot read; if it runs a newer one, upgrade this one")]
    Garbled,
    /// It has no protocol in common with this node, which speaks the first.
    #[error("speaks only a newer protocol; upgrade this Nines")]
    Incompatible,
    /// It does not take this node for a member.
    #[error("does not take this node for a member")]
    Unwelcome,
    /// It said no.
    #[error(transparent)]
    Refused(#[from] Refusal),
}

#[derive(Default)]
pub(super) struct Limits {
    pub(super) upload: Throttle,
    pub(super) download: Throttle,
}

pub(crate) struct Stream {
    connection: Connection,
    send: SendStream,
    receive: RecvStream,
    limits: Arc<Limits>,
    stall: Duration,
}

impl Stream {
    pub(super) fn new(
        connection: Connection,
        (send, receive): (SendStream, RecvStream),
        limits: Arc<Limits>,
    ) -> Self {
        Self { connection, send, receive, limits, stall: STALL }
    }

    pub(super) async fn open(connection: &Connection, limits: Arc<Limits>) -> Result<Self, Fault> {
        let halves = patiently(connection, STALL, connection.open_bi()).await?;
        Ok(Self::new(connection.clone(), halves, limits))
    }

    /// Lets the peer take this long over its next step, such as an fsync of much data.
    pub(crate) fn allow(&mut self, time: Duration) {
        self.stall = time;
    }

    /// Exempts a stream from the limits, because its bytes were paid for ahead.
    pub(crate) fn prepaid(self) -> Self {
        Self { limits: Arc::default(), ..self }
    }

    /// Puts this stream behind the others of its connection.
    pub(crate) fn run_in_background(&self) {
        let _ = self.send.set_priority(-1);
    }

    pub(crate) async fn send(&mut self, message: &impl Serialize) -> Result<(), Fault> {
        let frame = frame(&wire::encode(message));
        patiently(&self.connection, self.stall, self.send.write_chunk(frame.into())).await
    }

    pub(crate) async fn receive<T: DeserializeOwned>(&mut self, limit: usize) -> Result<T, Fault> {
        let body = read_frame(&self.connection, &mut self.receive, limit, self.stall).await?;
        wire::decode(&body).ok_or(Fault::Garbled)
    }

    /// Reads what a peer opened the stream with, and gives its length too. What cannot be read is
    /// [`Fault::Refused`], for the peer to hear.
    pub(super) async fn request<T: DeserializeOwned>(
        &mut self,
        limit: usize,
    ) -> Result<(T, usize), Fault> {
        match read_frame(&self.connection, &mut self.receive, limit, self.stall).await {
            Ok(body) => Ok((wire::decode_kind(&body)?, body.len())),
            Err(Fault::Garbled) => Err(Refusal::Invalid.into()),
            Err(fault) => Err(fault),
        }
    }

    /// Says yes to a request.
    pub(crate) async fn grant(&mut self, value: &impl Serialize) -> Result<(), Fault> {
        self.send(&Ok::<_, Refusal>(value)).await
    }

    /// Reads the answer to a request.
    pub(crate) async fn answer<T: DeserializeOwned>(&mut self) -> Result<T, Fault> {
        Ok(self.receive::<Result<T, Refusal>>(MAX_MESSAGE_LEN).await??)
    }

    /// Sends bytes whose length the peer knows.
    pub(crate) async fn write(&mut self, mut bytes: Bytes) -> Result<(), Fault> {
        while !bytes.is_empty() {
            let piece = bytes.split_to(bytes.len().min(self.limits.upload.piece_len()));
            self.limits.upload.take(piece.len()).await;
            let mut pieces = [piece];
            while !pieces[0].is_empty() {
                patiently(&self.connection, self.stall, self.send.write_chunks(&mut pieces))
                    .await?;
            }
        }
        Ok(())
    }

    /// Fills `buffer`, and adds to `progress` as bytes come.
    pub(crate) async fn read(
        &mut self,
        mut buffer: &mut [u8],
        progress: &AtomicUsize,
    ) -> Result<(), Fault> {
        while !buffer.is_empty() {
            let most = buffer.len().min(self.limits.download.piece_len());
            let read = self.receive.read(&mut buffer[..most]);
            let len = patiently(&self.connection, self.stall, read).await?.ok_or(Fault::Lost)?;
            self.limits.download.take(len).await;
            progress.fetch_add(len, Relaxed);
            buffer = &mut buffer[len..];
        }
        Ok(())
    }
}

/// Puts a message behind its length, since a dropped stream looks like a finished one.
pub(super) fn frame(body: &[u8]) -> Vec<u8> {
    [&(body.len() as u32).to_le_bytes()[..], body].concat()
}

/// Reads a message. Its memory grows with what arrives, so a length alone takes none.
pub(super) async fn read_frame(
    connection: &Connection,
    stream: &mut RecvStream,
    limit: usize,
    stall: Duration,
) -> Result<Vec<u8>, Fault> {
    let mut len = [0; 4];
    patiently(connection, stall, stream.read_exact(&mut len)).await?;
    let len = u32::from_le_bytes(len) as usize;
    if len > limit {
        return Err(Fault::Garbled);
    }
    let (mut body, started) = (Vec::new(), Instant::now());
    while body.len() < len {
        let earned = Duration::from_secs(body.len() as u64 / MIN_MESSAGE_RATE);
        let left = (stall + earned).checked_sub(started.elapsed()).ok_or(Fault::Stalled)?;
        let chunk =
            patiently(connection, left.min(stall), stream.read_chunk(len - body.len(), true))
                .await?;
        body.extend_from_slice(&chunk.ok_or(Fault::Lost)?.bytes);
    }
    Ok(body)
}

/// Waits for `step`, unless the peer stalls for `stall` or falls silent.
pub(super) async fn patiently<T, E>(
    connection: &Connection,
    stall: Duration,
    step: impl Future<Output = Result<T, E>>,
) -> Result<T, Fault> {
    tokio::select! {
        biased;
        result = step => result.map_err(|_| Fault::Lost),
        fault = trouble(connection, stall) => Err(fault),
    }
}

/// Tells a dead peer from a slow one: a live one acknowledges packets, whatever it is doing.
async fn trouble(connection: &Connection, stall: Duration) -> Fault {
    const STEP: Duration = Duration::from_millis(500);
    let (mut waited, mut silent, mut heard) = (Duration::ZERO, Duration::ZERO, None);
    while waited < stall {
        tokio::time::sleep(STEP).await;
        waited += STEP;
        let stats = connection.stats();
        if heard
            .replace(stats.udp_rx.datagrams)
            .is_some_and(|heard| heard != stats.udp_rx.datagrams)
        {
            silent = Duration::ZERO;
            continue;
        }
        silent += STEP;
        if silent >= SILENCE + 4 * stats.path.rtt.min(SILENCE) {
            connection.close(0u32.into(), b"silent");
            return Fault::Unreachable;
        }
        let _ = connection.send_datagram(Bytes::new());
    }
    Fault::Stalled
}
