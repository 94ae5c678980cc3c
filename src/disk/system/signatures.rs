//! Recognising what else a disk holds, by its magic numbers.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use super::node;
use crate::disk::{Disk, read_within};
use crate::format::DiskOffset;
use crate::runtime::Buffer;

#[derive(Clone, Copy)]
enum Place {
    Start(u64),
    /// `back` bytes before the end, once that is rounded down to a multiple of `unit`.
    End {
        unit: u64,
        back: u64,
    },
}
use Place::{End, Start};

impl Place {
    fn offset(self, size: u64) -> Option<u64> {
        match self {
            Start(offset) => Some(offset),
            End { unit, back } => (size - size % unit).checked_sub(back),
        }
    }
}

const KIB: u64 = 1024;
const EXT: &str = "an ext2 file system";
const F2FS: &str = "an f2fs file system";
const GPT: &str = "a GPT partition table";
const MD_MAGIC: &[u8] = b"\xfc\x4e\x2b\xa9";
const SWAP_PLACES: &[Place] =
    &[Start(4 * KIB - 10), Start(8 * KIB - 10), Start(16 * KIB - 10), Start(64 * KIB - 10)];

/// Container formats come before the formats that they may contain. The boot sector signature,
/// which many formats have, comes last.
#[rustfmt::skip]
const SIGNATURES: &[(&str, &[u8], &[Place])] = &[
    ("an md RAID member", MD_MAGIC, &[
        Start(0), Start(4 * KIB),
        End { unit: 4 * KIB, back: 8 * KIB }, End { unit: 64 * KIB, back: 64 * KIB },
    ]),
    ("an Intel firmware RAID member", b"Intel Raid ISM Cfg Sig. ", &[End { unit: 512, back: KIB }]),
    ("a DDF RAID member", b"\xde\x11\xde\x11", &[End { unit: 512, back: 512 }]),
    ("a LUKS encrypted volume", b"LUKS\xba\xbe", &[Start(0)]),
    ("a LUKS encrypted volume", b"SKUL\xba\xbe", &[
        Start(16 * KIB), Start(32 * KIB), Start(64 * KIB), Start(128 * KIB), Start(256 * KIB),
        Start(512 * KIB), Start(1024 * KIB), Start(2048 * KIB), Start(4096 * KIB),
    ]),
    ("a BitLocker encrypted volume", b"-FVE-FS-", &[Start(3)]),
    ("an LVM physical volume", b"LABELONE", &[Start(0), Start(512), Start(1024), Start(1536)]),
    ("a bcache device", b"\xc6\x85\x73\xf6\x4e\x1a\x45\xca\x82\x65\xf5\x7f\x48\xba\x6d\x81",
        &[Start(4 * KIB + 24)]),
    ("a bcachefs file system", b"\xc6\x85\x73\xf6\x66\xce\x90\xa9\xd9\x6a\x60\xcf\x80\x3d\xf7\xef",
        &[Start(4 * KIB + 24)]),
    ("a Ceph BlueStore device", b"bluestore block device", &[Start(0)]),
    ("a qcow2 disk image", b"QFI\xfb", &[Start(0)]),
    ("a VMDK disk image", b"KDMV", &[Start(0)]),
    ("a VHDX disk image", b"vhdxfile", &[Start(0)]),
    ("a VDI disk image", b"\x7f\x10\xda\xbe", &[Start(64)]),
    ("an XFS file system", b"XFSB", &[Start(0)]),
    ("a btrfs file system", b"_BHRfS_M", &[Start(64 * KIB + 64)]),
    (F2FS, b"\x10\x20\xf5\xf2", &[Start(KIB), Start(5 * KIB)]),
    ("an EROFS file system", b"\xe2\xe1\xf5\xe0", &[Start(KIB)]),
    ("a SquashFS file system", b"hsqs", &[Start(0)]),
    ("a JFS file system", b"JFS1", &[Start(32 * KIB)]),
    ("a ReiserFS file system", b"ReIsEr", &[Start(64 * KIB + 52)]),
    ("an OCFS2 file system", b"OCFSV2", &[Start(KIB), Start(2 * KIB), Start(4 * KIB), Start(8 * KIB)]),
    ("a GFS2 file system", b"\x01\x16\x19\x70", &[Start(64 * KIB)]),
    ("an APFS container", b"NXSB", &[Start(32)]),
    ("an HFS+ file system", b"H+\x00\x04", &[Start(KIB)]),
    ("an NTFS file system", b"NTFS    ", &[Start(3)]),
    ("an exFAT file system", b"EXFAT   ", &[Start(3)]),
    ("a FAT file system", b"FAT32   ", &[Start(82)]),
    ("a FAT file system", b"FAT1", &[Start(54)]),
    ("an ISO 9660 image", b"CD001", &[Start(32 * KIB + 1)]),
    ("a UDF file system", b"BEA01", &[Start(32 * KIB + 1)]),
    ("swap space", b"SWAPSPACE2", SWAP_PLACES),
    ("a hibernation image", b"S1SUSPEND", SWAP_PLACES),
    (EXT, b"\x53\xef", &[Start(KIB + 56)]),
    (GPT, b"EFI PART", &[
        Start(512), Start(4 * KIB), End { unit: 512, back: 512 }, End { unit: 4 * KIB, back: 4 * KIB },
    ]),
    ("an MBR partition table", b"\x55\xaa", &[Start(510)]),
];

