//! Seals what a member writes for itself: the labels of private things, and its catalog.

use ring::aead;

/// The nonce comes from the text, so the same text gives the same bytes. An unchanged contract is
/// then not signed again, and an unchanged page is not stored again.
pub(crate) fn seal(key: &[u8; 32], mut text: Vec<u8>) -> Vec<u8> {
    let hash = blake3::keyed_hash(&blake3::derive_key("nines 1 note nonce", key), &text);
    let nonce: [u8; aead::NONCE_LEN] = std::array::from_fn(|i| hash.as_bytes()[i]);
    let unique = aead::Nonce::assume_unique_for_key(nonce);
    (cipher(key).seal_in_place_append_tag(unique, aead::Aad::empty(), &mut text))
        .expect("a note is far below the cipher's limit");
    [&nonce[..], &text].concat()
}

/// `None` if it was sealed with another key.
pub(crate) fn open(key: &[u8; 32], sealed: &[u8]) -> Option<Vec<u8>> {
    let (nonce, text) = sealed.split_first_chunk()?;
    let (nonce, mut text) = (aead::Nonce::assume_unique_for_key(*nonce), text.to_vec());
    let len = cipher(key).open_in_place(nonce, aead::Aad::empty(), &mut text).ok()?.len();
    text.truncate(len);
    Some(text)
}

fn cipher(key: &[u8; 32]) -> aead::LessSafeKey {
    let key = aead::UnboundKey::new(&aead::CHACHA20_POLY1305, key);
    aead::LessSafeKey::new(key.expect("the key has 32 bytes"))
}
