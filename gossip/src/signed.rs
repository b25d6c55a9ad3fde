//! A value with its signature, kept as the very bytes that were signed.

use std::marker::PhantomData;

use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::encoding::{decode_versioned, encode_versioned};
use crate::keys::Signature;
use crate::{Error, Identity, MemberId};

/// A type that can be signed. A signature for one purpose is worthless for any other.
pub trait Purpose: Serialize + DeserializeOwned {
    /// A few words that no other type uses, such as `"contract"`. They appear in errors too.
    const PURPOSE: &'static str;
    /// The first of the signed bytes. A later release may append fields without changing it.
    const VERSION: u8 = 1;
}

/// A signed `T`. Deserializing checks nothing: [`Signed::open`] does.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(bound = "")]
pub struct Signed<T> {
    signer: MemberId,
    #[serde(with = "serde_bytes")]
    bytes: Vec<u8>,
    signature: Signature,
    #[serde(skip)]
    of: PhantomData<fn() -> T>,
}

impl<T: Purpose> Signed<T> {
    pub fn sign(identity: &Identity, value: &T) -> Self {
        let bytes = encode_versioned(T::VERSION, value);
        let signature = identity.sign(T::PURPOSE, &bytes);
        Self { signer: identity.id(), bytes, signature, of: PhantomData }
    }

    /// The member that the value names as its signer. Only [`Signed::open`] checks that.
    pub fn signer(&self) -> MemberId {
        self.signer
    }

    /// The value, if the signer did sign it.
    pub fn open(&self) -> Result<T, Error> {
        if !self.signer.has_signed(T::PURPOSE, &self.bytes, &self.signature) {
            return Err(Error::Signature(T::PURPOSE));
        }
        self.peek()
    }

    /// The value, without checking the signature: for one that was verified before, or to decide
    /// whether it is worth verifying.
    pub fn peek(&self) -> Result<T, Error> {
        decode_versioned(T::PURPOSE, T::VERSION, &self.bytes)
    }

    /// The bytes that were signed.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The first bytes of the signature, which tell two values of one signer apart without hashing.
    pub(crate) fn tag(&self) -> [u8; 4] {
        std::array::from_fn(|at| self.signature.0[at])
    }
}
