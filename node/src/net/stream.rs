//! One request's stream: framed messages and bulk bytes, with no wait that can last for ever.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use quinn::{Connection, RecvStream, SendStream};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::OwnedSemaphorePermit;

use super::throttle::Throttle;
use super::tls::SEND_WINDOW;
use super::transfers::Transfers;
use crate::error::{Fault, Refusal};
use crate::proto::wire;
use crate::runtime::{self, Instant};

/// Bytes in a request or an answer.
pub(crate) const MAX_MESSAGE_LEN: usize = 1 << 20;

/// A peer that acknowledges nothing for this long, beyond some round trips, is gone.
pub(super) const SILENCE: Duration = Duration::from_secs(3);

/// A peer that is there but sends nothing for this long has stalled.
pub(super) const STALL: Duration = Duration::from_secs(20);

/// Bytes of a message that earn its sender another second, so that none can trickle for ever.
const MIN_MESSAGE_RATE: u64 = 4 << 10;

/// Bytes of the send buffer that each priority has beyond the one below it.
const HEADROOM: u64 = 1 << 20;

/// Which bytes of a connection go first.
#[derive(Clone, Copy)]
enum Priority {
    /// Pushes and card sets.
    Background,
    /// Rows and trees that were asked for.
    Fetch,
    /// Requests, answers and gossip.
    Message,
}

impl Priority {
    /// Hands the start of `bytes` to QUIC, once it has room.
    ///
    /// quinn orders only what is in its send buffer, and on a slow line bulk data keeps that full.
    /// So each priority may fill the buffer further than the one below it.
    async fn write_some(
        self,
        connection: &Connection,
        stream: &mut SendStream,
        bytes: &mut Bytes,
    ) -> Result<(), quinn::WriteError> {
        stream.set_priority(self as i32)?;
        let mut write = pin!(stream.write_chunks(std::slice::from_mut(bytes)));
        poll_fn(|context| {
            connection.set_send_window(SEND_WINDOW + self as u64 * HEADROOM);
            write.as_mut().poll(context).map_ok(drop)
        })
        .await
    }
}

pub(crate) struct Stream {
    connection: Connection,
    send: SendStream,
    receive: RecvStream,
    transfers: Arc<Transfers>,
    stall: Duration,
    /// Of the bulk bytes that it sends.
    priority: Priority,
    /// It carries bulk bytes, so its messages too may have to wait for other transfers.
    is_transfer: bool,
    is_prepaid: bool,
    _fetch_permit: Option<OwnedSemaphorePermit>,
}

impl Stream {
    pub(super) fn new(
        connection: Connection,
        (send, receive): (SendStream, RecvStream),
        transfers: Arc<Transfers>,
    ) -> Self {
        Self {
            connection,
            send,
            receive,
            transfers,
            stall: STALL,
            priority: Priority::Fetch,
            is_transfer: false,
            is_prepaid: false,
            _fetch_permit: None,
        }
    }

    pub(super) async fn open(
        connection: &Connection,
        transfers: Arc<Transfers>,
    ) -> Result<Self, Fault> {
        let halves = patiently(connection, STALL, connection.open_bi()).await?;
        Ok(Self::new(connection.clone(), halves, transfers))
    }

    /// Opens a stream that asks for rows or a tree.
    pub(super) async fn open_fetch(
        connection: &Connection,
        transfers: Arc<Transfers>,
    ) -> Result<Self, Fault> {
        let _fetch_permit = transfers.fetch_permit().await;
        Ok(Self { is_transfer: true, _fetch_permit, ..Self::open(connection, transfers).await? })
    }

    /// Lets the peer take this long over its next step, such as an fsync of much data.
    pub(crate) fn allow(&mut self, time: Duration) {
        self.stall = time;
    }

    /// Exempts a stream from the download limit, because its bytes were paid for ahead.
    pub(crate) fn prepaid(self) -> Self {
        Self { is_prepaid: true, ..self }
    }