pub struct Signature {
    pub what: &'static str,
    pub offset: u64,
    pub length: usize,
    /// When its owner last wrote to it, in seconds since 1970, where that is known.
    pub updated: Option<u64>,
}

impl Signature {
    /// Whether this is only a backup copy, in sectors that OpenZFS does not overwrite.
    pub fn is_leftover_backup(&self) -> bool {
        (4 * KIB..8 * KIB).contains(&self.offset) && [F2FS, GPT].contains(&self.what)
    }
}

/// The update time in a superblock of md's version 1.
fn md_update_time(superblock: &[u8]) -> Option<u64> {
    let time = u64::from_le_bytes(*superblock.get(192..)?.first_chunk()?);
    (superblock[4..8] == [1, 0, 0, 0]).then_some(time % (1 << 40))
}

fn find(file: &File) -> impl Iterator<Item = Signature> {
    let size = node::size_of(file).unwrap_or(0);
    SIGNATURES.iter().flat_map(move |&(what, magic, places)| {
        places.iter().filter_map(move |&place| {
            let offset = place.offset(size)?;
            let mut bytes = vec![0; magic.len()];
            file.read_exact_at(&mut bytes, offset).ok()?;
            (bytes == magic).then_some(Signature {
                what,
                offset,
                length: magic.len(),
                updated: None,
            })
        })
    })
}

/// The signatures within some bytes of a disk, which are whole sectors. None if they cannot be read.
pub async fn signatures_on(
    deadline: Duration,
    disk: &dyn Disk,
    at: DiskOffset,
    length: usize,
) -> Vec<Signature> {
    let mut bytes = Buffer::new(length);
    if read_within(deadline, disk, at, &mut bytes).await.is_err() {
        return Vec::new();
    }
    let mut found = Vec::new();
    for &(what, magic, places) in SIGNATURES {
        let what = if what == EXT { "an ext2, ext3 or ext4 file system" } else { what };
        for offset in places.iter().filter_map(|place| place.offset(disk.info().size)) {
            let rest = offset.checked_sub(at.0).and_then(|start| bytes.get(start as usize..));
            if let Some(rest) = rest.filter(|rest| rest.starts_with(magic)) {
                let updated = (magic == MD_MAGIC).then(|| md_update_time(rest)).flatten();
                found.push(Signature { what, offset, length: magic.len(), updated });
            }
        }
    }
    found
}

pub fn describe(file: &File) -> Option<&'static str> {
    let what = find(file).next()?.what;
    Some(if what == EXT { ext_generation(file).unwrap_or(EXT) } else { what })
}

fn ext_generation(file: &File) -> Option<&'static str> {
    const COMPATIBLE_JOURNAL: u8 = 0x04;
    const INCOMPATIBLE_EXTENTS: u8 = 0x40;
    let mut features = [0; 8];
    file.read_exact_at(&mut features, KIB + 92).ok()?;
    if features[4] & INCOMPATIBLE_EXTENTS != 0 {
        return Some("an ext4 file system");
    }
    (features[0] & COMPATIBLE_JOURNAL != 0).then_some("an ext3 file system")
}

pub fn wipe(file: &File) -> io::Result<()> {
    for found in find(file) {
        file.write_all_at(&vec![0; found.length], found.offset)?;
    }
    file.sync_data()
}
