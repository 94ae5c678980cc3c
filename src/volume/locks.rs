//! Which of a volume's blocks are being changed: one bit each, shared by blocks far apart.
//!
//! A write takes the bits that it needs in one word at once. Only a discard
//! takes several words, in rising order, so there is no cycle of waiters.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::runtime::Signal;

pub(super) const BLOCKS_PER_WORD: usize = 64;
const WORDS: usize = 256;
const SIGNALS: usize = 16;

pub(super) struct Locks {
    words: [AtomicU64; WORDS],
    released: [Signal; SIGNALS],
}

pub(super) struct Lock<'a> {
    locks: &'a Locks,
    word: usize,
    bits: u64,
}

impl Default for Locks {
    fn default() -> Self {
        Self { words: std::array::from_fn(|_| AtomicU64::new(0)), released: Default::default() }
    }
}

impl Locks {
    fn try_take(&self, word: usize, bits: u64) -> Option<Lock<'_>> {
        let claim = |held| (held & bits == 0).then_some(held | bits);
        self.words[word].fetch_update(Ordering::Acquire, Ordering::Relaxed, claim).ok()?;
        Some(Lock { locks: self, word, bits })
    }

    async fn take(&self, word: usize, bits: u64) -> Lock<'_> {
        self.released[word % SIGNALS].wait_for(|| self.try_take(word, bits)).await
    }

    pub fn try_lock(&self, block: u64) -> Option<Lock<'_>> {
        self.try_take((block / 64) as usize % WORDS, 1 << (block % 64))
    }

    /// The blocks must share a word.
    pub async fn lock(&self, blocks: Range<u64>) -> Lock<'_> {
        let bits = u64::MAX >> (64 - (blocks.end - blocks.start)) << (blocks.start % 64);
        self.take((blocks.start / 64) as usize % WORDS, bits).await
    }

    /// The blocks are a power of two in number, and aligned to that.
    pub async fn lock_aligned(&self, blocks: Range<u64>) -> Vec<Lock<'_>> {
        let words = ((blocks.end - blocks.start) / 64).min(WORDS as u64) as usize;
        if words <= 1 {
            return vec![self.lock(blocks).await];
        }
        let first = (blocks.start / 64) as usize % WORDS;
        let mut held = Vec::with_capacity(words);
        for word in first..first + words {
            held.push(self.take(word, u64::MAX).await);
        }
        held
    }
}

impl Drop for Lock<'_> {
    fn drop(&mut self) {
        self.locks.words[self.word].fetch_and(!self.bits, Ordering::Release);
        self.locks.released[self.word % SIGNALS].notify();
    }
}
