//! Buffers aligned for O_DIRECT, recycled per thread.

use std::cell::RefCell;
use std::ops::{Deref, DerefMut};
use std::sync::LazyLock;

use nix::sched::{CpuSet, sched_getaffinity};

/// The strictest memory alignment that O_DIRECT requires.
pub const ALIGNMENT: usize = 4096;
/// Bytes of free buffers that one thread keeps: its share of 48 MiB, but enough for a few large
/// requests.
static FREE_LIMIT: LazyLock<usize> = LazyLock::new(|| {
    // Count the main thread's CPUs, since this thread may be bound to one.
    let allowed = sched_getaffinity(nix::unistd::Pid::this()).unwrap_or_default();
    let cpus = (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true)).count();
    ((48 << 20) / cpus.max(1)).clamp(3 << 20, 24 << 20)
});

#[derive(Default)]
struct FreeBuffers {
    by_shift: [Vec<Box<[u8]>>; 23],
    bytes: usize,
}

thread_local! {
    static FREE_BUFFERS: RefCell<FreeBuffers> = RefCell::default();
}

/// The default is empty, and has no memory.
#[derive(Default)]
pub struct Buffer {
    memory: Box<[u8]>,
    start: usize,
    length: usize,
}

impl Buffer {
    /// A buffer that may still hold what an earlier user left in it.
    pub fn new(length: usize) -> Self {
        let capacity = length.max(ALIGNMENT).next_power_of_two();
        let recycled = FREE_BUFFERS.with_borrow_mut(|pool| {
            let memory = pool.by_shift.get_mut(capacity.ilog2() as usize)?.pop()?;
            pool.bytes -= capacity;
            Some(memory)
        });
        let memory = recycled.unwrap_or_else(|| vec![0; capacity + ALIGNMENT].into_boxed_slice());
        Self { start: memory.as_ptr().addr().wrapping_neg() % ALIGNMENT, memory, length }
    }

    pub fn zeroed(length: usize) -> Self {
        Self::padded(&[], length)
    }

    /// `data`, followed by zeros up to `length`.
    pub fn padded(data: &[u8], length: usize) -> Self {
        let mut buffer = Self::new(length);
        buffer[..data.len()].copy_from_slice(data);
        buffer[data.len()..].fill(0);
        buffer
    }

    /// Frees the buffers that this thread keeps for reuse.
    pub fn release_idle() {
        drop(FREE_BUFFERS.take());
    }

    pub fn is_aligned(bytes: &[u8]) -> bool {
        bytes.as_ptr().addr().is_multiple_of(ALIGNMENT)
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if self.memory.is_empty() || super::pinned::claim(&mut self.memory) {
            return;
        }
        let capacity = self.memory.len() - ALIGNMENT;
        // The thread-local free list is already destroyed if the thread is exiting.
        let _ = FREE_BUFFERS.try_with(|pool| {
            let pool = &mut *pool.borrow_mut();
            if let Some(idle) = pool.by_shift.get_mut(capacity.ilog2() as usize)
                && pool.bytes + capacity <= *FREE_LIMIT
            {
                pool.bytes += capacity;
                idle.push(std::mem::take(&mut self.memory));
            }
        });
    }
}

impl Deref for Buffer {
    type Target = [u8];
    fn deref(&self) -> &[u8] {
        &self.memory[self.start..self.start + self.length]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.memory[self.start..self.start + self.length]
    }
}
