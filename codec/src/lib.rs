//! Blobs to Reed-Solomon rows and back, verified against the BLAKE3 tree.
