//! The node's side of one call: its progress, its input and output, and whether anyone still waits.

use std::io::{self, Read, Write};
use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::{Buf, Bytes};
use parking_lot::Mutex;
use tokio::sync::{mpsc, watch};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::api::caller::Caller;
use crate::api::{Phase, Progress};
use crate::error::{Error, Result};
use crate::runtime::Bridge;
use crate::upkeep::sink::Waiting;

/// A handle on a call. `Read` and `Write` block.
#[derive(Clone)]
pub(crate) struct Job {
    pub(crate) caller: Arc<Caller>,
    /// Fires when nobody waits any more.
    pub(crate) cancelled: CancellationToken,
    progress: watch::Sender<Option<Progress>>,
    input: Arc<Mutex<Input>>,
    output: mpsc::Sender<Bytes>,
    has_output: Arc<AtomicBool>,
    bridge: Bridge,
}

struct Input {
    pieces: mpsc::Receiver<Bytes>,
    piece: Bytes,
    ended: bool,
}

/// The caller's ends of a job. Dropping them cancels it.
pub(crate) struct Ends {
    pub(crate) progress: watch::Receiver<Option<Progress>>,
    /// An empty piece ends the input. Without one, it was cut off.
    pub(crate) input: mpsc::Sender<Bytes>,
    pub(crate) output: mpsc::Receiver<Bytes>,
    pub(crate) _waiting: DropGuard,
}

impl Job {
    pub(crate) fn new(caller: Caller) -> (Self, Ends) {
        let ((progress, progress_end), (input_end, pieces), (output, output_end)) =
            (watch::channel(None), mpsc::channel(4), mpsc::channel(1));
        let input = Arc::new(Mutex::new(Input { pieces, piece: Bytes::new(), ended: false }));
        let (caller, cancelled) = (Arc::new(caller), CancellationToken::new());
        let _waiting = cancelled.clone().drop_guard();
        (
            Self {
                caller,
                cancelled,
                progress,
                input,
                output,
                has_output: Arc::default(),
                bridge: Bridge::current(),
            },
            Ends { progress: progress_end, input: input_end, output: output_end, _waiting },
        )
    }

    /// Tells the caller how far the job is. It fails when nobody waits any more.
    pub(crate) fn report(&self, phase: Phase, done: u64, total: Option<u64>) -> Result<()> {
        self.progress.send(Some(Progress { phase, done, total })).map_err(|_| Error::Cancelled)
    }

    /// As [`Job::report`], in the form that a sink calls.
    pub(crate) fn waiting(&self) -> Waiting {
        let job = self.clone();
        Box::new(move |staged| job.report(Phase::Placing, staged, None))
    }

    /// As [`Job::report`], in the form that archives call.
    pub(crate) fn watch(
        &self,
        phase: Phase,
        total: Option<u64>,
    ) -> impl FnMut(nines_archive::Progress) -> ControlFlow<()> + '_ {
        move |progress| {
            self.report(phase, progress.bytes, total)
                .map_or(ControlFlow::Break(()), ControlFlow::Continue)
        }
    }

    pub(crate) async fn send(&self, data: Bytes) -> Result<()> {
        self.has_output.store(true, Relaxed);
        self.output.send(data).await.map_err(|_| Error::Cancelled)
    }

    /// Whether the caller is slow to take the output.
    pub(crate) fn is_held_up(&self) -> bool {
        self.output.capacity() == 0
    }

    /// Whether output has gone out, which cannot be taken back.
    pub(crate) fn has_output(&self) -> bool {
        self.has_output.load(Relaxed)
    }
}

impl Read for Job {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut input = self.input.lock();
        if input.piece.is_empty() && !input.ended {
            input.piece = self.bridge.wait(input.pieces.recv()).ok_or(Error::Cancelled)?;
            input.ended = input.piece.is_empty();
        }
        let len = buffer.len().min(input.piece.len());
        input.piece.copy_to_slice(&mut buffer[..len]);
        Ok(len)
    }
}

impl Write for Job {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.bridge.wait(self.send(Bytes::copy_from_slice(data)))?;
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
