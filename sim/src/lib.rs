//! Drives the gossip and policy code of Nines on model and measured communities.

pub mod allocation;
pub mod backup;
pub mod cliques;
pub mod community;
pub mod gossip;
pub mod plot;
pub mod search;
pub mod trace;
