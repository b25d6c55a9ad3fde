//! The recovery phrase, and the keys that it seeds.

use bip39::{Language, Mnemonic};
use ed25519_dalek::{SigningKey, VerifyingKey};
use nines_gossip::{Identity, MemberId};
use zeroize::Zeroizing;

use crate::error::{Error, Result};
use crate::home::{Home, durable};
use crate::runtime;

const WORDS: usize = 12;
/// Bytes of a word that are compared and shown. The longest phrase word has eight.
const MAX_WORD_LEN: usize = 32;

/// What a member is: 128 random bits, shown as twelve words.
#[derive(Clone, serde::Serialize, serde::Deserialize)]
#[serde(from = "[u8; 16]", into = "[u8; 16]")]
pub(crate) struct Secret(Zeroizing<[u8; 16]>);

impl From<[u8; 16]> for Secret {
    fn from(bytes: [u8; 16]) -> Self {
        Self(Zeroizing::new(bytes))
    }
}

impl From<Secret> for [u8; 16] {
    fn from(secret: Secret) -> Self {
        *secret.0
    }
}

impl Secret {
    pub(crate) fn generate() -> Self {
        Self(Zeroizing::new(runtime::random()))
    }

    pub(crate) fn load(home: &Home) -> Result<Self> {
        durable::load(&home.join("key"))
    }

    pub(crate) fn save(&self, home: &Home) -> Result<()> {
        durable::save(&home.join("key"), self)
    }

    pub(crate) fn phrase(&self) -> String {
        Mnemonic::from_entropy(&*self.0).expect("128 bits make twelve words").to_string()
    }

    /// Reads a phrase, whatever stands between its words: blanks, commas, quotes or numbering.
    pub(crate) fn from_phrase(text: &str) -> Result<Self> {
        let text = Zeroizing::new(text.to_lowercase());
        let is_word = |word: &&str| word.chars().any(char::is_alphabetic);
        let words: Vec<_> = text.split(|c: char| !c.is_alphanumeric()).filter(is_word).collect();
        let bad = |why: String| Err(Error::BadPhrase(why));
        if words.len() != WORDS {
            return bad(format!("it has {} words, and should have {WORDS}", words.len()));
        }
        for (index, word) in words.iter().enumerate() {
            if word.len() > MAX_WORD_LEN {
                return bad(format!("word {} is far too long", index + 1));
            }
            if Language::English.find_word(word).is_none() {
                let guess = nearest(word).next().map(|near| format!("; did you mean {near:?}?"));
                return bad(format!(
                    "word {}, {word:?}, is not a phrase word{}",
                    index + 1,
                    guess.unwrap_or_default()
                ));
            }
        }
        match entropy(&words) {
            Some(bytes) => Ok(Self(Zeroizing::new(bytes))),
            None => bad(suspects(&words)),
        }
    }

    fn derive(&self, purpose: &str) -> Zeroizing<[u8; 32]> {
        Zeroizing::new(blake3::derive_key(purpose, &*self.0))
    }

    /// Seeds the member's ed25519 key.
    pub(crate) fn member_seed(&self) -> Zeroizing<[u8; 32]> {
        self.derive("nines 1 member key")
    }

    pub(crate) fn identity(&self) -> Identity {
        Identity::from_seed(&self.member_seed())
    }

    /// Seals snapshots.
    pub(crate) fn backup_key(&self) -> Zeroizing<[u8; 32]> {
        self.derive("nines 1 backup key")
    }

    /// Seals the notes that a publisher leaves for itself in its contracts.
    pub(crate) fn note_key(&self) -> Zeroizing<[u8; 32]> {
        self.derive("nines 1 note key")
    }

    /// Seals the blobs of the catalog.
    pub(crate) fn catalog_key(&self) -> Zeroizing<[u8; 32]> {
        self.derive("nines 2 catalog key")
    }

    /// Seals one epoch of a folder that this member owns. Every life of it gets the same.
    pub(crate) fn folder_key(&self, folder: &[u8; 32], epoch: usize) -> [u8; 32] {
        let seed = [&folder[..], &(epoch as u64).to_le_bytes()].concat();
        blake3::keyed_hash(&self.derive("nines 2 folder key"), &seed).into()
    }

    /// The key that only this member and `other` can work out, by X25519 on their own keys.
    pub(crate) fn pair_key(&self, other: MemberId) -> Option<[u8; 32]> {
        let own = SigningKey::from_bytes(&self.member_seed()).to_scalar_bytes();
        let theirs = VerifyingKey::from_bytes(other.as_bytes()).ok().filter(|it| !it.is_weak())?;
        let shared = theirs.to_montgomery().mul_clamped(own);
        Some(blake3::derive_key("nines 2 pair key", shared.as_bytes()))
    }

    /// Lets a restarted node tell its peers at once that their old connections are gone.
    pub(crate) fn reset_key(&self) -> Zeroizing<[u8; 32]> {
        self.derive("nines 1 stateless reset")
    }
}

fn entropy(words: &[&str]) -> Option<[u8; 16]> {
    let phrase = Zeroizing::new(words.join(" "));
    Mnemonic::parse_in_normalized(Language::English, &phrase).ok()?.to_entropy().try_into().ok()
}

/// The other phrase words within two slips of `word`, nearest first.
fn nearest(word: &str) -> impl Iterator<Item = &'static str> {
    let distance = |known: &&'static str| (strsim::damerau_levenshtein(word, known), *known);
    let mut near: Vec<_> = Language::English
        .word_list()
        .iter()
        .map(distance)
        .filter(|(slips, _)| (1..=2).contains(slips))
        .collect();
    near.sort_unstable();
    near.into_iter().map(|(_, known)| known)
}

/// Every word is a phrase word but the checksum fails: names the words that one slip would explain.
fn suspects(words: &[&str]) -> String {
    let mut suspects = Vec::new();
    for (index, word) in words.iter().enumerate() {
        for near in nearest(word).filter(|near| strsim::damerau_levenshtein(word, near) == 1) {
            let mut mended = words.to_vec();
            mended[index] = near;
            if entropy(&mended).is_some() {
                suspects.push(format!("word {}, {word:?}, may be {near:?}", index + 1));
            }
        }
    }
    suspects.insert(0, "a word is wrong or out of order".to_owned());
    suspects.join("; ")
}
