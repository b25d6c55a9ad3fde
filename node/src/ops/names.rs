//! Lets a name, or the start of an id, stand where a link does.

use std::ffi::{OsStr, OsString};

use nines_gossip::MemberId;

use super::job::Job;
use super::subject::Resolver;
use crate::api::shown;
use crate::catalog::Catalog;
use crate::directory::published::Publication;
use crate::error::{Error, Result};
use crate::proto::contract::timestamp;
use crate::proto::link::{self, Form, Link};
use crate::proto::text::{is_same_name, unwrapped};
use crate::roster::Roster;

/// Hex digits from which the start of an id names something.
pub(super) const SHORTEST_ID: usize = 4;
/// Choices that an error lists.
const MAX_CHOICES: usize = 20;

/// Those of `all` that are called `name`, or else whose id starts so.
fn fitting(all: Vec<Publication>, name: &str) -> Vec<Publication> {
    let (start, is_named) =
        (unwrapped(name), |it: &Publication| is_same_name(&it.about.name, name));
    let by_name = all.iter().any(is_named);
    let is_begun = |it: &Publication| {
        start.len() >= SHORTEST_ID && it.link.root.to_string().starts_with(&start)
    };
    all.into_iter().filter(|it| if by_name { is_named(it) } else { is_begun(it) }).collect()
}

/// What this member lists under a name, the newest first.
fn own(catalog: &Catalog, me: MemberId, name: &str) -> Vec<Publication> {
    let all = catalog.items().into_iter().rev().filter_map(|item| {
        Some(Publication { link: item.link()?, root: item.root, publisher: me, about: item.about })
    });
    fitting(all.collect(), name)
}

fn only(found: &[Publication], name: &str, roster: &Roster) -> Result<Link> {
    let first = found.first().ok_or(Error::NoSuchName(name.into()))?;
    if found.iter().all(|it| it.link == first.link) {
        return Ok(first.link);
    }
    let choice = |Publication { link, publisher, about, .. }: &Publication| {
        if link.form == Form::Shared {
            return format!("{:.12} (a shared folder)", link.root.to_string());
        }
        let (size, time) = (shown::size(about.size), shown::time(&timestamp(about.time), None));
        format!(
            "{:.12} ({size}, by {:?} at {time})",
            link.root.to_string(),
            roster.name(*publisher)
        )
    };
    let mut choices = Vec::from_iter(found.iter().take(MAX_CHOICES).map(choice));
    choices
        .extend((found.len() > MAX_CHOICES).then(|| format!("{} more", found.len() - MAX_CHOICES)));
    Err(Error::Usage(format!("{name:?} fits several; give one's id: {}", choices.join(", "))))
}

/// The link to one thing on this member's own list. Each version of a folder is one.
pub(super) fn listed(catalog: &Catalog, roster: &Roster, text: &OsStr) -> Result<OsString> {
    if link::is_meant(text) {
        return Ok(text.into());
    }
    let (name, path) = link::split_path(text);
    Ok(only(&own(catalog, roster.me(), &name), &name, roster)?.to_part(&path).into())
}

impl Resolver {
    /// The link that `text` stands for. A name is one of this member's own, or else a shared
    /// folder's or one that `browse` lists. That of a folder means its newest version.
    pub(super) async fn link(&self, text: OsString, job: &Job) -> Result<OsString> {
        let is_url = text
            .to_string_lossy()
            .split_once('/')
            .is_some_and(|(scheme, rest)| scheme.ends_with(':') && rest.starts_with('/'));
        if link::is_meant(&text) || is_url || text.as_encoded_bytes().starts_with(b"/") {
            return Ok(text);
        }
        let (name, path) = link::split_path(&text);
        let mut found = own(&self.catalog, self.roster.me(), &name);
        if found.is_empty() {
            let (mut all, shared) = tokio::join!(
                self.locator.published(None, usize::MAX),
                job.cancelled.run_until_cancelled(self.sharing.readable())
            );
            all.extend(shared.ok_or(Error::Cancelled)??);
            found = fitting(all, &name);
        }
        found.dedup_by(|older, newer| {
            let version = |it: &Publication| (it.link.form, it.publisher, it.about.name.clone());
            older.link.form == Form::Folder && version(older) == version(newer)
        });
        Ok(only(&found, &name, &self.roster)?.to_part(&path).into())
    }
}
