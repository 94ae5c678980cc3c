//! The intent log: its header, its chain of blocks and their records.
//!
//! A block is allocated before it is written, so its pointer holds a verifier in place of a
//! checksum: two random words, the objset and a sequence number. The log ends at the first block
//! that fails its embedded checksum or does not name a successor with the next sequence number.
//!
//! Log blocks are decoded in the byte order of their checksum trailer, because only the records tell which
//! bytes are user data and must not be swapped.
//!
//! | Byte | A block (`zil_chain_t`) | Byte | A record (`lr_t`) |
//! |---|---|---|---|
//! | 8 | `zc_next_blk` | 0 | `lrc_txtype`, `lrc_reclen`, `lrc_txg`, `lrc_seq` |
//! | 136 | `zc_nused` | 32 | `lr_foid`, `lr_offset`, `lr_length` (`lr_write_t`, `lr_truncate_t`) |
//! | 144 | `zc_eck` | 64 | `lr_blkptr` (`lr_write_t`) |
//! | 184 | Records | 192 | The data of a copied write |
//!
//! `lr_clone_range_t` has `lr_blksz` at byte 56, `lr_nbps` at 64, and its pointers from 72 on.
//!
//! A volume's log has `TX_WRITE`, `TX_TRUNCATE` and `TX_CLONE_RANGE` records.

use super::block_pointer::BlockPointer;
use super::checksum::{self, Checksum, ChecksumKind};
use super::crypt::Mac;
use super::words::{self, place, record};
use super::{FormatError, ObjectId, Txg};

/// A header flag: the log holds records that were claimed but not replayed.
pub const REPLAY_NEEDED: u64 = 1;
/// A header flag: `claim_record_sequence` is set.
pub const CLAIM_SEQUENCE_VALID: u64 = 2;

/// The bytes of a block that are not records: the next pointer, the length used and the checksum.
pub const CHAIN_HEADER: usize = 184;
/// A write record without its data.
pub const WRITE_HEADER: usize = 192;
pub const TRUNCATE_SIZE: usize = 56;
pub const MIN_BLOCK: usize = 4096;
pub const MAX_BLOCK: usize = 131_072;

// In the chain header.
const NEXT_AT: usize = 8;
pub(super) const USED_WORD: usize = 17;

pub(super) const RECORD_HEADER: usize = 32;
const WRITE_POINTER_AT: usize = 64;
const CLONE_BLOCK_SIZE_AT: usize = 56;
const CLONE_COUNT_AT: usize = 64;
const CLONE_HEADER: usize = 72;
const WRITE: u64 = 9;
const TRUNCATE: u64 = 10;
const CLONE_RANGE: u64 = 24;
const CASE_INSENSITIVE: u64 = 1 << 63;

record! {
    #[doc(alias = "zil_header_t")]
    pub struct ZilHeader {
        /// The txg in which an import claimed the log's blocks, or zero.
        #[doc(alias = "zh_claim_txg")]
        pub claim_txg: Txg,
        /// The last record replayed.
        #[doc(alias = "zh_replay_seq")]
        pub replay_sequence: u64,
        #[doc(alias = "zh_log")]
        pub log: BlockPointer,
        #[doc(alias = "zh_claim_blk_seq")]
        pub claim_block_sequence: u64,
        #[doc(alias = "zh_flags")]
        pub flags: u64,
        #[doc(alias = "zh_claim_lr_seq")]
        pub claim_record_sequence: u64,
        pub pad: [u64; 3],
    }
}

