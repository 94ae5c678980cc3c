use std::os::unix::fs::{FileExt, MetadataExt, symlink};

use tempfile::TempDir;

use super::*;
use crate::format::DiskOffset;
use crate::runtime::{Buffer, Runtime};

const MIB: u64 = 1 << 20;

fn image(folder: &TempDir, name: &str) -> (PathBuf, File) {
    let path = folder.path().join(name);
    let file = File::create_new(&path).unwrap();
    file.set_len(8 * MIB).unwrap();
    (path, file)
}

fn refusal(path: &Path, access: Access) -> String {
    System.open(path, access, false).err().expect("a refusal").to_string()
}

/// Each partition is a type, a first sector and a last one. `change` edits the header.
fn write_gpt(file: &File, sector: u64, partitions: &[([u8; 16], u64, u64)], change: fn(&mut [u8])) {
    let mut table = vec![0; 128 * 128];
    for (entry, (kind, first, last)) in table.chunks_mut(128).zip(partitions) {
        entry[..16].copy_from_slice(kind);
        entry[32..40].copy_from_slice(&first.to_le_bytes());
        entry[40..48].copy_from_slice(&last.to_le_bytes());
    }
    let mut header = [0; 92];
    header[..8].copy_from_slice(b"EFI PART");
    (header[12], header[72], header[80], header[84]) = (92, 2, 128, 128);
    header[88..].copy_from_slice(&gpt::crc32(&table).to_le_bytes());
    change(&mut header);
    let sum = gpt::crc32(&header);
    header[16..20].copy_from_slice(&sum.to_le_bytes());
    file.write_all_at(&header, sector).unwrap();
    file.write_all_at(&table, 2 * sector).unwrap();
}

#[test]
fn a_file_moves_single_sectors_and_never_grows() {
    let folder = TempDir::new().unwrap();
    let (path, file) = image(&folder, "a");
    let disk = System.open(&path, Access::Write, true).unwrap();
    assert_eq!((disk.info().size, disk.info().logical_sector), (8 * MIB, 512));
    Runtime::new().unwrap().block_on(async {
        let (data, mut out) = (Buffer::padded(&[7; 1024], 1024), Buffer::zeroed(1024));
        disk.write(DiskOffset(1536), &data[512..]).await.unwrap();
        disk.flush().await.unwrap();
        disk.read(DiskOffset(1024), (&mut out).into()).await.unwrap();
        assert_eq!((out[511], out[512], out[1023]), (0, 7, 7));
        for offset in [8 * MIB - 512, u64::MAX] {
            assert!(disk.write(DiskOffset(offset), &data).await.is_err());
        }
        disk.trim(DiskOffset(0), 8 * MIB).await.unwrap();
    });
    let facts = file.metadata().unwrap();
    assert_eq!((facts.len(), facts.blocks()), (8 * MIB, 0));
}

#[test]
fn a_writer_keeps_out_all_but_peeks() {
    let folder = TempDir::new().unwrap();
    let (path, _) = image(&folder, "a");
    let writer = System.open(&path, Access::Write, false).unwrap();
    assert!(refusal(&path, Access::Read).ends_with("a: in use: this pool already has it open"));
    System.open(&path, Access::Peek, false).unwrap();
    drop(writer);
    let _readers = [(); 2].map(|()| System.open(&path, Access::Read, false).unwrap());
    assert!(refusal(&path, Access::Write).contains("in use"));
}

