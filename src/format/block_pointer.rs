//! Block pointers and the addresses in them.
//!
//! A pointer is a hole (first address all zeros), embedded (every word but the properties and
//! the logical birth is payload), or ordinary. An encrypted one keeps its salt and IV in the
//! third address and the top half of the fill. Accessors accept any bits; `validate` says
//! whether a pointer from disk may be followed.
//!
//! A `blkptr_t` is 16 words:
//!
//! | Word | On disk | Holds |
//! |---|---|---|
//! | 0 to 5 | `blk_dva` | Three addresses |
//! | 6 | `blk_prop` | From bit 0: lsize (16 bits), psize (16), compression (7), embedded (1), checksum (8), type (8), level (5), crypt (1), dedup (1), little-endian (1) |
//! | 7, 8 | `blk_prop2`, `blk_pad` | In bit 63 of the first: rewritten, under `physical_rewrite` |
//! | 9, 10 | `blk_birth_word` | The physical and the logical birth txg |
//! | 11 | `blk_fill` | How many data blocks, or dnodes, lie beneath |
//! | 12 to 15 | `blk_cksum` | The checksum of the block as it is stored |
//!
//! A `dva_t` is two words. The first has the asize in bits 0 to 23 and the vdev in bits 32 to 55.
//! The second has the offset, and the gang flag in bit 63. Sizes and offsets count 512-byte
//! sectors; lsize and psize are stored minus one.

use std::fmt;

use smallvec::SmallVec;

use super::checksum::{Checksum, ChecksumKind};
use super::compress::Compression;
use super::crypt::Seal;
use super::object_type::ObjectType;
use super::words::{self, Bits, Field};
use super::{FormatError, Txg, VdevId, VdevOffset};

/// The unit in which sizes and offsets are stored.
pub const SECTOR: usize = 1 << SECTOR_SHIFT;
pub const MAX_BLOCK_SIZE: usize = 16 << 20;
pub(super) const SECTOR_SHIFT: u32 = 9;

/// Where one copy of a block lies.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[doc(alias = "dva_t")]
pub struct Dva {
    pub vdev: VdevId,
    pub offset: VdevOffset,
    /// Bytes allocated, parity and padding included.
    pub asize: u64,
    pub gang: bool,
}

impl Dva {
    const GANG: u64 = 1 << 63;

    /// Loses no bit, since the words may be an encrypted block's salt and IV. Bits that a real
    /// address leaves clear come out as a vdev, size or alignment that `is_sound` refuses.
    pub fn from_words([first, second]: [u64; 2]) -> Self {
        Self {
            vdev: VdevId((first >> 32) as u32),
            offset: VdevOffset((second & !Self::GANG).rotate_left(SECTOR_SHIFT)),
            asize: u64::from(first as u32) << SECTOR_SHIFT,
            gang: second & Self::GANG != 0,
        }
    }

    pub fn to_words(self) -> [u64; 2] {
        [
            (u64::from(self.vdev.0) << 32) | (self.asize >> SECTOR_SHIFT),
            self.offset.0.rotate_right(SECTOR_SHIFT) | if self.gang { Self::GANG } else { 0 },
        ]
    }

    /// Whether the format can express this address and its end fits in a word.
    pub fn is_sound(self) -> bool {
        self.vdev.0 < 1 << 24
            && self.asize < 1 << (24 + SECTOR_SHIFT)
            && self.offset.0.is_multiple_of(SECTOR as u64)
            && self.offset.0.checked_add(self.asize).is_some()
    }
}

impl Field for Dva {
    const WORDS: usize = 2;

    fn read(words: &mut impl Iterator<Item = u64>) -> Self {
        Self::from_words(Field::read(words))
    }

    fn write(&self, words: &mut Vec<u64>) {
        self.to_words().write(words);
    }
}

impl fmt::Display for Dva {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}:{:x}:{:x}", self.vdev, self.offset.0, self.asize)
    }
}

// Word indices.
pub(super) const PROPERTIES: usize = 6;
const SALT: usize = 4;
const IV: usize = 5;
const MORE_PROPERTIES: usize = 7;
const PHYSICAL_BIRTH: usize = 9;
const LOGICAL_BIRTH: usize = 10;
const FILL: usize = 11;
const CHECKSUM: usize = 12;
const MAC: usize = 14;

