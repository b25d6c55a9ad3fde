//! `run`: the node in this process.

use std::io::{self, Write};

use clap::Args;
use nines_node::{Client, Home, Node};
use nines_platform::{process, signal};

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
        process::prepare_for_node();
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
        let signalled = signal::told_to_stop(false)?;
        let node = Node::start(home).await?;
        let page = nines_web::Server::start(home, node.page()).await;
        tokio::spawn(page.follow_settings());
        self.unattended.invite(home).await?;
        if self.background {
            let _ = io::stdout().write_all(READY.as_bytes());
            process::leave_terminal()?;
        } else if output.json {
            let status = Client::new(home).status().await?;
            output.emit(&status, String::new)?;
        }
        let (mut input, mut nowhere) = (tokio::io::stdin(), tokio::io::sink());
        let told_to_stop = async {
            tokio::select! {
            () = signalled => {}
                            _ = tokio::io::copy(&mut input, &mut nowhere), if self.tethered => {}
                        }
        };
        Ok(node.run_until(told_to_stop).await?)
    }
}
