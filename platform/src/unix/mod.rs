//! Linux and macOS.

pub mod attributes;
pub mod error;
pub mod file;
mod folder;
#[cfg(feature = "tokio")]
pub mod local;
pub mod network;
pub mod path;
pub mod process;
#[cfg(feature = "tokio")]
pub mod signal;

pub use folder::{ANYWHERE, Folder};
