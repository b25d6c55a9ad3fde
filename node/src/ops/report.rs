//! How files and snapshots stand: `list`, `status LINK`, and waiting until they are placed.

use std::ffi::OsString;
use std::time::Duration;

use futures_util::StreamExt;
use nines_codec::BlobRef;
use nines_policy::{Outlook, Reason, Width};
use tokio::time::Instant;

use super::Ops;
use crate::api::job::Job;
use crate::api::response::{self, Holder, Notes, Standing, State};
use crate::api::{Phase, Subject, Wait};
use crate::contract::Kind;
use crate::disk::catalog::Item;
use crate::disk::hoard::Keep;
use crate::disk::ledger::Wish;
use crate::error::{Error, Exit, Result};
use crate::replicate::needs::{self, Alike};
use crate::survey::View;
use crate::text::link::{Form, Pasted};

/// How long `--wait` gives staged copies to go, once their blobs are placed.
const UNSTAGING_TIME: Duration = Duration::from_secs(5);

impl Ops {
    pub(super) fn list(&self) -> Result<Vec<response::File>> {
        let (view, items) = (self.survey.view(), self.custody.catalog.items());
        items
            .iter()
            .filter(|item| item.link().is_some())
            .filter_map(|item| {
                unless_overtaken(self.standing(&view, item).map(|it| file(item, it)))
            })
            .collect()
    }

    /// Asks the members that should have something, and says how it stands.
    pub(super) async fn locate(&self, link: OsString, job: &Job) -> Result<response::File> {
        let (pasted, view) = (Pasted::parse(&link)?, self.survey.view());
        let hinted: Vec<_> = view.members_of(&view.placement(pasted.root)).collect();
        let asked = self.survey.ask_all(
            hinted.iter().filter(|peer| peer.is_online()).map(|peer| peer.id).collect(),
            pasted.root,
        );
        let found: Vec<_> = asked.filter_map(async |(_, found)| found.ok()).collect().await;
        let contracts: Vec<_> =
            found.iter().flat_map(|found| found.holding.contracts.clone()).collect();
        let root =
            BlobRef { id: pasted.root, size: found.first().map_or(0, |found| found.holding.size) };
        let item = self.identify(&pasted, root, &contracts)?;
        if item.own || item.hoarded {
            return self
                .blocking(move |ops| Ok(file(&item, ops.standing(&ops.survey.view(), &item)?)))
                .await;
        }
        let known = !hinted.is_empty();
        let readable = self
            .survey
            .view()
            .community
            .assess(&self.survey.view().placement(root.id), view.target(None))
            .available();
        let unfolded = match known && !readable {
            true => Ok((item.clone(), vec![root])),
            false => {
                async { self.unfold(&self.open(&Subject::Link(link), job).await?).await }.await
            }
        };
        let (item, blobs) = match unfolded {
            Err(error) if known && error.exit() == Exit::NotNow => (item, vec![root]),
            unfolded => unfolded?,
        };
        Ok(self
            .blocking(move |ops| file(&item, ops.standing_of(&ops.survey.view(), &item, &blobs)))
            .await)
    }

    /// How a listed item stands.
    pub(super) fn standing(&self, view: &View, item: &Item) -> Result<Standing> {
        Ok(self.standing_of(
            view,
            item,
            &self.custody.catalog.blobs(item)?.unwrap_or(vec![item.root]),
        ))
    }

