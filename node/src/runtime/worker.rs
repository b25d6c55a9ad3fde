//! Background work as named workers, which say what they are doing and are restarted if they panic.

use std::fmt::Display;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use nines_policy::Pace;
use parking_lot::Mutex;
use tokio::task::JoinSet;

use super::clock::{Instant, sleep};
use super::task::spawn_in;

/// Passes over all blobs or items take at most a tenth of the time, however fast the news comes.
const PASSES: Pace =
    Pace::new(10).at_least(Duration::from_millis(100)).at_most(Duration::from_secs(300));
/// Looks at something that a user waits for take at most a fifth.
const LOOKS: Pace = Pace::new(4).at_most(Duration::from_secs(10));
/// A worker that panics at once each time must not fill the log.
const RESTARTS: Pace = Pace::new(2).at_least(Duration::from_secs(1)).at_most(LONGEST_REST);
const LONGEST_REST: Duration = Duration::from_secs(600);

/// When the pass after one that has just ended may begin.
pub(crate) fn next_pass(began: Instant) -> Instant {
    Instant::now() + PASSES.after_pass(began.elapsed())
}

/// When the look after one that has just ended may begin.
pub(crate) fn next_look(began: Instant) -> Instant {
    Instant::now() + LOOKS.after_pass(began.elapsed())
}

/// The running workers. They stop when it is dropped.
#[derive(Default)]
pub(crate) struct Workers {
    tasks: JoinSet<()>,
    reports: Reports,
}

/// A handle on what all workers say of themselves.
#[derive(Clone, Default)]
pub(crate) struct Reports(Arc<Mutex<Vec<Worker>>>);

/// One worker's handle on its own report.
#[derive(Clone)]
pub(crate) struct Worker(Arc<Mutex<Report>>);

#[derive(Clone)]
pub(crate) struct Report {
    pub(crate) name: &'static str,
    pub(crate) doing: &'static str,
    pub(crate) last_error: Option<String>,
    pub(crate) restarts: u32,
}

impl Workers {
    pub(crate) fn reports(&self) -> Reports {
        self.reports.clone()
    }

    /// Starts a worker, which is not meant to end. Each restart gets a new clone of `run`.
    pub(crate) fn start<F: Future<Output = ()> + Send>(
        &mut self,
        name: &'static str,
        run: impl FnOnce(Worker) -> F + Clone + Send + 'static,
    ) {
        let report = Report { name, doing: "starting", last_error: None, restarts: 0 };
        let worker = Worker(Arc::new(Mutex::new(report)));
        self.reports.0.lock().push(worker.clone());
        spawn_in(&mut self.tasks, async move {
            let mut quick_failures = 0;
            loop {
                let (started, work) = (Instant::now(), run.clone()(worker.clone()));
                let panic = AssertUnwindSafe(work).catch_unwind().await.err();
                let why = panic.as_deref().and_then(|panic| {
                    panic.downcast_ref().copied().or(panic.downcast_ref().map(String::as_str))
                });
                worker.failed(format_args!("it broke down: {}", why.unwrap_or("it ended")));
                worker.doing("waiting to restart");
                worker.0.lock().restarts += 1;
                quick_failures = if started.elapsed() > LONGEST_REST { 0 } else { quick_failures };
                sleep(RESTARTS.backoff(quick_failures)).await;
                quick_failures += 1;
            }
        });
    }

    pub(crate) async fn stop(&mut self) {
        self.tasks.shutdown().await;
    }
}

impl Reports {
    pub(crate) fn all(&self) -> Vec<Report> {
        self.0.lock().iter().map(|worker| worker.0.lock().clone()).collect()
    }
}

impl Worker {
    pub(crate) fn doing(&self, what: &'static str) {
        self.0.lock().doing = what;
    }

    pub(crate) fn idle(&self) {
        self.doing("idle");
    }

    /// Reports an error on this machine, and logs it unless it is the last one again.
    pub(crate) fn failed(&self, error: impl Display) {
        let (error, mut report) = (error.to_string(), self.0.lock());
        if report.last_error.as_ref() != Some(&error) {
            tracing::warn!("{}: {error}", report.name);
        }
        report.last_error = Some(error);
    }

    /// Reports an error that is part of ordinary life, such as a member being off.
    pub(crate) fn held_up(&self, error: impl Display) {
        let mut report = self.0.lock();
        tracing::debug!("{} must wait: {error}", report.name);
        report.last_error = Some(error.to_string());
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_worker_that_panics_is_restarted_ever_more_slowly_and_reported() {
        let (mut workers, runs) = (Workers::default(), Arc::new(AtomicU32::new(0)));
        let counted = runs.clone();
        workers.start("fragile", move |worker| async move {
            assert!(counted.fetch_add(1, Relaxed) >= 3, "not yet");
            worker.doing("working");
            std::future::pending().await
        });
        sleep(Duration::from_secs(6)).await;
        assert_eq!(
            (runs.load(Relaxed), workers.reports().all()[0].doing),
            (3, "waiting to restart")
        );
        sleep(Duration::from_secs(2)).await;
        let Report { doing, last_error, restarts, .. } = workers.reports().all().remove(0);
        assert_eq!(
            (doing, restarts, last_error.unwrap()),
            ("working", 3, "it broke down: not yet".into())
        );
    }
}
