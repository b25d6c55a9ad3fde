//! One command's way to its node, with a progress bar for long calls.

use std::ffi::OsString;
use std::path::Path;

use indicatif::{ProgressBar, ProgressStyle};
use nines_node::api::{Call, Client, Phase, Progress, Request};
use nines_node::{Error, Exit, Home};
use serde::de::DeserializeOwned;
use tokio::runtime::{Builder, Runtime};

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

    pub(crate) fn ask<T: DeserializeOwned>(&self, request: Request) -> Result<T, Error> {
        self.call(request, Call::default())
    }

    pub(crate) fn call<T: DeserializeOwned>(
        &self,
        request: Request,
        Call { input, output, .. }: Call,
    ) -> Result<T, Error> {
        let mut bar = Bar::default();
        let mut show = |progress| bar.show(progress);
        let call = Call {
            progress: Some(&mut show),
            input: input.map(|input| input as _),
            output: output.map(|output| output as _),
        };
        self.block_on(Client::new(&self.home).call(&request, call))
    }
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

/// A path as the node needs it, since the node has a working folder of its own.
pub(crate) fn absolute(path: &Path) -> anyhow::Result<OsString> {
    Ok(std::path::absolute(path)
        .map_err(|error| crate::Usage(format!("{path:?} is not a path: {error}")))?
        .into())
}

/// A failure after the result has been printed.
pub(crate) fn failure(exit: Exit, message: String) -> anyhow::Result<()> {
    Err(Error::Reported { exit, message }.into())
}
