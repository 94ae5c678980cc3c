//! Buffers aligned for O_DIRECT, recycled per thread.

use std::cell::RefCell;
use std::ops::{Deref, DerefMut};
use std::sync::LazyLock;

use bytes::BytesMut;

use super::{allowed_cpus, huge_pages, registered};

/// The strictest memory alignment that O_DIRECT requires.
pub const ALIGNMENT: usize = 4096;
/// Bytes of free buffers that one thread keeps: its share of 48 MiB, but enough for a few large
/// requests.
static FREE_LIMIT: LazyLock<usize> = LazyLock::new(|| {
    let cpus = allowed_cpus().map_or(1, |cpus| cpus.len());
    ((48 << 20) / cpus.max(1)).clamp(3 << 20, 24 << 20)
});

#[derive(Default)]
struct FreeBuffers {
    by_shift: [Vec<BytesMut>; 23],
    bytes: usize,
}

thread_local! {
    static FREE_BUFFERS: RefCell<FreeBuffers> = RefCell::default();
}

/// The default is empty, and has no memory.
#[derive(Default)]
pub struct Buffer {
    memory: BytesMut,
    start: usize,
    length: usize,
    origin: Origin,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Origin {
    #[default]
    Heap,
    /// It shares its allocation with other buffers, so it is not recycled.
    Part,
    HugePage,
    Registered,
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
        let memory = recycled.unwrap_or_else(|| BytesMut::zeroed(capacity + ALIGNMENT));
        let start = memory.as_ptr().addr().wrapping_neg() % ALIGNMENT;
        Self { start, memory, length, origin: Origin::Heap }
    }

    /// As [`Self::new`], but one that fills most of a huge page gets one, if any is left.
    pub fn contiguous(length: usize) -> Self {
        match (length.next_power_of_two() == huge_pages::SIZE).then(huge_pages::take).flatten() {
            Some(memory) => Self { start: 0, memory, length, origin: Origin::HugePage },
            None => Self::new(length),
        }
    }

    /// As [`Self::new`], but in memory that the thread's ring knows, if any is left.
    pub(super) fn registered(length: usize) -> Self {
        match (length <= registered::PIECE).then(registered::take).flatten() {
            Some(memory) => Self { start: 0, memory, length, origin: Origin::Registered },
            None => Self::new(length),
        }
    }

    pub fn zeroed(length: usize) -> Self {
        Self::padded(&[], length)
    }

    /// `data`, followed by zeros up to `length`.
    pub fn padded(data: &[u8], length: usize) -> Self {
        let mut buffer = Self::new(length);
        super::copy(&mut buffer[..data.len()], data);
        buffer[data.len()..].fill(0);
        buffer
    }

    /// Cuts it into buffers of these lengths, which add up to its own, with no copy.
    pub(super) fn split(mut self, lengths: impl Iterator<Item = usize>) -> Vec<Self> {
        let mut parts = Vec::from_iter(lengths.map(|length| {
            let start = std::mem::take(&mut self.start);
            let memory = self.memory.split_to(start + length);
            Self { memory, start, length, origin: Origin::Part }
        }));
        if let Some(last) = parts.last_mut() {
            last.memory.unsplit(std::mem::take(&mut self.memory));
        }
        parts
    }

    /// Undoes [`Self::split`]. It copies only if a part has been replaced.
    pub(super) fn join(mut parts: Vec<Self>) -> Self {
        let length = parts.iter().map(|part| part.length).sum();
        let are_intact = parts.iter().all(|part| part.origin == Origin::Part)
            && parts.windows(2).all(|pair| pair[0].as_ptr_range().end == pair[1].as_ptr());
        if let Some(first) = parts.first().filter(|_| are_intact) {
            let (memory, origin) = (BytesMut::new(), Origin::Heap);
            let mut whole = Self { memory, length, origin, ..*first };
            parts.iter_mut().for_each(|it| whole.memory.unsplit(std::mem::take(&mut it.memory)));
            return whole;
        }
        let (mut whole, mut start) = (Self::new(length), 0);
        for part in &parts {
            whole[start..][..part.length].copy_from_slice(part);
            start += part.length;
        }
        whole
    }

    pub(super) fn can_be_split(&self) -> bool {
        self.origin == Origin::Heap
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
        match self.origin {
            Origin::Heap => {}
            Origin::Part => return,
            Origin::HugePage => return huge_pages::give_back(std::mem::take(&mut self.memory)),
            Origin::Registered => return registered::give_back(std::mem::take(&mut self.memory)),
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn huge_pages_are_aligned_and_few_and_ordinary_buffers_stand_in() {
        let length = huge_pages::SIZE - ALIGNMENT;
        let mut huge_addresses = std::collections::BTreeSet::new();
        // Other tests may hold them all for a while.
        for round in 0..6000 {
            if round >= 3 && !huge_addresses.is_empty() {
                break;
            }
            std::thread::sleep(std::time::Duration::from_millis(10));
            let buffers = [(); 10].map(|()| Buffer::contiguous(length));
            assert!(buffers.iter().all(|it| it.len() == length && Buffer::is_aligned(it)));
            let huge = buffers.iter().filter(|buffer| buffer.origin == Origin::HugePage);
            huge_addresses.extend(huge.map(|buffer| buffer.as_ptr().addr()));
        }
        assert!((1..=6).contains(&huge_addresses.len()));
        assert!(huge_addresses.iter().all(|address| address.is_multiple_of(huge_pages::SIZE)));
        assert!(Buffer::contiguous(ALIGNMENT).origin == Origin::Heap);
    }
}
