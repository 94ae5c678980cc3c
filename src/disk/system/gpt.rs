//! Finding the ZFS partition of a disk or image. Only the primary table
//! counts: a backup table without a primary is a leftover from the disk's previous use.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use super::node;

/// 6a898cc3-1dd2-11b2-99a6-080020736631, as it is stored.
pub(super) const SOLARIS_ZFS: [u8; 16] =
    *b"\xc3\x8c\x89\x6a\xd2\x1d\xb2\x11\x99\xa6\x08\x00\x20\x73\x66\x31";
/// 516e7cba-6ecf-11d6-8ff8-00022d09712b.
const FREEBSD_ZFS: [u8; 16] = *b"\xba\x7c\x6e\x51\xcf\x6e\xd6\x11\x8f\xf8\x00\x02\x2d\x09\x71\x2b";
/// The usual table takes 16 KiB.
const TABLE_LIMIT: usize = 256 << 10;
const SMALLEST_ENTRY: usize = 128;
const LABEL_SIZE: u64 = 256 << 10;
/// A label's config ends in a checksum trailer that opens with this magic.
pub(super) const TRAILER_AT: u64 = (128 << 10) - 40;
pub(super) const TRAILER_MAGIC: u64 = 0x0210_da7a_b10c_7a11;

struct Partition {
    has_zfs_type: bool,
    range: Range<u64>,
}

/// The largest partition with a ZFS label, whatever its type. Failing that, the
/// largest of ZFS's type, unless the disk as a whole has a label.
pub fn zfs_partition(file: &File) -> Option<Range<u64>> {
    let partitions = [512, 4096].into_iter().find_map(|sector| partitions(file, sector))?;
    let largest = |is_wanted: &dyn Fn(&Partition) -> bool| {
        let wanted = partitions.iter().filter(|partition| is_wanted(partition));
        wanted.map(|partition| partition.range.clone()).max_by_key(|range| range.end - range.start)
    };
    largest(&|partition| has_label(file, partition.range.start))
        .or_else(|| largest(&|partition| partition.has_zfs_type).filter(|_| !has_label(file, 0)))
}

/// Where each partition lies.
pub fn ranges(file: &File) -> Vec<Range<u64>> {
    let partitions = [512, 4096].into_iter().find_map(|sector| partitions(file, sector));
    partitions.into_iter().flatten().map(|partition| partition.range).collect()
}

fn has_label(file: &File, start: u64) -> bool {
    [start, start + LABEL_SIZE].into_iter().any(|label| {
        let mut magic = [0; 8];
        file.read_exact_at(&mut magic, label + TRAILER_AT).is_ok()
            && [TRAILER_MAGIC.to_le_bytes(), TRAILER_MAGIC.to_be_bytes()].contains(&magic)
    })
}

fn partitions(file: &File, sector: u64) -> Option<Vec<Partition>> {
    let mut header = [0; 512];
    file.read_exact_at(&mut header, sector).ok()?;
    let header_sum = word(&header, 16)?;
    header[16..20].fill(0);
    let summed = header.get(..word(&header, 12)? as usize).filter(|summed| summed.len() >= 92)?;
    if !header.starts_with(b"EFI PART") || crc32(summed) != header_sum {
        return None;
    }
    let (count, entry_size) = (word(&header, 80)? as usize, word(&header, 84)? as usize);
    let table_size = count.checked_mul(entry_size).filter(|&size| size <= TABLE_LIMIT)?;
    let mut table = vec![0; table_size];
    file.read_exact_at(&mut table, long(&header, 72)?.checked_mul(sector)?).ok()?;
    if entry_size < SMALLEST_ENTRY || crc32(&table) != word(&header, 88)? {
        return None;
    }
    let size = node::size_of(file).ok()?;
    let parse = |entry: &[u8]| {
        let kind = entry.first_chunk::<16>().filter(|kind| **kind != [0; 16])?;
        let start = long(entry, 32)?.checked_mul(sector)?;
        let end = long(entry, 40)?.checked_add(1)?.checked_mul(sector)?;
        let has_zfs_type = [SOLARIS_ZFS, FREEBSD_ZFS].contains(kind);
        (start < end && end <= size).then_some(Partition { has_zfs_type, range: start..end })
    };
    Some(table.chunks_exact(entry_size).filter_map(parse).collect())
}

fn word(bytes: &[u8], at: usize) -> Option<u32> {
    bytes.get(at..)?.first_chunk().copied().map(u32::from_le_bytes)
}

fn long(bytes: &[u8], at: usize) -> Option<u64> {
    bytes.get(at..)?.first_chunk().copied().map(u64::from_le_bytes)
}

pub(super) fn crc32(bytes: &[u8]) -> u32 {
    let mut sum = flate2::Crc::new();
    sum.update(bytes);
    sum.sum()
}
