//! A socket on the thread's ring, in batches.
#![allow(unsafe_code)]

use std::io::{self, ErrorKind, IoSlice};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;

use io_uring::{opcode, types};

use crate::runtime::{Buffer, ring};

const RECEIVE_BUFFER: usize = 128 << 10;

async fn receive(socket: &UnixStream, out: &mut [u8]) -> io::Result<usize> {
    let length = u32::try_from(out.len()).unwrap_or(u32::MAX);
    let entry = opcode::Recv::new(types::Fd(socket.as_raw_fd()), out.as_mut_ptr(), length);
    // SAFETY: `out` is borrowed until the operation has completed or been dropped.
    match unsafe { ring::submit(entry.build()) }.await? {
        0 => Err(ErrorKind::UnexpectedEof.into()),
        count => Ok(count),
    }
}

pub async fn send(socket: &UnixStream, mut pieces: &mut [IoSlice<'_>]) -> io::Result<()> {
    while !pieces.is_empty() {
        // SAFETY: a `msghdr` of zeros is an empty message.
        let mut message: libc::msghdr = unsafe { std::mem::zeroed() };
        message.msg_iov = pieces.as_mut_ptr().cast();
        message.msg_iovlen = pieces.len() as _;
        let entry = opcode::SendMsg::new(types::Fd(socket.as_raw_fd()), &raw const message);
        // SAFETY: an `IoSlice` is an `iovec`, and the message and its pieces outlive the operation.
        let sent = unsafe { ring::submit(entry.flags(libc::MSG_NOSIGNAL as u32).build()) }.await?;
        IoSlice::advance_slices(&mut pieces, sent);
    }
    Ok(())
}

/// Takes in as many requests at a time as have come.
pub struct Reader<'a> {
    socket: &'a UnixStream,
    buffer: Buffer,
    unread: Range<usize>,
}

impl<'a> Reader<'a> {
    pub fn new(socket: &'a UnixStream) -> Self {
        Self { socket, buffer: Buffer::new(RECEIVE_BUFFER), unread: 0..0 }
    }

    pub async fn fill(&mut self, mut out: &mut [u8]) -> io::Result<()> {
        loop {
            let count = out.len().min(self.unread.len());
            out[..count].copy_from_slice(&self.buffer[self.unread.start..][..count]);
            self.unread.start += count;
            out = &mut out[count..];
            while out.len() >= RECEIVE_BUFFER / 2 {
                let count = receive(self.socket, out).await?;
                out = &mut out[count..];
            }
            if out.is_empty() {
                return Ok(());
            }
            self.unread = 0..receive(self.socket, &mut self.buffer).await?;
        }
    }

    pub async fn array<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        self.fill(&mut bytes).await?;
        Ok(bytes)
    }
}
