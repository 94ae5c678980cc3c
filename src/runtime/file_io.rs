//! Reads, writes, flushes and hole punching on the thread's ring.
//!
//! Invariants:
//! - Only errors from the file itself are returned. Short transfers and transient failures (EAGAIN
//!   from a full queue beneath a stacked device, EINTR, ECANCELED) are resubmitted.
//! - A read fills a buffer that it owns: the caller's, which it gives back at the end, or a private
//!   one that it copies out. The caller may abandon or leak the read, and the kernel cannot be
//!   forced to stop using the memory.
#![allow(unsafe_code)]

use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use io_uring::{opcode, squeue, types};

use super::ring::{self, Operation};
use super::{Buffer, Output, copy};

/// Limit on consecutive attempts that transfer nothing. Every retry may block, so only a broken
/// file reaches it.
const MOST_TRIES: u8 = 64;
/// A longer transfer is split.
const LONGEST: usize = 1 << 30;

/// A file to read or write.
#[derive(Clone, Copy)]
pub struct Target<'a> {
    pub file: BorrowedFd<'a>,
    /// Submitting I/O for this file can block in the kernel, which would stall the whole thread.
    pub may_block: bool,
}

/// What is left to do.
#[derive(Clone, Copy)]
enum Work {
    Read { offset: u64, bytes: *mut u8, length: usize },
    Write { offset: u64, bytes: *const u8, length: usize, flags: i32 },
    Flush,
    PunchHole { offset: u64, length: u64 },
}

/// A file operation. It starts when it is created, not when it is first polled.
#[must_use]
pub struct FileIo<'a> {
    /// Declared first, so that it is dropped before the buffer.
    operation: Operation<'a>,
    read: Option<Read<'a>>,
    target: Target<'a>,
    work: Work,
    tries: u8,
}

/// The buffer that a read fills, and where its bytes belong.
struct Read<'a> {
    buffer: Buffer,
    out: Output<'a>,
}

impl Read<'_> {
    fn finish(&mut self) {
        match std::mem::replace(&mut self.out, Output::Part(&mut [])) {
            Output::Whole(lent) => std::mem::swap(lent, &mut self.buffer),
            Output::Part(out) => copy(out, &self.buffer),
        }
    }
}

impl Drop for Read<'_> {
    fn drop(&mut self) {
        // The read has failed, or was abandoned and the kernel may still fill the lent buffer.
        if let Output::Whole(lent) = &mut self.out {
            **lent = Buffer::new(self.buffer.len());
        }
    }
}

impl Work {
    /// # Safety
    /// A read's bytes must be in a [`Buffer`] that is dropped or leaked only with the operation.
    unsafe fn submit(self, target: Target<'_>) -> Operation<'_> {
        let file = types::Fd(target.file.as_raw_fd());
        let (entry, bytes) = match self {
            Self::Read { offset, bytes, length } => {
                let read = opcode::Read::new(file, bytes, length.min(LONGEST) as u32);
                (read.offset(offset).build(), Some(bytes.cast_const()))
            }
            Self::Write { offset, bytes, length, flags } => {
                let write = opcode::Write::new(file, bytes, length.min(LONGEST) as u32);
                (write.offset(offset).rw_flags(flags).build(), Some(bytes))
            }
            Self::Flush => {
                (opcode::Fsync::new(file).flags(types::FsyncFlags::DATASYNC).build(), None)
            }
            Self::PunchHole { offset, length } => {
                let mode = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE;
                (opcode::Fallocate::new(file, length).offset(offset).mode(mode).build(), None)
            }
        };
        let entry = if target.may_block { entry.flags(squeue::Flags::ASYNC) } else { entry };
        // SAFETY: the caller's promise, and each of these completes once.
        unsafe { ring::submit_file_io(entry, bytes) }
    }

    /// What is left once some bytes have moved.
    fn after(self, moved: usize) -> io::Result<Option<Self>> {
        Ok(match self {
            Self::Read { length, .. } | Self::Write { length, .. } if moved >= length => None,
            Self::Read { length, .. } if moved == 0 => {
                let text = format!("it ends {length} bytes early");
                return Err(io::Error::new(ErrorKind::UnexpectedEof, text));
            }
            Self::Write { .. } if moved == 0 => return Err(ErrorKind::WriteZero.into()),
            Self::Read { offset, bytes, length } => Some(Self::Read {
                offset: offset + moved as u64,
                bytes: bytes.wrapping_add(moved),
                length: length - moved,
            }),
            Self::Write { offset, bytes, length, flags } => Some(Self::Write {
                flags,
                offset: offset + moved as u64,
                bytes: bytes.wrapping_add(moved),
                length: length - moved,
            }),
            Self::Flush | Self::PunchHole { .. } => None,
        })
    }
}

impl<'a> FileIo<'a> {
    /// # Safety
    /// As for [`Work::submit`].
    unsafe fn start(target: Target<'a>, work: Work) -> Self {
        // SAFETY: the caller's promise.
        Self { operation: unsafe { work.submit(target) }, read: None, target, work, tries: 1 }
    }

