//! Keys and values of the dedup table, and the records of a `fast_dedup` table's log.
//!
//! The table (DDT) is a fat ZAP for each checksum and class, with keys of five words:
//!
//! | Part | Words |
//! |---|---|
//! | Key (`ddt_key_t`) | `ddk_cksum` (4); `ddk_prop`, with the sizes and the compression |
//! | Classic value | Four slots of `ddp_dva` (6), `ddp_refcnt` and `ddp_phys_birth` |
//! | Flat value, of `fast_dedup` | One such slot, and `ddp_class_start` |
//! | Log record | `dlr_info`, with its kind, length and class; a key; a flat value |
//!
//! A ZAP's value is stored compressed, after one byte that names the compression and the byte order.

use super::block_pointer::{self, BlockPointer, CRYPT, Dva, SECTOR};
use super::checksum::{Checksum, ChecksumKind};
use super::compress::{self, Compression};
use super::object_type::ObjectType;
use super::words::{self, Bits, Field, record};
use super::{FormatError, Txg};

/// The sizes and the compression, which a key keeps just as a block pointer does.
const SHAPE: Bits = Bits::new(0, 39);
const KEY_CRYPT: Bits = Bits::new(39, 1);

/// In a value's first byte, whose other bits name the compression.
const LITTLE_ENDIAN: u8 = 0x80;
const CLASSIC_SIZE: usize = 256;
const FLAT_SIZE: usize = 72;
/// Old pools kept an extra copy of a much used block here. No pointer leads to it.
pub const DITTO_SLOT: usize = 0;
/// Where a flat entry's one slot is kept in memory.
pub const FLAT_SLOT: usize = 1;
const BUCKETS: usize = 64;

const LOG_VERSION: Bits = Bits::new(0, 8);
const LOG_FLUSHING: u64 = 1 << 8;
const LOG_HAS_CHECKPOINT: u64 = 1 << 9;
const RECORD_KIND: Bits = Bits::new(0, 8);
const RECORD_LENGTH: Bits = Bits::new(8, 16);
/// Zero if a ZAP has the key, and one if none has.
const RECORD_STORAGE: Bits = Bits::new(48, 8);
const RECORD_CLASS: Bits = Bits::new(56, 8);
const ENTRY_RECORD: u64 = 1;
pub const LOG_RECORD_SIZE: usize = 120;

/// In the order in which a scan visits them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[doc(alias = "ddt_class_t")]
pub enum DedupClass {
    /// Only old pools have it.
    Ditto,
    Duplicate,
    Unique,
}

impl DedupClass {
    pub const ALL: [Self; 3] = [Self::Ditto, Self::Duplicate, Self::Unique];

    pub fn object_name(self, kind: ChecksumKind) -> String {
        format!("DDT-{}-zap-{}", kind.name(), ["ditto", "duplicate", "unique"][self as usize])
    }
}

/// What makes two blocks the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[doc(alias = "ddt_key_t")]
pub struct DedupKey {
    checksum: [u64; 4],
    properties: u64,
}

impl DedupKey {
    pub fn of(pointer: &BlockPointer) -> Self {
        let shape = SHAPE.of(pointer.0[block_pointer::PROPERTIES]);
        Self {
            checksum: pointer.checksum().0,
            properties: shape | KEY_CRYPT.with(pointer.uses_crypt().into()),
        }
    }

    pub fn from_words([checksum @ .., properties]: [u64; 5]) -> Self {
        Self { checksum, properties }
    }

    pub fn words(&self) -> [u64; 5] {
        let [first, second, third, fourth] = self.checksum;
        [first, second, third, fourth, self.properties]
    }

