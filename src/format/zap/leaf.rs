//! The leaves of a fat ZAP.
//!
//! A leaf is a header, a table of hash buckets and an array of chunks. A chunk is an entry, a
//! piece of a name or value, or free. OpenZFS trusts the counts and the free list, so a leaf is
//! always written afresh. Decoding uses no chunk twice, which bounds its work and its output.
//!
//! | Byte | `zap_leaf_phys_t` |
//! |---|---|
//! | 0 | `lh_block_type` |
//! | 16 | `lh_prefix` |
//! | 24 | `lh_magic` |
//! | 28 | `lh_nfree`, `lh_nentries`, `lh_prefix_len`, `lh_freelist`, of two bytes each, and `lh_flags` |
//! | 48 | `l_hash`: a two-byte chunk number for each 32 bytes of the block |
//! | after it | Chunks of 24 bytes (`zap_leaf_chunk_t`) |
//!
//! An entry chunk has `le_type` and `le_value_intlen` (a byte each), `le_next`, `le_name_chunk`,
//! `le_name_numints`, `le_value_chunk` and `le_value_numints` (two each), `le_cd` and `le_hash`.

use super::{
    Entry, Hashing, Key, LEAF_BLOCK, MAX_HASH_BITS, Value, WORD_KEYS, before_nul, is_fat_block_size,
};
use crate::format::FormatError;
use crate::format::words::{self, place, u16_at, u32_at};
use crate::format::words::{swap_array, swap_fields};

const MAGIC: u32 = 0x02ab_1eaf;
/// Each bucket's chain is in order of `cd`.
const SORTED: u8 = 1;
const CHAIN_END: u16 = 0xffff;

// Byte offsets in the header.
const PREFIX_AT: usize = 16;
const MAGIC_AT: usize = 24;
const FREE_COUNT_AT: usize = 28;
const ENTRY_COUNT_AT: usize = 30;
const PREFIX_LENGTH_AT: usize = 32;
const FREE_LIST_AT: usize = 34;
const FLAGS_AT: usize = 36;
const HEADER_SIZE: usize = 48;

// The first byte of a chunk.
const ARRAY: u8 = 251;
const ENTRY: u8 = 252;
const FREE: u8 = 253;
const CHUNK: usize = 24;

// Byte offsets in an entry chunk. A chunk number and a count of integers locate each array.
const WIDTH_AT: usize = 1;
const NEXT_ENTRY_AT: usize = 2;
const NAME_AT: usize = 4;
const VALUE_AT: usize = 8;
const CD_AT: usize = 12;
const HASH_AT: usize = 16;

// Array and free chunks end in the number of the next.
const PIECE: usize = 21;
const NEXT_AT: usize = 22;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[doc(alias = "zap_leaf_phys_t")]
pub struct Leaf {
    /// The top `prefix_length` bits that every hash here shares, moved down to bit 0.
    pub prefix: u64,
    pub prefix_length: u32,
    pub entries: Vec<Entry>,
}

fn bucket_count(block_size: usize) -> usize {
    block_size / 32
}

fn chunks_start(block_size: usize) -> usize {
    HEADER_SIZE + 2 * bucket_count(block_size)
}

impl Leaf {
    pub fn decode(block: &[u8], hashing: Hashing) -> Result<Self, FormatError> {
        if !is_fat_block_size(block.len()) {
            return Err(bad(format!("impossible size {}", block.len())));
        }
        if words::get(block, 0) != LEAF_BLOCK || u32_at(block, MAGIC_AT) != MAGIC {
            return Err(bad("wrong block type or magic number"));
        }
        let prefix = words::get(block, PREFIX_AT / 8);
        let prefix_length = u32::from(u16_at(block, PREFIX_LENGTH_AT));
        if prefix_length > hashing.bits() || prefix >> prefix_length != 0 {
            return Err(bad(format!("impossible prefix {prefix:#x} of {prefix_length} bits")));
        }

        let chunks = block[chunks_start(block.len())..].as_chunks::<CHUNK>().0;
        let mut reader = Reader { chunks, taken: vec![false; chunks.len()] };
        let entries = (chunks.iter().filter(|chunk| chunk[0] == ENTRY))
            .map(|chunk| reader.entry(chunk, hashing))
            .collect::<Result<Vec<_>, _>>()?;

        let count = usize::from(u16_at(block, ENTRY_COUNT_AT));
        if entries.len() != count {
            return Err(bad(format!("it counts {count} entries but holds {}", entries.len())));
        }
        if entries.iter().any(|entry| entry.hash.unbounded_shr(64 - prefix_length) != prefix) {
            return Err(bad("an entry belongs in another leaf"));
        }
        Ok(Self { prefix, prefix_length, entries })
    }

