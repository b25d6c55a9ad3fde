//! Takes calls on the home's socket.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::commands::Commands;
use crate::api::caller::Caller;
use crate::api::frames::{
    ALIVE_GAP, DRIVE_VERSION, Event, MAX_REQUEST_LEN, VERSION, read_frame, write_frame,
};
use crate::api::request::Command;
use crate::deprecated;
use crate::error::{Context, Result};
use crate::home::{Home, durable};
use crate::ops::job::{Ends, Job};
use crate::proto::wire;
use crate::runtime::local::{Listener, Reader, Writer};
use crate::runtime::{self, Instant, Worker};

/// The time between two reports of progress.
const PROGRESS_GAP: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub(crate) struct LocalServer {
    listener: Arc<Listener>,
    commands: Arc<Commands>,
    /// Fired once a command that stops the node has been answered.
    stop: CancellationToken,
}

impl LocalServer {
    /// The home must be locked, so that a socket found there is one that a dead node left.
    pub(crate) fn bind(home: &Home, commands: Commands, stop: CancellationToken) -> Result<Self> {
        let path = home.socket();
        durable::remove(&path)?;
        let listener = Listener::bind(&path).on("create", &path)?.into();
        Ok(Self { listener, commands: commands.into(), stop })
    }

    pub(crate) async fn run(self, worker: Worker) {
        worker.doing("taking calls");
        loop {
            match self.listener.accept().await {
                Ok(halves) => drop(runtime::spawn(serve(halves, self.clone()))),
                // The usual cause is a lack of descriptors, which takes a moment to pass.
                Err(error) => {
                    worker.failed(error);
                    runtime::sleep(PROGRESS_GAP).await;
                }
            }
        }
    }
}

async fn serve(
    (from_client, mut to_client): (Reader, Writer),
    LocalServer { commands, stop, .. }: LocalServer,
) -> io::Result<()> {
    let mut from_client = BufReader::new(from_client);
    let version = from_client.read_u8().await?;
    let request = decode(version, &read_frame(&mut from_client, MAX_REQUEST_LEN).await?);
    if version == DRIVE_VERSION {
        to_client.write_u8(version).await?;
        return super::drive::serve(&commands.drive, from_client, to_client).await;
    }
    // This fails if the client has given up meanwhile, and then nothing is done.
    to_client.write_u8(if request.is_some() { version } else { 0 }).await?;
    let (caller, command) = request.ok_or(io::ErrorKind::InvalidData)?;
    let stops = matches!(command, Command::Stop | Command::Leave { .. });

    let (job, Ends { mut progress, input, mut output, _waiting }) = Job::new(caller);
    let hung_up = async {
        while let Ok(piece) = read_frame(&mut from_client, MAX_REQUEST_LEN).await {
            let _ = input.send(piece.into()).await;
        }
    };
    // The work is a task of its own, so that a client which reads slowly holds up only its output.
    let mut work =
        AbortOnDropHandle::new(runtime::spawn(async move { commands.run(command, &job).await }));
    let relay = async {
        let (mut spoken, mut tick) = (Instant::now(), Instant::now() + PROGRESS_GAP);
        loop {
            let (event, data) = tokio::select! {
                biased;
                Some(data) = output.recv() => (Event::Data, Some(data)),
                result = &mut work => return result.map_err(io::Error::other).map(|result| (result, output.try_recv().ok())),
                () = runtime::sleep_until(tick) => {
                    tick = Instant::now() + PROGRESS_GAP;
                    match *progress.borrow_and_update() {
                        Some(progress) => (Event::Progress(progress), None),
                        None if version == VERSION && spoken.elapsed() > ALIVE_GAP => (Event::Alive, None),
                        None => continue,
                    }
                }
            };
            send(&mut to_client, &event, data.as_deref()).await?;
            spoken = Instant::now();
        }
    };
    let (result, last_data) = tokio::select! {
        () = hung_up => return Ok(()),
        ended = relay => ended?,
    };
    if let Some(data) = last_data {
        send(&mut to_client, &Event::Data, Some(&data)).await?;
    }
    let stops = stops && result.is_ok();
    let sent = send(
        &mut to_client,
        &result.map_or_else(|error| Event::Failed(error.exit(), error.to_string()), Event::Done),
        None,
    )
    .await;
    if stops {
        stop.cancel();
    }
    sent
}

fn decode(version: u8, request: &[u8]) -> Option<(Caller, Command)> {
    if version == VERSION {
        return serde_json::from_slice(request).ok();
    }
    Some((Caller::this_process(), deprecated::decode(version, request)?))
}

async fn send(to: &mut Writer, event: &Event, data: Option<&[u8]>) -> io::Result<()> {
    write_frame(to, &wire::encode(event)).await?;
    match data {
        Some(data) => write_frame(to, data).await,
        None => Ok(()),
    }
}