#[test]
fn a_folder_offers_each_disk_once_and_no_fifo() {
    let folder = TempDir::new().unwrap();
    let at = |name| folder.path().join(name);
    let ((a, _), (b, _)) = (image(&folder, "a"), image(&folder, "b"));
    symlink(&a, at("link")).unwrap();
    symlink(at("nothing"), at("dangling")).unwrap();
    nix::unistd::mkfifo(&at("fifo"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    assert_eq!(System.candidates(&[folder.path().into()]), [a.clone(), b.clone()]);
    assert_eq!(System.candidates(&[at("link"), at("fifo")]), [at("link")]);
    assert!(System.is_same(&a, &at("link")) && !System.is_same(&a, &b));
    assert!(refusal(&at("fifo"), Access::Peek).contains("not a block device or a regular file"));
}

#[test]
fn an_image_opens_as_its_zfs_partition() {
    for sector in [512, 4096] {
        let folder = TempDir::new().unwrap();
        let (path, file) = image(&folder, "a");
        let (first, end) = (MIB / sector, 3 * MIB / sector);
        let partitions = [([1; 16], end, 2 * end), (gpt::SOLARIS_ZFS, first, end - 1)];
        write_gpt(&file, sector, &partitions, |_| {});
        file.write_all_at(b"inside", MIB).unwrap();
        assert_eq!(System.open(&path, Access::Peek, false).unwrap().info().size, 8 * MIB);
        let disk = System.open(&path, Access::Write, true).unwrap();
        assert_eq!(disk.info().size, 2 * MIB);
        let mut out = Buffer::zeroed(512);
        Runtime::new()
            .unwrap()
            .block_on(async { disk.read(DiskOffset(0), (&mut out).into()).await.unwrap() });
        assert!(out.starts_with(b"inside"));
    }
}

#[test]
fn labels_count_for_more_than_partition_types() {
    let folder = TempDir::new().unwrap();
    let (_, file) = image(&folder, "a");
    let label = |at| file.write_all_at(&gpt::TRAILER_MAGIC.to_le_bytes(), at + gpt::TRAILER_AT);
    write_gpt(&file, 512, &[(gpt::SOLARIS_ZFS, 2048, 4095), ([1; 16], 4096, 6143)], |_| {});
    label(0).unwrap();
    assert_eq!(gpt::zfs_partition(&file), None);
    label(2 * MIB).unwrap();
    assert_eq!(gpt::zfs_partition(&file), Some(2 * MIB..3 * MIB));
}

#[test]
fn absurd_partition_tables_are_ignored() {
    let folder = TempDir::new().unwrap();
    let (_, file) = image(&folder, "a");
    for (first, last) in [(2048, u64::MAX), (4096, 2048), (2048, 1 << 20), (u64::MAX, u64::MAX)] {
        write_gpt(&file, 512, &[(gpt::SOLARIS_ZFS, first, last)], |_| {});
        assert_eq!(gpt::zfs_partition(&file), None);
    }
    let changes: [fn(&mut [u8]); 5] = [
        |header| header[12..16].fill(0xff),
        |header| header[72..80].fill(0xff),
        |header| header[80..88].fill(0xff),
        |header| header[84..92].fill(0),
        |header| header[88] ^= 1,
    ];
    for change in changes {
        write_gpt(&file, 512, &[(gpt::SOLARIS_ZFS, 2048, 4095)], change);
        assert_eq!(gpt::zfs_partition(&file), None);
    }
}

#[test]
fn foreign_contents_are_named_outermost_first_and_wiped() {
    let folder = TempDir::new().unwrap();
    let (path, file) = image(&folder, "a");
    assert_eq!(System.foreign_contents(&path), None);
    let layers: [(u64, &[u8], &str); 5] = [
        (510, b"\x55\xaa", "an MBR partition table"),
        (8 * MIB - 512, b"EFI PART", "a GPT partition table"),
        (1080, b"\x53\xef", "an ext2 file system"),
        (1120, b"\xc2\x02", "an ext4 file system"),
        (8 * MIB - 8192, b"\xfc\x4e\x2b\xa9", "an md RAID member"),
    ];
    for (offset, magic, what) in layers {
        file.write_all_at(magic, offset).unwrap();
        assert_eq!(System.foreign_contents(&path).as_deref(), Some(what));
    }
    System.wipe_foreign(&path).unwrap();
    assert_eq!(System.foreign_contents(&path), None);
}

#[test]
fn mounts_and_swap_are_read_from_the_kernels_tables() {
    let mounts =
        b"22 1 8:1 / / rw shared:1 - ext4 /dev/x rw\n40 22 8:17 / /my\\040data rw - xfs y rw\n";
    let point = |numbers| usage::mount_point(mounts, Node::from_numbers(numbers).unwrap());
    assert_eq!((point("8:17"), point("8:2")), (Some("/my data".into()), None));

    let folder = TempDir::new().unwrap();
    let ((swap, _), (other, _)) = (image(&folder, "a b"), image(&folder, "c"));
    let swaps = format!("Filename Type\n{}/a\\040b   file\t8188\t0\t-2\n", folder.path().display());
    assert!(usage::is_swap(swaps.as_bytes(), Node::at(&swap).unwrap()));
    assert!(!usage::is_swap(swaps.as_bytes(), Node::at(&other).unwrap()));
}

#[test]
fn the_host_id_comes_from_the_module_and_else_from_the_file() {
    let folder = TempDir::new().unwrap();
    let (parameter, file) = (folder.path().join("parameter"), folder.path().join("file"));
    assert_eq!(host_id(&parameter, &file), 0);
    fs::write(&file, 0x00ba_b10c_u32.to_ne_bytes()).unwrap();
    fs::write(&parameter, "0\n").unwrap();
    assert_eq!(host_id(&parameter, &file), 0x00ba_b10c);
    fs::write(&parameter, "4660\n").unwrap();
    assert_eq!(host_id(&parameter, &file), 0x1234);
}

#[test]
fn a_process_is_found_whatever_name_it_opened() {
    let folder = TempDir::new().unwrap();
    let (a, _neighbour) = image(&folder, "a");
    let (alias, watched) =
        (folder.path().join("alias"), ["b", "c"].map(|name| image(&folder, name).0));
    assert_eq!(System::find_use(&watched), None);
    fs::hard_link(&watched[1], &alias).unwrap();
    let _holder = File::open(alias).unwrap();
    let (index, holder) = System::find_use(&watched).unwrap();
    assert!(index == 1 && holder.starts_with("process "), "{holder}");
    assert!(matches!(&System::supports(&a)[..], [Support::Mount(place)] if a.starts_with(place)));
}