    pub fn read(target: Target<'a>, offset: u64, mut out: Output<'a>) -> Self {
        let mut buffer = match &mut out {
            Output::Whole(lent) => std::mem::take(*lent),
            Output::Part(bytes) => Buffer::new(bytes.len()),
        };
        let work = Work::Read { offset, bytes: buffer.as_mut_ptr(), length: buffer.len() };
        // SAFETY: the result owns the buffer, whose bytes do not move with it.
        Self { read: Some(Read { buffer, out }), ..unsafe { Self::start(target, work) } }
    }

    pub fn write(target: Target<'a>, offset: u64, data: &'a [u8]) -> Self {
        Self::write_with(target, offset, data, 0)
    }

    /// A write that is durable once it has completed.
    pub fn write_through(target: Target<'a>, offset: u64, data: &'a [u8]) -> Self {
        Self::write_with(target, offset, data, libc::RWF_DSYNC)
    }

    fn write_with(target: Target<'a>, offset: u64, data: &'a [u8], flags: i32) -> Self {
        let work = Work::Write { offset, bytes: data.as_ptr(), length: data.len(), flags };
        // SAFETY: the kernel only reads the bytes.
        unsafe { Self::start(target, work) }
    }

    pub fn flush(target: Target<'a>) -> Self {
        // SAFETY: it has no bytes.
        unsafe { Self::start(target, Work::Flush) }
    }

    pub fn punch_hole(target: Target<'a>, offset: u64, length: u64) -> Self {
        // SAFETY: it has no bytes.
        unsafe { Self::start(target, Work::PunchHole { offset, length }) }
    }

    /// As [`Operation::is_late`].
    pub fn is_late(&self) -> bool {
        self.operation.is_late()
    }
}

/// Whether the kernel has only declined the transfer for now.
pub fn is_put_off(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EINTR | libc::ECANCELED))
}

