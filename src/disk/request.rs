//! A transfer that can be given up while the disk still has it.
//!
//! Invariants:
//! - Such a read goes to a buffer of its own, and is copied out when it has ended. The kernel
//!   cannot be made to let go of memory, and the caller's will be filled from another member.
//! - Such a write needs no copy: its buffer is only kept from being used again.
#![allow(unsafe_code)]

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use super::{Disk, Transfer};
use crate::format::DiskOffset;
use crate::runtime::ring::{self, Keep};
use crate::runtime::{self, Buffer};

#[must_use]
pub struct Request<'a> {
    /// Until it has ended.
    transfer: Option<Transfer<'a>>,
    /// What a read fills, and where that is to go.
    bounce: Option<(Buffer, &'a mut [u8])>,
    can_be_abandoned: bool,
}

pub fn no_answer() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, "it does not answer")
}

/// A read that fails with [`no_answer`] after `limit`.
pub async fn read_within(
    limit: Duration,
    disk: &dyn Disk,
    offset: DiskOffset,
    out: &mut [u8],
) -> io::Result<()> {
    let read = Request::read(disk, offset, out, true);
    runtime::timeout(limit, read).await.unwrap_or_else(|| Err(no_answer()))
}

impl<'a> Request<'a> {
    fn new(transfer: Transfer<'a>, can_be_abandoned: bool) -> Self {
        Self { transfer: Some(transfer), bounce: None, can_be_abandoned }
    }

    pub fn read(
        disk: &'a dyn Disk,
        offset: DiskOffset,
        out: &'a mut [u8],
        can_be_abandoned: bool,
    ) -> Self {
        if !can_be_abandoned {
            return Self::new(disk.read(offset, out), false);
        }
        let mut buffer = Buffer::new(out.len());
        // SAFETY: a buffer's bytes do not move with it, and it is neither read nor dropped
        // while the transfer is there.
        let bytes = unsafe { std::slice::from_raw_parts_mut(buffer.as_mut_ptr(), out.len()) };
        let transfer = Some(disk.read(offset, bytes));
        Self { transfer, bounce: Some((buffer, out)), can_be_abandoned }
    }

    pub fn write(
        disk: &'a dyn Disk,
        offset: DiskOffset,
        data: &'a [u8],
        can_be_abandoned: bool,
    ) -> Self {
        Self::new(disk.write(offset, data), can_be_abandoned)
    }

    pub fn flush(disk: &'a dyn Disk) -> Self {
        Self::new(disk.flush(), true)
    }

    pub fn trim(disk: &'a dyn Disk, offset: DiskOffset, length: u64) -> Self {
        Self::new(disk.trim(offset, length), true)
    }

    /// Its result, or nothing once the caller should start to count the time. Only a request
    /// that can be abandoned gives nothing, and on the ring only after a second or two.
    pub fn poll_promptly(&mut self, context: &mut Context<'_>) -> Poll<Option<io::Result<()>>> {
        if let Poll::Ready(result) = Pin::new(&mut *self).poll(context) {
            return Poll::Ready(Some(result));
        }
        let is_late = self.can_be_abandoned
            && match &self.transfer {
                Some(Transfer::File(transfer)) => transfer.is_late(),
                _ => true,
            };
        if is_late { Poll::Ready(None) } else { Poll::Pending }
    }

    /// Stops waiting for it. `keep` is dropped when the disk has ended it.
    pub fn abandon(&mut self, keep: Keep) {
        assert!(self.can_be_abandoned, "this request has to be waited for");
        // SAFETY: if it is a read, it fills the buffer that is dropped next.
        unsafe { ring::abandon(self.transfer.take(), keep) };
        self.bounce = None;
    }
}

impl Future for Request<'_> {
    type Output = io::Result<()>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let transfer = self.transfer.as_mut().expect("a request ends once");
        let result = ready!(Pin::new(transfer).poll(context));
        self.transfer = None;
        if let (Some((buffer, out)), Ok(())) = (self.bounce.take(), &result) {
            out.copy_from_slice(&buffer);
        }
        Poll::Ready(result)
    }
}

impl Drop for Request<'_> {
    fn drop(&mut self) {
        // Such a read can harm nothing, however late it ends.
        if self.bounce.is_some() {
            self.abandon(Arc::new(()));
        }
    }
}

#[cfg(test)]
mod tests;