    /// `None` if the entries do not fit.
    pub fn encode(&self, block_size: usize) -> Option<Vec<u8>> {
        assert!(is_fat_block_size(block_size) && self.prefix_length <= MAX_HASH_BITS);
        let mut block = vec![0; block_size];
        let (front, chunks) = block.split_at_mut(chunks_start(block_size));
        let (header, buckets) = front.split_at_mut(HEADER_SIZE);
        let mut writer = Writer { chunks: chunks.as_chunks_mut().0, used: 0 };
        let numbers: Vec<u16> =
            self.entries.iter().map(|entry| writer.entry(entry)).collect::<Option<_>>()?;

        // Pushing at the front, from the highest `cd` down, leaves every chain sorted.
        let mut placed: Vec<_> = self.entries.iter().zip(numbers).collect();
        placed.sort_by_key(|(entry, _)| entry.cd);
        buckets.fill(0xff);
        let bucket_bits = bucket_count(block_size).ilog2();
        for (entry, number) in placed.into_iter().rev() {
            let at = 2 * ((entry.hash << self.prefix_length) >> (64 - bucket_bits)) as usize;
            put_u16(&mut writer.chunks[usize::from(number)], NEXT_ENTRY_AT, u16_at(buckets, at));
            put_u16(buckets, at, number);
        }

        let free_count = writer.chunks.len() - writer.used;
        let free_list = writer.chain(FREE, std::iter::repeat_n(&[][..], free_count))?;
        words::put(header, 0, LEAF_BLOCK);
        words::put(header, PREFIX_AT / 8, self.prefix);
        place(header, MAGIC_AT, &MAGIC.to_le_bytes());
        put_u16(header, FREE_COUNT_AT, free_count as u16);
        put_u16(header, ENTRY_COUNT_AT, self.entries.len() as u16);
        put_u16(header, PREFIX_LENGTH_AT, self.prefix_length as u16);
        put_u16(header, FREE_LIST_AT, free_list);
        header[FLAGS_AT] = SORTED;
        Some(block)
    }
}

struct Reader<'a> {
    chunks: &'a [[u8; CHUNK]],
    taken: Vec<bool>,
}

impl Reader<'_> {
    fn entry(&mut self, chunk: &[u8; CHUNK], hashing: Hashing) -> Result<Entry, FormatError> {
        let width = chunk[WIDTH_AT];
        if ![1, 2, 4, 8].contains(&width) {
            return Err(bad(format!("a value has integers of {width} bytes")));
        }
        let key = if hashing.flags & WORD_KEYS != 0 {
            let bytes = self.array(&chunk[NAME_AT..], 8)?;
            Key::Words(bytes.as_chunks().0.iter().copied().map(u64::from_be_bytes).collect())
        } else {
            let mut name = self.array(&chunk[NAME_AT..], 1)?;
            if name.pop() != Some(0) || before_nul(&name).is_some() {
                return Err(bad("a name does not end at its NUL"));
            }
            Key::Name(name)
        };
        Ok(Entry {
            key,
            value: Value { width, bytes: self.array(&chunk[VALUE_AT..], width)? },
            hash: words::get(chunk, HASH_AT / 8),
            cd: u32_at(chunk, CD_AT),
        })
    }

    /// Gathers the array whose first chunk and count are at the start of `locator`.
    fn array(&mut self, locator: &[u8], width: u8) -> Result<Vec<u8>, FormatError> {
        let mut number = usize::from(u16_at(locator, 0));
        let length = usize::from(u16_at(locator, 2)) * usize::from(width);
        let mut bytes = Vec::with_capacity(length.min(self.chunks.len() * PIECE));
        while bytes.len() < length {
            let chunk = (self.chunks.get(number).filter(|chunk| chunk[0] == ARRAY))
                .ok_or_else(|| bad("a name or value is cut short"))?;
            if std::mem::replace(&mut self.taken[number], true) {
                return Err(bad(format!("chunk {number} is used twice")));
            }
            bytes.extend_from_slice(&chunk[1..][..PIECE.min(length - bytes.len())]);
            number = u16_at(chunk, NEXT_AT).into();
        }
        Ok(bytes)
    }
}

