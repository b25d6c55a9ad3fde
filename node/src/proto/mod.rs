//! What members send each other, and what users paste: the types and their formats.

pub(crate) mod cards;
pub(crate) mod contract;
pub(crate) mod folder;
pub(crate) mod invite;
pub(crate) mod link;
pub(crate) mod seal;
pub(crate) mod segment;
pub(crate) mod text;
pub(crate) mod wire;
