//! `nines simulate search`: search across members against one central index.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use clap::{Args, value_parser};
use nines_sim::search::{Collection, Experiment};

use super::{Shared, progress};
use crate::output::{Output, size};

/// The largest file of a collection. Every member's index is held in memory.
const MAX_FILE_BYTES: u64 = 64 << 20;

#[derive(Args)]
pub(crate) struct Arguments {
    /// A folder with documents (*.all), queries (*.qry) and judgements (*.qrels), in SMART format
    #[arg(long, value_name = "DIR")]
    collection: PathBuf,
    /// The members that it is spread over
    #[arg(long, default_value_t = 12, value_parser = value_parser!(u32).range(1..=100_000))]
    members: u32,
    /// How many members beside its publisher keep a file's card
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(0..=50))]
    copies: u32,
    #[command(flatten)]
    shared: Shared,
}

pub(super) fn run(arguments: Arguments, output: &Output) -> anyhow::Result<()> {
    let Arguments { collection: folder, members, copies, shared } = arguments;
    let collection =
        Collection::parse(&read(&folder, "all")?, &read(&folder, "qry")?, &read(&folder, "qrels")?)
            .with_context(|| format!("cannot read the collection in {folder:?}"))?;
    let experiment =
        Experiment { members: members as usize, copies: copies as usize, seed: shared.seed };
    let bar = progress("Searching", 100);
    let outcome = experiment
        .run(&collection, move |done, all| bar.set_position((100 * done / all) as u64))?;
    shared.plot.draw(|| experiment.chart(&outcome))?;
    output.emit(&outcome, || {
        format!(
            "Precision at 20 is {:.4}: {:.3} times the {:.4} of one central index.\n\
             {:.0}% of that index's results were found.\n\
             A search asked {:.1} of {members} members ({} at most), and moved {}.",
            outcome.precision,
            outcome.ratio,
            outcome.central,
            100.0 * outcome.agreement,
            outcome.asked,
            outcome.most_asked,
            size(outcome.bytes as u64),
        )
    })
}

/// The text of the one file in `folder` that has `extension` anywhere after a dot in its name.
fn read(folder: &Path, extension: &str) -> anyhow::Result<String> {
    let entries = folder.read_dir().and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let mut entries = entries.with_context(|| format!("cannot read the folder {folder:?}"))?;
    entries.retain(|entry| {
        let name = entry.file_name().to_string_lossy().to_lowercase();
        name.split('.').skip(1).any(|part| part == extension) && entry.path().is_file()
    });
    let [entry] = &entries[..] else {
        bail!("{folder:?} must hold one file named *.{extension}, and holds {}", entries.len());
    };
    let (path, mut bytes) = (entry.path(), Vec::new());
    let read =
        File::open(&path).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes));
    let length = read.with_context(|| format!("cannot read {path:?}"))?;
    ensure!(length as u64 <= MAX_FILE_BYTES, "{path:?} is over {}", size(MAX_FILE_BYTES));
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}
