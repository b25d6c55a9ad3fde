//! Says at Ctrl-C what the node goes on with. The command then ends by the signal, as usual, and
//! its closed socket stops the node's work for it.

use std::sync::{Mutex, Once, PoisonError};

use signal_hook::consts::SIGINT;
use signal_hook::iterator::Signals;

use crate::output::warn;

static PARTING_WORDS: Mutex<Option<&str>> = Mutex::new(None);

/// Sets what an interruption says from now on.
pub(crate) fn say_then(words: Option<&'static str>) {
    static WATCH: Once = Once::new();
    *PARTING_WORDS.lock().unwrap_or_else(PoisonError::into_inner) = words;
    WATCH.call_once(|| {
        if let Some(Ok(mut signals)) = (!is_ignored()).then(|| Signals::new([SIGINT])) {
            std::thread::spawn(move || signals.forever().for_each(|_| part()));
        }
    });
}

fn part() {
    if let Some(words) = *PARTING_WORDS.lock().unwrap_or_else(PoisonError::into_inner) {
        warn(format_args!("\nInterrupted. {words}"));
    }
    let _ = signal_hook::low_level::emulate_default_handler(SIGINT);
}

/// A script's shell has the commands that it puts in the background ignore Ctrl-C.
fn is_ignored() -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let mask = mask.and_then(|hex| u64::from_str_radix(hex.trim(), 16).ok());
    mask.is_some_and(|mask| mask & 1 << (SIGINT - 1) != 0)
}
