//! The `nines` command.

mod output;
mod plan;
mod simulate;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use output::{Output, Usage};

#[derive(Parser)]
#[command(name = "nines", version)]
struct Cli {
    /// Print one JSON value on standard output
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Work out space, replicas and partners for a community
    #[command(subcommand)]
    Plan(plan::Command),
    /// Run the shipped algorithms on model communities
    #[command(subcommand)]
    Simulate(simulate::Command),
}

fn run(command: Command, output: &Output) -> anyhow::Result<()> {
    match command {
        Command::Plan(command) => plan::run(command, output),
        Command::Simulate(command) => simulate::run(command, output),
    }
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    match run(cli.command, &Output { json: cli.json }) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            output::warn(format_args!("error: {error:#}"));
            ExitCode::from(if error.is::<Usage>() { 2 } else { 1 })
        }
    }
}
