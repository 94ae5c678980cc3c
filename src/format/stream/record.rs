//! The records of a stream (`dmu_replay_record_t`).
//!
//! Each has a header of 312 bytes: its type in the first four, its fields from byte 8 on, and the
//! running checksum in the last 32. The fields give the length of the payload that follows.

use super::bad;
use crate::format::block_pointer::{MAX_BLOCK_SIZE, SECTOR};
use crate::format::checksum::{Checksum, ChecksumKind, fletcher4};
use crate::format::compress::Compression;
use crate::format::crypt::Seal;
use crate::format::dnode;
use crate::format::object_type::ObjectType;
use crate::format::objset::ObjsetKind;
use crate::format::words::{self, place, u32_at};
use crate::format::{BlockId, FormatError, Guid, ObjectId};

pub const HEADER_SIZE: usize = 312;
pub(super) const CHECKSUM_AT: usize = HEADER_SIZE - 32;
/// The length of a FREE that has no end.
pub const TO_THE_END: u64 = u64::MAX;

const MAGIC: u64 = 0x2_f5ba_cbac;
const NAME_AT: usize = 56;
const SUBSTREAM: u64 = 1;
const PACKAGE: u64 = 2;
const BIG_ENDIAN: u8 = 2;
const HAS_SPILL: u8 = 4;
const DNODES_PER_BLOCK: u64 = (dnode::BLOCK_SIZE / dnode::SLOT) as u64;
/// The longest payload of a BEGIN record: enough to describe some 200,000 snapshots.
pub(super) const MAX_DESCRIPTION: usize = 32 << 20;
const MAX_EMBEDDED: usize = 112;

const BEGIN: u32 = 0;
const OBJECT: u32 = 1;
const FREE_OBJECTS: u32 = 2;
const WRITE: u32 = 3;
const FREE: u32 = 4;
const END: u32 = 5;
const SPILL: u32 = 7;
const WRITE_EMBEDDED: u32 = 8;
const OBJECT_RANGE: u32 = 9;

pub(super) type Header = [u8; HEADER_SIZE];

/// Its payload is a packed nvlist, or nothing.
#[derive(Clone, Debug, PartialEq, Eq)]
#[doc(alias = "drr_begin")]
pub struct Begin {
    pub is_package: bool,
    pub features: u64,
    pub creation_time: u64,
    pub kind: ObjsetKind,
    pub flags: u32,
    pub to: Guid,
    /// The snapshot that an incremental stream starts from.
    pub from: Option<Guid>,
    /// The snapshot's whole name on the sender.
    pub name: String,
}

/// Its payload is the bonus buffer, padded to whole words.
#[derive(Clone, Debug, PartialEq, Eq)]
#[doc(alias = "drr_object")]
pub struct Object {
    pub id: ObjectId,
    pub object_type: ObjectType,
    pub bonus_type: ObjectType,
    pub block_size: usize,
    pub bonus_length: usize,
    pub checksum: u8,
    pub compress: u8,
    pub slots: u8,
    pub has_spill: bool,
    /// Only in a raw stream.
    pub shape: Option<Shape>,
}

/// The rest of what a dnode's MAC covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    pub indirect_shift: u8,
    pub levels: u8,
    pub pointers: u8,
    pub max_block: BlockId,
    /// The length of the payload: all the room for the bonus buffer, unless that is empty.
    pub bonus_room: usize,
}

impl Shape {
    pub fn of(dnode: &dnode::Dnode) -> Self {
        let &dnode::Dnode { indirect_shift, levels, max_block, .. } = dnode;
        let bonus_room = if dnode.bonus.is_empty() { 0 } else { dnode.bonus_room().len() };
        Self { indirect_shift, levels, pointers: dnode.pointers.len() as u8, max_block, bonus_room }
    }
}

