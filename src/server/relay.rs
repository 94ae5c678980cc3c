//! Moving a stream between a server's socket and the user's file or pipe, without copying it.
//!
//! The bytes pass through a pipe of our own. The kernel locks a pipe while a splice waits for a
//! socket, and if that were the user's pipe, no signal could end the program at its other end.

use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::os::fd::AsFd;

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, SpliceFFlags, fcntl, splice};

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

/// None if either file cannot be spliced, such as one that is open for appending.
fn try_splice(from: impl AsFd, to: impl AsFd, most: usize) -> io::Result<Option<usize>> {
    loop {
        match splice(&from, None, &to, None, most, SpliceFFlags::empty()) {
            Err(Errno::EINTR) => {}
            Err(Errno::EINVAL | Errno::ENOSYS | Errno::EPERM) => return Ok(None),
            moved => return Ok(Some(moved?)),
        }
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
    pub fn fill(&mut self, mut from: impl Read + AsFd, most: u64) -> io::Result<u64> {
        let most = most.min(PIPE_SIZE as u64) as usize;
        self.held = match try_splice(&from, &self.writer, most)? {
            Some(count) => count,
            None => {
                let mut buffer = [0; COPY_SIZE];
                let count = from.read(&mut buffer[..most.min(COPY_SIZE)])?;
                self.writer.write_all(&buffer[..count]).map(|()| count)?
            }
        };
        Ok(self.held as u64)
    }

    /// Passes on all that it holds.
    pub fn drain(&mut self, mut to: impl Write + AsFd) -> io::Result<()> {
        while self.held > 0 {
            self.held -= match try_splice(&self.reader, &to, self.held)? {
                Some(0) => return Err(io::ErrorKind::WriteZero.into()),
                Some(count) => count,
                None => {
                    let mut buffer = vec![0; self.held];
                    self.reader.read_exact(&mut buffer)?;
                    to.write_all(&buffer).map(|()| buffer.len())?
                }
            };
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::fs::File;
    use std::os::unix::net::UnixStream;

    use super::*;

    fn copy<T: AsFd, U: AsFd>(from: T, to: U)
    where
        for<'a> &'a T: Read,
        for<'a> &'a U: Write,
    {
        let mut relay = Relay::new().unwrap();
        while relay.fill(&from, 100_000).unwrap() > 0 {
            relay.drain(&to).unwrap();
        }
    }

    #[test]
    fn bytes_pass_from_a_file_through_a_socket_and_a_pipe_to_the_end_of_another_file() {
        let (folder, mut bytes) = (tempfile::tempdir().unwrap(), vec![0; 3_000_001]);
        let [first, last] = ["first", "last"].map(|name| folder.path().join(name));
        fastrand::Rng::with_seed(1).fill(&mut bytes);
        std::fs::write(&first, &bytes).unwrap();
        std::fs::write(&last, "head").unwrap();
        let ((near, far), (reader, writer)) = (UnixStream::pair().unwrap(), io::pipe().unwrap());
        std::thread::scope(|scope| {
            scope.spawn(|| copy(File::open(&first).unwrap(), near));
            scope.spawn(|| copy(far, writer));
            copy(reader, File::options().append(true).open(&last).unwrap());
        });
        assert!(std::fs::read(&last).unwrap() == [&b"head"[..], &bytes].concat());
    }
}
