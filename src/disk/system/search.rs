//! Where to look for members.
//!
//! A search of `/dev` leaves out zublk's own volumes and what is stacked on them. They hold
//! guests' pools, and reading one whose server is dead waits for the very import that searches.

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};

use super::node::{Node, STACK_LIMIT, entries};

const VOLUME_LINKS: &str = "/dev/zublk";

/// Each disk once, under the first of its names.
pub fn candidates(places: &[PathBuf]) -> Vec<PathBuf> {
    let mut served = HashSet::new();
    collect_links(Path::new(VOLUME_LINKS), &mut served);
    let is_foreign = |&(_, node): &(PathBuf, Node)| !rests_on(node, &served, STACK_LIMIT);
    let mut found = Vec::new();
    if places.is_empty() {
        let paths = entries(Path::new("/dev/disk/by-id")).into_iter().chain(kernel_devices());
        found.extend(members(paths).filter(is_foreign));
    }
    for place in places {
        if !place.is_dir() {
            found.extend(members([place.clone()]));
        } else if place.starts_with("/dev") && !place.starts_with(VOLUME_LINKS) {
            found.extend(members(entries(place)).filter(is_foreign));
        } else {
            found.extend(members(entries(place)));
        }
    }
    // A member in a partition should go by the partition's name.
    found.sort_by_cached_key(|(_, node)| !node.partitions().is_empty());
    let mut seen = HashSet::new();
    found.into_iter().filter(|(_, node)| seen.insert(*node)).map(|(path, _)| path).collect()
}

fn members(paths: impl IntoIterator<Item = PathBuf>) -> impl Iterator<Item = (PathBuf, Node)> {
    let nodes = paths.into_iter().filter_map(|path| Node::at(&path).ok().map(|node| (path, node)));
    nodes.filter(|(_, node)| node.number("size") != Some(0))
}

fn kernel_devices() -> Vec<PathBuf> {
    let table = fs::read_to_string("/proc/partitions").unwrap_or_default();
    let names = table.lines().skip(1).filter_map(|line| line.split_whitespace().nth(3));
    names.map(|name| Path::new("/dev").join(name.replace('!', "/"))).collect()
}

fn collect_links(folder: &Path, nodes: &mut HashSet<Node>) {
    for path in entries(folder) {
        if path.is_dir() && !path.is_symlink() {
            collect_links(&path, nodes);
        } else {
            nodes.extend(Node::at(&path));
        }
    }
}

fn rests_on(node: Node, served: &HashSet<Node>, depth: usize) -> bool {
    if served.is_empty() || depth == 0 {
        return false;
    }
    let mut lower = match node {
        Node::File { file_system, .. } => vec![Node::Block { number: file_system }],
        Node::Block { .. } => node.related("slaves"),
    };
    lower.extend(node.beneath().map(|(node, _)| node));
    served.contains(&node) || lower.into_iter().any(|node| rests_on(node, served, depth - 1))
}
