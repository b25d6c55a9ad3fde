//! Answers the requests of one connection about the drive.

use std::io;

use bytes::Bytes;
use serde::Serialize;
use tokio::io::{AsyncBufReadExt, BufReader};

use crate::api::drive::{Failure, Request, Result};
use crate::api::frames::{ALIVE_GAP, MAX_REQUEST_LEN, read_frame, write_frame};
use crate::ops::drive::{Drive, OpenFile, Upload};
use crate::proto::wire;
use crate::runtime;
use crate::runtime::local::{Reader, Writer};

/// What a connection has under way.
#[derive(Default)]
struct State {
    file: Option<OpenFile>,
    upload: Option<Upload>,
}

/// An answer, and the bytes that follow it.
type Reply = (Vec<u8>, Option<Bytes>);

pub(super) async fn serve(
    drive: &Drive,
    mut from: BufReader<Reader>,
    mut to: Writer,
) -> io::Result<()> {
    let mut state = State::default();
    loop {
        let request = wire::decode(&read_frame(&mut from, MAX_REQUEST_LEN).await?);
        let mut work = Box::pin(state.answer(drive, request.ok_or(io::ErrorKind::InvalidData)?));
        let reply = loop {
            tokio::select! {
                biased;
                reply = &mut work => break reply,
                // A client says nothing until it has its answer, so it has hung up.
                _ = from.fill_buf() => return Ok(()),
                () = runtime::sleep(ALIVE_GAP) => write_frame(&mut to, &[]).await?,
            }
        };
        let (answer, bytes) = reply.unwrap_or_else(|it| (wire::encode(&Err::<(), _>(it)), None));
        write_frame(&mut to, &answer).await?;
        if let Some(bytes) = bytes {
            write_frame(&mut to, &bytes).await?;
        }
    }
}

fn good(answer: impl Serialize, bytes: Option<Bytes>) -> Result<Reply> {
    Ok((wire::encode(&Ok::<_, Failure>(answer)), bytes))
}

impl State {
    async fn answer(&mut self, drive: &Drive, request: Request) -> Result<Reply> {
        match request {
            Request::Stat(path) => good(drive.stat(&path).await?, None),
            Request::List(path) => good(drive.list(&path).await?, None),
            Request::Open(path) => {
                let (stat, mut file) = drive.open(&path).await?;
                let start = file.read(0).await?;
                self.file = (start.len() as u64 != stat.size).then_some(file);
                good(stat, Some(start))
            }
            Request::Read(offset) => {
                good((), Some(self.file.as_mut().ok_or(Failure::Missing)?.read(offset).await?))
            }
            Request::Send(bytes) => {
                // One that has failed stays so, or a later commit would write a part of the file.
                let upload = self.upload.get_or_insert_with(|| drive.upload());
                good(upload.append(bytes.into_vec()).await?, None)
            }
            Request::Commit(edits) => {
                let upload = self.upload.take().unwrap_or_else(|| drive.upload());
                good(drive.commit(edits, upload).await?, None)
            }
        }
    }
}
