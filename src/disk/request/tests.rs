use std::io::{Read, Write};
use std::os::fd::{AsFd, OwnedFd};

use super::*;
use crate::disk::DiskInfo;
use crate::runtime::{Buffer, FileIo, Runtime, Target};

/// One end of a pipe, whose transfers stay in the kernel until the other end is used.
struct Pipe(OwnedFd);

impl Pipe {
    fn target(&self) -> Target<'_> {
        Target { file: self.0.as_fd(), may_block: false }
    }
}

impl Disk for Pipe {
    fn info(&self) -> &DiskInfo {
        unreachable!()
    }

    fn read<'a>(&'a self, _: DiskOffset, out: crate::runtime::Output<'a>) -> Transfer<'a> {
        Transfer::File(FileIo::read(self.target(), 0, out))
    }

    fn write<'a>(&'a self, _: DiskOffset, data: &'a [u8]) -> Transfer<'a> {
        Transfer::File(FileIo::write(self.target(), 0, data))
    }

    fn flush(&self) -> Transfer<'_> {
        unreachable!()
    }

    fn trim(&self, _: DiskOffset, _: u64) -> Transfer<'_> {
        unreachable!()
    }
}

#[test]
fn an_abandoned_read_leaves_the_callers_memory_alone() {
    let (reader, mut writer) = io::pipe().unwrap();
    let (disk, mut out) = (Pipe(reader.into()), Buffer::zeroed(4096));
    Runtime::new().unwrap().block_on(async {
        // The read takes the buffer that was dropped last.
        let lent = Buffer::new(4096).as_ptr();
        let (mut request, keep) =
            (Request::read(&disk, DiskOffset(0), &mut out, true), Arc::new(()));
        assert!(std::future::poll_fn(|context| request.poll_promptly(context)).await.is_none());
        request.abandon(keep.clone());
        assert_ne!(Buffer::new(4096).as_ptr(), lent);
        assert_eq!(Arc::strong_count(&keep), 2);
        writer.write_all(&[7; 4096]).unwrap();
        while Arc::strong_count(&keep) > 1 {
            runtime::sleep(Duration::from_millis(1)).await;
        }
    });
    assert_eq!(*out, [0; 4096]);
}

#[test]
fn a_short_write_fails_with_its_cause() {
    let (mut reader, writer) = io::pipe().unwrap();
    let (disk, data) = (Pipe(writer.into()), Buffer::zeroed(4 << 20));
    let reading = std::thread::spawn(move || reader.read_exact(&mut [0; 512]));
    let write = async { Request::write(&disk, DiskOffset(0), &data, false).await };
    let error = Runtime::new().unwrap().block_on(write).unwrap_err();
    assert_eq!(error.kind(), io::ErrorKind::BrokenPipe);
    reading.join().unwrap().unwrap();
}
