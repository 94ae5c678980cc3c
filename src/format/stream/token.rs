//! Resume tokens: where an interrupted receive stopped, in a word that a sender can be given.
//!
//! A token is `1-CHECKSUM-LENGTH-DATA`, all in hex. The data is an nvlist of that length, packed
//! and then compressed with zlib. The checksum is the first word of the data's fletcher4.

use std::fmt::{self, Write};

use super::feature;
use crate::format::checksum::fletcher4;
use crate::format::compress::{Compression, compress, decompress};
use crate::format::nvlist::{NvList, Value};
use crate::format::{FormatError, Guid, ObjectId};

const ZLIB: Compression = Compression::Gzip(6);
const MAX_LENGTH: usize = 64 << 10;
const FEATURES: [(&str, u64); 4] = [
    ("largeblockok", feature::LARGE_BLOCKS),
    ("embedok", feature::EMBEDDED),
    ("compressok", feature::COMPRESSED),
    ("rawok", feature::RAW),
];

/// The last write that a receiver has. A resumed stream begins with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    pub object: ObjectId,
    pub offset: u64,
}

impl Position {
    pub const START: Self = Self { object: ObjectId(1), offset: 0 };

    /// The payload of a resumed stream's BEGIN record.
    pub fn to_list(self) -> NvList {
        let list = NvList::new().with("resume_object", self.object.0);
        list.with("resume_offset", self.offset)
    }

    pub fn decode(payload: &[u8]) -> Result<Self, FormatError> {
        let list = NvList::decode(payload)?;
        let object = ObjectId(list.need_u64("resume_object")?);
        Ok(Self { object, offset: list.need_u64("resume_offset")? })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Token {
    pub from: Option<Guid>,
    pub position: Position,
    /// Of the stream, up to the position.
    pub bytes: u64,
    pub to: Guid,
    /// The snapshot's name on the sender, when the stream was made.
    pub name: String,
    /// Those that the resumed stream must have too.
    pub features: u64,
}

fn corrupt(reason: &str) -> FormatError {
    FormatError::new("resume token", format!("it is corrupt ({reason})"))
}

impl Token {
    pub fn to_list(&self) -> NvList {
        let mut list = NvList::new();
        self.from.into_iter().for_each(|from| list.set("fromguid", from.0));
        list.set("object", self.position.object.0);
        list.set("offset", self.position.offset);
        list.set("bytes", self.bytes);
        list.set("toguid", self.to.0);
        list.set("toname", &*self.name);
        for (name, _) in FEATURES.iter().filter(|(_, bit)| self.features & bit != 0) {
            list.set(name, Value::Flag);
        }
        list
    }

    pub fn parse(text: &str) -> Result<Self, FormatError> {
        let number = |part: &str| u64::from_str_radix(part, 16).ok();
        let ["1", checksum, length, data] = text.split('-').collect::<Vec<_>>()[..] else {
            return Err(corrupt("invalid format"));
        };
        let pairs = data.as_bytes().chunks(2).map(|pair| number(str::from_utf8(pair).ok()?));
        let data: Option<Vec<u8>> = pairs.map(|byte| Some(byte? as u8)).collect();
        let data = data.ok_or_else(|| corrupt("payload is not hex-encoded"))?;
        if number(checksum) != Some(fletcher4(&data).0[0]) {
            return Err(corrupt("incorrect checksum"));
        }
        let length = number(length).filter(|&length| length <= MAX_LENGTH as u64);
        let mut packed = vec![0; length.ok_or_else(|| corrupt("invalid length"))? as usize];
        decompress(ZLIB, &data, &mut packed).map_err(|_| corrupt("decompression failed"))?;
        let list = NvList::decode(&packed)?;
        let is_redacted = list.has("redact_snaps") || list.has("book_redact_snaps");
        let features = FEATURES.iter().filter(|(name, _)| list.has(name)).map(|(_, bit)| bit);
        Ok(Self {
            from: list.u64("fromguid").filter(|&guid| guid != 0).map(Guid),
            position: Position {
                object: ObjectId(list.need_u64("object")?),
                offset: list.need_u64("offset")?,
            },
            bytes: list.need_u64("bytes")?,
            to: Guid(list.need_u64("toguid")?),
            name: list.need_string("toname")?.into(),
            features: features.sum::<u64>() | if is_redacted { feature::REDACTED } else { 0 },
        })
    }
}

impl fmt::Display for Token {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let packed = self.to_list().encode_native();
        let mut data = vec![0; 2 * packed.len()];
        let length = compress(ZLIB, &packed, &mut data, usize::MAX).ok_or(fmt::Error)?;
        let mut hex = String::new();
        data[..length].iter().try_for_each(|byte| write!(hex, "{byte:02x}"))?;
        write!(out, "1-{:x}-{:x}-{hex}", fletcher4(&data[..length]).0[0], packed.len())
    }
}
