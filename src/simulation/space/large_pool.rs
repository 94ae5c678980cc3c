//! A large pool of hard disks, 85% full, with 262,144 free runs in each metaslab of 16 GiB.
//!
//! The maps of such a pool take 2 MiB for each metaslab, so here they all begin with the same blocks.
//! Its data does not exist: an overwrite is an allocation, and a free in a random metaslab. All else is
//! the engine's own work, on maps that it reads from the drives.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::block::Policy;
use crate::disk::Access;
use crate::disk::simulated::{Model, TimedMachine};
use crate::engine;
use crate::error::Result;
use crate::format::block_pointer::{BlockPointer, Dva};
use crate::format::checksum::ChecksumKind;
use crate::format::compress::Compression;
use crate::format::key::ConfigKey;
use crate::format::object_type::ObjectType;
use crate::format::space_map::Action;
use crate::format::{Txg, VdevId, VdevOffset, label};
use crate::limits::Limits;
use crate::object::{DIRECTORY, Writer, space_map};
use crate::pool::api::{Class, CreateOptions, ImportOptions, Layout, VdevSpec};
use crate::pool::opening::discover;
use crate::pool::{Hooks, Pool};
use crate::runtime::{self, simulated};
use crate::simulation::plan::POOL;
use crate::space::{Attempt, BlockKind, Need};
use crate::volume::Journal;

const METASLAB_SHIFT: u32 = 34;
/// Each begins with allocated space, and ends with a free run of one of these lengths.
const SLOT: u64 = 64 << 10;
const FREE_KIB: [u64; 8] = [4, 4, 8, 8, 8, 12, 16, 16];
const SLOTS: u64 = (1 << METASLAB_SHIFT) / SLOT;
/// The first metaslabs of each vdev hold the pool's first metadata, and are filled up.
const FILLED: u64 = 4;
/// What a block of 16 KiB is stored in.
const STORED_KIB: [usize; 4] = [8, 12, 12, 16];
const MIB: f64 = (1 << 20) as f64;

struct NoJobs;

impl Hooks for NoJobs {}

fn options() -> ImportOptions {
    // The caches have a bound of their own, so they are left small.
    ImportOptions { pool: POOL.into(), cache_size: Some(24 << 20), ..ImportOptions::default() }
}

async fn open(machine: &Arc<TimedMachine>) -> Result<Pool> {
    let mut found = discover::find(&**machine, &options()).await?;
    found.open_members(&**machine, Access::Write)?;
    let newest = found.uberblocks().await?.swap_remove(0).uberblock;
    let opened = found.open(&newest, options().cache_bytes(), None).await?;
    let (journal, txg) = (Journal::create(None, 1, 0)?, newest.txg);
    let mut pool =
        opened.into_pool(machine.clone(), journal, txg, txg + 1, Limits::default()).await?;
    pool.space_maps.load(&pool.dsl.mos).await?;
    pool.store.allow_writes();
    pool.load(&mut NoJobs).await?;
    pool.config.mark_in_use(&**machine);
    pool.space_maps.start_allocator_task();
    pool.update_budgets();
    Ok(pool)
}

/// Gives the metaslabs their maps. The shared part fills one indirect block, which an append leaves alone.
async fn forge_maps(pool: &mut Pool) -> Result<()> {
    let mut random = fastrand::Rng::with_seed(1);
    let runs = (0..SLOTS).map(|slot| {
        let free = FREE_KIB[random.usize(..FREE_KIB.len())] << 10;
        (Action::Allocate, slot * SLOT..(slot + 1) * SLOT - free)
    });
    let write_one = async |pool: &mut Pool, _: &mut _, _: &mut Writer| {
        let map = space_map::create(&mut pool.dsl.mos).await?;
        let mut phys =
            space_map::append(&mut pool.dsl.mos, map, 12, space_map::entries(runs, 0)).await?;
        for kib in FREE_KIB {
            phys.histogram[kib.ilog2() as usize - 2] += SLOTS / FREE_KIB.len() as u64;
        }
        pool.dsl.mos.set_bonus(map, &phys.to_bytes()).await.map(|()| map)
    };
    let original = pool.commit_with(&mut NoJobs, write_one).await?;
    let copy_it = async |pool: &mut Pool, _: &mut _, writer: &mut Writer| {
        let mos = &mut pool.dsl.mos;
        let dnode = mos.dnode(original).await?.into_owned();
        for top in writer.tree.concrete() {
            assert_eq!(top.metaslab_shift(), METASLAB_SHIFT);
            let array = top.node.object(ConfigKey::MetaslabArray).expect("a metaslab array");
            for index in FILLED..top.metaslab_count() as u64 {
                let map = space_map::create(mos).await?;
                mos.dnode_mut(map).await?.clone_from(&dnode);
                mos.write_words(array, index, &[map.0]).await?;
            }
        }
        Ok(())
    };
    pool.commit_with(&mut NoJobs, copy_it).await
}

