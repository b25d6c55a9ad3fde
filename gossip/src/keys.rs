//! The ids of members and communities, and a member's secret key.

use std::sync::{Mutex, PoisonError};
use std::{fmt, str::FromStr};

use ed25519_dalek::{Signer, SigningKey, VerifyingKey};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::Error;

/// Declares an id of 32 bytes, which people and JSON see as hex.
macro_rules! id {
    ($(#[$doc:meta])* $name:ident, $what:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name([u8; 32]);

        impl $name {
            pub const fn from_bytes(bytes: [u8; 32]) -> Self {
                Self(bytes)
            }

            pub const fn as_bytes(&self) -> &[u8; 32] {
                &self.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&blake3::Hash::from(self.0).to_hex())
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{self:.8}")
            }
        }

        impl FromStr for $name {
            type Err = Error;

            fn from_str(hex: &str) -> Result<Self, Error> {
                let parsed = blake3::Hash::from_hex(hex).map_err(|_| Error::Malformed($what))?;
                Ok(Self(parsed.into()))
            }
        }

        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
                if to.is_human_readable() { to.collect_str(self) } else { self.0.serialize(to) }
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                if from.is_human_readable() {
                    return String::deserialize(from)?.parse().map_err(de::Error::custom);
                }
                Deserialize::deserialize(from).map(Self)
            }
        }
    };
}

id! {
    /// A member's ed25519 public key.
    MemberId, "member id"
}

id! {
    /// A hash of the founder's key and a nonce, so that only the founder can start its charter.
    CommunityId, "community id"
}

/// The first eight bytes of an id, which replace it in messages to save space. Keys sort as their
/// ids do.
pub(crate) type Key = [u8; 8];

impl MemberId {
    pub(crate) fn key(&self) -> Key {
        std::array::from_fn(|at| self.0[at])
    }

    /// The lowest id that starts with `key`.
    pub(crate) fn first_with(key: Key) -> Self {
        Self(std::array::from_fn(|at| key.get(at).copied().unwrap_or(0)))
    }

    /// This member's place in the pseudo-random order that `salt` picks.
    pub(crate) fn rank(&self, salt: u64) -> u64 {
        mix(u64::from_le_bytes(self.key()) ^ mix(salt))
    }

    pub(crate) fn has_signed(&self, purpose: &str, bytes: &[u8], signature: &Signature) -> bool {
        let message = tagged(purpose, bytes);
        let mut hasher = blake3::Hasher::new();
        hasher.update(&self.0).update(&signature.0).update(&signature.1).update(&message);
        let hash = *hasher.finalize().as_bytes();
        let slot = usize::from(u16::from_le_bytes([hash[0], hash[1]])) % REMEMBERED;
        let verified = || VERIFIED.lock().unwrap_or_else(PoisonError::into_inner);
        if verified()[slot] == hash {
            return true;
        }
        let signature = ed25519_dalek::Signature::from_components(signature.0, signature.1);
        let key = VerifyingKey::from_bytes(&self.0);
        let is_sound = key.is_ok_and(|key| key.verify_strict(&message, &signature).is_ok());
        if is_sound {
            verified()[slot] = hash;
        }
        is_sound
    }
}

/// A node meets the same contracts and receipts again and again, and checking one takes a hundred
/// times as long as hashing it. So it keeps the hashes of some that it has found sound.
static VERIFIED: Mutex<[[u8; 32]; REMEMBERED]> = Mutex::new([[0; 32]; REMEMBERED]);
const REMEMBERED: usize = 1 << 14;

/// The two halves of an ed25519 signature.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Signature(pub(crate) [u8; 32], [u8; 32]);

/// A member's secret key.
#[derive(Clone)]
pub struct Identity(SigningKey);

impl Identity {
    /// The ed25519 key with this seed, as RFC 8032 defines it.
    pub fn from_seed(seed: &[u8; 32]) -> Self {
        Self(SigningKey::from_bytes(seed))
    }

    pub(crate) fn of_invite(seed: &[u8; 16]) -> Self {
        Self::from_seed(&blake3::derive_key("nines invite key 1", seed))
    }

    pub fn id(&self) -> MemberId {
        MemberId(self.0.verifying_key().to_bytes())
    }

    pub(crate) fn sign(&self, purpose: &str, bytes: &[u8]) -> Signature {
        let signature = self.0.sign(&tagged(purpose, bytes));
        Signature(*signature.r_bytes(), *signature.s_bytes())
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Identity({:?})", self.id())
    }
}

fn tagged(purpose: &str, bytes: &[u8]) -> Vec<u8> {
    [b"nines ", purpose.as_bytes(), b"\0", bytes].concat()
}

/// The first `N` bytes of a hash that is tagged with its purpose.
pub(crate) fn hash<const N: usize>(context: &str, parts: &[&[u8]]) -> [u8; N] {
    let mut hasher = blake3::Hasher::new_derive_key(context);
    for part in parts {
        hasher.update(part);
    }
    let mut out = [0; N];
    hasher.finalize_xof().fill(&mut out);
    out
}

/// One step of SplitMix64: a cheap hash, for uses that need no cryptographic strength.
pub(crate) fn mix(x: u64) -> u64 {
    let x = x.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}
