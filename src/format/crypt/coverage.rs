//! Which bytes a MAC covers, in the blocks that are partly left in the clear so that a pool can be
//! scrubbed, and its logs claimed, without a key.

use std::ops::Range;

use smallvec::SmallVec;
use zeroize::Zeroizing;

use super::{Cipher, Iv, Mac};
use crate::format::block_pointer::BlockPointer;
use crate::format::checksum::TRAILER_SIZE;
use crate::format::dnode::{self, CORE_SIZE, Extents, SLOT};
use crate::format::words::{self, array_at, u16_at};
use crate::format::{FormatError, zil};

/// A digest of the first `length` bytes of what is portable of each pointer in a block.
fn digest(block: &[u8], length: usize, adjust: impl Fn(&BlockPointer, &mut [u8; 32])) -> Mac {
    let mut covered = Vec::with_capacity(block.len() / 4);
    for pointer in block.chunks_exact(BlockPointer::SIZE).map(BlockPointer::from_bytes) {
        let mut portable = pointer.portable();
        adjust(&pointer, &mut portable);
        covered.extend_from_slice(&portable[..length]);
    }
    array_at(ring::digest::digest(&ring::digest::SHA512, &covered).as_ref(), 0)
}

/// The MAC in the pointer to an indirect block.
pub fn indirect_mac(block: &[u8]) -> Mac {
    digest(block, 32, |_, _| {})
}

/// Also accepts the MAC of key version 0, so that such a dataset can still be scrubbed and destroyed.
pub fn is_indirect_mac(block: &[u8], mac: &Mac) -> bool {
    let version_0 = |pointer: &BlockPointer, portable: &mut [u8; 32]| {
        words::put(portable, 0, pointer.properties_in_version_0());
    };
    indirect_mac(block) == *mac || digest(block, 24, version_0) == *mac
}

/// Adds what is portable of the dnode that starts `bytes`, but for its bonus buffer. Returns the
/// room for that buffer, and the dnode's size.
pub(super) fn add_dnode(
    bytes: &[u8],
    out: &mut Vec<u8>,
) -> Result<(Range<usize>, usize), FormatError> {
    let extents = Extents::of(bytes)?;
    let (bonus, size) =
        extents.map_or((CORE_SIZE..SLOT, SLOT), |it| (it.bonus_start..it.bonus_limit, it.size));
    let mut core: [u8; CORE_SIZE] = array_at(bytes, 0);
    core[dnode::FLAGS_AT] &= dnode::HAS_SPILL;
    core[dnode::USED_AT..][..8].fill(0);
    out.extend(core);
    for pointers in [&bytes[CORE_SIZE..bonus.start], &bytes[bonus.end..size]] {
        for pointer in pointers.chunks(BlockPointer::SIZE) {
            out.extend(BlockPointer::from_bytes(pointer).portable());
        }
    }
    Ok((bonus, size))
}

/// A block, divided into what is only authenticated and what is encrypted.
#[derive(Default)]
pub struct Coverage {
    clear: Vec<u8>,
    /// Together they are one message.
    hidden: SmallVec<[Range<usize>; 4]>,
}

impl Coverage {
    pub fn of_dnodes(block: &[u8]) -> Result<Self, FormatError> {
        let mut coverage = Self { clear: Vec::with_capacity(block.len()), ..Self::default() };
        let mut at = 0;
        while let Some(bytes) = block.get(at..).filter(|rest| !rest.is_empty()) {
            let (bonus, size) = add_dnode(bytes, &mut coverage.clear)?;
            let is_hidden = Extents::of(bytes)?.is_some_and(|it| it.bonus_type.is_encrypted());
            if is_hidden && u16_at(bytes, dnode::BONUS_LENGTH_AT) != 0 {
                coverage.hidden.push(at + bonus.start..at + bonus.end);
            } else {
                coverage.clear.extend(&bytes[bonus]);
            }
            at += size;
        }
        Ok(coverage)
    }

    pub fn of_log(block: &[u8]) -> Result<Self, FormatError> {
        let bad = || FormatError::new("log block", "its records do not fit in it");
        let used = usize::try_from(words::get(block, zil::USED_WORD)).map_err(|_| bad())?;
        let block = block.get(..used).filter(|_| used >= zil::CHAIN_HEADER).ok_or_else(bad)?;
        let clear = block[..zil::CHAIN_HEADER - TRAILER_SIZE].to_vec();
        let (mut coverage, mut at) = (Self { clear, ..Self::default() }, zil::CHAIN_HEADER);
        while at < used {
            let [kind, size] = [0, 1].map(|index| words::get(&block[at..], index));
            let size = usize::try_from(size).ok().filter(|&size| size <= used - at);
            let size = size.ok_or_else(bad)?;
            let pointers = zil::pointers_in(kind, size);
            if pointers.start < zil::RECORD_HEADER || pointers.start.max(pointers.end) > size {
                return Err(bad());
            }
            coverage.clear.extend(&block[at..at + zil::RECORD_HEADER]);
            coverage.clear.extend(&block[at + pointers.start..at + pointers.end]);
            coverage.hidden.push(at + zil::RECORD_HEADER..at + pointers.start);
            coverage.hidden.push(at + pointers.end..at + size);
            at += size;
        }
        Ok(coverage)
    }

    fn gather(&self, block: &[u8]) -> Zeroizing<Vec<u8>> {
        let mut message = Vec::with_capacity(self.hidden.iter().map(Range::len).sum());
        self.hidden.iter().for_each(|part| message.extend_from_slice(&block[part.clone()]));
        message.into()
    }

    fn transform<T>(&self, block: &mut [u8], apply: impl FnOnce(&mut [u8]) -> T) -> T {
        let mut message = self.gather(block);
        let (output, mut rest) = (apply(&mut message), &message[..]);
        for part in &self.hidden {
            let own;
            (own, rest) = rest.split_at(part.len());
            block[part.clone()].copy_from_slice(own);
        }
        output
    }

    pub fn seal(&self, cipher: &Cipher, iv: &Iv, block: &mut [u8]) -> Mac {
        self.transform(block, |message| cipher.seal(iv, &self.clear, message))
    }

    #[must_use]
    pub fn open(&self, cipher: &Cipher, iv: &Iv, block: &mut [u8], mac: &Mac) -> bool {
        self.transform(block, |message| cipher.open(iv, &self.clear, message, mac))
    }

    /// Whether one MAC fits both of two blocks of dnodes, as they are stored.
    pub fn are_alike(one: &[u8], other: &[u8]) -> Result<bool, FormatError> {
        let (of_one, of_other) = (Self::of_dnodes(one)?, Self::of_dnodes(other)?);
        Ok(of_one.clear == of_other.clear && of_one.gather(one) == of_other.gather(other))
    }
}
