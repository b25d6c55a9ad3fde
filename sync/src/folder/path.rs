//! Paths in a shared folder, and the names of conflict copies.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::Entry;

/// How the keys of paths start.
const PREFIX: u8 = b'f';
/// Between names. No name has it, and it sorts first, so a folder's contents follow it directly.
pub(super) const SEPARATOR: u8 = 0;
const MARK: &[u8] = b" (conflict, ";
/// Bytes that a copy's name takes of each part, so that the whole fits any disk.
const STEM_LEN: usize = 160;
const EXTENSION_LEN: usize = 16;
const AUTHOR_LEN: usize = 40;
/// Bytes by which a copy's path may pass the limit, so that every path can have copies.
const COPY_ROOM: usize = 80;

/// A path from the top of a shared folder. Paths compare name by name.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "serde_bytes::ByteBuf", into = "serde_bytes::ByteBuf")]
pub struct Path(Vec<u8>);

impl Path {
    /// Bytes in a path, and names in it.
    pub const MAX_LEN: usize = 4000;
    pub const MAX_DEPTH: usize = 200;

    /// How the keys of all paths start.
    pub const ALL_KEYS: &[u8] = &[PREFIX];

    /// The folder itself.
    pub fn top() -> Self {
        Self(Vec::new())
    }

    /// Reads names with slashes between them. `None` if it leaves the folder or passes a limit.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let mut names = text.split(|&byte| byte == b'/').filter(|name| !name.is_empty());
        names.try_fold(Self::top(), |path, name| path.join(name))
    }

    /// The path that a key of the map stands for, if it does for one.
    pub fn of_key(key: &[u8]) -> Option<Self> {
        let path = Self(key.strip_prefix(&[PREFIX])?.into());
        let is_marked = || path.name().windows(MARK.len()).any(|part| part == MARK);
        let excess = path.0.len().saturating_sub(Self::MAX_LEN);
        let is_sound = (excess == 0 || excess <= COPY_ROOM && is_marked())
            && path.names().nth(Self::MAX_DEPTH).is_none()
            && path.0.split(|&byte| byte == SEPARATOR).all(is_name);
        is_sound.then_some(path)
    }

    /// Its key in the map. The keys of all that is below it start with this.
    pub fn key(&self) -> Vec<u8> {
        [&[PREFIX], &self.0[..]].concat()
    }

    /// How the keys of all that is below it start, and no others.
    pub(super) fn keys_below(&self) -> Vec<u8> {
        if self.is_top() { self.key() } else { [&self.key()[..], &[SEPARATOR]].concat() }
    }

    /// With slashes between its names.
    pub fn to_bytes(&self) -> Vec<u8> {
        self.0.iter().map(|&byte| if byte == SEPARATOR { b'/' } else { byte }).collect()
    }

    pub fn is_top(&self) -> bool {
        self.0.is_empty()
    }

    /// `None` if `name` is not a plain name, or the path would pass a limit.
    pub fn join(&self, name: &[u8]) -> Option<Self> {
        let key = [&self.keys_below()[..], name].concat();
        Self::of_key(&key).filter(|_| !name.contains(&SEPARATOR))
    }

    pub fn names(&self) -> impl Iterator<Item = &[u8]> {
        self.0.split(|&byte| byte == SEPARATOR).filter(|name| !name.is_empty())
    }

    /// Its last name. The top's is empty.
    pub fn name(&self) -> &[u8] {
        self.0.rsplit(|&byte| byte == SEPARATOR).next().unwrap_or_default()
    }

    /// The folder that it is in. The top's is the top.
    pub fn parent(&self) -> Self {
        Self(self.0[..(self.0.len() - self.name().len()).saturating_sub(1)].into())
    }

    /// Itself, and then each folder above it but the top.
    pub fn ancestors(&self) -> impl Iterator<Item = Self> + use<> {
        std::iter::successors(Some(self.clone()), |path| Some(path.parent()))
            .take_while(|path| !path.is_top())
    }

    /// Whether it is `other`, or lies below that.
    pub fn starts_with(&self, other: &Self) -> bool {
        let rest = self.0.strip_prefix(&other.0[..]);
        rest.is_some_and(|rest| other.is_top() || rest.first().is_none_or(|&it| it == SEPARATOR))
    }

    /// For a conflict copy, the path that it is a copy of.
    pub fn original(&self) -> Option<Self> {
        let (stem, extension) = unmark(self.name())?;
        self.parent().join(&[stem, extension].concat())
    }

    /// The stem and the extension of its copies' names. A copy's copies have its own, so that
    /// names never nest.
    pub(super) fn family(&self) -> (&[u8], &[u8]) {
        let name = self.name();
        let (stem, extension) = unmark(name).unwrap_or_else(|| {
            let dot = name.iter().rposition(|&byte| byte == b'.');
            let is_extension = |&dot: &usize| dot > 0 && name.len() - dot <= EXTENSION_LEN;
            name.split_at(dot.filter(is_extension).unwrap_or(name.len()))
        });
        (cut(stem, STEM_LEN), extension)
    }

    /// The key of the plain name in its family, and how the keys of the others start.
    pub(super) fn family_keys(&self) -> (Vec<u8>, Vec<u8>) {
        let ((stem, extension), folder) = (self.family(), self.parent().keys_below());
        // A stem that may have been cut stands for every name that starts so.
        let mark = if stem.len() > STEM_LEN - 4 { &[] } else { MARK };
        ([&folder, stem, extension].concat(), [&folder, stem, mark].concat())
    }

    /// The names for a copy of `entry`, in the order in which they are tried.
    pub(super) fn copy_names(&self, entry: &Entry) -> impl Iterator<Item = Self> + use<> {
        let is_plain = |c: char| c.is_alphanumeric() || " -_.'".contains(c);
        let author = entry.author.replace(|c| !is_plain(c), "_");
        let ((stem, extension), folder) = (self.family(), self.parent().keys_below());
        let (author, date) = (cut(author.as_bytes(), AUTHOR_LEN), date(entry.day));
        let start = [&folder[1..], stem, MARK, author, b", ", date.as_bytes()].concat();
        let extension = extension.to_vec();
        (1..).map(move |nth: u32| {
            let end = if nth == 1 { ")".into() } else { format!(", {nth})") };
            Self([&start, end.as_bytes(), &extension].concat())
        })
    }
}

