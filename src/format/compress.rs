//! Block compression. No stream records how large it expands: the block pointer does.

mod gzip;
mod lz4;
mod lzjb;
#[cfg(test)]
mod tests;
mod zle;
mod zstandard;

use super::FormatError;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[doc(alias = "zio_compress")]
pub enum Compression {
    Off,
    Lzjb,
    /// All zeros, stored as nothing.
    Empty,
    /// Levels 1 to 9.
    Gzip(u8),
    Zle,
    Lz4,
    /// Levels 1 to 19, or 103 to 123 for `zstd-fast-1` to `zstd-fast-1000`.
    Zstd(u8),
}

impl Compression {
    /// From the number in a block pointer, which does not record zstd's level.
    pub fn from_id(id: u8) -> Option<Self> {
        Some(match id {
            1 | 3 => Self::Lzjb,
            2 => Self::Off,
            4 => Self::Empty,
            5..=13 => Self::Gzip(id - 4),
            14 => Self::Zle,
            15 => Self::Lz4,
            16 => Self::Zstd(zstandard::DEFAULT_LEVEL),
            _ => return None,
        })
    }

    pub fn id(self) -> u8 {
        match self {
            Self::Off => 2,
            Self::Lzjb => 3,
            Self::Empty => 4,
            Self::Gzip(level) => 4 + level.clamp(1, 9),
            Self::Zle => 14,
            Self::Lz4 => 15,
            Self::Zstd(_) => 16,
        }
    }
}

/// The room that `compress` needs for a block of `lsize` bytes.
pub fn scratch_size(lsize: usize) -> usize {
    lz4::worst_size(lsize)
}

/// Compresses into `out`, which has at least `scratch_size` bytes, and returns the length
/// if that is within `limit`. What follows in `out` is arbitrary, and the caller pads it.
/// `Off` and `Empty` never compress.
pub fn compress(kind: Compression, data: &[u8], out: &mut [u8], limit: usize) -> Option<usize> {
    let limit = limit.min(out.len());
    match kind {
        Compression::Off | Compression::Empty => None,
        Compression::Lz4 => lz4::compress(data, out).filter(|&size| size <= limit),
        Compression::Lzjb => lzjb::compress(data, &mut out[..limit]),
        Compression::Gzip(level) => gzip::compress(data, &mut out[..limit], level),
        Compression::Zle => zle::compress(data, &mut out[..limit]),
        Compression::Zstd(level) => zstandard::compress(data, &mut out[..limit], level),
    }
}

/// Expands `data`, which may end in padding, to exactly fill `out`.
pub fn decompress(kind: Compression, data: &[u8], out: &mut [u8]) -> Result<(), FormatError> {
    let (structure, written) = match kind {
        Compression::Off => {
            let data = data.get(..out.len());
            ("uncompressed block", data.map(|data| out.copy_from_slice(data)).map(|()| out.len()))
        }
        Compression::Empty => {
            out.fill(0);
            return Ok(());
        }
        Compression::Lzjb => ("lzjb block", lzjb::decompress(data, out)),
        Compression::Gzip(_) => ("gzip block", gzip::decompress(data, out)),
        Compression::Zle => ("zle block", zle::decompress(data, out)),
        Compression::Lz4 => ("lz4 block", lz4::decompress(data, out)),
        Compression::Zstd(_) => ("zstd block", zstandard::decompress(data, out)),
    };
    let reason = match written {
        Some(size) if size == out.len() => return Ok(()),
        Some(size) => format!("it expands to {size} bytes instead of {}", out.len()),
        None => format!("its {} bytes do not expand to {}", data.len(), out.len()),
    };
    Err(FormatError::new(structure, reason))
}

pub fn is_zero(data: &[u8]) -> bool {
    // Comparing slices is `memcmp`: vector code that stops at the first difference.
    static ZEROS: [u8; 4096] = [0; 4096];
    data.chunks(ZEROS.len()).all(|chunk| *chunk == ZEROS[..chunk.len()])
}
