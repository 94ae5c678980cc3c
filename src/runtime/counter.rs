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

/// A value for each thread. With many threads, a few share one.
#[derive(Default)]
pub struct PerThread<T>([CachePadded<T>; SHARDS]);

impl<T> PerThread<T> {
    pub fn new(mut make: impl FnMut() -> T) -> Self {
        Self(std::array::from_fn(|_| make().into()))
    }

    pub fn own(&self) -> &T {
        &self.0[thread_number() % SHARDS]
    }

    pub fn all(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|shard| &**shard)
    }
}

#[derive(Default)]
pub struct Counter(PerThread<AtomicU64>);

impl Counter {
    pub fn add(&self, count: u64) {
        self.0.own().fetch_add(count, Relaxed);
    }

    pub fn sum(&self) -> u64 {
        self.0.all().map(|shard| shard.load(Relaxed)).sum()
    }
}
