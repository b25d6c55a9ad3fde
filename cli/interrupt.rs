//! Says at Ctrl-C what the node goes on with. The command then ends by the signal, as usual, and
//! its closed socket stops the node's work for it.

use std::sync::{Mutex, Once, PoisonError};

use crate::output::warn;

static PARTING_WORDS: Mutex<Option<&str>> = Mutex::new(None);

/// Sets what an interruption says from now on.
pub(crate) fn say_then(words: Option<&'static str>) {
    static WATCH: Once = Once::new();
    *PARTING_WORDS.lock().unwrap_or_else(PoisonError::into_inner) = words;
    WATCH.call_once(|| nines_platform::signal::before_interruption(part));
}

fn part() {
    if let Some(words) = *PARTING_WORDS.lock().unwrap_or_else(PoisonError::into_inner) {
        warn(format_args!("\nInterrupted. {words}"));
    }
}
