//! Metadata that is wrong though its checksums are right. It may give errors, but
//! never a panic, a hang or work without end.

mod forgery;
mod maps;
mod names;
mod unread;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use futures_lite::future;

use super::plan::{POOL, Vdev, import_options, settings};
use super::rig::{Rig, read_only, script, stamped};
use super::{scale, variable};
use crate::disk::simulated::{Drive, Machine};
use crate::engine::{Ending, inspect};
use crate::error::{Error, Result};
use crate::format::block_pointer::BlockPointer;
use crate::format::compress::{self, Compression};
use crate::format::dnode::SLOT;
use crate::format::object_type::ObjectType;
use crate::format::uberblock::Uberblock;
use crate::format::{VolumeOffset, checksum, label, words};
use crate::pool::Caller;
use crate::pool::api::{Class, Command, DatasetCommand, Health, ImportOptions, Reply};
use crate::runtime::{self, Buffer, simulated};
use crate::vdev::Leaf;

const MUTATIONS: u64 = 150;
/// Far more writes than the exercise of a sound pool takes.
const MAX_STEPS: u64 = 50_000;

/// A metadata block, and where its pointer is: in which block, and at which byte.
pub(super) struct Block {
    pointer: BlockPointer,
    pub bytes: Vec<u8>,
    parent: Option<(usize, usize)>,
}

impl Block {
    pub fn read(drive: &Drive, pointer: BlockPointer, parent: Option<(usize, usize)>) -> Self {
        let mut stored = vec![0; pointer.psize()];
        drive.peek(Leaf::position(pointer.dva(0).offset.0), &mut stored);
        let mut bytes = vec![0; pointer.lsize()];
        match pointer.compression().unwrap() {
            Compression::Off => bytes = stored,
            kind => compress::decompress(kind, &stored, &mut bytes).unwrap(),
        }
        Self { pointer, bytes, parent }
    }

    /// The bytes at which it has pointers.
    pub fn places(&self) -> Vec<usize> {
        let of_dnode = |start: usize| {
            let (count, bonus_type) = (usize::from(self.bytes[start + 3]), self.bytes[start + 4]);
            // A dataset's root is the second 128 bytes of its bonus buffer.
            let root = (ObjectType(bonus_type) == ObjectType::DSL_DATASET).then_some(count + 1);
            (0..count).chain(root).map(move |index| start + 64 + index * BlockPointer::SIZE)
        };
        match self.pointer.object_type() {
            _ if self.pointer.level() > 0 => {
                (0..self.bytes.len()).step_by(BlockPointer::SIZE).collect()
            }
            ObjectType::OBJSET => of_dnode(0).collect(),
            ObjectType::DNODE => (0..self.bytes.len()).step_by(SLOT).flat_map(of_dnode).collect(),
            _ => Vec::new(),
        }
    }

    /// Writes other bytes in its place, if they fit, and gives the pointer to them.
    fn overwrite(&self, drive: &Drive, bytes: &[u8]) -> Option<BlockPointer> {
        let (mut pointer, size) = (self.pointer, self.pointer.psize());
        let mut stored = vec![0; compress::scratch_size(bytes.len()).max(bytes.len())];
        match pointer.compression().unwrap() {
            Compression::Off => stored = bytes.into(),
            kind => _ = compress::compress(kind, bytes, &mut stored, size)?,
        }
        stored.truncate(size);
        let kind = pointer.checksum_kind().unwrap();
        let (sum, seal) = (checksum::compute(kind, &stored, &[0; 32], false), pointer.seal());
        pointer.set_checksum(if pointer.has_mac() { sum.halved(kind) } else { sum });
        if pointer.uses_crypt() {
            pointer.set_seal(&seal);
        }
        pointer.dvas().for_each(|dva| drive.poke(Leaf::position(dva.offset.0), &stored));
        Some(pointer)
    }
}

struct Specimen {
    machine: Arc<Machine>,
    uberblock: Uberblock,
    slot: usize,
    blocks: Vec<Block>,
}

impl Specimen {
    /// A pool with snapshots, a clone, a destroy under way and a log to replay.
    async fn grow() -> Self {
        let rig = Rig::create(&[Vdev::plain(Class::Normal, 1)]).await;
        for (name, size) in [("a", 1 << 30), ("folder/b", 1 << 20)] {
            rig.add_volume(name, size, size > 1 << 20).await.unwrap();
        }
        let far = VolumeOffset(1 << 29);
        rig.volume("a").write(&rig.pool.queue(), far, &stamped(1)).await.unwrap();
        for version in 1..=4 {
            rig.put("a", version).await;
            rig.snapshot(&format!("a@{version}")).await.unwrap();
        }
        let (snapshot, name) = (format!("{POOL}/a@3"), format!("{POOL}/clone"));
        let properties = settings([("org.example:note", "text")]);
        let clone = DatasetCommand::Clone { snapshot, name, parents: false, properties };
        rig.execute(Command::Dataset(clone)).await.unwrap();
        rig.put("clone", 5).await;
        rig.destroy("a@2").await.unwrap();
        rig.put("a", 6).await;
        let specimen = Self::of(rig.machine.fork()).await;
        assert!(specimen.blocks.len() > 50, "only {} blocks were found", specimen.blocks.len());
        specimen
    }

