//! Carries each folder's [`Share`] from its owner to its members, sealed to each.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use nines_codec::BlobRef;
use nines_gossip::{MemberId, Signed};
use parking_lot::Mutex;

use super::board::{Board, slot};
use crate::catalog::Catalog;
use crate::error::Result;
use crate::fetch::Fetcher;
use crate::home::secret::Secret;
use crate::proto::contract::Label;
use crate::proto::folder::{
    self, FolderId, MAX_KEYS, Notice, Offers, Role, Share, Succession, Topic,
};
use crate::roster::Roster;
use crate::storage::Storage;
use crate::storage::db::Db;

/// In the database.
const HEARD: &str = "folder-offers";
/// Seals the offers to everyone, which are no secret.
const PUBLIC_KEY: [u8; 32] = [0; 32];
/// Bytes of one member's offers.
const MAX_LEN: u64 = 8 << 20;

/// By their author, and by whether they are for everyone.
type Heard = BTreeMap<(MemberId, bool), (BlobRef, Offers)>;

/// A handle on the offers. Its calls block, in a [`job`](crate::runtime::job).
#[derive(Clone)]
pub(crate) struct Offering {
    pub(crate) roster: Roster,
    pub(crate) storage: Storage,
    pub(crate) catalog: Catalog,
    pub(crate) fetcher: Fetcher,
    pub(crate) board: Board,
    pub(crate) secret: Secret,
    pub(crate) db: Db,
    /// The offers that this member last posted. It is held while any share changes.
    pub(crate) posted: Arc<Mutex<BTreeMap<Option<MemberId>, Offers>>>,
}

impl Offering {
    fn heard(&self) -> Result<Heard> {
        Ok(self.db.get(HEARD)?.unwrap_or_default())
    }

    fn key(&self, other: Option<MemberId>) -> Option<[u8; 32]> {
        other.map_or(Some(PUBLIC_KEY), |other| self.secret.pair_key(other))
    }

    fn others(&self) -> Vec<MemberId> {
        self.roster.charter().members().filter(|&it| it != self.roster.me()).collect()
    }

    /// Has the board read what each member offers this one, and everyone.
    pub(super) fn watch(&self) {
        let topics = [Some(self.roster.me()), None].map(Topic::Offers);
        let slots = self.others().into_iter().flat_map(|by| topics.map(|topic| (topic, by)));
        self.board.watch(FolderId::OFFERS, slots);
    }

    /// The offers that the board has heard of, and that have not been read.
    pub(super) fn unread(&self) -> Result<Vec<((MemberId, bool), BlobRef)>> {
        let (heard, mut unread) = (self.heard()?, Vec::new());
        for (author, is_public) in
            self.others().into_iter().flat_map(|it| [(it, false), (it, true)])
        {
            let topic = Topic::Offers((!is_public).then_some(self.roster.me()));
            let read = |it: crate::proto::contract::Contract| {
                it.notice(&self.key((!is_public).then_some(author))?)
            };
            if let Some(Notice::Offers(blob)) = self.board.latest(topic, author).and_then(read)
                && heard.get(&(author, is_public)).is_none_or(|(known, _)| *known != blob)
                && blob.size <= MAX_LEN
            {
                unread.push(((author, is_public), blob));
            }
        }
        Ok(unread)
    }

    /// Reads one member's offers. What an out-of-date machine of it says takes nothing back.
    pub(super) fn read(&self, (author, is_public): (MemberId, bool), blob: BlobRef) -> Result<()> {
        let mut bytes = Vec::new();
        let mut reader = crate::fetch::reader::Blobs::new(&self.fetcher).reader(blob, 0..blob.size);
        std::io::Read::read_to_end(&mut reader, &mut bytes)?;
        let key = self.key((!is_public).then_some(author));
        let mut offers: Offers =
            key.and_then(|key| folder::opened(&key, &bytes)).unwrap_or_default();
        offers.shares.retain(|share| share.owner == author && share.is_within_limits());
        offers.successions.retain(|it| it.open().is_ok_and(|Succession(heir)| heir == author));
        let (_posted, mut heard) = (self.posted.lock(), self.heard()?);
        for old in heard.remove(&(author, is_public)).into_iter().flat_map(|it| it.1.shares) {
            let same = offers.shares.iter_mut().filter(|it| it.id() == old.id());
            same.for_each(|it| it.join_within_limits(&old));
        }
        heard.insert((author, is_public), (blob, offers));
        self.db.set(HEARD, &heard)
    }

    /// Each member that is gone, with one that has taken its data over.
    fn heirs(&self, heard: &Heard) -> BTreeSet<(MemberId, MemberId)> {
        let theirs = heard.iter().flat_map(|(&(heir, _), (_, offers))| {
            offers.successions.iter().map(move |it| (it.signer(), heir))
        });
        let own = self.catalog.predecessors().into_iter();
        let all = theirs.chain(own.map(|old| (old.identity().id(), self.roster.me())));
        all.filter(|&(old, new)| !self.roster.is_member(old) && self.roster.is_member(new))
            .collect()
    }

