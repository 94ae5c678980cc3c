//! The blocks of a ZAP, ZFS's on-disk hash table.
//!
//! Block 0 is either a whole microzap or the header of a fat ZAP. A fat ZAP's pointer table maps
//! the top bits of a hash to a leaf. Entries with equal hashes must differ in `cd`.
//!
//! | Word | Microzap (`mzap_phys_t`) | Fat ZAP (`zap_phys_t`) |
//! |---|---|---|
//! | 0 | `mz_block_type` | `zap_block_type` |
//! | 1 | `mz_salt` | `zap_magic` |
//! | 2 | `mz_normflags` | `zap_ptrtbl` (`zap_table_phys_t`): `zt_blk`, `zt_numblks`, `zt_shift`, `zt_nextblk`, `zt_blks_copied` |
//! | 7 | | `zap_freeblk`, `zap_num_leafs`, `zap_num_entries` |
//! | 10 | | `zap_salt`, `zap_normflags`, `zap_flags` |
//!
//! A microzap's entries (`mzap_ent_phys_t`) start at word 8 and take 64 bytes each: `mze_value`
//! at byte 0, `mze_cd` at 8, `mze_name` at 14. A fat ZAP's pointer table fills the second half of
//! block 0, until it outgrows that and gets blocks of its own.

mod leaf;

use std::borrow::Cow;

pub use leaf::Leaf;

use super::FormatError;
use super::block_pointer::SECTOR;
use super::words::{self, place};

/// The largest microzap that may be written.
pub const MICRO_MAX: usize = 131_072;

/// A normalization: names are hashed in upper case.
pub const UPPERCASE: u64 = 2;
/// A flag: hashes keep 48 bits rather than 28.
pub const HASH64: u64 = 1;
/// A flag: keys are arrays of words.
pub const WORD_KEYS: u64 = 2;
/// A flag: the first word of a key is its hash.
pub const PRE_HASHED: u64 = 4;

const LEAF_BLOCK: u64 = 1 << 63;
const HEADER_BLOCK: u64 = LEAF_BLOCK + 1;
const MICRO_BLOCK: u64 = LEAF_BLOCK + 3;
const FAT_MAGIC: u64 = 0x2_f52a_b2ab;
const MAX_HASH_BITS: u32 = 48;
/// Chunks are numbered in 16 bits, which a larger leaf would outgrow.
const FAT_MAX_BLOCK: usize = 1 << 20;

// A microzap is a header and entries, all of one size.
const MICRO_ENTRY: usize = 64;
const MICRO_CD_AT: usize = 8;
const MICRO_NAME_AT: usize = 14;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Key {
    /// Without its NUL.
    Name(Vec<u8>),
    Words(Vec<u64>),
}

impl Key {
    /// The key for people to read. Words are shown in hexadecimal.
    pub fn text(&self) -> Cow<'_, str> {
        match self {
            Self::Name(name) => String::from_utf8_lossy(name),
            Self::Words(words) => {
                words.iter().map(|word| format!("{word:x}")).collect::<Vec<_>>().join(":").into()
            }
        }
    }
}

impl From<&str> for Key {
    fn from(name: &str) -> Self {
        Self::Name(name.into())
    }
}

/// An array of integers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Value {
    /// Bytes in each integer: 1, 2, 4 or 8.
    pub width: u8,
    /// Big-endian, as a leaf stores them.
    pub bytes: Vec<u8>,
}

impl Value {
    pub fn word(word: u64) -> Self {
        Self::words(&[word])
    }

    pub fn words(words: &[u64]) -> Self {
        Self { width: 8, bytes: words.iter().flat_map(|word| word.to_be_bytes()).collect() }
    }

    pub fn string(text: &str) -> Self {
        Self { width: 1, bytes: [text.as_bytes(), &[0]].concat() }
    }

    pub fn raw(bytes: &[u8]) -> Self {
        Self { width: 1, bytes: bytes.to_vec() }
    }

    pub fn as_word(&self) -> Option<u64> {
        let bytes = self.bytes.as_slice().try_into().ok()?;
        (self.width == 8).then_some(u64::from_be_bytes(bytes))
    }

    pub fn as_words(&self) -> Option<Vec<u64>> {
        let (words, rest) = self.bytes.as_chunks();
        (self.width == 8 && rest.is_empty())
            .then(|| words.iter().copied().map(u64::from_be_bytes).collect())
    }

    /// The text up to the first NUL. Bytes that are not UTF-8 are replaced.
    pub fn as_string(&self) -> Option<String> {
        let text = before_nul(&self.bytes).unwrap_or(&self.bytes);
        (self.width == 1).then(|| String::from_utf8_lossy(text).into_owned())
    }
}