// Fields of the properties word.
const LSIZE: Bits = Bits::new(0, 16);
const PSIZE: Bits = Bits::new(16, 16);
const COMPRESSION: Bits = Bits::new(32, 7);
const EMBEDDED: Bits = Bits::new(39, 1);
const CHECKSUM_KIND: Bits = Bits::new(40, 8);
const TYPE: Bits = Bits::new(48, 8);
const LEVEL: Bits = Bits::new(56, 5);
pub(super) const CRYPT: Bits = Bits::new(61, 1);
const DEDUP: Bits = Bits::new(62, 1);
const LITTLE_ENDIAN: Bits = Bits::new(63, 1);
const EMBEDDED_LSIZE: Bits = Bits::new(0, 25);
const EMBEDDED_PSIZE: Bits = Bits::new(25, 7);
const EMBEDDED_KIND: Bits = CHECKSUM_KIND;

/// In the second word of properties.
const REWRITTEN: Bits = Bits::new(63, 1);

const EMBEDDED_DATA: u64 = 0;
const EMBEDDED_REDACTED: u64 = 2;
const MAX_PAYLOAD: usize = 112;
const ENCRYPTED_FILL: Bits = Bits::new(0, 32);
const IV_END: Bits = Bits::new(32, 32);

#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
#[doc(alias = "blkptr_t")]
pub struct BlockPointer(pub [u64; 16]);

impl BlockPointer {
    pub const SIZE: usize = 128;
    pub const HOLE: Self = Self([0; 16]);

    /// A little-endian pointer that still lacks its addresses, checksum and fill.
    pub fn new(
        object_type: ObjectType,
        level: u8,
        lsize: usize,
        psize: usize,
        compression: Compression,
        checksum: ChecksumKind,
        birth: Txg,
    ) -> Self {
        let mut pointer = Self::punched(object_type, level, lsize, birth);
        pointer.0[PROPERTIES] |= PSIZE.with(size_field(psize))
            | COMPRESSION.with(compression.id().into())
            | CHECKSUM_KIND.with(checksum.id().into())
            | LITTLE_ENDIAN.with(1);
        pointer
    }

    /// A hole that remembers what it replaced, and when.
    pub fn punched(object_type: ObjectType, level: u8, lsize: usize, birth: Txg) -> Self {
        let mut pointer = Self::HOLE;
        pointer.0[PROPERTIES] = LSIZE.with(size_field(lsize))
            | TYPE.with(object_type.0.into())
            | LEVEL.with(level.into());
        pointer.0[LOGICAL_BIRTH] = birth.0;
        pointer
    }

    /// Short input is zero-extended.
    pub fn from_bytes(bytes: &[u8]) -> Self {
        let bytes: [u8; Self::SIZE] = words::array_at(bytes, 0);
        Self(std::array::from_fn(|index| words::get(&bytes, index)))
    }

    /// Fills the first `SIZE` bytes of `out`.
    pub fn write_to(&self, out: &mut [u8]) {
        let out = &mut out[..Self::SIZE];
        for (index, &word) in self.0.iter().enumerate() {
            words::put(out, index, word);
        }
    }

    fn property(&self, bits: Bits) -> u64 {
        bits.of(self.0[PROPERTIES])
    }

    pub fn is_hole(&self) -> bool {
        !self.is_embedded() && self.0[0] == 0 && self.0[1] == 0
    }

    pub fn is_embedded(&self) -> bool {
        self.property(EMBEDDED) != 0
    }

    /// Whether it stands for a block that a redacted send left out.
    pub fn is_redacted(&self) -> bool {
        self.is_embedded() && self.property(EMBEDDED_KIND) == EMBEDDED_REDACTED
    }

    pub fn is_gang(&self) -> bool {
        !self.is_embedded() && self.dva(0).gang
    }

    pub fn is_dedup(&self) -> bool {
        self.property(DEDUP) != 0
    }

    /// Whether it leads to stored data, which is all that block cloning shares.
    pub fn can_be_cloned(&self) -> bool {
        !(self.is_hole() || self.is_embedded() || self.object_type().is_metadata())
            && self.level() == 0
    }

