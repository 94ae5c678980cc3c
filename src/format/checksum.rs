//! Block checksums, both those kept in a block pointer and those embedded in the block.
//!
//! An embedded checksum (`zio_eck_t`) is a trailer of five words: `zec_magic`, which tells the
//! byte order of the writer, and `zec_cksum`. The checksum is taken while `zec_cksum` holds a
//! *verifier*, which ties the block to its place, and then replaces the verifier.

mod edonr;
mod fletcher;
mod skein;
#[cfg(test)]
mod tests;
pub(super) mod timing;

use sha2::{Digest, Sha256, Sha512_256};

pub use fletcher::fletcher4;
#[cfg(any(test, feature = "bench"))]
pub use fletcher::fletcher4_variants;

const ZEC_MAGIC: u64 = 0x0210_da7a_b10c_7a11;
const MAGIC_SIZE: usize = 8;
/// The bytes that an embedded checksum takes from its block.
pub const TRAILER_SIZE: usize = 40;

/// Where a log block's chain header keeps its count of used bytes, and its trailer.
const CHAIN_USED_OFFSET: usize = 136;
const CHAIN_TRAILER_OFFSET: usize = 144;
const LOG_BLOCK_UNIT: usize = 4096;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[doc(alias = "zio_cksum_t")]
pub struct Checksum(pub [u64; 4]);

/// The pool's secret, which keys the salted checksums.
pub type Salt = [u8; 32];

impl Checksum {
    pub fn complement(self) -> Self {
        Self(self.0.map(|word| !word))
    }

    /// The half that a protected block keeps beside its MAC, followed by zeros. All of a weak
    /// checksum is folded into it.
    pub fn halved(self, kind: ChecksumKind) -> Self {
        use ChecksumKind::*;
        let [a, b, c, d] = self.0;
        let is_strong = matches!(kind, Sha256 | Sha512 | Skein | Blake3);
        Self(if is_strong { [a, b, 0, 0] } else { [a ^ c, b ^ d, 0, 0] })
    }

    fn from_bytes(bytes: &[u8; 32], big_endian: bool) -> Self {
        let words = bytes.as_chunks().0;
        Self(std::array::from_fn(|index| word(words[index], big_endian)))
    }

    fn to_bytes(self, big_endian: bool) -> [u8; 32] {
        let mut bytes = [0; 32];
        for (place, word) in bytes.as_chunks_mut().0.iter_mut().zip(self.0) {
            *place = if big_endian { word.to_be_bytes() } else { word.to_le_bytes() };
        }
        bytes
    }
}

fn word(bytes: [u8; 8], big_endian: bool) -> u64 {
    if big_endian { u64::from_be_bytes(bytes) } else { u64::from_le_bytes(bytes) }
}

/// A checksum function, numbered as in a block pointer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(u8)]
#[doc(alias = "zio_checksum")]
pub enum ChecksumKind {
    Off = 2,
    Label = 3,
    GangHeader = 4,
    Zilog = 5,
    Fletcher2 = 6,
    Fletcher4 = 7,
    Sha256 = 8,
    Zilog2 = 9,
    NoParity = 10,
    Sha512 = 11,
    Skein = 12,
    Edonr = 13,
    Blake3 = 14,
}

impl ChecksumKind {
    /// Ids 0 and 1 (`inherit` and `on`) are property values and name no function.
    pub fn from_id(id: u8) -> Option<Self> {
        Some(match id {
            2 => Self::Off,
            3 => Self::Label,
            4 => Self::GangHeader,
            5 => Self::Zilog,
            6 => Self::Fletcher2,
            7 => Self::Fletcher4,
            8 => Self::Sha256,
            9 => Self::Zilog2,
            10 => Self::NoParity,
            11 => Self::Sha512,
            12 => Self::Skein,
            13 => Self::Edonr,
            14 => Self::Blake3,
            _ => return None,
        })
    }

    pub fn id(self) -> u8 {
        self as u8
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Off => "off",
            Self::Label => "label",
            Self::GangHeader => "gang_header",
            Self::Zilog => "zilog",
            Self::Fletcher2 => "fletcher2",
            Self::Fletcher4 => "fletcher4",
            Self::Sha256 => "sha256",
            Self::Zilog2 => "zilog2",
            Self::NoParity => "noparity",
            Self::Sha512 => "sha512",
            Self::Skein => "skein",
            Self::Edonr => "edonr",
            Self::Blake3 => "blake3",
        }
    }

    /// Whether it is one of those that a dedup table can go by.
    pub fn is_cryptographic(self) -> bool {
        matches!(self, Self::Sha256 | Self::Sha512 | Self::Skein | Self::Edonr | Self::Blake3)
    }

    /// Whether the checksum is embedded in the block.
    pub fn is_embedded(self) -> bool {
        matches!(self, Self::Label | Self::GangHeader | Self::Zilog | Self::Zilog2)
    }
}

