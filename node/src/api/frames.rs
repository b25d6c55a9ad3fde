//! How a call crosses the local socket.

use std::io;
use std::time::Duration;

use bytes::Buf;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::Progress;
use crate::error::Exit;

/// The first byte of a call, which the node sends back if it knows it. In version 2 a caller and
/// a command follow as JSON, so that both can grow.
pub(crate) const VERSION: u8 = 2;
/// The first byte of a connection that takes requests about the drive, one after another.
pub(crate) const DRIVE_VERSION: u8 = 64;
/// Bytes in a frame to the node, and in one from it: a listing of two million files.
pub(crate) const MAX_REQUEST_LEN: usize = 2 << 20;
pub(crate) const MAX_REPLY_LEN: usize = 1 << 30;
/// The time after which a call with nothing to report says that it is alive.
pub(crate) const ALIVE_GAP: Duration = Duration::from_secs(1);

/// A frame from the node. The client's frames after its request are input, ended by an empty one.
#[derive(Serialize, Deserialize)]
pub(crate) enum Event {
    /// The reply, in JSON.
    Done(String),
    Failed(Exit, String),
    Progress(Progress),
    /// The next frame is output, as it is.
    Data,
    /// The node is still at work. Only version 2 has it.
    Alive,
}

pub(crate) async fn write_frame(to: &mut (impl AsyncWrite + Unpin), body: &[u8]) -> io::Result<()> {
    to.write_all_buf(&mut Buf::chain(&(body.len() as u32).to_le_bytes()[..], body)).await
}

pub(crate) async fn read_frame(
    from: &mut (impl AsyncRead + Unpin),
    limit: usize,
) -> io::Result<Vec<u8>> {
    let len = from.read_u32_le().await? as usize;
    let mut body =
        vec![0; Some(len).filter(|&len| len <= limit).ok_or(io::ErrorKind::InvalidData)?];
    from.read_exact(&mut body).await.map(|_| body)
}
