//! `run`: the node in this process.

use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::process::Command;

use clap::Args;
use nines_node::{Client, Home, Node};
use tokio::signal::unix::{SignalKind, signal};

use crate::background::READY;
use crate::output::Output;
use crate::unattended::Unattended;

/// Threads for disk and coding work. More would only take memory.
const BLOCKING_THREADS: usize = 64;

#[derive(Args)]
pub(crate) struct Run {
    /// Leave the terminal, and log to the home
    #[arg(long, hide = true)]
    background: bool,
    /// Stop when standard input closes, as it does when the process that started this one dies
    #[arg(long, hide = true)]
    tethered: bool,
    #[command(flatten)]
    unattended: Unattended,
}

impl Run {
    pub(crate) fn run(self, home: &Home, output: &Output) -> anyhow::Result<()> {
        limit_heaps();
        // An empty `TMPDIR` would mean the working folder, which for a background node is `/`.
        if std::env::temp_dir().as_os_str().is_empty() {
            let _ = tempfile::env::override_temp_dir("/tmp".as_ref());
        }
        raise_file_limit();
        // These threads only move packets. The other cores code, hash and write.
        let threads =
            std::thread::available_parallelism().map_or(1, |cores| (cores.get() / 2).clamp(1, 4));
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(threads)
            .max_blocking_threads(BLOCKING_THREADS)
            .enable_all()
            .build()?;
        runtime.block_on(self.unattended.enter(home))?;
        crate::log::start(self.background.then(|| home.log()));
        let result = runtime.block_on(self.serve(home, output));
        // Whatever is cut off here is no worse than a crash, which every write survives.
        runtime.shutdown_background();
        result
    }

    async fn serve(self, home: &Home, output: &Output) -> anyhow::Result<()> {
        let (mut terminate, mut interrupt) =
            (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        // Past a limit on file size a write must fail, as on a full disk, and not end the process.
        let _too_large = signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?;
        let node = Node::start(home).await?;
        let page = nines_web::Server::start(home, node.page()).await;
        tokio::spawn(page.follow_settings());
        self.unattended.invite(home).await?;
        if self.background {
            let _ = rustix::process::setsid();
            let _ = io::stdout().write_all(READY.as_bytes());
            let nowhere = std::fs::File::options().write(true).open("/dev/null")?;
            rustix::stdio::dup2_stdout(&nowhere)?;
            rustix::stdio::dup2_stderr(&nowhere)?;
        } else if output.json {
            let status = Client::new(home).status().await?;
            output.emit(&status, String::new)?;
        }
        let (mut input, mut nowhere) = (tokio::io::stdin(), tokio::io::sink());
        let told_to_stop = async {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
                _ = tokio::io::copy(&mut input, &mut nowhere), if self.tethered => {}
            }
        };
        Ok(node.run_until(told_to_stop).await?)
    }
}

/// glibc gives threads heaps of their own, and each stays as large as the longest list of blobs that
/// it ever held. It reads the limit only as a program starts, so this process starts again with it.
fn limit_heaps() {
    const LIMIT: &str = "MALLOC_ARENA_MAX";
    if cfg!(all(target_os = "linux", target_env = "gnu"))
        && crate::environment::variable(LIMIT).is_none()
        && let Ok(program) = std::env::current_exe()
    {
        let _ = Command::new(program).args(std::env::args_os().skip(1)).env(LIMIT, "2").exec();
    }
}

/// A node has a file open for each transfer, and some systems start at 256.
fn raise_file_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let limit = getrlimit(Resource::Nofile);
    let wanted = limit.maximum.unwrap_or(u64::MAX).min(10_240);
    let _ = setrlimit(
        Resource::Nofile,
        Rlimit { current: limit.current.map(|now| now.max(wanted)), ..limit },
    );
}
