//! A piece is the unit that is stored: some bytes, compressed if that pays, sealed if private.

use std::cell::RefCell;
use std::{fmt, io};

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use ring::rand::{SecureRandom, SystemRandom};
use zeroize::Zeroizing;
use zstd::zstd_safe::{CCtx, DCtx, compress_bound};

use crate::{ChunkName, Error, Result, require};

const PLAIN: u8 = 0;
const ZSTD: u8 = 1;
/// Compresses faster than a gigabit link carries, on one core.
const ZSTD_LEVEL: i32 = 2;
/// Bytes in each of the samples that tell whether a large piece is worth compressing.
const SAMPLE_LEN: usize = 2 << 10;
const SAMPLES: usize = 8;
const SALT_LEN: usize = 16;
const TAG_LEN: usize = 16;
/// The most bytes that storing adds to a piece. They go at its end, so that it is sealed in place.
pub(crate) const OVERHEAD: usize = 1 + TAG_LEN + SALT_LEN;

thread_local! {
    // Setting a context up costs more than a small file does.
    static COMPRESSOR: RefCell<CCtx<'static>> = RefCell::new(CCtx::create());
    static DECOMPRESSOR: RefCell<DCtx<'static>> = RefCell::new(DCtx::create());
}

/// The secret of a private link, or of an owner's snapshots.
#[derive(Clone)]
pub struct Key(Zeroizing<[u8; 32]>);

impl Key {
    /// A fresh key from the system's randomness.
    pub fn random() -> io::Result<Self> {
        random().map(Self::from_bytes)
    }

    /// The key with these bytes.
    pub fn from_bytes(bytes: [u8; 32]) -> Self {
        Self(Zeroizing::new(bytes))
    }

    /// The secret itself.
    pub fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(..)")
    }
}

fn random<const N: usize>() -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    SystemRandom::new().fill(&mut bytes).map_err(|_| io::Error::other("no system randomness"))?;
    Ok(bytes)
}

/// One key for each purpose. A public archive seals nothing, and derives the rest from zeros.
#[derive(Clone)]
pub(crate) struct Keys {
    seal: Option<Key>,
    /// For a shared folder, the seal of each epoch. A piece's salt then starts with its epoch.
    epochs: Vec<Key>,
    check: Key,
    chunk: Key,
    page: Key,
    cut: Key,
}

impl Keys {
    pub(crate) fn new(key: Option<&Key>) -> Self {
        let secret = key.map_or(&[0; 32], Key::as_bytes);
        let derive = |purpose| Key::from_bytes(blake3::derive_key(purpose, secret));
        Self {
            seal: key.map(|_| derive("nines 1 archive seal")),
            epochs: Vec::new(),
            check: derive("nines 1 archive key check"),
            chunk: derive("nines 1 archive chunk name"),
            page: derive("nines 1 archive page name"),
            cut: derive("nines 1 archive boundaries"),
        }
    }

    /// The first key names and cuts, so that equal bytes stay equal. The last seals.
    pub(crate) fn of_epochs(keys: &[Key]) -> Self {
        let epochs = Vec::from_iter(keys.iter().filter_map(|key| Self::new(Some(key)).seal));
        Self { seal: epochs.last().cloned(), epochs, ..Self::new(keys.first()) }
    }

    pub(crate) fn seals(&self) -> bool {
        self.seal.is_some()
    }

    pub(crate) fn chunk_name(&self, chunk: &[u8]) -> ChunkName {
        ChunkName(blake3::keyed_hash(self.chunk.as_bytes(), chunk).into())
    }

    pub(crate) fn page_name(&self, page: &[u8]) -> ChunkName {
        ChunkName(blake3::keyed_hash(self.page.as_bytes(), page).into())
    }

    /// The keyed hash that decides where chunks and pages end.
    pub(crate) fn boundaries(&self) -> blake3::Hasher {
        blake3::Hasher::new_keyed(self.cut.as_bytes())
    }

    /// Shows that a key fits. It is salted, so that it does not link the archives of one owner.
    pub(crate) fn check(&self, salt: &[u8]) -> [u8; 32] {
        blake3::keyed_hash(self.check.as_bytes(), salt).into()
    }

