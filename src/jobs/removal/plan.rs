//! Whether vdevs can be removed, how, and at what cost. Nothing here changes the pool.

use super::copy::{complete_sides, next_segment};
use super::task::MAX_BATCH;
use crate::dataset::{Bucket, Contents};
use crate::error::{Result, refuse};
use crate::format::VdevId;
use crate::format::feature::Feature;
use crate::pool::{Hooks, Pool};
use crate::space::MetaslabId;
use crate::units::format_size;
use crate::vdev::{Class, Kind, Leaf, Mapping, Top, Tree};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Method {
    Mapping,
    Rewriting,
}

fn data_vdevs(tree: &Tree) -> impl Iterator<Item = &Top> {
    tree.concrete().filter(|top| top.class() != Class::Log)
}

/// Why the pool cannot use a mapping, whose entries need a block to have the same allocated size at
/// source and destination.
pub fn obstacle_to_mapping(tree: &Tree) -> Option<String> {
    if let Some(raidz) = data_vdevs(tree).find(|top| top.node.kind.has_parity()) {
        return Some(format!("the pool has {}", raidz.name()));
    }
    let first = data_vdevs(tree).next()?;
    let other = data_vdevs(tree).find(|top| top.ashift != first.ashift)?;
    let (one, another) = (first.name(), other.name());
    Some(format!("{one} has ashift {} and {another} has {}", first.ashift, other.ashift))
}

/// Checks what must hold when a vdev's removal begins, and chooses the method.
pub(super) async fn check_turn(pool: &Pool, vdev: VdevId) -> Result<Method> {
    let tree = pool.store.tree();
    let top = tree.top(vdev)?;
    pool.check_no_checkpoint("remove a vdev")?;
    pool.check_logs_are_replayed().await?;
    if !top.answers().await {
        refuse!(
            "{} cannot be read: too few of its members answer; bring them online first",
            top.name()
        );
    }
    if obstacle_to_mapping(&tree).is_some() {
        return Ok(Method::Rewriting);
    }
    pool.dsl.mos.features.require(Feature::DeviceRemoval)?;
    if complete_sides(top).is_empty() {
        refuse!(
            "no working member of {} holds all of its data; bring one online, and let it resilver",
            top.name()
        );
    }
    Ok(Method::Mapping)
}

pub(super) async fn plan_removal(pool: &Pool, vdevs: &[VdevId], force: bool) -> Result<Method> {
    let tree = pool.store.tree();
    let stays = |top: &Top| top.is_allocating() && !vdevs.contains(&top.id);
    if !data_vdevs(&tree).any(|top| top.class() == Class::Normal && stays(top)) {
        refuse!("no vdev of the normal class would be left to take the data; add one first");
    }
    if pool.dsl.mos.features.is_active(Feature::DeviceRebuild) {
        refuse!("a member is being rebuilt; wait with 'zublk pool wait -t resilver'");
    }
    if let Some((top, ..)) = tree.expanding() {
        refuse!("{} is being widened; wait with 'zublk pool wait -t raidz_expand'", top.name());
    }
    for top in data_vdevs(&tree) {
        let is_changing = |kind| matches!(kind, Kind::Replacing | Kind::Spare);
        if top.node.descendants().iter().any(|node| is_changing(node.kind)) {
            refuse!(
                "a member of {} is being replaced, or a hot spare is in use for it; let that \
                 finish, or detach one of the two",
                top.name()
            );
        }
        let is_behind = |leaf: &&Leaf| leaf.is_working() && !leaf.state.is_complete();
        if let Some(leaf) = top.leaves().find(is_behind).filter(|_| !force) {
            refuse!(
                "{} has not been resilvered yet; wait with 'zublk pool wait -t resilver', or use -f to go ahead with less redundancy",
                leaf.path
            );
        }
        if let Some(leaf) = top.leaves().find(|leaf| stays(top) && !leaf.is_working() && !force) {
            refuse!(
                "{} is {}, so the data would move to a degraded vdev; repair it first, or use -f to go ahead with less redundancy",
                leaf.path,
                leaf.health().name()
            );
        }
    }
    let mut method = Method::Mapping;
    for &vdev in vdevs {
        method = check_turn(pool, vdev).await?;
    }
    check_room(pool, &tree, vdevs, method)?;

    Ok(method)
}

