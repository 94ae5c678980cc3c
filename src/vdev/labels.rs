//! The four labels of a member.
//!
//! Invariants:
//! - Labels 0 and 2 get a new config, and are flushed, before the uberblock
//!   that needs it; 1 and 3 only afterwards. So one pair always matches the newest uberblock.
//! - A txg writes a single slot of the ring, so a torn write damages no older uberblock.

use std::ops::RangeInclusive;
use std::sync::atomic::Ordering::Relaxed;

use super::{Class, DEADLINE, Leaf, Top, Tree};
use crate::disk::{Disk, read_within};
use crate::error::{Context, Error, Result, fail};
use crate::format::key::ConfigKey;
use crate::format::nvlist::NvList;
use crate::format::uberblock::Uberblock;
use crate::format::{DiskOffset, Txg, label};
use crate::runtime::{Buffer, join_bounded};

/// Transfers under way at once.
const WIDTH: usize = 64;
/// Retries of a failed read. After a power cut, only one label may have the newest uberblock.
const RETRIES: usize = 2;
/// With no change of config, this many top-level vdevs get each uberblock.
pub(super) const UBERBLOCK_VDEVS: usize = 3;

/// An uberblock and where it was found.
#[derive(Clone, Debug)]
pub struct RingEntry {
    pub uberblock: Uberblock,
    pub is_big_endian: bool,
    pub label: usize,
    pub slot: usize,
}

/// Reads one area of every label.
async fn read_areas(
    disk: &dyn Disk,
    offset: u64,
    length: usize,
) -> Vec<Result<(DiskOffset, Buffer)>> {
    let reads = (0..label::LABELS).map(|number| async move {
        let at = label::label_offset(disk.info().size, number) + offset;
        let mut area = Buffer::new(length);
        let mut outcome = read_within(DEADLINE, disk, at, &mut area).await;
        for _ in 0..RETRIES {
            if outcome.as_ref().is_err_and(|error| error.kind() != std::io::ErrorKind::TimedOut) {
                outcome = read_within(DEADLINE, disk, at, &mut area).await;
            }
        }
        outcome?;
        Ok((at, area))
    });
    join_bounded(label::LABELS, reads).await
}

pub async fn read_configs(disk: &dyn Disk) -> Vec<Result<NvList>> {
    if disk.info().size < label::OVERHEAD {
        return vec![Err(Error::Failed("too small to hold labels".into())); label::LABELS];
    }
    let areas = read_areas(disk, label::CONFIG_OFFSET, label::CONFIG_SIZE).await;
    areas
        .into_iter()
        .map(|area| area.and_then(|(at, bytes)| Ok(label::decode_config(&bytes, at)?)))
        .collect()
}

pub async fn read_uberblocks(disk: &dyn Disk, ashift: u8) -> Vec<RingEntry> {
    let size = label::slot_size(ashift);
    let mut found = Vec::new();
    for (label, area) in
        read_areas(disk, label::RING_OFFSET, label::RING_SIZE).await.into_iter().enumerate()
    {
        let Ok((at, ring)) = area else { continue };
        found.extend(ring.chunks(size).enumerate().filter_map(|(slot, bytes)| {
            let (uberblock, is_big_endian) =
                Uberblock::decode_slot(bytes, at + (slot * size) as u64)?;
            Some(RingEntry { uberblock, is_big_endian, label, slot })
        }));
    }
    found
}

/// Writes one area of some labels, and returns how many writes succeeded.
async fn write_areas(
    leaf: &Leaf,
    labels: &[usize],
    offset: u64,
    length: usize,
    fill: impl Fn(DiskOffset, &mut [u8]) -> Result<()>,
) -> Result<usize> {
    let Some(disk) = leaf.working_disk() else { return Ok(0) };
    let writes = labels.iter().map(async |&number| {
        let at = label::label_offset(disk.info().size, number) + offset;
        let mut area = Buffer::zeroed(length);
        fill(at, &mut area)?;
        Ok(leaf.start_write(at, &area).finish_write(None).await.is_ok())
    });
    join_bounded(label::LABELS, writes)
        .await
        .into_iter()
        .try_fold(0, |count, written: Result<bool>| Ok(count + usize::from(written?)))
}

/// Gives a new member blank labels around `config`, wiping old uberblocks.
pub async fn initialize(leaf: &Leaf, config: &NvList) -> Result<()> {
    let fill = |at: DiskOffset, area: &mut [u8]| -> Result<()> {
        let (boot, rest) = area.split_at_mut(label::CONFIG_OFFSET as usize);
        label::encode_boot(at + label::BOOT_OFFSET, &mut boot[label::BOOT_OFFSET as usize..]);
        Ok(label::encode_config(
            config,
            at + label::CONFIG_OFFSET,
            &mut rest[..label::CONFIG_SIZE],
        )?)
    };
    let Some(disk) = leaf.working_disk() else { fail!("{} is not in use", leaf.path) };
    for number in 0..label::LABELS {
        let at = label::label_offset(disk.info().size, number);
        let mut area = Buffer::zeroed(label::LABEL_SIZE as usize);
        fill(at, &mut area)?;
        let written = leaf.start_write(at, &area).finish_write(None).await;
        written.at(|| format!("writing label {number}"))?;
    }
    disk.flush().await.at(|| &leaf.path)
}

