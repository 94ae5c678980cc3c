//! Where to look for members.
//!
//! A search of `/dev` skips zublk's own volumes and what is stacked on them. They hold guests'
//! pools, and reading one whose server is dead would deadlock: the read waits for this import.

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
    let (mut found, held): (Vec<_>, Vec<_>) =
        found.into_iter().partition(|&(_, node)| stand_ins(node).is_empty());
    // Mappings are added last, so that a name from `places` takes precedence.
    let mappings = held.into_iter().flat_map(|(_, node)| uppermost(node, STACK_LIMIT));
    found.extend(mappings.filter_map(|node| Some((mapping_path(node)?, node))));
    // A member in a partition should go by the partition's name.
    found.sort_by_cached_key(|(_, node)| !node.partitions().is_empty());
    let mut seen = HashSet::new();
    found.into_iter().filter(|(_, node)| seen.insert(*node)).map(|(path, _)| path).collect()
}

/// The devices through which a disk has to be used, because they hold it and show its contents:
/// a multipath mapping, an md mirror, or the partitions of a mapping.
fn stand_ins(node: Node) -> Vec<Node> {
    let disk = node.whole_disk().filter(|disk| !disk.related("holders").is_empty()).unwrap_or(node);
    let size = disk.number("size").unwrap_or(0);
    let shows_it = |holder: &Node| {
        holder.number("size").is_some_and(|own| (size - size / 8..=size).contains(&own))
            || holder.attribute("dm/uuid").is_some_and(|uuid| uuid.starts_with("part"))
    };
    disk.related("holders").into_iter().filter(shows_it).collect()
}

fn uppermost(node: Node, depth: usize) -> Vec<Node> {
    let above = stand_ins(node);
    if above.is_empty() || depth == 0 {
        return vec![node];
    }
    above.into_iter().flat_map(|holder| uppermost(holder, depth - 1)).collect()
}

fn mapping_path(node: Node) -> Option<PathBuf> {
    let named = node.attribute("dm/name").map(|name| Path::new("/dev/mapper").join(name));
    named.filter(|path| Node::at(path).ok() == Some(node)).or_else(|| node.device_path())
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

pub fn rests_on(node: Node, served: &HashSet<Node>, depth: usize) -> bool {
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
