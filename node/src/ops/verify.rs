//! `verify`: checks this node's disk, or the holders of a link, and has the damage mended.

use std::ffi::OsString;

use nines_codec::Layout;
use rand::seq::IteratorRandom;

use super::Ops;
use crate::api::job::Job;
use crate::api::response::Verified;
use crate::api::{Phase, Subject};
use crate::error::{Error, Result};
use crate::upkeep::audit::{self, Finding};
use crate::upkeep::scrub;

/// Stripes of each blob that its holders must prove: all of a blob up to 20 MiB.
const STRIPES_CHECKED: usize = 32;

impl Ops {
    pub(super) async fn verify_disk(&self, job: &Job) -> Result<Verified> {
        let job = job.clone();
        let verified = self.blocking(move |ops| {
            let (shelf, mut verified) = (&ops.survey.shelf, Verified::default());
            let blobs = scrub::everything(shelf);
            let (mut done, total) = (0, blobs.iter().map(|(_, bytes)| bytes).sum());
            for (blob, bytes) in blobs {
                job.report(Phase::Checking, done, Some(total))?;
                done += bytes;
                verified.checked += 1;
                if let Some(stripes) = scrub::damage(shelf, blob, 0..u64::MAX, || ()) {
                    verified.damaged += 1;
                    shelf.doubts.keep(blob, stripes);
                }
            }
            Ok::<_, Error>(verified)
        });
        let verified = verified.await?;
        if !self.mender().mend_all().await {
            self.survey.shelf.doubts.raised.ring();
        }
        Ok(verified)
    }

    /// Counts fragments and whole copies, one for each blob and member.
    pub(super) async fn verify_holders(&self, link: OsString, job: &Job) -> Result<Verified> {
        let opened = self.open(&Subject::Link(link), job).await?;
        let (_, blobs) = self.unfold(&opened).await?;
        let (mut verified, mut done, total) =
            (Verified::default(), 0, blobs.iter().map(|blob| blob.size).sum());
        for blob in blobs {
            job.report(Phase::Checking, done, Some(total))?;
            done += blob.size;
            let (download, view) = (opened.blobs.download(blob.id).await?, self.survey.view());
            let others = view
                .members_of(&view.placement(blob.id))
                .filter(|peer| peer.is_online() && peer.id != self.survey.roster.me());
            let mut sound: Vec<_> = others.map(|peer| peer.id).collect();
            let stripes = (0..Layout::new(blob.size).stripes().max(1))
                .choose_multiple(&mut rand::rng(), STRIPES_CHECKED);
            for stripe in stripes {
                let findings = audit::spot_check(&self.survey, &download, stripe, &sound).await?;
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
        self.survey.roster.changed.ring();
        Ok(verified)
    }
}