    /// A pointer with which to read or free the copies in `slot`. `kind` is the table's checksum.
    pub fn pointer(&self, kind: ChecksumKind, slot: &DedupSlot) -> BlockPointer {
        let mut pointer = BlockPointer::new(
            ObjectType::DEDUP,
            0,
            SECTOR,
            SECTOR,
            Compression::Off,
            kind,
            slot.birth,
        );
        let properties = &mut pointer.0[block_pointer::PROPERTIES];
        SHAPE.set(properties, self.properties);
        CRYPT.set(properties, KEY_CRYPT.of(self.properties));
        for (index, dva) in slot.dvas.into_iter().enumerate() {
            pointer.set_dva(index, dva);
        }
        pointer.set_checksum(Checksum(self.checksum));
        pointer.set_fill(1);
        pointer.set_dedup(true);
        pointer
    }
}

/// One stored instance of a block. It is in use if `birth` is not zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[doc(alias = "ddt_phys_t")]
pub struct DedupSlot {
    #[doc(alias = "ddp_dva")]
    pub dvas: [Dva; 3],
    #[doc(alias = "ddp_refcnt")]
    pub references: u64,
    #[doc(alias = "ddp_phys_birth")]
    pub birth: Txg,
    /// When it was made, in seconds, by which OpenZFS prunes. Only a flat entry stores it.
    #[doc(alias = "ddp_class_start")]
    pub time: u64,
}

impl DedupSlot {
    pub fn is_used(&self) -> bool {
        self.birth != Txg(0)
    }

    fn read(fields: &mut impl Iterator<Item = u64>, is_flat: bool) -> Self {
        let dvas = std::array::from_fn(|_| Dva::read(fields));
        let (references, birth) = (u64::read(fields), Txg::read(fields));
        Self { dvas, references, birth, time: if is_flat { u64::read(fields) } else { 0 } }
    }

    fn write(&self, fields: &mut Vec<u64>, is_flat: bool) {
        self.dvas.iter().for_each(|dva| dva.write(fields));
        fields.extend([self.references, self.birth.0]);
        fields.extend(is_flat.then_some(self.time));
    }
}

/// Slots by the number of copies that the writer asked for, or only [`FLAT_SLOT`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[doc(alias = "ddt_univ_phys_t")]
pub struct DedupEntry(pub [DedupSlot; 4]);

impl DedupEntry {
    pub fn flat(slot: DedupSlot) -> Self {
        let mut entry = Self::default();
        entry.0[FLAT_SLOT] = slot;
        entry
    }

    /// The class that it belongs in, unless nothing refers to it.
    pub fn class(&self) -> Option<DedupClass> {
        match self.references() {
            0 => None,
            1 => Some(DedupClass::Unique),
            _ => Some(DedupClass::Duplicate),
        }
    }

    pub fn slots(&self) -> impl Iterator<Item = &DedupSlot> {
        self.0.iter().filter(|slot| slot.is_used())
    }

    pub fn pointers(
        &self,
        key: &DedupKey,
        kind: ChecksumKind,
    ) -> impl Iterator<Item = BlockPointer> {
        self.slots().map(move |slot| key.pointer(kind, slot))
    }

    pub fn references(&self) -> u64 {
        self.0[DITTO_SLOT + 1..].iter().fold(0, |sum, slot| sum.saturating_add(slot.references))
    }

    /// The slot that counts `pointer`.
    pub fn slot_of(&self, pointer: &BlockPointer) -> Option<usize> {
        let identity = (pointer.dva(0), pointer.physical_birth());
        self.0.iter().position(|slot| (slot.dvas[0], slot.birth) == identity)
    }

    /// The bytes of the table's value.
    pub fn encode(&self, is_flat: bool) -> Vec<u8> {
        let mut fields = Vec::with_capacity(CLASSIC_SIZE / 8);
        let slots = if is_flat { &self.0[FLAT_SLOT..=FLAT_SLOT] } else { &self.0[..] };
        slots.iter().for_each(|slot| slot.write(&mut fields, is_flat));
        let plain = words::to_bytes(&fields);
        let mut packed = vec![0; compress::scratch_size(plain.len())];
        let (kind, body) =
            match compress::compress(Compression::Zle, &plain, &mut packed, plain.len() - 1) {
                Some(length) => (Compression::Zle, &packed[..length]),
                None => (Compression::Off, &plain[..]),
            };
        [&[kind.id() | LITTLE_ENDIAN], body].concat()
    }

