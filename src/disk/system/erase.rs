//! Erasing a disk's previous contents, so that no tool detects them.

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Duration;

use super::node::{self, Node};
use super::{gpt, kernel, signatures};

/// Bytes erased at each end, where unknown formats are likely to keep superblocks, as ZFS does.
const MARGIN: u64 = 1 << 20;
/// udev may be probing a partition.
const TRIES: usize = 100;

/// Does not claim the disk, because the caller has already.
pub fn erase_past(path: &Path) -> io::Result<()> {
    let (file, node) = (File::options().read(true).write(true).open(path)?, Node::at(path)?);
    let partitions = node.partitions();
    let mut ranges = gpt::ranges(&file);
    ranges.extend(partitions.iter().filter_map(|partition| Some(partition.beneath()?.1)));
    ranges.push(0..node::size_of(&file)?);
    for Range { start, end } in ranges {
        zero(&file, start..end.min(start + MARGIN))?;
        zero(&file, end.saturating_sub(MARGIN).max(start)..end)?;
    }
    signatures::wipe(&file)?;
    for number in partitions.iter().filter_map(|partition| partition.number("partition")) {
        forget_partition(&file, number);
    }
    // udev drops the old links. A container has no udev to tell.
    node.sysfs("uevent").map(|uevent| fs::write(uevent, "change"));
    Ok(())
}

/// A sparse file stays sparse.
fn zero(file: &File, range: Range<u64>) -> io::Result<()> {
    let mut bytes = vec![0; (range.end - range.start) as usize];
    if file.read_exact_at(&mut bytes, range.start).is_ok() && bytes.iter().all(|&byte| byte == 0) {
        return Ok(());
    }
    bytes.fill(0);
    file.write_all_at(&bytes, range.start)
}

/// Deletes a partition explicitly: the kernel does not reread the table of a claimed disk.
fn forget_partition(disk: &File, number: u64) {
    for left in (0..TRIES).rev() {
        match kernel::delete_partition(disk, number as i32) {
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy && left > 0 => {
                std::thread::sleep(Duration::from_millis(20));
            }
            Err(error) => {
                return log::warn!(
                    "cannot delete the old partition {number} from the kernel: {error}"
                );
            }
            Ok(()) => return,
        }
    }
}
