//! A list that is written once and read once, and moves to a temporary file when it grows.

use std::io::{self, BufReader, BufWriter, Read, Seek, Write};
use std::marker::PhantomData;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tempfile::SpooledTempFile;

use crate::manifest::put;
use crate::{Error, Result};

/// Bytes kept in memory: the records of about 30,000 files.
const MEMORY_LEN: usize = 4 << 20;

pub(crate) struct Spool<T> {
    file: BufWriter<SpooledTempFile>,
    count: u64,
    buf: Vec<u8>,
    items: PhantomData<T>,
}

fn blame(cause: io::Error) -> Error {
    Error::File { path: tempfile::env::temp_dir(), cause }
}

impl<T: Serialize + DeserializeOwned> Spool<T> {
    pub(crate) fn new() -> Self {
        let file = BufWriter::new(SpooledTempFile::new(MEMORY_LEN));
        Self { file, count: 0, buf: Vec::new(), items: PhantomData }
    }

    pub(crate) fn len(&self) -> u64 {
        self.count
    }

    pub(crate) fn push(&mut self, item: &T) -> Result<()> {
        self.buf.clear();
        put(&mut self.buf, item);
        self.count += 1;
        self.file.write_all(&(self.buf.len() as u32).to_le_bytes()).map_err(blame)?;
        self.file.write_all(&self.buf).map_err(blame)
    }

    pub(crate) fn into_items(self) -> Result<impl Iterator<Item = Result<T>>> {
        let Self { file, count, mut buf, .. } = self;
        let mut file = file.into_inner().map_err(|error| blame(error.into_error()))?;
        file.rewind().map_err(blame)?;
        let mut file = BufReader::new(file);
        let mut next = move || {
            let mut len = [0; 4];
            file.read_exact(&mut len)?;
            buf.resize(u32::from_le_bytes(len) as usize, 0);
            file.read_exact(&mut buf)?;
            postcard::from_bytes(&buf).map_err(io::Error::other)
        };
        Ok((0..count).map(move |_| next().map_err(blame)))
    }
}
