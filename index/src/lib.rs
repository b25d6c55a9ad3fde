//! Bloom filters, terms and ranking for Nines.