/// Hands out chunks in order. Its methods give `None` when there are too few left.
struct Writer<'a> {
    chunks: &'a mut [[u8; CHUNK]],
    used: usize,
}

impl Writer<'_> {
    fn entry(&mut self, entry: &Entry) -> Option<u16> {
        let number = self.used;
        self.used += 1;
        let name = match &entry.key {
            Key::Name(name) => Value { width: 1, bytes: [name, &[0][..]].concat() },
            Key::Words(words) => Value::words(words),
        };
        let mut chunk = [0; CHUNK];
        chunk[0] = ENTRY;
        chunk[WIDTH_AT] = entry.value.width;
        for (at, array) in [(NAME_AT, &name), (VALUE_AT, &entry.value)] {
            let count = array.bytes.len() / usize::from(array.width);
            put_u16(&mut chunk, at, self.chain(ARRAY, array.bytes.chunks(PIECE))?);
            put_u16(&mut chunk, at + 2, count.try_into().ok()?);
        }
        place(&mut chunk, CD_AT, &entry.cd.to_le_bytes());
        words::put(&mut chunk, HASH_AT / 8, entry.hash);
        *self.chunks.get_mut(number)? = chunk;
        Some(number as u16)
    }

    /// Links one chunk for each piece, and gives the number of the first.
    fn chain<'p>(
        &mut self,
        kind: u8,
        pieces: impl ExactSizeIterator<Item = &'p [u8]>,
    ) -> Option<u16> {
        let (first, end) = (self.used, self.used + pieces.len());
        let link = |number: usize| if number < end { number as u16 } else { CHAIN_END };
        let chunks = self.chunks.get_mut(first..end)?;
        for (index, (chunk, piece)) in chunks.iter_mut().zip(pieces).enumerate() {
            chunk[0] = kind;
            place(chunk, 1, piece);
            put_u16(chunk, NEXT_AT, link(first + index + 1));
        }
        self.used = end;
        Some(link(first))
    }
}

/// Names and values are big-endian in either byte order, and stay as they are.
pub(super) fn swap_block(block: &mut [u8]) {
    if !is_fat_block_size(block.len()) {
        return;
    }
    let (front, chunks) = block.split_at_mut(chunks_start(block.len()));
    swap_fields(front, &[(0, 8), (PREFIX_AT, 8), (MAGIC_AT, 4)]);
    swap_array(&mut front[FREE_COUNT_AT..FLAGS_AT], 2);
    swap_array(&mut front[HEADER_SIZE..], 2);
    for chunk in chunks.as_chunks_mut::<CHUNK>().0 {
        if chunk[0] == ENTRY {
            swap_array(&mut chunk[NEXT_ENTRY_AT..CD_AT], 2);
            swap_fields(chunk, &[(CD_AT, 4), (HASH_AT, 8)]);
        } else {
            swap_fields(chunk, &[(NEXT_AT, 2)]);
        }
    }
}

fn put_u16(bytes: &mut [u8], offset: usize, value: u16) {
    place(bytes, offset, &value.to_le_bytes());
}

fn bad(reason: impl Into<String>) -> FormatError {
    FormatError::new("ZAP leaf", reason)
}
