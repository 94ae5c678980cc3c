//! The block at the root of a set of objects.
//!
//! | Byte | `objset_phys_t` | [`Objset`] |
//! |---|---|---|
//! | 0 | `os_meta_dnode` | `meta_dnode` |
//! | 512 | `os_zil_header` | `zil` |
//! | 704 | `os_type` | `kind` |
//! | 712 | `os_flags` | `flags` |
//! | 720, 752 | `os_portable_mac`, `os_local_mac` | [`Objset::macs`] |
//! | 1024, 1536, 2048 | `os_userused_dnode`, `os_groupused_dnode`, `os_projectused_dnode` | `accounting` |
//!
//! The block is 1, 2 or 4 KiB long, and has the accounting dnodes that fit.

use super::FormatError;
use super::crypt::ObjsetMacs;
use super::dnode::{self, Dnode, SLOT};
use super::object_type::ObjectType;
use super::words;
use super::zil::ZilHeader;

pub(super) const ZIL_AT: usize = SLOT;
pub(super) const KIND_WORD: usize = (ZIL_AT + ZilHeader::SIZE) / 8;
pub(super) const FLAGS_WORD: usize = KIND_WORD + 1;

/// The user, group and project accounting dnodes: object number and byte offset.
pub(super) const ACCOUNTING: [(u64, usize); 3] =
    [(u64::MAX, 1024), (u64::MAX - 1, 1536), (u64::MAX - 2, 2048)];

const MACS_AT: usize = 8 * (FLAGS_WORD + 1);
/// A flag: the accounting dnodes are up to date.
pub const ACCOUNTING_COMPLETE: u64 = 1;
const SIZES: [usize; 3] = [1024, 2048, 4096];
const NEW_SIZE: usize = 2048;
const INDIRECT_SHIFT: u8 = 17;
/// Enough for every object number: OpenZFS cannot deepen a dataset's meta dnode later.
const DATASET_LEVELS: u8 = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[doc(alias = "dmu_objset_type_t")]
pub enum ObjsetKind {
    Meta,
    Filesystem,
    Volume,
    Other(u64),
}

impl ObjsetKind {
    fn from_word(word: u64) -> Self {
        match word {
            1 => Self::Meta,
            2 => Self::Filesystem,
            3 => Self::Volume,
            other => Self::Other(other),
        }
    }

    fn word(self) -> u64 {
        match self {
            Self::Meta => 1,
            Self::Filesystem => 2,
            Self::Volume => 3,
            Self::Other(word) => word,
        }
    }
}

#[derive(Clone, Debug)]
#[doc(alias = "objset_phys_t")]
pub struct Objset {
    /// The object whose blocks hold all the other dnodes.
    pub meta_dnode: Dnode,
    pub zil: ZilHeader,
    pub kind: ObjsetKind,
    pub flags: u64,
    /// The accounting dnodes in use, by object number.
    pub accounting: Vec<(u64, Dnode)>,
    /// The block as it was read, for its size, MACs and padding.
    original: Vec<u8>,
}

impl Objset {
    pub fn new(kind: ObjsetKind) -> Self {
        let mut meta_dnode =
            Dnode::new(ObjectType::DNODE, dnode::BLOCK_SIZE, INDIRECT_SHIFT, ObjectType::NONE, 0);
        if kind != ObjsetKind::Meta {
            meta_dnode.levels = DATASET_LEVELS;
        }
        Self {
            meta_dnode,
            zil: ZilHeader::default(),
            kind,
            flags: 0,
            accounting: Vec::new(),
            original: vec![0; NEW_SIZE],
        }
    }