/// The checksum that a block pointer holds for `data`, which was written big-endian if
/// `byteswap`. Kinds that are off give zeros.
pub fn compute(kind: ChecksumKind, data: &[u8], salt: &Salt, byteswap: bool) -> Checksum {
    use ChecksumKind::*;
    let in_order = |digest: u64| word(digest.to_le_bytes(), byteswap);
    match kind {
        Off | NoParity => Checksum::default(),
        Fletcher2 | Zilog => fletcher::fletcher2(&[data], byteswap),
        Fletcher4 | Zilog2 if byteswap => fletcher::fletcher4_scalar(&[data], true),
        Fletcher4 | Zilog2 => fletcher4(data),
        Sha256 | Label | GangHeader => sha256(&[data]),
        // These are stored as plain bytes, so their words follow the writer's order.
        Sha512 => Checksum::from_bytes(&Sha512_256::digest(data).into(), byteswap),
        Skein => Checksum(skein::keyed_hash(salt, data).map(in_order)),
        Edonr => Checksum(edonr::salted_hash(salt, data).map(in_order)),
        Blake3 => Checksum::from_bytes(blake3::keyed_hash(salt, data).as_bytes(), byteswap),
    }
}

/// Whether the trailer that ends at byte `end` was written by a big-endian host.
pub(super) fn is_big_endian_trailer(bytes: &[u8], end: usize) -> bool {
    super::words::get(bytes, (end - TRAILER_SIZE) / 8) == ZEC_MAGIC.swap_bytes()
}

fn sha256(parts: &[&[u8]]) -> Checksum {
    let mut hasher = Sha256::new();
    for part in parts {
        hasher.update(part);
    }
    Checksum::from_bytes(&hasher.finalize().into(), true)
}

fn trailer_offset(kind: ChecksumKind, block: &[u8]) -> Option<usize> {
    match kind {
        ChecksumKind::Zilog2 => Some(CHAIN_TRAILER_OFFSET),
        _ if kind.is_embedded() => block.len().checked_sub(TRAILER_SIZE),
        _ => None,
    }
}

/// How much of `block` its embedded checksum covers. The trailer always lies within that.
fn covered(kind: ChecksumKind, block: &[u8], big_endian: bool) -> Option<usize> {
    if kind != ChecksumKind::Zilog2 {
        return Some(block.len());
    }
    let used = word(*block.get(CHAIN_USED_OFFSET..)?.first_chunk()?, big_endian);
    let covered = usize::try_from(used).ok()?.checked_next_multiple_of(LOG_BLOCK_UNIT)?;
    (1..=block.len()).contains(&covered).then_some(covered)
}

/// Writes the block's own checksum into it.
///
/// # Panics
/// If `kind` is not embedded, or the block is shorter than its trailer or than its chain
/// header says.
pub fn embed_checksum(kind: ChecksumKind, block: &mut [u8], verifier: Checksum) {
    let offset = trailer_offset(kind, block).expect("the block has room for a trailer");
    let covered = covered(kind, block, false).expect("a log block holds its used bytes");
    let words = offset + MAGIC_SIZE..offset + TRAILER_SIZE;
    block[offset..words.start].copy_from_slice(&ZEC_MAGIC.to_le_bytes());
    block[words.clone()].copy_from_slice(&verifier.to_bytes(false));
    let checksum = compute(kind, &block[..covered], &Salt::default(), false);
    block[words].copy_from_slice(&checksum.to_bytes(false));
}

/// Replaces the checksum that [`embed_checksum`] has written by its half and `mac`.
pub fn halve_embedded(kind: ChecksumKind, block: &mut [u8], mac: &[u8; 16]) {
    let at = trailer_offset(kind, block).expect("the block has a trailer") + MAGIC_SIZE;
    let whole = Checksum::from_bytes(&super::words::array_at(block, at), false);
    block[at..][..32].copy_from_slice(&whole.halved(kind).to_bytes(false));
    block[at + 16..][..16].copy_from_slice(mac);
}

/// As [`verify_embedded`], for a checksum that has been halved.
pub fn verify_halved(kind: ChecksumKind, block: &[u8], verifier: Checksum) -> bool {
    stored_and_actual(kind, block, verifier)
        .is_some_and(|(stored, actual)| stored.0[..2] == actual.halved(kind).0[..2])
}

/// Whether the block, in either byte order, was checksummed with `verifier` and is intact.
pub fn verify_embedded(kind: ChecksumKind, block: &[u8], verifier: Checksum) -> bool {
    stored_and_actual(kind, block, verifier).is_some_and(|(stored, actual)| stored == actual)
}

fn stored_and_actual(
    kind: ChecksumKind,
    block: &[u8],
    verifier: Checksum,
) -> Option<(Checksum, Checksum)> {
    let offset = trailer_offset(kind, block)?;
    let magic = *block.get(offset..)?.first_chunk()?;
    let big_endian = [false, true].into_iter().find(|&order| word(magic, order) == ZEC_MAGIC)?;
    let covered = &block[..covered(kind, block, big_endian)?];
    let (before, rest) = covered.split_at_checked(offset + MAGIC_SIZE)?;
    let (stored, after) = rest.split_first_chunk()?;
    let parts = [before, &verifier.to_bytes(big_endian), after];
    let actual = match kind {
        ChecksumKind::Zilog => fletcher::fletcher2(&parts, big_endian),
        ChecksumKind::Zilog2 => fletcher::fletcher4_scalar(&parts, big_endian),
        _ => sha256(&parts),
    };
    Some((Checksum::from_bytes(stored, big_endian), actual))
}
