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
//! - **Whenever its knowledge changes:** [`Community::new`], with this node among the members, and
//!   then [`Community::knowing`].
//! - **Each round:** [`Outages::look`], and [`Record::note`] for the files that were called safe.
//! - **To keep its blobs safe:** drive a [`scheduler::Scheduler`]. It says which blob is next, and
//!   whether to push rows, to drop some or to wait, by [`Community::turn`], [`Community::plan`],
//!   [`Community::spread`], [`Community::surplus`] and [`Community::hand_over`].
//! - **On an offer that does not fit:** [`Store::admit`], on a [`Store`] built once a round. Ask
//!   each victim's other holders, and drop its rows only if [`Community::may_drop`] agrees on the
//!   placement that they confirm.
//! - **To leave, or to meet a lower quota:** advertise the new quota. The scheduler then hands
//!   fragments over.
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
mod deprecated;
mod estimate;
mod history;
mod load;
mod lottery;
mod member;
mod outages;
mod pace;
mod placement;
mod plan;
mod price;
mod profile;
mod record;
mod remedy;
mod request;
mod rows;
mod safety;
pub mod scheduler;
mod settings;
pub mod sizing;
mod store;
mod units;
mod upkeep;
mod watch;

pub use community::Community;
#[allow(deprecated)]
pub use deprecated::{MAX_FRUITLESS, SPREAD_INTERVAL, backoff_rounds};
pub use estimate::{equation_one, exact};
pub use history::History;
pub use member::Member;
pub use outages::Outages;
pub use pace::Pace;
pub use placement::{Blob, Placement};
pub use plan::{Outlook, Plan, Reason};
pub use profile::{HOURS_PER_WEEK, Profile, hour_of_week};
pub use record::Record;
pub use remedy::Remedy;
pub use request::Request;
pub use safety::Assessment;
pub use settings::{Allocation, Partners, Policy, Settings, SettingsError};
pub use store::{Eviction, Store};
pub use units::{Nines, ROWS_NEEDED, Width, WidthError};
pub use upkeep::HandOver;
pub use watch::Watch;
