//! Turning a description of new vdevs into nodes, once every member has been checked.

use std::path::Path;

use super::discover;
use crate::disk::{Access, DiskInfo, Host};
use crate::error::{Result, refuse};
use crate::format::draid::{self, Geometry};
use crate::format::key::ConfigKey;
use crate::format::pool_state::PoolState;
use crate::format::{Txg, label};
use crate::pool::api::{Layout, VdevSpec};
use crate::pool::config::Config;
use crate::units::format_size;
use crate::vdev::{Class, Kind, Leaf, Node, labels};

const MAX_CHILDREN: usize = 255;
const USUAL_DATA_COLUMNS: usize = 8;
const LARGEST_SECTOR: u32 = 8 << 10;
/// Members of a vdev may differ in size by this much without `-f`.
const SIZE_TOLERANCE: u64 = 16 << 20;

/// Opens a new member, unless it is in use, too small, or holds something that `force` must
/// override.
pub async fn open_member(host: &dyn Host, path: &Path, force: bool) -> Result<Node> {
    open_for(host, path, Class::Normal, force).await
}

async fn open_for(host: &dyn Host, path: &Path, class: Class, force: bool) -> Result<Node> {
    let shown = path.display();
    let Some(text) = path.to_str() else { refuse!("{shown}: a member's path must be UTF-8") };
    let disk = host.open(path, Access::Write, false)?;
    if disk.info().size < label::MIN_DISK_SIZE {
        refuse!(
            "{shown} is too small: it has {}, and a member needs at least 64M",
            format_size(disk.info().size)
        );
    }
    if disk.info().logical_sector > LARGEST_SECTOR {
        refuse!(
            "{shown} has sectors of {} bytes, which is more than the largest uberblock \
             ({LARGEST_SECTOR} bytes)",
            disk.info().logical_sector
        );
    }
    let whole = discover::read_labels(&*disk).await;
    if let Some(label) = whole.first() {
        let name = label.string(ConfigKey::Name).unwrap_or_default().escape_debug();
        if label
            .u64(ConfigKey::PoolGuid)
            .is_some_and(|pool| host.is_in_kernel(crate::format::Guid(pool)))
        {
            refuse!(
                "{shown} is in use: it is part of the pool '{name}', which OpenZFS has imported"
            );
        }
        match () {
            () if force || discover::is_in_state(label, PoolState::Destroyed) => {}
            () if discover::is_in_state(label, PoolState::Spare) => {
                refuse!("{shown} is a hot spare of a pool; -f overrides this")
            }
            // A cache device keeps its labels when it is removed, and can be added again.
            () if discover::is_in_state(label, PoolState::Cache) => {
                if class != Class::Cache {
                    refuse!("{shown} is, or was, a cache device of a pool; -f overrides this")
                }
            }
            () if label.u64(ConfigKey::Txg) == Some(0) => {}
            () => refuse!("{shown} is part of the pool '{name}'; -f overwrites it"),
        }
    }
    if let Some(contents) = host.foreign_contents(path).filter(|_| !force) {
        refuse!("{shown} holds {contents}; -f overwrites it");
    }
    Ok(Node::of_leaf(Leaf::new(text, Some(disk))))
}

/// As in OpenZFS, a physical sector over 16K is ignored: it is the stripe or page of an array.
fn automatic_ashift(disk: &DiskInfo) -> u8 {
    let physical = Some(disk.physical_sector).filter(|&size| size <= 16 << 10).unwrap_or(0);
    physical.max(disk.logical_sector).ilog2().max(9) as u8
}

/// About 200 metaslabs of 512M to 16G each, and at least 16 of 16M or more.
fn metaslab_shift(asize: u64) -> u64 {
    let shift_for = |count: u64| u64::from((asize / count).max(1).ilog2()) + 1;
    match asize >> 29 {
        ..16 => shift_for(16).max(24),
        16..=200 => 29,
        _ if asize >> 34 > 1 << 17 => shift_for(1 << 17),
        _ => shift_for(200).min(34),
    }
}

