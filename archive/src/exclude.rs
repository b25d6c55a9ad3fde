//! Decides which paths the user's patterns leave out, by gitignore's rules and on characters.
//!
//! The glob libraries match bytes, so that `[Ää]` would also take `Ü`. Each pattern therefore
//! becomes a regular expression.

use std::path::{Path, PathBuf};

use nines_platform::path::{inner_bytes, real};
use regex::{RegexSet, RegexSetBuilder, escape};
use unicode_normalization::UnicodeNormalization;

use crate::manifest::MAX_DEPTH;
use crate::{Error, Result};

/// Patterns for one source, and bytes in each.
const MAX_PATTERNS: usize = 2_000;
const MAX_PATTERN_LEN: usize = 4_096;
/// Bytes and wildcards in them all, which bound the memory that compiling takes.
const MAX_TOTAL_LEN: usize = 512 << 10;
const MAX_WILDCARDS: usize = 20_000;
/// Bytes of the compiled form, which has room for all that is within those limits.
const MAX_COMPILED_LEN: usize = 64 << 20;

/// Patterns, ready to be matched against the paths of one source.
pub struct Exclude {
    rules: Vec<Rule>,
    /// For each rule, on a path from the top of the source.
    relative: RegexSet,
    /// For each rule that names the source from the top of the machine, on a path from there.
    absolute: RegexSet,
    source: PathBuf,
}

struct Rule {
    pattern: String,
    /// It started with `!`, and so brings back what an earlier one left out.
    includes: bool,
    /// It ended in a slash.
    folders_only: bool,
}

/// One walk's use of the patterns.
pub(crate) struct Matcher<'a> {
    exclude: &'a Exclude,
    used: Vec<bool>,
}

impl Exclude {
    /// Compiles `patterns` for the canonical path `source`.
    pub fn new(patterns: &[String], source: &Path) -> Result<Self> {
        if patterns.len() > MAX_PATTERNS || patterns.iter().any(|it| it.len() > MAX_PATTERN_LEN) {
            let limit = format!("a source takes {MAX_PATTERNS} of at most {MAX_PATTERN_LEN} bytes");
            return Err(Error::Pattern(limit));
        }
        let bytes = || patterns.iter().flat_map(|it| it.bytes());
        if bytes().count() > MAX_TOTAL_LEN
            || bytes().filter(|byte| b"*?[{,".contains(byte)).count() > MAX_WILDCARDS
        {
            let limit = format!("a source takes 512 KiB of them, with {MAX_WILDCARDS} wildcards");
            return Err(Error::Pattern(limit));
        }
        let (mut rules, mut relative, mut absolute) = (Vec::new(), Vec::new(), Vec::new());
        for pattern in patterns {
            let glob = pattern.strip_prefix('!').unwrap_or(pattern);
            let (includes, folders_only) = (glob.len() < pattern.len(), glob.ends_with('/'));
            let glob: String = glob.trim_end_matches('/').nfc().collect();
            let from_top = glob.strip_prefix("./").or(glob.strip_prefix('/')).unwrap_or(&glob);
            let body = translate(from_top)
                .map_err(|why| Error::Pattern(format!("{pattern:?} has {why}")))?;
            let any_depth = if glob.contains('/') { "" } else { "(?:.*/)?" };
            relative.push(format!("(?s)^{any_depth}{body}$"));
            absolute.push(if passes_through(&glob, source) {
                format!("(?s)^/{body}$")
            } else {
                "^$".into()
            });
            rules.push(Rule { pattern: pattern.clone(), includes, folders_only });
        }
        let compile = |all| {
            let set = RegexSetBuilder::new(all).size_limit(MAX_COMPILED_LEN).build();
            set.map_err(|error| Error::Pattern(error.to_string()))
        };
        Ok(Self {
            rules,
            relative: compile(relative)?,
            absolute: compile(absolute)?,
            source: source.into(),
        })
    }

    /// Rewrites a pattern that starts with a way to `source`, such as the one that the user typed in
    /// `working_folder`, as one that starts at its top. Any other pattern stays as it is.
    pub fn anchor(pattern: &str, source: &Path, working_folder: &Path) -> String {
        let glob = pattern.strip_prefix('!').unwrap_or(pattern);
        let sign = &pattern[..pattern.len() - glob.len()];
        let rest_after = |(slash, _): (usize, &str)| {
            let (way, rest) = glob.split_at(slash);
            let path = match (Path::new(way).strip_prefix("~"), std::env::home_dir()) {
                (Ok(in_home), Some(home)) => home.join(in_home),
                _ => working_folder.join(way),
            };
            // `src/gen` keeps its usual meaning in a source `src` that has a `src` of its own.
            let is_usual = !way.starts_with(['/', '.', '~']) && source.join(way).exists();
            let leads_there = slash > 0 && real(&path).is_ok_and(|it| it == source);
            let rest = rest.trim_start_matches('/');
            (leads_there && !is_usual && !rest.is_empty()).then_some(rest)
        };
        let rest = glob.match_indices('/').take(MAX_DEPTH).find_map(rest_after);
        rest.map_or(pattern.into(), |rest| format!("{sign}./{rest}"))
    }

