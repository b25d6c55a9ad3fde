//! The local page and HTTP API of a Nines node.
