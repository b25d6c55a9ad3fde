//! What `status` says of backups that have stopped, have not left the machine, or are damaged.

use std::collections::BTreeMap;
use std::time::Duration;

use super::backup::Backups;
use super::schedule::{Repeat, UNRESTORED};
use crate::api::response::State;
use crate::catalog::Item;
use crate::directory::View;
use crate::runtime::{self, Rule};
use crate::upkeep::keeper::Findings;

/// How long a source's snapshots may be on their way with none arriving, or three repeats if less.
const SPREADING_TIME: Duration = Duration::from_secs(3600);

fn name(item: &Item) -> String {
    format!("{:?}", String::from_utf8_lossy(&item.about.name))
}

impl Backups {
    pub(super) fn warnings(&self, view: &View) -> Vec<String> {
        if !Rule::SilenceIsAFault.holds() {
            return Vec::new();
        }
        let (findings, repeats) =
            (self.keeper.findings(), self.schedules.all().unwrap_or_default());
        let mut warnings = Vec::from_iter(self.schedules.migrate().err().map(|it| it.to_string()));
        for repeat in &repeats {
            warnings.extend(
                self.failure(repeat).into_iter().chain(self.source_warning(&repeat.source())),
            );
        }
        let (snapshots, mut by_source) = (self.catalog.snapshots(), BTreeMap::<_, Vec<_>>::new());
        snapshots.iter().for_each(|item| by_source.entry(&item.about.name).or_default().push(item));
        for (source, all) in by_source {
            let repeat =
                repeats.iter().find(|it| it.source().as_os_str().as_encoded_bytes() == *source);
            let patience = repeat.map_or(SPREADING_TIME, |it| {
                it.schedule.every.saturating_mul(3).min(SPREADING_TIME)
            });
            warnings.extend(self.only_here(view, &all, &findings, patience));
        }
        warnings.extend(self.lost(&findings));
        warnings.extend(self.catalog.unheard().1.map(|names| {
            format!("this home was recovered or copied, and has not heard from {names} since; what only they hold is listed when they are back")
        }));
        warnings.extend(
            findings.waiting.map(|why| {
                format!("the space of what was dropped is not free yet: it waits {why}")
            }),
        );
        warnings
    }

    fn failure(&self, repeat: &Repeat) -> Option<String> {
        let (path, why) = (repeat.path(), repeat.run.failure.as_ref()?);
        Some(match path.exists() {
            true if why == UNRESTORED => format!("the backup of {path:?} waits, since {why}"),
            true => format!("the last backup of {path:?} failed: {why}"),
            false => format!(
                "the last backup of {path:?} failed, since it is not there; its schedule waits until it is mounted or restored"
            ),
        })
    }

    /// `snapshots` are those of one source, oldest first.
    fn only_here(
        &self,
        view: &View,
        snapshots: &[&Item],
        findings: &Findings,
        patience: Duration,
    ) -> Option<String> {
        let (newest, earlier) = snapshots.split_last()?;
        let standing = self.assessor.standing(view, newest).ok().filter(|it| !it.survives)?;
        let is_here = |item: &&&Item| findings.only_here.contains(&item.root.id);
        let first = earlier.iter().rev().take_while(is_here).last().unwrap_or(newest);
        // A date in the future comes from a wrong clock, and must not put the warning off until then.
        let waited =
            Duration::from_millis(runtime::unix_millis().abs_diff(self.catalog.made_at(first)));
        let why = standing.reason.unwrap_or("leave the machine on until it has been sent".into());
        (standing.state != State::Spreading || waited > patience).then(|| {
            format!(
                "the newest backup of {} would not survive the loss of this machine: {why}",
                name(first)
            )
        })
    }

    fn lost(&self, findings: &Findings) -> Option<String> {
        let lost = Vec::from_iter(findings.lost.iter().filter_map(|&root| self.catalog.item(root)));
        let (last, others) = (lost.last()?, lost.len() - 1);
        let more = if others > 0 { format!(", and of {others} more") } else { String::new() };
        let id = last.root.id.to_string();
        Some(match last.is_snapshot() {
            true => format!(
                "the members have lost a part of snapshot {id:.12} of {}{more}; the next backup stores again what is still on this disk, and `nines verify {id:.12}` names the files",
                name(last)
            ),
            false => {
                format!("the members have lost a part of {}{more}; publish it again", name(last))
            }
        })
    }
}
