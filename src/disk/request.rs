//! A transfer that can be abandoned while it is still in flight.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use super::{Disk, Transfer};
use crate::format::DiskOffset;
use crate::runtime::ring::{self, Keep};
use crate::runtime::{self, Output};

#[must_use]
pub struct Request<'a> {
    /// `None` once the transfer has completed.
    transfer: Option<Transfer<'a>>,
    is_read: bool,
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
        Self { transfer: Some(transfer), is_read: false, can_be_abandoned }
    }

    pub fn read(
        disk: &'a dyn Disk,
        offset: DiskOffset,
        out: impl Into<Output<'a>>,
        can_be_abandoned: bool,
    ) -> Self {
        let mut request = Self::new(disk.read(offset, out.into()), can_be_abandoned);
        request.is_read = true;
        request
    }

    pub fn write(
        disk: &'a dyn Disk,
        offset: DiskOffset,
        data: &'a [u8],
        can_be_abandoned: bool,
    ) -> Self {
        Self::new(disk.write(offset, data), can_be_abandoned)
    }

    pub fn write_through(
        disk: &'a dyn Disk,
        offset: DiskOffset,
        data: &'a [u8],
        can_be_abandoned: bool,
    ) -> Self {
        Self::new(disk.write_through(offset, data), can_be_abandoned)
    }

    pub fn flush(disk: &'a dyn Disk) -> Self {
        Self::new(disk.flush(), true)
    }

    pub fn trim(disk: &'a dyn Disk, offset: DiskOffset, length: u64) -> Self {
        Self::new(disk.trim(offset, length), true)
    }

    /// Gives the result, or `None` once the caller should start its timeout. Only a request that
    /// can be abandoned gives `None`, and on io_uring only after a second or two.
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
        ring::abandon(self.transfer.take(), keep);
    }
}

impl Future for Request<'_> {
    type Output = io::Result<()>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let transfer = self.transfer.as_mut().expect("a request ends once");
        let result = ready!(Pin::new(transfer).poll(context));
        self.transfer = None;

        Poll::Ready(result)
    }
}

impl Drop for Request<'_> {
    fn drop(&mut self) {
        // A read is safe to abandon, however late it completes.
        if self.is_read && self.can_be_abandoned && self.transfer.is_some() {
            self.abandon(Arc::new(()));
        }
    }
}

#[cfg(test)]
mod tests;
