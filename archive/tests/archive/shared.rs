//! The chunks of shared folders: recipes, keys that change, and the frozen form of both.

use std::io::{Seek, Write};
use std::ops::ControlFlow;

use nines_archive::{Key, Keyring, MemoryBlobs};

use crate::fixture::Index;

fn keyring(epochs: u8) -> Keyring {
    Keyring::new(&Vec::from_iter((0..epochs).map(|epoch| Key::from_bytes([epoch; 32]))))
}

/// Gives the recipe.
fn store(keyring: &Keyring, bytes: &[u8], blobs: &mut MemoryBlobs, index: &Index) -> Vec<u8> {
    let mut file = tempfile::tempfile().unwrap();
    let file = file.write_all(bytes).and_then(|()| file.rewind()).map(|()| file);
    let stored = keyring
        .store([file].into_iter(), (Some(blobs), index), u64::MAX, |_| ControlFlow::Continue(()));
    let (size, recipe) = stored.unwrap().remove(0).unwrap();
    assert_eq!(size, bytes.len() as u64);
    recipe
}

fn read(keyring: &Keyring, recipe: &[u8], blobs: &MemoryBlobs, index: &Index) -> Option<Vec<u8>> {
    let (chunks, _) = keyring.unfold(recipe, blobs, index).ok()?;
    let all: Option<Vec<_>> =
        keyring.read(&chunks, blobs, index).unwrap().map(Result::unwrap).collect();
    all.map(|all| all.concat())
}

#[test]
fn equal_bytes_keep_their_frozen_recipe_and_new_ones_need_the_new_key() {
    let (mut blobs, index) = Default::default();
    let old = store(&keyring(1), b"before", &mut blobs, &index);
    assert_eq!(
        blake3::Hash::from_slice(&old[2..34]).unwrap().to_string(),
        "4c153a70b21fc4403457ab2d4913d18180a72c054dca28748dfc76035b6a8fcb"
    );
    assert_eq!((&old[..2], &old[34..]), (&[0, 1][..], &[6][..]));
    assert_eq!(
        (store(&keyring(2), b"before", &mut blobs, &index), blobs.0.len()),
        (old.clone(), 1)
    );
    let new = store(&keyring(2), b"after", &mut blobs, &index);
    assert_eq!(read(&keyring(3), &old, &blobs, &index).unwrap(), b"before");
    assert_eq!(read(&keyring(3), &new, &blobs, &index).unwrap(), b"after");
    assert_eq!(read(&keyring(1), &new, &blobs, &index), None);
}

#[test]
fn the_recipe_of_a_large_file_stays_short() {
    let (mut blobs, index) = Default::default();
    let mut part = vec![0; 3 << 20];
    blake3::Hasher::new().finalize_xof().fill(&mut part);
    let bytes = part.repeat(56);
    let recipe = store(&keyring(1), &bytes, &mut blobs, &index);
    assert!(recipe.len() < 50 && read(&keyring(1), &recipe, &blobs, &index) == Some(bytes));
}