/// The factor by which the volumes' charged size may grow on the least efficient remaining vdev.
fn growth(pool: &Pool, tree: &Tree, stays: impl Fn(&Top) -> bool) -> f64 {
    let (mut before, mut after) = (1.0, 1.0);
    for dataset in pool.dsl.datasets.values().filter(|dataset| !dataset.is_snapshot()) {
        let Contents::Volume { block_size, .. } = dataset.contents else { continue };
        let tops = data_vdevs(tree).filter(|top| top.class() == Class::Normal && stays(top));
        let charges = tops.map(|top| top.deflate(top.largest_allocation(block_size)));
        let factor = charges.max().unwrap_or(0) as f64 / block_size as f64;
        before += dataset.phys.unique as f64;
        after += dataset.phys.unique as f64 * factor.max(1.0);
    }
    after / before
}

/// Checks that the data fits on the remaining vdevs, and then the reservations. The capacity of the
/// removed vdevs does not matter.
fn check_room(pool: &Pool, tree: &Tree, vdevs: &[VdevId], method: Method) -> Result<()> {
    let leaves = |top: &Top| vdevs.contains(&top.id);
    let stays = |top: &Top| top.is_allocating() && !leaves(top);
    let capacity = pool.capacity(stays);
    let space = pool.space_maps.space.borrow();
    let held = |class, is_counted: &dyn Fn(&Top) -> bool| -> u64 {
        let tops = data_vdevs(tree).filter(|top| top.class() == class && is_counted(top));
        tops.map(|top| top.deflate(space.allocated(top.id))).sum()
    };
    // What the rest of its own class cannot take spills to the normal one.
    let mut needed = held(Class::Normal, &leaves);
    for class in [Class::Special, Class::Dedup] {
        let others = data_vdevs(tree).filter(|top| top.class() == class && stays(top));
        let size: u64 = others.map(|top| top.deflate(space.size(top.id))).sum();
        needed += held(class, &leaves)
            .saturating_sub((size - size / 4).saturating_sub(held(class, &stays)));
    }
    if method == Method::Rewriting {
        // Each clone of a block gets a copy of its own.
        needed =
            vdevs.iter().fold(needed, |sum, &id| sum.saturating_add(pool.clones.savings_on(id)));
        needed = (needed as f64 * growth(pool, tree, stays)) as u64;
    }
    let room = capacity
        .saturating_sub(pool.savings())
        .saturating_sub(held(Class::Normal, &|top| !leaves(top)));
    if needed > room {
        refuse!(
            "out of space: {} has to move, and the other vdevs have room for {}; free {} or add a vdev",
            format_size(needed),
            format_size(room),
            format_size(needed - room)
        );
    }
    let unmet = pool.dsl.dirs.values().flat_map(|dir| {
        [Bucket::ChildReservations, Bucket::Refreservation]
            .map(|bucket| dir.phys.breakdown[bucket as usize])
    });
    let promised = unmet.fold(0, u64::saturating_add);
    if promised > room - needed {
        refuse!(
            "out of space: reservations promise {} that is not written yet, and only {} would be free; lower them or add a vdev",
            format_size(promised),
            format_size(room - needed)
        );
    }
    Ok(())
}

/// The lines of `remove -n`.
pub(super) async fn estimate_removal(
    pool: &mut Pool,
    hooks: &mut impl Hooks,
    vdevs: &[VdevId],
    method: Method,
) -> Result<Vec<String>> {
    let mut lines = Vec::new();
    for &vdev in vdevs {
        let (name, space_maps) = (pool.vdev_name(vdev), pool.space_maps.clone());
        let bytes = format_size(space_maps.space.borrow().allocated(vdev));
        lines.push(format!("Data that will be copied from {name}: {bytes}"));
        let count = async move {
            let metaslabs = space_maps.space.borrow().metaslabs(vdev).len();
            let mut entries = 0;
            for index in (0..metaslabs).filter(|_| method == Method::Mapping) {
                let (allocated, mut cursor) =
                    (space_maps.allocated(MetaslabId { vdev, index }).await?, 0);
                while let Some(segment) = next_segment(&allocated, cursor, MAX_BATCH) {
                    (cursor, entries) = (segment.end, entries + 1);
                }
            }
            Ok(entries)
        };
        let memory =
            format_size(run_beside_commits(pool, hooks, count).await? * Mapping::ENTRY_MEMORY);
        lines.push(format!("Memory that will be used after removing {name}: {memory}"));
    }
    Ok(lines)
}

/// Runs a long read-only `task` while commits continue. The history does not attribute those
/// commits to the running command.
pub(super) async fn run_beside_commits<T: 'static>(
    pool: &mut Pool,
    hooks: &mut impl Hooks,
    task: impl Future<Output = Result<T>> + 'static,
) -> Result<T> {
    let caller = pool.caller.take();
    let output = pool.while_committing(hooks, task).await;
    pool.caller = caller;
    output
}
