//! Availability estimates, placement and eviction for Nines, without I/O.
//!
//! Every rule lives here, so the node and the simulator share them. Time and randomness come in as
//! arguments. A member is an index into the slice of [`Member`]s that a [`Community`] is built from.
//!
//! # What a node calls, and when
//!
//! - **Once a minute:** [`History::mark`]. Advertise [`History::profile`] when it changes.
//! - **Each gossip round:** [`Watch::observe`] for every other member, and [`Watch::checked`] after
//!   a spot check that it answered.
//! - **Each estimation round,** and when members come or go: [`Community::new`], with this node
//!   among the members. Then for each blob that it hoards, stages or holds:
//!   1. [`Community::assess`]. A safe blob needs nothing, unless it has a leader to
//!      [follow](Request::follow).
//!   2. [`Community::turn`] says whether this node acts. The owner of a staged backup always does.
//!   3. In the order of [`Community::priority`], [`Community::plan`] gives the pushes. Count each
//!      at once, with [`Community::set_used`] and [`Placement::add`]. After a refusal, plan again
//!      with that member in [`Request::refused`]. After [`MAX_FRUITLESS`] plans that placed nothing,
//!      the blob is [resting](Request::resting) for [`backoff_rounds`].
//! - **On an offer that does not fit:** [`Store::admit`], on a [`Store`] built once a round. Ask
//!   each victim's other holders, and drop its rows only if [`Community::may_drop`] agrees on the
//!   placement that they confirm.
//! - **Once in [`SPREAD_INTERVAL`]** for a safe blob, and for a few blobs a round: the node whose
//!   turn it is pushes [`Community::spread`], and each holder drops its [`Community::surplus`],
//!   again only if [`Community::may_drop`] agrees on the confirmed placement.
//! - **To leave, or to meet a lower quota:** advertise the new quota, then
//!   [`Community::hand_over`] for each fragment.
//! - **For a status:** [`Community::assess`], or [`Community::assess_all`] for a folder or a
//!   snapshot. If it is not safe, the [`Outlook`] of a plan tells spreading from limited.
//!
//! ```
//! use nines_policy::{Blob, Community, Member, Placement, Profile, Request, Settings};
//!
//! let members: Vec<_> = (0..20).map(|key| Member::new(key, Profile::flat(0.9), 1 << 30)).collect();
//! let community = Community::new(&members, Settings::default());
//! let target = community.settings().target;
//! let mut placement = Placement { hoarders: vec![0], holders: vec![] };
//! let blob = Blob { key: 7, row_bytes: 4096, target, publisher: Some(0), placement: &placement };
//! for (member, rows) in community.plan(&Request::new(0, blob)).pushes {
//!     placement.add(member, rows);
//! }
//! assert_eq!(placement.holders.len(), 14);
//! assert!(community.assess(&placement, target).safe);
//! ```

mod absence;
pub mod allocation;
pub mod cliques;
mod community;
mod estimate;
mod history;
mod lottery;
mod pace;
mod placement;
mod plan;
mod price;
mod profile;
mod rows;
mod safety;
mod settings;
pub mod sizing;
mod store;
mod units;
mod upkeep;
mod watch;

pub use community::{Community, Member};
pub use estimate::{equation_one, exact};
pub use history::History;
pub use pace::Pace;
pub use placement::{Blob, Placement};
pub use plan::{Outlook, Plan, Reason, Request};
pub use profile::{HOURS_PER_WEEK, Profile, hour_of_week};
pub use safety::Assessment;
pub use settings::{Allocation, Partners, Policy, Settings, SettingsError};
pub use store::{Eviction, Store};
pub use units::{Nines, ROWS_NEEDED, Width, WidthError};
pub use upkeep::{HandOver, MAX_FRUITLESS, SPREAD_INTERVAL, backoff_rounds};
pub use watch::Watch;
