//! How a call crosses the local socket.

use std::io;

use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::Progress;
use crate::error::Exit;

/// The first byte of a call, which the node sends back if it knows it. In version 2 a caller and
/// a command follow as JSON, so that both can grow.
pub(crate) const VERSION: u8 = 2;
/// Bytes in a frame to the node, and in one from it: a listing of two million files.
pub(crate) const MAX_REQUEST_LEN: usize = 2 << 20;
pub(crate) const MAX_REPLY_LEN: usize = 1 << 30;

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
    to.write_u32_le(body.len() as u32).await?;
    to.write_all(body).await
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