    /// Whether the block is encrypted, authenticated, or above such blocks.
    pub fn uses_crypt(&self) -> bool {
        self.property(CRYPT) != 0
    }

    pub fn is_encrypted(&self) -> bool {
        self.uses_crypt() && self.level() == 0 && self.object_type().is_encrypted()
    }

    /// Whether half of its checksum gives way to a MAC, here or in the block's embedded checksum.
    pub fn has_mac(&self) -> bool {
        self.uses_crypt() && self.object_type() != ObjectType::OBJSET
    }

    pub fn seal(&self) -> Seal {
        // They are strings of bytes, which the writer has stored as words of its own order.
        let bytes = |word: u64| match self.is_big_endian() {
            true => word.to_be_bytes(),
            false => word.to_le_bytes(),
        };
        let mut seal = Seal::default();
        if self.object_type() != ObjectType::OBJSET {
            seal.mac.copy_from_slice([MAC, MAC + 1].map(|at| bytes(self.0[at])).as_flattened());
        }
        if self.is_encrypted() {
            let end = IV_END.of(self.0[FILL]) << if self.is_big_endian() { 32 } else { 0 };
            seal.salt = bytes(self.0[SALT]);
            seal.iv[..8].copy_from_slice(&bytes(self.0[IV]));
            seal.iv[8..].copy_from_slice(&bytes(end)[..4]);
        }
        seal
    }

    /// Marks a little-endian pointer as protected. A log block's keeps its whole verifier.
    pub fn set_seal(&mut self, seal: &Seal) {
        CRYPT.set(&mut self.0[PROPERTIES], 1);
        if self.has_mac() && self.object_type() != ObjectType::INTENT_LOG {
            (self.0[MAC], self.0[MAC + 1]) = (words::get(&seal.mac, 0), words::get(&seal.mac, 1));
        }
        if self.is_encrypted() {
            (self.0[SALT], self.0[IV]) = (words::get(&seal.salt, 0), words::get(&seal.iv, 0));
            IV_END.set(&mut self.0[FILL], words::u32_at(&seal.iv, 8).into());
        }
    }

    /// The same without its mark of protection, for taking apart a block that has been decrypted.
    pub(crate) fn unsealed(mut self) -> Self {
        CRYPT.set(&mut self.0[PROPERTIES], 0);
        self
    }

    /// What the MAC above it covers (`blkptr_auth_buf_t`): its own MAC, and how to read its block.
    pub fn portable(&self) -> [u8; 32] {
        let mut properties = if self.is_hole() { 0 } else { self.0[PROPERTIES] };
        // A receiver writes indirect blocks in its own way.
        let stored: &[Bits] =
            if self.level() > 0 { &[LITTLE_ENDIAN, COMPRESSION, PSIZE] } else { &[] };
        for bits in stored.iter().chain(&[DEDUP, CHECKSUM_KIND]) {
            bits.set(&mut properties, 0);
        }
        let mut bytes = [0; 32];
        words::put(&mut bytes, 0, properties);
        words::place(&mut bytes, 8, &self.seal().mac);
        bytes
    }

    /// The properties that the first version of the MACs covered.
    pub(super) fn properties_in_version_0(&self) -> u64 {
        let mut properties = self.0[PROPERTIES];
        [DEDUP, CHECKSUM_KIND, PSIZE].iter().for_each(|bits| bits.set(&mut properties, 0));
        properties
    }

    /// The byte order of the block pointed at. A hole has none.
    pub fn is_big_endian(&self) -> bool {
        self.property(LITTLE_ENDIAN) == 0 && !self.is_hole()
    }

    /// The addresses that hold a copy.
    pub fn dvas(&self) -> impl Iterator<Item = Dva> + use<> {
        let count = if self.is_embedded() || self.is_hole() {
            0
        } else if self.is_encrypted() {
            2
        } else {
            3
        };
        [0, 1, 2].map(|index| self.dva(index)).into_iter().take(count).filter(|dva| dva.asize != 0)
    }

    /// Address 0, 1 or 2, whether or not it holds a copy.
    pub fn dva(&self, index: usize) -> Dva {
        Dva::from_words(self.0[..PROPERTIES].as_chunks().0[index])
    }

