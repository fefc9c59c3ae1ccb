//! A generic hash table whose entries have lifetimes.
