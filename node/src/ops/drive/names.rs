//! Gives each thing in one of the drive's own folders a name that it keeps.
//!
//! The first to want a name has it. A later one gets the start of its id added, and keeps that
//! when the first has gone. Names that differ only in case count as one, as they do on Windows.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

/// Things that are remembered although they are not there now, as when their holders are off.
const MAX_ABSENT: usize = 10_000;
/// Bytes of a name that are kept, so that with an id it fits any disk.
const MAX_LEN: usize = 255;
const MAX_STEM_LEN: usize = 160;
const MAX_EXTENSION_LEN: usize = 16;

pub(super) type Id = [u8; 32];

/// Whether each thing has its id in its name, by the start of that id.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Names(BTreeMap<[u8; 12], bool>);

/// One thing that wants a name.
pub(super) struct Claim {
    pub(super) id: Id,
    pub(super) name: Vec<u8>,
    pub(super) is_file: bool,
    pub(super) time: u64,
}

impl Claim {
    fn key(&self) -> [u8; 12] {
        std::array::from_fn(|at| self.id[at])
    }

    /// With `digits` of its id, or as it is with none. `None` if that is no name.
    fn spelled(&self, digits: usize) -> Option<Vec<u8>> {
        let name = Vec::from_iter(
            self.name.iter().map(|&it| if b"/\0".contains(&it) { b'_' } else { it }),
        );
        if digits == 0 {
            return Some(name)
                .filter(|it| !matches!(&it[..], b"" | b"." | b"..") && it.len() <= MAX_LEN);
        }
        let is_extension =
            |&dot: &usize| self.is_file && dot > 0 && name.len() - dot <= MAX_EXTENSION_LEN;
        let dot = name.iter().rposition(|&byte| byte == b'.').filter(is_extension);
        let (stem, extension) = name.split_at(dot.unwrap_or(name.len()));
        let is_boundary = |&at: &usize| stem.get(at).is_none_or(|byte| byte & 0xc0 != 0x80);
        let cut = (0..=stem.len().min(MAX_STEM_LEN)).rfind(is_boundary).unwrap_or(0);
        let id = data_encoding::HEXLOWER.encode(&self.id);
        Some([&stem[..cut], b" (", &id.as_bytes()[..digits], b")", extension].concat())
    }
}

impl Names {
    /// A name for each of `claims`, in their order.
    pub(super) fn give(&mut self, claims: &[&Claim]) -> Vec<Vec<u8>> {
        let mut order = Vec::from_iter(claims.iter().enumerate());
        order.sort_by_key(|(_, it)| (!self.0.contains_key(&it.key()), it.time, it.id));
        let (mut names, mut taken) = (vec![Vec::new(); claims.len()], BTreeSet::new());
        for (at, claim) in order {
            let has_id = self.0.entry(claim.key()).or_default();
            for digits in [0, 8, 64].into_iter().skip(usize::from(*has_id)) {
                let folded = |name: &Vec<u8>| match std::str::from_utf8(name) {
                    Ok(text) => text.to_lowercase().into_bytes(),
                    Err(_) => name.clone(),
                };
                if let Some(name) =
                    claim.spelled(digits).filter(|it| taken.insert(folded(it)) || digits == 64)
                {
                    (names[at], *has_id) = (name, digits > 0);
                    break;
                }
            }
        }
        if self.0.len() > claims.len() + MAX_ABSENT {
            let present = BTreeSet::from_iter(claims.iter().map(|it| it.key()));
            self.0.retain(|key, _| present.contains(key));
        }
        names
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn give(names: &mut Names, claims: &[(u8, &str)]) -> Vec<String> {
        let claim = |&(id, name): &(u8, &str)| Claim {
            id: [id; 32],
            name: name.into(),
            is_file: true,
            time: id.into(),
        };
        let claims = Vec::from_iter(claims.iter().map(claim));
        let given = names.give(&Vec::from_iter(&claims));
        given.into_iter().map(|name| String::from_utf8(name).unwrap()).collect()
    }

    #[test]
    fn a_name_stays_whatever_comes_or_goes_beside_it() {
        let names = &mut Names::default();
        assert_eq!(give(names, &[(3, "a.txt"), (2, "A.txt")]), ["a (03030303).txt", "A.txt"]);
        assert_eq!(give(names, &[(1, "a.txt"), (2, "A.txt")]), ["a (01010101).txt", "A.txt"]);
        assert_eq!(give(names, &[(3, "a.txt")]), ["a (03030303).txt"]);
        assert_eq!(give(names, &[(3, "a.txt"), (4, "a.txt")]), ["a (03030303).txt", "a.txt"]);
    }

    #[test]
    fn no_name_leaves_its_folder_or_is_too_long_for_a_disk() {
        let long = "é".repeat(200);
        let given = give(&mut Names::default(), &[(1, ".."), (2, "../x\0"), (3, ""), (4, &long)]);
        assert_eq!(given[..3], [". (01010101).", ".._x_", " (03030303)"]);
        assert_eq!(given[3], format!("{} (04040404)", "é".repeat(80)));
    }
}
