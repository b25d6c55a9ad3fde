//! Reads the drive of a running node, and changes the shared folders in it.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};

use super::transport::{connect, in_time};
use crate::api::drive::{Edit, Failure, Listing, PIECE_LEN, Request, Result, Stat};
use crate::api::frames::{DRIVE_VERSION, MAX_REPLY_LEN, MAX_REQUEST_LEN, read_frame, write_frame};
use crate::error::Error;
use crate::home::Home;
use crate::proto::wire;
use crate::runtime::local::{Reader, Writer};

/// Connections that are kept for the next request.
const MAX_IDLE: usize = 8;

/// The tree that [`api::drive`](crate::api::drive) describes. One call never waits for another.
#[derive(Clone)]
pub struct Drive {
    home: Home,
    idle: Arc<Mutex<Vec<Connection>>>,
}

/// One version of a file, which stays the same while it is open.
pub struct OpenFile {
    stat: Stat,
    /// The last piece that came, and its offset.
    piece: (u64, Bytes),
    /// Gone once a request has been cut off, and for a file that came in one piece.
    connection: Option<Connection>,
}

/// A change to one shared folder. Nothing of it happens unless it is committed.
pub struct Change(Connection);

struct Connection {
    home: Home,
    from_node: BufReader<Reader>,
    to_node: Writer,
}

impl Drive {
    /// That of the node in `home`.
    pub fn new(home: &Home) -> Self {
        Self { home: home.clone(), idle: Arc::default() }
    }

    /// What is at `path`.
    pub async fn stat(&self, path: &[u8]) -> Result<Stat> {
        self.ask(Request::Stat(path.into())).await
    }

    /// What is in the folder at `path`.
    pub async fn list(&self, path: &[u8]) -> Result<Listing> {
        self.ask(Request::List(path.into())).await
    }

    /// Opens a file. It fails if the file's start cannot be read now.
    pub async fn open(&self, path: &[u8]) -> Result<OpenFile> {
        let mut connection = self.connection().await?;
        let stat: Stat = connection.ask(&Request::Open(path.into())).await??;
        let start = connection.frame().await?;
        let mut connection = Some(connection);
        connection
            .take_if(|_| start.len() as u64 == stat.size)
            .into_iter()
            .for_each(|it| self.keep(it));
        Ok(OpenFile { stat, piece: (0, start), connection })
    }

    /// Begins a change.
    pub async fn change(&self) -> Result<Change> {
        Ok(Change(self.connection().await?))
    }

    /// Returns once the node has stopped.
    pub async fn closed(&self) {
        if let Ok(mut connection) = Connection::open(&self.home).await {
            let _ = connection.from_node.read_u8().await;
        }
    }

    async fn ask<T: DeserializeOwned>(&self, request: Request) -> Result<T> {
        let mut connection = self.connection().await?;
        let answer = connection.ask(&request).await?;
        self.keep(connection);
        answer
    }

    async fn connection(&self) -> Result<Connection, Error> {
        let idle = self.idle.lock().pop();
        match idle {
            Some(connection) => Ok(connection),
            None => Connection::open(&self.home).await,
        }
    }

    fn keep(&self, connection: Connection) {
        let mut idle = self.idle.lock();
        idle.truncate(MAX_IDLE - 1);
        idle.push(connection);
    }
}

impl OpenFile {
    /// The version that was opened.
    pub fn stat(&self) -> &Stat {
        &self.stat
    }

    /// Up to `len` bytes from `offset`. There are none only at the file's end.
    pub async fn read(&mut self, offset: u64, len: usize) -> Result<Bytes> {
        let (start, piece) = &self.piece;
        if offset >= self.stat.size {
            return Ok(Bytes::new());
        } else if !(*start..start + piece.len() as u64).contains(&offset) {
            let mut connection = self.connection.take().ok_or(Error::Cancelled)?;
            let piece = match connection.ask::<()>(&Request::Read(offset)).await? {
                Ok(()) => Ok(connection.frame().await?),
                Err(failure) => Err(failure),
            };
            self.connection = Some(connection);
            self.piece = (offset, piece?);
        }
        let rest = self.piece.1.slice((offset - self.piece.0) as usize..);
        Ok(rest.slice(..len.min(rest.len())))
    }
}

impl Change {
    /// Adds to the bytes that an [`Edit::Write`] writes.
    pub async fn send(&mut self, bytes: &[u8]) -> Result<()> {
        for piece in bytes.chunks(PIECE_LEN) {
            self.0.ask::<()>(&Request::Send(piece.to_vec().into())).await??;
        }
        Ok(())
    }

    /// Makes all the edits as one step of the folder's history, or none. They are on this
    /// machine's disk when it returns, and on their way to the holders.
    pub async fn commit(mut self, edits: Vec<Edit>) -> Result<()> {
        self.0.ask(&Request::Commit(edits)).await?
    }
}

impl Connection {
    async fn open(home: &Home) -> Result<Self, Error> {
        let (from_node, mut to_node) = connect(home).await?;
        let mut from_node = BufReader::new(from_node);
        let greet = async {
            to_node.write_u8(DRIVE_VERSION).await?;
            // An earlier release waits for a frame before it says that it does not know the version.
            write_frame(&mut to_node, &[]).await?;
            from_node.read_u8().await
        };
        match in_time(home, greet).await? {
            DRIVE_VERSION => Ok(Self { home: home.clone(), from_node, to_node }),
            _ => Err(Error::OtherRelease),
        }
    }

    /// The outer error is the connection's, which is then of no more use.
    async fn ask<T: DeserializeOwned>(&mut self, request: &Request) -> Result<Result<T>, Error> {
        let request = wire::encode(request);
        if request.len() > MAX_REQUEST_LEN {
            return Ok(Err(Failure::Refused(
                "that is over 2 MiB of paths in one change; do it in parts".into(),
            )));
        }
        in_time(&self.home, write_frame(&mut self.to_node, &request)).await?;
        loop {
            // An empty frame says that the node is still at work.
            let answer = self.frame().await?;
            if !answer.is_empty() {
                return wire::decode(&answer).ok_or(Error::OtherRelease);
            }
        }
    }

    async fn frame(&mut self) -> Result<Bytes, Error> {
        Ok(in_time(&self.home, read_frame(&mut self.from_node, MAX_REPLY_LEN)).await?.into())
    }
}