    /// Bytes after decompression.
    pub fn lsize(&self) -> usize {
        if !self.is_embedded() {
            (self.property(LSIZE) as usize + 1) * SECTOR
        } else if self.property(EMBEDDED_KIND) == EMBEDDED_DATA {
            self.property(EMBEDDED_LSIZE) as usize + 1
        } else {
            0
        }
    }

    /// Bytes to read from disk.
    pub fn psize(&self) -> usize {
        if self.is_embedded() || self.is_hole() {
            return 0;
        }
        (self.property(PSIZE) as usize + 1) * SECTOR
    }

    /// What "uncompressed" totals count. Compressing metadata does not improve the ratio.
    pub fn ucsize(&self) -> usize {
        if self.is_hole() || self.level() > 0 || self.object_type().is_metadata() {
            self.psize()
        } else {
            self.lsize()
        }
    }

    pub fn level(&self) -> u8 {
        self.property(LEVEL) as u8
    }

    pub fn object_type(&self) -> ObjectType {
        ObjectType(self.property(TYPE) as u8)
    }

    pub fn checksum_kind(&self) -> Result<ChecksumKind, FormatError> {
        if self.is_embedded() {
            return Ok(ChecksumKind::Off);
        }
        let id = self.property(CHECKSUM_KIND) as u8;
        ChecksumKind::from_id(id).ok_or_else(|| bad(format!("unknown checksum {id}")))
    }

    pub fn compression(&self) -> Result<Compression, FormatError> {
        let id = self.property(COMPRESSION) as u8;
        Compression::from_id(id).ok_or_else(|| bad(format!("unknown compression {id}")))
    }

    pub fn checksum(&self) -> Checksum {
        Checksum(std::array::from_fn(|index| self.0[CHECKSUM + index]))
    }

    /// The txg in which this reference was made, which says what snapshots share it.
    pub fn birth(&self) -> Txg {
        let is_rewritten = REWRITTEN.of(self.0[MORE_PROPERTIES]) != 0;
        if is_rewritten { self.physical_birth() } else { self.logical_birth() }
    }

    /// The txg in which the contents last changed. Only `zfs rewrite -P` makes it an earlier one.
    pub fn logical_birth(&self) -> Txg {
        Txg(self.0[LOGICAL_BIRTH])
    }

    /// The txg in which the space was allocated. Dedup, cloning and remapping make it differ.
    pub fn physical_birth(&self) -> Txg {
        match self.0[PHYSICAL_BIRTH] {
            txg if txg == 0 || self.is_embedded() => self.logical_birth(),
            txg => Txg(txg),
        }
    }

    /// The number of data blocks, or of dnodes, at and below this pointer.
    pub fn fill(&self) -> u64 {
        if self.is_embedded() {
            1
        } else if self.is_encrypted() {
            ENCRYPTED_FILL.of(self.0[FILL])
        } else {
            self.0[FILL]
        }
    }

    pub fn set_dva(&mut self, index: usize, dva: Dva) {
        self.0[..PROPERTIES].as_chunks_mut().0[index] = dva.to_words();
    }

    pub fn set_checksum(&mut self, checksum: Checksum) {
        self.0[CHECKSUM..].copy_from_slice(&checksum.0);
    }

    /// Makes a right checksum wrong, and that one right again. A MAC stays as it is.
    pub fn complement_checksum(&mut self) {
        let end = if self.has_mac() { MAC } else { self.0.len() };
        self.0[CHECKSUM..end].iter_mut().for_each(|word| *word = !*word);
    }

    /// For a block that was stored as it came: what it expands to, and how.
    pub fn set_expansion(&mut self, lsize: usize, compression: Compression) {
        LSIZE.set(&mut self.0[PROPERTIES], size_field(lsize));
        COMPRESSION.set(&mut self.0[PROPERTIES], compression.id().into());
    }

    pub fn set_fill(&mut self, fill: u64) {
        if self.is_encrypted() {
            ENCRYPTED_FILL.set(&mut self.0[FILL], fill);
        } else {
            self.0[FILL] = fill;
        }
    }

    pub fn set_dedup(&mut self, dedup: bool) {
        DEDUP.set(&mut self.0[PROPERTIES], dedup.into());
    }

