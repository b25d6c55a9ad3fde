//! Notices: small words that members leave for each other, and that outlast their absence.
//!
//! A notice is the label of a contract for a *slot*, a blob whose bytes follow from its topic and its
//! author. So any holder keeps it, whatever its release, a newer one replaces it, and a reader knows
//! whom to ask. Readers that are online are told at once.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::{self, StreamExt};
use nines_codec::{BlobId, BlobRef};
use nines_gossip::MemberId;
use nines_index::BlobProbe;
use nines_policy::Nines;
use parking_lot::Mutex;

use crate::catalog::Catalog;
use crate::directory::{Locator, View};
use crate::error::{Fault, Refusal, Result};
use crate::proto::contract::{Contract, Label};
use crate::proto::folder::{self, FolderId, Notice, Topic};
use crate::roster::{Peer, Roster};
use crate::runtime::{Instant, Signal, blocking};
use crate::storage::Storage;
use crate::upkeep::announce::FEW_MEMBERS;
use crate::upkeep::reconcile::Reconciler;

/// How long an answer stands while nothing changes on the member that gave it.
const ANSWER_LIFE: Duration = Duration::from_secs(86_400);
const AT_ONCE: usize = 32;

/// A handle on the notices that this member reads and writes.
#[derive(Clone)]
pub(crate) struct Board {
    pub(crate) locator: Locator,
    pub(crate) roster: Roster,
    pub(crate) storage: Storage,
    pub(crate) catalog: Catalog,
    pub(crate) reconciler: Reconciler,
    pub(crate) notes: Arc<Mutex<Notes>>,
    /// Fires when a newer notice has come, or others are to be read.
    pub(crate) changed: Signal,
}

#[derive(Default)]
pub(crate) struct Notes {
    /// The slots that are read, with their authors, by the folder that they are read for.
    watched: BTreeMap<FolderId, BTreeMap<BlobId, MemberId>>,
    latest: BTreeMap<BlobId, Contract>,
    /// When a member last answered about a slot, and what it stored and published then.
    asked: BTreeMap<(BlobId, MemberId), (Instant, u64, u64)>,
    posted: BTreeMap<BlobId, Post>,
}

struct Post {
    folder: FolderId,
    contract: Contract,
    readers: Vec<MemberId>,
    /// The holders that have it, and with false those that it waits for in a letter.
    told: BTreeMap<MemberId, bool>,
    /// The other readers that have it. One that gets rows later may get an older notice with them.
    reached: BTreeSet<MemberId>,
}

pub(super) fn slot(topic: Topic, author: MemberId) -> BlobRef {
    BlobRef::of(&topic.slot(author))
}

impl Board {
    /// Says which slots are read for a folder from now on.
    pub(super) fn watch(&self, folder: FolderId, slots: impl Iterator<Item = (Topic, MemberId)>) {
        let slots = BTreeMap::from_iter(slots.map(|(topic, by)| (slot(topic, by).id, by)));
        if self.notes.lock().watched.insert(folder, slots.clone()) != Some(slots) {
            self.changed.notify();
        }
    }

    /// Stops telling others of this member's notice on a folder.
    pub(super) fn retract(&self, folder: FolderId) {
        self.notes.lock().posted.retain(|_, post| post.folder != folder);
    }

    /// Likewise for its offers to those who get none any more.
    pub(super) fn retract_offers_but(&self, slots: &BTreeSet<BlobRef>) {
        let is_kept =
            |post: &Post| post.folder != FolderId::OFFERS || slots.contains(&post.contract.blob);
        self.notes.lock().posted.retain(|_, post| is_kept(post));
    }

    pub(super) fn latest(&self, topic: Topic, author: MemberId) -> Option<Contract> {
        self.notes.lock().latest.get(&slot(topic, author).id).cloned()
    }

