//! Sends a card set from one member to another, a page at a time. A transfer that is cut off
//! resumes at the first page that is missing.

use std::time::Duration;

use nines_gossip::MemberId;

use super::index::CardSet;
use super::pages::{CardPage, MAX_PAGE_LEN};
use super::{Finder, indexer};
use crate::error::{Error, Fault, Refusal, Result};
use crate::net::stream::Stream;
use crate::proto::cards::CardSetId;
use crate::proto::contract::Contract;
use crate::proto::link::Form;
use crate::proto::wire::Request;
use crate::runtime::blocking;

/// How long the receiver may take over one page. It can be slow when it must rebuild its words
/// filter.
const PAGE_TIMEOUT: Duration = Duration::from_secs(120);
/// Bytes of the disk that cards leave free, so that the node itself can go on working.
const DISK_RESERVE: u64 = 32 << 20;

impl Finder {
    /// Sends a member the pages that it lacks of a card set.
    pub(super) async fn offer(&self, member: MemberId, set: CardSetId) -> Result<()> {
        let (index, blame) = (self.index.clone(), self.locator.blame(member));
        let set = index.set(set).ok_or(Error::Cancelled)?;
        let request =
            Request::OfferCards { contract: blocking(move || index.contract(&set)).await? };
        let (mut wanted, mut stream): (Option<u32>, _) =
            self.net.open(member, &request).await.map_err(&blame)?;
        stream.run_in_background();
        stream.allow(PAGE_TIMEOUT);
        while let Some(number) = wanted {
            self.priority.yield_to_fetches().await;
            let index = self.index.clone();
            let page = blocking(move || index.page(&set, number)).await?;
            let sent = async {
                stream.send(&(page.len() as u32)).await?;
                stream.write(page.into()).await?;
                let next: Option<u32> = stream.answer().await?;
                next.is_none_or(|next| next > number).then_some(next).ok_or(Fault::Garbled)
            };
            wanted = sent.await.map_err(&blame)?;
        }
        Ok(())
    }

    /// Receives the card set of an item that this member has rows of.
    pub(crate) async fn take(&self, contract: Contract, stream: &mut Stream) -> Result<(), Fault> {
        let (finder, offered, id) = (self.clone(), contract.clone(), CardSetId::of(&contract));
        let form = blocking(move || finder.check_offer(offered)).await?;
        let mut set = self.index.set(id);
        while set.is_none_or(|set| !set.complete) {
            let number = set.map_or(0, |set| set.pages);
            stream.grant(&Some(number)).await?;
            let len = stream.receive::<u32>(size_of::<u64>()).await? as usize;
            let mut page = vec![0; (len <= MAX_PAGE_LEN).then_some(len).ok_or(Refusal::Invalid)?];
            stream.read(&mut page, &0.into()).await?;
            self.priority.yield_to_fetches().await;
            let _permit = self.taking.acquire().await;
            let (finder, contract) = (self.clone(), contract.clone());
            set = Some(blocking(move || finder.keep(&contract, form, number, page)).await?);
        }
        self.advertise();
        stream.grant(&None::<u32>).await
    }

    /// Accepts an offer only of a public item that this member has rows of, under a contract that
    /// is in force.
    fn check_offer(&self, contract: Contract) -> Result<Form, Refusal> {
        let (storage, roster, id) = (&self.storage, &self.roster, CardSetId::of(&contract));
        let valid = id.publisher != roster.me() && roster.keeps_for(id.publisher);
        let (form, _) = indexer::public(&contract).filter(|_| valid).ok_or(Refusal::Invalid)?;
        if storage
            .ledger
            .entry(id.root, id.publisher)
            .is_none_or(|entry| entry.sequence < id.sequence)
        {
            storage.apply_contracts(vec![contract])?;
        }
        let is_wanted = storage.rows(id.root).is_some() && self.is_in_force(id);
        (is_wanted && !self.index.is_outdated(id)).then_some(form).ok_or(Refusal::Missing)
    }

    /// Checks a page and stores it. Returns the card set as it then is.
    fn keep(
        &self,
        contract: &Contract,
        form: Form,
        number: u32,
        page: Vec<u8>,
    ) -> Result<CardSet, Refusal> {
        let id = CardSetId::of(contract);
        let page = CardPage::open(page, id).filter(|page| page.number == number);
        let page = page.ok_or(Refusal::Invalid)?;
        self.is_in_force(id).then_some(()).ok_or(Refusal::Missing)?;
        let fits = self.storage.store.free_disk()? >= DISK_RESERVE + page.cost();
        fits.then_some(()).ok_or(Refusal::Full)?;
        let quota = self.quota.get();
        self.index.add(contract, form, &page, Some(quota))?.ok_or(Refusal::Full)
    }
}
