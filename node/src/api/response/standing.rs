//! How well something is kept: whether it would survive, and whether it can be had at any time.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    Safe,
    Spreading,
    Limited,
    Unavailable,
}

/// How well something is kept.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Standing {
    pub state: State,
    pub nines: f64,
    /// What would help, unless it is safe or spreading.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// If it is limited, the smallest changes that together would make it safe.
    #[serde(default)]
    pub advice: Vec<String>,
    /// How many machines, whichever they are, can be lost for good.
    #[serde(default)]
    pub losses: usize,
    /// Whether it would outlive this machine.
    pub survives: bool,
    /// Whether it survives `tolerate` losses, and that of any one site.
    #[serde(default)]
    pub durable: bool,
    pub hoarders: Vec<String>,
    /// The hoarders again, each with its name and whether it is online.
    pub copies: Vec<Holder>,
    /// Of several blobs, the holders of the least available.
    pub holders: Vec<Holder>,
}

/// A state as people need it told: `limited` is three things. The most urgent comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Condition {
    /// It cannot be fetched at this moment.
    Unavailable,
    /// It would be lost with this machine.
    AtRisk,
    /// It survives fewer losses than the community asks for.
    Fragile,
    Spreading,
    /// It survives enough losses, but its holders are too often off for its target.
    Kept,
    Safe,
}

impl Standing {
    /// Its state, with how urgent that is.
    pub fn condition(&self) -> Condition {
        match self.state {
            State::Unavailable => Condition::Unavailable,
            State::Spreading => Condition::Spreading,
            State::Limited if !self.survives => Condition::AtRisk,
            State::Limited if !self.durable => Condition::Fragile,
            State::Limited => Condition::Kept,
            State::Safe => Condition::Safe,
        }
    }

    pub(crate) fn unavailable(reason: &str) -> Self {
        let (hoarders, copies, holders) = Default::default();
        Self {
            state: State::Unavailable,
            nines: 0.0,
            reason: Some(reason.into()),
            advice: Vec::new(),
            losses: 0,
            survives: false,
            durable: false,
            hoarders,
            copies,
            holders,
        }
    }

    /// Gives it another state, and drops the advice that went with the old one.
    pub(crate) fn set(&mut self, state: State, reason: Option<String>) {
        (self.state, self.reason, self.advice) = (state, reason, Vec::new());
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Holder {
    pub member: String,
    pub name: String,
    pub width: usize,
    pub online: bool,
}
