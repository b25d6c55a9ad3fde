//! Figures and states in the page's words.

use nines_node::api::response::{Standing, State};
use nines_node::api::shown;

/// How something stands, ready to show.
pub(super) struct Badge {
    /// Also its CSS class.
    pub(super) state: &'static str,
    pub(super) nines: String,
    /// Why it is not safe, and what would help. Empty if it is safe.
    pub(super) why: String,
}

impl Badge {
    pub(super) fn new(standing: &Standing) -> Self {
        let state = match standing.state {
            State::Safe => "safe",
            State::Spreading => "spreading",
            State::Limited => "limited",
            State::Unavailable => "unavailable",
        };
        let why = match (&standing.reason, standing.state) {
            (Some(reason), _) => sentence(reason),
            (None, State::Safe) => String::new(),
            (None, _) => "Rows are being placed: leave this machine on.".into(),
        };
        Self { state, nines: shown::nines(standing.nines), why }
    }
}

/// As in `10,000`.
pub(super) fn number(count: u64) -> String {
    match count {
        ..1000 => count.to_string(),
        _ => format!("{},{:03}", number(count / 1000), count % 1000),
    }
}

/// As in `1 file` and `2 files`.
pub(super) fn counted(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", number(count), if count == 1 { "" } else { "s" })
}

/// Makes a sentence of one of the node's messages.
pub(super) fn sentence(message: &str) -> String {
    let mut letters = message.chars();
    let first = letters.next().into_iter().flat_map(char::to_uppercase);
    first.chain(letters).chain(['.']).collect()
}
