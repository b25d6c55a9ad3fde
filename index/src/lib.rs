//! Bloom filters, terms and ranking for Nines.

mod filter;
mod filter_words;
mod holdings;

pub use filter::{Diff, Filter, FilterError, MAX_FILTER_BYTES};
pub use filter_words::{WordProbe, Words};
pub use holdings::{BlobProbe, Claim, Holdings};
