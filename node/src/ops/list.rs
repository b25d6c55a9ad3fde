//! `list` and `status LINK`.

use std::ffi::OsString;

use futures_util::StreamExt;
use nines_codec::BlobRef;

use super::Offload;
use super::job::Job;
use super::standing::{Assessor, file, unless_overtaken};
use super::subject::Resolver;
use crate::api::Subject;
use crate::api::response::{self};
use crate::catalog::Catalog;
use crate::directory::Locator;
use crate::error::{Exit, Result};
use crate::proto::link::Pasted;

/// Says how files stand.
#[derive(Clone)]
pub(crate) struct Lister {
    pub(crate) locator: Locator,
    pub(crate) catalog: Catalog,
    pub(crate) assessor: Assessor,
    pub(crate) resolver: Resolver,
}

impl Lister {
    pub(crate) fn list(&self) -> Result<Vec<response::File>> {
        let (view, items) = (self.locator.view(), self.catalog.items());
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
        let (pasted, view) = (Pasted::parse(&link)?, self.locator.view());
        if pasted.form == Some(crate::proto::link::Form::Shared) {
            return self.resolver.sharing.locate(pasted.root, job).await;
        }
        let hinted: Vec<_> = view.members_of(&view.placement(pasted.root)).collect();
        let asked = self.locator.ask_all(
            hinted.iter().filter(|peer| peer.is_online()).map(|peer| peer.id).collect(),
            pasted.root,
        );
        let found: Vec<_> = asked.filter_map(async |(_, found)| found.ok()).collect().await;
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
