//! One command's way to its node, with a progress bar for long calls.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};

use futures_util::stream::{self, StreamExt};
use indicatif::{ProgressBar, ProgressStyle};
use nines_node::api::response::Status;
use nines_node::api::{Phase, Progress};
use nines_node::{Client, Error, Exit, Home};
use tokio::runtime::{Builder, Runtime};

use crate::interrupt;
use crate::output::{Output, text, warn};

pub(crate) struct Session {
    pub(crate) home: Home,
    pub(crate) output: Output,
    /// Always there until the session is dropped.
    runtime: Option<Runtime>,
}

impl Session {
    pub(crate) fn new(home: Home, output: Output) -> anyhow::Result<Self> {
        Ok(Self {
            home,
            output,
            runtime: Some(Builder::new_current_thread().enable_all().build()?),
        })
    }

    pub(crate) fn block_on<T>(&self, work: impl Future<Output = T>) -> T {
        self.runtime.as_ref().expect("it goes only with the session").block_on(work)
    }

    pub(crate) fn status(&self) -> Result<Status, Error> {
        self.run(async |client| client.status().await)
    }

    /// Makes a call that leaves nothing behind if it is interrupted.
    pub(crate) fn run<T>(&self, call: impl AsyncFnOnce(Client) -> T) -> T {
        let bar = Bar::default();
        self.block_on(call(Client::new(&self.home).with_progress(move |it| bar.show(it))))
    }

    /// Makes a call, and says what becomes of its work if it is interrupted.
    pub(crate) fn work<T>(&self, work: Work, call: impl AsyncFnOnce(Client) -> T) -> T {
        let bar = Bar::default();
        interrupt::say_then(Some(work.interrupted));
        let client = Client::new(&self.home).with_progress(move |it| work.watch(&bar, it));
        let outcome = self.block_on(call(client));
        interrupt::say_then(None);
        outcome
    }

    /// Makes such a call for each of `items`, so many at once. The bar is that of the first which
    /// has not ended. One that fails does not stop the others.
    pub(crate) fn work_on_each<I, T>(
        &self,
        work: Work,
        (items, at_once): (&[I], usize),
        call: impl AsyncFn(Client, &I) -> Result<T, Error>,
    ) -> (Vec<T>, Vec<anyhow::Error>) {
        let (shared, (mut done, mut errors)) =
            (Arc::new((Bar::default(), AtomicUsize::new(0))), (Vec::new(), Vec::new()));
        let begin = |(nth, item)| {
            let shared = shared.clone();
            let watch = move |progress| {
                if shared.1.load(Relaxed) == nth {
                    work.watch(&shared.0, progress);
                }
            };
            call(Client::new(&self.home).with_progress(watch), item)
        };
        interrupt::say_then(Some(work.interrupted));
        let calls = stream::iter(items.iter().enumerate()).map(begin).buffered(at_once);
        self.block_on(calls.for_each(|result| {
            shared.1.fetch_add(1, Relaxed);
            result.map_or_else(|error| errors.push(error.into()), |it| done.push(it));
            std::future::ready(())
        }));
        interrupt::say_then(None);
        (done, errors)
    }
}

/// What to say of a long call at Ctrl-C.
#[derive(Clone, Copy)]
pub(crate) struct Work {
    pub(crate) interrupted: &'static str,
    /// Once the node has listed the item, and goes on by itself.
    pub(crate) interrupted_later: Option<&'static str>,
}

impl Drop for Session {
    fn drop(&mut self) {
        // A read of standard input cannot be cancelled, and must not keep the command from ending.
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

impl Work {
    fn watch(self, bar: &Bar, progress @ Progress { phase, total, .. }: Progress) {
        let is_listed = phase == Phase::Indexing || phase == Phase::Placing && total.is_some();
        interrupt::say_then(if is_listed {
            self.interrupted_later
        } else {
            Some(self.interrupted)
        });
        bar.show(progress);
    }
}

/// Drawn only on a terminal, and gone when the call ends.
#[derive(Default)]
struct Bar(Mutex<Option<((Phase, bool), ProgressBar)>>);

impl Bar {
    fn show(&self, Progress { phase, done, total }: Progress) {
        let mut shown = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let kind = (phase, total.is_some());
        shown.take_if(|(shown, _)| *shown != kind);
        let (_, bar) = shown.get_or_insert_with(|| {
            let template = match total {
                Some(_) => "{spinner} {msg:9} {wide_bar} {bytes} of {total_bytes}, {bytes_per_sec}, {eta} left",
                None => "{spinner} {msg:9} {bytes}, {bytes_per_sec}",
            };
            let style = ProgressStyle::with_template(template).expect("the templates are fixed");
            let bar = ProgressBar::no_length()
                .with_style(style)
                .with_finish(indicatif::ProgressFinish::AndClear);
            (kind, bar.with_message(format!("{phase:?}")))
        });
        bar.set_length(total.unwrap_or(0).max(done));
        bar.set_position(done);
        bar.tick();
    }
}

/// Reports each different one of `errors`, and fails with one that is for good if there is any.
pub(crate) fn worst(errors: impl Iterator<Item = anyhow::Error>) -> anyhow::Result<()> {
    let mut errors = Vec::from_iter(errors);
    errors.dedup_by_key(|error| error.to_string());
    errors.sort_by_key(|error| {
        error.downcast_ref().is_none_or(|it: &Error| it.exit() != Exit::NotNow)
    });
    let last = errors.pop();
    errors.iter().for_each(|error| warn(format_args!("error: {}", text(&error.to_string()))));
    last.map_or(Ok(()), Err)
}

/// A failure after the result has been printed.
pub(crate) fn failure(exit: Exit, message: String) -> anyhow::Result<()> {
    Err(Error::Reported { exit, message }.into())
}
