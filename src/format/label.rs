//! The four labels of a member disk: two at its start and two at its end.
//!
//! ```text
//! | label 0 | label 1 | boot area | allocatable space ... | label 2 | label 3 |
//! 0        256K      512K        4M
//! ```
//!
//! | KiB | `vdev_label_t` | Holds |
//! |---|---|---|
//! | 0 | `vl_pad1` | Nothing |
//! | 8 | `vl_be` | The boot environment block (`vdev_boot_envblock_t`) |
//! | 16 | `vl_vdev_phys` | The config, as an XDR nvlist (`vdev_phys_t`) |
//! | 128 | `vl_uberblock` | The ring of uberblocks |
//!
//! The boot environment, the config and each slot of the ring end in an embedded checksum, whose
//! verifier is their offset on the disk.

use super::checksum::{self, Checksum, ChecksumKind, TRAILER_SIZE};
use super::nvlist::NvList;
use super::{DiskOffset, FormatError};

pub const LABEL_SIZE: u64 = 256 << 10;
pub const LABELS: usize = 4;
/// Where allocatable space begins, after two labels and the boot area.
pub const DATA_START: u64 = 4 << 20;
pub const OVERHEAD: u64 = DATA_START + 2 * LABEL_SIZE;
pub const MIN_DISK_SIZE: u64 = 64 << 20;

pub const BOOT_OFFSET: u64 = 8 << 10;
pub const BOOT_SIZE: usize = 8 << 10;
pub const CONFIG_OFFSET: u64 = BOOT_OFFSET + BOOT_SIZE as u64;
pub const CONFIG_SIZE: usize = 112 << 10;
pub const RING_OFFSET: u64 = CONFIG_OFFSET + CONFIG_SIZE as u64;
pub const RING_SIZE: usize = 128 << 10;

/// Whatever follows the last whole label's worth of a disk is unused.
fn aligned_size(disk_size: u64) -> u64 {
    disk_size - disk_size % LABEL_SIZE
}

/// The allocatable bytes of a disk: those from `DATA_START` up to its third label.
pub fn usable_size(disk_size: u64) -> u64 {
    aligned_size(disk_size).saturating_sub(OVERHEAD)
}

pub fn label_offset(disk_size: u64, label: usize) -> DiskOffset {
    if label < LABELS / 2 {
        DiskOffset(label as u64 * LABEL_SIZE)
    } else {
        DiskOffset(aligned_size(disk_size)) - (LABELS - label) as u64 * LABEL_SIZE
    }
}

/// The size of one place in the uberblock ring: a sector, but from 1 to 8 KiB.
pub fn slot_size(ashift: u8) -> usize {
    1 << ashift.clamp(10, 13)
}

pub fn verifier(at: DiskOffset) -> Checksum {
    Checksum([at.0, 0, 0, 0])
}

/// Fills `out`, which is `CONFIG_SIZE` long and will be written at `at`.
pub fn encode_config(config: &NvList, at: DiskOffset, out: &mut [u8]) -> Result<(), FormatError> {
    let bytes = config.encode_xdr();
    let room = out.len().saturating_sub(TRAILER_SIZE);
    if bytes.len() > room {
        let reason = format!("the configuration takes {} bytes, and {room} fit", bytes.len());
        return Err(FormatError::new("label", reason));
    }
    out[..bytes.len()].copy_from_slice(&bytes);
    out[bytes.len()..].fill(0);
    checksum::embed_checksum(ChecksumKind::Label, out, verifier(at));
    Ok(())
}

pub fn decode_config(area: &[u8], at: DiskOffset) -> Result<NvList, FormatError> {
    if !checksum::verify_embedded(ChecksumKind::Label, area, verifier(at)) {
        let reason = format!("the configuration at byte {at} fails its checksum");
        return Err(FormatError::new("label", reason));
    }
    NvList::decode(&area[..area.len() - TRAILER_SIZE])
}

/// Fills `out`, which is `BOOT_SIZE` long, with an empty boot environment.
pub fn encode_boot(at: DiskOffset, out: &mut [u8]) {
    out.fill(0);
    checksum::embed_checksum(ChecksumKind::Label, out, verifier(at));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn layout() {
        let size = MIN_DISK_SIZE + 12345;
        let offsets = [0, 1, 2, 3].map(|label| label_offset(size, label).0);
        assert_eq!(offsets, [0, 0x4_0000, 0x3f8_0000, 0x3fc_0000]);
        assert_eq!(usable_size(size), 62_390_272);
        assert_eq!((usable_size(1), label_offset(1, 3)), (0, DiskOffset(0)));
        assert_eq!(RING_OFFSET + RING_SIZE as u64, LABEL_SIZE);
        assert_eq!([9, 12, 16].map(slot_size), [1024, 4096, 8192]);
    }

    #[test]
    fn a_config_is_valid_only_intact_and_in_its_place() {
        let (config, at) = (NvList::new().with("name", "tank"), DiskOffset(CONFIG_OFFSET));
        let mut area = vec![0xff; CONFIG_SIZE];
        encode_config(&config, at, &mut area).unwrap();
        assert_eq!(decode_config(&area, at), Ok(config));
        assert!(decode_config(&area, at + LABEL_SIZE).is_err());
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..20 {
            let mut damaged = area.clone();
            damaged[rng.usize(..CONFIG_SIZE)] ^= rng.u8(1..);
            assert!(decode_config(&damaged, at).is_err());
            assert!(decode_config(&area[..rng.usize(..80)], at).is_err());
        }
    }

    #[test]
    fn an_oversized_config_is_refused() {
        let config = NvList::new().with("comment", "x".repeat(CONFIG_SIZE - 80));
        assert!(config.encode_xdr().len() <= CONFIG_SIZE);
        assert!(encode_config(&config, DiskOffset(0), &mut vec![0; CONFIG_SIZE]).is_err());
    }

    #[test]
    fn the_boot_block_is_empty_and_sealed() {
        let mut block = [0xff; BOOT_SIZE];
        encode_boot(DiskOffset(BOOT_OFFSET), &mut block);
        assert_eq!(block[..BOOT_SIZE - TRAILER_SIZE], [0; BOOT_SIZE - TRAILER_SIZE]);
        assert!(checksum::verify_embedded(ChecksumKind::Label, &block, Checksum([8192, 0, 0, 0])));
    }
}
