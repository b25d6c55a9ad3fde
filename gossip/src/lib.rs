//! The member directory of Nines and how it spreads, without I/O.
//!
//! [`Gossip`] is a deterministic state machine. It keeps the [`Charter`] (who belongs), every
//! member's [`Record`] and filters, its own view of who is online, and a [`Mailbox`]. Every `now`
//! is monotonic time since the node started; `wall` is seconds since 1970.
//!
//! # Starting
//!
//! | To | Call |
//! |---|---|
//! | found a community | [`Gossip::found`] |
//! | invite | [`Gossip::invite`]; the invite's text carries the seed, the community id and addresses |
//! | join | send an [`Application`]; the member that receives it, its *witness*, calls [`Gossip::admit`] and answers with [`Gossip::welcome`]; then [`Welcome::decode`] and [`Gossip::join`] |
//! | recover | any member answers with [`Gossip::welcome`]; then [`Welcome::decode`] and [`Gossip::join`] |
//! | restart | [`Gossip::restore`], with everything that [`Output::Save`] stored |
//!
//! # Running
//!
//! - After every call, drain [`Gossip::poll`] in order, and sleep until [`Gossip::next_tick`] to call
//!   [`Gossip::tick`].
//! - Give each message to [`Gossip::handle`]. Messages are one-way, may be lost or reordered, and are
//!   at most [`MAX_MESSAGE_BYTES`] long. Send on the connection that was last heard from, or dial
//!   [`Gossip::addresses`]. Keep idle connections for [`IDLE_INTERVALS`] intervals.
//! - Report [`Gossip::reached`] and [`Gossip::unreachable`], and [`Gossip::woke`] after sleep.
//! - When the charter has changed, call [`Gossip::confirm_removals`].
//! - A peer that does not know this member is shown [`Gossip::credential`], and gives it to
//!   [`Gossip::import_credential`]. A removed peer is shown [`Charter::proof_of_removal`], and gives
//!   it to [`Gossip::import_proof`].
//! - Publish with [`Gossip::set_record`], [`Gossip::set_holdings`] and [`Gossip::set_words`]. Read with
//!   [`Gossip::members`]. Write to a member that may be offline with [`Gossip::post`].
//! - Before a clean stop, call [`Gossip::goodbye`] and drain once more.

mod charter;
mod encoding;
mod error;
mod keys;
mod letter;
mod machine;
mod mailbox;
mod output;
mod record;
mod saved;
mod signed;
mod state;
#[cfg(test)]
mod tests;
mod transfer;
mod welcome;
mod wire;

pub use charter::{Application, Charter, MAX_CHARTER_BYTES, MAX_PROOF_BYTES, Overrun, Standing};
pub use error::{Error, Refusal};
pub use keys::{CommunityId, Identity, MemberId};
pub use letter::MAX_LETTER_BYTES;
pub use machine::{Gossip, IDLE_INTERVALS, Member, Setup};
pub use mailbox::{Mailbox, SYNCHRO_PEERS};
pub use output::{Event, Output};
pub use record::{MAX_ADDRESSES, MAX_EXTRA_BYTES, MAX_NAME_BYTES, Record};
pub use signed::{Purpose, Signed};
pub use welcome::Welcome;
pub use wire::MAX_MESSAGE_BYTES;