/// How the payload of a write holds its bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    Plain,
    Compressed(Compression),
    /// The contents of an embedded pointer, this long before they are padded to whole words.
    Embedded(Compression, usize),
    /// As it is stored in an encrypted dataset.
    Sealed(Compression, Seal),
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[doc(alias = "drr_write", alias = "drr_write_embedded")]
pub struct Write {
    pub object: ObjectId,
    pub object_type: ObjectType,
    pub offset: u64,
    /// Once it is decoded.
    pub length: usize,
    pub encoding: Encoding,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Record {
    Begin(Begin),
    Object(Object),
    FreeObjects {
        first: ObjectId,
        count: u64,
    },
    Write(Write),
    Free {
        object: ObjectId,
        offset: u64,
        length: u64,
    },
    /// Its payload is the object's spill block.
    Spill {
        object: ObjectId,
    },
    /// The same in a raw stream. Its offset is zero.
    SealedSpill(Write),
    /// In a raw stream, the block of dnodes whose objects follow.
    ObjectRange {
        first: ObjectId,
        seal: Seal,
    },
    End,
}

pub(super) fn checksum_at(header: &Header, at: usize) -> Checksum {
    Checksum(std::array::from_fn(|index| words::get(header, at / 8 + index)))
}

fn block_length(length: u64) -> Result<usize, FormatError> {
    match usize::try_from(length) {
        Ok(length @ SECTOR..=MAX_BLOCK_SIZE) if length.is_multiple_of(SECTOR) => Ok(length),
        _ => Err(bad(format!("no block is {length} bytes long"))),
    }
}

fn compression(id: u8) -> Result<Compression, FormatError> {
    Compression::from_id(id).ok_or_else(|| bad(format!("unknown compression {id}")))
}

fn object_type(number: u32) -> Result<ObjectType, FormatError> {
    let known = u8::try_from(number).ok().map(ObjectType).filter(|kind| kind.is_valid());
    known.ok_or_else(|| bad(format!("unknown object type {number}")))
}

/// None in a stream that is not raw, which has zeros there.
fn seal_at(header: &Header, at: usize, flags: u8) -> Result<Option<Seal>, FormatError> {
    let seal = Some(Seal::from_bytes(&header[at..])).filter(|seal| *seal != Seal::default());
    match seal {
        Some(_) if flags & BIG_ENDIAN != 0 => {
            Err(bad("raw blocks of big-endian machines are not supported"))
        }
        _ => Ok(seal),
    }
}

impl Begin {
    fn decode(header: &Header) -> Result<Self, FormatError> {
        let word = |at: usize| words::get(header, at / 8);
        match word(8) {
            MAGIC => {}
            other if other == MAGIC.swap_bytes() => {
                return Err(bad("streams of big-endian machines are not supported"));
            }
            _ => return Err(bad("bad magic number")),
        }
        let is_package = match word(16) & 3 {
            SUBSTREAM => false,
            PACKAGE => true,
            other => return Err(bad(format!("unknown kind of stream {other}"))),
        };
        let name = std::ffi::CStr::from_bytes_until_nul(&header[NAME_AT..]).ok();
        let name = name.and_then(|name| name.to_str().ok()).filter(|name| name.contains('@'));
        Ok(Self {
            is_package,
            features: word(16) >> 2,
            creation_time: word(24),
            kind: match u32_at(header, 32) {
                2 => ObjsetKind::Filesystem,
                3 => ObjsetKind::Volume,
                other => ObjsetKind::Other(other.into()),
            },
            flags: u32_at(header, 36),
            to: Guid(word(40)),
            from: Some(Guid(word(48))).filter(|guid| guid.0 != 0),
            name: name.ok_or_else(|| bad("bad snapshot name"))?.into(),
        })
    }

    fn encode(&self, header: &mut Header, payload: usize) {
        let kind: u32 = match self.kind {
            ObjsetKind::Filesystem => 2,
            ObjsetKind::Volume => 3,
            _ => 0,
        };
        let version = self.features << 2 | if self.is_package { PACKAGE } else { SUBSTREAM };
        place(header, 4, &(payload as u32).to_le_bytes());
        put_words(header, 8, &[MAGIC, version, self.creation_time]);
        put_halves(header, 32, &[kind, self.flags]);
        put_words(header, 40, &[self.to.0, self.from.unwrap_or_default().0]);
        let name = self.name.as_bytes();
        place(header, NAME_AT, &name[..name.len().min(HEADER_SIZE - NAME_AT - 1)]);
    }
}

impl Object {
    pub fn describing(id: ObjectId, dnode: &dnode::Dnode) -> Self {
        Self {
            id,
            object_type: dnode.object_type,
            bonus_type: dnode.bonus_type,
            block_size: dnode.block_size,
            bonus_length: dnode.bonus.len(),
            checksum: dnode.checksum,
            compress: dnode.compress,
            slots: dnode.slots() as u8,
            has_spill: dnode.spill.is_some(),
            shape: None,
        }
    }

