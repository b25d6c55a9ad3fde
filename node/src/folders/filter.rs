//! Which paths of a folder are kept in step on this machine. The others are left alone everywhere.

use std::io;

use nines_archive::Exclude;
use nines_platform::path::inner;
use nines_sync::folder::Path;

use super::disk::{Disk, OWN};
use crate::error::{Context, Error, Result};
use crate::proto::text;

const IGNORE_FILE: &[u8] = b".ninesignore";
/// What editors, browsers, git and systems keep beside files for a while. A `!` line takes one back.
const IGNORED: [&str; 18] = [
    ".*.sw[a-px]",
    "*~",
    ".#*",
    "\\#*#",
    ".~lock.*#",
    "lu*.tmp",
    "~$*",
    "~*.tmp",
    ".goutputstream-*",
    "*.kate-swp",
    "*.crdownload",
    "**/.git/**/*.lock",
    "**/.git/objects/**/tmp_*",
    ".DS_Store",
    "Thumbs.db",
    "desktop.ini",
    "/lost+found/",
    "/.Trash-*/",
];

pub(super) struct Filter {
    patterns: Vec<String>,
    exclude: Exclude,
    only: Vec<Path>,
    /// Why lines of the file are passed over.
    pub(super) fault: Option<String>,
}

pub(super) fn ignore_file() -> Path {
    Path::parse(IGNORE_FILE).expect("it is a plain name")
}

impl Filter {
    /// Reads the folder's rules as they are on this disk.
    pub(super) fn load(disk: &Disk, only: &[Path]) -> Result<Self> {
        let shown = disk.path.join(ignore_file().to_string());
        let text = match disk.open_file(&ignore_file()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => String::new(),
            opened => opened.and_then(text::read_saved).on("read", &shown)?,
        };
        let (mut patterns, mut fault) = (Vec::from(IGNORED.map(String::from)), None);
        for (_, pattern) in text::patterns(&text) {
            match Exclude::check(pattern) {
                Ok(()) => patterns.push(pattern.into()),
                Err(error) => fault = fault.or(Some(format!("a line is passed over: {error}"))),
            }
        }
        let exclude = Exclude::new(&patterns, "/".as_ref());
        let exclude = exclude.map_err(|error| Error::Folder(format!("{shown:?}: {error}")))?;
        Ok(Self { patterns, exclude, only: only.into(), fault })
    }

    pub(super) fn is_same(&self, other: &Self) -> bool {
        (&self.patterns, &self.only) == (&other.patterns, &other.only)
    }

    /// For a path whose folder is not left out.
    pub(super) fn leaves_out(&self, path: &Path, is_folder: bool) -> bool {
        let is_near = |part: &Path| path.starts_with(part) || part.starts_with(path);
        let bytes = path.to_bytes();
        bytes != IGNORE_FILE
            && (path.name().get(..OWN.len()).is_some_and(|it| it.eq_ignore_ascii_case(OWN))
                && path.name() != IGNORE_FILE
                || !self.only.is_empty() && !self.only.iter().any(is_near)
                || self.exclude.excludes(&inner(&bytes), is_folder))
    }

    /// For any path.
    pub(super) fn leaves_out_whole(&self, path: &Path, is_folder: bool) -> bool {
        self.leaves_out(path, is_folder)
            || path.ancestors().skip(1).any(|it| self.leaves_out(&it, true))
    }
}
