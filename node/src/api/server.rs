//! Takes calls on the home's socket.

use std::io;
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};

use super::job::{Ends, Job};
use super::request::Command;
use super::{Caller, Event, MAX_REQUEST_LEN, Request, VERSION, read_frame, write_frame};
use crate::disk::{durable, home::Home};
use crate::error::{Context, Result};
use crate::ops::Ops;
use crate::wire;

/// The time between two reports of progress.
const PROGRESS_GAP: Duration = Duration::from_millis(100);
/// The time after which a call with no progress to report says that it is alive.
const ALIVE_GAP: Duration = Duration::from_secs(1);

/// The home must be locked, so that a socket found there is one that a dead node left.
pub(crate) fn bind(home: &Home) -> Result<UnixListener> {
    let path = home.socket();
    durable::remove(&path)?;
    let listener = home.with_socket(|path| UnixListener::bind(path)).on("create", &path)?;
    std::fs::set_permissions(&path, std::fs::Permissions::from_mode(0o600)).on("protect", &path)?;
    Ok(listener)
}

pub(crate) async fn run(listener: UnixListener, ops: Ops) {
    let owner = rustix::process::geteuid().as_raw();
    loop {
        match listener.accept().await {
            Ok((stream, _))
                if stream.peer_cred().is_ok_and(|peer| [owner, 0].contains(&peer.uid())) =>
            {
                drop(tokio::spawn(serve(stream, ops.clone())));
            }
            Ok(_) => tracing::warn!("refused a call from another user"),
            // Out of file descriptors, most likely.
            Err(_) => tokio::time::sleep(PROGRESS_GAP).await,
        }
    }
}

async fn serve(stream: UnixStream, ops: Ops) -> io::Result<()> {
    let (from_client, mut to_client) = stream.into_split();
    let mut from_client = BufReader::new(from_client);
    let version = from_client.read_u8().await?;
    let request = decode(version, &read_frame(&mut from_client, MAX_REQUEST_LEN).await?);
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
        tokio_util::task::AbortOnDropHandle::new(tokio::spawn(ops.clone().run(command, job)));
    let relay = async {
        let mut ticks =
            tokio::time::interval_at(tokio::time::Instant::now() + PROGRESS_GAP, PROGRESS_GAP);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let mut spoken = tokio::time::Instant::now();
        loop {
            let (event, data) = tokio::select! {
                biased;
                Some(data) = output.recv() => (Event::Data, Some(data)),
                result = &mut work => return result.map_err(io::Error::other).map(|result| (result, output.try_recv().ok())),
                _ = ticks.tick() => match *progress.borrow_and_update() {
                    Some(progress) => (Event::Progress(progress), None),
                    None if version == VERSION && spoken.elapsed() > ALIVE_GAP => (Event::Alive, None),
                    None => continue,
                },
            };
            send(&mut to_client, &event, data.as_deref()).await?;
            spoken = tokio::time::Instant::now();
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
        ops.stop.cancel();
    }
    sent
}

fn decode(version: u8, request: &[u8]) -> Option<(Caller, Command)> {
    if version == VERSION {
        return serde_json::from_slice(request).ok();
    }
    // Any release can stop any other.
    let request = wire::decode(request).filter(|it| version == 1 || matches!(it, Request::Stop))?;
    Some((Caller::this_process(), request.into()))
}

async fn send(
    to: &mut tokio::net::unix::OwnedWriteHalf,
    event: &Event,
    data: Option<&[u8]>,
) -> io::Result<()> {
    write_frame(to, &wire::encode(event)).await?;
    match data {
        Some(data) => write_frame(to, data).await,
        None => Ok(()),
    }
}