    /// Fails if [`Exclude::new`] would for this pattern's syntax.
    pub fn check(pattern: &str) -> Result<()> {
        let glob = pattern.strip_prefix('!').unwrap_or(pattern).trim_end_matches('/');
        translate(glob).map(drop).map_err(|why| Error::Pattern(format!("{pattern:?} has {why}")))
    }

    /// Whether the patterns leave out this path from the top of the source, whatever they say of
    /// the folders above it.
    pub fn excludes(&self, path: &Path, is_folder: bool) -> bool {
        self.matcher().excludes(path, is_folder)
    }

    pub(crate) fn matcher(&self) -> Matcher<'_> {
        Matcher { exclude: self, used: vec![false; self.rules.len()] }
    }
}

impl<'a> Matcher<'a> {
    /// `path` is relative to the source. Of the rules that match it, the last decides.
    pub(crate) fn excludes(&mut self, path: &Path, is_folder: bool) -> bool {
        let Exclude { rules, relative, absolute, source } = self.exclude;
        if rules.is_empty() {
            return false;
        }
        let text =
            |path: &Path| String::from_utf8_lossy(&inner_bytes(path)).nfc().collect::<String>();
        let (by_source, by_machine) =
            (relative.matches(&text(path)), absolute.matches(&text(&source.join(path))));
        let matching = by_source.iter().chain(by_machine.iter());
        let last = matching
            .filter(|&rule| is_folder || !rules[rule].folders_only)
            .inspect(|&rule| self.used[rule] = true)
            .max();
        last.is_some_and(|rule| !rules[rule].includes)
    }

    /// The patterns that have matched nothing so far.
    pub(crate) fn unused(&self) -> impl Iterator<Item = &'a str> {
        let rules = self.exclude.rules.iter().zip(&self.used);
        rules.filter(|(_, used)| !**used).map(|(rule, _)| rule.pattern.as_str())
    }
}

/// Whether `glob` starts with a slash, and has the name of `source` at the depth of `source`. Without
/// the name, `/tmp/**` would take all of a source that merely lies in `/tmp`.
fn passes_through(glob: &str, source: &Path) -> bool {
    let name = source.file_name().map(|name| name.to_string_lossy().nfc().collect::<String>());
    let own = glob.split('/').nth(source.components().count().saturating_sub(1));
    glob.starts_with('/') && name.is_some() && own == name.as_deref()
}

/// The regular expression for a glob, or what is wrong with it.
fn translate(glob: &str) -> Result<String, &'static str> {
    let (mut regex, mut rest, mut braces) = (String::new(), glob, 0);
    while let Some(first) = rest.chars().next() {
        let starts_a_name =
            rest.len() == glob.len() || glob[..glob.len() - rest.len()].ends_with('/');
        let (part, len) = match first {
            '*' if starts_a_name && rest.starts_with("**/") => ("(?:.*/)?".into(), 3),
            '*' if starts_a_name && rest == "**" => (".+".into(), 2),
            '*' => ("[^/]*".into(), 1),
            '?' => ("[^/]".into(), 1),
            '[' => class(rest)?,
            '{' => {
                braces += 1;
                ("(?:".into(), 1)
            }
            ',' if braces > 0 => ("|".into(), 1),
            '}' if braces > 0 => {
                braces -= 1;
                (")".into(), 1)
            }
            _ => literal(rest).map(|(plain, len)| (escape(&plain.to_string()), len))?,
        };
        regex += &part;
        rest = &rest[len..];
    }
    if braces == 0 { Ok(regex) } else { Err("a { that is not closed") }
}

/// The character at the start of `glob`, perhaps behind a backslash, and the bytes that it takes.
fn literal(glob: &str) -> Result<(char, usize), &'static str> {
    let escaped = glob.strip_prefix('\\');
    let plain = escaped.unwrap_or(glob).chars().next().ok_or("a \\ or a [ with no end")?;
    Ok((plain, plain.len_utf8() + usize::from(escaped.is_some())))
}

