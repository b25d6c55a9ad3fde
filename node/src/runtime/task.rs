//! Tasks, and the threads for work that blocks.

use std::io;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio::task::{JoinHandle, JoinSet};

#[cfg(test)]
use super::simulation;

pub(crate) fn spawn<T: Send + 'static>(
    task: impl Future<Output = T> + Send + 'static,
) -> JoinHandle<T> {
    Bridge::current().spawn(task)
}

/// Spawns a task that ends when `set` is dropped.
pub(crate) fn spawn_in<T: Send + 'static>(
    set: &mut JoinSet<T>,
    task: impl Future<Output = T> + Send + 'static,
) {
    #[cfg(test)]
    if let Some(machine) = simulation::current() {
        return drop(set.spawn(machine.host(task)));
    }
    set.spawn(task);
}

/// Starts disk or CPU work off the runtime's threads. It must wait for no task and no time, since
/// a simulation runs it in place. Work that does is a [`job`].
pub(crate) fn spawn_blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> JoinHandle<T> {
    #[cfg(test)]
    if let Some(machine) = simulation::current() {
        return machine.spawn(async { work() });
    }
    tokio::task::spawn_blocking(work)
}

/// The same, and gives the result.
pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match spawn_blocking(work).await {
        Ok(value) => value,
        Err(error) => match error.try_into_panic() {
            Ok(panic) => std::panic::resume_unwind(panic),
            // Only a runtime that is shutting down cancels blocking work, and it drops us next.
            Err(_) => std::future::pending().await,
        },
    }
}

/// As [`blocking`], for work that may [`pause`], or wait for tasks through a [`Bridge`].
pub(crate) async fn job<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    #[cfg(test)]
    if let Some(machine) = simulation::current() {
        return machine.run_job(work).await;
    }
    blocking(work).await
}

/// As [`job`], at a low priority. A thread cannot get its priority back, so this has its own.
pub(crate) async fn background<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<T> {
    #[cfg(test)]
    if simulation::current().is_some() {
        return Ok(job(work).await);
    }
    let ((done, outcome), runtime) = (oneshot::channel(), Handle::current());
    std::thread::Builder::new().name(name.into()).spawn(move || {
        nines_platform::process::lower_thread_priority();
        let _context = runtime.enter();
        let _ = done.send(work());
    })?;
    outcome.await.map_err(io::Error::other)
}

/// Sleeps in a [`job`].
pub(crate) fn pause(time: Duration) {
    #[cfg(test)]
    if simulation::current().is_some() {
        return Bridge::current().wait(super::sleep(time));
    }
    std::thread::sleep(time);
}

/// The way from a [`job`], and from any thread that it starts, back to the node's tasks.
#[derive(Clone)]
pub(crate) struct Bridge {
    runtime: Handle,
    #[cfg(test)]
    machine: Option<simulation::Machine>,
}

impl Bridge {
    /// For the task or the job that calls it.
    pub(crate) fn current() -> Self {
        Self {
            runtime: Handle::current(),
            #[cfg(test)]
            machine: simulation::current(),
        }
    }

    pub(crate) fn spawn<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> JoinHandle<T> {
        #[cfg(test)]
        if let Some(machine) = &self.machine {
            return machine.spawn(task);
        }
        self.runtime.spawn(task)
    }

    /// Blocks this thread. `event` must have no timer, which would panic as the node stops.
    pub(crate) fn wait<T>(&self, event: impl Future<Output = T>) -> T {
        #[cfg(test)]
        if let Some(machine) = &self.machine {
            return machine.wait(event);
        }
        self.runtime.block_on(event)
    }
}
