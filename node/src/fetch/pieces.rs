//! Lets a blocking thread read the bytes that a task sends it.

use std::io::{self, Read};

use bytes::{Buf, Bytes};
use tokio::sync::mpsc;

use crate::error::Result;
use crate::runtime::Bridge;

pub(super) struct Pieces {
    inbox: mpsc::Receiver<Result<Bytes>>,
    piece: Bytes,
    /// Bytes still to be read. If the task ends before it has sent them, that is an error.
    left: u64,
    bridge: Bridge,
}

impl Pieces {
    pub(super) fn new(inbox: mpsc::Receiver<Result<Bytes>>, len: u64, bridge: Bridge) -> Self {
        Self { inbox, piece: Bytes::new(), left: len, bridge }
    }
}

impl Read for Pieces {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.piece.is_empty() && self.left > 0 {
            self.piece =
                self.bridge.wait(self.inbox.recv()).ok_or(io::ErrorKind::UnexpectedEof)??;
        }
        let len = buffer.len().min(self.piece.len());
        self.piece.copy_to_slice(&mut buffer[..len]);
        self.left -= len as u64;
        Ok(len)
    }
}
