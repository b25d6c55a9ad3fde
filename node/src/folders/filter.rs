//! Which paths of a folder are kept in step on this machine. The others are left alone everywhere.

use std::io::{self, Read};

use nines_archive::Exclude;
use nines_sync::folder::Path;

use super::disk::{Disk, OWN};
use crate::error::{Context, Error, Result};
use crate::proto::text::as_saved;

const IGNORE_FILE: &[u8] = b".ninesignore";
const MAX_FILE_LEN: u64 = 1 << 20;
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
        let (mut bytes, shown) = (Vec::new(), disk.path.join(ignore_file().to_string()));
        match disk.open_file(&ignore_file()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            opened => {
                let read = opened.and_then(|it| it.take(MAX_FILE_LEN + 1).read_to_end(&mut bytes));
                read.on("read", &shown)?;
            }
        }
        if bytes.len() as u64 > MAX_FILE_LEN {
            return Err(Error::Folder(format!("{shown:?} is over the limit of 1 MiB")));
        }
        let text = match as_saved(&bytes) {
            (text, false) => text,
            _ => as_saved(encoding_rs::WINDOWS_1252.decode(&bytes).0.as_bytes()).0,
        };
        let (mut patterns, mut fault) = (Vec::from(IGNORED.map(String::from)), None);
        for line in text.lines().filter(|line| !line.starts_with('#')) {
            // A backslash keeps the blank after it.
            let end = line.trim_end().len() + usize::from(line.trim_end().ends_with('\\'));
            let pattern = line.get(..end).unwrap_or(line);
            match Exclude::check(pattern) {
                Ok(()) => patterns.extend((!pattern.is_empty()).then(|| pattern.into())),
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
        use std::os::unix::ffi::OsStrExt;
        let is_near = |part: &Path| path.starts_with(part) || part.starts_with(path);
        let bytes = path.to_bytes();
        bytes != IGNORE_FILE
            && (path.name().get(..OWN.len()).is_some_and(|it| it.eq_ignore_ascii_case(OWN))
                && path.name() != IGNORE_FILE
                || !self.only.is_empty() && !self.only.iter().any(is_near)
                || self.exclude.excludes(std::ffi::OsStr::from_bytes(&bytes).as_ref(), is_folder))
    }

    /// For any path.
    pub(super) fn leaves_out_whole(&self, path: &Path, is_folder: bool) -> bool {
        self.leaves_out(path, is_folder)
            || path.ancestors().skip(1).any(|it| self.leaves_out(&it, true))
    }
}
