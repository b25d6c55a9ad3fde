//! Rebuilds one segment: asks several members for runs at once, and moves off slow or bad ones.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::select_all;
use nines_codec::{DATA_ROWS, Decoder, Point, Tree};
use nines_gossip::MemberId;
use tokio_util::task::AbortOnDropHandle;

use super::sources::{Fetcher, Pick, Sources};
use crate::error::{Fault, Result};
use crate::proto::segment::Segment;
use crate::proto::wire::Request;
use crate::runtime::buffer::Buffer;
use crate::runtime::{self, Instant, blocking};

/// How long a request runs before it is judged by its speed. One that replaces another gets twice as
/// long as that had, so that on a line where all are slow, some request is left to finish.
const PATIENCE: Duration = Duration::from_secs(1);
/// How much faster another member must be to take over a request.
const MUCH_FASTER: f64 = 3.0;
/// Searches for more members on behalf of one segment, before it is given up.
const MAX_SEARCHES: usize = 2;
/// Rows held at once while looking for ten good ones: 25 MiB.
const MAX_SPARE_ROWS: usize = 100;

/// One row's part of the segment.
#[derive(Clone)]
struct Run {
    member: MemberId,
    point: Point,
    bytes: Bytes,
}

/// A request under way.
struct Pending {
    member: MemberId,
    points: Vec<Point>,
    started: Instant,
    patience: Duration,
    received: Arc<AtomicUsize>,
    task: AbortOnDropHandle<Result<Bytes, Fault>>,
}

struct Gathering<'a> {
    sources: &'a Sources,
    segment: &'a Segment,
    runs: Vec<Run>,
    pending: Vec<Pending>,
}

/// A segment's padded bytes, verified against the tree.
pub(super) async fn rebuild(
    sources: &Sources,
    tree: &Arc<Tree>,
    segment: &Segment,
) -> Result<Buffer> {
    let mut gathering = Gathering { sources, segment, runs: Vec::new(), pending: Vec::new() };
    gathering.ten_rows().await?;
    let (runs, shared, wanted) = (gathering.runs.clone(), tree.clone(), segment.clone());
    match blocking(move || decode(&shared, &wanted, &runs)).await {
        Some(data) => Ok(data),
        None => gathering.outvote(tree).await,
    }
}

impl Gathering<'_> {
    async fn ten_rows(&mut self) -> Result<()> {
        let mut searches = 0;
        while self.runs.len() < DATA_ROWS {
            let taken = self.taken();
            match self.sources.choose(DATA_ROWS - taken.len(), &taken, None) {
                Some(picks) => self.launch(picks, PATIENCE),
                None if searches < MAX_SEARCHES => {
                    searches += 1;
                    self.sources.search().await;
                    continue;
                }
                None => return Err(self.sources.shortfall()),
            }
            if runtime::timeout(PATIENCE / 4, self.finish_one()).await.is_err() {
                self.replace_laggards();
            }
        }
        Ok(())
    }

    fn taken(&self) -> Vec<Point> {
        let asked = self.pending.iter().flat_map(|request| request.points.iter().copied());
        self.runs.iter().map(|run| run.point).chain(asked).collect()
    }

    fn launch(&mut self, picks: Vec<Pick>, patience: Duration) {
        for (member, points) in picks {
            let received = Arc::<AtomicUsize>::default();
            let read = read(
                self.sources.clone(),
                member,
                self.segment.clone(),
                points.clone(),
                received.clone(),
            );
            let task = AbortOnDropHandle::new(runtime::spawn(read));
            let started = Instant::now();
            self.pending.push(Pending { member, points, started, patience, received, task });
        }
    }

    /// Waits for the next request to end.
    async fn finish_one(&mut self) {
        let (result, index, _) =
            select_all(self.pending.iter_mut().map(|request| &mut request.task)).await;
        let Pending { member, points, started, .. } = self.pending.swap_remove(index);
        let mut bytes = match result.unwrap_or(Err(Fault::Lost)) {
            Ok(bytes) => bytes,
            Err(fault) => {
                tracing::debug!("{:?} {fault}", self.sources.fetcher.roster.name(member));
                return self.sources.lose(member);
            }
        };
        self.sources.note_rate(member, bytes.len() as f64 / started.elapsed().as_secs_f64());
        let runs = points.into_iter().map(|point| Run {
            member,
            point,
            bytes: bytes.split_to(self.segment.run_len()),
        });
        self.runs.extend(runs);
    }

    /// Gives a slow request's rows to members that are much faster, or that have not been tried.
    fn replace_laggards(&mut self) {
        // No member is faster than this node's own limit.
        if self.sources.fetcher.net.download_limit().is_binding() {
            return;
        }
        for index in (0..self.pending.len()).rev() {
            let request = &self.pending[index];
            if request.started.elapsed() < request.patience {
                continue;
            }
            let received = request.received.load(Relaxed) as f64;
            let rate = received / request.started.elapsed().as_secs_f64();
            self.sources.note_rate(request.member, rate);
            let mut taken = self.taken();
            taken.retain(|point| !request.points.contains(point));
            // Another member would have to send again what has come.
            let len = (request.points.len() * self.segment.run_len()) as f64;
            let floor = MUCH_FASTER * rate.max(1.0) * len / (len - received).max(1.0);
            if let Some(picks) = self.sources.choose(request.points.len(), &taken, Some(floor)) {
                let replaced = self.pending.remove(index);
                let name = self.sources.fetcher.roster.name(replaced.member);
                tracing::debug!("moving off {name:?}, at {rate:.0} B/s after {received} bytes");
                self.launch(picks, 2 * replaced.patience);
            }
        }
    }

    /// Some row is wrong. Takes in spare rows until ten good ones show which.
    async fn outvote(mut self, tree: &Arc<Tree>) -> Result<Buffer> {
        for searched in [false, true] {
            if searched {
                self.sources.search().await;
                self.sources.finish_search().await;
            }
            let mut spares = self.sources.everything();
            for (member, points) in &mut spares {
                points.retain(|&point| {
                    !self.runs.iter().any(|run| (run.member, run.point) == (*member, point))
                });
            }
            spares.retain(|(_, points)| !points.is_empty());
            while !(spares.is_empty() && self.pending.is_empty()) {
                while self.taken().len() < MAX_SPARE_ROWS.min(self.runs.len() + DATA_ROWS)
                    && let Some(spare) = spares.pop()
                {
                    self.launch(vec![spare], PATIENCE);
                }
                if self.pending.is_empty() {
                    break;
                }
                // A member that stalls must not keep the other spares from being asked.
                if runtime::timeout(PATIENCE, self.finish_one()).await.is_err() {
                    self.launch(spares.pop().into_iter().collect(), PATIENCE);
                    continue;
                }
                let (runs, tree, segment) = (self.runs.clone(), tree.clone(), self.segment.clone());
                if let Some((data, wrong)) =
                    blocking(move || decode_despite_liars(&tree, &segment, runs)).await
                {
                    wrong.into_iter().for_each(|(member, stripe)| self.accuse(member, stripe));
                    return Ok(data);
                }
            }
        }
        Err(self.sources.shortfall())
    }

    /// Avoids a member from now on, and tells it to check its disk.
    fn accuse(&self, member: MemberId, stripe: u64) {
        let Sources { fetcher: Fetcher { roster, storage, net, .. }, blob, .. } =
            self.sources.clone();
        if !self.sources.taint(member) {
            return;
        }
        tracing::warn!("{:?} sent wrong bytes of {blob}", roster.name(member));
        if member == roster.me() {
            return storage.suspects.raise(blob, stripe..stripe + 1);
        }
        runtime::spawn(
            async move { net.ask::<()>(member, &Request::Suspect { blob, stripe }).await },
        );
    }
}

