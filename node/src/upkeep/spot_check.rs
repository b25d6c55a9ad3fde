//! Has members prove that they have the bytes that they sign for.

use std::sync::Arc;

use futures_util::future::join_all;
use nines_codec::BlobId;
use nines_gossip::MemberId;

use crate::directory::Locator;
use crate::error::{Fault, Refusal, Result};
use crate::fetch::Download;
use crate::net::Net;
use crate::proto::contract;
use crate::proto::segment::Segment;
use crate::proto::wire::{Proof, Request};
use crate::runtime::buffer::Buffer;
use crate::runtime::{self, blocking};

/// How a spot check came out.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Finding {
    Sound,
    Wrong,
    /// The member says that it does not have the blob.
    Absent,
    Unanswered,
}

/// Has each member hash its rows of one stripe with a fresh nonce, which it cannot do without the
/// bytes. One that is wrong is told to check its disk.
pub(crate) async fn spot_check(
    locator: &Locator,
    net: &Net,
    download: &Download,
    stripe: u64,
    members: &[MemberId],
) -> Result<Vec<Finding>> {
    let blob = download.blob().id;
    let mut truth = None;
    if let Some(segment) = Segment::new(download.blob().size, stripe..stripe + 1) {
        truth = Some(Arc::new((download.segment(&segment).await?, segment)));
    }
    let check = async |&member: &MemberId| {
        let answer = match truth.clone() {
            // An empty blob has no bytes to prove.
            None => locator.ask(member, blob).await.map(|_| true),
            Some(truth) => prove(locator, net, member, blob, truth).await,
        };
        match answer {
            Ok(true) => Finding::Sound,
            Ok(false) | Err(Fault::Refused(Refusal::Failed | Refusal::Invalid)) => {
                let _ = net.ask::<()>(member, &Request::Suspect { blob, stripe }).await;
                Finding::Wrong
            }
            Err(Fault::Refused(Refusal::Missing)) => {
                locator.saw(blob, member, None);
                Finding::Absent
            }
            Err(_) => Finding::Unanswered,
        }
    };
    Ok(join_all(members.iter().map(check)).await)
}

/// Whether a member has the bytes of one stripe, in as many rows as it signs for.
async fn prove(
    locator: &Locator,
    net: &Net,
    member: MemberId,
    blob: BlobId,
    truth: Arc<(Buffer, Segment)>,
) -> Result<bool, Fault> {
    let width = async || locator.ask(member, blob).await.map(|found| found.points.len());
    let (before, nonce, stripe) = (width().await?, runtime::random(), truth.1.stripes.start);
    let Proof { points, hash } = net.ask(member, &Request::Prove { blob, stripe, nonce }).await?;
    // It may have narrowed its fragment meanwhile.
    let complete = points.len() >= before || points.len() >= width().await?;
    let is_fragment = contract::is_fragment(&points);
    let right = move || blake3::keyed_hash(&nonce, &truth.1.encode(&truth.0, &points)) == hash;
    Ok(complete && is_fragment && blocking(right).await)
}
