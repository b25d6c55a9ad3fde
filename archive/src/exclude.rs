//! Decides which paths the user's globs leave out.

use std::path::{Path, PathBuf};

use globset::{GlobBuilder, GlobSet, GlobSetBuilder};

use crate::{Error, Result};

pub(crate) struct Exclude {
    globs: GlobSet,
    source: PathBuf,
    /// The patterns that start with a slash, which may also mean a path on the machine.
    absolute: GlobSet,
}

impl Exclude {
    pub(crate) fn new(patterns: &[String], source: &Path) -> Result<Self> {
        let refuse = |error: globset::Error| Error::Pattern(error.to_string());
        let glob = |text: &str| GlobBuilder::new(text).literal_separator(true).build();
        let (mut globs, mut absolute) = (GlobSetBuilder::new(), GlobSetBuilder::new());
        for pattern in patterns.iter().map(|pattern| pattern.trim_end_matches('/')) {
            let as_typed = glob(pattern).map_err(refuse)?;
            if pattern.starts_with('/') {
                absolute.add(as_typed);
            }
            let relative = match pattern.strip_prefix('/').or(pattern.strip_prefix("./")) {
                Some(from_the_top) => glob(from_the_top),
                None if pattern.is_empty() => continue,
                None => glob(&format!("**/{pattern}")),
            };
            globs.add(relative.map_err(refuse)?);
        }
        let (globs, absolute) = (globs.build().map_err(refuse)?, absolute.build().map_err(refuse)?);
        Ok(Self { globs, source: source.into(), absolute })
    }

    /// `path` is relative to the source.
    pub(crate) fn matches(&self, path: &Path) -> bool {
        (!self.globs.is_empty() && self.globs.is_match(path))
            || (!self.absolute.is_empty() && self.absolute.is_match(self.source.join(path)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_matches_at_any_depth_unless_it_is_anchored() {
        let patterns = ["*.o", "cache/", "doc/*.pdf", "/top", "./here", "/src/full", ""];
        let exclude = Exclude::new(&patterns.map(String::from), Path::new("/src")).unwrap();
        for path in ["a.o", "x/y/.b.o", "x/cache", "x/doc/a.pdf", "top", "here", "full"] {
            assert!(exclude.matches(Path::new(path)), "{path}");
        }
        for path in ["a.oo", "caches", "doc/x/a.pdf", "x/top", "x/here", "x/full"] {
            assert!(!exclude.matches(Path::new(path)), "{path}");
        }
        assert!(matches!(Exclude::new(&["[".into()], Path::new("/")), Err(Error::Pattern(_))));
    }
}
