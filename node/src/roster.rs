//! Drives the gossip state machine, and tells the rest of the node who the members are.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use nines_gossip::{Charter, Event, Gossip, MemberId, Output, Setup, Standing, Welcome};
use nines_index::{Holdings, Words};
use nines_policy::Settings;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::task::JoinSet;

use crate::bell::Bell;
use crate::disk::db::{Db, Flush};
use crate::disk::{blocking, durable, home::Home};
use crate::error::{Error, Result};
use crate::net::Net;
use crate::share::Pool;

/// In the home: the charter and some addresses, for when the database is lost.
const KEEPSAKE: &str = "community";
/// Messages on their way at a time, and to one member. Gossip makes up for any that are dropped.
const MAX_SENDING: usize = 2048;
const MAX_SENDING_TO_ONE: usize = 64;

/// A handle on the directory.
#[derive(Clone)]
pub(crate) struct Roster {
    inner: Arc<Inner>,
    /// Rings when a member comes, goes or changes, or the charter does.
    pub(crate) changed: Bell,
}

struct Inner {
    me: MemberId,
    gossip: Mutex<Gossip>,
    started: Instant,
    home: Home,
    db: Db,
    /// Messages whose saves are done. It is held through a flush, which keeps the outputs in order.
    outbox: Mutex<Vec<(MemberId, Vec<u8>)>>,
    sending: Pool,
    stirred: Notify,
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
}

impl Peer {
    fn new(member: nines_gossip::Member) -> Self {
        let absent = (!member.online).then_some(member.absent_for);
        Self {
            id: member.id,
            record: member.record,
            holdings: member.holdings,
            words: member.words,
            admin: member.admin,
            absent,
        }
    }

    pub(crate) fn is_online(&self) -> bool {
        self.absent.is_none()
    }
}

impl Roster {
    pub(crate) fn new(home: &Home, db: Db, gossip: Gossip, on_letter: LetterHandler) -> Self {
        let (me, gossip, home) = (gossip.id(), Mutex::new(gossip), home.clone());
        let (outbox, stirred, twin_seen) = Default::default();
        let inner = Inner {
            me,
            gossip,
            started: Instant::now(),
            home,
            db,
            outbox,
            sending: Pool::new(MAX_SENDING, MAX_SENDING_TO_ONE),
            stirred,
            twin_seen,
            on_letter,
        };
        Self { inner: Arc::new(inner), changed: Bell::default() }
    }