    /// The dnode that a raw stream describes, with no blocks and a bonus buffer of zeros.
    pub fn raw_dnode(&self) -> Result<dnode::Dnode, FormatError> {
        let impossible = || bad(format!("no dnode has the shape of object {}", self.id));
        let shape =
            self.shape.filter(|it| (1..=3).contains(&it.pointers)).ok_or_else(impossible)?;
        let dnode = dnode::Dnode {
            levels: shape.levels,
            bonus_type: self.bonus_type,
            checksum: self.checksum,
            compress: self.compress,
            extra_slots: self.slots - 1,
            max_block: shape.max_block,
            pointers: vec![Default::default(); shape.pointers.into()].into(),
            bonus: vec![0; self.bonus_length],
            ..dnode::Dnode::new(
                self.object_type,
                self.block_size,
                shape.indirect_shift,
                ObjectType::NONE,
                0,
            )
        };
        dnode.check_reach()?;
        let fits = Shape::of(&dnode) == shape && self.bonus_length <= shape.bonus_room;
        fits.then_some(dnode).ok_or_else(impossible)
    }

    fn decode(header: &Header) -> Result<Self, FormatError> {
        let object = Self {
            id: ObjectId(words::get(header, 1)),
            object_type: object_type(u32_at(header, 16))?,
            bonus_type: object_type(u32_at(header, 20))?,
            block_size: block_length(u32_at(header, 24).into())?,
            bonus_length: u32_at(header, 28) as usize,
            checksum: header[32],
            compress: header[33],
            slots: header[34].max(1),
            has_spill: header[35] & HAS_SPILL != 0,
            shape: (header[49] != 0).then(|| Shape {
                indirect_shift: header[48],
                levels: header[49],
                pointers: header[50],
                max_block: BlockId(words::get(header, 7)),
                bonus_room: u32_at(header, 36) as usize,
            }),
        };
        let size = usize::from(object.slots) * dnode::SLOT;
        let is_possible = object.object_type != ObjectType::NONE
            && size <= dnode::BLOCK_SIZE
            && object.shape.is_none_or(|it| (object.bonus_length..size).contains(&it.bonus_room))
            && object.bonus_length <= size - dnode::CORE_SIZE - 128
            && (object.checksum == 0 || ChecksumKind::from_id(object.checksum).is_some())
            && (object.compress == 0 || Compression::from_id(object.compress).is_some());
        match is_possible {
            true => Ok(object),
            false => Err(bad(format!("no dnode can describe object {}", object.id))),
        }
    }
}

impl Write {
    /// Which block of an object a raw stream's write is.
    pub fn sealed_block(&self, dnode: &dnode::Dnode) -> Result<BlockId, FormatError> {
        let block = BlockId(self.offset / dnode.block_size as u64);
        let is_block = matches!(self.encoding, Encoding::Sealed(..))
            && (self.object_type, self.length) == (dnode.object_type, dnode.block_size)
            && self.offset.is_multiple_of(self.length as u64)
            && block <= dnode.max_block;
        let wrong =
            || bad(format!("a write to object {} is not one of its sealed blocks", self.object));
        is_block.then_some(block).ok_or_else(wrong)
    }

    /// The bytes that a payload stands for. `out` is `self.length` long.
    pub fn expand(&self, payload: &[u8], out: &mut [u8]) -> Result<(), FormatError> {
        let (kind, stored) = match self.encoding {
            Encoding::Plain => (Compression::Off, payload),
            Encoding::Compressed(kind) => (kind, payload),
            Encoding::Sealed(..) => return Err(bad("it is not raw, yet has an encrypted block")),
            Encoding::Embedded(kind, length) => (kind, &payload[..length.min(payload.len())]),
        };
        crate::format::compress::decompress(kind, stored, out)
    }
}

impl Record {
    pub(super) fn is_begin(header: &Header) -> bool {
        u32_at(header, 0) == BEGIN
    }

