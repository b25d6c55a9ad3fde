//! Carries a deck from one member to another, a sheet at a time. A deal that is cut off resumes.

use std::time::Duration;

use nines_gossip::MemberId;

use super::deck::{MAX_SHEET_LEN, Sheet};
use super::index::Deck;
use super::{Finder, indexer};
use crate::error::{Error, Fault, Refusal, Result};
use crate::net::stream::Stream;
use crate::proto::cards::CardSetId;
use crate::proto::contract::Contract;
use crate::proto::link::Form;
use crate::proto::wire::Request;
use crate::runtime::blocking;

/// How long a keeper may take over one sheet, as it does when its filter must be built again.
const SHEET_TIME: Duration = Duration::from_secs(120);
/// Bytes of the disk that cards leave free, so that the node itself can go on working.
const DISK_RESERVE: u64 = 32 << 20;

impl Finder {
    /// Gives a member the sheets that it lacks of a deck.
    pub(super) async fn offer(&self, member: MemberId, deck: CardSetId) -> Result<()> {
        let (index, blame) = (self.index.clone(), self.locator.blame(member));
        let deck = index.deck(deck).ok_or(Error::Cancelled)?;
        let request =
            Request::OfferCards { contract: blocking(move || index.contract(&deck)).await? };
        let (mut wanted, mut stream): (Option<u32>, _) =
            self.net.open(member, &request).await.map_err(&blame)?;
        stream.run_in_background();
        stream.allow(SHEET_TIME);
        while let Some(number) = wanted {
            self.priority.yield_to_fetches().await;
            let index = self.index.clone();
            let sheet = blocking(move || index.sheet(&deck, number)).await?;
            let sent = async {
                stream.send(&(sheet.len() as u32)).await?;
                stream.write(sheet.into()).await?;
                let next: Option<u32> = stream.answer().await?;
                next.is_none_or(|next| next > number).then_some(next).ok_or(Fault::Garbled)
            };
            wanted = sent.await.map_err(&blame)?;
        }
        Ok(())
    }

    /// Takes the deck of an item that has rows here.
    pub(crate) async fn take(&self, contract: Contract, stream: &mut Stream) -> Result<(), Fault> {
        let (finder, offered, id) = (self.clone(), contract.clone(), CardSetId::of(&contract));
        let form = blocking(move || finder.screen(offered)).await?;
        let mut deck = self.index.deck(id);
        while deck.is_none_or(|deck| !deck.complete) {
            let number = deck.map_or(0, |deck| deck.sheets);
            stream.grant(&Some(number)).await?;
            let len = stream.receive::<u32>(size_of::<u64>()).await? as usize;
            let mut sheet = vec![0; (len <= MAX_SHEET_LEN).then_some(len).ok_or(Refusal::Invalid)?];
            stream.read(&mut sheet, &0.into()).await?;
            self.priority.yield_to_fetches().await;
            let _seat = self.taking.acquire().await;
            let (finder, contract) = (self.clone(), contract.clone());
            deck = Some(blocking(move || finder.keep(&contract, form, number, sheet)).await?);
        }
        self.advertise();
        stream.grant(&None::<u32>).await
    }

    fn screen(&self, contract: Contract) -> Result<Form, Refusal> {
        let (storage, roster, id) = (&self.storage, &self.roster, CardSetId::of(&contract));
        let valid = id.publisher != roster.me() && roster.was_admitted(id.publisher);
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

    fn keep(
        &self,
        contract: &Contract,
        form: Form,
        number: u32,
        sheet: Vec<u8>,
    ) -> Result<Deck, Refusal> {
        let id = CardSetId::of(contract);
        let sheet = Sheet::open(sheet, id).filter(|sheet| sheet.number == number);
        let sheet = sheet.ok_or(Refusal::Invalid)?;
        self.is_in_force(id).then_some(()).ok_or(Refusal::Missing)?;
        let fits = self.storage.store.free_disk()? >= DISK_RESERVE + sheet.cost();
        fits.then_some(()).ok_or(Refusal::Full)?;
        let quota = self.quota.get();
        self.index.add(contract, form, &sheet, Some(quota))?.ok_or(Refusal::Full)
    }
}
