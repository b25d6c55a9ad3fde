//! Answers "are my files safe?" in a sentence.

use nines_node::api::response::{Condition, Folder, Overview, Status, Tally};
use nines_node::api::shown;

use super::words::{class, counted, sentence, without_commands};

pub(super) struct Verdict {
    /// The CSS class of the worst state.
    pub(super) class: String,
    pub(super) answer: String,
    pub(super) detail: String,
    /// Whether the promise has been kept, once anything is promised.
    pub(super) record: Option<String>,
}

impl Verdict {
    pub(super) fn new(overview: &Overview, mut folders: Vec<Folder>, status: &Status) -> Self {
        let Overview { files, snapshots, reason, .. } = overview;
        folders.retain(|it| it.path.is_some() && it.files > 0);
        folders.sort_by_key(|it| it.standing.condition());
        let standings = || folders.iter().map(|it| &it.standing);
        let these = |count: fn(&Tally) -> usize, conditions: &[Condition]| {
            let folders = standings().filter(|it| conditions.contains(&it.condition()));
            Things([count(files), count(snapshots), folders.count()])
        };
        let reason = reason.as_ref().or(standings().find_map(|it| it.reason.as_ref()));
        let advice = without_commands(&reason.map(|it| sentence(it)).unwrap_or_default());
        let unavailable = these(|it| it.unavailable, &[Condition::Unavailable]);
        let at_risk = these(|it| it.at_risk, &[Condition::AtRisk]);
        let fragile = these(|it| it.fragile, &[Condition::Fragile]);
        let spreading = these(|it| it.spreading, &[Condition::Spreading]);
        let unchecked = these(|it| it.unchecked, &[]);
        let safe = these(|it| it.safe, &[Condition::Safe]);
        let losses = files.least_losses.into_iter().chain(snapshots.least_losses);
        let losses = losses.chain(standings().map(|it| it.losses)).min();
        let losses = match losses.unwrap_or(0) {
            0 => "this machine".into(),
            losses => format!("any {}", counted(losses as u64, "machine")),
        };
        let least = files.least_nines.into_iter().chain(snapshots.least_nines);
        let least = least.chain(standings().map(|it| it.nines)).reduce(f64::min);
        let size = files.size + snapshots.size + folders.iter().map(|it| it.size).sum::<u64>();
        let (size, nines) = (shown::size(size), shown::nines(least.unwrap_or(0.0)));
        let (condition, answer, detail) = if unavailable.any() {
            (Condition::Unavailable, format!("{unavailable} cannot be fetched right now."), advice)
        } else if at_risk.any() {
            (Condition::AtRisk, format!("{at_risk} would be lost with this machine."), advice)
        } else if fragile.any() {
            (
                Condition::Fragile,
                format!("{fragile} {} on too few machines.", fragile.are()),
                advice,
            )
        } else if spreading.any() {
            let answer = format!("{spreading} {} on the way to safety.", spreading.are());
            (
                Condition::Spreading,
                answer,
                "Leave this machine on while the rows are placed.".into(),
            )
        } else if unchecked.any() {
            (Condition::Spreading, format!("Checking {unchecked}…"), "All is well so far.".into())
        } else if these(|it| it.limited, &[Condition::Kept]).any() {
            let detail = format!(
                "But it cannot be fetched at all times: its availability is {nines} or better. {advice}"
            );
            (Condition::Kept, format!("Everything survives the loss of {losses}."), detail)
        } else if safe.any() {
            let detail = format!(
                "{safe}, {size}. It survives the loss of {losses}, and can be fetched at any time: {nines} or better."
            );
            (Condition::Safe, "Everything is safe.".into(), detail)
        } else {
            return Self::of_nothing(status);
        };
        let is_promised = safe.any() || status.record.promised.is_some();
        let record = is_promised.then(|| shown::record(&status.record));
        Self { class: class(condition), answer, detail, record }
    }

    /// For a member that has published, backed up and shared nothing.
    fn of_nothing(status: &Status) -> Self {
        let answer = match status.store.used {
            0 => "Nothing is stored yet.".into(),
            used => format!("This machine keeps {} for the other members.", shown::size(used)),
        };
        let detail = match status.members {
            1 => "Files are kept safe by other members, so invite a few machines first.",
            _ => "Publish a file or back a folder up, and they keep it while this machine is off.",
        };
        Self { class: "empty".into(), answer, detail: detail.into(), record: None }
    }
}

/// So many files, snapshots and shared folders.
struct Things([usize; 3]);

impl Things {
    fn any(&self) -> bool {
        self.0 != [0; 3]
    }

    fn are(&self) -> &'static str {
        if self.0.iter().sum::<usize>() == 1 { "is" } else { "are" }
    }
}

impl std::fmt::Display for Things {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let kinds = self.0.into_iter().zip(["file", "snapshot", "shared folder"]);
        let named = kinds.filter(|&(count, _)| count > 0).map(|(n, noun)| counted(n as u64, noun));
        f.write_str(&named.collect::<Vec<_>>().join(" and "))
    }
}
