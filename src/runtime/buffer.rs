//! Buffers aligned for O_DIRECT, recycled per thread.

use std::cell::RefCell;
use std::ops::{Deref, DerefMut};
use std::sync::LazyLock;

use bytes::BytesMut;

use super::allowed_cpus;
use super::heap::{HUGE_PAGE, make_huge};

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
    /// It shares its allocation with other buffers, so it is not recycled.
    is_part: bool,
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
        Self { start, memory, length, is_part: false }
    }

    /// As [`Self::new`], but one that fills most of a huge page is put into one. A disk takes only 128
    /// or so scattered pages in a request, and would need several for each MiB.
    pub fn contiguous(length: usize) -> Self {
        if length.next_power_of_two() != HUGE_PAGE {
            return Self::new(length);
        }
        let recycled = FREE_BUFFERS.with_borrow_mut(|pool| {
            let idle = &mut pool.by_shift[HUGE_PAGE.ilog2() as usize];
            let index = idle.iter().position(|it| it.as_ptr().addr().is_multiple_of(HUGE_PAGE))?;
            pool.bytes -= HUGE_PAGE;
            Some(idle.swap_remove(index))
        });
        let memory = recycled.unwrap_or_else(|| {
            let mut wider = BytesMut::with_capacity(2 * HUGE_PAGE + ALIGNMENT);
            let mut memory = wider.split_off(wider.as_ptr().addr().wrapping_neg() % HUGE_PAGE);
            memory.resize(HUGE_PAGE + ALIGNMENT, 0);
            make_huge(&mut memory[..HUGE_PAGE]);
            memory
        });
        Self { start: 0, memory, length, is_part: false }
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
            Self { memory: self.memory.split_to(start + length), start, length, is_part: true }
        }));
        if let Some(last) = parts.last_mut() {
            last.memory.unsplit(std::mem::take(&mut self.memory));
        }
        parts
    }

    /// Undoes [`Self::split`]. It copies only if a part has been replaced.
    pub(super) fn join(mut parts: Vec<Self>) -> Self {
        let length = parts.iter().map(|part| part.length).sum();
        let are_intact = parts.iter().all(|part| part.is_part)
            && parts.windows(2).all(|pair| pair[0].as_ptr_range().end == pair[1].as_ptr());
        if let Some(first) = parts.first().filter(|_| are_intact) {
            let mut whole = Self { memory: BytesMut::new(), length, is_part: false, ..*first };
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

    pub(super) fn is_part(&self) -> bool {
        self.is_part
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
        if self.memory.is_empty() || super::pinned::claim(&mut self.memory) || self.is_part {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_contiguous_buffer_lies_in_one_huge_page_and_is_recycled() {
        let other = Buffer::new(HUGE_PAGE);
        let mut buffer = Buffer::contiguous(HUGE_PAGE - ALIGNMENT);
        let address = buffer.as_ptr();
        assert!(address.addr().is_multiple_of(HUGE_PAGE) && buffer.len() == HUGE_PAGE - ALIGNMENT);
        buffer.fill(7);
        drop((buffer, other));
        let again = Buffer::contiguous(HUGE_PAGE);
        assert_eq!((again.as_ptr(), again[0], again.len()), (address, 7, HUGE_PAGE));
        assert_eq!(Buffer::contiguous(ALIGNMENT).memory.len(), 2 * ALIGNMENT);
    }
}