    /// The stored form of `bytes`.
    pub(crate) fn store(&self, bytes: Vec<u8>) -> io::Result<Vec<u8>> {
        let (mut stored, encoding) = match compress(&bytes) {
            Some(smaller) => (smaller, ZSTD),
            None => (bytes, PLAIN),
        };
        stored.push(encoding);
        if let Some(key) = &self.seal {
            let mut salt: [u8; SALT_LEN] = random()?;
            if let Some(epoch) = self.epochs.len().checked_sub(1) {
                salt[..2].copy_from_slice(&(epoch as u16).to_le_bytes());
            }
            let (cipher, nonce) = cipher(key, &salt);
            let sealed = cipher.seal_in_place_append_tag(nonce, Aad::empty(), &mut stored);
            sealed.map_err(|_| io::Error::other("a piece is too long to seal"))?;
            stored.extend(salt);
        }
        Ok(stored)
    }

    /// The bytes of a stored piece, which may be at most `limit` long.
    pub(crate) fn load(&self, mut stored: Vec<u8>, limit: usize) -> Result<Vec<u8>> {
        if let Some(key) = &self.seal {
            let broken = || Error::Malformed("a piece fails authentication");
            let (sealed, salt) = stored.split_last_chunk_mut::<SALT_LEN>().ok_or_else(broken)?;
            let key =
                self.epochs.get(usize::from(u16::from_le_bytes([salt[0], salt[1]]))).unwrap_or(key);
            let (cipher, nonce) = cipher(key, salt);
            let len =
                cipher.open_in_place(nonce, Aad::empty(), sealed).map_err(|_| broken())?.len();
            stored.truncate(len);
        }
        let bytes = match stored.pop() {
            Some(PLAIN) => stored,
            Some(ZSTD) => {
                let mut bytes = Vec::with_capacity(limit);
                let done =
                    DECOMPRESSOR.with_borrow_mut(|zstd| zstd.decompress(&mut bytes, &stored));
                require(done.is_ok(), "a piece does not decompress within its length")?;
                bytes
            }
            _ => return Err(Error::Malformed("a piece has an unknown encoding")),
        };
        require(bytes.len() <= limit, "a piece is too long")?;
        Ok(bytes)
    }
}

/// Each piece has its own key, from a random salt. So one fixed nonce is safe, and an owner's key
/// never nears the limit on random nonces.
fn cipher(key: &Key, salt: &[u8; SALT_LEN]) -> (LessSafeKey, Nonce) {
    let key = Key::from_bytes(blake3::keyed_hash(key.as_bytes(), salt).into());
    let key = UnboundKey::new(&AES_256_GCM, key.as_bytes()).expect("the key has 256 bits");
    (LessSafeKey::new(key), Nonce::assume_unique_for_key([0; NONCE_LEN]))
}

fn compress(bytes: &[u8]) -> Option<Vec<u8>> {
    // Media and archives are most of the bytes on a disk, and a few samples give them away.
    if bytes.len() > 4 * SAMPLES * SAMPLE_LEN {
        let parts = bytes.chunks_exact(bytes.len() / SAMPLES);
        compress(&parts.map(|part| &part[..SAMPLE_LEN]).collect::<Vec<_>>().concat())?;
    }
    let mut smaller = Vec::with_capacity(compress_bound(bytes.len()));
    COMPRESSOR.with_borrow_mut(|zstd| zstd.compress(&mut smaller, bytes, ZSTD_LEVEL)).ok()?;
    (smaller.len() < bytes.len() - bytes.len() / 64).then_some(smaller)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_piece_that_expands_past_its_length_is_refused() {
        let keys = Keys::new(None);
        let bomb = keys.store(vec![0; 1 << 20]).unwrap();
        assert!(bomb.len() < 100);
        assert!(matches!(keys.load(bomb, 1000), Err(Error::Malformed(_))));
    }

    #[test]
    fn sealing_never_repeats_and_notices_any_change() {
        let keys = Keys::new(Some(&Key::from_bytes([1; 32])));
        let stored = keys.store(b"secret".to_vec()).unwrap();
        assert_ne!(stored[..6], keys.store(b"secret".to_vec()).unwrap()[..6]);
        assert_eq!(keys.load(stored.clone(), 6).unwrap(), b"secret");
        for i in 0..stored.len() {
            let mut changed = stored.clone();
            changed[i] ^= 1;
            assert!(keys.load(changed, 6).is_err());
            assert!(keys.load(stored[..i].to_vec(), 6).is_err());
        }
    }
}
