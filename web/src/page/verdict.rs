//! Answers "are my files safe?" in a sentence.

use nines_node::api::response::{Overview, Status, Tally};
use nines_node::api::shown;

use super::words::{counted, sentence};

pub(super) struct Verdict {
    /// The CSS class of the worst state.
    pub(super) state: &'static str,
    pub(super) answer: String,
    pub(super) detail: String,
}

impl Verdict {
    pub(super) fn new(overview: &Overview, status: &Status) -> Self {
        let Overview { files, snapshots, reason, .. } = overview;
        let these = |count: fn(&Tally) -> usize| Things(count(files), count(snapshots));
        let advice = reason.as_deref().map(sentence).unwrap_or_default();
        let (unavailable, limited) = (these(|it| it.unavailable), these(|it| it.limited));
        let (spreading, unchecked) = (these(|it| it.spreading), these(|it| it.unchecked));
        let safe = these(|it| it.safe);
        let (state, answer, detail) = if unavailable.any() {
            ("unavailable", format!("{unavailable} cannot be fetched right now."), advice)
        } else if limited.any() {
            ("limited", format!("{limited} {} not safe yet.", limited.are()), advice)
        } else if spreading.any() {
            let answer = format!("{spreading} {} on the way to safety.", spreading.are());
            ("spreading", answer, "Leave this machine on while the rows are placed.".into())
        } else if unchecked.any() {
            ("spreading", format!("Checking {unchecked}…"), "All is safe so far.".into())
        } else if safe.any() {
            let least = files.least_nines.into_iter().chain(snapshots.least_nines).reduce(f64::min);
            let size = shown::size(files.size + snapshots.size);
            let nines = shown::nines(least.unwrap_or_default());
            let detail = format!("{safe}, {size}, available at {nines} or better.");
            ("safe", "Everything is safe.".into(), detail)
        } else if status.members == 1 {
            let detail = "Files are kept safe by other members, so invite a few machines first.";
            ("empty", "Nothing is stored yet.".into(), detail.into())
        } else {
            let detail = "Publish a file, and the other members keep it while this machine is off.";
            ("empty", "Nothing is stored yet.".into(), detail.into())
        };
        Self { state, answer, detail }
    }
}

/// So many files and snapshots.
struct Things(usize, usize);

impl Things {
    fn any(&self) -> bool {
        self.0 + self.1 > 0
    }

    fn are(&self) -> &'static str {
        if self.0 + self.1 == 1 { "is" } else { "are" }
    }
}

impl std::fmt::Display for Things {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let kinds = [(self.0, "file"), (self.1, "snapshot")].into_iter();
        let named = kinds.filter(|&(count, _)| count > 0).map(|(n, noun)| counted(n as u64, noun));
        f.write_str(&named.collect::<Vec<_>>().join(" and "))
    }
}