/// Durably blanks whole labels, and single uberblocks by label and slot. Later commits fill them.
pub async fn wipe(
    disk: &dyn Disk,
    labels: &[usize],
    ashift: u8,
    slots: &[(usize, usize)],
) -> Result<()> {
    let start = |number| label::label_offset(disk.info().size, number);
    for &number in labels {
        let mut area = Buffer::zeroed(label::LABEL_SIZE as usize);
        let boot = &mut area[label::BOOT_OFFSET as usize..label::CONFIG_OFFSET as usize];
        label::encode_boot(start(number) + label::BOOT_OFFSET, boot);
        disk.write(start(number), &area).await.at(|| format!("wiping label {number}"))?;
    }
    let size = label::slot_size(ashift);
    for &(number, slot) in slots {
        let at = start(number) + label::RING_OFFSET + (slot * size) as u64;
        disk.write(at, &Buffer::zeroed(size)).await.at(|| "wiping an uberblock")?;
    }
    if !(labels.is_empty() && slots.is_empty()) {
        disk.flush().await?;
    }
    Ok(())
}

/// Makes a member that has left the pool look unused. If this fails, reusing the disk needs `-f`.
pub async fn erase(leaf: &Leaf) {
    let _ = write_areas(leaf, &[0, 1, 2, 3], 0, label::LABEL_SIZE as usize, |_, _| Ok(())).await;
    if let Some(disk) = leaf.working_disk() {
        let _ = disk.flush().await;
    }
}

/// Fails if some data vdev could not write its config to any member.
async fn write_configs(tree: &Tree, labels: &[usize], pool: &NvList) -> Result<()> {
    for top in tree.concrete() {
        let config = pool
            .clone()
            .with(ConfigKey::TopGuid, top.node.guid.0)
            .with(ConfigKey::VdevTree, top.node.encode(top.id.0 as usize, true));
        let writes = top.node.leaves().map(async |(node, leaf)| {
            let config = config.clone().with(ConfigKey::Guid, node.guid.0);
            let fill = |at, area: &mut [u8]| Ok(label::encode_config(&config, at, area)?);
            write_areas(leaf, labels, label::CONFIG_OFFSET, label::CONFIG_SIZE, fill).await
        });
        let written = join_bounded(WIDTH, writes).await.into_iter().collect::<Result<Vec<_>>>()?;
        if top.class() != Class::Log && written.iter().all(|&count| count == 0) {
            return Err(Error::NoReplicas).at(|| format!("writing the labels of {}", top.name()));
        }
    }
    Ok(())
}

/// Writes an uberblock to some labels of a leaf, and returns how many writes succeeded. `slot`
/// chooses the slot, given the number of slots in the ring.
pub async fn write_uberblock(
    top: &Top,
    leaf: &Leaf,
    labels: &[usize],
    uberblock: &Uberblock,
    slot: impl Fn(u64) -> u64,
) -> usize {
    let size = label::slot_size(top.ashift);
    let offset = label::RING_OFFSET + slot((label::RING_SIZE / size) as u64) * size as u64;
    let fill = |at, area: &mut [u8]| {
        uberblock.encode_slot(at, area);
        Ok(())
    };
    write_areas(leaf, labels, offset, size, fill).await.unwrap_or(0)
}

/// Writes an uberblock to its txg's slot in every label of a leaf, and returns how many writes
/// succeeded. With `keep_last_slot`, the ring's last slot is left to heartbeats.
pub async fn write_to_rings(
    top: &Top,
    leaf: &Leaf,
    uberblock: &Uberblock,
    keep_last_slot: bool,
) -> usize {
    let slot = |slots| uberblock.txg.0 % (slots - u64::from(keep_last_slot));
    write_uberblock(top, leaf, &[0, 1, 2, 3], uberblock, slot).await
}

/// The commit point. Everything that `uberblock` reaches must be flushed
/// already. `config` is the pool's part of a label, if that has changed. With
/// `keep_last_slot`, the ring's last slot is left to heartbeats.
pub async fn commit(
    tree: &Tree,
    uberblock: &Uberblock,
    config: Option<&NvList>,
    keep_last_slot: bool,
) -> Result<()> {
    let txg = uberblock.txg;
    let uncommitted: RangeInclusive<Txg> = txg..=txg + 1;
    let holds_data = |top: &Top| top.class() != Class::Log;
    if let Some(config) = config {
        write_configs(tree, &[0, 2], config).await?;
        join_bounded(WIDTH, tree.leaves().map(|leaf| leaf.flush(uncommitted.clone()))).await;
    }
    let mut tops: Vec<_> =
        tree.concrete().filter(|top| holds_data(top) || config.is_some()).collect();
    if config.is_none() && tops.len() > UBERBLOCK_VDEVS {
        let first = txg.0 as usize % tops.len();
        tops.rotate_left(first);
        // A reflow goes on only once its own members have its progress.
        let others = tops.split_off(UBERBLOCK_VDEVS);
        tops.extend(others.into_iter().filter(|top| top.node.is_expanding()));
    }
    let writes = tops.iter().flat_map(|&top| top.leaves().map(move |leaf| (top, leaf))).map(
        async |(top, leaf)| {
            let written = write_to_rings(top, leaf, uberblock, keep_last_slot).await;
            leaf.flush(uncommitted.clone()).await;
            if written == label::LABELS && leaf.is_working() {
                leaf.state.last_uberblock.store(txg.0, Relaxed);
            }
            written > 0 && leaf.is_working() && holds_data(top)
        },
    );
    if !join_bounded(WIDTH, writes).await.contains(&true) {
        return Err(Error::NoReplicas).at(|| "writing the uberblock");
    }
    if let Some(config) = config {
        write_configs(tree, &[1, 3], config).await?;
        join_bounded(WIDTH, tree.leaves().map(|leaf| leaf.flush(uncommitted.clone()))).await;
    }
    tree.leaves().for_each(Leaf::commit_losses);
    Ok(())
}
