//! What the two encodings share.

use super::value::{Borrowed, Elements};
use super::{FormatError, error};

/// As deep as OpenZFS's own tools go.
const MAX_DEPTH: usize = 100;

/// The sizes of C's `nvpair_t`, `nvlist_t` and pointers, which the format exposes.
pub const PAIR_HEADER_SIZE: usize = 16;
pub const LIST_HEADER_SIZE: usize = 24;
pub const POINTER_SIZE: usize = 8;

/// The size of a pair in OpenZFS's memory. Both encodings state it, and it must be exact.
pub fn decoded_size(name: &[u8], is_array: bool, elements: &Borrowed<'_>) -> usize {
    let pointers = if is_array { POINTER_SIZE * elements.count() } else { 0 };
    let value = match elements {
        Elements::None => 0,
        Elements::Numbers { width, bits } => width * bits.len(),
        Elements::Strings(strings) => {
            pointers + strings.iter().map(|string| string.len() + 1).sum::<usize>()
        }
        Elements::Lists(lists) => pointers + LIST_HEADER_SIZE * lists.len(),
    };
    (PAIR_HEADER_SIZE + name.len() + 1).next_multiple_of(8) + value.next_multiple_of(8)
}

pub fn check_depth(depth: usize) -> Result<(), FormatError> {
    if depth > MAX_DEPTH {
        return Err(error(format!("lists nest more than {MAX_DEPTH} deep")));
    }
    Ok(())
}

/// A cursor over untrusted bytes. Every element read uses up input, which bounds both
/// the time and the memory that a false count can cost.
pub struct Reader<'a> {
    pub rest: &'a [u8],
    pub big_endian: bool,
}

impl<'a> Reader<'a> {
    pub fn new(rest: &'a [u8], big_endian: bool) -> Self {
        Self { rest, big_endian }
    }

    pub fn take(&mut self, size: usize) -> Result<&'a [u8], FormatError> {
        self.rest.split_off(..size).ok_or_else(|| error("it ends in the middle of a pair"))
    }

    pub fn number(&mut self, width: usize) -> Result<u64, FormatError> {
        let bytes = self.take(width)?.iter();
        let append = |number: u64, byte: &u8| number << 8 | u64::from(*byte);
        Ok(if self.big_endian { bytes.fold(0, append) } else { bytes.rfold(0, append) })
    }

    pub fn u32(&mut self) -> Result<u32, FormatError> {
        Ok(self.number(4)? as u32)
    }

    pub fn size(&mut self) -> Result<usize, FormatError> {
        Ok(self.u32()? as usize)
    }

    /// Reads a list's version and flags, and returns the flags.
    pub fn list_flags(&mut self) -> Result<u32, FormatError> {
        match self.u32()? {
            0 => self.u32(),
            version => Err(error(format!("unknown version {version}"))),
        }
    }

    pub fn repeat<T>(
        &mut self,
        count: usize,
        mut read: impl FnMut(&mut Self) -> Result<T, FormatError>,
    ) -> Result<Vec<T>, FormatError> {
        (0..count).map(|_| read(self)).collect()
    }
}
