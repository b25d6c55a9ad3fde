//! Works out how a file or a snapshot stands, and waits until it is placed.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use nines_codec::{BlobRef, DATA_ROWS};
use nines_policy::{Blob, Outlook, Reason, Request, Width};

use super::Offload;
use super::job::Job;
use super::meter::Meter;
use crate::api::response::{self, Holder, Notes, Standing, State};
use crate::api::{Phase, Wait};
use crate::catalog::{Catalog, Item, Reading};
use crate::directory::{Grades, Locator, View};
use crate::error::{Error, Result};
use crate::net::Net;
use crate::proto::contract::{Kind, timestamp};
use crate::proto::link::Form;
use crate::replicate::Replicator;
use crate::replicate::needs::{self, Alike};
use crate::roster::Roster;
use crate::runtime::{self, Instant};
use crate::storage::hoard::Keep;
use crate::storage::ledger::LedgerEntry;
use crate::storage::{Storage, fragment};

/// How long `--wait` gives staged copies to go, once their blobs are placed.
const UNSTAGING_TIME: Duration = Duration::from_secs(5);
/// How often an item is judged anew because some of its blobs were replaced meanwhile.
const MAX_LOOKS: usize = 8;

/// Judges items as the replicator does, so that the two always agree.
#[derive(Clone)]
pub(crate) struct Assessor {
    pub(crate) locator: Locator,
    pub(crate) roster: Roster,
    pub(crate) storage: Storage,
    pub(crate) catalog: Catalog,
    pub(crate) replicator: Replicator,
    pub(crate) net: Net,
}

/// What an item is read from, at one moment.
#[derive(PartialEq)]
pub(crate) struct Basis {
    blobs: Vec<BlobRef>,
    reading: Option<Reading>,
    /// Whether a head of the catalog lists it, if it needs one.
    is_listed: bool,
}

impl Assessor {
    /// How a listed item stands.
    pub(crate) fn standing(&self, view: &View, item: &Item) -> Result<Standing> {
        self.look(view, item, self.basis(view, item)?).map(|(standing, _)| standing)
    }

    /// A snapshot is found through the catalog, so it stands no better than a head that lists it.
    pub(crate) fn basis(&self, view: &View, item: &Item) -> Result<Basis> {
        let parts = self.catalog.parts(item)?;
        self.catalog.check_listed(item)?;
        let reading = parts.as_ref().map(|parts| parts.reading);
        let (mut blobs, mut is_listed) = (parts.map_or(vec![item.root], |it| it.blobs), true);
        if item.needs_index() {
            let grades = Grades::new(view, &self.storage.hoard);
            let (head, has_it) = self.catalog.head_of(item, &|blob| grades.of(blob));
            blobs.extend(head);
            is_listed = has_it;
        }
        Ok(Basis { blobs, reading, is_listed })
    }

    /// How an item stands, and by which blobs. A repack or a new head may replace some of `basis`
    /// meanwhile, and those that are then withdrawn must not pass for lost.
    pub(crate) fn look(
        &self,
        view: &View,
        item: &Item,
        mut basis: Basis,
    ) -> Result<(Standing, Vec<BlobRef>)> {
        let mut standing = self.standing_on(view, item, &basis)?;
        for _ in 1..MAX_LOOKS {
            if !item.own || basis.blobs.iter().all(|blob| self.catalog.is_signed(blob.id)) {
                break;
            }
            let latest = self.basis(view, item)?;
            if latest == basis {
                break;
            }
            (standing, basis) = (self.standing_on(view, item, &latest)?, latest);
        }
        Ok((standing, basis.blobs))
    }

    fn standing_on(&self, view: &View, item: &Item, basis: &Basis) -> Result<Standing> {
        let mut standing = self.standing_of(view, item, &basis.blobs);
        if item.own && standing.survives && !self.is_heard(view, item)? {
            let why = "too few of its holders have heard that this member wants it kept; switch more of them on";
            standing.set(State::Limited, Some(why.into()));
            standing.survives = false;
        }
        let why = match basis.reading {
            Some(Reading::Lacking) => Some("a part of it is lost, or is with members that are off"),
            Some(Reading::Failed) => {
                Some("its list of files cannot be read; switch more of its holders on")
            }
            Some(Reading::Whole) if basis.is_listed => return Ok(standing),
            Some(Reading::Whole) | None => None,
        };
        if let Some(why) = why {
            standing.set(State::Unavailable, Some(why.into()));
        } else if standing.survives && standing.state != State::Unavailable {
            // The keeper is about to read it, or to seal a head with it.
            standing.set(State::Spreading, None);
        }
        Ok(Standing { survives: false, ..standing })
    }

