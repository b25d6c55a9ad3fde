//! `nines simulate`: one file per simulation, and the arguments that they all share.

mod allocation;
mod backup;
mod cliques;
mod community;
mod gossip;
mod search;

use std::path::PathBuf;

use anyhow::Context;
use clap::{Args, Subcommand};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use nines_sim::plot::Chart;

use crate::output::Output;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Replicate files in a model community, or on a measured trace
    Community(community::Arguments),
    /// Back up a lab of machines that are seldom on
    Backup(backup::Arguments),
    /// Compare the rules that divide scarce space
    Allocation(allocation::Arguments),
    /// Compare the ways of matching members into cliques
    Cliques(cliques::Arguments),
    /// Measure how fast gossip spreads, and what it costs
    Gossip(gossip::Arguments),
    /// Compare search across members with one central index
    Search(search::Arguments),
}

pub(crate) fn run(command: Command, output: &Output) -> anyhow::Result<()> {
    match command {
        Command::Community(arguments) => community::run(arguments, output),
        Command::Backup(arguments) => backup::run(arguments, output),
        Command::Allocation(arguments) => allocation::run(arguments, output),
        Command::Cliques(arguments) => cliques::run(arguments, output),
        Command::Gossip(arguments) => gossip::run(arguments, output),
        Command::Search(arguments) => search::run(arguments, output),
    }
}

/// What every simulation takes.
#[derive(Args)]
struct Shared {
    /// The same seed gives the same output
    #[arg(long, default_value_t = 1)]
    seed: u64,
    #[command(flatten)]
    plot: Plot,
}

/// The `--plot` argument.
#[derive(Args)]
pub(crate) struct Plot {
    /// Draw the result in this SVG file
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
}

impl Plot {
    /// Writes the chart, if the user asked for one.
    pub(crate) fn draw(&self, chart: impl FnOnce() -> Chart) -> anyhow::Result<()> {
        let Some(path) = &self.plot else { return Ok(()) };
        std::fs::write(path, chart().svg()?).with_context(|| format!("cannot write {path:?}"))
    }
}

/// A bar of `steps` steps on standard error. It shows only on a terminal, and goes when dropped.
fn progress(what: &'static str, steps: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {percent}% {eta}")
        .unwrap_or_else(|_| ProgressStyle::default_bar());
    ProgressBar::new(steps)
        .with_style(style)
        .with_message(what)
        .with_finish(ProgressFinish::AndClear)
}