fn draid_geometry(children: usize, parity: u8, data: Option<u8>, spares: u8) -> Result<Geometry> {
    let (parity, spares) = (usize::from(parity), usize::from(spares));
    if !(1..=3).contains(&parity) || data == Some(0) || spares > draid::MAX_SPARES {
        refuse!(
            "a dRAID has a parity of 1, 2 or 3, at least one data column, and at most {} spares",
            draid::MAX_SPARES
        );
    }
    let room = children.saturating_sub(parity + spares);
    let data = data.map_or(room.clamp(1, USUAL_DATA_COLUMNS), usize::from);
    if data > room {
        refuse!(
            "a dRAID with {data} data columns, {parity} of parity and {spares} spares needs at least {} members, and has {children}",
            data + parity + spares
        );
    }
    let groups = Geometry::groups_for(data + parity, children - spares);
    Ok(Geometry { children, data, parity, spares, groups, ashift: 9 })
}

fn assemble(
    spec: &VdevSpec,
    mut members: Vec<Node>,
    ashift: Option<u8>,
    force: bool,
    txg: Txg,
) -> Result<Node> {
    let disks: Vec<_> = members
        .iter()
        .filter_map(|node| node.leaf.as_ref())
        .filter_map(|leaf| Some((leaf.path.clone(), leaf.disk.as_ref()?.info().clone())))
        .collect();
    let best = disks.iter().map(|(_, info)| automatic_ashift(info)).max();
    let ashift = ashift.or(best).unwrap_or(9);
    if let Some((path, info)) = disks.iter().find(|(_, info)| info.logical_sector > 1 << ashift) {
        refuse!(
            "{path} has sectors of {} bytes, so ashift={ashift} is too small",
            info.logical_sector
        );
    }
    let sizes = || disks.iter().map(|(_, info)| label::usable_size(info.size));
    let (smallest, largest) = (sizes().min().unwrap_or(0), sizes().max().unwrap_or(0));
    if largest - smallest > SIZE_TOLERANCE.max(largest / 100) && !force {
        refuse!(
            "the members of a vdev differ in size, so only {} of each would be used; -f overrides this",
            format_size(smallest)
        );
    }
    members.iter_mut().for_each(|member| member.config.set(ConfigKey::CreateTxg, txg.0));
    let mut top = match spec.layout {
        Layout::Single => members.swap_remove(0),
        Layout::Mirror => Node::new(Kind::Mirror, members),
        Layout::Raidz { parity } => {
            let mut top = Node::new(Kind::Raidz, members);
            top.config.set(ConfigKey::Parity, u64::from(parity));
            top
        }
        Layout::Draid { parity, data, spares } => {
            let geometry = draid_geometry(members.len(), parity, data, spares)?;
            let mut top = Node::new(Kind::Draid, members);
            let counts = [
                (ConfigKey::Parity, geometry.parity),
                (ConfigKey::DraidData, geometry.data),
                (ConfigKey::DraidSpares, geometry.spares),
                (ConfigKey::DraidGroups, geometry.groups),
            ];
            counts.into_iter().for_each(|(name, count)| top.config.set(name, count as u64));
            top
        }
    };
    let asize = top.size_on(smallest >> ashift << ashift);
    // OpenZFS would not open it. Only a dRAID can be so small.
    if asize < label::usable_size(label::MIN_DISK_SIZE) >> ashift << ashift {
        refuse!(
            "the vdev would have only {}, since a dRAID leaves 32M of each member unused; it needs 64M",
            format_size(asize)
        );
    }
    top.class = spec.class;
    let figures = [
        (ConfigKey::MetaslabArray, 0),
        (ConfigKey::MetaslabShift, metaslab_shift(asize)),
        (ConfigKey::Ashift, ashift.into()),
        (ConfigKey::Asize, asize),
        (ConfigKey::IsLog, (spec.class == Class::Log).into()),
        (ConfigKey::CreateTxg, txg.0),
    ];
    figures.into_iter().for_each(|(name, value)| top.config.set(name, value));
    Ok(top)
}

