//! The gossip state machine and its saved state: who the members are, what they say of themselves,
//! and who is online. `net` asks it whom to let in, and `directory` sends its messages.

mod unseen;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use nines_gossip::{Charter, Event, Gossip, MemberId, Output, Record, Setup, Welcome};
use nines_index::{Holdings, Words};
use nines_policy::Settings;
use parking_lot::Mutex;
use tokio::sync::Notify;
use unseen::Unseen;

use crate::error::{Error, Result};
use crate::home::config::Config;
use crate::home::secret::Secret;
use crate::home::{Home, durable};
use crate::runtime::{self, Instant, Signal};
use crate::storage::db::{Db, Flush};

/// In the home: the charter and some addresses, for when the database is lost.
const CHARTER_FILE: &str = "community";
/// The longest time between two ticks.
const MAX_TICK_GAP: Duration = Duration::from_secs(3600);

/// A handle on the gossip state.
#[derive(Clone)]
pub(crate) struct Roster {
    inner: Arc<Inner>,
    /// Fires when a member comes, goes or changes, or the charter does.
    pub(crate) changed: Signal,
}

struct Inner {
    me: MemberId,
    gossip: Mutex<Gossip>,
    /// Its lock comes after that of `gossip`.
    unseen: Mutex<Unseen>,
    /// The members' names, since gossip drops a record before it says that its member has gone.
    names: Mutex<BTreeMap<MemberId, String>>,
    started: Instant,
    home: Home,
    db: Db,
    /// Messages whose saves are done. It is held through a flush, which keeps the outputs in order.
    outbox: Mutex<Vec<(MemberId, Vec<u8>)>>,
    has_work: Notify,
    twin_seen: AtomicBool,
    on_letter: LetterHandler,
}

/// Acts on a letter's sender and body, durably.
pub(crate) type LetterHandler = Box<dyn Fn(MemberId, &[u8]) -> Result<()> + Send + Sync>;

/// A member of the directory.
#[derive(Clone)]
pub(crate) struct Peer {
    pub(crate) id: MemberId,
    pub(crate) record: Arc<nines_gossip::Record>,
    pub(crate) holdings: Holdings,
    pub(crate) words: Words,
    pub(crate) admin: bool,
    /// How long it has been offline.
    pub(crate) absent: Option<Duration>,
    /// How much longer it may have been, for all that this node has seen.
    pub(crate) unseen: Duration,
}

impl Peer {
    fn new(member: nines_gossip::Member, unseen: &Unseen) -> Self {
        let absent = (!member.online).then_some(member.absent_for);
        Self {
            id: member.id,
            record: member.record,
            holdings: member.holdings,
            words: member.words,
            admin: member.admin,
            absent,
            unseen: unseen.of(member.id),
        }
    }

    pub(crate) fn is_online(&self) -> bool {
        self.absent.is_none()
    }
}

/// Where the database has it.
fn former_name(member: MemberId) -> String {
    format!("name of {member}")
}

pub(crate) fn setup(secret: &Secret, config: &Config, record: Record, holdings: Holdings) -> Setup {
    Setup {
        identity: secret.identity(),
        record,
        holdings,
        words: Default::default(),
        interval: config.gossip_interval,
        seed: runtime::random(),
    }
}

impl Roster {
    pub(crate) fn new(home: &Home, db: Db, gossip: Gossip, on_letter: LetterHandler) -> Self {
        let names =
            Mutex::new(gossip.members().map(|it| (it.id, it.record.name.clone())).collect());
        let (me, gossip, home) = (gossip.id(), Mutex::new(gossip), home.clone());
        let (outbox, has_work, twin_seen) = Default::default();
        let inner = Inner {
            me,
            gossip,
            unseen: Unseen::load(&db).into(),
            names,
            started: Instant::now(),
            home,
            db,
            outbox,
            has_work,
            twin_seen,
            on_letter,
        };
        Self { inner: Arc::new(inner), changed: Signal::default() }
    }

