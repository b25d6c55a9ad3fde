//! Windows.
#![allow(unsafe_code, reason = "the standard library lacks these calls")]

pub mod attributes;
pub mod error;
pub mod file;
mod folder;
#[cfg(feature = "tokio")]
pub mod local;
pub mod network;
pub mod path;
pub mod process;
mod security;
#[cfg(feature = "tokio")]
pub mod signal;

pub use folder::{ANYWHERE, Folder};

use std::ffi::OsStr;
use std::io;
use std::os::windows::ffi::OsStrExt;

/// Text as the system takes it.
fn wide(text: impl AsRef<OsStr>) -> Vec<u16> {
    text.as_ref().encode_wide().chain([0]).collect()
}

/// For a call that gives zero when it fails.
fn succeeded(outcome: i32) -> io::Result<()> {
    if outcome == 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}
