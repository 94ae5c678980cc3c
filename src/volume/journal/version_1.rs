//! The header of version 1 journals. Their records have the current format.
//!
//! Its digests were those of rustc-hash 2.1, which is why that crate's version is fixed.

use std::hash::Hasher;

use rustc_hash::FxHasher;

use crate::format::uberblock::Uberblock;

pub const MAGIC_VALUE: u64 = u64::from_be_bytes(*b"zublkjn1");
pub const BOOT: usize = 2;

fn digest(words: &[u64], bytes: &[u8]) -> u64 {
    let mut hasher = FxHasher::default();
    words.iter().for_each(|&word| hasher.write_u64(word));
    hasher.write(bytes);
    hasher.finish() | 1
}

pub fn boot(id: &[u8]) -> u64 {
    digest(&[id.len() as u64], id)
}

pub fn anchor(uberblock: &Uberblock) -> u64 {
    let root = uberblock.root.0.map(u64::to_ne_bytes);
    digest(&[uberblock.txg.0, uberblock.guid_sum, root.len() as u64], root.as_flattened())
}