    /// Takes up where the node left off, or where its saved charter does.
    pub(crate) fn open(
        home: &Home,
        db: Db,
        setup: Setup,
        on_letter: LetterHandler,
    ) -> Result<Self> {
        let saved: Vec<Vec<u8>> = db.read(|db| {
            db.prepare("SELECT value FROM gossip")?.query_map([], |row| row.get(0))?.collect()
        })?;
        let gossip = match Gossip::restore(setup.clone(), saved) {
            Err(error @ nines_gossip::Error::Newer { .. }) => return Err(error.into()),
            Err(_) => Gossip::join(
                setup,
                Welcome::decode(&durable::load::<serde_bytes::ByteBuf>(&home.join(CHARTER_FILE))?)?,
            )?,
            Ok(gossip) => gossip,
        };
        Ok(Self::new(home, db, gossip, on_letter))
    }

    /// Calls the state machine with the time, and has the gossip worker carry out what it asks for.
    pub(crate) fn drive<T>(&self, call: impl FnOnce(&mut Gossip, Duration) -> T) -> T {
        let mut gossip = self.inner.gossip.lock();
        self.inner.has_work.notify_one();
        call(&mut gossip, self.inner.started.elapsed())
    }

    /// As [`Roster::drive`], for a call that must be on disk before it is acknowledged. It blocks.
    pub(crate) fn commit<T>(&self, call: impl FnOnce(&mut Gossip, Duration) -> T) -> Result<T> {
        let value = self.drive(call);
        self.flush()?;
        self.inner.has_work.notify_one();
        Ok(value)
    }

    pub(crate) fn read<T>(&self, look: impl FnOnce(&Gossip) -> T) -> T {
        look(&self.inner.gossip.lock())
    }

    /// Saves what the state machine asks to be saved, and only then lets its messages go.
    fn flush(&self) -> Result<()> {
        let mut outbox = self.inner.outbox.lock();
        let outputs: Vec<_> = {
            let mut gossip = self.inner.gossip.lock();
            std::iter::from_fn(|| gossip.poll()).collect()
        };
        let (mut saves, mut flush, mut charter_changed) = (Vec::new(), Flush::Later, false);
        for output in outputs {
            match output {
                Output::Send { to, bytes } => outbox.push((to, bytes)),
                Output::Save { key, value, durable } => {
                    flush = if durable { Flush::Now } else { flush };
                    saves.push((key, value));
                }
                Output::Event(event) => {
                    charter_changed |= event == Event::CharterChanged;
                    self.react(event);
                }
            }
        }
        if !saves.is_empty() {
            self.inner.db.write(flush, |db| {
                saves.iter().try_for_each(|(key, value)| match value {
                    Some(value) => db
                        .prepare_cached("REPLACE INTO gossip VALUES (?, ?)")?
                        .execute((key, value))
                        .map(drop),
                    None => db
                        .prepare_cached("DELETE FROM gossip WHERE key = ?")?
                        .execute([key])
                        .map(drop),
                })
            })?;
        }
        if charter_changed { self.save_charter() } else { Ok(()) }
    }

    pub(crate) fn save_charter(&self) -> Result<()> {
        let welcome = self.read(|gossip| gossip.welcome(self.me()));
        durable::save(&self.inner.home.join(CHARTER_FILE), &serde_bytes::Bytes::new(&welcome))
    }

    fn react(&self, event: Event) {
        match event {
            Event::Letter { from, body, .. } => (self.inner.on_letter)(from, &body)
                .unwrap_or_else(|error| tracing::warn!("a letter: {error}")),
            Event::Changed(member) => self.note_name(member),
            Event::Removed => tracing::warn!("{}", Error::Removed),
            Event::Twin if !self.inner.twin_seen.swap(true, Relaxed) => {
                tracing::warn!("another running node has this member's key")
            }
            _ => {}
        }
        self.changed.notify();
    }

    fn note_name(&self, member: MemberId) {
        if let Some(known) = self.read(|gossip| gossip.member(member)) {
            self.inner.names.lock().insert(member, known.record.name.clone());
        } else if !self.is_member(member)
            && let Some(name) = self.inner.names.lock().remove(&member)
        {
            // Without it, the member goes by its id.
            let _ = self.inner.db.set(&former_name(member), &name);
        }
    }

    /// The last name of one that is no longer a member, or else its id. It blocks.
    pub(crate) fn former_name(&self, member: MemberId) -> String {
        self.inner.db.get(&former_name(member)).ok().flatten().unwrap_or_else(|| member.to_string())
    }

