//! A socket on the thread's ring, in batches.
//!
//! Invariant: when a pause interrupts a transfer, every byte that it moved is accounted for.
#![allow(unsafe_code)]

use std::future::poll_fn;
use std::io::{self, ErrorKind, IoSlice};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use io_uring::{opcode, types};

use crate::runtime::{Buffer, ring};

const RECEIVE_BUFFER: usize = 128 << 10;

#[derive(Clone, Copy)]
pub struct Socket<'a> {
    pub stream: &'a UnixStream,
    /// Whoever sets it wakes the connection's task.
    pub pause: &'a AtomicBool,
}

/// What a transfer gives once the connection is paused.
pub fn paused() -> io::Error {
    io::Error::from_raw_os_error(libc::ECANCELED)
}

pub fn is_pause(error: &io::Error) -> bool {
    error.raw_os_error() == Some(libc::ECANCELED)
}

impl Socket<'_> {
    pub fn is_paused(self) -> bool {
        self.pause.load(SeqCst)
    }

    async fn transfer<'a>(self, submit: impl FnOnce() -> ring::Operation<'a>) -> io::Result<usize> {
        if self.is_paused() {
            return Err(paused());
        }
        let (mut operation, mut is_canceled) = (submit(), false);
        poll_fn(|context| {
            if self.is_paused() && !std::mem::replace(&mut is_canceled, true) {
                operation.cancel();
            }
            Pin::new(&mut operation).poll(context)
        })
        .await
    }

    /// Fills some of `buffer` from `start` on. It owns the buffer meanwhile, so that a leaked future
    /// leaks the memory that the kernel writes to.
    pub async fn receive(self, buffer: &mut Buffer, start: usize) -> io::Result<usize> {
        let mut owned = std::mem::take(buffer);
        let out = &mut owned[start..];
        let length = u32::try_from(out.len()).unwrap_or(u32::MAX);
        let entry = opcode::Recv::new(types::Fd(self.stream.as_raw_fd()), out.as_mut_ptr(), length);
        // SAFETY: the operation is a temporary of this future, and is dropped before `owned`.
        let received = self.transfer(|| unsafe { ring::submit(entry.build()) }).await;
        *buffer = owned;
        match received? {
            0 => Err(ErrorKind::UnexpectedEof.into()),
            count => Ok(count),
        }
    }

    /// When it fails, `pieces` is what was not sent.
    pub async fn send(self, pieces: &mut &mut [IoSlice<'_>]) -> io::Result<()> {
        while !pieces.is_empty() {
            // SAFETY: a `msghdr` of zeros is an empty message.
            let mut message: libc::msghdr = unsafe { std::mem::zeroed() };
            message.msg_iov = pieces.as_mut_ptr().cast();
            message.msg_iovlen = pieces.len() as _;
            let entry =
                opcode::SendMsg::new(types::Fd(self.stream.as_raw_fd()), &raw const message);
            let entry = entry.flags(libc::MSG_NOSIGNAL as u32).build();
            // SAFETY: an `IoSlice` is an `iovec`, and the kernel only reads the message and its pieces.
            let sent = self.transfer(|| unsafe { ring::submit(entry) }).await?;
            IoSlice::advance_slices(pieces, sent);
        }
        Ok(())
    }
}

/// Buffers the socket, so that one receive can fetch many requests.
pub struct Reader<'a> {
    pub socket: Socket<'a>,
    buffer: Buffer,
    unread: Range<usize>,
}

impl<'a> Reader<'a> {
    pub fn new(socket: Socket<'a>) -> Self {
        Self { socket, buffer: Buffer::new(RECEIVE_BUFFER), unread: 0..0 }
    }

    pub fn unread(&self) -> &[u8] {
        &self.buffer[self.unread.clone()]
    }

    /// Makes `bytes` the next to be read.
    pub fn put_back(&mut self, bytes: &[u8]) {
        let all = [bytes, self.unread()].concat();
        self.buffer = Buffer::padded(&all, all.len().max(RECEIVE_BUFFER));
        self.unread = 0..all.len();
    }

    /// If a pause interrupts it, no input has been consumed.
    pub async fn fill(&mut self, out: &mut [u8]) -> io::Result<()> {
        let mut done = 0;
        loop {
            done += self.take(&mut out[done..]);
            if done == out.len() {
                return Ok(());
            }
            self.refill().await.inspect_err(|_| self.put_back(&out[..done]))?;
        }
    }

    /// The same, but most of a large payload goes straight into `out`.
    pub async fn fill_buffer(&mut self, out: &mut Buffer) -> io::Result<()> {
        let mut done = self.take(out);
        while out.len() - done >= RECEIVE_BUFFER / 2 {
            let received = self.socket.receive(out, done).await;
            done += received.inspect_err(|_| self.put_back(&out[..done]))?;
        }
        self.fill(&mut out[done..]).await.inspect_err(|_| self.put_back(&out[..done]))
    }

    fn take(&mut self, out: &mut [u8]) -> usize {
        let count = out.len().min(self.unread.len());
        out[..count].copy_from_slice(&self.unread()[..count]);
        self.unread.start += count;
        count
    }

    /// The buffer must have no unread bytes.
    async fn refill(&mut self) -> io::Result<()> {
        self.unread = 0..0;
        if self.buffer.len() != RECEIVE_BUFFER {
            self.buffer = Buffer::new(RECEIVE_BUFFER);
        }
        self.unread = 0..self.socket.receive(&mut self.buffer, 0).await?;
        Ok(())
    }

    pub async fn array<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        self.fill(&mut bytes).await?;
        Ok(bytes)
    }
}
