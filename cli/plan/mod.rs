//! `nines plan`: answers an admin's questions without moving a byte.

mod cliques;
mod replicas;
mod storage;

use clap::Subcommand;

use crate::output::{Output, Usage};
use crate::session::Session;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Work out the rows and the space that a target needs
    Storage(storage::Arguments),
    /// Divide a capacity among whole replicas of files
    Replicas(replicas::Arguments),
    /// Group members into cliques that keep each other's data
    Cliques(cliques::Arguments),
}

pub(crate) fn run(
    command: Command,
    output: &Output,
    session: impl FnOnce() -> anyhow::Result<Session>,
) -> anyhow::Result<()> {
    match command {
        Command::Storage(arguments) => storage::run(arguments, output, session),
        Command::Replicas(arguments) => replicas::run(arguments, output),
        Command::Cliques(arguments) => cliques::run(arguments, output),
    }
}

/// Reads `0.9`, `90%` or `9/10`.
pub(crate) fn probability(text: &str) -> Result<f64, String> {
    let (above, below) = match text.trim().strip_suffix('%') {
        Some(percent) => (percent, "100"),
        None => text.split_once('/').unwrap_or((text, "1")),
    };
    let number = |text: &str| text.trim().parse::<f64>().ok();
    let value = number(above).zip(number(below)).map(|(above, below)| above / below);
    let valid = value.filter(|value| (0.0..=1.0).contains(value));
    valid.ok_or_else(|| "expected a probability from 0 to 1, such as 0.9, 90% or 1/3".into())
}

/// Reads `500MB`, `2 GiB` or a plain number.
pub(crate) fn bytes(text: &str) -> Result<u64, String> {
    // A size too large to count reads as the largest.
    let size = text.trim().parse::<bytesize::ByteSize>().ok().filter(|size| size.0 < u64::MAX);
    size.map(|size| size.0)
        .ok_or_else(|| "expected a size below 16 EiB, such as 12, 500MB or 2GiB".into())
}

/// A chance in three digits, however small.
pub(crate) fn chance(chance: f64) -> String {
    if chance == 0.0 || chance >= 0.01 { format!("{chance:.3}") } else { format!("{chance:.2e}") }
}

fn usage(error: impl ToString) -> Usage {
    Usage(error.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_probability_reads_as_a_fraction_a_percentage_or_a_ratio() {
        for text in ["0.9", "90%", " 90 % ", "9/10"] {
            assert_eq!(probability(text), Ok(0.9));
        }
        for text in ["", "90", "-0.1", "101%", "NaN", "1/0", "0/0", "%"] {
            assert!(probability(text).is_err(), "{text}");
        }
    }
}
