//! Files and folders to blobs and back: manifests, packs, encryption and snapshots.
