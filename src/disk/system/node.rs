//! Which storage a path leads to, and how sysfs says that it is stacked.

use std::ffi::OsString;
use std::fs;
use std::io::{self, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

/// The unit of sysfs, whatever the device's own sector.
const SECTOR: u64 = 512;
/// Stacked devices are followed this far.
pub const STACK_LIMIT: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Node {
    Block { number: u64 },
    File { file_system: u64, inode: u64 },
}

impl Node {
    /// Follows links, and fails for anything that cannot be a member.
    pub fn at(path: &Path) -> io::Result<Self> {
        let facts = fs::metadata(path)?;
        if facts.file_type().is_block_device() {
            Ok(Self::Block { number: facts.rdev() })
        } else if facts.is_file() {
            Ok(Self::File { file_system: facts.dev(), inode: facts.ino() })
        } else {
            Err(io::Error::new(io::ErrorKind::InvalidInput, "not a block device or a regular file"))
        }
    }

    /// From `MAJOR:MINOR`.
    pub fn from_numbers(text: &str) -> Option<Self> {
        let (major, minor) = text.trim().split_once(':')?;
        Some(Self::Block { number: libc::makedev(major.parse().ok()?, minor.parse().ok()?) })
    }

    pub fn from_sysfs(folder: &Path) -> Option<Self> {
        Self::from_numbers(&fs::read_to_string(folder.join("dev")).ok()?)
    }

    pub fn is_block_device(self) -> bool {
        matches!(self, Self::Block { .. })
    }

    pub fn sysfs(self, name: &str) -> Option<PathBuf> {
        let Self::Block { number } = self else { return None };
        Some(
            format!("/sys/dev/block/{}:{}/{name}", libc::major(number), libc::minor(number)).into(),
        )
    }

    pub fn attribute(self, name: &str) -> Option<String> {
        Some(fs::read_to_string(self.sysfs(name)?).ok()?.trim_end().to_owned())
    }

    pub fn number(self, attribute: &str) -> Option<u64> {
        self.attribute(attribute)?.parse().ok()
    }

    /// Whether this whole disk has been unplugged, or its transport has declared it dead.
    pub fn is_gone(self) -> bool {
        self.sysfs("dev").is_some_and(|file| file.try_exists().is_ok_and(|exists| !exists))
            || self.attribute("device/state").is_some_and(|state| state.ends_with("offline"))
    }

    /// The kernel's name, such as `sdb1`.
    pub fn name(self) -> Option<String> {
        let facts = self.attribute("uevent")?;
        facts.lines().find_map(|line| line.strip_prefix("DEVNAME=")).map(str::to_owned)
    }

    pub fn device_path(self) -> Option<PathBuf> {
        Some(Path::new("/dev").join(self.name()?)).filter(|path| Self::at(path).ok() == Some(self))
    }

    /// The devices in one of its sysfs folders: `holders` or `slaves`.
    pub fn related(self, folder: &str) -> Vec<Self> {
        let folders = self.sysfs(folder).map(|folder| entries(&folder)).unwrap_or_default();
        folders.iter().filter_map(|folder| Self::from_sysfs(folder)).collect()
    }

    pub fn partitions(self) -> Vec<Self> {
        self.related("").into_iter().filter(|child| child.whole_disk() == Some(self)).collect()
    }

    /// The disk that this is a partition of.
    pub fn whole_disk(self) -> Option<Self> {
        self.attribute("partition")?;
        Self::from_sysfs(&self.sysfs("..")?)
    }

    pub fn partition_at(self, range: &Range<u64>) -> Option<Self> {
        let is_there = |partition: &Self| partition.beneath().is_some_and(|(_, at)| at == *range);
        self.partitions().into_iter().find(is_there)
    }

    /// What this loop device is attached to.
    pub fn backing_path(self) -> Option<PathBuf> {
        let mut path = fs::read(self.sysfs("loop/backing_file")?).ok()?;
        path.pop()?;
        Some(OsString::from_vec(path).into())
    }

    /// The underlying node of a partition or loop device, and the byte range that it exposes.
    pub fn beneath(self) -> Option<(Self, Range<u64>)> {
        let (node, start) = match self.whole_disk() {
            Some(disk) => (disk, self.number("start")?.saturating_mul(SECTOR)),
            None => (Self::at(&self.backing_path()?).ok()?, self.number("loop/offset")?),
        };
        Some((node, start..start.saturating_add(self.number("size")?.saturating_mul(SECTOR))))
    }

    fn extent(self) -> (Self, Range<u64>) {
        let (mut node, mut range) = (self, 0..u64::MAX);
        for _ in 0..STACK_LIMIT {
            let Some((lower, window)) = node.beneath() else { break };
            let shift = |offset: u64| offset.saturating_add(window.start).min(window.end);
            (node, range) = (lower, shift(range.start)..shift(range.end));
        }
        (node, range)
    }

    pub fn overlaps(self, other: Self) -> bool {
        let ((one_node, one), (other_node, another)) = (self.extent(), other.extent());
        self == other
            || (one_node == other_node && one.start < another.end && another.start < one.end)
    }
}

/// What a folder holds, sorted; nothing if it cannot be read.
pub fn entries(folder: &Path) -> Vec<PathBuf> {
    let listing = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut paths: Vec<_> = listing.map(|entry| entry.path()).collect();
    paths.sort();
    paths
}

/// Of a file or a block device.
pub fn size_of(mut file: &fs::File) -> io::Result<u64> {
    file.seek(SeekFrom::End(0))
}
