//! Figures and states in the page's words.

use nines_node::api::response::{Condition, Standing};
use nines_node::api::shown;
pub(super) use nines_node::api::shown::sentence;

/// How something stands, ready to show.
pub(super) struct Badge {
    pub(super) state: &'static str,
    pub(super) class: String,
    pub(super) losses: String,
    pub(super) nines: String,
    /// The two answers, in a sentence each.
    pub(super) survival: String,
    pub(super) availability: String,
    /// What would help. Empty if it is safe.
    pub(super) why: String,
    /// Whether that is worth saying in a list too.
    pub(super) is_urgent: bool,
}

impl Badge {
    pub(super) fn new(standing: &Standing) -> Self {
        let condition = standing.condition();
        let why = match condition {
            Condition::Spreading => {
                "It is going to more members. The machine that has it must stay on.".into()
            }
            _ => without_commands(&shown::remedy(standing).unwrap_or_default()),
        };
        Self {
            state: shown::condition(condition),
            class: class(condition),
            losses: match standing.losses {
                0 => "survives no loss".into(),
                1 => "survives 1 loss".into(),
                losses => format!("survives {losses} losses"),
            },
            nines: shown::nines(standing.nines),
            survival: shown::survival(standing),
            availability: shown::availability(standing),
            why,
            is_urgent: condition < Condition::Kept,
        }
    }
}

/// Points to the page's own settings where advice gives a command.
pub(super) fn without_commands(advice: &str) -> String {
    let mut parts = advice.split("(`nines config set ");
    let first = parts.next().unwrap_or_default().to_owned();
    parts.fold(first, |done, part| {
        let value = part.split_once(' ').map_or(part, |(_key, value)| value);
        format!("{done}({}", value.replacen('`', " in the Settings", 1))
    })
}

/// Its CSS class.
pub(super) fn class(condition: Condition) -> String {
    shown::condition(condition).replace(' ', "-")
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