    /// Every folder that this member owns, has joined or has been offered.
    pub(crate) fn shares(&self) -> Result<BTreeMap<FolderId, Share>> {
        let (heard, mut shares) = (self.heard()?, self.catalog.shares());
        let heirs = self.heirs(&heard);
        for share in heard.into_values().flat_map(|(_, offers)| offers.shares) {
            let is_founders = share.owner == share.founder && self.roster.is_member(share.owner);
            if is_founders || heirs.contains(&(share.founder, share.owner)) {
                let known = shares.entry(share.id());
                known.and_modify(|known| known.join_within_limits(&share)).or_insert(share);
            }
        }
        Ok(shares)
    }

    /// Changes a folder that this member owns, and gives it the keys that it then needs.
    pub(crate) fn revise(
        &self,
        mut share: Share,
        change: impl FnOnce(&mut Share) -> Result<()>,
    ) -> Result<Share> {
        let _posted = self.posted.lock();
        self.catalog.shares().get(&share.id()).inspect(|known| share.join(known));
        change(&mut share)?;
        let (id, epochs) = (share.id(), share.keys.len()..share.epochs().min(MAX_KEYS));
        share.keys.extend(epochs.map(|epoch| self.secret.folder_key(id.0.as_bytes(), epoch)));
        self.catalog.note_share(&share).map(|()| share)
    }

    /// Takes news of joined folders into the catalog. Of this member's own, it takes off those who
    /// have left the community, and gives their places to their successors.
    pub(super) fn follow(&self) -> Result<()> {
        let (known, me) = (self.catalog.shares(), self.roster.me());
        if known.is_empty() || !self.roster.is_member(me) {
            return Ok(());
        }
        let heirs = self.heirs(&self.heard()?);
        for share in self.shares()?.into_values().filter(|it| known.contains_key(&it.id())) {
            if share.owner != me && !heirs.contains(&(share.owner, me)) {
                self.catalog.note_share(&share)?;
                continue;
            }
            self.revise(share, |share| {
                share.owner = me;
                for (member, grant) in share.grants.clone() {
                    let is_gone =
                        self.roster.was_admitted(member) && !self.roster.is_member(member);
                    if is_gone && grant.role != Role::None {
                        share.grant(member, Role::None);
                        share.grants.entry(member).and_modify(|it| it.bequest = grant.role);
                    }
                }
                for (old, heir) in &heirs {
                    let bequest = share.grants.get(old).map(|it| it.bequest).unwrap_or_default();
                    if bequest != Role::None && !share.grants.contains_key(heir) {
                        share.grant(*heir, bequest);
                    }
                }
                Ok(())
            })?;
        }
        Ok(())
    }

    /// What this member has to say to each other, and to everyone.
    fn own_offers(&self) -> BTreeMap<Option<MemberId>, Offers> {
        let (me, mut all) = (self.roster.me(), BTreeMap::<_, Offers>::new());
        for share in self.catalog.shares().into_values().filter(|share| share.owner == me) {
            let named = share.grants.keys().filter(|&&it| it != me && self.roster.is_member(it));
            for to in named.copied().map(Some).chain(share.is_public.then_some(None)) {
                let is_off = share.is_ended || to.is_some_and(|it| share.role(it) == Role::None);
                let keys = if is_off { Vec::new() } else { share.keys.clone() };
                all.entry(to).or_default().shares.push(Share { keys, ..share.clone() });
            }
        }
        for old in self.catalog.predecessors() {
            let succession = Signed::sign(&old.identity(), &Succession(me));
            all.entry(None).or_default().successions.push(succession);
        }
        all
    }

    /// Posts this member's offers, if they have changed.
    pub(super) fn post(&self) -> Result<()> {
        let (mut posted, me) = (self.posted.lock(), self.roster.me());
        if self.catalog.shares().is_empty() || !self.roster.is_member(me) {
            return Ok(());
        }
        let (offers, terms) = (self.own_offers(), (FolderId::OFFERS, None));
        let is_there = |&to: &Option<_>| self.board.is_posted(slot(Topic::Offers(to), me).id);
        if !offers.is_empty() && *posted == offers && offers.keys().all(is_there) {
            return Ok(());
        }
        let mut needs = BTreeSet::new();
        for (&to, offers) in &offers {
            let Some(key) = self.key(to) else { continue };
            let bytes = folder::sealed(&key, offers);
            let blob = BlobRef::of(&bytes);
            self.catalog.add_needs(FolderId::OFFERS, &[blob])?;
            self.storage.hoard_small(&bytes)?;
            self.catalog.sign_for(terms, [(blob, Label::Part)].into_iter())?;
            let readers = to.map_or_else(|| self.others(), |to| vec![to]);
            self.board.post((Topic::Offers(to), readers), (&key, &Notice::Offers(blob)), terms)?;
            needs.extend([blob, slot(Topic::Offers(to), me)]);
        }
        *posted = offers;
        self.board.retract_offers_but(&needs);
        self.catalog.set_needs(FolderId::OFFERS, &needs, [].into_iter())
    }
}