    /// Gives the state machine the time. Returns its messages, and whether its saves worked. It blocks.
    pub(crate) fn tick(&self) -> (Vec<(MemberId, Vec<u8>)>, Result<()>) {
        let mut gossip = self.inner.gossip.lock();
        gossip.confirm_removals(self.inner.started.elapsed(), runtime::unix_millis());
        gossip.tick(self.inner.started.elapsed());
        let mut unseen = self.inner.unseen.lock();
        unseen.look(&gossip);
        let saving = unseen.save();
        drop((unseen, gossip));
        let saved = self.flush().and(saving.map_or(Ok(()), |save| save(&self.inner.db)));
        (std::mem::take(&mut *self.inner.outbox.lock()), saved)
    }

    /// Returns when [`Roster::tick`] has something to do.
    pub(crate) async fn tick_due(&self) {
        let latest = self.inner.started.elapsed() + MAX_TICK_GAP;
        let next = self.inner.started + self.read(Gossip::next_tick).min(latest);
        let _ = runtime::timeout_at(next, self.inner.has_work.notified()).await;
    }

    /// Fails once this node has been removed, or has left.
    pub(crate) fn check_membership(&self) -> Result<()> {
        self.is_member(self.me()).then_some(()).ok_or(Error::Removed)
    }

    pub(crate) fn hear(&self, from: MemberId, message: &[u8]) {
        let handle = |gossip: &mut Gossip, now| {
            self.inner.unseen.lock().saw(gossip, from);
            gossip.handle(now, from, message)
        };
        if let Err(error) = self.drive(handle) {
            tracing::debug!("gossip from {:?}: {error}", self.name(from));
        }
    }

    pub(crate) fn reached(&self, member: MemberId) {
        let mut gossip = self.inner.gossip.lock();
        // This is called for every request, and mostly leaves the gossip worker nothing to do.
        if !gossip.is_online(member) {
            self.inner.has_work.notify_one();
        }
        gossip.reached(self.inner.started.elapsed(), member);
        self.inner.unseen.lock().saw(&gossip, member);
    }

    pub(crate) fn unreachable(&self, member: MemberId) {
        self.drive(|gossip, now| gossip.unreachable(now, member));
    }

    /// Leaves a letter for a member with its synchro-peers. It blocks.
    pub(crate) fn post(&self, to: MemberId, body: Vec<u8>) -> Result<()> {
        Ok(self.commit(|gossip, now| {
            gossip.post(now, to, body, runtime::unix_millis() / 1000).map(drop)
        })??)
    }

    pub(crate) fn me(&self) -> MemberId {
        self.inner.me
    }

    pub(crate) fn charter(&self) -> Charter {
        self.read(|gossip| gossip.charter().clone())
    }

    pub(crate) fn settings(&self) -> Settings {
        self.charter().settings()
    }

    pub(crate) fn is_member(&self, member: MemberId) -> bool {
        self.charter().standing(member).is_member()
    }

    pub(crate) fn was_admitted(&self, member: MemberId) -> bool {
        self.charter().was_admitted(member)
    }

    /// Whether a publisher's contracts count. Those of a former member do until it is purged.
    pub(crate) fn keeps_for(&self, publisher: MemberId) -> bool {
        let charter = self.charter();
        charter.was_admitted(publisher) && !charter.purged().contains(&publisher)
    }

    pub(crate) fn is_online(&self, member: MemberId) -> bool {
        self.read(|gossip| gossip.is_online(member))
    }

    pub(crate) fn has_twin(&self) -> bool {
        self.inner.twin_seen.load(Relaxed)
    }

    /// The directory, this member included.
    pub(crate) fn peers(&self) -> Vec<Peer> {
        self.read(|gossip| {
            let mut unseen = self.inner.unseen.lock();
            unseen.look(gossip);
            gossip.members().map(|member| Peer::new(member, &unseen)).collect()
        })
    }

    pub(crate) fn holdings(&self, member: MemberId) -> Option<Holdings> {
        self.read(|gossip| gossip.member(member)).map(|member| member.holdings)
    }

    pub(crate) fn addresses(&self, member: MemberId) -> Vec<String> {
        self.read(|gossip| gossip.addresses(member).to_vec())
    }

    pub(crate) fn name(&self, member: MemberId) -> String {
        self.read(|gossip| gossip.member(member))
            .map_or_else(|| member.to_string(), |member| member.record.name.clone())
    }
}
