//! Turns what a search has found into what the user sees.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::stream::{self, StreamExt};
use nines_codec::BlobId;
use nines_index::{File, Search};

use super::Finder;
use crate::api::response::Hit;
use crate::directory::View;
use crate::proto::contract::timestamp;
use crate::proto::link::{Form, Link};
use crate::proto::wire;

/// The first items whose holders are asked who published them, if this member does not know.
const MAX_ASKED_ABOUT: usize = 100;

/// The files that have a word as it was typed come first, and a likeness of another word lifts them.
fn merge<'a>(exact: &'a Search, loose: Option<&'a Search>) -> Vec<(&'a File, f64)> {
    let (mut first, mut rest) = (exact.results(), loose.map_or(Vec::new(), Search::results));
    let places =
        BTreeMap::from_iter(first.iter().zip(0..).map(|((it, _), at)| ((&it.item, &it.path), at)));
    rest.retain(|(file, score)| {
        let place: Option<&usize> = places.get(&(&file.item, &file.path));
        place.map(|&at| first[at].1 = first[at].1.max(*score)).is_none()
    });
    first.sort_by(|a, b| b.1.total_cmp(&a.1));
    let ends = first.last().zip(rest.first());
    let scale = ends.map_or(1.0, |((_, least), (_, best))| (least / best / 2.0).min(1.0));
    first.into_iter().chain(rest.into_iter().map(|(file, score)| (file, scale * score))).collect()
}

impl Finder {
    /// A folder's blobs go to the same holders, so the nines of its root are given for every file in it.
    pub(super) async fn describe(
        &self,
        view: &View,
        (exact, loose): (&Search, Option<&Search>),
        limit: usize,
    ) -> Vec<Hit> {
        let with_link = |(file, score): (&File, f64)| {
            let link: Link = wire::decode(&file.item)?;
            let is_sound =
                link.form == Form::Folder || link.form == Form::File && file.path.is_empty();
            is_sound.then(|| (link, file.clone(), score))
        };
        let found =
            Vec::from_iter(merge(exact, loose).into_iter().filter_map(with_link).take(limit));
        let mut seen = BTreeSet::new();
        let roots = Vec::from_iter(found.iter().map(|it| it.0.root).filter(|&it| seen.insert(it)));
        let look_up = |(nth, root): (usize, BlobId)| async move {
            let publication = self.locator.publication(view, root, nth < MAX_ASKED_ABOUT).await;
            let origin =
                publication.map(|it| (it.publisher, self.roster.name(it.publisher), it.about.time));
            (root, (view.community.estimate(&view.placement(root)).get(), origin))
        };
        let items = stream::iter(roots.into_iter().enumerate())
            .map(look_up)
            .buffer_unordered(MAX_ASKED_ABOUT / 4);
        let items: BTreeMap<_, _> = items.collect().await;
        let hit = |(link, file, score): (Link, File, f64)| {
            let (nines, origin) = &items[&link.root];
            Hit {
                link: link.to_part(&file.path),
                path: String::from_utf8_lossy(&file.path).into(),
                folder: link.form == Form::Folder && file.path.is_empty(),
                name: file.name,
                size: file.size,
                score,
                nines: *nines,
                publisher: origin.as_ref().map(|(member, ..)| member.to_string()),
                publisher_name: origin.as_ref().map(|(_, name, _)| name.clone()),
                time: origin.as_ref().map(|(.., time)| timestamp(*time)),
            }
        };
        found.into_iter().map(hit).collect()
    }
}