async fn fill_long_runs(pool: &mut Pool) -> Result<()> {
    let fill = async |pool: &mut Pool, _: &mut _, writer: &mut Writer| {
        let (txg, class, kind) = (writer.txg, Class::Normal, BlockKind::Data);
        let need = Need { txg, class, size: 1 << 20, avoid: Default::default(), kind };
        loop {
            let attempt =
                pool.space_maps.space.borrow_mut().lease(&writer.tree, &need, u64::MAX >> 8);
            match attempt {
                Attempt::Leased(run) => {
                    pool.space_maps.space.borrow_mut().record(txg, Action::Allocate, run)?
                }
                Attempt::Load(id) => pool.space_maps.load_metaslab(id).await?,
                Attempt::Full => return Ok(()),
            }
        }
    };
    pool.commit_with(&mut NoJobs, fill).await
}

fn pointer_of(size: usize, txg: Txg) -> BlockPointer {
    let (compression, checksum) = (Compression::Lz4, ChecksumKind::Fletcher4);
    BlockPointer::new(ObjectType::ZVOL, 0, 16 << 10, size, compression, checksum, txg)
}

struct Overwriter {
    random: fastrand::Rng,
    /// By vdev and metaslab: how many blocks have been freed.
    freed: Vec<Vec<u64>>,
}

impl Overwriter {
    fn old_block(&mut self) -> BlockPointer {
        let vdev = self.random.usize(..self.freed.len());
        let index = self.random.u64(FILLED..self.freed[vdev].len() as u64);
        let count = &mut self.freed[vdev][index as usize];
        *count += 1;
        // An odd factor reaches each slot once.
        let offset = (index << METASLAB_SHIFT) + *count * 100_003 % SLOTS * SLOT + (16 << 10);
        let (vdev, offset, asize) = (VdevId(vdev as u32), VdevOffset(offset), 12 << 10);
        let mut pointer = pointer_of(asize as usize, Txg::INITIAL);
        pointer.set_dva(0, Dva { vdev, offset, asize, gang: false });
        pointer
    }

    async fn commit(&mut self, pool: &mut Pool, blocks: usize) -> Result<()> {
        let policy = Policy {
            object_type: ObjectType::ZVOL,
            level: 0,
            compression: Compression::Lz4,
            checksum: ChecksumKind::Fletcher4,
            copies: 1,
            class: Class::Normal,
            small_block: 0,
            kind: BlockKind::Data,
            is_damaged: false,
        };
        let overwrite = async |pool: &mut Pool, _: &mut _, writer: &mut Writer| {
            // A volume's changes would dirty the MOS too.
            pool.dsl.mos.dnode_mut(DIRECTORY).await?;
            for _ in 0..blocks {
                let size = STORED_KIB[self.random.usize(..STORED_KIB.len())] << 10;
                let Writer { tree, allocator, txg, .. } = &*writer;
                let mut pointer = pointer_of(size, *txg);
                assert!(policy.place(tree, allocator, *txg, size, &mut pointer).await?, "a gang");
                writer.allocated.push(pointer);
                writer.freed.push(self.old_block());
            }
            Ok(())
        };
        pool.commit_with(&mut NoJobs, overwrite).await
    }
}

