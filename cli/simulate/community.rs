//! `nines simulate community`: replication in a model community, or on a measured trace.

use std::fs::File;
use std::io::Read;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use anyhow::Context;
use clap::{ArgGroup, Args, ValueEnum};
use nines_policy::{Allocation, Nines, Partners, Policy, Settings};
use nines_sim::community::{Draw, Error, Experiment, Groups, Method, Preset, Source};
use nines_sim::trace::{self, Trace};

use super::{Shared, progress};
use crate::output::{Output, Usage, nines, table};

/// The steps of the progress bar.
const STEPS: u64 = 1000;

#[derive(Args)]
#[command(group(ArgGroup::new("source").required(true)))]
pub(crate) struct Arguments {
    /// A model community
    #[arg(long, group = "source", ignore_case = true)]
    preset: Option<PresetName>,
    /// A file of measured uptimes, with lines of `id count start end start end …` in seconds
    #[arg(long, group = "source", value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Each member lends this many times what it hoards, as in 6 or 1.5X
    #[arg(long, value_name = "X", value_parser = excess, allow_hyphen_values = true)]
    excess: f64,
    /// Who decides where rows go
    #[arg(long, default_value = "steady", ignore_case = true)]
    policy: PolicyName,
    /// Who gets scarce space: proportional, uniform or greedy
    #[arg(long, default_value_t)]
    allocation: Allocation,
    /// Whom a member tries first: any, equitable, selfish or hybrid
    #[arg(long, default_value_t)]
    partners: Partners,
    /// The nines to aim for
    #[arg(long, default_value = "3", value_name = "N", value_parser = target)]
    target: Nines,
    /// How long it runs [default: 7, or the whole trace]
    #[arg(long, value_name = "D", value_parser = days, allow_hyphen_values = true)]
    days: Option<f64>,
    /// Draw a group of this many machines from the trace
    #[arg(long, value_name = "N", requires = "trace")]
    members: Option<NonZeroUsize>,
    /// Draw so many groups, and give their figures together
    #[arg(long, value_name = "K", requires = "members", value_parser = groups)]
    groups: Option<NonZeroUsize>,
    /// Write the final placement, of the first group, to this file, as JSON
    #[arg(long, value_name = "FILE")]
    dump: Option<PathBuf>,
    #[command(flatten)]
    shared: Shared,
}

#[derive(Clone, Copy, ValueEnum)]
enum PresetName {
    /// A workgroup of 100 members that are alike, each online a third of the time
    WgUniform,
    /// The same workgroup, in which a few members have most of the files and the space
    Wg,
    /// A company of 1,000 machines that are mostly on
    Co,
    /// 1,000 file sharers that are mostly off
    Fs,
    /// The same, with popular files that many of them hoard
    FsPopular,
}

#[derive(Clone, Copy, ValueEnum)]
enum PolicyName {
    /// The nodes, by the default policy
    Steady,
    /// The nodes, by the original lottery
    Classic,
    /// A central hill-climber that knows everything
    Omni,
    /// The nodes, pushing and evicting at random
    Blind,
}

fn excess(text: &str) -> anyhow::Result<f64> {
    text.trim().trim_end_matches(['x', 'X']).parse().ok().context("give a number, such as 1.5")
}

fn days(text: &str) -> anyhow::Result<f64> {
    let duration = || Some(humantime::parse_duration(text).ok()?.as_secs_f64() / 86_400.0);
    text.trim().parse().ok().or_else(duration).context("give a number of days, such as 7")
}

fn groups(text: &str) -> anyhow::Result<NonZeroUsize> {
    const MAX_GROUPS: usize = 10_000;
    let count = text.trim().parse().ok().filter(|it: &NonZeroUsize| it.get() <= MAX_GROUPS);
    count.with_context(|| format!("give a number from 1 to {MAX_GROUPS}"))
}