    /// Finds the metadata on the first drive.
    async fn of(machine: Arc<Machine>) -> Self {
        Self::as_of(machine, 0).await
    }

    /// The same, `back` txgs ago.
    async fn as_of(machine: Arc<Machine>, back: usize) -> Self {
        let (path, drive) = &machine.drives()[0];
        let all = inspect::uberblocks(&*machine, path).await.unwrap();
        let (uberblock, slot, _) = all.into_iter().nth_back(back).unwrap();
        let mut blocks = vec![Block::read(drive, uberblock.root, None)];
        for index in 0.. {
            let Some(places) = blocks.get(index).map(Block::places) else { break };
            for place in places {
                let child = BlockPointer::from_bytes(&blocks[index].bytes[place..][..128]);
                let is_data = (child.object_type(), child.level()) == (ObjectType::ZVOL, 0);
                let is_hidden = child.is_encrypted() && child.object_type() != ObjectType::DNODE;
                if !(child.is_hole() || is_data || is_hidden) {
                    blocks.push(Block::read(drive, child, Some((index, place))));
                }
            }
        }
        Self { machine, uberblock, slot, blocks }
    }

    /// A copy with one word changed, and every checksum above it made right.
    fn mutate(&self, random: &mut fastrand::Rng) -> Option<Arc<Machine>> {
        // The dnodes of the MOS hold most of the counts and object numbers.
        let wants_dnodes = random.bool();
        let is_wanted = |block: &&Block| {
            !wants_dnodes
                || (block.pointer.object_type(), block.pointer.level()) == (ObjectType::DNODE, 0)
                    && block.pointer.fill() > 2
        };
        let block = random.choice(Vec::from_iter(self.blocks.iter().filter(is_wanted)))?;
        self.mutate_block(block, random)
    }

    fn mutate_block(&self, block: &Block, random: &mut fastrand::Rng) -> Option<Arc<Machine>> {
        let mut all = words::from_bytes(&block.bytes);
        let used: Vec<_> = (0..all.len()).filter(|&index| all[index] != 0).collect();
        let index = (random.choice(&used)? + random.usize(..8) / 6) % all.len();
        let (old, byte) = (all[index], 8 * random.u32(..8));
        all[index] = match random.u8(..9) {
            0 => 0,
            1 => u64::MAX,
            2 => 1 << random.u32(..64),
            3 => old.wrapping_add_signed(random.i64(-2..=2)),
            4 => random.u64(..100),
            5 => all[*random.choice(&used)?],
            6 => old & !(0xff << byte) | random.u64(..256) << byte,
            _ => old ^ 1 << random.u32(..64),
        };
        println!("word {index} of {} goes from {old:#x} to {:#x}", block.pointer, all[index]);
        self.with_block(block, words::to_bytes(&all))
    }

    /// A copy in which a block has other bytes, and every checksum above it is right.
    fn with_block<'a>(&'a self, mut block: &'a Block, mut bytes: Vec<u8>) -> Option<Arc<Machine>> {
        let machine = self.machine.fork();
        let drive = &machine.drives()[0].1;
        let mut root = block.overwrite(drive, &bytes)?;
        while let Some((parent, place)) = block.parent {
            block = &self.blocks[parent];
            bytes.clone_from(&block.bytes);
            root.write_to(&mut bytes[place..][..BlockPointer::SIZE]);
            root = block.overwrite(drive, &bytes)?;
        }
        for number in 0..label::LABELS {
            let mut slot = [0; 4096];
            let at = label::label_offset(drive.size(), number)
                + (label::RING_OFFSET + (self.slot * slot.len()) as u64);
            Uberblock { root, ..self.uberblock.clone() }.encode_slot(at, &mut slot);
            drive.poke(at, &slot);
        }
        Some(machine)
    }
}

/// Spoils every copy of a block on the first drive.
fn spoil(machine: &Machine, pointer: &BlockPointer) {
    for dva in pointer.dvas() {
        machine.drives()[0].1.poke(Leaf::position(dva.offset.0), &[0x55; 512]);
    }
}

async fn assert_sound(rig: Rig) -> Arc<Machine> {
    let machine = rig.export().await;
    assert_eq!(super::life::check(&machine).await.faults, [""; 0]);
    machine
}

/// An error must say more than what kind it is.
fn placed<T>(result: Result<T>) -> Option<T> {
    let is_bare = |error: &Error| matches!(error, Error::Checksum | Error::NoReplicas);
    result.inspect_err(|error| assert!(!is_bare(error), "'{error}' does not say where")).ok()
}

