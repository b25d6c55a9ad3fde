//! The workers that keep a node honest and its data sound, beside the replicator.

pub(crate) mod announce;
pub(crate) mod audit;
pub(crate) mod grace;
pub(crate) mod keeper;
pub(crate) mod mend;
pub(crate) mod observer;
pub(crate) mod reconcile;
pub(crate) mod scrub;
pub(crate) mod sink;
pub(crate) mod spot_check;
pub(crate) mod timekeeper;