    /// Whether enough of the root's holders have this member's contract for a recovery to find it.
    /// Those that had the same bytes already get it by a message, and not with rows.
    fn is_heard(&self, view: &View, item: &Item) -> Result<bool> {
        let others =
            Vec::from_iter(view.members_of(&view.placement(item.root.id).without(view.me)));
        let (tolerate, mut heard) = (usize::from(view.community.settings().tolerate), 0);
        let needed = tolerate.max(1).min(others.len());
        for other in others {
            heard += usize::from(
                heard < needed && !self.storage.ledger.is_owed(item.root.id, other.id)?,
            );
        }
        Ok(heard == needed)
    }

    pub(crate) fn standing_of(&self, view: &View, item: &Item, blobs: &[BlobRef]) -> Standing {
        // The copies are looked for first, since a staged one goes once its blob is placed.
        let hoard = &self.storage.hoard;
        let here = BTreeSet::from_iter(blobs.iter().filter(|blob| hoard.claims(blob.id)));
        let judged = self.judge(view, item, blobs);
        let placements: Vec<_> = judged.iter().map(|alike| &alike.placement).collect();
        let whole = view.community.assess_all(&placements, view.target(item.target));
        let weakest = judged
            .iter()
            .min_by(|a, b| a.assessment.nines.get().total_cmp(&b.assessment.nines.get()));
        let weakest = weakest.map(|alike| alike.placement.clone()).unwrap_or_default();
        let mut standing = Standing {
            state: State::Safe,
            nines: whole.nines.get(),
            reason: None,
            advice: Vec::new(),
            durable: whole.survives_site
                && whole.losses >= Some(view.community.settings().tolerate.into()),
            losses: whole.losses.unwrap_or(0),
            survives: placements
                .iter()
                .all(|placement| view.wary().survives_loss_of(placement, view.me)),
            hoarders: weakest
                .hoarders
                .iter()
                .map(|&index| view.peers[index].id.to_string())
                .collect(),
            copies: holders(view, weakest.hoarders.iter().map(|&index| (index, Width::FULL))),
            holders: holders(view, weakest.holders.iter().copied()),
        };
        let out_of_reach = |alike: &&Alike| {
            !alike.assessment.available()
                && !alike.contracts.iter().all(|entry| here.contains(&entry.blob))
        };
        if let Some(Alike { assessment, .. }) = judged.iter().find(out_of_reach) {
            standing.state = State::Unavailable;
            standing.reason = Some(format!(
                "only {} of the 10 rows needed are online; switch more of its holders on",
                assessment.rows_online
            ));
        } else if !whole.safe {
            let needy = judged.iter().filter(|alike| !alike.assessment.safe);
            let outlooks = needy.flat_map(|alike| {
                extremes(alike)
                    .map(|entry| self.replicator.refusals.outlook(view, entry, &alike.placement))
            });
            match outlooks
                .max_by_key(|&outlook| (outlook == Outlook::Spreading, outlook != Outlook::Safe))
            {
                Some(Outlook::Spreading) => standing.state = State::Spreading,
                Some(Outlook::Limited(reason)) => advise(view, &judged, reason, &mut standing),
                Some(Outlook::Safe) | None => advise(view, &judged, Reason::Uptime, &mut standing),
            }
        }
        if let Some(wary) =
            view.wary_if_other().map(|it| it.assess_all(&placements, view.target(item.target)))
        {
            standing.nines = wary.nines.get();
            if standing.state == State::Safe && !wary.safe {
                let why =
                    "this machine was away or cut off, and has not seen some of its holders since";
                standing.set(State::Limited, Some(why.into()));
            }
        }
        standing
    }

    fn judge(&self, view: &View, item: &Item, blobs: &[BlobRef]) -> Vec<Alike> {
        let ledger = &self.storage.ledger;
        // Of someone else's item, the publisher is most likely its first hoarder.
        let hoarder =
            view.placement(item.root.id).hoarders.first().map(|&index| view.peers[index].id);
        let signer = ledger.entries_for(item.root.id).first().map(|entry| entry.publisher);
        let publisher = signer.or(hoarder).filter(|_| !item.own).unwrap_or(self.roster.me());
        let group = self.catalog.group(item);
        needs::judge(
            view,
            blobs.iter().map(|&blob| LedgerEntry {
                blob,
                publisher,
                sequence: 0,
                target: item.target,
                group,
                is_root: blob == item.root,
                is_head: false,
            }),
        )
    }

    fn sent(&self) -> u64 {
        self.net.port().traffic.sent.load(Relaxed)
    }

    /// The bytes of the rows that holders have of some blobs, and of those that are planned.
    fn rows(&self, view: &View, item: &Item, blobs: &[BlobRef]) -> (u64, u64) {
        self.judge(view, item, blobs).iter().fold((0, 0), |(held, planned), alike| {
            let row: u64 = alike.contracts.iter().map(|it| it.blob.size / DATA_ROWS as u64).sum();
            let request = Request::new(view.me, view.blob(&alike.contracts[0], &alike.placement));
            let pushes = view.community.plan(&request).pushes;
            let more: usize = pushes.iter().map(|(_, rows)| rows.get()).sum();
            (held + row * alike.placement.rows() as u64, planned + row * more as u64)
        })
    }

