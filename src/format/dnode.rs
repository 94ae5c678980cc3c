//! Dnodes: the root of an object's block tree, and its bonus buffer.
//!
//! A dnode takes one or more slots: a 64-byte core, one to three pointers, the bonus buffer and,
//! at the very end, an optional spill pointer. For a decoded dnode, neither
//! `pointers.len() << ((levels - 1) * (indirect_shift - 7))` nor `(max_block + 1) * block_size`
//! overflows a word.
//!
//! | Byte | `dnode_phys_t` | [`Dnode`] |
//! |---|---|---|
//! | 0 | `dn_type` | `object_type` |
//! | 1 | `dn_indblkshift` | `indirect_shift` |
//! | 2 | `dn_nlevels` | `levels` |
//! | 3 | `dn_nblkptr` | the length of `pointers` |
//! | 4 | `dn_bonustype` | `bonus_type` |
//! | 5, 6, 7 | `dn_checksum`, `dn_compress`, `dn_flags` | `checksum`, `compress`, `flags` |
//! | 8 | `dn_datablkszsec` | `block_size`, in sectors |
//! | 10 | `dn_bonuslen` | the length of `bonus` |
//! | 12 | `dn_extra_slots` | `extra_slots` |
//! | 16 | `dn_maxblkid` | `max_block` |
//! | 24 | `dn_used` | `used` |
//! | 64 | `dn_blkptr`, then `dn_bonus` | `pointers`, `bonus` |
//! | the last 128 | `dn_spill` | `spill` |

use smallvec::{SmallVec, smallvec};

use super::block_pointer::{BlockPointer, MAX_BLOCK_SIZE, SECTOR};
use super::object_type::ObjectType;
use super::words::{self, place, u16_at};
use super::{BlockId, FormatError};

pub const SLOT: usize = 512;
pub const BLOCK_SIZE: usize = 16384;

// Byte offsets in the core.
pub(super) const SECTORS_AT: usize = 8;
pub(super) const BONUS_LENGTH_AT: usize = 10;
pub(super) const MAX_BLOCK_AT: usize = 16;
pub(super) const USED_AT: usize = 24;
pub(super) const CORE_SIZE: usize = 64;
const POINTER_COUNT_AT: usize = 3;
const BONUS_TYPE_AT: usize = 4;
pub(super) const FLAGS_AT: usize = 7;
const EXTRA_SLOTS_AT: usize = 12;

const USED_IS_BYTES: u8 = 1;
pub(super) const HAS_SPILL: u8 = 4;
const MAX_POINTERS: usize = 3;
const POINTER_SHIFT: u8 = BlockPointer::SIZE.ilog2() as u8;

#[derive(Clone, Debug, PartialEq, Eq)]
#[doc(alias = "dnode_phys_t")]
pub struct Dnode {
    pub object_type: ObjectType,
    pub indirect_shift: u8,
    /// One when `pointers` lead straight to data.
    pub levels: u8,
    pub bonus_type: ObjectType,
    /// Overrides the dataset's checksum unless zero.
    pub checksum: u8,
    /// Overrides the dataset's compression unless zero.
    pub compress: u8,
    pub flags: u8,
    pub block_size: usize,
    pub extra_slots: u8,
    pub max_block: BlockId,
    /// Bytes charged for the object's blocks.
    pub used: u64,
    pub pointers: SmallVec<[BlockPointer; MAX_POINTERS]>,
    pub bonus: Vec<u8>,
    pub spill: Option<BlockPointer>,
}

/// Where the parts of a dnode lie. Single bytes decide it, so byte order does not matter.
pub(super) struct Extents {
    pub bonus_type: ObjectType,
    pub bonus_start: usize,
    /// The spill pointer runs from here to `size`, if there is one.
    pub bonus_limit: usize,
    pub size: usize,
}

