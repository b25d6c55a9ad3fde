//! Extended attributes. A symlink is not followed.

use std::fs::File;
use std::io;
use std::path::Path;

use rustix::buffer::spare_capacity;
use rustix::fs;
use rustix::io::Errno;

/// Bytes in a list of names, or in a value. Linux allows a quarter of that.
pub const MAX_LEN: usize = 256 << 10;

/// Makes a call that fills a buffer: a small one, since that is quick, or else the largest.
fn filled(call: impl Fn(&mut Vec<u8>) -> rustix::io::Result<usize>) -> io::Result<Vec<u8>> {
    let with = |len| {
        let mut bytes = Vec::with_capacity(len);
        call(&mut bytes).map(|_| bytes)
    };
    Ok(with(256).or_else(|cause| if cause == Errno::RANGE { with(MAX_LEN) } else { Err(cause) })?)
}

pub fn names(path: &Path) -> io::Result<Vec<Vec<u8>>> {
    let names = filled(|to| fs::llistxattr(path, spare_capacity(to)))?;
    Ok(names.split(|&byte| byte == 0).filter(|name| !name.is_empty()).map(Vec::from).collect())
}

pub fn get(path: &Path, name: &[u8]) -> io::Result<Vec<u8>> {
    filled(|to| fs::lgetxattr(path, name, spare_capacity(to)))
}

pub fn set(file: &File, name: &[u8], value: &[u8]) -> io::Result<()> {
    Ok(fs::fsetxattr(file, name, value, fs::XattrFlags::empty())?)
}

pub fn remove(file: &File, name: &[u8]) -> io::Result<()> {
    Ok(fs::fremovexattr(file, name)?)
}