/// The top-level vdevs that `specs` describe, and the spares and cache devices. Nothing is written.
pub async fn build(
    host: &dyn Host,
    specs: &[VdevSpec],
    ashift: Option<u8>,
    force: bool,
    txg: Txg,
) -> Result<(Vec<Node>, Vec<Node>)> {
    let paths: Vec<_> = specs.iter().flat_map(|spec| &spec.members).collect();
    for (index, path) in paths.iter().enumerate() {
        if let Some(earlier) =
            paths[..index].iter().find(|earlier| **earlier == *path || host.is_same(earlier, path))
        {
            refuse!(
                "{} is given twice: it is the same storage as {}",
                path.display(),
                earlier.display()
            );
        }
    }
    let (mut tops, mut spares) = (Vec::new(), Vec::new());
    for spec in specs {
        let (kind, counts) = match (spec.layout, spec.class) {
            (Layout::Single, _) => ("single disk", 1..=1),
            (_, Class::Spare | Class::Cache)
            | (Layout::Raidz { .. } | Layout::Draid { .. }, Class::Log) => {
                refuse!(
                    "a spare or a cache device is a single disk, and a log is a disk or a mirror"
                )
            }
            (Layout::Mirror, _) => ("mirror", 2..=MAX_CHILDREN),
            (Layout::Raidz { parity: parity @ 1..=3 }, _) => {
                ("raidz of this parity", usize::from(parity) + 1..=MAX_CHILDREN)
            }
            (Layout::Raidz { .. }, _) => refuse!("a raidz has a parity of 1, 2 or 3"),
            (Layout::Draid { .. }, _) => ("dRAID", 2..=MAX_CHILDREN),
        };
        if !counts.contains(&spec.members.len()) {
            refuse!(
                "a {kind} needs at least {} members, and can have at most {}",
                counts.start(),
                counts.end()
            );
        }
        let mut members = Vec::new();
        for path in &spec.members {
            members.push(open_for(host, path, spec.class, force).await?);
        }
        if spec.class.is_auxiliary() {
            spares.extend(members.into_iter().map(|node| Node { class: spec.class, ..node }));
        } else {
            tops.push(assemble(spec, members, ashift, force, txg)?);
        }
    }
    Ok((tops, spares))
}

/// Refuses new vdevs that are not as redundant as the others, since losing the weakest vdev loses
/// the pool.
pub fn check_redundancy<'a>(
    existing: impl Iterator<Item = &'a Node>,
    new: &'a [Node],
) -> Result<()> {
    let describe = |top: &Node| match top.kind {
        Kind::Mirror => (top.children.len() - 1, format!("a {}-way mirror", top.children.len())),
        Kind::Raidz => (top.parity(), format!("a raidz{}", top.parity())),
        Kind::Draid => (top.parity(), format!("a draid{}", top.parity())),
        Kind::File => (0, "a single file".into()),
        _ => (0, "a single disk".into()),
    };
    let mut holding_data = existing.chain(new).filter(|top| top.class != Class::Log).map(describe);
    let Some((bearable, first)) = holding_data.next() else { return Ok(()) };
    match new
        .iter()
        .filter(|top| top.class != Class::Log)
        .map(describe)
        .find(|(other, _)| *other != bearable)
    {
        Some((other, second)) => refuse!(
            "mismatched replication level: the pool has {first}, and {second} would join it. Losing {} of the weaker one's members would lose the whole pool; -f overrides this",
            other.min(bearable) + 1
        ),
        None => Ok(()),
    }
}

/// Wipes new members, and labels them as part of a pool that has not committed them yet.
pub async fn initialize(host: &dyn Host, config: &Config, nodes: &[Node]) -> Result<()> {
    for (node, leaf) in nodes.iter().flat_map(Node::leaves) {
        host.wipe_foreign(Path::new(&*leaf.path))?;
        labels::initialize(
            leaf,
            &config.list.clone().with(ConfigKey::Txg, 0u64).with(ConfigKey::Guid, node.guid.0),
        )
        .await?;
    }
    Ok(())
}