impl Extents {
    /// `None` for a free slot.
    pub fn of(bytes: &[u8]) -> Result<Option<Self>, FormatError> {
        if bytes.len() < SLOT {
            return Err(bad(format!("{} bytes are less than a slot", bytes.len())));
        }
        if ObjectType(bytes[0]) == ObjectType::NONE {
            return Ok(None);
        }
        let slots = usize::from(bytes[EXTRA_SLOTS_AT]) + 1;
        let size = slots * SLOT;
        if size > bytes.len().min(BLOCK_SIZE) {
            return Err(bad(format!("its {slots} slots run past the end of the block")));
        }
        let count = usize::from(bytes[POINTER_COUNT_AT]);
        let bonus_start = CORE_SIZE + count * BlockPointer::SIZE;
        let spill_size = if bytes[FLAGS_AT] & HAS_SPILL != 0 { BlockPointer::SIZE } else { 0 };
        let bonus_limit = size - spill_size;
        if !(1..=MAX_POINTERS).contains(&count) || bonus_start > bonus_limit {
            return Err(bad(format!("it cannot have {count} block pointers")));
        }
        let bonus_type = ObjectType(bytes[BONUS_TYPE_AT]);
        Ok(Some(Self { bonus_type, bonus_start, bonus_limit, size }))
    }
}

impl Dnode {
    /// An empty object in one slot, with a zeroed bonus buffer of at most 320 bytes.
    pub fn new(
        object_type: ObjectType,
        block_size: usize,
        indirect_shift: u8,
        bonus_type: ObjectType,
        bonus_length: usize,
    ) -> Self {
        let room = (SLOT - CORE_SIZE).saturating_sub(bonus_length) / BlockPointer::SIZE;
        assert!(room > 0, "a bonus buffer of {bonus_length} bytes does not fit in a slot");
        // System attributes grow in place, so they get all the room that there is.
        let count = if bonus_type == ObjectType::SA { 1 } else { room };
        Self {
            object_type,
            indirect_shift,
            levels: 1,
            bonus_type,
            checksum: 0,
            compress: 0,
            flags: USED_IS_BYTES,
            block_size,
            extra_slots: 0,
            max_block: BlockId(0),
            used: 0,
            pointers: smallvec![BlockPointer::HOLE; count],
            bonus: vec![0; bonus_length],
            spill: None,
        }
    }

    /// Reads the dnode that starts `bytes`, which run to the end of its block. `None` if free.
    pub fn decode(bytes: &[u8]) -> Result<Option<Self>, FormatError> {
        let Some(extents) = Extents::of(bytes)? else { return Ok(None) };
        let [object_type, indirect_shift, levels, _, _, checksum, compress, flags] =
            words::array_at(bytes, 0);
        let bonus_length = usize::from(u16_at(bytes, BONUS_LENGTH_AT));
        let bonus = bytes[extents.bonus_start..extents.bonus_limit]
            .get(..bonus_length)
            .ok_or_else(|| bad(format!("a bonus buffer of {bonus_length} bytes does not fit")))?;
        let unit = if flags & USED_IS_BYTES != 0 { 1 } else { SECTOR as u64 };
        let used = words::get(bytes, USED_AT / 8).checked_mul(unit);
        let pointers = bytes[CORE_SIZE..extents.bonus_start].chunks(BlockPointer::SIZE);
        let spill = &bytes[extents.bonus_limit..extents.size];
        let dnode = Self {
            object_type: ObjectType(object_type),
            indirect_shift,
            levels,
            bonus_type: extents.bonus_type,
            checksum,
            compress,
            flags: flags | USED_IS_BYTES,
            block_size: usize::from(u16_at(bytes, SECTORS_AT)) * SECTOR,
            extra_slots: bytes[EXTRA_SLOTS_AT],
            max_block: BlockId(words::get(bytes, MAX_BLOCK_AT / 8)),
            used: used.ok_or_else(|| bad("its used space overflows"))?,
            pointers: pointers.map(BlockPointer::from_bytes).collect(),
            bonus: bonus.to_vec(),
            spill: (!spill.is_empty()).then(|| BlockPointer::from_bytes(spill)),
        };
        dnode.validate()?;
        Ok(Some(dnode))
    }

