//! Calls a running node.

use std::io;

use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;

use super::{
    Event, MAX_REPLY_LEN, Progress, Request, VERSION, read_frame, read_value, write_frame,
};
use crate::disk::home::Home;
use crate::error::{Context, Error, Result};
use crate::wire;

/// Bytes of input sent at a time.
const INPUT_PIECE_LEN: usize = 256 << 10;

/// The way to the node of one home.
#[derive(Clone)]
pub struct Client(Home);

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

impl Client {
    /// A client of the node in `home`, which need not be running yet.
    pub fn new(home: &Home) -> Self {
        Self(home.clone())
    }

    /// Makes a short call.
    pub async fn ask<T: DeserializeOwned>(&self, request: &Request) -> Result<T> {
        self.call(request, Call::default()).await
    }

    /// Makes a call. Dropping it cancels the node's work.
    pub async fn call<T: DeserializeOwned>(
        &self,
        request: &Request,
        mut call: Call<'_>,
    ) -> Result<T> {
        let (from_node, mut to_node) = self.connect()?.into_split();
        let mut from_node = BufReader::new(from_node);
        let stopped = |_| Error::NodeStopped;
        to_node.write_u8(VERSION).await.map_err(stopped)?;
        write_frame(&mut to_node, &wire::encode(request)).await.map_err(stopped)?;
        if from_node.read_u8().await.map_err(stopped)? != VERSION {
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
                match read_value(&mut from_node, MAX_REPLY_LEN).await.map_err(stopped)? {
                    Event::Done(json) => {
                        return serde_json::from_str(&json).map_err(|_| Error::OtherRelease);
                    }
                    Event::Failed(exit, message) => return Err(Error::Reported { exit, message }),
                    Event::Progress(progress) => {
                        call.progress.iter_mut().for_each(|hear| hear(progress))
                    }
                    Event::Data => {
                        let data =
                            read_frame(&mut from_node, MAX_REPLY_LEN).await.map_err(stopped)?;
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

    fn connect(&self) -> Result<UnixStream> {
        self.0.check()?;
        let connect = |path: &std::path::Path| {
            let stream = std::os::unix::net::UnixStream::connect(path)?;
            stream.set_nonblocking(true)?;
            UnixStream::from_std(stream)
        };
        match self.0.with_socket(connect) {
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused
                ) =>
            {
                Err(Error::NotRunning(self.0.path().to_owned()))
            }
            result => result.on("open", &self.0.socket()),
        }
    }
}
