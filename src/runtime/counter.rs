//! Counting from many threads, each on a cache line of its own.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use crossbeam_utils::CachePadded;

const SHARDS: usize = 16;

/// Threads are numbered as they first ask.
pub fn thread_number() -> usize {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    thread_local! {
        static NUMBER: usize = THREADS.fetch_add(1, Relaxed);
    }
    NUMBER.with(|number| *number)
}

#[derive(Default)]
pub struct Counter([CachePadded<AtomicU64>; SHARDS]);

impl Counter {
    pub fn add(&self, count: u64) {
        self.0[thread_number() % SHARDS].fetch_add(count, Relaxed);
    }

    pub fn sum(&self) -> u64 {
        self.0.iter().map(|shard| shard.load(Relaxed)).sum()
    }
}