    /// How an item stands, after waiting as asked for it to be `safe` or `limited`.
    pub(crate) async fn settle(
        &self,
        item: &Item,
        wait: Wait,
        started: Instant,
        job: &Job,
    ) -> Result<Standing> {
        let (mut steps, mut news) =
            (self.replicator.progressed.subscribe(), self.roster.changed.subscribe());
        let mut deadline = wait.timeout.map(|timeout| started + timeout);
        let mut meter = Meter::new(self.sent());
        loop {
            let (item, began) = (item.clone(), Instant::now());
            let look = self.blocking(move |this| {
                let view = this.locator.view();
                let (standing, blobs) = this.look(&view, &item, this.basis(&view, &item)?)?;
                let rows = this.rows(&view, &item, &blobs);
                let staged = blobs.iter().any(|blob| {
                    this.storage.hoard.copy(blob.id).is_some_and(|copy| copy.keep == Keep::Staged)
                });
                Ok::<_, Error>((standing, staged, rows))
            });
            let (standing, staged, rows) = look.await?;
            let (done, total) = meter.read(rows, self.sent());
            job.report(Phase::Placing, done, Some(total))?;
            let placed = standing.state != State::Spreading;
            if placed && staged && standing.survives {
                deadline = deadline.into_iter().chain([began + UNSTAGING_TIME]).min();
            } else if placed {
                return Ok(standing);
            }
            if !wait.until_placed || deadline.is_some_and(|deadline| deadline <= Instant::now()) {
                return Ok(standing);
            }
            runtime::sleep_until(runtime::next_look(began)).await;
            tokio::select! {
                () = steps.notified() => {}
                () = news.notified() => {}
                () = runtime::sleep(Duration::from_millis(250)) => {}
            }
        }
    }
}

/// Calls it limited, with the advice for the worst off of its blobs and room for all that fall short.
fn advise(view: &View, judged: &[Alike], reason: Reason, standing: &mut Standing) {
    let needy = judged.iter().filter(|alike| !alike.assessment.safe);
    let rank = |alike: &&Alike| (alike.assessment.losses, alike.assessment.nines.get().to_bits());
    let Some(worst) = needy.clone().min_by_key(rank).or(judged.first()) else { return };
    let rows = needy.flat_map(|alike| &alike.contracts).map(|it| fragment::row_cost(it.blob.size));
    let blob = Blob { row_bytes: rows.sum(), ..view.blob(&worst.contracts[0], &worst.placement) };
    let (why, advice) = view.advise(blob, reason);
    (standing.state, standing.reason, standing.advice) = (State::Limited, Some(why), advice);
}

/// A list leaves out an item that is withdrawn while the list is made.
pub(super) fn unless_overtaken<T>(result: Result<T>) -> Option<Result<T>> {
    (!matches!(result, Err(Error::Overtaken(_)))).then_some(result)
}

/// The smallest and the largest of blobs that are placed alike. Room for one may not be room for the other.
fn extremes(alike: &Alike) -> impl Iterator<Item = &LedgerEntry> {
    let size = |entry: &&LedgerEntry| entry.blob.size;
    alike
        .contracts
        .iter()
        .min_by_key(size)
        .into_iter()
        .chain(alike.contracts.iter().max_by_key(size).filter(|_| alike.contracts.len() > 1))
}

fn holders(view: &View, sources: impl Iterator<Item = (usize, Width)>) -> Vec<Holder> {
    let holder = |(index, width): (usize, Width)| {
        let peer = &view.peers[index];
        Holder {
            member: peer.id.to_string(),
            name: peer.record.name.clone(),
            width: width.get(),
            online: peer.is_online(),
        }
    };
    let mut holders: Vec<_> = sources.map(holder).collect();
    holders.sort_by(|a, b| (b.width, &a.name).cmp(&(a.width, &b.name)));
    holders
}

pub(super) fn file(item: &Item, standing: Standing) -> response::File {
    response::File {
        id: item.root.id.to_string(),
        link: item.link().map(|link| link.to_string()).unwrap_or_default(),
        name: String::from_utf8_lossy(&item.about.name).into(),
        size: item.about.size,
        files: item.about.files,
        private: matches!(
            item.about.kind,
            Kind::Published(Form::Private(_) | Form::Shared) | Kind::Snapshot
        ),
        tags: if item.is_snapshot() { Vec::new() } else { item.about.tags.clone() },
        listed: item.own || item.hoarded,
        time: (item.about.time > 0).then(|| timestamp(item.about.time)),
        superseded: false,
        standing,
        notes: Notes::default(),
    }
}