    pub fn decode(value: &[u8], is_flat: bool) -> Result<Self, FormatError> {
        let bad = |reason: String| FormatError::new("dedup entry", reason);
        let (&prefix, body) = value.split_first().ok_or_else(|| bad("it is empty".into()))?;
        let plain = &mut [0; CLASSIC_SIZE][..if is_flat { FLAT_SIZE } else { CLASSIC_SIZE }];
        match Compression::from_id(prefix & !LITTLE_ENDIAN) {
            Some(Compression::Off) if body.len() == plain.len() => plain.copy_from_slice(body),
            Some(Compression::Zle) => compress::decompress(Compression::Zle, body, plain)?,
            _ => return Err(bad(format!("{} bytes follow prefix {prefix:#x}", body.len()))),
        }
        if prefix & LITTLE_ENDIAN == 0 {
            words::swap_array(plain, 8);
        }
        let fields = &mut (0..).map(|index| words::get(plain, index));
        Ok(match is_flat {
            true => Self::flat(DedupSlot::read(fields, true)),
            false => Self(std::array::from_fn(|_| DedupSlot::read(fields, false))),
        })
    }
}

record! {
    /// One of a table's 64 histogram buckets, which go by the logarithm of the reference count.
    #[doc(alias = "ddt_stat_t")]
    pub struct DedupStat {
        #[doc(alias = "dds_blocks")]
        pub blocks: u64,
        #[doc(alias = "dds_lsize")]
        pub lsize: u64,
        #[doc(alias = "dds_psize")]
        pub psize: u64,
        #[doc(alias = "dds_dsize")]
        pub dsize: u64,
        #[doc(alias = "dds_ref_blocks")]
        pub referenced_blocks: u64,
        #[doc(alias = "dds_ref_lsize")]
        pub referenced_lsize: u64,
        #[doc(alias = "dds_ref_psize")]
        pub referenced_psize: u64,
        #[doc(alias = "dds_ref_dsize")]
        pub referenced_dsize: u64,
    }

    /// The header of one of a `fast_dedup` table's two logs.
    #[doc(alias = "ddt_log_header_t")]
    pub struct LogPhys {
        #[doc(alias = "dlh_info")]
        pub info: u64,
        #[doc(alias = "dlh_length")]
        pub length: u64,
        #[doc(alias = "dlh_first_txg")]
        pub first_txg: Txg,
        /// The last key that has been flushed.
        #[doc(alias = "dlh_checkpoint")]
        pub checkpoint: [u64; 5],
    }
}

impl DedupStat {
    /// The figures of one stored block that is charged `dsize` bytes.
    pub fn of(pointer: &BlockPointer, dsize: u64, references: u64) -> Self {
        let once = [1, pointer.lsize() as u64, pointer.psize() as u64, dsize];
        Self::from_words(&[once, once.map(|figure| figure.saturating_mul(references))].concat())
    }

    fn combine(&self, other: &Self, operation: fn(u64, u64) -> u64) -> Self {
        let pairs = self.to_words().into_iter().zip(other.to_words());
        Self::read(&mut pairs.map(|(one, other)| operation(one, other)))
    }

