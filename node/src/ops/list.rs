//! `list`, `browse` and `status LINK`.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::future::ready;

use futures_util::StreamExt;
use nines_codec::{BlobId, BlobRef};

use super::Offload;
use super::job::Job;
use super::standing::{Assessor, file, unless_overtaken};
use super::subject::Resolver;
use crate::api::Subject;
use crate::api::response::{self, Published};
use crate::catalog::{Catalog, Item};
use crate::directory::Locator;
use crate::directory::published::Publication;
use crate::error::{Exit, Result};
use crate::proto::contract::{Kind, timestamp};
use crate::proto::link::{Form, Pasted};

/// Says how files stand.
#[derive(Clone)]
pub(crate) struct Lister {
    pub(crate) locator: Locator,
    pub(crate) catalog: Catalog,
    pub(crate) assessor: Assessor,
    pub(crate) resolver: Resolver,
}

/// A folder that is published again under the same name is a new version. These are the older ones
/// among `items`, which are oldest first.
pub(super) fn superseded(items: &[Item]) -> BTreeSet<BlobId> {
    let mut newest = BTreeMap::new();
    let folders =
        items.iter().filter(|it| it.own && it.about.kind == Kind::Published(Form::Folder));
    folders.filter_map(|item| newest.insert(&item.about.name, item.root.id)).collect()
}

impl Lister {
    pub(crate) async fn browse(
        &self,
        member: Option<String>,
        limit: Option<usize>,
        job: &Job,
    ) -> Result<Vec<Published>> {
        let (roster, limit) = (&self.resolver.roster, limit.unwrap_or(usize::MAX));
        let by =
            member.map(|named| super::members::find(roster, &named)).transpose()?.map(|it| it.0);
        let (mut all, shared) =
            tokio::join!(self.locator.published(by, limit), self.resolver.sharing.public(job));
        all.extend(shared?.into_iter().filter(|it| by.is_none_or(|by| it.publisher == by)));
        all.sort_by_key(|it| Reverse(it.about.time));
        let (mut names, mut folders) = (BTreeMap::new(), BTreeSet::new());
        let describe = |Publication { link, publisher, about, .. }| Published {
            link: link.to_string(),
            name: String::from_utf8_lossy(&about.name).into(),
            size: about.size,
            files: about.files,
            folder: link.form != Form::File,
            shared: link.form == Form::Shared,
            publisher: publisher.to_string(),
            publisher_name: names
                .entry(publisher)
                .or_insert_with(|| roster.name(publisher))
                .clone(),
            time: timestamp(about.time),
            superseded: link.form == Form::Folder && !folders.insert((publisher, about.name)),
        };
        Ok(all.into_iter().take(limit).map(describe).collect())
    }

    pub(crate) fn list(&self) -> Result<Vec<response::File>> {
        let (view, items) = (self.locator.view(), self.catalog.items());
        let superseded = superseded(&items);
        let file = |item: &Item, standing| response::File {
            superseded: superseded.contains(&item.root.id),
            ..file(item, standing)
        };
        items
            .iter()
            .filter(|item| item.link().is_some())
            .filter_map(|item| {
                unless_overtaken(self.assessor.standing(&view, item).map(|it| file(item, it)))
            })
            .collect()
    }

    /// Asks the members that should have something, and says how it stands.
    pub(crate) async fn locate(&self, link: OsString, job: &Job) -> Result<response::File> {
        if let Subject::Snapshot(name) = self.resolver.subject(link.clone()) {
            let item = self.resolver.snapshot(&crate::proto::link::split_path(&name).0)?;
            let look = move |this: &Self| {
                Ok(file(&item, this.assessor.standing(&this.locator.view(), &item)?))
            };
            return self.blocking(look).await;
        }
        let link = self.resolver.link(link, job).await?;
        let (pasted, view) = (Pasted::parse(&link)?, self.locator.view());
        if pasted.form == Some(Form::Shared) {
            return self.resolver.sharing.locate(pasted.root, job).await;
        }
        let hinted: Vec<_> = view.members_of(&view.placement(pasted.root)).collect();
        let asked = self.locator.ask_all(
            hinted.iter().filter(|peer| peer.is_online()).map(|peer| peer.id).collect(),
            pasted.root,
        );
        let found: Vec<_> = asked.filter_map(|(_, found)| ready(found.ok())).collect().await;
        let contracts: Vec<_> =
            found.iter().flat_map(|found| found.holding.contracts.clone()).collect();
        let root =
            BlobRef { id: pasted.root, size: found.first().map_or(0, |found| found.holding.size) };
        let item = self.resolver.identify(&pasted, root, &contracts)?;
        if item.own || item.hoarded {
            return self
                .blocking(move |this| {
                    Ok(file(&item, this.assessor.standing(&this.locator.view(), &item)?))
                })
                .await;
        }
        let known = !hinted.is_empty();
        let readable = self
            .locator
            .view()
            .community
            .assess(&self.locator.view().placement(root.id), view.target(None))
            .available();
        let unfolded = match known && !readable {
            true => Ok((item.clone(), vec![root])),
            false => {
                async {
                    self.resolver
                        .unfold(&self.resolver.open(&Subject::Link(link), job).await?)
                        .await
                }
                .await
            }
        };
        let (item, blobs) = match unfolded {
            Err(error) if known && error.exit() == Exit::NotNow => (item, vec![root]),
            unfolded => unfolded?,
        };
        Ok(self
            .blocking(move |this| {
                file(&item, this.assessor.standing_of(&this.locator.view(), &item, &blobs))
            })
            .await)
    }
}