impl ZilHeader {
    /// Whether the log's claim is known to have read past the record `sequence`.
    pub fn has_records_after(&self, sequence: u64) -> bool {
        self.flags & CLAIM_SEQUENCE_VALID != 0 && sequence < self.claim_record_sequence
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[doc(alias = "lr_t")]
pub struct Record<'a> {
    #[doc(alias = "lrc_txg")]
    pub txg: Txg,
    #[doc(alias = "lrc_seq")]
    pub sequence: u64,
    pub body: Body<'a>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body<'a> {
    /// A write whose data is in the record.
    Copied {
        object: ObjectId,
        offset: u64,
        data: &'a [u8],
    },
    /// A write whose data is the whole block at `pointer`, which may be a hole.
    /// In an encrypted log only the pointer can be read, and the other fields are zero.
    Indirect {
        object: ObjectId,
        offset: u64,
        length: u64,
        pointer: BlockPointer,
    },
    Truncate {
        object: ObjectId,
        offset: u64,
        length: u64,
    },
    /// Block cloning: from `offset` on, the blocks are those at `pointers`, which may be holes.
    /// In an encrypted log only the pointers can be read, and the other fields are zero.
    CloneRange {
        object: ObjectId,
        offset: u64,
        length: u64,
        block_size: u64,
        pointers: Vec<BlockPointer>,
    },
    /// Any other record, or one whose fields are encrypted. Only its kind is kept.
    Other {
        kind: u64,
    },
}

impl Body<'_> {
    /// A clone as one write for each block, if its blocks have that size. Any other record as it is.
    pub fn into_writes(self, size: u64) -> impl Iterator<Item = Self> {
        let (other, object, start, pointers) = match self {
            Self::CloneRange { object, offset, block_size, pointers, .. }
                if block_size == size && offset.is_multiple_of(size) =>
            {
                (None, object, offset, pointers)
            }
            other => (Some(other), ObjectId::NONE, 0, Vec::new()),
        };
        other.into_iter().chain((0..).zip(pointers).map(move |(index, pointer)| {
            let offset = start.saturating_add(index * size);
            Self::Indirect { object, offset, length: size, pointer }
        }))
    }
}

impl Record<'_> {
    /// Bytes in a log block, a multiple of 8.
    pub fn size(&self) -> usize {
        match self.body {
            Body::Copied { data, .. } => WRITE_HEADER + data.len().next_multiple_of(8),
            Body::Indirect { .. } => WRITE_HEADER,
            Body::Truncate { .. } => TRUNCATE_SIZE,
            Body::CloneRange { ref pointers, .. } => {
                CLONE_HEADER + pointers.len() * BlockPointer::SIZE
            }
            Body::Other { .. } => RECORD_HEADER,
        }
    }

    /// Overwrites the first `size()` bytes of `out`.
    pub fn encode(&self, out: &mut [u8]) {
        let size = self.size();
        let out = &mut out[..size];
        out[..size.min(WRITE_HEADER)].fill(0);
        let (kind, range) = match self.body {
            Body::Copied { object, offset, data } => {
                place(out, WRITE_HEADER, data);
                out[WRITE_HEADER + data.len()..].fill(0);
                (WRITE, Some([object.0, offset, data.len() as u64]))
            }
            Body::Indirect { object, offset, length, pointer } => {
                pointer.write_to(&mut out[WRITE_POINTER_AT..]);
                (WRITE, Some([object.0, offset, length]))
            }
            Body::Truncate { object, offset, length } => {
                (TRUNCATE, Some([object.0, offset, length]))
            }
            Body::CloneRange { object, offset, length, block_size, ref pointers } => {
                words::put(out, CLONE_BLOCK_SIZE_AT / 8, block_size);
                words::put(out, CLONE_COUNT_AT / 8, pointers.len() as u64);
                let places = out[CLONE_HEADER..].chunks_mut(BlockPointer::SIZE);
                pointers.iter().zip(places).for_each(|(pointer, out)| pointer.write_to(out));
                (CLONE_RANGE, Some([object.0, offset, length]))
            }
            Body::Other { kind } => (kind, None),
        };
        let header = [kind, size as u64, self.txg.0, self.sequence];
        for (index, word) in header.into_iter().chain(range.into_iter().flatten()).enumerate() {
            words::put(out, index, word);
        }
    }
}

/// Finishes a block whose records fill `block[CHAIN_HEADER..used]`.
///
/// Only `used` rounded up to `MIN_BLOCK` is checksummed, and only that much needs writing.
pub fn finish_block(block: &mut [u8], used: usize, this: &BlockPointer, next: &BlockPointer) {
    assert!(used >= CHAIN_HEADER, "the length used includes the chain header");
    let written = &mut block[..used.next_multiple_of(MIN_BLOCK)];
    written[..CHAIN_HEADER].fill(0);
    written[used..].fill(0);
    next.write_to(&mut written[NEXT_AT..]);
    words::put(written, USED_WORD, used as u64);
    checksum::embed_checksum(ChecksumKind::Zilog2, written, this.checksum());
}

/// The part of a record that stays in the clear beside its header, so that it can be claimed.
pub(super) fn pointers_in(kind: u64, size: usize) -> std::ops::Range<usize> {
    match kind {
        WRITE => WRITE_POINTER_AT..WRITE_HEADER,
        CLONE_RANGE => CLONE_COUNT_AT..size,
        _ => size..size,
    }
}

/// Checksums a finished block anew, once it has been encrypted.
pub fn embed_mac(block: &mut [u8], this: &BlockPointer, mac: Mac) {
    checksum::embed_checksum(ChecksumKind::Zilog2, block, this.checksum());
    checksum::halve_embedded(ChecksumKind::Zilog2, block, &mac);
}

pub fn embedded_mac(block: &[u8]) -> Mac {
    words::array_at(block, CHAIN_HEADER - size_of::<Mac>())
}

