//! What release 1 offered, in terms of what has taken its place.
#![allow(deprecated)]

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use nines_platform::path::real;

use crate::manifest::Format;
use crate::{
    Archive, Destination, DestinationOptions, Error, Exclude, Extracted, Key, Progress, Result,
    Saved, Saving, Sink, Snapshot,
};

/// How to extract.
#[deprecated = "use `DestinationOptions`"]
#[derive(Clone, Copy, Debug, Default)]
pub struct ExtractOptions<'a> {
    /// Replaces an existing destination, once the new one is whole.
    pub force: bool,
    /// The archive is this user's own snapshot.
    pub own: bool,
    /// Folders that `force` must not remove or change.
    pub protect: &'a [PathBuf],
}

impl Archive<'_> {
    /// Makes `destination` what the entry at `path` was.
    #[deprecated = "use `Archive::extract_to`"]
    pub fn extract(
        &self,
        path: &Path,
        destination: &Path,
        ExtractOptions { force, own, protect }: ExtractOptions,
        watch: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<Extracted> {
        let options =
            DestinationOptions { force, own, protect: protect.into(), ..Default::default() };
        let destination = Destination::new(destination, self.entry(path)?.kind(), options)?;
        self.extract_to(path, &destination, watch)
    }
}

/// How to save. The default is a public archive of everything.
#[deprecated = "use `Saving`"]
#[derive(Clone, Copy, Default)]
pub struct SaveOptions<'a> {
    /// Seals contents and names.
    pub key: Option<&'a Key>,
    /// Globs to leave out. One matches at any depth, unless it starts with `/` or `./`.
    pub exclude: &'a [String],
    /// Folders that are never saved, whatever path leads to them.
    pub protect: &'a [PathBuf],
    /// Makes it a snapshot.
    pub snapshot: Option<Snapshot<'a>>,
}

/// Saves the file or folder at `path`. A snapshot lists its packs, and is read without an index.
#[deprecated = "use `Saving::save`"]
pub fn save(
    path: &Path,
    SaveOptions { key, exclude, protect, snapshot }: SaveOptions,
    sink: &mut impl Sink,
    watch: impl FnMut(Progress) -> ControlFlow<()>,
) -> Result<Saved> {
    let patterns: Vec<_> = exclude.iter().map(|glob| Exclude::from_release_1(glob)).collect();
    let exclude = Exclude::new(&patterns, &real(path).map_err(Error::at(path))?)?;
    let saving = Saving { key, exclude: Some(&exclude), protect, snapshot, ..Saving::default() };
    Ok(saving.save_as(Format::ByPlace, path, sink, watch)?.0)
}

impl Exclude {
    /// The pattern that means today what `glob` meant to release 1, where one with a slash in the
    /// middle matched at any depth, and `!` was a plain character.
    pub fn from_release_1(glob: &str) -> String {
        let is_anchored = glob.starts_with('/') || glob.starts_with("./");
        let differs = glob.starts_with('!') || glob.trim_end_matches('/').contains('/');
        if differs && !is_anchored { format!("**/{glob}") } else { glob.into() }
    }
}
