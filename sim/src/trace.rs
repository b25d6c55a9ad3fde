//! Reads a measured trace of when machines were online.
//!
//! Each line is `id count start end start end …`, with times in seconds. Fields are split by
//! blanks, tabs, commas or semicolons, and `#` begins a comment.

use std::{collections::BTreeMap, ops::Range};

/// The largest trace file, a hundred times the published ones.
pub const MAX_BYTES: u64 = 256 << 20;
/// The most machines in a trace: each of them plans among all the others.
const MAX_MACHINES: usize = 20_000;
/// The longest trace, in days. A longer one most likely counts in milliseconds.
const MAX_DAYS: u64 = 1000;
/// The latest time, in seconds: far past any calendar, and exact as a float.
const MAX_TIME: f64 = 1e15;
/// Characters of a bad field that an error shows.
const SHOWN: usize = 40;

/// The times, in seconds, at which a machine came online and went offline.
pub(crate) type Session = (u64, u64);

/// When each of a number of machines was online.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Trace {
    /// Each machine's id and its sessions, in order and apart.
    pub(crate) machines: Vec<(String, Vec<Session>)>,
    pub(crate) start: u64,
    pub(crate) end: u64,
}

/// Why a trace cannot be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// One line is wrong.
    #[error("line {0}: {1}")]
    Line(usize, Fault),
    /// No machine is ever online.
    #[error("the trace has no sessions; a line reads `id count start end start end …`")]
    Empty,
    /// The file is over [`MAX_BYTES`].
    #[error("the trace is larger than {} MiB", MAX_BYTES >> 20)]
    TooLarge,
    /// The trace spans too many days.
    #[error("the trace spans {0} days, and the limit is {MAX_DAYS}; times must be in seconds")]
    TooLong(u64),
}

/// What is wrong with a line.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    /// It cannot be decoded.
    #[error("this is not UTF-8 or UTF-16 text; save the file as UTF-8")]
    Encoding,
    /// The second field is missing or wrong.
    #[error("the id must be followed by the number of sessions, not {0:?}; `#` begins a comment")]
    Count(String),
    /// A time is wrong.
    #[error("{0:?} is not a time in seconds")]
    Time(String),
    /// The times do not match the count.
    #[error("the count is {0}, so each of that many sessions needs two times, but there are {1}")]
    Times(usize, usize),
    /// A session runs backwards.
    #[error("a session starts at {0} and ends before that, at {1}")]
    Backwards(u64, u64),
    /// The id was used before.
    #[error("this id is already on line {0}")]
    Repeated(usize),
    /// There are too many lines.
    #[error("a trace has at most {MAX_MACHINES} machines")]
    TooMany,
}

impl Trace {
    /// Reads the bytes of a trace file, in UTF-8 or UTF-16.
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        if bytes.len() as u64 > MAX_BYTES {
            return Err(Error::TooLarge);
        }
        let text = decode(bytes);
        let (mut machines, mut lines) = (Vec::new(), BTreeMap::new());
        for (number, line) in (1..).zip(text.lines().flat_map(|line| line.split('\r'))) {
            let fail = |fault| Error::Line(number, fault);
            let Some((id, sessions)) = machine(line).map_err(fail)? else { continue };
            if let Some(earlier) = lines.insert(id, number) {
                return Err(fail(Fault::Repeated(earlier)));
            }
            if machines.len() == MAX_MACHINES {
                return Err(fail(Fault::TooMany));
            }
            machines.push((id.to_owned(), sessions));
        }
        let sessions = || machines.iter().flat_map(|machine| &machine.1);
        let start = sessions().map(|session| session.0).min().ok_or(Error::Empty)?;
        let end = sessions().map(|session| session.1).max().ok_or(Error::Empty)?;
        match (end - start) / 86_400 {
            days if days > MAX_DAYS => Err(Error::TooLong(days)),
            _ => Ok(Self { machines, start, end }),
        }
    }

    /// Each machine's online spells, in seconds from the start of the trace.
    pub fn spells(&self) -> Vec<Vec<Range<u64>>> {
        let spell = |&(on, off): &Session| on - self.start..off - self.start;
        self.machines.iter().map(|(_, sessions)| sessions.iter().map(spell).collect()).collect()
    }
}

