//! ZFS's "gzip" is a zlib stream.

use flate2::{Compress, Decompress, FlushCompress, FlushDecompress, Status};

pub fn compress(data: &[u8], out: &mut [u8], level: u8) -> Option<usize> {
    let mut stream = Compress::new(flate2::Compression::new(level.clamp(1, 9).into()), true);
    let status = stream.compress(data, out, FlushCompress::Finish).ok()?;
    (status == Status::StreamEnd).then(|| stream.total_out() as usize)
}

pub fn decompress(data: &[u8], out: &mut [u8]) -> Option<usize> {
    let mut stream = Decompress::new(true);
    let status = stream.decompress(data, out, FlushDecompress::Finish).ok()?;
    (status == Status::StreamEnd).then(|| stream.total_out() as usize)
}