    pub fn decode(block: &[u8]) -> Result<Self, FormatError> {
        let bad = |reason: String| FormatError::new("objset", reason);
        if !SIZES.contains(&block.len()) {
            return Err(bad(format!("impossible size {}", block.len())));
        }
        let meta_dnode = Dnode::decode(&block[..SLOT])?
            .filter(|meta| meta.object_type == ObjectType::DNODE)
            .ok_or_else(|| bad("it has no meta dnode".into()))?;
        if !meta_dnode.block_size.is_power_of_two() {
            return Err(bad(format!("its dnode blocks are {} bytes", meta_dnode.block_size)));
        }
        let mut accounting = Vec::new();
        for (object, offset) in ACCOUNTING {
            if let Some(slot) = block.get(offset..offset + SLOT) {
                accounting.extend(Dnode::decode(slot)?.map(|dnode| (object, dnode)));
            }
        }
        Ok(Self {
            meta_dnode,
            zil: ZilHeader::from_bytes(&block[ZIL_AT..]),
            kind: ObjsetKind::from_word(words::get(block, KIND_WORD)),
            flags: words::get(block, FLAGS_WORD),
            accounting,
            original: block.to_vec(),
        })
    }

    pub fn macs(&self) -> ObjsetMacs {
        [0, 32].map(|offset| words::array_at(&self.original, MACS_AT + offset))
    }

    pub fn set_macs(&mut self, macs: &ObjsetMacs) {
        words::place(&mut self.original, MACS_AT, macs.as_flattened());
    }

    /// A block of the size that was decoded.
    pub fn encode(&self) -> Vec<u8> {
        let mut block = self.original.clone();
        self.meta_dnode.encode(&mut block[..SLOT]);
        words::place(&mut block, ZIL_AT, &self.zil.to_bytes());
        words::put(&mut block, KIND_WORD, self.kind.word());
        words::put(&mut block, FLAGS_WORD, self.flags);
        for (object, offset) in ACCOUNTING {
            if let Some((_, dnode)) = self.accounting.iter().find(|(number, _)| *number == object) {
                dnode.encode(&mut block[offset..offset + SLOT]);
            } else if let Some(slot) = block.get_mut(offset..offset + SLOT) {
                slot.fill(0);
            }
        }
        block
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::block_pointer::samples::{self, cases};
    use crate::format::byteswap;

    #[test]
    fn a_new_objset_has_the_shape_that_openzfs_expects() {
        let block = Objset::new(ObjsetKind::Volume).encode();
        assert_eq!(
            (block.len(), &block[..4], block[8], block[704]),
            (2048, &[10, 17, 6, 3][..], 32, 3)
        );
        assert_eq!(Objset::new(ObjsetKind::Meta).meta_dnode.levels, 1);
    }

    #[test]
    fn accounting_macs_and_padding_survive() {
        for mut rng in cases(100) {
            let size = SIZES[rng.usize(..3)];
            let mut block = samples::bytes(&mut rng, size);
            Objset::new(ObjsetKind::Filesystem).meta_dnode.encode(&mut block);
            let present: Vec<_> = ACCOUNTING.into_iter().filter(|&(_, at)| at < size).collect();
            let used = Dnode::new(ObjectType::USERGROUP_USED, 512, 17, ObjectType::NONE, 0);
            present.iter().for_each(|&(_, at)| used.encode(&mut block[at..]));
            let objset = Objset::decode(&block).unwrap();
            assert_eq!(objset.accounting.len(), present.len());
            assert_eq!(objset.encode(), block);
        }
    }

    #[test]
    fn a_big_endian_objset_is_converted() {
        let mut objset = Objset::new(ObjsetKind::Volume);
        (objset.flags, objset.zil.replay_sequence, objset.meta_dnode.used) = (1, 2, 3);
        let mut block = objset.encode();
        block.swap(8, 9);
        words::swap_array(&mut block[16..720], 8);
        byteswap::to_little_endian(ObjectType::OBJSET, 0, &mut block);
        assert_eq!(block, objset.encode());
    }

    #[test]
    fn damage_is_refused_or_can_be_rewritten() {
        samples::survives_damage(
            |_| Objset::new(ObjsetKind::Volume).encode(),
            |bytes| {
                let Ok(objset) = Objset::decode(bytes) else { return false };
                assert_eq!(Objset::decode(&objset.encode()).unwrap().meta_dnode, objset.meta_dnode);
                true
            },
        );
    }
}
