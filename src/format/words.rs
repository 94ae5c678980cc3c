//! Little-endian 64-bit words, and the records that are made of them.

use super::{Guid, ObjectId, Txg};

/// The word at `index`. Bytes past the end read as zeros.
pub fn get(bytes: &[u8], index: usize) -> u64 {
    u64::from_le_bytes(array_at(bytes, index.saturating_mul(8)))
}

/// Overwrites the word at `index`, which must lie inside `bytes`.
pub fn put(bytes: &mut [u8], index: usize, word: u64) {
    bytes[index * 8..][..8].copy_from_slice(&word.to_le_bytes());
}

pub fn to_bytes(words: &[u64]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

/// A partial last word is zero-extended.
pub fn from_bytes(bytes: &[u8]) -> Vec<u64> {
    (0..bytes.len().div_ceil(8)).map(|index| get(bytes, index)).collect()
}

/// The `N` bytes at `offset`. Bytes past the end read as zeros.
#[inline]
pub fn array_at<const N: usize>(bytes: &[u8], offset: usize) -> [u8; N] {
    let rest = bytes.get(offset..).unwrap_or_default();
    rest.first_chunk().copied().unwrap_or_else(|| {
        let mut array = [0; N];
        array[..rest.len()].copy_from_slice(rest);
        array
    })
}

pub(super) fn u16_at(bytes: &[u8], offset: usize) -> u16 {
    u16::from_le_bytes(array_at(bytes, offset))
}

pub(super) fn u32_at(bytes: &[u8], offset: usize) -> u32 {
    u32::from_le_bytes(array_at(bytes, offset))
}

/// Copies `field` to `offset`, which must leave room for it.
pub(super) fn place(bytes: &mut [u8], offset: usize, field: &[u8]) {
    bytes[offset..][..field.len()].copy_from_slice(field);
}

pub(super) fn swap_array(bytes: &mut [u8], width: usize) {
    bytes.chunks_exact_mut(width).for_each(<[u8]>::reverse);
}

/// Swaps each field, given as offset and width, that lies inside `bytes`.
pub(super) fn swap_fields(bytes: &mut [u8], fields: &[(usize, usize)]) {
    for &(offset, width) in fields {
        if let Some(field) = bytes.get_mut(offset..offset + width) {
            field.reverse();
        }
    }
}

/// A run of fewer than 64 bits within a word.
#[derive(Clone, Copy)]
pub(super) struct Bits {
    low: u32,
    width: u32,
}

impl Bits {
    pub const fn new(low: u32, width: u32) -> Self {
        Self { low, width }
    }

    /// The largest value that fits.
    pub const fn max(self) -> u64 {
        (1 << self.width) - 1
    }

    pub const fn of(self, word: u64) -> u64 {
        (word >> self.low) & self.max()
    }

    /// The low bits of `value`, moved into position.
    pub const fn with(self, value: u64) -> u64 {
        (value & self.max()) << self.low
    }

    pub const fn set(self, word: &mut u64, value: u64) {
        *word = (*word & !self.with(u64::MAX)) | self.with(value);
    }
}

/// Something that takes a fixed number of words in a record.
pub trait Field {
    const WORDS: usize;

    /// Takes this field's words, or zeros once `words` runs dry.
    fn read(words: &mut impl Iterator<Item = u64>) -> Self;
    fn write(&self, words: &mut Vec<u64>);
}

macro_rules! one_word {
    ($($name:ty: $from_word:expr, $to_word:expr;)*) => {$(
        impl Field for $name {
            const WORDS: usize = 1;

            fn read(words: &mut impl Iterator<Item = u64>) -> Self {
                $from_word(words.next().unwrap_or(0))
            }

            fn write(&self, words: &mut Vec<u64>) {
                words.push($to_word(*self));
            }
        }
    )*};
}

one_word! {
    u64: u64::from, u64::from;
    i64: u64::cast_signed, i64::cast_unsigned;
    Txg: Txg, |Txg(word)| word;
    ObjectId: ObjectId, |ObjectId(word)| word;
    Guid: Guid, |Guid(word)| word;
}

impl<const N: usize> Field for [u64; N] {
    const WORDS: usize = N;

    fn read(words: &mut impl Iterator<Item = u64>) -> Self {
        std::array::from_fn(|_| u64::read(words))
    }

    fn write(&self, words: &mut Vec<u64>) {
        words.extend_from_slice(self);
    }
}

/// Declares structures whose fields are stored in order, as words.
///
/// Records have grown at the end over the years, so short input is zero-extended.
/// Padding is an ordinary field, so what a newer writer put there survives.
macro_rules! record {
    ($(
        $(#[$attribute:meta])*
        pub struct $name:ident {
            $($(#[$field_attribute:meta])* pub $field:ident: $type:ty,)*
        }
    )*) => {$(
        $(#[$attribute])*
        #[derive(Clone, Debug, PartialEq, Eq)]
        pub struct $name {
            $($(#[$field_attribute])* pub $field: $type,)*
        }

        impl $crate::format::words::Field for $name {
            const WORDS: usize = 0 $(+ <$type as $crate::format::words::Field>::WORDS)*;

            fn read(words: &mut impl Iterator<Item = u64>) -> Self {
                Self { $($field: $crate::format::words::Field::read(words),)* }
            }

            fn write(&self, words: &mut Vec<u64>) {
                $($crate::format::words::Field::write(&self.$field, words);)*
            }
        }

        impl Default for $name {
            fn default() -> Self {
                Self::from_words(&[])
            }
        }

        #[allow(dead_code, clippy::wrong_self_convention, reason = "one shape for every record")]
        impl $name {
            /// Bytes on disk, padding included.
            pub const SIZE: usize = 8 * <Self as $crate::format::words::Field>::WORDS;

            pub fn from_bytes(bytes: &[u8]) -> Self {
                let mut words = (0..).map(|index| $crate::format::words::get(bytes, index));
                $crate::format::words::Field::read(&mut words)
            }

            pub fn to_bytes(&self) -> Vec<u8> {
                $crate::format::words::to_bytes(&self.to_words())
            }

            pub fn from_words(words: &[u64]) -> Self {
                $crate::format::words::Field::read(&mut words.iter().copied())
            }

            pub fn to_words(&self) -> Vec<u64> {
                let mut words = Vec::with_capacity(Self::SIZE / 8);
                $crate::format::words::Field::write(self, &mut words);
                words
            }
        }
    )*};
}
pub(crate) use record;

/// Declares enumerations that are stored as one word. A value that a newer writer stored survives.
macro_rules! states {
    ($(
        $(#[$attribute:meta])*
        pub enum $name:ident {
            $($(#[$variant_attribute:meta])* $variant:ident = $word:literal,)*
        }
    )*) => {$(
        $(#[$attribute])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name {
            $($(#[$variant_attribute])* $variant,)*
            Unknown(u64),
        }

        impl From<u64> for $name {
            fn from(word: u64) -> Self {
                match word {
                    $($word => Self::$variant,)*
                    other => Self::Unknown(other),
                }
            }
        }

        impl From<$name> for u64 {
            fn from(state: $name) -> Self {
                match state {
                    $($name::$variant => $word,)*
                    $name::Unknown(word) => word,
                }
            }
        }

        impl Default for $name {
            fn default() -> Self {
                Self::from(0)
            }
        }

        impl $crate::format::words::Field for $name {
            const WORDS: usize = 1;

            fn read(words: &mut impl Iterator<Item = u64>) -> Self {
                words.next().unwrap_or(0).into()
            }

            fn write(&self, words: &mut Vec<u64>) {
                words.push((*self).into());
            }
        }
    )*};
}
pub(crate) use states;

#[cfg(test)]
mod tests {
    use super::*;

    record! {
        pub struct Inner {
            pub signed: i64,
            pub txg: Txg,
        }

        pub struct Outer {
            pub object: ObjectId,
            pub inner: Inner,
            pub pad: [u64; 2],
        }
    }

    #[test]
    fn a_record_keeps_its_order_and_its_padding() {
        let words = [1, u64::MAX, 3, 4, 5];
        let outer = Outer::from_bytes(&to_bytes(&words));
        let inner = Inner { signed: -1, txg: Txg(3) };
        assert_eq!(outer, Outer { object: ObjectId(1), inner, pad: [4, 5] });
        assert_eq!((Outer::SIZE, outer.to_words()), (40, words.to_vec()));
    }

    #[test]
    fn short_input_is_zero_extended() {
        assert_eq!(
            Outer::from_bytes(&[1, 2]),
            Outer { object: ObjectId(0x201), ..Outer::default() }
        );
        assert_eq!(from_bytes(&[1, 0, 0, 0, 0, 0, 0, 0, 2]), [1, 2]);
        assert_eq!(get(&[1; 16], usize::MAX), 0);
    }
}