/// The expression for the class at the start of `glob`, and the bytes that it takes.
fn class(glob: &str) -> Result<(String, usize), &'static str> {
    let negated = glob[1..].strip_prefix(['!', '^']);
    let (mut members, mut rest) = (String::new(), negated.unwrap_or(&glob[1..]));
    while members.is_empty() || !rest.starts_with(']') {
        // A named class, as in `[[:digit:]]`, is spelled the same in both.
        let named = rest.strip_prefix("[:").and_then(|name| name.split_once(":]"));
        if let Some((name, after)) = named.filter(|it| it.0.chars().all(|c| c.is_ascii_lowercase()))
        {
            members += &format!("[:{name}:]");
            rest = after;
            continue;
        }
        let (low, len) = literal(rest)?;
        rest = &rest[len..];
        let (high, len) = match rest.strip_prefix('-').filter(|end| !end.starts_with(']')) {
            Some(end) => literal(end).map(|(high, len)| (high, len + 1))?,
            None => (low, 0),
        };
        rest = &rest[len..];
        if high < low {
            return Err("a range that runs backwards");
        }
        members += &format!("\\u{{{:x}}}-\\u{{{:x}}}", u32::from(low), u32::from(high));
    }
    let sign = if negated.is_some() { "^" } else { "" };
    Ok((format!("[[{sign}{members}]&&[^/]]"), glob.len() - rest.len() + 1))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A path that ends in a slash is a folder's.
    fn check(patterns: &[&str], left_out: &[&str], kept: &[&str]) {
        let patterns: Vec<_> = patterns.iter().map(|&pattern| pattern.to_owned()).collect();
        let exclude = Exclude::new(&patterns, Path::new("/src")).unwrap();
        for path in left_out.iter().chain(kept) {
            let name = Path::new(path.trim_end_matches('/'));
            let excluded = exclude.matcher().excludes(name, path.ends_with('/'));
            assert_eq!(excluded, left_out.contains(path), "{patterns:?} on {path:?}");
        }
    }

    #[test]
    fn a_pattern_matches_at_any_depth_unless_it_has_a_slash_before_its_end() {
        check(&["*.o", ""], &["a.o", "x/y/.b.o", "line\nbreak.o"], &["a.oo", "ao"]);
        check(&["cache/"], &["cache/", "x/cache/"], &["cache", "caches/"]);
        check(&["doc/*.pdf"], &["doc/a.pdf"], &["x/doc/a.pdf", "doc/x/a.pdf"]);
        check(&["/top", "./here"], &["top", "here"], &["x/top", "x/here"]);
        check(&["/src/full", "/*/star"], &["full", "x/star"], &["x/full", "star"]);
        check(&["/s*/**"], &["s/a"], &["a"]);
        check(&["**/a/**/b", "c/**"], &["a/b", "x/a/y/z/b", "c/d/e"], &["a/xb", "c/"]);
    }

    #[test]
    fn marks_and_classes_match_characters_in_either_unicode_form() {
        check(&["[Ää]*"], &["Äpfel", "ärger", "A\u{308}pfel"], &["Übung", "Apfel"]);
        check(&["?bung", "a?b"], &["Übung", "U\u{308}bung"], &["bung", "a/b"]);
        check(&["[!a-c]", "x[]-]", "n[[:digit:]]"], &["д", "x]", "x-", "n7"], &["b", "nx"]);
        check(&["a[!x]b", r"\*", "*.{jpg,png}", "(+)"], &["*", "a.png", "(+)"], &["a/b", "a"]);
    }

    #[test]
    fn the_last_pattern_that_matches_decides() {
        check(&["*.log", "!keep*", "keep-not.log"], &["a.log", "keep-not.log"], &["keep.log"]);
    }

    #[test]
    fn patterns_are_limited_in_all_before_they_are_compiled() {
        let refusal = |pattern: String, count| {
            Exclude::new(&vec![pattern; count], Path::new("/src")).err().map(|it| it.to_string())
        };
        assert_eq!(refusal("a".repeat(200), 2000), None);
        assert!(refusal("a".repeat(300), 2000).unwrap().contains("512 KiB"));
        assert!(refusal("?".repeat(4096), 5).unwrap().contains("20000 wildcards"));
    }

    #[test]
    fn a_broken_pattern_is_named() {
        for pattern in ["[", "a[b-", "[z-a]", "{a", "a\\", "[]"] {
            let refusal = Exclude::new(&[pattern.into()], Path::new("/")).err().unwrap();
            assert!(refusal.to_string().contains(&format!("{pattern:?}")), "{refusal}");
        }
    }

    #[test]
    #[cfg(unix)]
    fn a_pattern_may_start_with_any_way_to_the_source() {
        let scratch = tempfile::tempdir().unwrap();
        let top = scratch.path().canonicalize().unwrap();
        let source = top.join("[disk]/work");
        std::fs::create_dir_all(source.join("twin")).unwrap();
        for link in ["link", "twin"] {
            std::os::unix::fs::symlink(&source, top.join(link)).unwrap();
        }
        let anchor = |pattern: &str| Exclude::anchor(pattern, &source, &top);
        for way in ["[disk]/work", "./link", "link/", top.join("link").to_str().unwrap()] {
            assert_eq!(anchor(&format!("!{way}/c*/")), "!./c*/");
        }
        for usual in ["twin/x", "other/x", "/x", "link/", "*.o"] {
            assert_eq!(anchor(usual), usual);
        }
    }
}