    /// Takes note of the notices among contracts that a member has sent.
    pub(crate) fn hear(&self, contracts: &[Contract]) {
        let mut notes = self.notes.lock();
        for new in contracts.iter().filter(|it| matches!(it.label(), Some(Label::Notice(_)))) {
            let is_read = |slots: &BTreeMap<_, _>| slots.get(&new.blob.id) == Some(&new.publisher);
            if notes.watched.values().any(is_read)
                && notes.latest.get(&new.blob.id).is_none_or(|old| old.sequence < new.sequence)
            {
                notes.latest.insert(new.blob.id, new.clone());
                self.changed.notify();
            }
        }
    }

    /// Signs a notice, which the next [`Board::tell`] sends. It blocks.
    pub(super) fn post(
        &self,
        (topic, readers): (Topic, Vec<MemberId>),
        (key, notice): (&[u8; 32], &Notice),
        terms: (FolderId, Option<Nines>),
    ) -> Result<()> {
        let (Storage { ledger, me, .. }, folder) = (&self.storage, terms.0);
        let (blob, label) = (slot(topic, me.id()), Label::Notice(folder::sealed(key, notice)));
        self.catalog.add_needs(folder, &[blob])?;
        self.storage.hoard_small(&topic.slot(me.id()))?;
        self.catalog.sign_for(terms, [(blob, label)].into_iter())?;
        let Some(contract) = ledger.contract(blob.id, me.id())? else { return Ok(()) };
        let mut notes = self.notes.lock();
        let old = notes.posted.remove(&blob.id);
        let old = old.filter(|old| old.contract.sequence == contract.sequence);
        let (told, reached) = old.map(|old| (old.told, old.reached)).unwrap_or_default();
        notes.posted.insert(blob.id, Post { folder, contract, readers, told, reached });
        Ok(())
    }

    /// Whether the last word on a slot is the one that was posted here, and not another life's.
    pub(super) fn is_posted(&self, blob: BlobId) -> bool {
        let signed = self.storage.ledger.entry(blob, self.roster.me()).map(|it| it.sequence);
        self.notes.lock().posted.get(&blob).is_some_and(|it| Some(it.contract.sequence) == signed)
    }

    /// Whether a member that keeps rows of each of a folder's slots has the notice as it is now.
    pub(crate) fn is_told(&self, folder: FolderId) -> bool {
        let (view, notes) = (self.locator.view(), self.notes.lock());
        notes.posted.iter().filter(|(_, post)| post.folder == folder).all(|(&blob, post)| {
            view.members_of(&view.placement(blob)).any(|it| post.told.get(&it.id) == Some(&true))
        })
    }

    /// Sends this member's notices to those of their holders and readers that lack them.
    pub(crate) async fn tell(&self) {
        if self.notes.lock().posted.is_empty() {
            return;
        }
        let (view, mut words) = (self.locator.view(), BTreeMap::<_, Vec<_>>::new());
        for (&blob, post) in &self.notes.lock().posted {
            let holders =
                BTreeSet::from_iter(view.members_of(&view.placement(blob)).map(|it| it.id));
            let is_due = |peer: &&Peer| match (post.told.get(&peer.id), peer.is_online()) {
                (Some(true), _) | (Some(false), false) => false,
                _ if holders.contains(&peer.id) => true,
                (_, is_online) => {
                    is_online && post.readers.contains(&peer.id) && !post.reached.contains(&peer.id)
                }
            };
            for peer in view.peers.iter().filter(|it| it.id != self.roster.me()).filter(is_due) {
                let is_holder = holders.contains(&peer.id);
                words.entry(peer.id).or_default().push((post.contract.clone(), is_holder));
            }
        }
        let tell = |(member, words): (MemberId, Vec<(Contract, bool)>)| {
            let this = self.clone();
            async move {
                let contracts = Vec::from_iter(words.iter().map(|(contract, _)| contract.clone()));
                let is_online = this.roster.is_online(member);
                let is_told = is_online && this.reconciler.notify(member, &contracts).await.is_ok();
                if !is_told && words.iter().any(|(_, is_holder)| *is_holder) {
                    let reconciler = this.reconciler.clone();
                    let posted = blocking(move || reconciler.post(member, &contracts)).await;
                    posted.unwrap_or_else(|error| tracing::warn!("{error}"));
                }
                for (contract, is_holder) in words {
                    let mut notes = this.notes.lock();
                    let post = notes.posted.get_mut(&contract.blob.id);
                    if let Some(post) = post.filter(|it| it.contract.sequence == contract.sequence)
                    {
                        if is_holder {
                            post.told.insert(member, is_told);
                        } else if is_told {
                            post.reached.insert(member);
                        }
                    }
                }
            }
        };
        stream::iter(words).map(tell).buffer_unordered(AT_ONCE).count().await;
    }

