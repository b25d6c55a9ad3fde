//! Availability estimates, placement and eviction for Nines, without I/O.

pub mod allocation;
pub mod cliques;
mod profile;
mod settings;
mod units;

pub use profile::{HOURS_PER_WEEK, Profile, hour_of_week};
pub use settings::{Allocation, Partners, Policy, Settings, SettingsError};
pub use units::{Nines, ROWS_NEEDED, Width, WidthError};
