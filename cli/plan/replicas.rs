//! `nines plan replicas`: who gets how much of a capacity.

use std::path::{Path, PathBuf};

use anyhow::Context;
use clap::{Args, ValueEnum};
use nines_policy::Allocation;
use nines_policy::allocation::{MAX_FILES, Problem};
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use serde_json::json;

use super::{bytes, chance, probability, usage};
use crate::output::{Output, size, table};

#[derive(Args)]
pub(crate) struct Arguments {
    /// The sizes of the files, such as 1,1,4 or 2MB,5GiB
    #[arg(long, value_delimiter = ',', value_parser = bytes, required_unless_present = "folder")]
    sizes: Vec<u64>,
    /// Take the sizes from the files in this folder, leaving out empty files and symlinks
    #[arg(long, value_name = "DIR", conflicts_with = "sizes")]
    folder: Option<PathBuf>,
    /// The space for all replicas together
    #[arg(long, value_name = "SIZE", value_parser = bytes, allow_hyphen_values = true)]
    capacity: u64,
    /// The chance that a member is offline, such as 0.1 or 10%
    #[arg(long, value_name = "P", value_parser = probability, allow_hyphen_values = true)]
    unavailability: f64,
    /// How to divide the capacity
    #[arg(long, value_enum, default_value_t = Method::Greedy)]
    method: Method,
    /// Round uniform or proportional shares up or down by lot, to use the capacity on average
    #[arg(long)]
    randomize: bool,
    /// The same seed gives the same lots
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

#[derive(Clone, Copy, ValueEnum)]
enum Method {
    /// The least mean unavailability, for small problems
    Optimal,
    /// Each replica goes where it adds most per byte
    Greedy,
    /// The same space for every file
    Uniform,
    /// The same replicas for every file
    Proportional,
}

pub(super) fn run(arguments: Arguments, output: &Output) -> anyhow::Result<()> {
    let Arguments { capacity, unavailability: offline, .. } = arguments;
    let (names, sizes): (Vec<String>, _) = match &arguments.folder {
        Some(folder) => files_in(folder)?.into_iter().unzip(),
        None => (Vec::new(), arguments.sizes),
    };
    let problem = Problem::new(&sizes, capacity, offline).map_err(usage)?;
    let rule = match arguments.method {
        Method::Optimal => None,
        Method::Greedy => Some(Allocation::Greedy),
        Method::Uniform => Some(Allocation::Uniform),
        Method::Proportional => Some(Allocation::Proportional),
    };
    let replicas = match rule {
        _ if arguments.randomize => rule
            .and_then(|rule| {
                problem.randomized(rule, &mut ChaCha8Rng::seed_from_u64(arguments.seed))
            })
            .ok_or_else(|| usage("--randomize goes with --method uniform or proportional"))?,
        Some(rule) => problem.replicas(rule),
        None => problem.optimum()?,
    };
    let unavailability = problem.unavailability(&replicas);
    let mut value = json!({ "replicas": replicas, "unavailability": unavailability });
    if arguments.folder.is_some() {
        value["files"] = json!(names);
    }
    output.emit(&value, || {
        let row = |(file, (&bytes, &count)): (usize, (&u64, &u64))| {
            let name = names.get(file).cloned().unwrap_or_else(|| file.to_string());
            [name, size(bytes), count.to_string(), chance(problem.unavailability(&[count]))]
        };
        let files = || sizes.iter().zip(&replicas);
        let used =
            files().map(|(bytes, count)| bytes.saturating_mul(*count)).fold(0, u64::saturating_add);
        format!(
            "{}\n\nMean unavailability {}, using {} of {}.",
            table(["FILE", "SIZE", "REPLICAS", "UNAVAILABILITY"], files().enumerate().map(row)),
            chance(unavailability),
            size(used),
            size(capacity),
        )
    })
}

/// The path and size of every file under `root` that has any bytes, in order of path.
fn files_in(root: &Path) -> anyhow::Result<Vec<(String, u64)>> {
    let (mut files, mut folders) = (Vec::new(), vec![root.to_owned()]);
    while let Some(folder) = folders.pop().filter(|_| files.len() <= MAX_FILES) {
        let unreadable = || format!("cannot read the folder {folder:?}");
        for entry in folder.read_dir().with_context(unreadable)? {
            let path = entry.with_context(unreadable)?.path();
            let metadata =
                path.symlink_metadata().with_context(|| format!("cannot read {path:?}"))?;
            if metadata.is_dir() {
                folders.push(path);
            } else if metadata.is_file() && metadata.len() > 0 {
                files.push((
                    path.strip_prefix(root)?.to_string_lossy().into_owned(),
                    metadata.len(),
                ));
            }
        }
    }
    anyhow::ensure!(!files.is_empty(), "{root:?} holds no file with any bytes in it");
    files.sort();
    Ok(files)
}
