//! Prints results: one JSON value for scripts, or aligned text for people.

use std::fmt;
use std::io::{self, Write};

pub(crate) use nines_node::api::shown::{nines, size};
use serde::Serialize;

/// How the user wants results.
#[derive(Clone, Copy)]
pub(crate) struct Output {
    pub(crate) json: bool,
}

/// Wrong usage that the argument parser cannot see. It exits with 2.
#[derive(Debug)]
pub(crate) struct Usage(pub(crate) String);

impl fmt::Display for Usage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Usage {}

impl Output {
    /// Prints a command's result: `value` as JSON, or else what `text` gives.
    pub(crate) fn emit<T: Serialize>(
        &self,
        value: &T,
        text: impl FnOnce() -> String,
    ) -> anyhow::Result<()> {
        let text = if self.json { serde_json::to_string(value)? } else { text() };
        if text.is_empty() {
            return Ok(());
        }
        match writeln!(io::stdout(), "{}", text.trim_end()) {
            // The reader has seen enough, but the command may still have a failure to report.
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
            written => Ok(written?),
        }
    }

    /// Prints the results of a command that was `given` some paths: a list, unless that was one.
    pub(crate) fn emit_each<T: Serialize>(
        &self,
        values: &[T],
        given: usize,
        text: impl Fn(&T) -> String,
    ) -> anyhow::Result<()> {
        match (values, given) {
            ([], _) => Ok(()),
            ([value], 1) => self.emit(value, || text(value)),
            _ => self.emit(&values, || Vec::from_iter(values.iter().map(text)).join("\n")),
        }
    }

    /// Tells a person what happened or what to do next, on standard error.
    pub(crate) fn say(&self, text: impl fmt::Display) {
        if !self.json {
            warn(text);
        }
    }
}

/// A time in RFC 3339 form, by this machine's clock.
pub(crate) fn time(utc: &str) -> String {
    nines_node::api::shown::time(utc, None)
}

/// Writes a line to standard error, which may be closed.
pub(crate) fn warn(text: impl fmt::Display) {
    let _ = writeln!(io::stderr(), "{text}");
}

/// Aligns `rows` in columns under `header`. Cells are escaped.
pub(crate) fn table<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let rows = rows.into_iter().map(|row| row.map(|cell| text(&cell)));
    let rows: Vec<_> = std::iter::once(header.map(str::to_owned)).chain(rows).collect();
    let widths: [usize; N] =
        std::array::from_fn(|i| rows.iter().map(|row| row[i].chars().count()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
        cells.collect::<String>().trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

/// Escapes whatever a terminal would act on, so that a name stays text.
pub(crate) fn text(name: &str) -> String {
    let acts =
        |c: char| c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    name.chars()
        .map(|c| if acts(c) { c.escape_default().collect() } else { c.to_string() })
        .collect()
}

/// A path as one word of a shell command, with nothing in it that the shell would expand.
pub(crate) fn shell_word(path: &std::path::Path) -> String {
    match cfg!(windows) {
        true => format!("\"{}\"", path.display()),
        false => format!("'{}'", path.to_string_lossy().replace('\'', r"'\''")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escapes_and_line_breaks_stay_text_in_a_table() {
        let rows = [["a\x1b[2J\n".to_owned(), "1".to_owned()]];
        assert_eq!(table(["NAME", "N"], rows), "NAME          N\na\\u{1b}[2J\\n  1");
    }
}
