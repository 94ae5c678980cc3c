//! Allocation classes, dedup and the checkpoint.
