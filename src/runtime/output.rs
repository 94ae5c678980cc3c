//! Where a read puts its bytes.

use std::ops::{Deref, DerefMut};

use super::Buffer;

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