    /// The record, and the length of its payload.
    pub(super) fn decode(header: &Header) -> Result<(Self, usize), FormatError> {
        let word = |at: usize| words::get(header, at / 8);
        let object = ObjectId(word(8));
        let (record, length) = match u32_at(header, 0) {
            BEGIN => match (Begin::decode(header)?, u32_at(header, 4) as usize) {
                (begin, length @ ..=MAX_DESCRIPTION) => (Self::Begin(begin), length),
                (_, length) => {
                    return Err(bad(format!("its description of {length} bytes is over 32M")));
                }
            },
            OBJECT => {
                let object = Object::decode(header)?;
                let padded = object.bonus_length.next_multiple_of(8);
                let length = object.shape.map_or(padded, |shape| shape.bonus_room);
                (Self::Object(object), length)
            }
            FREE_OBJECTS => (Self::FreeObjects { first: object, count: word(16) }, 0),
            WRITE => {
                let length = block_length(word(32))?;
                let (encoding, stored) = match header[50] {
                    0 => (Encoding::Plain, length),
                    id => match (
                        compression(id)?,
                        seal_at(header, 104, header[49])?,
                        block_length(word(96))?,
                    ) {
                        (Compression::Off, Some(_), stored) if stored != length => {
                            return Err(bad(format!("{length} bytes are stored as {stored}")));
                        }
                        (kind, Some(seal), stored) => (Encoding::Sealed(kind, seal), stored),
                        (kind, None, stored) => (Encoding::Compressed(kind), stored),
                    },
                };
                if stored > length {
                    return Err(bad(format!("{length} bytes are compressed to {stored}")));
                }
                let (object_type, offset) = (object_type(u32_at(header, 16))?, word(24));
                (Self::Write(Write { object, object_type, offset, length, encoding }), stored)
            }
            WRITE_EMBEDDED => {
                let (length, stored) = (block_length(word(24))?, u32_at(header, 52) as usize);
                if header[41] != 0 || u32_at(header, 48) as usize != length || stored > MAX_EMBEDDED
                {
                    return Err(bad("no pointer can embed a write that it holds"));
                }
                let encoding = Encoding::Embedded(compression(header[40])?, stored);
                let (object_type, offset) = (ObjectType::NONE, word(16));
                let write = Write { object, object_type, offset, length, encoding };
                (Self::Write(write), stored.next_multiple_of(8))
            }
            FREE => (Self::Free { object, offset: word(16), length: word(24) }, 0),
            SPILL => match (seal_at(header, 48, header[32])?, block_length(word(16))?) {
                (None, length) => (Self::Spill { object }, length),
                (Some(seal), length) => {
                    let encoding = Encoding::Sealed(compression(header[33])?, seal);
                    let object_type = object_type(u32_at(header, 84))?;
                    let write = Write { object, object_type, offset: 0, length, encoding };
                    (Self::SealedSpill(write), block_length(word(40))?)
                }
            },
            OBJECT_RANGE if word(16) == DNODES_PER_BLOCK && word(8).is_multiple_of(word(16)) => {
                let seal = seal_at(header, 32, header[68])?.unwrap_or_default();
                (Self::ObjectRange { first: object, seal }, 0)
            }
            END => (Self::End, 0),
            other => return Err(bad(format!("a record of type {other} has no place in it"))),
        };
        // The checksum runs over 32-bit words.
        match length.is_multiple_of(4) {
            true => Ok((record, length)),
            false => Err(bad(format!("a payload of {length} bytes is not made of words"))),
        }
    }
}

fn put_words(header: &mut Header, at: usize, values: &[u64]) {
    (at / 8..).zip(values).for_each(|(index, &value)| words::put(header, index, value));
}

fn put_halves(header: &mut Header, at: usize, values: &[u32]) {
    (at..).step_by(4).zip(values).for_each(|(at, value)| place(header, at, &value.to_le_bytes()));
}

/// Makes the headers of one stream, in order.
#[derive(Default)]
pub struct Encoder {
    /// The substream's snapshot, which each of its records names. None between substreams.
    snapshot: Option<Guid>,
    sums: Checksum,
}

impl Encoder {
    /// `known` is the payload's fletcher4, if the caller has it already.
    pub fn header(&mut self, record: &Record, payload: &[u8], known: Option<Checksum>) -> Header {
        let mut header = [0; HEADER_SIZE];
        let (guid, stored) = (self.snapshot.unwrap_or_default().0, payload.len() as u64);
        let kind = match *record {
            Record::Begin(ref begin) => {
                begin.encode(&mut header, payload.len());
                *self = Self { snapshot: Some(begin.to), sums: Checksum::default() };
                BEGIN
            }
            Record::Object(ref it) => {
                let [kind, bonus] = [it.object_type, it.bonus_type].map(|it| u32::from(it.0));
                let flags = if it.has_spill { HAS_SPILL } else { 0 };
                put_words(&mut header, 8, &[it.id.0, 0, 0, 0, guid]);
                put_halves(&mut header, 16, &[kind, bonus, it.block_size as u32]);
                put_halves(&mut header, 28, &[it.bonus_length as u32]);
                place(&mut header, 32, &[it.checksum, it.compress, it.slots, flags]);
                if let Some(Shape { indirect_shift, levels, pointers, max_block, bonus_room }) =
                    it.shape
                {
                    put_halves(&mut header, 36, &[bonus_room as u32]);
                    place(&mut header, 48, &[indirect_shift, levels, pointers]);
                    put_words(&mut header, 56, &[max_block.0]);
                }
                OBJECT
            }
            Record::FreeObjects { first, count } => {
                put_words(&mut header, 8, &[first.0, count, guid]);
                FREE_OBJECTS
            }
            Record::Write(Write { object, offset, length, encoding, object_type }) => {
                if let Encoding::Embedded(kind, stored) = encoding {
                    put_words(&mut header, 8, &[object.0, offset, length as u64, guid]);
                    put_halves(
                        &mut header,
                        40,
                        &[kind.id().into(), 0, length as u32, stored as u32],
                    );
                    WRITE_EMBEDDED
                } else {
                    let fields = [object.0, object_type.0.into(), offset, length as u64, guid];
                    put_words(&mut header, 8, &fields);
                    // The block's own checksum is only for deduplicated streams.
                    header[48] = ChecksumKind::Off.id();
                    if let Encoding::Compressed(kind) | Encoding::Sealed(kind, _) = encoding {
                        header[50] = kind.id();
                        put_words(&mut header, 96, &[stored]);
                    }
                    if let Encoding::Sealed(_, seal) = encoding {
                        place(&mut header, 104, &seal.to_bytes());
                    }
                    WRITE
                }
            }
            Record::Free { object, offset, length } => {
                put_words(&mut header, 8, &[object.0, offset, length, guid]);
                FREE
            }
            Record::Spill { object } => {
                put_words(&mut header, 8, &[object.0, stored, guid]);
                SPILL
            }
            Record::SealedSpill(Write { object, object_type, length, encoding, .. }) => {
                put_words(&mut header, 8, &[object.0, length as u64, guid, 0, stored]);
                if let Encoding::Sealed(kind, seal) = encoding {
                    header[33] = kind.id();
                    place(&mut header, 48, &seal.to_bytes());
                }
                put_halves(&mut header, 84, &[object_type.0.into()]);
                SPILL
            }
            Record::ObjectRange { first, seal } => {
                put_words(&mut header, 8, &[first.0, DNODES_PER_BLOCK, guid]);
                place(&mut header, 32, &seal.to_bytes());
                OBJECT_RANGE
            }
            Record::End => {
                put_words(&mut header, 8, &self.sums.0);
                put_words(&mut header, 40, &[guid]);
                END
            }
        };
        put_halves(&mut header, 0, &[kind]);
        self.sums = self.sums.continued(&header[..CHECKSUM_AT]);
        // A package's own records name no snapshot, and have no running checksum.
        if kind != BEGIN && guid != 0 {
            put_words(&mut header, CHECKSUM_AT, &self.sums.0);
        }
        self.sums = self.sums.continued(&header[CHECKSUM_AT..]);
        if !payload.is_empty() {
            let own = known.unwrap_or_else(|| fletcher4(payload));
            self.sums = self.sums.joined(own, payload.len());
        }
        if kind == END {
            *self = Self::default();
        }
        header
    }
}
