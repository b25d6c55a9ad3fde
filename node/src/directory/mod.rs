//! Drives gossip, and knows who has what.
//!
//! `gossip` sends what the roster asks for, `advertise` keeps this member's own record true, and
//! the `locator` reads the others' filters.

pub(crate) mod advertise;
mod advice;
mod boots;
mod gossip;
mod grades;
mod locator;
pub(crate) mod published;

#[cfg(any(test, fuzzing))]
pub(crate) use boots::parse_all;
pub(crate) use gossip::Gossiper;
pub(crate) use grades::Grades;
pub(crate) use locator::{Found, Locator, View};
