//! Carries one call over the home's socket, and notices a node that has stopped answering.

use std::io;
use std::time::Duration;

use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};

use crate::api::Progress;
use crate::api::caller::Caller;
use crate::api::frames::{Event, MAX_REPLY_LEN, MAX_REQUEST_LEN, VERSION, read_frame, write_frame};
use crate::api::request::Command;
use crate::error::{Context, Error, Result};
use crate::home::Home;
use crate::proto::wire;
use crate::runtime::{self, local};

/// Bytes of input sent at a time.
const INPUT_PIECE_LEN: usize = 256 << 10;
/// How long a node may say nothing. One that works says so every second.
const SILENCE: Duration = Duration::from_secs(10);
/// `Stop` as version 1 has it, which every release understands.
const STOP: (u8, [u8; 1]) = (1, [0]);

/// What goes with a call beside its request and reply.
#[derive(Default)]
pub struct Call<'a> {
    /// Hears how far the node has come.
    pub progress: Option<&'a mut (dyn FnMut(Progress) + Send)>,
    /// What is to be published. If reading it fails, nothing is.
    pub input: Option<&'a mut (dyn AsyncRead + Send + Unpin)>,
    /// Takes what is fetched as a stream.
    pub output: Option<&'a mut (dyn AsyncWrite + Send + Unpin)>,
}

/// Makes a call. Dropping it cancels the node's work.
pub(super) async fn call<T: DeserializeOwned>(
    home: &Home,
    (caller, command): (Caller, Command),
    mut call: Call<'_>,
) -> Result<T> {
    let (version, request) = match command {
        Command::Stop => (STOP.0, STOP.1.into()),
        command => (VERSION, serde_json::to_vec(&(caller, command)).map_err(io::Error::other)?),
    };
    if request.len() > MAX_REQUEST_LEN {
        return Err(Error::Usage("the arguments are over the limit of 2 MiB".into()));
    }
    let (from_node, mut to_node) = connect(home).await?;
    let mut from_node = BufReader::new(from_node);
    let greet = async {
        to_node.write_u8(version).await?;
        write_frame(&mut to_node, &request).await?;
        from_node.read_u8().await
    };
    if in_time(home, greet).await? != version {
        return Err(Error::OtherRelease);
    }
    let send = async {
        let mut piece = Vec::new();
        while let Some(input) = &mut call.input {
            piece.resize(INPUT_PIECE_LEN, 0);
            let len = input.read(&mut piece).await?;
            // A node that stops listening is about to say why.
            if write_frame(&mut to_node, &piece[..len]).await.is_err() || len == 0 {
                break;
            }
        }
        std::future::pending().await
    };
    let receive = async {
        loop {
            let event = in_time(home, read_frame(&mut from_node, MAX_REPLY_LEN)).await?;
            match wire::decode(&event).ok_or(Error::OtherRelease)? {
                Event::Done(json) => {
                    return serde_json::from_str(&json).map_err(|_| Error::OtherRelease);
                }
                Event::Failed(exit, message) => return Err(Error::Reported { exit, message }),
                Event::Progress(progress) => {
                    call.progress.iter_mut().for_each(|hear| hear(progress))
                }
                Event::Alive => {}
                Event::Data => {
                    let data = in_time(home, read_frame(&mut from_node, MAX_REPLY_LEN)).await?;
                    if let Some(output) = &mut call.output {
                        output.write_all(&data).await?;
                        output.flush().await?;
                    }
                }
            }
        }
    };
    tokio::select! {
        failed = send => failed,
        reply = receive => reply,
    }
}

pub(super) async fn in_time<T>(
    home: &Home,
    step: impl Future<Output = io::Result<T>>,
) -> Result<T> {
    let mut step = std::pin::pin!(step);
    // In two halves, so that a caller which was itself suspended gives the node time to answer.
    for _ in 0..2 {
        if let Ok(outcome) = runtime::timeout(SILENCE / 2, &mut step).await {
            return outcome.map_err(|_| Error::NodeStopped);
        }
    }
    Err(Error::NotAnswering(home.path().to_owned()))
}

pub(super) async fn connect(home: &Home) -> Result<(local::Reader, local::Writer)> {
    home.check()?;
    local::connect(&home.socket()).await.or_else(|error| match error.kind() {
        io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused => {
            Err(Error::NotRunning(home.path().to_owned()))
        }
        io::ErrorKind::WouldBlock => Err(Error::NotAnswering(home.path().to_owned())),
        _ => Err(error).on("open", &home.socket()),
    })
}