    pub fn sum(all: impl IntoIterator<Item = Self>) -> Self {
        all.into_iter().fold(Self::default(), |sum, next| sum.combine(&next, u64::saturating_add))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[doc(alias = "ddt_histogram_t")]
pub struct Histogram(Vec<DedupStat>);

impl Default for Histogram {
    fn default() -> Self {
        Self::from_words(&[])
    }
}

impl Histogram {
    pub fn from_words(words: &[u64]) -> Self {
        let fields = &mut words.iter().copied();
        Self((0..BUCKETS).map(|_| DedupStat::read(fields)).collect())
    }

    pub fn to_words(&self) -> Vec<u64> {
        self.0.iter().flat_map(DedupStat::to_words).collect()
    }

    fn change(&mut self, entry: &DedupStat, operation: fn(u64, u64) -> u64) {
        if let Some(bucket) = entry.referenced_blocks.checked_ilog2() {
            self.0[bucket as usize] = self.0[bucket as usize].combine(entry, operation);
        }
    }

    pub fn add(&mut self, entry: &DedupStat) {
        self.change(entry, u64::saturating_add);
    }

    pub fn subtract(&mut self, entry: &DedupStat) {
        self.change(entry, u64::saturating_sub);
    }

    pub fn total(&self) -> DedupStat {
        DedupStat::sum(self.0.iter().filter(|bucket| bucket.blocks > 0).cloned())
    }
}

impl LogPhys {
    /// An empty log.
    pub fn new(first_txg: Txg, is_flushing: bool) -> Self {
        let info = LOG_VERSION.with(1) | if is_flushing { LOG_FLUSHING } else { 0 };
        Self { info, first_txg, ..Self::default() }
    }

    pub fn has_known_version(&self) -> bool {
        LOG_VERSION.of(self.info) == 1
    }

    pub fn set_flushed(&mut self, last: &DedupKey) {
        self.info |= LOG_HAS_CHECKPOINT;
        self.checkpoint = last.words();
    }

    pub fn is_flushing(&self) -> bool {
        self.info & LOG_FLUSHING != 0
    }

    pub fn has_flushed(&self, key: &DedupKey) -> bool {
        self.info & LOG_HAS_CHECKPOINT != 0 && key.words() <= self.checkpoint
    }
}

/// What a log record says of its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[doc(alias = "ddt_log_record_t")]
pub struct Logged {
    /// Unused once the entry has been pruned or freed.
    pub slot: DedupSlot,
    /// The ZAP that has an older value.
    pub class: Option<DedupClass>,
}

impl Logged {
    pub fn encode(&self, key: &DedupKey) -> Vec<u8> {
        let info = RECORD_KIND.with(ENTRY_RECORD)
            | RECORD_LENGTH.with(LOG_RECORD_SIZE as u64)
            | RECORD_STORAGE.with(self.class.is_none().into())
            | RECORD_CLASS.with(self.class.map_or(DedupClass::ALL.len() as u64, |it| it as u64));
        let mut fields = [&[info], &key.words()[..]].concat();
        self.slot.write(&mut fields, true);
        words::to_bytes(&fields)
    }
}

/// The records in one block of a `fast_dedup` log.
pub fn log_records(mut block: &[u8]) -> Result<Vec<(DedupKey, Logged)>, FormatError> {
    let mut records = Vec::new();
    loop {
        let info = words::get(block, 0);
        if RECORD_KIND.of(info) == 0 {
            return Ok(records);
        }
        let class = DedupClass::ALL.get(RECORD_CLASS.of(info) as usize).copied();
        let class = class.filter(|_| RECORD_STORAGE.of(info) == 0);
        let is_known = RECORD_KIND.of(info) == ENTRY_RECORD
            && (class.is_some() || RECORD_STORAGE.of(info) == 1);
        let record = (block.split_off(..RECORD_LENGTH.of(info) as usize))
            .filter(|record| is_known && record.len() >= LOG_RECORD_SIZE)
            .ok_or_else(|| FormatError::new("dedup log record", format!("it begins {info:#x}")))?;
        let fields = &mut (1..).map(|index| words::get(record, index));
        let key = DedupKey::from_words(Field::read(fields));
        records.push((key, Logged { slot: DedupSlot::read(fields, true), class }));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use fastrand::Rng;

    use crate::format::block_pointer::samples::{self, cases};

    /// Addresses of any bits, as an encrypted block's third is.
    fn sample(rng: &mut Rng) -> DedupEntry {
        DedupEntry(std::array::from_fn(|_| match rng.bool() {
            true => DedupSlot::default(),
            false => DedupSlot {
                dvas: std::array::from_fn(|_| Dva::from_words([rng.u64(..), rng.u64(..)])),
                references: rng.u64(..),
                birth: Txg(rng.u64(..)),
                time: 0,
            },
        }))
    }

    #[test]
    fn a_key_and_a_slot_rebuild_the_pointer() {
        for mut rng in cases(100) {
            let original = samples::pointer(&mut rng);
            let key = DedupKey::from_words(DedupKey::of(&original).words());
            let dvas = [0, 1, 2].map(|index| original.dva(index));
            let slot = DedupSlot { dvas, references: 1, birth: original.birth(), time: 0 };
            let mut expected = original;
            expected.set_dedup(true);
            Bits::new(48, 8).set(&mut expected.0[6], ObjectType::DEDUP.0.into());
            assert_eq!(key.pointer(ChecksumKind::Fletcher4, &slot), expected);
        }
    }

    #[test]
    fn entries_round_trip_packed_or_not() {
        let mut prefixes = std::collections::BTreeSet::new();
        for mut rng in cases(300) {
            let entry = sample(&mut rng);
            prefixes.insert(entry.encode(false)[0]);
            let flat = DedupEntry::flat(DedupSlot { time: rng.u64(..), ..entry.0[0] });
            assert_eq!(DedupEntry::decode(&flat.encode(true), true), Ok(flat));
            assert_eq!(DedupEntry::decode(&entry.encode(false), false), Ok(entry));
        }
        assert_eq!(prefixes, [0x82, 0x8e].into());
    }

    #[test]
    fn a_histogram_goes_by_the_logarithm_of_the_references() {
        let pointer = samples::pointer(&mut Rng::with_seed(0));
        let mut histogram = Histogram::default();
        for references in [1, 3, 2, 4] {
            histogram.add(&DedupStat::of(&pointer, 100, references));
        }
        histogram.subtract(&DedupStat::of(&pointer, 100, 1));
        let words = histogram.to_words();
        assert_eq!((words.len(), [words[0], words[8], words[16]]), (512, [0, 2, 1]));
        assert_eq!((histogram.total().dsize, histogram.total().referenced_dsize), (300, 900));
    }

    #[test]
    fn a_log_block_ends_at_zeros_and_refuses_what_it_does_not_know() {
        let record = |info| [&[info][..], &[1, 2, 3, 4, 5], &[0; 6], &[7, 8, 9]].concat();
        let key = DedupKey::from_words([1, 2, 3, 4, 5]);
        let slot = DedupSlot { references: 7, birth: Txg(8), time: 9, ..DedupSlot::default() };
        for (place, class) in [(0x0200, Some(DedupClass::Unique)), (0x0301, None)] {
            let first = record(place << 48 | 120 << 8 | 1);
            assert_eq!(Logged { slot, class }.encode(&key), words::to_bytes(&first));
            let read = |last| log_records(&words::to_bytes(&[&first[..], &record(last)].concat()));
            assert_eq!(read(0), Ok(vec![(key, Logged { slot, class })]));
            for last in [1, 120 << 8 | 2, 0xffff << 8 | 1, 3 << 56 | 120 << 8 | 1] {
                assert!(read(last).is_err(), "{last:#x}");
            }
        }
    }

    #[test]
    fn damage_is_refused_or_can_be_rewritten() {
        samples::survives_damage(
            |rng| sample(rng).encode(false),
            |bytes| {
                let Ok(entry) = DedupEntry::decode(bytes, false) else { return false };
                assert_eq!(DedupEntry::decode(&entry.encode(false), false), Ok(entry));
                true
            },
        );
    }
}
