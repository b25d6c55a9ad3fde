//! Sends a user's query to the members, and answers their queries.

use std::time::Duration;

use futures_util::future::join_all;
use futures_util::stream::{FuturesUnordered, StreamExt};
use nines_gossip::MemberId;
use nines_index::{Answer, File, Mode, Question, Search, Words};
use serde_bytes::{ByteBuf, Bytes};
use tokio::sync::watch;

use super::Finder;
use crate::api::response::{Found, Hit};
use crate::directory::View;
use crate::error::{Error, Fault, Refusal, Result};
use crate::net::stream::Stream;
use crate::proto::cards::{CardSetId, MAX_HINTED};
use crate::proto::link::{self, Form, Link};
use crate::proto::wire::{self, Request};
use crate::runtime::{self, Instant, blocking};

/// How long a member may take to answer.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(8);
/// A slow member's cards are with other keepers too. So once something has been found, a member
/// gets only this many times as long as the first result took, or `MIN_ANSWER_TIMEOUT` if that is
/// more.
const SLOW_FACTOR: u32 = 8;
const MIN_ANSWER_TIMEOUT: Duration = Duration::from_secs(2);
/// How long `publish --wait` waits for members to acknowledge a hint about a new card set.
const HINT_TIMEOUT: Duration = Duration::from_secs(1);
/// How long a hint is believed while the keeper's words filter does not show the card set.
const HINT_LIFETIME: Duration = Duration::from_secs(60);

impl Finder {
    /// Finds the `limit` best files for a query, or with `all` those that have all its words.
    pub(crate) async fn search(
        &self,
        query: String,
        limit: Option<usize>,
        all: bool,
    ) -> Result<Found> {
        // The words of a query go out to other members, and a link may carry a key.
        if link::appears_in(&query) {
            return Err(Error::Usage(
                "that is a link; give it to `nines status` or `nines fetch`".into(),
            ));
        }
        let (limit, finder) = (limit.unwrap_or(usize::MAX), self.clone());
        let (view, members, mut search) = blocking(move || {
            let view = finder.locator.view();
            let (members, filters) = finder.filters(&view);
            let mode = if all { Mode::All } else { Mode::Best(limit) };
            let search = Search::new(&query, mode, &filters.iter().collect::<Vec<_>>());
            search
                .map(|search| (view, members, search))
                .map_err(|why| Error::Usage(why.to_string()))
        })
        .await?;
        let (began, shortened) = (Instant::now(), watch::Sender::new(None));
        let mut waiting = FuturesUnordered::new();
        loop {
            for (place, question) in search.ask() {
                let answer = self.await_answer(members[place], question, shortened.subscribe());
                waiting.push(async move { (place, answer.await) });
            }
            match waiting.next().await {
                Some((place, Some(answer))) => search.answered(place, answer),
                Some((place, None)) => search.failed(place),
                None => break,
            }
            if shortened.borrow().is_none() && !search.results().is_empty() {
                shortened.send_replace(Some(MIN_ANSWER_TIMEOUT.max(SLOW_FACTOR * began.elapsed())));
            }
        }
        Ok(blocking(move || found(&view, &search, limit)).await)
    }

    /// The members that are online with their filters, this one first.
    fn filters(&self, view: &View) -> (Vec<MemberId>, Vec<Words>) {
        let (mut hints, me) = (self.hints.lock(), self.roster.me());
        hints.retain(|&member, (set, time)| {
            let is_behind = |index: usize| !set.probe().is_in(&view.peers[index].words);
            time.elapsed() < HINT_LIFETIME && view.index(member).is_some_and(is_behind)
        });
        let others = view.peers.iter().filter(|peer| peer.is_online() && peer.id != me);
        let others = others.map(|peer| match hints.contains_key(&peer.id) {
            true => (peer.id, Words::all()),
            false => (peer.id, peer.words.clone()),
        });
        [(me, self.index.words())].into_iter().chain(others).unzip()
    }

