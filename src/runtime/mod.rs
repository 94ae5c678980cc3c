//! One executor per thread, over io_uring or a simulated clock.
//!
//! The engine takes its time and randomness from here, so a seed replays a run.

mod async_mutex;
pub mod atomic;
mod buffer;
mod copy;
mod counter;
mod cpus;
mod executor;
mod file_io;
mod file_reads;
pub mod heap;
mod huge_pages;
mod join;
pub mod lock;
mod output;
mod pinned;
mod registered;
pub mod ring;
mod secret;
pub mod semaphore;
mod signal;
#[cfg(test)]
pub mod simulated;
mod thread_pool;

pub use async_mutex::AsyncMutex;
pub use buffer::{ALIGNMENT, Buffer};
pub use copy::{boxed, copy};
pub use counter::{Counter, PerThread, thread_number};
pub use cpus::allowed_cpus;
pub use executor::{
    Runtime, Task, extend_turn, fill_secret, now, random, recent, skip_wait, sleep, sleep_until,
    spawn, timeout, turn, unix_time, yield_now,
};
pub use file_io::{FileIo, Target, is_put_off};
pub use file_reads::FileReads;
pub use join::{for_each_bounded, join_all, join_bounded, join_each};
pub use output::Output;
pub use secret::Secret;
pub use signal::Signal;
pub use thread_pool::{ThreadPool, parallelism};