    /// Asks for the notices that may have changed. For a folder that is named, it asks all who may
    /// know. It is false if one of them did not answer.
    pub(super) async fn ask(&self, thoroughly: Option<FolderId>) -> bool {
        let questions = self.questions(thoroughly);
        let ask = |(blob, member, state): (BlobId, MemberId, (u64, u64))| {
            let this = self.clone();
            async move {
                let answer = match this.locator.ask(member, blob).await {
                    Ok(found) => found.holding.contracts,
                    Err(Fault::Refused(Refusal::Missing)) => Vec::new(),
                    Err(_) => return (!this.roster.is_online(member)).then(Vec::new),
                };
                this.notes.lock().asked.insert((blob, member), (Instant::now(), state.0, state.1));
                Some(answer)
            }
        };
        let answers: Vec<_> =
            stream::iter(questions).map(ask).buffer_unordered(AT_ONCE).collect().await;
        // They are heard together, since one may say that the author of another has been taken off.
        self.hear(&Vec::from_iter(answers.iter().flatten().flatten().cloned()));
        answers.iter().all(Option::is_some)
    }

    fn questions(&self, thoroughly: Option<FolderId>) -> Vec<(BlobId, MemberId, (u64, u64))> {
        let (peers, me) = (self.roster.peers(), self.roster.me());
        let by_id = BTreeMap::from_iter(peers.iter().map(|peer| (peer.id, peer)));
        let (mut view, mut notes, mut questions) = (None::<View>, self.notes.lock(), Vec::new());
        notes.asked.retain(|(_, member), (time, ..)| {
            time.elapsed() < ANSWER_LIFE && by_id.get(member).is_some_and(|it| it.is_online())
        });
        for (&folder, slots) in &notes.watched {
            let is_thorough = thoroughly == Some(folder);
            let asks_all = is_thorough && peers.len() <= FEW_MEMBERS;
            for (&blob, &author) in slots {
                let (probe, author) = (BlobProbe::new(blob.as_bytes()), by_id.get(&author));
                // An author hoards its slots. Most members offer nothing, and this rules them out.
                let has_none = author.is_some_and(|it| it.holdings.claim(&probe).is_none());
                let is_rare = folder == FolderId::OFFERS && peers.len() > FEW_MEMBERS;
                if has_none && is_rare {
                    continue;
                }
                let speaks = author.filter(|it| it.is_online() && it.id != me && !has_none);
                let asked = match speaks {
                    _ if asks_all => peers.iter().collect(),
                    Some(&author) if !is_thorough => vec![author],
                    _ if peers.len() <= FEW_MEMBERS => {
                        peers.iter().filter(|it| it.holdings.claim(&probe).is_some()).collect()
                    }
                    _ => {
                        let view = view.get_or_insert_with(|| self.locator.view());
                        let holders = view.members_of(&view.placement(blob)).map(|it| it.id);
                        Vec::from_iter(holders.filter_map(|id| by_id.get(&id).copied()))
                    }
                };
                for peer in asked.into_iter().filter(|it| it.is_online()) {
                    let state = (peer.record.used, peer.record.published);
                    let last = notes.asked.get(&(blob, peer.id)).map(|it| (it.1, it.2));
                    questions.extend(
                        (is_thorough || last != Some(state)).then_some((blob, peer.id, state)),
                    );
                }
            }
        }
        questions
    }
}
