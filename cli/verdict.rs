//! Says how something stands: first whether it would survive, and then whether it can be had.

use nines_node::api::response::{Condition, Standing};
use nines_node::api::shown;

use crate::output::text;

/// For a table.
pub(crate) fn state(standing: &Standing) -> String {
    match standing.condition() {
        Condition::AtRisk => "AT RISK".into(),
        condition => shown::condition(condition).into(),
    }
}

/// For a table's column of the machines that can be lost.
pub(crate) fn losses(standing: &Standing) -> String {
    match standing.losses {
        0 => "no loss".into(),
        1 => "1 loss".into(),
        losses => format!("{losses} losses"),
    }
}

/// The state, and on lines of their own the two answers and what to do.
pub(crate) fn verdict(standing: &Standing) -> String {
    let mut lines = vec![format!("{}.", state(standing))];
    if standing.condition() == Condition::Spreading {
        lines.push("It is going to other members, so leave this machine on.".into());
    } else {
        lines.extend([shown::survival(standing), shown::availability(standing)]);
        lines.extend(shown::remedy(standing).map(|remedy| text(&remedy)));
    }
    lines.join("\n  ")
}