/// The verifier of the block that follows the one at `pointer`.
pub fn successor_verifier(pointer: &BlockPointer) -> Checksum {
    let Checksum([first, second, objset, sequence]) = pointer.checksum();
    Checksum([first, second, objset, sequence.wrapping_add(1)])
}

/// The next pointer and the records of a verified block, or `None` if the log ends before it.
/// An error is the last item.
pub fn decode_block<'a>(
    block: &'a [u8],
    this: &BlockPointer,
) -> Option<(BlockPointer, impl Iterator<Item = Result<Record<'a>, FormatError>> + use<'a>)> {
    let block = &block[..block.len().min(this.lsize())];
    // Early versions put the chain at the end, and did not count it as used.
    let (chain, area, start) = if this.checksum_kind().ok()? == ChecksumKind::Zilog2 {
        (block.get(..CHAIN_HEADER)?, block, CHAIN_HEADER)
    } else {
        let (area, chain) = block.split_at(block.len().checked_sub(CHAIN_HEADER)?);
        (chain, area, 0)
    };
    let reader = Reader {
        big_endian: checksum::is_big_endian_trailer(chain, CHAIN_HEADER),
        encrypted: this.uses_crypt(),
    };
    let next = reader.pointer(&chain[NEXT_AT..]);
    if next.checksum() != successor_verifier(this) {
        return None;
    }
    let mut rest = area.get(start..usize::try_from(reader.word(chain, USED_WORD)).ok()?)?;
    let records = std::iter::from_fn(move || {
        let record = (!rest.is_empty()).then(|| reader.take_record(&mut rest))?;
        if record.is_err() {
            rest = &[];
        }
        Some(record)
    });
    Some((next, records))
}

#[derive(Clone, Copy)]
struct Reader {
    big_endian: bool,
    encrypted: bool,
}

impl Reader {
    fn word(self, bytes: &[u8], index: usize) -> u64 {
        let word = words::get(bytes, index);
        if self.big_endian { word.swap_bytes() } else { word }
    }

    fn pointer(self, bytes: &[u8]) -> BlockPointer {
        BlockPointer(std::array::from_fn(|index| self.word(bytes, index)))
    }

    fn take_record<'a>(self, rest: &mut &'a [u8]) -> Result<Record<'a>, FormatError> {
        let [kind, size, txg, sequence] = std::array::from_fn(|index| self.word(rest, index));
        let kind = kind & !CASE_INSENSITIVE;
        let least = match kind {
            WRITE => WRITE_HEADER,
            TRUNCATE => TRUNCATE_SIZE,
            CLONE_RANGE => CLONE_HEADER,
            _ => RECORD_HEADER,
        };
        let bytes = (usize::try_from(size).ok().filter(|&size| size >= least))
            .and_then(|size| rest.split_off(..size))
            .ok_or_else(|| bad(format!("impossible length {size} for kind {kind}")))?;
        Ok(Record { txg: Txg(txg), sequence, body: self.body(kind, bytes)? })
    }

    fn body(self, kind: u64, bytes: &[u8]) -> Result<Body<'_>, FormatError> {
        let [object, offset, length] = if self.encrypted {
            [0; 3]
        } else {
            std::array::from_fn(|index| self.word(&bytes[RECORD_HEADER..], index))
        };
        let object = ObjectId(object);
        Ok(match kind {
            WRITE if bytes.len() == WRITE_HEADER => {
                let pointer = self.pointer(&bytes[WRITE_POINTER_AT..]);
                Body::Indirect { object, offset, length, pointer }
            }
            WRITE if !self.encrypted => {
                let data = (usize::try_from(length).ok())
                    .and_then(|length| bytes[WRITE_HEADER..].get(..length))
                    .ok_or_else(|| bad(format!("it lacks the {length} bytes that it writes")))?;
                Body::Copied { object, offset, data }
            }
            TRUNCATE if !self.encrypted => Body::Truncate { object, offset, length },
            CLONE_RANGE => {
                let count = self.word(bytes, CLONE_COUNT_AT / 8);
                let places = bytes[CLONE_HEADER..].chunks_exact(BlockPointer::SIZE);
                if count > places.len() as u64 {
                    return Err(bad(format!("it lacks the {count} pointers that it clones")));
                }
                let pointers = places.take(count as usize).map(|at| self.pointer(at)).collect();
                let block_size =
                    if self.encrypted { 0 } else { self.word(bytes, CLONE_BLOCK_SIZE_AT / 8) };
                Body::CloneRange { object, offset, length, block_size, pointers }
            }
            kind => Body::Other { kind },
        })
    }
}

fn bad(reason: String) -> FormatError {
    FormatError::new("log record", reason)
}

#[cfg(test)]
mod tests;
