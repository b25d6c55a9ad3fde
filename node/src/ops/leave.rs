//! `leave`: hands this member's fragments over, and then tells the others.

use std::sync::Arc;
use std::time::Duration;

use nines_policy::HandOver;

use super::Offload;
use super::folder::Sharing;
use super::job::Job;
use super::standing::Assessor;
use crate::api::Phase;
use crate::api::response::State;
use crate::catalog::Catalog;
use crate::directory::{Gossiper, Locator};
use crate::error::{Error, Exit, Result};
use crate::net::Net;
use crate::proto::wire::Request;
use crate::replicate::Replicator;
use crate::roster::Roster;
use crate::runtime::{self, Instant};
use crate::search::Finder;
use crate::storage::Storage;
use crate::storage::quota::Quota;

/// How long nothing may move before `leave` says why.
const LEAVE_PATIENCE: Duration = Duration::from_secs(5);
/// The same while a fragment only waits for its other holders' word, which a dead one delays.
const CONFIRMING_PATIENCE: Duration = Duration::from_secs(60);

/// Leaves the community.
#[derive(Clone)]
pub(crate) struct Departure {
    pub(crate) locator: Locator,
    pub(crate) roster: Roster,
    pub(crate) storage: Storage,
    pub(crate) net: Net,
    pub(crate) catalog: Catalog,
    pub(crate) quota: Quota,
    pub(crate) gossiper: Gossiper,
    pub(crate) replicator: Replicator,
    pub(crate) finder: Finder,
    pub(crate) assessor: Assessor,
    pub(crate) sharing: Arc<Sharing>,
}

impl Departure {
    pub(crate) async fn leave(
        &self,
        force: bool,
        timeout: Option<Duration>,
        job: &Job,
    ) -> Result<()> {
        self.roster.check_membership()?;
        if let Some(message) = self.what_it_strands().filter(|_| !force) {
            return Err(Error::Reported { exit: Exit::Failed, message });
        }
        self.gossiper.ping_members().await;
        let (_leaving, store) = (self.quota.leave(), &self.storage.store);
        let (started, total) = (Instant::now(), store.used());
        let (mut left, mut moved) = (total, started);
        loop {
            job.report(Phase::Leaving, total.saturating_sub(store.used()), Some(total))?;
            if store.used() < left {
                (left, moved) = (store.used(), Instant::now());
            }
            let (obstacle, patience) = self.blocking(Self::reason_to_stay).await?;
            let Some(obstacle) = obstacle else { break };
            let given_up =
                timeout.map_or(moved.elapsed() > patience, |timeout| started.elapsed() > timeout);
            match (given_up, force) {
                (true, true) => break,
                (true, false) => return Err(Error::CannotLeave(obstacle)),
                (false, _) => runtime::sleep(Duration::from_millis(200)).await,
            }
        }
        self.finder.hand_over().await;
        self.blocking(|this| this.roster.commit(nines_gossip::Gossip::leave)).await??;
        // A member that has heard the news shuts this one out.
        let others = || {
            self.roster
                .peers()
                .into_iter()
                .filter(|peer| peer.is_online() && peer.id != self.roster.me())
        };
        let heard = async {
            while let Some(peer) = others().next()
                && self.net.ask::<()>(peer.id, &Request::Ping).await.is_ok()
            {
                runtime::sleep(Duration::from_millis(50)).await;
            }
        };
        let _ = runtime::timeout(LEAVE_PATIENCE, heard).await;
        Ok(())
    }

    /// What no wait can mend.
    fn what_it_strands(&self) -> Option<String> {
        let (charter, me) = (self.roster.charter(), self.roster.me());
        let is_admin = |member| charter.standing(member) == nines_gossip::Standing::Admin;
        let mut others = charter.members().filter(|&member| member != me).peekable();
        if is_admin(me) && others.peek().is_some() && !others.any(is_admin) {
            return Some("this is the last admin, and nobody could invite or remove after it; make another with `nines members promote MEMBER`, or leave anyway with --force".into());
        }
        if let Some(why) = self.sharing.what_leaving_strands() {
            return Some(why);
        }
        let count = self.catalog.snapshots().len();
        (count > 0).then(|| format!(
            "this member's snapshots, {count} of them, cannot be restored or freed once it has left; restore what you need and `nines forget` them, or leave with --force and take them over later with `nines recover --invite`"
        ))
    }

    /// What would be lost if this member left now, and how long a wait may yet change that.
    fn reason_to_stay(&self) -> Result<(Option<String>, Duration)> {
        let (view, storage) = (self.locator.view(), &self.storage);
        let (mut reason, mut moving, mut patience) = (None, false, LEAVE_PATIENCE);
        for entry in
            storage.ledger.entries().iter().filter(|entry| storage.store.width(entry.blob.id) > 0)
        {
            let placement = view.placement(entry.blob.id);
            let step = self.replicator.refusals.hand_over(&view, entry, &placement);
            patience = if step == HandOver::Drop { CONFIRMING_PATIENCE } else { patience };
            moving |= matches!(step, HandOver::Push(_))
                && view.community.assess(&placement, view.target(None)).available();
            reason =
                Some(format!("{} fragments here have nowhere else to go", storage.store.count()));
        }
        for item in self.catalog.items().iter() {
            let standing = self.assessor.standing(&view, item)?;
            let blobs = self.catalog.parts(item)?.map_or(vec![item.root], |it| it.blobs);
            if !standing.survives && blobs.iter().any(|blob| storage.hoard.claims(blob.id)) {
                moving |= standing.state == State::Spreading;
                reason = Some(format!(
                    "{:?} is only on this machine",
                    String::from_utf8_lossy(&item.about.name)
                ));
            }
        }
        Ok((reason, if moving { Duration::MAX } else { patience }))
    }
}
