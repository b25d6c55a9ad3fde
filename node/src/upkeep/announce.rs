//! Tells holders what this member has signed: at once, or by a letter that waits for one that is off.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::future::join_all;
use nines_gossip::{MAX_LETTER_BYTES, MemberId};
use nines_index::BlobProbe;

use super::reconcile::Reconciler;
use crate::error::Result;
use crate::proto::contract::Contract;
use crate::proto::wire::{self, LETTER_LEN, PAGE_LEN, Request};
use crate::runtime::blocking;

/// Up to this many members, it is cheap to tell or ask them all, since their filters may be behind.
pub(crate) const FEW_MEMBERS: usize = 16;

type Words = (Vec<Contract>, Vec<Contract>);

impl Reconciler {
    /// Tells those who have these blobs. If the contracts `revive` withdrawn rows, which no filter
    /// shows, it tells all who are online too. Among few members those then hear withdrawals as well.
    pub(crate) async fn announce(&self, contracts: Vec<Contract>, revive: bool) {
        if contracts.is_empty() {
            return;
        }
        let this = self.clone();
        let (by_member, is_owed) = blocking(move || this.address(contracts, revive)).await;
        let is_owed = &is_owed;
        let tell = async |(holder, (mut contracts, extra)): (MemberId, (Vec<_>, Vec<_>))| {
            let is_online = self.roster.is_online(holder);
            contracts.extend(extra.into_iter().filter(|_| is_online));
            if !is_online || self.notify(holder, &contracts).await.is_err() {
                let this = self.clone();
                let posted = blocking(move || this.post(holder, &contracts)).await;
                posted.unwrap_or_else(|error| tracing::warn!("{error}"));
            } else if is_owed.contains(&holder) {
                // It is back, and must count at once. If this fails, the next comparison tells it.
                let _ = self.pay(holder).await;
            }
        };
        join_all(by_member.into_iter().map(tell)).await;
    }

    /// For each member, the contracts that it must hear and those that it may have a use for. Then the
    /// members that are owed earlier words.
    fn address(
        &self,
        contracts: Vec<Contract>,
        revive: bool,
    ) -> (BTreeMap<MemberId, Words>, BTreeSet<MemberId>) {
        let (view, mut by_member) = (self.locator.view(), BTreeMap::<_, (Vec<_>, Vec<_>)>::new());
        let owed = self.storage.ledger.owed().unwrap_or_default();
        let owed = BTreeSet::from_iter(owed.into_iter().map(|(blob, holder, _)| (blob, holder)));
        let is_small = revive && view.peers.len() <= FEW_MEMBERS;
        for contract in contracts {
            let blob = contract.blob.id;
            let holders =
                BTreeSet::from_iter(view.members_of(&view.placement(blob)).map(|it| it.id));
            for peer in view.peers.iter().filter(|peer| peer.id != self.roster.me()) {
                if holders.contains(&peer.id) || owed.contains(&(blob, peer.id)) {
                    by_member.entry(peer.id).or_default().0.push(contract.clone());
                } else if peer.is_online() && (is_small || revive && contract.terms.is_some()) {
                    by_member.entry(peer.id).or_default().1.push(contract.clone());
                }
            }
        }
        (by_member, owed.into_iter().map(|(_, holder)| holder).collect())
    }

    /// What this member withdraws, its predecessors withdraw too.
    pub(crate) async fn notify(&self, holder: MemberId, contracts: &[Contract]) -> Result<()> {
        let is_end = |it: &&Contract| it.terms.is_none() && it.publisher == self.roster.me();
        let (ends, mut all) = (Vec::from_iter(contracts.iter().filter(is_end)), contracts.to_vec());
        for old in self.catalog.predecessors().iter().map(|secret| secret.identity()) {
            all.extend(ends.iter().map(|it| Contract::sign(&old, it.blob, it.sequence, None)));
        }
        for page in all.chunks(PAGE_LEN) {
            let request = Request::Notify { contracts: page.to_vec() };
            self.net.ask::<()>(holder, &request).await.map_err(self.locator.blame(holder))?;
        }
        if ends.is_empty() {
            return Ok(());
        }
        // Its filter still shows them, and a new publish of the same bytes must not rely on that.
        ends.iter().for_each(|end| self.locator.saw(end.blob.id, holder, None));
        // It keeps what another has published too. That is seldom so, and then it is all of an item.
        for end in &ends {
            if !self.locator.ask(holder, end.blob.id).await.is_ok_and(|it| it.claim().is_some()) {
                break;
            }
        }
        let (ledger, ended) =
            (self.storage.ledger.clone(), Vec::from_iter(ends.iter().map(|it| (it.blob.id, None))));
        blocking(move || ledger.file_receipts(holder, &ended)).await
    }

    /// This member's last words that a holder has not heard.
    fn owed_to(&self, holder: MemberId) -> Result<Vec<Contract>> {
        let ledger = &self.storage.ledger;
        let owed = ledger.owed()?.into_iter().filter(|&(_, to, _)| to == holder);
        ledger.contracts(owed.map(|(blob, ..)| (blob, self.roster.me())))
    }

    /// A letter replaces the one before, so each has the last word on all that is owed.
    pub(crate) fn post(&self, holder: MemberId, contracts: &[Contract]) -> Result<()> {
        self.storage.ledger.owe(holder, contracts)?;
        for end in contracts.iter().filter(|contract| contract.terms.is_none()) {
            self.locator.discount(end.blob.id, holder);
        }
        let (mut words, mut room) = (self.owed_to(holder)?, MAX_LETTER_BYTES - 8);
        words.truncate(LETTER_LEN);
        words.retain(|it| {
            room.checked_sub(wire::encode(it).len()).map(|left| room = left).is_some()
        });
        self.roster.post(holder, wire::encode(&wire::Letter::Contracts(words)))
    }

    /// Tells a holder that is back all that it is owed, and counts on its rows again.
    pub(super) async fn pay(&self, holder: MemberId) -> Result<()> {
        let this = self.clone();
        let words = blocking(move || this.owed_to(holder)).await?;
        if words.is_empty() {
            return Ok(());
        }
        self.notify(holder, &words).await?;
        let filter = self.roster.holdings(holder).unwrap_or_default();
        for blob in words.iter().filter(|it| it.terms.is_some()).map(|it| it.blob.id) {
            self.locator.saw(blob, holder, filter.claim(&BlobProbe::new(blob.as_bytes())));
        }
        let (ledger, blobs) =
            (self.storage.ledger.clone(), Vec::from_iter(words.iter().map(|it| it.blob.id)));
        blocking(move || ledger.owe_no_more(holder, &blobs)).await
    }

    /// Rows that a withdrawal is on its way to do not count, after a restart either.
    pub(super) async fn discount_owed(&self) -> Result<()> {
        let Self { locator, roster, storage, .. } = self.clone();
        blocking(move || {
            for (blob, holder, was_withdrawn) in storage.ledger.owed()? {
                if !roster.is_member(holder) {
                    storage.ledger.owe_no_more(holder, &[blob])?;
                } else if was_withdrawn {
                    locator.discount(blob, holder);
                }
            }
            Ok(())
        })
        .await
    }
}
