//! How everything stands at a glance, for a caller that asks again every few seconds.
//!
//! Judging an item probes every member's filter, which is too slow to do for a large catalog at
//! each call. So states are counted in the background, and only what is listed is judged anew.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use nines_codec::BlobId;
use nines_policy::Pace;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::Offload;
use super::standing::{Assessor, unless_overtaken};
use crate::api::Glance;
use crate::api::response::{Condition, File, Overview, Standing, Tally};
use crate::catalog::{Catalog, Item};
use crate::directory::Locator;
use crate::error::Result;
use crate::runtime::{self, Instant};

/// A count that takes less than this is repeated at every call.
const CHEAP: Duration = Duration::from_millis(100);
/// A dearer one is followed by a rest, so that an open page takes a tenth of a core.
const COUNTS: Pace = Pace::new(9).at_most(STALE);
/// Findings that nobody has asked for in this long are not shown again.
const STALE: Duration = Duration::from_secs(300);
/// Files, and backups, in one reply.
const MAX_LISTED: usize = 200;

/// The state of each item when it was last judged.
#[derive(Clone, Default)]
pub(crate) struct Counts {
    findings: Arc<Mutex<Findings>>,
    counting: watch::Sender<bool>,
}

#[derive(Default)]
struct Findings {
    by_root: BTreeMap<BlobId, Finding>,
    /// When the next count may begin.
    due: Option<Instant>,
}

#[derive(Clone, Copy)]
struct Finding {
    condition: Condition,
    nines: f64,
    losses: usize,
}

impl Finding {
    fn of(standing: &Standing) -> Self {
        Self { condition: standing.condition(), nines: standing.nines, losses: standing.losses }
    }
}

/// Answers the page and the metrics.
#[derive(Clone)]
pub(crate) struct Overviews {
    pub(crate) locator: Locator,
    pub(crate) catalog: Catalog,
    pub(crate) assessor: Assessor,
    pub(crate) counts: Counts,
}

impl Overviews {
    pub(crate) async fn overview(&self, glance: Glance) -> Result<Overview> {
        let Counts { findings, counting } = &self.counts;
        let is_due = findings.lock().due.is_none_or(|due| due <= Instant::now());
        if is_due && !counting.send_replace(true) {
            findings.lock().forget_if_stale();
            let this = self.clone();
            runtime::spawn_blocking(move || this.count());
            let mut counting = counting.subscribe();
            let _ = runtime::timeout(glance.patience, counting.wait_for(|busy| !busy)).await;
        }
        self.blocking(move |this| this.summarise(&glance)).await
    }

    fn count(&self) {
        let (Counts { findings, counting }, began) = (&self.counts, Instant::now());
        let (view, catalog) = (self.locator.view(), &self.catalog);
        for item in catalog.items().iter().rev() {
            // One that was withdrawn meanwhile cannot be read.
            if let Ok(standing) = self.assessor.standing(&view, item) {
                findings.lock().by_root.insert(item.root.id, Finding::of(&standing));
            }
        }
        let (mut findings, cost) = (findings.lock(), began.elapsed());
        findings.by_root.retain(|&root, _| catalog.item(root).is_some());
        findings.due = Some(Instant::now() + COUNTS.after_pass(cost.saturating_sub(CHEAP)));
        counting.send_replace(false);
    }

    fn summarise(&self, glance: &Glance) -> Result<Overview> {
        let (view, items) = (self.locator.view(), self.catalog.items());
        let (mut files, snapshots): (Vec<_>, Vec<_>) =
            items.iter().rev().partition(|item| item.link().is_some());
        let mut found = self.counts.findings.lock().by_root.clone();
        // An item that is not judged yet is most likely new.
        let urgency =
            |item: &&Item| found.get(&item.root.id).map_or(Condition::Spreading, |it| it.condition);
        files.sort_by_cached_key(urgency);
        let worst = files.iter().chain(&snapshots).min_by_key(|item| urgency(item));
        let reason = worst
            .and_then(|item| unless_overtaken(self.assessor.standing(&view, item)))
            .transpose()?;

        let wanted = glance.name.to_lowercase();
        let fits = |item: &&Item| {
            wanted.is_empty()
                || String::from_utf8_lossy(&item.about.name).to_lowercase().contains(&wanted)
        };
        let matching: Vec<_> = files.iter().copied().filter(fits).collect();
        let newest: BTreeMap<_, _> =
            snapshots.iter().rev().map(|&item| (&item.about.name, item)).collect();
        let mut judge = |item: &Item| {
            let standing = self.assessor.standing(&view, item)?;
            let finding = Finding::of(&standing);
            self.counts.findings.lock().by_root.insert(item.root.id, finding);
            found.insert(item.root.id, finding);
            Result::<_>::Ok(standing)
        };
        let take = glance.take.min(MAX_LISTED);
        let listed = matching.iter().skip(glance.skip).take(take);
        let superseded = super::list::superseded(&items);
        let listed = listed.map(|item| {
            let file = super::standing::file(item, judge(item)?);
            Ok(File { superseded: superseded.contains(&item.root.id), ..file })
        });
        let listed = listed.filter_map(unless_overtaken).collect::<Result<_>>()?;
        let backups = newest.into_values().take(take);
        let backups = backups.map(|item| Ok(super::backup::snapshot(item, judge(item)?)));
        let backups = backups.filter_map(unless_overtaken).collect::<Result<_>>()?;
        Ok(Overview {
            files: tally(&files, &found),
            snapshots: tally(&snapshots, &found),
            reason: reason.and_then(|standing| standing.reason),
            matching: matching.len(),
            listed,
            backups,
        })
    }
}

impl Findings {
    fn forget_if_stale(&mut self) {
        if self.due.is_some_and(|due| due.elapsed() > STALE) {
            self.by_root.clear();
        }
    }
}

fn tally(items: &[&Item], found: &BTreeMap<BlobId, Finding>) -> Tally {
    let mut tally = Tally::default();
    for item in items {
        let finding = found.get(&item.root.id);
        let condition = finding.map(|it| it.condition);
        *match condition {
            Some(Condition::Safe) => &mut tally.safe,
            Some(Condition::Spreading) => &mut tally.spreading,
            Some(Condition::AtRisk | Condition::Fragile | Condition::Kept) => &mut tally.limited,
            Some(Condition::Unavailable) => &mut tally.unavailable,
            None => &mut tally.unchecked,
        } += 1;
        tally.at_risk += usize::from(condition == Some(Condition::AtRisk));
        tally.fragile += usize::from(condition == Some(Condition::Fragile));
        tally.size += item.about.size;
        let (nines, losses) = finding.map(|it| (it.nines, it.losses)).unzip();
        tally.least_nines = tally.least_nines.into_iter().chain(nines).reduce(f64::min);
        tally.least_losses = tally.least_losses.into_iter().chain(losses).min();
    }
    tally
}
