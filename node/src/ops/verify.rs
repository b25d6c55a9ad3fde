//! `verify`: checks this node's disk, or the holders of a link, and has the damage mended.

use std::ffi::OsString;

use nines_codec::Layout;
use rand::seq::IteratorRandom;

use super::Offload;
use super::job::Job;
use super::subject::Resolver;
use crate::api::response::Verified;
use crate::api::{Phase, Subject};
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

    /// Counts fragments and whole copies, one for each blob and member.
    pub(crate) async fn verify_holders(&self, link: OsString, job: &Job) -> Result<Verified> {
        let opened = self.resolver.open(&Subject::Link(link), job).await?;
        let (_, blobs) = self.resolver.unfold(&opened).await?;
        let (mut verified, mut done, total) =
            (Verified::default(), 0, blobs.iter().map(|blob| blob.size).sum());
        for blob in blobs {
            job.report(Phase::Checking, done, Some(total))?;
            done += blob.size;
            let (download, view) = (opened.blobs.download(blob.id).await?, self.locator.view());
            let others = view
                .members_of(&view.placement(blob.id))
                .filter(|peer| peer.is_online() && peer.id != self.roster.me());
            let mut sound: Vec<_> = others.map(|peer| peer.id).collect();
            let stripes = (0..Layout::new(blob.size).stripes().max(1))
                .choose_multiple(&mut runtime::rng(), STRIPES_CHECKED);
            for stripe in stripes {
                let findings =
                    spot_check(&self.locator, &self.net, &download, stripe, &sound).await?;
                let damaged = findings
                    .iter()
                    .filter(|finding| matches!(finding, Finding::Wrong | Finding::Absent))
                    .count() as u64;
                (verified.checked, verified.damaged) =
                    (verified.checked + damaged, verified.damaged + damaged);
                sound = sound
                    .into_iter()
                    .zip(findings)
                    .filter(|(_, finding)| *finding == Finding::Sound)
                    .map(|(member, _)| member)
                    .collect();
            }
            verified.checked += sound.len() as u64;
        }
        // Rows that turned out to be missing are the replicator's to replace.
        self.roster.changed.notify();
        Ok(verified)
    }
}
