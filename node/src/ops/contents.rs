//! Lists what a folder or a snapshot holds.

use nines_archive::Kind as EntryKind;
use nines_platform::path::inner_bytes;

use super::job::Job;
use super::subject::Resolver;
use crate::api::{Depth, Subject, response};
use crate::catalog::Item;
use crate::error::Result;

impl Resolver {
    pub(crate) async fn contents(
        &self,
        subject: Subject,
        depth: Depth,
        job: &Job,
    ) -> Result<Vec<response::Entry>> {
        let opened = self.open(&subject, job).await?;
        if opened.is_plain() {
            opened.check_whole()?;
            let Item { about, root, .. } = &opened.item;
            return Ok(vec![response::Entry::new(
                &about.name,
                root.size,
                response::EntryKind::File,
            )]);
        }
        let path = opened.path.clone();
        self.with_archive(&opened, move |archive| {
            let describe = |entry: nines_archive::Entry| {
                let path = if entry.path().as_os_str().is_empty() {
                    &archive.summary().name
                } else {
                    entry.path()
                };
                let kind = match entry.kind() {
                    EntryKind::File => response::EntryKind::File,
                    EntryKind::Folder => response::EntryKind::Folder,
                    EntryKind::Symlink => response::EntryKind::Symlink,
                };
                response::Entry::new(&inner_bytes(path), entry.size(), kind)
            };
            let top = archive.entry(&path)?;
            Ok(match top.kind() {
                EntryKind::Folder if depth == Depth::All => archive
                    .entries(&path)?
                    .skip(1)
                    .map(|entry| entry.map(describe))
                    .collect::<Result<_, _>>()?,
                EntryKind::Folder if depth == Depth::Children => archive
                    .children(&path)?
                    .map(|entry| entry.map(describe))
                    .collect::<Result<_, _>>()?,
                _ => vec![describe(top)],
            })
        })
        .await
    }
}
