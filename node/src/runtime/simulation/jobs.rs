//! Lets blocking work that waits for tasks take turns with them.
//!
//! A job has a real thread. While it runs, the simulation's thread stands still, so the job takes no
//! virtual time and cannot race with a task. When the job waits, the tasks and the clock go on.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::sync::mpsc::{Sender, channel};
use std::task::{Context, Poll, Wake, Waker};

use parking_lot::{Condvar, Mutex};
use tokio::sync::{mpsc, oneshot};

use super::Machine;

pub(super) struct Jobs {
    running: Arc<Running>,
    /// Leads to the task that gives each woken job its turn.
    woken: mpsc::UnboundedSender<Sender<()>>,
}

/// The jobs that have begun and not ended, less the threads that wait in them.
#[derive(Default)]
struct Running(Mutex<isize>, Condvar);

impl Running {
    /// Calls `release`, which lets a thread run, and returns when that ends or waits.
    fn give_turn(&self, release: impl FnOnce() -> bool) {
        let mut running = self.0.lock();
        *running += isize::from(release());
        self.1.wait_while(&mut running, |running| *running > 0);
    }

    fn end_turn(&self) {
        *self.0.lock() -= 1;
        self.1.notify_all();
    }
}

impl Jobs {
    pub(super) fn start() -> Self {
        let (woken, mut queue) = mpsc::unbounded_channel::<Sender<()>>();
        let running = Arc::<Running>::default();
        let turns = running.clone();
        tokio::spawn(async move {
            while let Some(go) = queue.recv().await {
                turns.give_turn(|| go.send(()).is_ok());
            }
        });
        Self { running, woken }
    }
}

/// Queues a waiting thread for its turn, once.
struct Turn(Mutex<Option<Sender<()>>>, mpsc::UnboundedSender<Sender<()>>);

impl Wake for Turn {
    fn wake(self: Arc<Self>) {
        if let Some(go) = self.0.lock().take() {
            self.1.send(go).ok();
        }
    }
}

impl Machine {
    pub(crate) async fn run_job<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        let (machine, (done, outcome)) = (self.clone(), oneshot::channel());
        let job = move || {
            let shared = &machine.world().0;
            let _context = (shared.runtime.enter(), machine.enter());
            drop(done.send(catch_unwind(AssertUnwindSafe(work))));
            shared.jobs.running.end_turn();
        };
        self.world().0.jobs.running.give_turn(|| std::thread::Builder::new().spawn(job).is_ok());
        outcome.await.expect("a thread can be started").unwrap_or_else(|panic| resume_unwind(panic))
    }

    /// Blocks a job's thread until `event`.
    pub(crate) fn wait<T>(&self, event: impl Future<Output = T>) -> T {
        let (shared, mut event) = (&self.world().0, std::pin::pin!(event));
        let _context = (shared.runtime.enter(), self.enter());
        loop {
            let (go, turn) = channel();
            let waker = Waker::from(Arc::new(Turn(Some(go).into(), shared.jobs.woken.clone())));
            if let Poll::Ready(value) = event.as_mut().poll(&mut Context::from_waker(&waker)) {
                return value;
            }
            shared.jobs.running.end_turn();
            // It fails once the simulation is over, and then there is nobody to take turns with.
            turn.recv().ok();
        }
    }
}