fn target(text: &str) -> anyhow::Result<Nines> {
    Ok(Settings::validate_target(text.trim().parse()?)?)
}

fn name(value: impl ValueEnum) -> String {
    value.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}

fn read_trace(path: &Path) -> anyhow::Result<Trace> {
    let mut bytes = Vec::new();
    File::open(path)?.take(trace::MAX_BYTES + 1).read_to_end(&mut bytes)?;
    bytes.shrink_to_fit();
    Ok(Trace::parse(&bytes)?)
}

pub(super) fn run(arguments: Arguments, output: &Output) -> anyhow::Result<()> {
    let Arguments { excess, allocation, partners, target, days, .. } = arguments;
    let source = match (arguments.preset, &arguments.trace) {
        (Some(PresetName::WgUniform), _) => Source::Preset(Preset::WgUniform),
        (Some(PresetName::Wg), _) => Source::Preset(Preset::Wg),
        (Some(PresetName::Co), _) => Source::Preset(Preset::Co),
        (Some(PresetName::Fs), _) => Source::Preset(Preset::Fs),
        (Some(PresetName::FsPopular), _) => Source::Preset(Preset::FsPopular),
        (None, path) => {
            let path = path.as_deref().context("give --preset or --trace")?;
            Source::Trace(read_trace(path).with_context(|| format!("cannot read {path:?}"))?)
        }
    };
    let method = match arguments.policy {
        PolicyName::Steady => Method::Nodes(Policy::Steady),
        PolicyName::Classic => Method::Nodes(Policy::Classic),
        PolicyName::Omni => Method::Omni,
        PolicyName::Blind => Method::Blind,
    };
    let seed = arguments.shared.seed;
    let experiment =
        Experiment { source, excess, method, allocation, partners, target, days, seed };
    let bar = progress("Simulating", STEPS);
    let (members, groups) = (arguments.members, arguments.groups.unwrap_or(NonZeroUsize::MIN));
    let draw = Draw { members: members.unwrap_or(NonZeroUsize::MAX), groups };
    let result =
        experiment.run_groups(draw, move |done| bar.set_position((done * STEPS as f64) as u64));
    let (figures, dump) = result.map_err(|error| match error {
        Error::Excess | Error::Days => anyhow::Error::new(Usage(error.to_string())),
        Error::NothingPublished(_) => error.into(),
    })?;
    if let Some(path) = &arguments.dump {
        let json = serde_json::to_vec(&dump)?;
        std::fs::write(path, json).with_context(|| format!("cannot write {path:?}"))?;
    }
    let community = arguments.preset.map_or_else(|| "A trace".into(), name);
    let title = format!("{community} at {excess}X, policy {}", name(arguments.policy));
    arguments.shared.plot.draw(|| match groups.get() {
        1 => experiment.chart(&title, &dump),
        _ => figures.chart(&title),
    })?;
    output.emit(&figures, || describe(&figures))
}

fn describe(Groups { figures, safe, next_day, .. }: &Groups) -> String {
    let since_safe =
        |figure: Option<f64>| figure.map_or_else(|| "no file was ever safe".into(), nines);
    let rows = [
        ("least available file", nines(figures.nines.min)),
        ("1% point", nines(figures.nines.p1)),
        ("5% point", nines(figures.nines.p5)),
        ("mean", format!("{:.2} nines", figures.nines.mean)),
        ("promised once safe", since_safe(figures.promised)),
        ("observed once safe", since_safe(figures.observed)),
        ("observed in the next day", since_safe(*next_day)),
        ("called safe", format!("{:.1}% of the files, over the time", 100.0 * safe)),
        ("stored", format!("{:.2} times what was published", figures.used)),
        ("sent", format!("{:.2} times what was published", figures.sent)),
        ("churn", format!("{:.3} files per member and hour, on the last day", figures.churn)),
    ];
    table(["FIGURE", "VALUE"], rows.map(|(figure, value)| [figure.into(), value]))
}
