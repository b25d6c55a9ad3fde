//! `verify`: checks this node's disk, or the holders of a link or a snapshot, and has the damage mended.

use std::ffi::OsString;

use nines_archive::{Archive, Source};
use nines_codec::{BlobRef, Layout};
use rand::seq::IteratorRandom;

use super::Offload;
use super::job::Job;
use super::subject::{Opened, Resolver};
use crate::api::Phase;
use crate::api::response::Verified;
use crate::directory::Locator;
use crate::error::{Error, Result};
use crate::net::Net;
use crate::roster::Roster;
use crate::runtime;
use crate::storage::Storage;
use crate::upkeep::mend::Mender;
use crate::upkeep::scrub;
use crate::upkeep::spot_check::{Finding, spot_check};

/// Stripes of each blob that its holders must prove: all of a blob up to 20 MiB.
const STRIPES_CHECKED: usize = 32;

/// Lost files that are named.
const MAX_LOST: usize = 5_000;

/// Checks disks.
#[derive(Clone)]
pub(crate) struct Verifier {
    pub(crate) locator: Locator,
    pub(crate) roster: Roster,
    pub(crate) storage: Storage,
    pub(crate) net: Net,
    pub(crate) resolver: Resolver,
    pub(crate) mender: Mender,
}

impl Verifier {
    pub(crate) async fn verify_disk(&self, job: &Job) -> Result<Verified> {
        let job = job.clone();
        let verified = self.blocking(move |this| {
            let (storage, mut verified) = (&this.storage, Verified::default());
            let blobs = scrub::everything(storage);
            let (mut done, total) = (0, blobs.iter().map(|(_, bytes)| bytes).sum());
            for (blob, bytes) in blobs {
                job.report(Phase::Checking, done, Some(total))?;
                done += bytes;
                verified.checked += 1;
                if let Some(stripes) = scrub::damage(storage, blob, 0..u64::MAX, || ()) {
                    verified.damaged += 1;
                    storage.suspects.keep(blob, stripes);
                }
            }
            Ok::<_, Error>(verified)
        });
        let verified = verified.await?;
        if self.mender.mend_all().await.is_err() {
            self.storage.suspects.raised.notify();
        }
        Ok(verified)
    }

    /// Counts fragments and whole copies, one for each blob and member. A blob that is lost counts as
    /// one that is damaged. With `read`, every byte is fetched too.
    pub(crate) async fn verify_holders(
        &self,
        link: OsString,
        read: bool,
        job: &Job,
    ) -> Result<Verified> {
        let opened = self.resolver.open(&self.resolver.subject(link), job).await?;
        let (_, blobs) = self.resolver.unfold(&opened).await?;
        let (mut verified, mut done, total) =
            (Verified::default(), 0, blobs.iter().map(|blob| blob.size).sum());
        for blob in blobs {
            job.report(Phase::Checking, done, Some(total))?;
            done += blob.size;
            let checked = self.verify_blob(&opened, blob, read, &mut verified).await;
            if let Err(error) = checked {
                (opened.blobs.is_lost(blob) && !opened.is_plain()).then_some(()).ok_or(error)?;
                (verified.checked, verified.damaged) = (verified.checked + 1, verified.damaged + 1);
            }
        }
        // Rows that turned out to be missing are the replicator's to replace.
        self.roster.changed.notify();
        if !opened.is_plain() {
            let (job, size) = (job.clone(), opened.item.about.size);
            let find = move |archive: &Archive| {
                Ok(archive.lost_paths(read, job.watch(Phase::Checking, Some(size)))?)
            };
            let lost = self.resolver.with_archive(&opened, find).await?.into_iter().take(MAX_LOST);
            verified.lost = lost.map(|path| path.to_string_lossy().into()).collect();
        }
        Ok(verified)
    }

    async fn verify_blob(
        &self,
        opened: &Opened,
        blob: BlobRef,
        read: bool,
        verified: &mut Verified,
    ) -> Result<()> {
        let (download, view) = (opened.blobs.download(blob.id).await?, self.locator.view());
        let others = view
            .members_of(&view.placement(blob.id))
            .filter(|peer| peer.is_online() && peer.id != self.roster.me());
        let mut sound: Vec<_> = others.map(|peer| peer.id).collect();
        let all = Layout::new(blob.size).stripes().max(1);
        let count = if read { all as usize } else { STRIPES_CHECKED };
        for stripe in (0..all).choose_multiple(&mut runtime::rng(), count) {
            let findings = spot_check(&self.locator, &self.net, &download, stripe, &sound).await;
            let findings = findings.inspect_err(|it| opened.blobs.note_failure(&download, it))?;
            let is_damaged =
                |finding: &&Finding| matches!(finding, Finding::Wrong | Finding::Absent);
            let damaged = findings.iter().filter(is_damaged).count() as u64;
            (verified.checked, verified.damaged) =
                (verified.checked + damaged, verified.damaged + damaged);
            let mut findings = findings.into_iter();
            sound.retain(|_| findings.next() == Some(Finding::Sound));
        }
        verified.checked += sound.len() as u64;
        Ok(())
    }
}
