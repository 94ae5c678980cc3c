//! Moving a stream between a server's socket and the user's file or pipe, without copying it.
//!
//! The bytes pass through a pipe of our own. The kernel locks a pipe while a splice waits for a
//! socket, and if that were the user's pipe, no signal could end the program at its other end.

use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, SpliceFFlags, fcntl, splice};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::unistd::{read, write};

/// The most that any user may ask for, by default.
const PIPE_SIZE: i32 = 1 << 20;
/// For files that cannot be spliced. Any pipe has room for this much.
const COPY_SIZE: usize = 4096;

/// A larger pipe means fewer switches between its two ends. Anything else is left as it is.
pub fn widen_pipe(file: impl AsFd) {
    if fcntl(&file, FcntlArg::F_GETPIPE_SZ).is_ok_and(|size| size < PIPE_SIZE) {
        let _ = fcntl(&file, FcntlArg::F_SETPIPE_SZ(PIPE_SIZE));
    }
}

/// Repeats an operation on the user's `file` until it is ready, since that may be non-blocking.
fn patiently<T>(
    file: BorrowedFd<'_>,
    ready: PollFlags,
    mut operation: impl FnMut() -> nix::Result<T>,
) -> nix::Result<T> {
    loop {
        match operation() {
            Err(Errno::EINTR) => {}
            Err(Errno::EAGAIN) => _ = poll(&mut [PollFd::new(file, ready)], PollTimeout::NONE),
            result => return result,
        }
    }
}

/// None if either file cannot be spliced, such as one that is open for appending.
fn try_splice(from: impl AsFd, to: impl AsFd, most: usize) -> nix::Result<Option<usize>> {
    match splice(from, None, to, None, most, SpliceFFlags::empty()) {
        Err(Errno::EINVAL | Errno::ENOSYS | Errno::EPERM) => Ok(None),
        moved => moved.map(Some),
    }
}

pub struct Relay {
    reader: PipeReader,
    writer: PipeWriter,
    /// Bytes in the pipe.
    held: usize,
}

impl Relay {
    pub fn new() -> io::Result<Self> {
        let (reader, writer) = io::pipe()?;
        widen_pipe(&writer);
        Ok(Self { reader, writer, held: 0 })
    }

    /// Takes up to `most` bytes, when it holds none. Zero is the end of the input.
    pub fn fill(&mut self, from: impl AsFd, most: u64) -> io::Result<u64> {
        let (from, most) = (from.as_fd(), most.min(PIPE_SIZE as u64) as usize);
        let spliced = patiently(from, PollFlags::POLLIN, || try_splice(from, &self.writer, most))?;
        self.held = match spliced {
            Some(count) => count,
            None => {
                let buffer = &mut [0; COPY_SIZE][..most.min(COPY_SIZE)];
                let count = patiently(from, PollFlags::POLLIN, || read(from, buffer))?;
                self.writer.write_all(&buffer[..count]).map(|()| count)?
            }
        };
        Ok(self.held as u64)
    }

    /// Passes on all that it holds.
    pub fn drain(&mut self, to: impl AsFd) -> io::Result<()> {
        let (to, mut copy) = (to.as_fd(), Vec::new());
        while self.held > 0 {
            let moved = patiently(to, PollFlags::POLLOUT, || match copy.len() {
                0 => try_splice(&self.reader, to, self.held),
                length => write(to, &copy[length - self.held..]).map(Some),
            });
            match moved? {
                Some(0) => return Err(io::ErrorKind::WriteZero.into()),
                Some(count) => self.held -= count,
                None => {
                    copy.resize(self.held, 0);
                    self.reader.read_exact(&mut copy)?;
                }
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::fs::File;
    use std::os::unix::net::UnixStream;

    use super::*;

    fn copy(from: impl AsFd, to: impl AsFd) {
        let mut relay = Relay::new().unwrap();
        while relay.fill(&from, 100_000).unwrap() > 0 {
            relay.drain(&to).unwrap();
        }
    }

    #[test]
    fn bytes_pass_from_a_file_through_a_non_blocking_socket_and_a_pipe_to_the_end_of_another_file()
    {
        let (folder, mut bytes) = (tempfile::tempdir().unwrap(), vec![0; 3_000_001]);
        let [first, last] = ["first", "last"].map(|name| folder.path().join(name));
        fastrand::Rng::with_seed(1).fill(&mut bytes);
        std::fs::write(&first, &bytes).unwrap();
        std::fs::write(&last, "head").unwrap();
        let ((near, far), (reader, writer)) = (UnixStream::pair().unwrap(), io::pipe().unwrap());
        [&near, &far].into_iter().for_each(|socket| socket.set_nonblocking(true).unwrap());
        std::thread::scope(|scope| {
            scope.spawn(|| copy(File::open(&first).unwrap(), near));
            scope.spawn(|| copy(far, writer));
            copy(reader, File::options().append(true).open(&last).unwrap());
        });
        assert!(std::fs::read(&last).unwrap() == [&b"head"[..], &bytes].concat());
    }
}
