//! Windows has none of Unix's kind.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::path::Path;

pub const MAX_LEN: usize = 0;

pub fn names(_: &Path) -> io::Result<Vec<Vec<u8>>> {
    Ok(Vec::new())
}

pub fn get(_: &Path, _: &[u8]) -> io::Result<Vec<u8>> {
    Err(ErrorKind::Unsupported.into())
}

pub fn set(_: &File, _: &[u8], _: &[u8]) -> io::Result<()> {
    Err(ErrorKind::Unsupported.into())
}

pub fn remove(_: &File, _: &[u8]) -> io::Result<()> {
    Err(ErrorKind::Unsupported.into())
}
