//! Answers the other members, and this member's user on the local socket.

mod commands;
mod drive;
pub(crate) mod local;
pub(crate) mod members;

pub(crate) use commands::Commands;
