//! How much memory this process may count on.

use std::fs;
use std::path::Path;

/// The machine's memory in bytes, or the lowest limit of the process's cgroups if that is less.
pub fn memory_limit() -> u64 {
    let read = |path| fs::read_to_string(path).unwrap_or_default();
    limit_of(&read("/proc/meminfo"), &read("/proc/self/cgroup"), Path::new("/sys/fs/cgroup"))
}

fn limit_of(meminfo: &str, cgroups: &str, root: &Path) -> u64 {
    let total = meminfo.lines().find_map(|line| {
        line.strip_prefix("MemTotal:")?.trim().strip_suffix(" kB")?.parse::<u64>().ok()
    });
    let own = cgroups.lines().find_map(|line| line.strip_prefix("0::/")).unwrap_or_default();
    let files = Path::new(own)
        .ancestors()
        .flat_map(|group| ["memory.max", "memory.high"].map(|name| root.join(group).join(name)));
    let limits = files.filter_map(|file| fs::read_to_string(file).ok()?.trim().parse().ok());
    limits.fold(total.map_or(u64::MAX, |kib| kib.saturating_mul(1024)), u64::min)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_of_the_machine_and_the_cgroups_counts() {
        let root = tempfile::tempdir().unwrap();
        let limit =
            || limit_of("MemTotal:    8 kB\nMemFree: 1 kB\n", "0::/slice/unit\n", root.path());
        fs::create_dir_all(root.path().join("slice/unit")).unwrap();
        fs::write(root.path().join("slice/unit/memory.max"), "max\n").unwrap();
        assert_eq!(limit(), 8192);
        fs::write(root.path().join("slice/memory.max"), "4096\n").unwrap();
        assert_eq!(limit(), 4096);
    }
}