    fn validate(&self) -> Result<(), FormatError> {
        let Self { indirect_shift, levels, block_size, max_block, .. } = *self;
        if let Some(kind) = [self.object_type, self.bonus_type].iter().find(|kind| !kind.is_valid())
        {
            return Err(bad(format!("unknown object type {}", kind.0)));
        }
        if !(SECTOR..=MAX_BLOCK_SIZE).contains(&block_size) {
            return Err(bad(format!("impossible block size {block_size}")));
        }
        // Early versions allowed indirect blocks as small as 1 KiB.
        if !(10..=17).contains(&indirect_shift) {
            return Err(bad(format!("impossible indirect block shift {indirect_shift}")));
        }
        if levels == 0 || u32::from(levels - 1) * u32::from(indirect_shift - POINTER_SHIFT) > 62 {
            return Err(bad(format!("it cannot have {levels} levels")));
        }
        if (max_block + 1).0.checked_mul(block_size as u64).is_none() {
            return Err(bad(format!("its last block, {max_block}, lies beyond any offset")));
        }
        Ok(())
    }

    /// For one that was not decoded: checks as much, and that its tree reaches its last block.
    pub fn check_reach(&self) -> Result<(), FormatError> {
        self.validate()?;
        let shift = u32::from(self.levels - 1) * u32::from(self.indirect_shift - POINTER_SHIFT);
        match self.max_block.0 >> shift < self.pointers.len() as u64 {
            true => Ok(()),
            false => Err(bad(format!("its last block, {}, lies beyond its tree", self.max_block))),
        }
    }

    /// Overwrites this dnode's slots at the start of `out`.
    pub fn encode(&self, out: &mut [u8]) {
        let out = &mut out[..self.slots() * SLOT];
        out.fill(0);
        let spill_flag = if self.spill.is_some() { HAS_SPILL } else { 0 };
        let leading = [
            self.object_type.0,
            self.indirect_shift,
            self.levels,
            self.pointers.len() as u8,
            self.bonus_type.0,
            self.checksum,
            self.compress,
            (self.flags & !HAS_SPILL) | USED_IS_BYTES | spill_flag,
        ];
        place(out, 0, &leading);
        place(out, SECTORS_AT, &((self.block_size / SECTOR) as u16).to_le_bytes());
        place(out, BONUS_LENGTH_AT, &(self.bonus.len() as u16).to_le_bytes());
        out[EXTRA_SLOTS_AT] = self.extra_slots;
        words::put(out, MAX_BLOCK_AT / 8, self.max_block.0);
        words::put(out, USED_AT / 8, self.used);

        let mut bonus_limit = out.len();
        if let Some(spill) = &self.spill {
            bonus_limit -= BlockPointer::SIZE;
            spill.write_to(&mut out[bonus_limit..]);
        }
        let body = &mut out[CORE_SIZE..bonus_limit];
        for (index, pointer) in self.pointers.iter().enumerate() {
            pointer.write_to(&mut body[index * BlockPointer::SIZE..]);
        }
        place(body, self.pointers.len() * BlockPointer::SIZE, &self.bonus);
    }

    /// All the room for its bonus buffer, in its slots. Encryption fills the whole of it.
    pub fn bonus_room(&self) -> std::ops::Range<usize> {
        let spill = usize::from(self.spill.is_some()) * BlockPointer::SIZE;
        CORE_SIZE + self.pointers.len() * BlockPointer::SIZE..self.slots() * SLOT - spill
    }

    /// Every dnode in use in a block, each with its first slot.
    pub fn decode_block(block: &[u8]) -> Result<Vec<(usize, Self)>, FormatError> {
        let mut dnodes = Vec::new();
        let mut slot = 0;
        while slot * SLOT < block.len() {
            let dnode = Self::decode(&block[slot * SLOT..])?;
            let slots = dnode.as_ref().map_or(1, Self::slots);
            dnodes.extend(dnode.map(|dnode| (slot, dnode)));
            slot += slots;
        }
        Ok(dnodes)
    }

    pub fn slots(&self) -> usize {
        usize::from(self.extra_slots) + 1
    }
}

fn bad(reason: impl Into<String>) -> FormatError {
    FormatError::new("dnode", reason)
}

#[cfg(test)]
mod tests;
