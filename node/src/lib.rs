//! The running Nines node. Every socket, clock and database of the program is here.
//!
//! [`enter`] makes a [`Home`] a member's, [`Node`] runs it, and a [`Client`] asks it for things, from
//! the same process or another. This founds a community of one, publishes a file and fetches it:
//!
//! ```
//! use nines_node::api::Subject;
//! use nines_node::api::request::{Fetch, Publish};
//! use nines_node::{Client, Entrance, Home, Node, enter};
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let folder = tempfile::tempdir()?;
//! let (original, copy) = (folder.path().join("notes.txt"), folder.path().join("copy.txt"));
//! std::fs::write(&original, "Buy milk.")?;
//!
//! let home = Home::new(&folder.path().join("home"))?;
//! enter(&home, Entrance::Found, &[("listen", "127.0.0.1:0")]).await?;
//! let node = Node::start(&home).await?;
//!
//! let client = Client::new(&home);
//! let file = client.publish(&original, Publish::default()).await?;
//! client.fetch(Fetch::to(Subject::Link(file.link.into()), &copy)).await?;
//! assert_eq!(std::fs::read_to_string(&copy)?, "Buy milk.");
//!
//! node.run_until(async {}).await?;
//! # Ok(())
//! # }
//! ```
//!
//! The modules are layers, and each uses only those below it. `docs/how-it-works.md` lists them, and
//! follows a file through them.

pub mod api;
mod catalog;
mod client;
mod deprecated;
mod directory;
mod error;
mod fetch;
mod folders;
mod home;
mod net;
mod node;
mod ops;
#[cfg(any(test, fuzzing))]
pub mod parsers;
mod proto;
mod replicate;
mod roster;
mod runtime;
mod search;
mod server;
mod storage;
#[cfg(test)]
mod tests;
mod upkeep;

pub use client::Client;
pub use client::drive::{Change, Drive, OpenFile};
pub use error::{Error, Exit};
pub use home::Home;
pub use home::config::Config;
pub use node::Node;
pub use ops::enter::{Entrance, enter, recovery_phrase, take_over};
pub use ops::page::{Page, Served};
pub use ops::settings::configure_stopped;
pub use ops::thumbnail::make_thumbnail;
pub use search::read_document;
