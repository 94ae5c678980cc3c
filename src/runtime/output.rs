//! Where a read puts its bytes.

use std::ops::{Deref, DerefMut};

use super::{ALIGNMENT, Buffer};

/// The kernel reads only into memory that the operation owns. A whole buffer is lent to the operation
/// for that time; into a part of one, the bytes have to be copied.
pub enum Output<'a> {
    Whole(&'a mut Buffer),
    Part(&'a mut [u8]),
}

impl<'a> Output<'a> {
    pub fn reborrow(&mut self) -> Output<'_> {
        match self {
            Self::Whole(buffer) => Output::Whole(buffer),
            Self::Part(bytes) => Output::Part(bytes),
        }
    }

    /// Takes the first `length` bytes off it.
    pub fn take_front(&mut self, length: usize) -> Self {
        let bytes = match std::mem::replace(self, Self::Part(&mut [])) {
            all if all.len() == length => return all,
            Self::Whole(buffer) => &mut buffer[..],
            Self::Part(bytes) => bytes,
        };
        let (front, rest) = bytes.split_at_mut(length);
        *self = Self::Part(rest);
        Self::Part(front)
    }

    /// Divides it for reads that are under way together. The lengths add up to its own.
    pub fn divide(mut self, lengths: Vec<usize>) -> Divided<'a> {
        let parts = match &mut self {
            Self::Whole(buffer)
                if lengths.len() > 1
                    && buffer.can_be_split()
                    && lengths.iter().all(|length| length.is_multiple_of(ALIGNMENT)) =>
            {
                std::mem::take(*buffer).split(lengths.iter().copied())
            }
            _ => Vec::new(),
        };
        Divided { whole: self, lengths, parts }
    }
}

/// An output whose parts can be lent as whole buffers. It is one again when this is dropped.
pub struct Divided<'a> {
    whole: Output<'a>,
    lengths: Vec<usize>,
    /// Empty if it could not be split.
    parts: Vec<Buffer>,
}

impl Divided<'_> {
    pub fn outputs(&mut self) -> impl Iterator<Item = Output<'_>> {
        let (mut parts, mut rest) = (self.parts.iter_mut(), self.whole.reborrow());
        (self.lengths.iter())
            .map(move |&length| parts.next().map_or_else(|| rest.take_front(length), Output::Whole))
    }
}

impl Drop for Divided<'_> {
    fn drop(&mut self) {
        if let (Output::Whole(buffer), false) = (&mut self.whole, self.parts.is_empty()) {
            **buffer = Buffer::join(std::mem::take(&mut self.parts));
        }
    }
}

impl<'a> From<&'a mut Buffer> for Output<'a> {
    fn from(buffer: &'a mut Buffer) -> Self {
        Self::Whole(buffer)
    }
}

impl<'a> From<&'a mut [u8]> for Output<'a> {
    fn from(bytes: &'a mut [u8]) -> Self {
        Self::Part(bytes)
    }
}

impl Deref for Output<'_> {
    type Target = [u8];
    fn deref(&self) -> &[u8] {
        match self {
            Self::Whole(buffer) => buffer,
            Self::Part(bytes) => bytes,
        }
    }
}

impl DerefMut for Output<'_> {
    fn deref_mut(&mut self) -> &mut [u8] {
        match self {
            Self::Whole(buffer) => buffer,
            Self::Part(bytes) => bytes,
        }
    }
}