async fn use_pool(rig: &Rig) {
    let queue = rig.pool.queue();
    for served in rig.pool.served().iter() {
        let (volume, start) = (&served.volume, VolumeOffset(0));
        let _ = volume.read(start, &mut Buffer::new(64 << 10)).await;
        let _ = volume.extents(start, volume.size().min(1 << 30) / 512 * 512).await;
        let _ = volume.write(&queue, VolumeOffset(512), &stamped(7)).await;
        let _ = volume.discard(&queue, VolumeOffset(1 << 28), 1 << 29).await;
        let _ = volume.flush(&queue).await;
    }
    let (recursive, dependents, dry_run) = (true, true, false);
    let commands = [
        DatasetCommand::Promote { name: format!("{POOL}/clone") },
        DatasetCommand::Rollback {
            snapshot: format!("{POOL}/a@4"),
            recursive,
            dependents,
            dry_run,
        },
    ];
    let queries = [Command::Datasets, Command::History, Command::Errors];
    for command in queries.into_iter().chain(commands.map(Command::Dataset)) {
        let _ = rig.execute(command).await;
    }
    let _ = rig.snapshot("folder/b@1").await;
    for name in ["clone@1", "clone"] {
        let _ = rig.destroy(name).await;
    }
    let _ = rig.execute(Command::Sync).await;
}

/// Returns whether the pool could be imported.
async fn exercise(machine: &Arc<Machine>, options: &ImportOptions) -> bool {
    let Some(rig) = placed(Rig::import(machine, options).await) else { return false };
    if runtime::timeout(Duration::from_secs(30), use_pool(&rig)).await.is_none() {
        let status = rig.execute(Command::Status).await;
        let is_suspended =
            matches!(status, Ok(Reply::Status(status)) if status.health == Health::Suspended);
        assert!(is_suspended, "a request hangs");
        rig.pool.abandon();
    }
    rig.pool.export(Ending::ForcedExport, Caller::default()).await.unwrap();
    true
}

/// Returns whether `check` saw the damage, and whether a writable import went through.
fn survive(machine: &Arc<Machine>, seed: u64) -> (bool, bool) {
    machine.stop_after(MAX_STEPS);
    let all = async {
        let report = placed(inspect::check(machine.clone(), &import_options()).await);
        exercise(machine, &read_only()).await;
        let is_writable = exercise(machine, &import_options()).await;
        (report.is_none_or(|report| report.fault_count > 0), is_writable)
    };
    let endless = async {
        machine.stopped().await;
        panic!("the pool never stops writing");
    };
    let limited = runtime::timeout(Duration::from_secs(300), future::or(Box::pin(all), endless));
    simulated::runtime(seed).block_on(limited).expect("the pool hangs")
}

#[test]
fn damaged_metadata_gives_errors_and_nothing_worse() {
    let specimen = simulated::runtime(1).block_on(Box::pin(Specimen::grow()));
    assert_eq!(survive(&specimen.machine.fork(), 0), (false, true));
    let first = variable("ZUBLK_FIRST_SEED").unwrap_or(0);
    let seeds = variable("ZUBLK_SEED").map_or(first..first + scale(MUTATIONS), |one| one..one + 1);
    let (mut failed, mut noticed) = (Vec::new(), 0);
    for seed in seeds.clone() {
        print!("ZUBLK_SEED={seed}: ");
        let Some(machine) = specimen.mutate(&mut fastrand::Rng::with_seed(seed)) else { continue };
        match catch_unwind(AssertUnwindSafe(|| survive(&machine, seed))) {
            Ok((is_noticed, _)) => noticed += usize::from(is_noticed),
            Err(_) => failed.push(seed),
        }
    }
    assert!(failed.is_empty(), "the seeds {failed:?} fail");
    assert!(noticed >= seeds.count() / 10, "only {noticed} mutations made a difference");
}

#[test]
fn an_unreadable_snapshot_does_not_keep_a_degraded_pool_from_being_written() {
    script(async {
        let rig = Rig::create(&[Vdev::plain(Class::Normal, 2)]).await;
        rig.add_volume("a", 1 << 20, true).await.unwrap();
        rig.put("a", 1).await;
        rig.snapshot("a@1").await.unwrap();
        // An import verifies all that the last few txgs wrote.
        for _ in 0..4 {
            rig.put("a", 2).await;
            rig.sync().await;
        }
        let Specimen { machine, blocks, .. } = Specimen::of(rig.export().await).await;
        let mut objsets: Vec<_> = blocks[1..].iter().map(|block| block.pointer).collect();
        objsets.retain(|pointer| pointer.object_type() == ObjectType::OBJSET);
        objsets.sort_by_key(BlockPointer::birth);
        let [.., snapshot, _head] = objsets[..] else { panic!("{objsets:?}") };
        spoil(&machine, &snapshot);
        machine.drives()[1].1.unplug();
        let rig = Rig::import(&machine, &import_options()).await.unwrap();
        assert!(rig.holds("a", 2).await);
        rig.destroy("a@1").await.unwrap();
        rig.put("a", 3).await;
    });
}