fn before_nul(bytes: &[u8]) -> Option<&[u8]> {
    bytes.iter().position(|&byte| byte == 0).map(|end| &bytes[..end])
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub key: Key,
    pub value: Value,
    pub hash: u64,
    /// The collision differentiator.
    pub cd: u32,
}

/// How one ZAP hashes its keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hashing {
    /// Never zero.
    pub salt: u64,
    pub normalization: u64,
    pub flags: u64,
}

/// The reflected CRC-64 of ECMA-182, for each byte.
static CRC_TABLE: [u64; 256] = {
    let mut table = [0; 256];
    let mut byte = 0;
    while byte < 256 {
        let mut crc = byte as u64;
        let mut round = 0;
        while round < 8 {
            crc = (crc >> 1) ^ ((crc & 1) * 0xc96c_5795_d787_0f42);
            round += 1;
        }
        table[byte] = crc;
        byte += 1;
    }
    table
};

impl Hashing {
    pub const UPPERCASE: u64 = UPPERCASE;

    /// Only ASCII is normalized. That covers snapshot names, but not a file system's directories.
    pub fn hash(&self, key: &Key) -> u64 {
        let step = |crc: u64, byte: u8| (crc >> 8) ^ CRC_TABLE[usize::from(crc as u8 ^ byte)];
        let hash = match key {
            Key::Words(words) if self.flags & PRE_HASHED != 0 => *words.first().unwrap_or(&0),
            Key::Words(words) => {
                words.iter().flat_map(|word| word.to_le_bytes()).fold(self.salt, step)
            }
            Key::Name(name) if self.normalization & UPPERCASE != 0 => {
                name.iter().map(u8::to_ascii_uppercase).fold(self.salt, step)
            }
            Key::Name(name) => name.iter().copied().fold(self.salt, step),
        };
        hash & !(u64::MAX >> self.bits())
    }

    /// How many of a hash's top bits are kept.
    pub fn bits(&self) -> u32 {
        if self.flags & HASH64 != 0 { MAX_HASH_BITS } else { 28 }
    }
}

/// Block 0.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Head {
    Micro(Micro),
    Fat(FatHeader),
}

impl Head {
    pub fn decode(block: &[u8]) -> Result<Self, FormatError> {
        match words::get(block, 0) {
            MICRO_BLOCK => Micro::decode(block).map(Self::Micro),
            HEADER_BLOCK => FatHeader::decode(block).map(Self::Fat),
            other => Err(FormatError::new("ZAP", format!("unknown block type {other:#x}"))),
        }
    }
}

/// A ZAP of one block, with short names and one word for each.
#[derive(Clone, Debug, PartialEq, Eq)]
#[doc(alias = "mzap_phys_t")]
pub struct Micro {
    /// A microzap cannot store flags.
    pub hashing: Hashing,
    pub entries: Vec<Entry>,
}

impl Micro {
    pub fn accepts(key: &Key, value: &Value) -> bool {
        Self::parts(key, value).is_some()
    }