    /// An embedded pointer has no physical birth, and ignores it.
    pub fn set_births(&mut self, logical: Txg, physical: Txg) {
        self.0[LOGICAL_BIRTH] = logical.0;
        if !self.is_embedded() {
            self.0[PHYSICAL_BIRTH] = if physical == logical { 0 } else { physical.0 };
            REWRITTEN.set(&mut self.0[MORE_PROPERTIES], 0);
        }
    }

    /// Marks it as moved in `txg`, with the same contents.
    #[cfg(test)]
    pub fn set_rewritten(&mut self, txg: Txg) {
        self.set_births(self.logical_birth(), txg);
        REWRITTEN.set(&mut self.0[MORE_PROPERTIES], 1);
    }

    /// The block inside an embedded pointer, still compressed.
    pub fn embedded_payload(&self) -> Result<SmallVec<[u8; Self::SIZE]>, FormatError> {
        let length = self.payload_length()?;
        let payload = (0..16).filter(|index| ![PROPERTIES, LOGICAL_BIRTH].contains(index));
        Ok(payload.flat_map(|index| self.0[index].to_le_bytes()).take(length).collect())
    }

    fn payload_length(&self) -> Result<usize, FormatError> {
        if !self.is_embedded() || self.property(EMBEDDED_KIND) != EMBEDDED_DATA {
            return Err(bad("it embeds no data"));
        }
        match self.property(EMBEDDED_PSIZE) as usize + 1 {
            length @ ..=MAX_PAYLOAD => Ok(length),
            length => Err(bad(format!("{length} embedded bytes exceed {MAX_PAYLOAD}"))),
        }
    }

    /// Checks all that can be checked without knowing the pool's vdevs.
    pub fn validate(&self) -> Result<(), FormatError> {
        if !self.object_type().is_valid() {
            return Err(bad(format!("unknown object type {}", self.object_type().0)));
        }
        let size = self.lsize().max(self.psize());
        if size > MAX_BLOCK_SIZE {
            return Err(bad(format!("a block of {size} bytes exceeds 16 MiB")));
        }
        if self.is_hole() || self.is_redacted() {
            return Ok(());
        }
        self.compression()?;
        if self.is_embedded() {
            return self.payload_length().map(drop);
        }
        self.checksum_kind()?;
        if self.dvas().next().is_none() {
            return Err(bad("no address has a size"));
        }
        match self.dvas().find(|dva| !dva.is_sound()) {
            Some(dva) => Err(bad(format!("impossible address {dva}"))),
            None => Ok(()),
        }
    }
}

/// Sizes are stored as sectors minus one.
fn size_field(bytes: usize) -> u64 {
    assert!(bytes.is_multiple_of(SECTOR) && (SECTOR..=2 * MAX_BLOCK_SIZE).contains(&bytes));
    (bytes / SECTOR - 1) as u64
}

fn bad(reason: impl Into<String>) -> FormatError {
    FormatError::new("block pointer", reason)
}

impl Field for BlockPointer {
    const WORDS: usize = 16;

    fn read(words: &mut impl Iterator<Item = u64>) -> Self {
        Self(Field::read(words))
    }

    fn write(&self, words: &mut Vec<u64>) {
        self.0.write(words);
    }
}

impl fmt::Display for BlockPointer {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "[L{} type {}]", self.level(), self.object_type().0)?;
        for dva in self.dvas() {
            write!(formatter, " <{dva}>")?;
        }
        let traits = [
            (self.is_hole(), "hole"),
            (self.is_embedded(), "embedded"),
            (self.is_redacted(), "redacted"),
            (self.is_gang(), "gang"),
            (self.is_dedup(), "dedup"),
            (self.is_encrypted(), "encrypted"),
        ];
        for (_, name) in traits.iter().filter(|(applies, _)| *applies) {
            write!(formatter, " {name}")?;
        }
        write!(formatter, " size={:x}L/{:x}P", self.lsize(), self.psize())?;
        write!(formatter, " birth={}L/{}P", self.logical_birth(), self.physical_birth())?;
        write!(formatter, " fill={}", self.fill())
    }
}

impl fmt::Debug for BlockPointer {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "BlockPointer({:x?})", self.0)
    }
}

#[cfg(test)]
pub(super) mod samples;
#[cfg(test)]
mod tests;