    /// Puts this stream's bulk bytes behind all else on its connection.
    pub(crate) fn run_in_background(&mut self) {
        self.priority = Priority::Background;
    }

    pub(crate) async fn send(&mut self, message: &impl Serialize) -> Result<(), Fault> {
        let send = write_frame(&self.connection, &mut self.send, wire::encode(message));
        patiently(&self.connection, self.stall, send).await
    }

    pub(crate) async fn receive<T: DeserializeOwned>(&mut self, limit: usize) -> Result<T, Fault> {
        let (connection, mut len) = (&self.connection, [0; 4]);
        let start = self.receive.read_exact(&mut len);
        match self.is_transfer {
            true => self.transfers.wait(connection, self.stall, start).await?,
            false => patiently(connection, self.stall, start).await?,
        }
        let body = read_body(connection, &mut self.receive, len, limit, self.stall).await?;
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
        self.is_transfer = true;
        let limit = &self.transfers.limits.upload;
        while !bytes.is_empty() {
            let mut piece = bytes.split_to(bytes.len().min(limit.piece_len()));
            limit.take(piece.len()).await;
            while !piece.is_empty() {
                let write = self.priority.write_some(&self.connection, &mut self.send, &mut piece);
                self.transfers.wait(&self.connection, self.stall, write).await?;
                self.transfers.note_moved();
            }
        }
        Ok(())
    }

    /// Ends the stream, and sends no more of it once the peer has given it up. quinn would send all
    /// that a dropped stream has buffered, which on a slow line can take minutes.
    pub(crate) async fn close(self) {
        let Self { mut send, receive, .. } = self;
        drop(receive);
        let _ = send.finish();
        if let Ok(Some(code)) = send.stopped().await {
            let _ = send.reset(code);
        }
    }

    /// Gives the stream up, so that what is buffered is neither sent nor read.
    pub(crate) fn reset(&mut self) {
        let _ = self.send.reset(0u32.into());
    }

    /// Fills `buffer`, and adds to `progress` as bytes come.
    pub(crate) async fn read(
        &mut self,
        mut buffer: &mut [u8],
        progress: &AtomicUsize,
    ) -> Result<(), Fault> {
        self.is_transfer = true;
        let unlimited = Throttle::default();
        let limit = if self.is_prepaid { &unlimited } else { &self.transfers.limits.download };
        while !buffer.is_empty() {
            let most = buffer.len().min(limit.piece_len());
            let read = self.receive.read(&mut buffer[..most]);
            let len = self.transfers.wait(&self.connection, self.stall, read).await?;
            let len = len.ok_or(Fault::Lost)?;
            self.transfers.note_moved();
            limit.take(len).await;
            progress.fetch_add(len, Relaxed);
            buffer = &mut buffer[len..];
        }
        Ok(())
    }
}

/// Sends a message behind its length, since a dropped stream looks like a finished one.
pub(super) async fn write_frame(
    connection: &Connection,
    stream: &mut SendStream,
    body: impl AsRef<[u8]>,
) -> Result<(), quinn::WriteError> {
    let len = (body.as_ref().len() as u32).to_le_bytes();
    let mut frame = Bytes::from([&len[..], body.as_ref()].concat());
    while !frame.is_empty() {
        Priority::Message.write_some(connection, stream, &mut frame).await?;
    }
    Ok(())
}

pub(super) async fn read_frame(
    connection: &Connection,
    stream: &mut RecvStream,
    limit: usize,
    stall: Duration,
) -> Result<Vec<u8>, Fault> {
    let mut len = [0; 4];
    patiently(connection, stall, stream.read_exact(&mut len)).await?;
    read_body(connection, stream, len, limit, stall).await
}

/// Reads what follows a message's length. Its memory grows with what arrives, so a length alone
/// takes none.
async fn read_body(
    connection: &Connection,
    stream: &mut RecvStream,
    len: [u8; 4],
    limit: usize,
    stall: Duration,
) -> Result<Vec<u8>, Fault> {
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
        runtime::sleep(STEP).await;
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
