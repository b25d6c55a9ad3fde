//! Sends a user's query to the members, and answers their queries.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use nines_gossip::MemberId;
use nines_index::{Answer, Mode, Question, Search, Words};
use serde_bytes::{ByteBuf, Bytes};
use tokio::sync::watch;

use super::Finder;
use crate::api::response::Found;
use crate::error::{Error, Fault, Refusal, Result};
use crate::net::stream::Stream;
use crate::proto::link;
use crate::proto::wire::Request;
use crate::runtime::{self, Instant, blocking};

/// How long a member may take to answer.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(8);
/// A slow member's cards are with other keepers too. So once something has been found, a member
/// gets only this many times as long as the first result took, or `MIN_ANSWER_TIMEOUT` if that is
/// more.
const SLOW_FACTOR: u32 = 8;
const MIN_ANSWER_TIMEOUT: Duration = Duration::from_secs(2);

impl Finder {
    /// Finds the `limit` best files for a query, or with `all` those that have all its words. If
    /// they are too few, each word also stands for those that are like it.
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
        let (view, (members, filters)) = blocking(move || {
            let view = finder.locator.view();
            let filters = finder.filters(&view);
            (view, filters)
        })
        .await;
        let mode = if all { Mode::All } else { Mode::Best(limit) };
        let (mut filters, nobody) = (Vec::from_iter(&filters), Words::default());
        let usage = |why: nines_index::QueryError| Error::Usage(why.to_string());
        let mut exact = Search::new(&query, mode, &filters).map_err(usage)?;
        let (mut asked, mut loose) = (self.run(&mut exact, &members, false).await, None);
        if exact.results().len() < if all { 1 } else { limit } {
            asked
                .iter()
                .filter(|(_, has_answered)| !**has_answered)
                .for_each(|(&it, _)| filters[it] = &nobody);
            let search = loose.insert(Search::loose(&query, mode, &filters).map_err(usage)?);
            asked.extend(self.run(search, &members, true).await);
        }
        let results = self.describe(&view, (&exact, loose.as_ref()), limit).await;
        Ok(Found { results, asked: asked.len(), complete: exact.is_complete() })
    }

    /// Carries a search's questions and answers. Gives whether each that was asked has answered.
    async fn run(
        &self,
        search: &mut Search,
        members: &[MemberId],
        is_loose: bool,
    ) -> BTreeMap<usize, bool> {
        let mut asked = BTreeMap::new();
        let (began, shortened) = (Instant::now(), watch::Sender::new(None));
        let mut waiting = FuturesUnordered::new();
        loop {
            for (place, question) in search.ask() {
                let answer =
                    self.await_answer(members[place], (question, is_loose), shortened.subscribe());
                waiting.push(async move { (place, answer.await) });
            }
            let Some((place, answer)) = waiting.next().await else { return asked };
            asked.insert(place, answer.is_some());
            match answer {
                Some(answer) => search.answered(place, answer),
                None => search.failed(place),
            }
            if shortened.borrow().is_none() && (is_loose || !search.results().is_empty()) {
                shortened.send_replace(Some(MIN_ANSWER_TIMEOUT.max(SLOW_FACTOR * began.elapsed())));
            }
        }
    }

    /// Asks a member, and waits for its answer until the timeout. The request goes on after that,
    /// so that the node still finds out whether the member is offline.
    async fn await_answer(
        &self,
        member: MemberId,
        (question, is_loose): (Question, bool),
        mut shortened: watch::Receiver<Option<Duration>>,
    ) -> Option<Answer> {
        if member == self.roster.me() {
            return self.look_up(question, is_loose).await.ok();
        }
        let net = self.net.clone();
        let asking = runtime::spawn(async move {
            let question = question.encode();
            let request = if is_loose {
                Request::SearchLoosely { question }
            } else {
                Request::Search { question }
            };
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

    async fn look_up(&self, question: Question, is_loose: bool) -> Result<Answer, Refusal> {
        let (_permit, finder) = (self.answering.acquire().await, self.clone());
        Ok(blocking(move || {
            finder.index.answer((&question, is_loose), |set| finder.is_in_force(set))
        })
        .await?)
    }

    pub(crate) async fn answer(
        &self,
        question: &[u8],
        is_loose: bool,
        stream: &mut Stream,
    ) -> Result<(), Fault> {
        let question = Question::decode(question).map_err(|_| Refusal::Unknown)?;
        let answer = runtime::timeout(ANSWER_TIMEOUT, self.look_up(question, is_loose)).await;
        let answer = answer.map_err(|_| Refusal::Busy)??.encode();
        stream.grant(&()).await?;
        stream.send(&Bytes::new(&answer)).await
    }
}
