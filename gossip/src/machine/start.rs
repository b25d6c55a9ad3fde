//! Creates the state machine by founding, joining or restoring, and saves the directory for the
//! next restore.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use nines_index::{Holdings, Words};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::own::Own;
use super::{Gossip, Peer};
use crate::charter::Action;
use crate::saved::{SaveKey, Saved};
use crate::state::MemberState;
use crate::{
    Application, Charter, Error, Identity, Mailbox, MemberId, Record, SYNCHRO_PEERS, Standing,
    Welcome,
};

/// What a member starts with. The `now` of later calls counts from this start.
#[derive(Clone, Debug)]
pub struct Setup {
    pub identity: Identity,
    pub record: Record,
    pub holdings: Holdings,
    pub words: Words,
    /// The time between rounds.
    pub interval: Duration,
    /// Fresh randomness, different at every start.
    pub seed: [u8; 32],
}

impl Gossip {
    /// Founds a community.
    pub fn found(setup: Setup) -> Result<Self, Error> {
        let nonce = crate::keys::hash("nines community nonce 1", &[&setup.seed]);
        let charter = Charter::found(&setup.identity, nonce);
        Self::join(setup, Welcome { charter, contacts: Vec::new(), name: None })
    }

    /// Joins or recovers. It fails unless the charter holds this member's own signature of the
    /// community's id, so a community that it never joined cannot pass for its own.
    pub fn join(setup: Setup, welcome: Welcome) -> Result<Self, Error> {
        let Welcome { charter, contacts, .. } = welcome;
        match charter.standing(setup.identity.id()) {
            Standing::Stranger => return Err(Error::Stranger),
            Standing::Removed | Standing::Left => return Err(Error::Gone),
            Standing::Member | Standing::Admin => {}
        }
        let mut this = Self::new(setup, charter.clone(), 0)?;
        charter.entries().for_each(|entry| this.save_entry(entry));
        this.outputs.push_back(SaveKey::Contacts.save(&Saved::Contacts(contacts.clone()), true));
        this.contacts = contacts.into_iter().collect();
        this.step(Duration::ZERO, |this| {
            this.follow_charter();
            this.reserve_counters();
            this.announce();
        });
        Ok(this)
    }

    /// Starts again from the values of every [`Output::Save`](crate::Output::Save), in any order.
    pub fn restore(
        setup: Setup,
        values: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<Self, Error> {
        let (mut own, mut entries, mut rest) = (None, Vec::new(), Vec::new());
        for value in values {
            match Saved::decode(value.as_ref())? {
                Some(Saved::Own { community, ceiling }) => own = Some((community, ceiling)),
                Some(Saved::Entry(entry)) => entries.push(entry),
                other => rest.extend(other),
            }
        }
        let (community, ceiling) = own.ok_or(Error::NotSaved)?;
        let mut charter = Charter::empty(community);
        let intact = entries.into_iter().filter_map(|entry| charter.check(vec![entry]).ok());
        charter.add(intact.flatten().collect());
        if charter.entries().next().is_none() {
            return Err(Error::NotSaved);
        }
        let mut this = Self::new(setup, charter, ceiling)?;
        this.step(Duration::ZERO, |this| {
            this.follow_charter();
            for saved in rest {
                // A damaged value is skipped: gossip fetches it again.
                this.load(saved).ok();
            }
            this.count_absences(Duration::ZERO);
            this.reserve_counters();
            this.announce();
        });
        Ok(this)
    }

    /// A community in which all are online and agree, founded by the first. The members share
    /// their verified records, so that a simulation of thousands starts quickly.
    pub fn converged(setups: Vec<Setup>) -> Result<Vec<Self>, Error> {
        let Some((founder, others)) = setups.split_first() else { return Ok(Vec::new()) };
        let seed = crate::keys::hash("nines community nonce 1", &[&founder.seed]);
        let mut charter = Charter::found(&founder.identity, seed);
        let invitation = charter.invitation(&seed, others.len() as u32, 0, false);
        let applications =
            others.iter().map(|s| Application::new(&s.identity, charter.community(), &seed));
        let actions = applications.map(Action::Admit).chain([invitation]);
        charter.add(actions.map(|action| charter.sign(&founder.identity, action)).collect());

        let all = setups.into_iter().map(|setup| Self::new(setup, charter.clone(), 0));
        let mut all = all.collect::<Result<Vec<_>, _>>()?;
        let online =
            |m: &Self| Peer { state: Some(m.own.state.clone()), online: true, ..Peer::default() };
        let peers: BTreeMap<_, _> = all.iter().map(|member| (member.me, online(member))).collect();
        for member in &mut all {
            member.peers = peers.clone();
            member.peers.remove(&member.me);
            member.mailbox.set_members(peers.keys().copied());
            member.settle_presence();
            // Stagger the rounds over the interval, as if the members had started at different
            // times.
            member.last_round = member.interval.mul_f64(member.rng.random());
        }
        Ok(all)
    }

    fn new(setup: Setup, charter: Charter, ceiling: u64) -> Result<Self, Error> {
        setup.record.validate()?;
        let mut rng = ChaCha8Rng::from_seed(setup.seed);
        let mut this = Self {
            me: setup.identity.id(),
            own: Own::new(&setup, rng.random(), ceiling),
            mailbox: Mailbox::new(setup.identity.clone(), charter.community(), SYNCHRO_PEERS),
            identity: setup.identity,
            rng,
            interval: Duration::ZERO,
            now: Duration::ZERO,
            charter,
            peers: BTreeMap::new(),
            contacts: BTreeMap::new(),
            presence: Default::default(),
            rumours: Default::default(),
            transfers: Default::default(),
            rounds: 0,
            last_round: Duration::ZERO,
            exchanges: 0,
            unsaved: BTreeSet::new(),
            absences_unsaved: false,
            stopped: false,
            outbox: BTreeMap::new(),
            outputs: VecDeque::new(),
        };
        this.set_interval(setup.interval);
        Ok(this)
    }

    fn load(&mut self, saved: Saved) -> Result<(), Error> {
        match saved {
            Saved::Own { .. } | Saved::Entry(_) => {}
            Saved::Record(update) => {
                if let Some(peer) = self.peers.get_mut(&update.header.signer()) {
                    peer.suspected = update.suspected;
                    peer.state = MemberState::apply(*update, None)?.map(Arc::new);
                }
            }
            Saved::Absences(absences) => {
                for (member, time) in absences {
                    self.peers.entry(member).and_modify(|peer| peer.absent_for = time);
                }
            }
            Saved::Contacts(contacts) => self.contacts = contacts.into_iter().collect(),
            Saved::Mail { content, acknowledged } => self.mailbox.restore(content, acknowledged)?,
        }
        Ok(())
    }

    pub(super) fn save_record(&mut self, member: MemberId) {
        self.unsaved.remove(&member);
        if let Some(Peer { state: Some(state), suspected, .. }) = self.peers.get(&member) {
            let saved = Saved::Record(Box::new(state.update_since(None, *suspected)));
            self.outputs.push_back(SaveKey::Record(member).save(&saved, false));
        }
    }

    pub(super) fn save_directory(&mut self) {
        while let Some(&member) = self.unsaved.first() {
            self.save_record(member);
        }
        if std::mem::take(&mut self.absences_unsaved) {
            let absences = self.peers.iter().map(|(id, peer)| (*id, peer.absent_for));
            let saved = Saved::Absences(absences.filter(|(_, time)| !time.is_zero()).collect());
            self.outputs.push_back(SaveKey::Absences.save(&saved, false));
        }
    }
}