    fn standing_of(&self, view: &View, item: &Item, blobs: &[BlobRef]) -> Standing {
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
            survives: placements
                .iter()
                .all(|placement| view.community.survives_loss_of(placement, view.me)),
            hoarders: weakest
                .hoarders
                .iter()
                .map(|&index| view.peers[index].id.to_string())
                .collect(),
            copies: holders(view, weakest.hoarders.iter().map(|&index| (index, Width::FULL))),
            holders: holders(view, weakest.holders.iter().copied()),
        };
        let hoard = &self.survey.shelf.hoard;
        let out_of_reach = |alike: &&Alike| {
            !alike.assessment.available()
                && !alike.wishes.iter().all(|wish| hoard.claims(wish.blob.id))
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
                extremes(alike).map(|wish| {
                    self.replicator.refusals.plan(view, wish, &alike.placement, None).outlook
                })
            });
            match outlooks
                .max_by_key(|&outlook| (outlook == Outlook::Spreading, outlook != Outlook::Safe))
            {
                Some(Outlook::Spreading) => standing.state = State::Spreading,
                Some(Outlook::Limited(reason)) => standing.limited(reason),
                Some(Outlook::Safe) | None => standing.limited(Reason::Uptime),
            }
        }
        standing
    }

    fn judge(&self, view: &View, item: &Item, blobs: &[BlobRef]) -> Vec<Alike> {
        let ledger = &self.survey.shelf.ledger;
        // Of someone else's item, the publisher is most likely its first hoarder.
        let hoarder =
            view.placement(item.root.id).hoarders.first().map(|&index| view.peers[index].id);
        let signer = ledger.wishes_for(item.root.id).first().map(|wish| wish.publisher);
        let publisher = signer.or(hoarder).filter(|_| !item.own).unwrap_or(self.survey.roster.me());
        let group = self.custody.group(item);
        needs::judge(
            view,
            blobs.iter().map(|&blob| Wish {
                blob,
                publisher,
                sequence: 0,
                target: item.target,
                group,
                is_root: blob == item.root,
            }),
        )
    }

    /// How an item stands, after waiting as asked for it to be `safe` or `limited`.
    pub(super) async fn settle(
        &self,
        item: &Item,
        wait: Wait,
        started: Instant,
        job: &Job,
    ) -> Result<Standing> {
        let (mut steps, mut news) =
            (self.replicator.progressed.listen(), self.survey.roster.changed.listen());
        let mut deadline = wait.timeout.and_then(|timeout| started.checked_add(timeout));
        loop {
            let (item, job, began) = (item.clone(), job.clone(), Instant::now());
            let look = self.blocking(move |ops| {
                ops.custody.catalog.check_listed(&item)?;
                let (view, blobs) =
                    (ops.survey.view(), ops.custody.catalog.blobs(&item)?.unwrap_or_default());
                let placed = ops
                    .judge(&view, &item, &blobs)
                    .into_iter()
                    .filter(|alike| alike.assessment.safe)
                    .flat_map(|alike| alike.wishes);
                job.report(
                    Phase::Placing,
                    placed.map(|wish| wish.blob.size).sum(),
                    Some(blobs.iter().map(|blob| blob.size).sum()),
                )?;
                let staged = blobs.iter().any(|blob| {
                    ops.survey
                        .shelf
                        .hoard
                        .copy(blob.id)
                        .is_some_and(|copy| copy.keep == Keep::Staged)
                });
                Ok::<_, Error>((ops.standing_of(&view, &item, &blobs), staged))
            });
            let (standing, staged) = look.await?;
            let placed = standing.state != State::Spreading;
            if placed && staged && standing.survives {
                deadline = deadline.into_iter().chain([began + UNSTAGING_TIME]).min();
            } else if placed {
                return Ok(standing);
            }
            if !wait.until_placed || deadline.is_some_and(|deadline| deadline <= Instant::now()) {
                return Ok(standing);
            }
            tokio::time::sleep(4 * began.elapsed()).await;
            tokio::select! {
                () = steps.rung() => {}
                () = news.rung() => {}
                () = tokio::time::sleep(Duration::from_millis(250)) => {}
            }
        }
    }
}

/// A list leaves out an item that is withdrawn while the list is made.
pub(super) fn unless_overtaken<T>(result: Result<T>) -> Option<Result<T>> {
    (!matches!(result, Err(Error::Overtaken(_)))).then_some(result)
}

/// The smallest and the largest of blobs that are placed alike. Room for one may not be room for the other.
fn extremes(alike: &Alike) -> impl Iterator<Item = &Wish> {
    let size = |wish: &&Wish| wish.blob.size;
    alike
        .wishes
        .iter()
        .min_by_key(size)
        .into_iter()
        .chain(alike.wishes.iter().max_by_key(size).filter(|_| alike.wishes.len() > 1))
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
        private: matches!(item.about.kind, Kind::Published(Form::Private(_))),
        tags: item.about.tags.clone(),
        listed: item.own || item.hoarded,
        standing,
        notes: Notes::default(),
    }
}