    /// Takes up where the node left off, or where its keepsake does.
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
                Welcome::decode(&durable::load::<serde_bytes::ByteBuf>(&home.join(KEEPSAKE))?)?,
            )?,
            Ok(gossip) => gossip,
        };
        Ok(Self::new(home, db, gossip, on_letter))
    }

    /// Calls the state machine with the time, and has its outputs seen to.
    pub(crate) fn drive<T>(&self, call: impl FnOnce(&mut Gossip, Duration) -> T) -> T {
        let mut gossip = self.inner.gossip.lock();
        self.inner.stirred.notify_one();
        call(&mut gossip, self.inner.started.elapsed())
    }

    /// As [`Roster::drive`], for a call that must be on disk before it is acknowledged. It blocks.
    pub(crate) fn commit<T>(&self, call: impl FnOnce(&mut Gossip, Duration) -> T) -> Result<T> {
        let value = self.drive(call);
        self.flush()?;
        self.inner.stirred.notify_one();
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
        if charter_changed { self.save_keepsake() } else { Ok(()) }
    }

    pub(crate) fn save_keepsake(&self) -> Result<()> {
        let welcome = self.read(|gossip| gossip.welcome(self.me()));
        durable::save(&self.inner.home.join(KEEPSAKE), &serde_bytes::Bytes::new(&welcome))
    }

    fn react(&self, event: Event) {
        match event {
            Event::Letter { from, body, .. } => (self.inner.on_letter)(from, &body)
                .unwrap_or_else(|error| tracing::warn!("a letter: {error}")),
            Event::Removed => tracing::warn!("{}", Error::Removed),
            Event::Twin if !self.inner.twin_seen.swap(true, Relaxed) => {
                tracing::warn!("another running node has this member's key")
            }
            _ => {}
        }
        self.changed.ring();
    }

    /// Keeps the state machine's time, and sends its messages.
    pub(crate) async fn run(self, net: Net) {
        let (mut sending, mut failing) = (JoinSet::new(), false);
        loop {
            self.send_due(&net, &mut sending, &mut failing).await;
            net.shut_out_strangers();
            while sending.try_join_next().is_some() {}
            let next = self.inner.started
                + self
                    .read(Gossip::next_tick)
                    .min(self.inner.started.elapsed() + Duration::from_secs(3600));
            let _ = tokio::time::timeout_at(next.into(), self.inner.stirred.notified()).await;
        }
    }

    /// A full disk must not silence the node, so messages go even when saves fail. A counter that
    /// was not saved is overtaken after a restart.
    async fn send_due(&self, net: &Net, sending: &mut JoinSet<()>, failing: &mut bool) {
        let roster = self.clone();
        let (saved, messages) = blocking(move || {
            let mut gossip = roster.inner.gossip.lock();
            gossip.tick(roster.inner.started.elapsed());
            drop(gossip);
            (roster.flush(), std::mem::take(&mut *roster.inner.outbox.lock()))
        })
        .await;
        if let (Err(error), false) = (&saved, std::mem::replace(failing, saved.is_err())) {
            tracing::warn!("{error}");
        }
        for (member, message) in messages {
            let Some(seat) = self.inner.sending.try_take(member, 1) else { continue };
            let net = net.clone();
            sending.spawn(async move { drop((net.tell(member, &message).await, seat)) });
        }
    }

    /// Tells the neighbours that this node stops.
    pub(crate) async fn say_goodbye(&self, net: &Net) {
        self.drive(Gossip::goodbye);
        let (mut sending, roster) = (JoinSet::new(), self.clone());
        self.send_due(net, &mut sending, &mut false).await;
        let _ = tokio::join!(
            tokio::time::timeout(Duration::from_millis(300), sending.join_all()),
            blocking(move || roster.save_keepsake())
        );
    }

    pub(crate) fn hear(&self, from: MemberId, message: &[u8]) {
        if let Err(error) = self.drive(|gossip, now| gossip.handle(now, from, message)) {
            tracing::debug!("gossip from {:?}: {error}", self.name(from));
        }
    }

    pub(crate) fn reached(&self, member: MemberId) {
        let mut gossip = self.inner.gossip.lock();
        // This is called for every request, and mostly changes nothing that needs seeing to.
        if !gossip.is_online(member) {
            self.inner.stirred.notify_one();
        }
        gossip.reached(self.inner.started.elapsed(), member);
    }

    pub(crate) fn unreachable(&self, member: MemberId) {
        self.drive(|gossip, now| gossip.unreachable(now, member));
    }

    /// Leaves a letter for a member with its synchro-peers. It blocks.
    pub(crate) fn post(&self, to: MemberId, body: Vec<u8>) -> Result<()> {
        Ok(self.commit(|gossip, now| {
            gossip.post(now, to, body, crate::unix_millis() / 1000).map(drop)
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

    /// Whether it is a member or once was. The files of one that is gone are still kept.
    pub(crate) fn was_admitted(&self, member: MemberId) -> bool {
        self.charter().standing(member) != Standing::Stranger
    }

    pub(crate) fn is_online(&self, member: MemberId) -> bool {
        self.read(|gossip| gossip.is_online(member))
    }

    pub(crate) fn has_twin(&self) -> bool {
        self.inner.twin_seen.load(Relaxed)
    }

    /// The directory, this member included.
    pub(crate) fn peers(&self) -> Vec<Peer> {
        self.read(|gossip| gossip.members().map(Peer::new).collect())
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
