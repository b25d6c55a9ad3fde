//! One command's way to its node, with a progress bar for long calls.

use std::sync::{Mutex, PoisonError};

use indicatif::{ProgressBar, ProgressStyle};
use nines_node::api::response::Status;
use nines_node::api::{Phase, Progress};
use nines_node::{Client, Error, Exit, Home};
use tokio::runtime::{Builder, Runtime};

use crate::interrupt;
use crate::output::Output;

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
        self.run_watched(call, |_| ())
    }

    /// Makes a call, and says what becomes of its work if it is interrupted.
    pub(crate) fn work<T>(&self, work: Work, call: impl AsyncFnOnce(Client) -> T) -> T {
        interrupt::say_then(Some(work.interrupted));
        let outcome = self.run_watched(call, move |Progress { phase, total, .. }| {
            if phase == Phase::Indexing || phase == Phase::Placing && total.is_some() {
                interrupt::say_then(work.interrupted_later);
            }
        });
        interrupt::say_then(None);
        outcome
    }

    fn run_watched<T>(
        &self,
        call: impl AsyncFnOnce(Client) -> T,
        watch: impl Fn(Progress) + Send + Sync + 'static,
    ) -> T {
        let bar = Mutex::new(Bar::default());
        self.block_on(call(Client::new(&self.home).with_progress(move |progress| {
            watch(progress);
            bar.lock().unwrap_or_else(PoisonError::into_inner).show(progress);
        })))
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

/// Drawn only on a terminal, and gone when the call ends.
#[derive(Default)]
struct Bar(Option<(Phase, ProgressBar)>);

impl Bar {
    fn show(&mut self, Progress { phase, done, total }: Progress) {
        self.0.take_if(|(shown, _)| *shown != phase);
        let (_, bar) = self.0.get_or_insert_with(|| {
            let template = match total {
                Some(_) => "{spinner} {msg:9} {wide_bar} {bytes} of {total_bytes}, {bytes_per_sec}",
                None => "{spinner} {msg:9} {bytes}, {bytes_per_sec}",
            };
            let style = ProgressStyle::with_template(template).expect("the templates are fixed");
            let bar = ProgressBar::no_length()
                .with_style(style)
                .with_finish(indicatif::ProgressFinish::AndClear);
            (phase, bar.with_message(format!("{phase:?}")))
        });
        bar.set_length(total.unwrap_or(0).max(done));
        bar.set_position(done);
        bar.tick();
    }
}

/// A failure after the result has been printed.
pub(crate) fn failure(exit: Exit, message: String) -> anyhow::Result<()> {
    Err(Error::Reported { exit, message }.into())
}