/// What cannot be decoded becomes a zero, so that its line can be named.
fn decode(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    let unit: fn([u8; 2]) -> u16 = match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => u16::from_be_bytes,
        _ => {
            for chunk in bytes.utf8_chunks() {
                text.extend([chunk.valid(), if chunk.invalid().is_empty() { "" } else { "\0" }]);
            }
            return text;
        }
    };
    let units = bytes.chunks(2).map(|pair| pair.try_into().map_or(0, unit));
    text.extend(char::decode_utf16(units).map(|it| it.unwrap_or('\0')));
    text
}

fn machine(line: &str) -> Result<Option<(&str, Vec<Session>)>, Fault> {
    let data = line.split('#').next().unwrap_or_default();
    if data.contains([char::REPLACEMENT_CHARACTER, '\0']) {
        return Err(Fault::Encoding);
    }
    // Joined files have byte-order marks in the middle, and DOS ends a file with Ctrl-Z.
    let splits = |c: char| c.is_whitespace() || matches!(c, ',' | ';' | '\u{feff}' | '\u{1a}');
    let mut fields = data.split(splits).map(|f| f.trim_matches('"')).filter(|f| !f.is_empty());
    let Some(id) = fields.next() else { return Ok(None) };
    let shown = |field: &str| field.chars().take(SHOWN).collect();
    let count = fields.next().unwrap_or_default();
    let count: usize = count.parse().map_err(|_| Fault::Count(shown(count)))?;
    let time = |field: &str| match field.parse::<f64>() {
        Ok(seconds) if (0.0..MAX_TIME).contains(&seconds) => Ok(seconds.round() as u64),
        _ => Err(Fault::Time(shown(field))),
    };
    let times = fields.map(time).collect::<Result<Vec<_>, _>>()?;
    if Some(times.len()) != count.checked_mul(2) {
        return Err(Fault::Times(count, times.len()));
    }
    let mut sessions: Vec<Session> = times.chunks(2).map(|pair| (pair[0], pair[1])).collect();
    if let Some(&(start, end)) = sessions.iter().find(|(start, end)| end < start) {
        return Err(Fault::Backwards(start, end));
    }
    sessions.sort_unstable();
    sessions.dedup_by(|later, earlier| {
        let touches = later.0 <= earlier.1;
        if touches {
            earlier.1 = earlier.1.max(later.1);
        }
        touches
    });
    Ok(Some((id, sessions)))
}

#[cfg(test)]
mod tests {
    use super::*;

    const PLAIN: &str = "a 2 0 10 20 30\nb 1 5 40\nc 0\n";

    #[test]
    fn the_ways_of_saving_a_trace_read_the_same() {
        let plain = Trace::parse(PLAIN.as_bytes()).unwrap();
        assert_eq!(plain.machines[0], ("a".into(), vec![(0, 10), (20, 30)]));
        assert_eq!((plain.machines.len(), plain.start, plain.end), (3, 0, 40));
        let marked = format!("\u{feff}{PLAIN}");
        for bytes in [
            marked.clone().into_bytes(),
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            PLAIN.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            PLAIN.replace('\n', "\r\n").replace(' ', "\t ").into_bytes(),
            PLAIN.replace('\n', "\r").replace(' ', ",").into_bytes(),
            b"# caf\xe9\n\n a 3 20 30 0 6 4 10.0 # overlapping\nb 1 5 40\nc 0".to_vec(),
        ] {
            assert_eq!(Trace::parse(&bytes).as_ref(), Ok(&plain), "{bytes:?}");
        }
    }

    #[test]
    fn a_bad_line_is_named_by_its_number() {
        for (line, fault) in [
            (&b"x"[..], Fault::Count(String::new())),
            (b"id count start end", Fault::Count("count".into())),
            (b"x 1 0 NaN", Fault::Time("NaN".into())),
            (b"x 1 -5 9", Fault::Time("-5".into())),
            (b"x 2 0 1 2", Fault::Times(2, 3)),
            (b"x 1 9 3", Fault::Backwards(9, 3)),
            (b"a 0", Fault::Repeated(2)),
            (b"\xff 0", Fault::Encoding),
        ] {
            let bytes = [b"# a trace\r\na 1 0 1\r\n\r\n", line].concat();
            assert_eq!(Trace::parse(&bytes), Err(Error::Line(4, fault)));
        }
    }

    #[test]
    fn an_empty_or_endless_trace_is_refused() {
        assert_eq!(Trace::parse(b"# nothing\na 0\n"), Err(Error::Empty));
        assert_eq!(Trace::parse(b"a 1 0 2478200000"), Err(Error::TooLong(28_682)));
    }
}
