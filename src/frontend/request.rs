//! A block request, whichever frontend it came through.

use std::cell::Cell;
use std::time::Duration;

use super::Backend;
use crate::error::{Error, Result};
use crate::format::VolumeOffset;
use crate::runtime::{self, Buffer, Output};

pub const SECTOR: u64 = 512;
/// The most that one call reads from or writes to a volume.
pub const LARGEST_TRANSFER: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Read,
    Write,
    Flush,
    Discard,
    Zero,
    /// Zeros that take space.
    Fill,
}

#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub action: Action,
    pub offset: VolumeOffset,
    pub length: u64,
    /// FUA: the change must survive a power cut before it is acknowledged.
    pub is_durable: bool,
}

impl Request {
    /// Bytes that cross between the client and us.
    pub fn payload(&self) -> usize {
        match self.action {
            Action::Read | Action::Write => self.length as usize,
            Action::Flush | Action::Discard | Action::Zero | Action::Fill => 0,
        }
    }

    /// `buffer` is [`Self::payload`] bytes long.
    pub async fn perform<S: Backend>(
        &self,
        store: &S,
        queue: &S::Queue,
        mut buffer: Output<'_>,
    ) -> Result<()> {
        let mut offset = self.offset;
        match self.action {
            Action::Read => {
                while !buffer.is_empty() {
                    let length = buffer.len().min(LARGEST_TRANSFER);
                    store.read(offset, buffer.take_front(length)).await?;
                    offset = offset + length as u64;
                }
                return Ok(());
            }
            Action::Write => {
                for piece in buffer.chunks(LARGEST_TRANSFER) {
                    store.write(queue, offset, piece).await?;
                    offset = offset + piece.len() as u64;
                }
            }
            Action::Discard => store.discard(queue, offset, self.length).await?,
            Action::Zero => store.zero(queue, offset, self.length).await?,
            Action::Fill => {
                let zeros = Buffer::zeroed(LARGEST_TRANSFER.min(self.length as usize));
                while offset < self.offset + self.length {
                    let left = (self.offset.0 + self.length - offset.0) as usize;
                    let piece = &zeros[..zeros.len().min(left)];
                    store.write(queue, offset, piece).await?;
                    offset = offset + piece.len() as u64;
                }
            }
            Action::Flush => {}
        }
        if self.is_durable || self.action == Action::Flush {
            store.flush(queue).await?;
        }
        Ok(())
    }

    /// The client sees only an errno, so the cause goes to the log, once a second at most.
    pub fn log_failure(&self, client: &str, error: &Error) {
        thread_local!(static QUIET_UNTIL: Cell<Duration> = const { Cell::new(Duration::ZERO) });
        let now = runtime::now();
        if now >= QUIET_UNTIL.get() {
            QUIET_UNTIL.set(now + Duration::from_secs(1));
            let Self { action, offset, length, .. } = self;
            log::warn!("{client}: {action:?} of {length} bytes at {offset} failed: {error}");
        }
    }
}
