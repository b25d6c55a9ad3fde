//! Tells the user what a publish, a backup or a fetch could not do exactly.

use nines_node::Exit;
use nines_node::api::response::Notes;

use crate::output::{text, warn};
use crate::session::failure;

pub(crate) const NOT_WHOLE: &str =
    "warning: this snapshot is not whole: some paths could not be read when it was taken";

/// Lists the paths that were left out or not copied exactly, and fails if the user is missing any.
pub(crate) fn left_out(notes: &Notes) -> anyhow::Result<()> {
    notes.notes.iter().for_each(|note| warn(format_args!("note: {}", text(note))));
    match notes.failed {
        0 => Ok(()),
        failed => failure(
            Exit::Failed,
            format!("{failed} of the paths could not be copied; all the others were"),
        ),
    }
}
