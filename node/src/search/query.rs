//! Asks the members a user's query, and answers theirs.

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
const PATIENCE: Duration = Duration::from_secs(8);
/// Its cards are with others too. So once something has been found, it gets only this many times as
/// long as that took, or this long if that is more.
const SLOW_FACTOR: u32 = 8;
const LEAST_PATIENCE: Duration = Duration::from_secs(2);
/// How long `publish --wait` waits for members to take note of a new deck.
const TIP_TIME: Duration = Duration::from_secs(1);
/// How long a tip outweighs a filter that does not bear it out.
const TIP_LIFE: Duration = Duration::from_secs(60);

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
        let (began, patience) = (Instant::now(), watch::Sender::new(None));
        let mut waiting = FuturesUnordered::new();
        loop {
            for (place, question) in search.ask() {
                let answer = self.await_answer(members[place], question, patience.subscribe());
                waiting.push(async move { (place, answer.await) });
            }
            match waiting.next().await {
                Some((place, Some(answer))) => search.answered(place, answer),
                Some((place, None)) => search.failed(place),
                None => break,
            }
            if patience.borrow().is_none() && !search.results().is_empty() {
                patience.send_replace(Some(LEAST_PATIENCE.max(SLOW_FACTOR * began.elapsed())));
            }
        }
        Ok(blocking(move || found(&view, &search, limit)).await)
    }

    /// The members that are online with their filters, this one first.
    fn filters(&self, view: &View) -> (Vec<MemberId>, Vec<Words>) {
        let (mut tips, me) = (self.tips.lock(), self.roster.me());
        tips.retain(|&member, (deck, time)| {
            let is_behind = |index: usize| !deck.probe().is_in(&view.peers[index].words);
            time.elapsed() < TIP_LIFE && view.index(member).is_some_and(is_behind)
        });
        let others = view.peers.iter().filter(|peer| peer.is_online() && peer.id != me);
        let others = others.map(|peer| match tips.contains_key(&peer.id) {
            true => (peer.id, Words::all()),
            false => (peer.id, peer.words.clone()),
        });
        [(me, self.index.words())].into_iter().chain(others).unzip()
    }

    /// A question that is given up on still runs its course, which finds out if the member is gone.
    async fn await_answer(
        &self,
        member: MemberId,
        question: Question,
        mut patience: watch::Receiver<Option<Duration>>,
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
        let dispensable = async {
            let patience = patience.wait_for(Option::is_some).await.ok().and_then(|time| *time);
            runtime::sleep_until(asked + patience.unwrap_or(PATIENCE)).await;
        };
        tokio::select! {
            biased;
            answer = runtime::timeout(PATIENCE, asking) => answer.ok()?.ok()?,
            () = dispensable => None,
        }
    }

    async fn look_up(&self, question: Question) -> Result<Answer, Refusal> {
        let (_seat, finder) = (self.answering.acquire().await, self.clone());
        Ok(blocking(move || finder.index.answer(&question, |deck| finder.is_in_force(deck)))
            .await?)
    }

    pub(crate) async fn answer(&self, question: &[u8], stream: &mut Stream) -> Result<(), Fault> {
        let question = Question::decode(question).map_err(|_| Refusal::Unknown)?;
        let answer = runtime::timeout(PATIENCE, self.look_up(question)).await;
        let answer = answer.map_err(|_| Refusal::Busy)??.encode();
        stream.grant(&()).await?;
        stream.send(&Bytes::new(&answer)).await
    }

    /// Tells members who has just taken a deck. Gossip may hold a new filter back for a second.
    pub(super) async fn tip_off(&self, deck: CardSetId, mut keepers: Vec<MemberId>) {
        let (roster, net) = (&self.roster, &self.net);
        keepers.insert(0, roster.me());
        keepers.truncate(MAX_HINTED);
        self.take_hint(deck, &keepers);
        let others = roster.peers().into_iter().filter(|p| p.is_online() && p.id != roster.me());
        let tell = |peer: crate::roster::Peer| {
            let (net, request) =
                (net.clone(), Request::HintKeepers { set: deck, keepers: keepers.clone() });
            runtime::spawn(async move { net.ask::<()>(peer.id, &request).await })
        };
        let _ = runtime::timeout(TIP_TIME, join_all(others.take(MAX_HINTED).map(tell))).await;
    }

    /// Has searches ask these members, whatever the words, until their filters show the deck.
    pub(crate) fn take_hint(&self, deck: CardSetId, keepers: &[MemberId]) {
        for &keeper in keepers {
            if self.roster.is_member(keeper) {
                self.tips.lock().insert(keeper, (deck, Instant::now()));
            }
        }
    }
}

/// A folder's blobs go to the same holders, so its root's nines stand for any file in it.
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