    /// Asks a member, and waits for its answer until the timeout. The request goes on after that,
    /// so that the node still finds out whether the member is offline.
    async fn await_answer(
        &self,
        member: MemberId,
        question: Question,
        mut shortened: watch::Receiver<Option<Duration>>,
    ) -> Option<Answer> {
        if member == self.roster.me() {
            return self.look_up(question).await.ok();
        }
        let net = self.net.clone();
        let asking = runtime::spawn(async move {
            let request = Request::Search { question: question.encode() };
            let ((), mut stream) = net.open(member, &request).await.ok()?;
            let answer: ByteBuf =
                stream.receive(Answer::MAX_BYTES + size_of::<u64>()).await.ok()?;
            Answer::decode(&answer).ok()
        });
        let asked = runtime::Instant::now();
        let too_slow = async {
            let shortened = shortened.wait_for(Option::is_some).await.ok().and_then(|time| *time);
            runtime::sleep_until(asked + shortened.unwrap_or(ANSWER_TIMEOUT)).await;
        };
        tokio::select! {
            biased;
            answer = runtime::timeout(ANSWER_TIMEOUT, asking) => answer.ok()?.ok()?,
            () = too_slow => None,
        }
    }

    async fn look_up(&self, question: Question) -> Result<Answer, Refusal> {
        let (_permit, finder) = (self.answering.acquire().await, self.clone());
        Ok(blocking(move || finder.index.answer(&question, |set| finder.is_in_force(set))).await?)
    }

    pub(crate) async fn answer(&self, question: &[u8], stream: &mut Stream) -> Result<(), Fault> {
        let question = Question::decode(question).map_err(|_| Refusal::Unknown)?;
        let answer = runtime::timeout(ANSWER_TIMEOUT, self.look_up(question)).await;
        let answer = answer.map_err(|_| Refusal::Busy)??.encode();
        stream.grant(&()).await?;
        stream.send(&Bytes::new(&answer)).await
    }

    /// Tells the online members who has just taken a card set. Gossip may hold a new words filter
    /// back for a second, and a search in that time would miss the item.
    pub(super) async fn send_hints(&self, set: CardSetId, mut keepers: Vec<MemberId>) {
        let (roster, net) = (&self.roster, &self.net);
        keepers.insert(0, roster.me());
        keepers.truncate(MAX_HINTED);
        self.take_hint(set, &keepers);
        let others = roster.peers().into_iter().filter(|p| p.is_online() && p.id != roster.me());
        let tell = |peer: crate::roster::Peer| {
            let (net, request) =
                (net.clone(), Request::HintKeepers { set, keepers: keepers.clone() });
            runtime::spawn(async move { net.ask::<()>(peer.id, &request).await })
        };
        let _ = runtime::timeout(HINT_TIMEOUT, join_all(others.take(MAX_HINTED).map(tell))).await;
    }

    /// Makes searches ask these keepers, whatever the words, until their filters show the card set.
    pub(crate) fn take_hint(&self, set: CardSetId, keepers: &[MemberId]) {
        for &keeper in keepers {
            if self.roster.is_member(keeper) {
                self.hints.lock().insert(keeper, (set, Instant::now()));
            }
        }
    }
}

/// The results as the API gives them. A folder's blobs go to the same holders, so the nines of its
/// root are given for every file in it.
fn found(view: &View, search: &Search, limit: usize) -> Found {
    let mut nines = std::collections::BTreeMap::new();
    let hit = |(file, score): (&File, f64)| {
        let link: Link = wire::decode(&file.item)?;
        let estimate = || view.community.estimate(&view.placement(link.root)).get();
        (link.form == Form::Folder || link.form == Form::File && file.path.is_empty()).then(|| {
            Hit {
                link: link.to_part(&file.path),
                name: file.name.clone(),
                path: String::from_utf8_lossy(&file.path).into(),
                folder: link.form == Form::Folder && file.path.is_empty(),
                size: file.size,
                score,
                nines: *nines.entry(link.root).or_insert_with(estimate),
            }
        })
    };
    Found {
        results: search.results().into_iter().filter_map(hit).take(limit).collect(),
        asked: search.asked(),
        complete: search.is_complete(),
    }
}