struct Figures {
    /// The most heap in use, in MiB.
    writing_memory: f64,
    importing_memory: f64,
    /// The time of the drives: for the last commit, and for the import.
    commit: Duration,
    import: Duration,
    /// The real time that the import takes.
    import_cpu: Duration,
    import_mib: f64,
}

/// Overwrites `blocks` blocks in each of `txgs` txgs, crashes, and imports the pool.
fn measure(drives: usize, drive_size: u64, txgs: usize, blocks: usize) -> Figures {
    let (machine, runtime) = (TimedMachine::new(Model::HARD_DISK), simulated::runtime(1));
    let forge = async {
        let members = (0..drives).map(|_| vec![machine.add_drive(drive_size + label::OVERHEAD)]);
        let vdevs = members.map(|members| VdevSpec {
            class: Class::Normal,
            layout: Layout::Single,
            members,
        });
        let create =
            CreateOptions { name: POOL.into(), vdevs: vdevs.collect(), ..Default::default() };
        engine::create(machine.clone(), &create).await?;
        let mut pool = open(&machine).await?;
        forge_maps(&mut pool).await?;
        pool.close(&mut NoJobs).await;
        Result::<_>::Ok(())
    };
    runtime.block_on(Box::pin(forge)).unwrap();

    let mut commit = Duration::ZERO;
    let write = async {
        let mut pool = open(&machine).await?;
        let freed = vec![vec![0; (drive_size >> METASLAB_SHIFT) as usize]; drives];
        let mut overwriter = Overwriter { random: fastrand::Rng::with_seed(1), freed };
        fill_long_runs(&mut pool).await?;
        for _ in 0..txgs {
            let start = runtime::now();
            overwriter.commit(&mut pool, blocks).await?;
            commit = runtime::now() - start;
        }
        let allocated: u64 =
            (0..drives as u32).map(|id| pool.space_maps.space.borrow().allocated(VdevId(id))).sum();
        assert_eq!(allocated * 100 / (drives as u64 * drive_size), 85);
        pool.close(&mut NoJobs).await;
        Result::<_>::Ok(())
    };
    let writing = allocation_counter::measure(|| runtime.block_on(Box::pin(write)).unwrap());

    let (start, real_start, read) = (runtime::now(), Instant::now(), machine.bytes_read());
    let importing = allocation_counter::measure(|| {
        runtime.block_on(Box::pin(engine::import(machine.clone(), &options(), None))).unwrap();
    });
    Figures {
        writing_memory: writing.bytes_max as f64 / MIB,
        importing_memory: importing.bytes_max as f64 / MIB,
        commit,
        import: runtime::now() - start,
        import_cpu: real_start.elapsed(),
        import_mib: (machine.bytes_read() - read) as f64 / MIB,
    }
}

#[test]
fn free_runs_take_little_memory_and_an_import_reads_few_of_them() {
    // The maps take 1 GiB, and their runs would take twice that as ranges.
    let figures = measure(2, 4 << 40, 6, 2000);
    assert!(figures.writing_memory < 48.0, "{} MiB", figures.writing_memory);
    assert!(figures.import_mib < 32.0, "{} MiB", figures.import_mib);
    assert!(figures.import < Duration::from_secs(4), "{:?}", figures.import);
}

/// `ci/bench large-pool` runs it.
#[test]
#[ignore = "a measurement"]
fn a_pool_of_100_tib() {
    println!(
        "\n| Overwrites | Heap while writing, MiB | Last commit, s | Import, s | Its CPU, s | MiB read | Its heap, MiB |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|");
    for (txgs, blocks) in [(40, 32 << 10), (300, 2 << 10)] {
        let it = measure(6, 1067 << METASLAB_SHIFT, txgs, blocks);
        let [commit, import, cpu] =
            [it.commit, it.import, it.import_cpu].map(|time| time.as_secs_f64());
        println!(
            "| {txgs} txgs of {blocks} | {:.0} | {commit:.1} | {import:.1} | {cpu:.2} | {:.0} | {:.0} |",
            it.writing_memory, it.import_mib, it.importing_memory
        );
    }
}
