//! Spreads work over the cores, and keeps its order and a bound on its memory.

use std::num::NonZero;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::sync::{Mutex, PoisonError};
use std::{panic, thread};

use crate::{Error, Result};

/// More would outrun the one thread that feeds them.
const MAX_WORKERS: usize = 4;
/// Jobs under way for each worker, so that none waits for the next.
const JOBS_PER_WORKER: usize = 3;
/// Bytes in a job: enough to dwarf the hand-over, few enough to stay in the cache.
const JOB_LEN: usize = 512 << 10;
/// Items in a job, for when they are tiny.
const JOB_ITEMS: usize = 256;

type Job<T, U> = (Vec<T>, SyncSender<Result<Vec<U>>>);

/// Where the producer puts its items.
pub(crate) struct Feed<T, U> {
    items: Vec<T>,
    len: usize,
    jobs: SyncSender<Job<T, U>>,
    order: SyncSender<Receiver<Result<Vec<U>>>>,
}

impl<T, U> Feed<T, U> {
    /// Adds an item that holds or makes `len` bytes. It fails once the consumer has given up.
    pub(crate) fn push(&mut self, item: T, len: usize) -> Result<()> {
        self.items.push(item);
        self.len += len;
        if self.len >= JOB_LEN || self.items.len() >= JOB_ITEMS { self.flush() } else { Ok(()) }
    }

    /// Hands the items so far over, without waiting for more.
    pub(crate) fn flush(&mut self) -> Result<()> {
        let (done, outcome) = sync_channel(1);
        self.len = 0;
        self.order.send(outcome).map_err(|_| Error::Cancelled)?;
        self.jobs.send((std::mem::take(&mut self.items), done)).map_err(|_| Error::Cancelled)
    }
}

/// Runs `produce` on a thread of its own and `work` on several. `consume` runs on this one, and
/// gets the results in order, a batch at a time. The first error in that order ends them all.
pub(crate) fn run<T: Send, U: Send>(
    produce: impl FnOnce(&mut Feed<T, U>) -> Result<()> + Send,
    work: impl Fn(T) -> Result<U> + Sync,
    mut consume: impl FnMut(Vec<U>) -> Result<()>,
) -> Result<()> {
    let workers = thread::available_parallelism().map_or(1, NonZero::get).min(MAX_WORKERS);
    let (order, outcomes) = sync_channel(workers * JOBS_PER_WORKER);
    let (jobs, queue) = sync_channel::<Job<T, U>>(workers * JOBS_PER_WORKER);
    let queue = Mutex::new(queue);
    let next_job = || queue.lock().unwrap_or_else(PoisonError::into_inner).recv();
    thread::scope(|scope| {
        let mut feed = Feed { items: Vec::new(), len: 0, jobs, order };
        for _ in 0..workers {
            thread::Builder::new().spawn_scoped(scope, || {
                while let Ok((items, done)) = next_job() {
                    // Nobody listens once the consumer has given up.
                    done.send(items.into_iter().map(&work).collect()).ok();
                }
            })?;
        }
        let producer = thread::Builder::new().spawn_scoped(scope, move || {
            let produced = produce(&mut feed);
            produced.and(feed.flush())
        })?;
        // A result goes missing only if its worker panics, and the scope passes that on.
        let consumed = outcomes
            .into_iter()
            .try_for_each(|outcome| consume(outcome.recv().map_err(|_| Error::Cancelled)??));
        let produced = producer.join().unwrap_or_else(|cause| panic::resume_unwind(cause));
        consumed.and(produced)
    })
}
