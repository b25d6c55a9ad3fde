//! A simulated computer, from being switched on until it dies. It has its tasks and its own clock.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use parking_lot::Mutex;
use rand::SeedableRng;
use rand::rngs::StdRng;
use tokio::task::{AbortHandle, JoinHandle};
use tokio::time::{Instant, Sleep};

use super::{EPOCH_MILLIS, World};

thread_local! {
    static CURRENT: RefCell<Option<Machine>> = const { RefCell::new(None) };
}

/// The machine whose task or job this thread is running, in a simulation.
pub(crate) fn current() -> Option<Machine> {
    CURRENT.with_borrow(Clone::clone)
}

#[derive(Clone)]
pub(crate) struct Machine(Arc<(World, Mutex<State>)>);

#[derive(Default)]
struct State {
    is_dead: bool,
    asleep_since: Option<Instant>,
    /// The length of all its finished sleeps.
    slept: Duration,
    /// Milliseconds by which its wall clock is ahead.
    clock_error: i64,
    /// The tasks that were woken while it slept.
    frozen: Vec<Waker>,
    tasks: Vec<AbortHandle>,
}

/// Makes a machine the current one, until it is dropped.
pub(super) struct Entered(Option<Machine>);

impl Drop for Entered {
    fn drop(&mut self) {
        CURRENT.set(self.0.take());
    }
}

impl Machine {
    pub(super) fn new(world: World) -> Self {
        Self(Arc::new((world, Mutex::default())))
    }

    pub(crate) fn world(&self) -> &World {
        &self.0.0
    }

    pub(super) fn enter(&self) -> Entered {
        Entered(CURRENT.replace(Some(self.clone())))
    }

    /// Stops its tasks and its monotonic clock, as closing a laptop does. Packets for it are lost.
    pub(crate) fn suspend(&self) {
        self.0.1.lock().asleep_since.get_or_insert_with(Instant::now);
    }

    pub(crate) fn resume(&self) {
        let mut state = self.0.1.lock();
        let sleep = state.asleep_since.take().map_or(Duration::ZERO, |since| since.elapsed());
        state.slept += sleep;
        state.frozen.drain(..).for_each(Waker::wake);
    }

    /// Ends its tasks. It sends nothing more, so the others are not told.
    pub(crate) fn kill(&self) {
        let mut state = self.0.1.lock();
        state.is_dead = true;
        state.tasks.drain(..).for_each(|task| task.abort());
    }

    pub(crate) fn is_on(&self) -> bool {
        let state = self.0.1.lock();
        !state.is_dead && state.asleep_since.is_none()
    }

    pub(crate) fn slept(&self) -> Duration {
        self.0.1.lock().slept
    }

    pub(crate) fn unix_millis(&self) -> u64 {
        let time = EPOCH_MILLIS + self.world().elapsed().as_millis() as u64;
        time.saturating_add_signed(self.0.1.lock().clock_error)
    }

    /// Makes its wall clock so many hours fast, or right with 0.
    pub(crate) fn set_clock(&self, hours: i64) {
        self.0.1.lock().clock_error = hours * 3_600_000;
    }

    pub(crate) fn rng(&self) -> StdRng {
        StdRng::from_rng(&mut *self.world().0.rng.lock())
    }

    /// Has `task` run on this machine, and so only while that is awake.
    pub(crate) fn host<F: Future>(&self, task: F) -> impl Future<Output = F::Output> + use<F> {
        let (machine, task) = (self.clone(), Box::pin(task));
        async move {
            let mut task = pin!(task);
            poll_fn(|context| {
                let mut state = machine.0.1.lock();
                if state.asleep_since.is_some() {
                    state.frozen.push(context.waker().clone());
                    return Poll::Pending;
                }
                drop(state);
                let _entered = machine.enter();
                task.as_mut().poll(context)
            })
            .await
        }
    }

    pub(crate) fn spawn<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> JoinHandle<T> {
        let task = self.world().0.runtime.spawn(self.host(task));
        let mut state = self.0.1.lock();
        if state.is_dead {
            task.abort();
        } else if state.tasks.len() == state.tasks.capacity() {
            state.tasks.retain(|task| !task.is_finished());
            let running = state.tasks.len();
            state.tasks.reserve(running);
        }
        state.tasks.push(task.abort_handle());
        task
    }
}

impl std::fmt::Debug for Machine {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Machine")
    }
}

impl quinn::Runtime for Machine {
    fn new_timer(&self, deadline: std::time::Instant) -> Pin<Box<dyn quinn::AsyncTimer>> {
        let sleep = Box::pin(tokio::time::sleep_until((deadline + self.slept()).into()));
        Box::pin(Timer { machine: self.clone(), deadline, sleep })
    }

    fn spawn(&self, task: Pin<Box<dyn Future<Output = ()> + Send>>) {
        Machine::spawn(self, task);
    }

    fn wrap_udp_socket(
        &self,
        _: std::net::UdpSocket,
    ) -> io::Result<Arc<dyn quinn::AsyncUdpSocket>> {
        Err(io::Error::other("a simulated machine has no real socket"))
    }

    fn now(&self) -> std::time::Instant {
        Instant::now().into_std() - self.slept()
    }
}

/// A timer of QUIC's, on its machine's clock.
#[derive(Debug)]
struct Timer {
    machine: Machine,
    deadline: std::time::Instant,
    sleep: Pin<Box<Sleep>>,
}

impl quinn::AsyncTimer for Timer {
    fn reset(mut self: Pin<&mut Self>, deadline: std::time::Instant) {
        self.deadline = deadline;
    }

    fn poll(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<()> {
        let due = (self.deadline + self.machine.slept()).into();
        if self.sleep.deadline() != due {
            self.sleep.as_mut().reset(due);
        }
        Future::poll(self.sleep.as_mut(), context)
    }
}
