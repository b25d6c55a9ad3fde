//! Drives the gossip and policy code of Nines on model and measured communities.

pub mod plot;