fn is_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..") && !name.contains(&b'/')
}

/// What stands before and after the mark in a conflict copy's name.
fn unmark(name: &[u8]) -> Option<(&[u8], &[u8])> {
    let start = name.windows(MARK.len()).position(|part| part == MARK)?;
    let end = start + name[start..].iter().position(|&byte| byte == b')')?;
    let (stem, extension) = (&name[..start], &name[end + 1..]);
    let is_extension = extension.first().is_none_or(|&it| it == b'.');
    (is_extension && extension.len() <= EXTENSION_LEN).then_some((stem, extension))
}

/// At most `len` bytes, which end between two characters of UTF-8.
fn cut(text: &[u8], len: usize) -> &[u8] {
    let is_boundary = |&at: &usize| text.get(at).is_none_or(|byte| byte & 0xc0 != 0x80);
    &text[..(len - 3..=len).rfind(is_boundary).unwrap_or(len).min(text.len())]
}

/// A day since 1970, like 2026-03-01.
fn date(day: u32) -> String {
    /// The last day of the year 9999, after which there is no such form.
    const LAST_DAY: u32 = 2_932_896;
    let time = std::time::Duration::from_secs(u64::from(day.min(LAST_DAY)) * 86_400);
    format!("{:.10}", humantime::format_rfc3339(std::time::UNIX_EPOCH + time).to_string())
}

impl TryFrom<serde_bytes::ByteBuf> for Path {
    type Error = &'static str;

    fn try_from(text: serde_bytes::ByteBuf) -> Result<Self, Self::Error> {
        Self::parse(&text).ok_or("a path leaves its folder, or is too long or too deep")
    }
}

impl From<Path> for serde_bytes::ByteBuf {
    fn from(path: Path) -> Self {
        path.to_bytes().into()
    }
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&String::from_utf8_lossy(&self.to_bytes()))
    }
}

impl fmt::Debug for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_string().fmt(f)
    }
}