impl Future for FileIo<'_> {
    type Output = io::Result<()>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        loop {
            match ready!(Pin::new(&mut self.operation).poll(context)) {
                Ok(moved) => match self.work.after(moved)? {
                    Some(rest) => (self.work, self.tries) = (rest, 0),
                    None => {
                        self.read.iter_mut().for_each(Read::finish);
                        return Poll::Ready(Ok(()));
                    }
                },
                // Retry on a kernel worker thread, which can wait for room in the device's queue.
                Err(error) if is_put_off(&error) && self.tries < MOST_TRIES => {
                    self.target.may_block = true;
                }
                Err(error) => return Poll::Ready(Err(error)),
            }
            self.tries += 1;
            // SAFETY: the remaining bytes are part of the buffer that the operation began with.
            self.operation = unsafe { self.work.submit(self.target) };
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::os::fd::AsFd;
    use std::time::Duration;

    use futures_lite::future::poll_once;

    use super::*;
    use crate::runtime::{self, Runtime};

    #[test]
    fn a_read_that_is_cancelled_or_short_goes_on_until_the_file_ends() {
        let (reader, mut writer) = io::pipe().unwrap();
        let (target, mut out) = (Target { file: reader.as_fd(), may_block: false }, [0; 6]);
        Runtime::new().unwrap().block_on(async {
            let mut read = FileIo::read(target, 0, Output::Part(&mut out));
            for piece in [b"ab", b"cd", b"ef"] {
                read.operation.cancel();
                runtime::sleep(Duration::from_millis(5)).await;
                assert!(poll_once(&mut read).await.is_none());
                writer.write_all(piece).unwrap();
                runtime::sleep(Duration::from_millis(5)).await;
            }
            read.await.unwrap();
            drop(writer);
            let error = FileIo::read(target, 0, Output::Part(&mut [0])).await.unwrap_err();
            assert_eq!(error.kind(), ErrorKind::UnexpectedEof);
        });
        assert_eq!(&out, b"abcdef");
    }

    #[test]
    fn a_leaked_read_leaves_the_callers_memory_alone() {
        let (reader, mut writer) = io::pipe().unwrap();
        let mut out = [0; 2];
        Runtime::new().unwrap().block_on(async {
            let target = Target { file: reader.as_fd(), may_block: false };
            std::mem::forget(FileIo::read(target, 0, Output::Part(&mut out)));
            writer.write_all(b"abcd").unwrap();
            runtime::sleep(Duration::from_millis(5)).await;
            let mut rest = [0; 2];
            FileIo::read(target, 0, Output::Part(&mut rest)).await.unwrap();
            assert_eq!(&rest, b"cd");
        });
        assert_eq!(out, [0; 2]);
    }

    #[test]
    fn a_divided_buffer_is_copied_only_if_the_kernel_may_still_fill_a_part() {
        let ((reader, mut writer), page) = (io::pipe().unwrap(), runtime::ALIGNMENT);
        Runtime::new().unwrap().block_on(async {
            let (target, mut out) =
                (Target { file: reader.as_fd(), may_block: false }, Buffer::zeroed(3 * page));
            let address = out.as_ptr();
            for (byte, abandons) in [(1, false), (2, false), (3, true)] {
                let mut divided = Output::Whole(&mut out).divide(vec![page, 2 * page]);
                let [first, last] = Vec::from_iter(divided.outputs()).try_into().ok().unwrap();
                writer.write_all(&vec![byte; 2 * page]).unwrap();
                FileIo::read(target, 0, last).await.unwrap();
                if abandons {
                    ring::abandon(FileIo::read(target, 0, first), std::sync::Arc::new(()));
                }
                drop(divided);
                assert_eq!(out[page..], vec![byte; 2 * page]);
                assert_eq!(out.as_ptr() != address, abandons);
            }
            assert_ne!(Buffer::new(3 * page).as_ptr(), address);
        });
    }

    #[test]
    fn a_lent_buffer_comes_back_unless_the_kernel_may_still_fill_it() {
        let (reader, mut writer) = io::pipe().unwrap();
        Runtime::new().unwrap().block_on(async {
            let (target, mut out) =
                (Target { file: reader.as_fd(), may_block: false }, Buffer::new(2));
            let address = out.as_ptr();
            writer.write_all(b"ab").unwrap();
            FileIo::read(target, 0, (&mut out).into()).await.unwrap();
            assert_eq!((&*out, out.as_ptr()), (&b"ab"[..], address));
            ring::abandon(FileIo::read(target, 0, (&mut out).into()), std::sync::Arc::new(()));
            assert!(out.len() == 2 && out.as_ptr() != address);
            std::mem::forget(FileIo::read(target, 0, (&mut out).into()));
            assert!(out.is_empty());
        });
    }
}
