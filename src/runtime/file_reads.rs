//! Reads of files into the equal slots of one buffer, each of which is handed out as it is filled.
//!
//! Invariant: no reference covers a slot that the kernel may still fill. If there is such a slot at
//! the end, the buffer goes to the ring.
#![allow(unsafe_code)]

use std::marker::PhantomData;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::task::{Context, Poll};

use io_uring::{opcode, types};

use super::Buffer;
use super::ring::{self, Completion, Group};

pub struct FileReads<'a> {
    /// Made by the first read, since a simulated thread has no ring.
    group: Option<Group>,
    buffer: Buffer,
    /// The buffer's bytes, which are reached only through this.
    bytes: *mut u8,
    is_registered: bool,
    slots: usize,
    slot_size: usize,
    /// A bit for each slot whose read has yet to be handed out.
    busy: u64,
    ended: Vec<Completion>,
    files: PhantomData<BorrowedFd<'a>>,
}

impl<'a> FileReads<'a> {
    pub const MOST_SLOTS: usize = u64::BITS as usize;

    pub fn new(slots: usize, slot_size: usize) -> Self {
        assert!(slots <= Self::MOST_SLOTS && slot_size <= u32::MAX as usize);
        let mut buffer = Buffer::registered(slots * slot_size);
        let bytes = buffer.as_mut_ptr();
        Self {
            group: None,
            buffer,
            bytes,
            is_registered: ring::is_registered(bytes.addr()),
            slots,
            slot_size,
            busy: 0,
            ended: Vec::new(),
            files: PhantomData,
        }
    }

    pub fn slot_size(&self) -> usize {
        self.slot_size
    }

    /// A slot that is not being read into.
    pub fn slot(&mut self, slot: usize) -> &mut [u8] {
        assert!(slot < self.slots && self.busy >> slot & 1 == 0);
        // SAFETY: the slot is part of the buffer, the kernel has no read for it, and it borrows `self`.
        unsafe {
            std::slice::from_raw_parts_mut(self.bytes.add(slot * self.slot_size), self.slot_size)
        }
    }

    /// Reads into the first `length` bytes of a slot.
    pub fn start(&mut self, slot: usize, file: BorrowedFd<'a>, offset: u64, length: usize) {
        let bytes = self.slot(slot)[..length].as_mut_ptr();
        let (file, length) = (types::Fd(file.as_raw_fd()), length as u32);
        let read = match self.is_registered {
            true => opcode::ReadFixed::new(file, bytes, length, 0).offset(offset).build(),
            false => opcode::Read::new(file, bytes, length).offset(offset).build(),
        };
        self.busy |= 1 << slot;
        let group = self.group.get_or_insert_with(|| Group::new(self.slots));
        // SAFETY: a read completes once. Until then the buffer is ours, the ring's, or leaked.
        unsafe { group.submit(slot as u16, read) };
    }

    /// A slot, and the kernel's result for it. It is `None` once no read is left, or those that are
    /// left have taken a second or two.
    pub fn poll_next(&mut self, context: &mut Context<'_>) -> Poll<Option<(usize, i32)>> {
        if self.ended.is_empty() {
            let Some(group) = self.group.as_ref().filter(|_| self.busy != 0) else {
                return Poll::Ready(None);
            };
            if group.poll_ended(context, &mut self.ended).is_pending() {
                return if group.is_late() { Poll::Ready(None) } else { Poll::Pending };
            }
            self.ended.reverse();
        }
        Poll::Ready(self.ended.pop().map(|(slot, result)| {
            self.busy &= !(1 << slot);
            (slot.into(), result)
        }))
    }

    /// `None` if a read is still under way.
    pub fn into_buffer(mut self) -> Option<Buffer> {
        (self.busy == 0).then(|| std::mem::take(&mut self.buffer))
    }
}

impl Drop for FileReads<'_> {
    fn drop(&mut self) {
        if let Some(group) = self.group.take() {
            group.abandon(std::mem::take(&mut self.buffer));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;
    use std::io::{self, Write};
    use std::os::fd::AsFd;
    use std::time::Duration;

    use super::*;
    use crate::runtime::{Runtime, sleep};

    async fn next(reads: &mut FileReads<'_>) -> Option<(usize, i32)> {
        poll_fn(|context| reads.poll_next(context)).await
    }

    #[test]
    fn each_slot_is_handed_out_when_its_read_ends_whatever_the_memory() {
        let mut pipes = [(); 2].map(|()| io::pipe().unwrap());
        Runtime::new().unwrap().block_on(async {
            // These take the thread's registered memory, so that the last round has none.
            let mut others = Vec::new();
            for round in 0..6 {
                let [(first, to_first), (second, to_second)] = &mut pipes;
                let mut reads = FileReads::new(3, 4096);
                reads.start(0, first.as_fd(), 0, 2);
                reads.start(2, second.as_fd(), 0, 4);
                to_second.write_all(&[round; 3]).unwrap();
                assert_eq!(next(&mut reads).await, Some((2, 3)));
                assert_eq!(reads.slot(2)[..3], [round; 3]);
                to_first.write_all(b"ab").unwrap();
                assert_eq!([next(&mut reads).await, next(&mut reads).await], [Some((0, 2)), None]);
                let buffer = reads.into_buffer().unwrap();
                assert_eq!((&buffer[..2], buffer[8192]), (&b"ab"[..], round));
                others.push(buffer);
            }
        });
    }

    #[test]
    fn a_late_read_is_given_up_and_its_buffer_is_not_used_until_it_ends() {
        let (reader, mut writer) = io::pipe().unwrap();
        Runtime::new().unwrap().block_on(async {
            let address = || FileReads::new(1, 4096).bytes;
            let mut reads = FileReads::new(1, 4096);
            let lent = reads.bytes;
            reads.start(0, reader.as_fd(), 0, 2);
            assert_eq!(next(&mut reads).await, None);
            assert!(reads.into_buffer().is_none());
            assert_ne!(address(), lent);
            writer.write_all(b"ab").unwrap();
            sleep(Duration::from_millis(5)).await;
            assert_eq!(address(), lent);
        });
    }
}