    fn parts<'a>(key: &'a Key, value: &Value) -> Option<(&'a [u8], u64)> {
        let Key::Name(name) = key else { return None };
        // An empty name marks a free entry.
        let fits = (1..MICRO_ENTRY - MICRO_NAME_AT).contains(&name.len()) && !name.contains(&0);
        fits.then_some((name, value.as_word()?))
    }

    /// The smallest block that holds the entries.
    pub fn size_needed(&self) -> usize {
        ((self.entries.len() + 1) * MICRO_ENTRY).next_multiple_of(SECTOR)
    }

    fn decode(block: &[u8]) -> Result<Self, FormatError> {
        let bad = |reason: String| FormatError::new("microzap", reason);
        if !block.len().is_multiple_of(SECTOR) {
            return Err(bad(format!("impossible size {}", block.len())));
        }
        let hashing =
            Hashing { salt: words::get(block, 1), normalization: words::get(block, 2), flags: 0 };
        let mut entries = Vec::new();
        for slot in block.chunks(MICRO_ENTRY).skip(1).filter(|slot| slot[MICRO_NAME_AT] != 0) {
            let name = before_nul(&slot[MICRO_NAME_AT..]);
            let key = Key::Name(name.ok_or_else(|| bad("a name has no end".into()))?.to_vec());
            entries.push(Entry {
                hash: hashing.hash(&key),
                key,
                value: Value::word(words::get(slot, 0)),
                cd: words::u32_at(slot, MICRO_CD_AT),
            });
        }
        Ok(Self { hashing, entries })
    }

    /// `block_size` must be at least `size_needed`, and `accepts` must hold for every entry.
    pub fn encode(&self, block_size: usize) -> Vec<u8> {
        assert!(block_size >= self.size_needed() && self.hashing.flags == 0);
        let mut block =
            words::to_bytes(&[MICRO_BLOCK, self.hashing.salt, self.hashing.normalization]);
        block.resize(block_size, 0);
        for (slot, entry) in block.chunks_mut(MICRO_ENTRY).skip(1).zip(&self.entries) {
            let (name, word) =
                Self::parts(&entry.key, &entry.value).expect("the entry suits a microzap");
            words::put(slot, 0, word);
            place(slot, MICRO_CD_AT, &entry.cd.to_le_bytes());
            place(slot, MICRO_NAME_AT, name);
        }
        block
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[doc(alias = "zap_phys_t")]
pub struct FatHeader {
    pub hashing: Hashing,
    /// Where the pointer table starts, once it has outgrown this block.
    pub table_block: u64,
    /// Zero while the table is `embedded`.
    pub table_blocks: u64,
    /// The table has `1 << table_shift` slots.
    pub table_shift: u32,
    /// Where a table of twice the size is being built, or zero.
    pub next_table_block: u64,
    /// How many of the table's blocks the next one covers so far.
    pub blocks_copied: u64,
    /// The first block that was never used.
    pub free_block: u64,
    pub leaves: u64,
    pub entries: u64,
    /// The table in the second half of this block. Empty once the table has moved out.
    pub embedded: Vec<u64>,
}

impl FatHeader {
    /// The header of an empty ZAP whose only leaf is block 1.
    pub fn new(hashing: Hashing, block_size: usize) -> Self {
        let slots = block_size / 2 / 8;
        Self {
            hashing,
            table_block: 0,
            table_blocks: 0,
            table_shift: slots.ilog2(),
            next_table_block: 0,
            blocks_copied: 0,
            free_block: 2,
            leaves: 1,
            entries: 0,
            embedded: vec![1; slots],
        }
    }

    fn decode(block: &[u8]) -> Result<Self, FormatError> {
        let bad = |reason: String| FormatError::new("ZAP header", reason);
        let word = |index| words::get(block, index);
        if !is_fat_block_size(block.len()) {
            return Err(bad(format!("impossible size {}", block.len())));
        }
        if word(1) != FAT_MAGIC {
            return Err(bad(format!("wrong magic number {:#x}", word(1))));
        }
        let hashing = Hashing { salt: word(10), normalization: word(11), flags: word(12) };
        let (table_block, table_blocks, table_shift) = (word(2), word(3), word(4));
        let per_block = block.len() as u64 / 8;
        let (slots, embedded) = match table_blocks {
            0 => (per_block / 2, words::from_bytes(&block[block.len() / 2..])),
            blocks => (blocks.saturating_mul(per_block), Vec::new()),
        };
        if table_shift > hashing.bits().into() || slots != 1 << table_shift {
            return Err(bad(format!("a table of {slots} slots has shift {table_shift}")));
        }
        if table_blocks != 0 && table_block == 0 {
            return Err(bad("the table overlaps the header".into()));
        }
        // Leaves room for callers to add block numbers and turn them into offsets.
        let limit = u64::MAX / 4 / block.len() as u64;
        if let Some(number) = [2, 5, 6, 7, 8].map(word).iter().find(|&&number| number > limit) {
            return Err(bad(format!("block {number} lies beyond any offset")));
        }
        Ok(Self {
            hashing,
            table_block,
            table_blocks,
            table_shift: table_shift as u32,
            next_table_block: word(5),
            blocks_copied: word(6),
            free_block: word(7),
            leaves: word(8),
            entries: word(9),
            embedded,
        })
    }

    pub fn encode(&self, block_size: usize) -> Vec<u8> {
        let mut block = words::to_bytes(&[
            HEADER_BLOCK,
            FAT_MAGIC,
            self.table_block,
            self.table_blocks,
            self.table_shift.into(),
            self.next_table_block,
            self.blocks_copied,
            self.free_block,
            self.leaves,
            self.entries,
            self.hashing.salt,
            self.hashing.normalization,
            self.hashing.flags,
        ]);
        block.resize(block_size, 0);
        if self.table_blocks == 0 {
            block[block_size / 2..].copy_from_slice(&words::to_bytes(&self.embedded));
        }
        block
    }
}

fn is_fat_block_size(size: usize) -> bool {
    size.is_power_of_two() && (SECTOR..=FAT_MAX_BLOCK).contains(&size)
}

/// Turns any block of a big-endian ZAP little-endian.
pub(super) fn swap_block(block: &mut [u8]) {
    use super::words::{swap_array, swap_fields};
    match words::get(block, 0).swap_bytes() {
        MICRO_BLOCK => {
            swap_fields(block, &[(0, 8), (8, 8), (16, 8)]);
            for slot in block.chunks_mut(MICRO_ENTRY).skip(1) {
                swap_fields(slot, &[(0, 8), (MICRO_CD_AT, 4)]);
            }
        }
        LEAF_BLOCK => leaf::swap_block(block),
        _ => swap_array(block, 8),
    }
}

#[cfg(test)]
mod tests;