async fn read(
    sources: Sources,
    member: MemberId,
    segment: Segment,
    points: Vec<Point>,
    received: Arc<AtomicUsize>,
) -> Result<Bytes, Fault> {
    let Sources { fetcher: Fetcher { roster, storage, net, .. }, blob, .. } = sources;
    let (stripes, len) = (segment.stripes.clone(), points.len() * segment.run_len());
    if member == roster.me() {
        return Ok(blocking(move || storage.runs(blob, stripes, &points)).await?.into());
    }
    let (limit, mut runs) = (net.download_limit(), Buffer::new(len));
    let run_len = segment.run_len().max(1);
    let at_once = (limit.burst_len() / run_len).clamp(1, DATA_ROWS);
    for (points, part) in points.chunks(at_once).zip(runs.chunks_mut(at_once * run_len)) {
        limit.prepay(part.len()).await;
        let request = Request::Runs { blob, stripes: stripes.clone(), points: points.to_vec() };
        let ((), stream) = net.open(member, &request).await?;
        stream.prepaid().read(part, &received).await?;
    }
    Ok(runs.into())
}

fn decode(tree: &Tree, segment: &Segment, runs: &[Run]) -> Option<Buffer> {
    let runs: &[Run; DATA_ROWS] = runs.try_into().ok()?;
    let decoder = Decoder::new(&runs.each_ref().map(|run| run.point)).ok()?;
    let mut data = Buffer::new(segment.padded_len());
    for part in segment.parts() {
        decoder.decode(
            &runs.each_ref().map(|run| &run.bytes[part.block.clone()]),
            &mut data[part.padded.clone()],
        );
        // The hash does not cover the padding, but rows that are coded from this segment do.
        let padded_with_zeros = data[part.data.end..part.padded.end].iter().all(|&byte| byte == 0);
        (padded_with_zeros && tree.verify(part.stripe, &data[part.data]).ok()?).then_some(())?;
    }
    Some(data)
}

/// The segment, and who was wrong about which stripe.
type Outvoted = (Buffer, Vec<(MemberId, u64)>);

fn decode_despite_liars(tree: &Tree, segment: &Segment, mut runs: Vec<Run>) -> Option<Outvoted> {
    runs.sort_by_key(|run| run.member);
    let (mut data, mut wrong) = (Buffer::new(segment.padded_len()), Vec::new());
    for part in segment.parts() {
        let (intact, rotten): (Vec<_>, Vec<_>) =
            runs.iter().partition(|run| part.is_intact(run.point, &run.bytes));
        let rows: Vec<_> =
            intact.iter().map(|run| (run.point, &run.bytes[part.block.clone()])).collect();
        let lies = nines_codec::rebuild_despite_liars(
            tree,
            part.stripe,
            &rows,
            &mut data[part.padded.clone()],
        )
        .ok()?;
        let bad = lies.into_iter().map(|index| intact[index]).chain(rotten);
        wrong.extend(bad.map(|run| (run.member, part.stripe)));
    }
    Some((data, wrong))
}
