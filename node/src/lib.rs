//! The running Nines node. Every socket, clock and database of the program is here.
//!
//! [`enter`] makes a [`Home`] a member's, [`Node`] runs it, and [`api::Client`] asks it for things.
//!
//! A file's way out: `ops::publish` copies it into `disk::hoard`, `custody` signs its contract,
//! `replicate` plans and pushes rows over `net`, and a holder's `replicate::intake` puts them in its
//! `disk::store`. Its way back: `survey` knows who has rows, `fetch` asks them, their `serve` reads
//! from the `shelf`, and `ops::retrieve` writes the verified bytes.

pub mod api;
mod bell;
mod buffer;
mod config;
mod contract;
mod custody;
mod disk;
mod enter;
mod error;
mod fetch;
mod net;
mod node;
mod ops;
mod pace;
mod page;
#[cfg(any(test, fuzzing))]
pub mod parsers;
mod replicate;
mod roster;
mod search;
mod segment;
mod serve;
mod share;
mod shelf;
mod survey;
#[cfg(test)]
mod tests;
mod text;
mod upkeep;
mod wire;

pub use config::Config;
pub use disk::home::Home;
pub use enter::{Entrance, enter, recovery_phrase};
pub use error::{Error, Exit};
pub use node::Node;
pub use ops::settings::configure_stopped;
pub use page::{Page, Served};
pub use search::read_document;

/// The wall clock, which may jump. Nothing is ordered by it alone.
fn unix_millis() -> u64 {
    std::time::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_millis() as u64)
}
