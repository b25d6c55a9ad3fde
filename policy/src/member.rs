//! One member, as the node describes it to the rules.

use std::time::Duration;

use crate::Profile;

/// What a node knows of one member, or of itself.
#[derive(Clone, Debug)]
pub struct Member {
    /// Any 64 bits of the member's id, the same on every node.
    pub key: u64,
    /// The uptime that it claims.
    pub profile: Profile,
    /// How far to believe it, from [`Watch::belief`](crate::Watch::belief).
    pub belief: f64,
    /// How long it has been offline, or `None` while it is online.
    pub absent: Option<Duration>,
    /// The bytes that it lends. Zero while it is leaving.
    pub quota: u64,
    /// The bytes in its store.
    pub used: u64,
    /// The bytes that it has published and backed up, before coding.
    pub published: u64,
    /// Where it stands.
    pub site: Option<String>,
    /// The bytes a second that it moves, if it sets a limit.
    pub bandwidth: Option<u64>,
}

impl Member {
    /// A member that is online, believed and empty.
    pub fn new(key: u64, profile: Profile, quota: u64) -> Self {
        Self {
            key,
            profile,
            belief: 1.0,
            absent: None,
            quota,
            used: 0,
            published: 0,
            site: None,
            bandwidth: None,
        }
    }
}
