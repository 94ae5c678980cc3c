//! The structures in objects, beside models of them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use fastrand::Rng;

use super::zap::{NO_BONUS, Value};
use super::{Ledger, Mos, Order, Usage, Visit, Walk, Writer, bpobj, space_map};
use crate::block::{Batch, Block, Policy, Protection, Store};
use crate::disk::simulated::Machine;
use crate::format::block_pointer::{BlockPointer, Dva};
use crate::format::checksum::ChecksumKind;
use crate::format::compress::Compression;
use crate::format::feature::Feature;
use crate::format::object_type::ObjectType;
use crate::format::space_map::Action;
use crate::format::zap::{Hashing, Head};
use crate::format::{ObjectId, RangeSet, Txg, VdevId, VdevOffset};
use crate::runtime::{self, simulated};
use crate::space::{Allocator, BlockKind, Delta, LeaseQueues};
use crate::vdev::{Class, Effort, Extent};

/// A MOS on a disk whose space is never reused.
struct Bench {
    mos: Mos,
    lease_queues: Arc<LeaseQueues>,
    txg: Txg,
    /// The first address of each block that has been allocated and not freed.
    live: BTreeSet<VdevOffset>,
}

impl Bench {
    async fn new() -> Self {
        let tree = crate::simulation::bare_tree(&Machine::new(1), 1 << 36, 30);
        let (store, lease_queues) =
            (Arc::new(Store::new(tree, 1 << 20, true)), Arc::<LeaseQueues>::default());
        let allocator_task = lease_queues.clone();
        runtime::spawn(async move {
            let mut runs = (0..).map(|run| Extent::new(VdevId(0), run << 20..(run + 1) << 20));
            loop {
                allocator_task.called().await;
                while let Some(request) = allocator_task.next_request() {
                    let run = runs.next().filter(|run| run.length >= request.need.size as u64);
                    request.answer(Ok(run.map(|run| [run].into())));
                }
            }
        })
        .detach();
        let mut mos = Mos::format(store).await.unwrap();
        for feature in [Feature::Lz4Compress, Feature::HoleBirth, Feature::EmptyBpobj] {
            mos.enable(feature, Txg::INITIAL).await.unwrap();
        }
        Self { mos, lease_queues, txg: Txg::INITIAL, live: BTreeSet::new() }
    }

    async fn visits(walk: Walk) -> Vec<Visit> {
        let (mut walk, mut visits) = (walk, Vec::new());
        while let Some(visit) = walk.next().await {
            assert!(visit.error.is_none(), "{visit:?}");
            visits.push(visit);
        }
        visits
    }

    fn walk(&self, order: Order) -> Walk {
        Walk::new(self.mos.store.clone(), ObjectId::NONE, self.mos.root, Txg(0), order)
    }

    /// Writes the MOS and reads it afresh. It must reach just the blocks that the ledgers leave
    /// alive.
    async fn commit(&mut self) {
        let (store, allocator) =
            (self.mos.store.clone(), Allocator::new(self.lease_queues.clone()));
        let mut writer = Writer::new(store.clone(), self.txg, allocator, &self.mos.features);
        let mut ledger = Ledger::for_dataset(0);
        self.mos.sync(&mut writer, &mut ledger).await.unwrap();
        assert!(writer.allocated.iter().all(|block| self.live.insert(block.dva(0).offset)));
        assert!(ledger.killed.iter().all(|block| self.live.remove(&block.dva(0).offset)));
        (self.mos, self.txg) = (Mos::open(store, self.mos.root).await.unwrap(), self.txg + 1);
        let visits = Self::visits(self.walk(Order::ParentsFirst)).await;
        assert_eq!(self.live, visits.iter().map(|visit| visit.pointer.dva(0).offset).collect());
    }
}

fn for_seeds(count: u64, test: impl AsyncFn(Bench, Rng)) {
    for seed in 0..count {
        println!("seed {seed}");
        let run = async { test(Bench::new().await, Rng::with_seed(seed)).await };
        simulated::runtime(seed).block_on(Box::pin(run));
    }
}

#[test]
fn a_zap_agrees_with_a_map_in_each_of_its_forms() {
    for_seeds(2, async |mut bench, mut random| {
        let zap = bench.mos.create_zap(ObjectType::ZAP_METADATA).await.unwrap();
        let (mut model, mut forms) = (BTreeMap::<String, Value>::new(), BTreeSet::new());
        for step in 0..1200 {
            let key = format!("key {}", random.u32(..step + 10));
            if random.u8(..4) == 0 {
                assert_eq!(
                    bench.mos.unset(zap, &*key).await.unwrap(),
                    model.remove(&key).is_some()
                );
            } else {
                let text = "x".repeat(random.usize(..200));
                let value =
                    if step < 150 { Value::word(random.u64(..)) } else { Value::string(&text) };
                bench.mos.set(zap, &*key, value.clone()).await.unwrap();
                model.insert(key.clone(), value);
            }
            assert_eq!(bench.mos.get(zap, &*key).await.unwrap().as_ref(), model.get(&key));
            if step == 300 {
                // Small leaves soon outgrow the table in the header.
                let hashing = Hashing { salt: random.u64(1..), normalization: 0, flags: 0 };
                let mut entries = bench.mos.entries(zap).await.unwrap();
                entries.iter_mut().for_each(|entry| entry.hash = hashing.hash(&entry.key));
                bench.mos.format_fat_zap(zap, hashing, 1024, entries).await.unwrap();
            }
            if step % 100 == 99 {
                bench.commit().await;
                let entries = bench.mos.entries(zap).await.unwrap().into_iter();
                assert_eq!(
                    model,
                    entries.map(|entry| (entry.key.text().into(), entry.value)).collect()
                );
                assert_eq!(bench.mos.count(zap).await.unwrap(), model.len() as u64);
                let size = bench.mos.dnode(zap).await.unwrap().block_size as u64;
                forms.insert(
                    match Head::decode(&bench.mos.read(zap, 0, size).await.unwrap()).unwrap() {
                        Head::Micro(_) => "micro",
                        Head::Fat(header) if header.table_blocks == 0 => "fat",
                        Head::Fat(_) => "external table",
                    },
                );
            }
        }
        assert_eq!(forms.len(), 3, "{forms:?}");
    });
}

#[test]
fn trees_with_holes_read_back_and_walks_resume_anywhere() {
    for_seeds(3, async |mut bench, mut random| {
        let mut objects = Vec::new();
        for _ in 0..40 {
            objects
                .push(bench.mos.create(ObjectType::UINT64_METADATA, 512, NO_BONUS).await.unwrap());
        }
        let mut model = BTreeMap::new();
        for _ in 0..6 {
            for _ in 0..25 {
                let object = objects[random.usize(..4) * 13];
                let fresh = (object, random.u64(..1 << 24) >> random.u32(..24));
                let old = random.choice(Vec::from_iter(model.keys().copied()));
                let (object, block) = old.filter(|_| random.bool()).unwrap_or(fresh);
                if random.u8(..40) == 0 {
                    bench.mos.truncate(object, 512).await.unwrap();
                    model.retain(|&(of, _), _| of != object);
                }
                let word = random.u64(..3);
                bench.mos.write_words(object, block * 64, &[word]).await.unwrap();
                model.insert((object, block), word);
            }
            bench.commit().await;
            for (&(object, block), &word) in &model {
                assert_eq!(bench.mos.read_words(object, block * 64, 2).await.unwrap(), [word, 0]);
            }
        }
        for order in [Order::ParentsFirst, Order::ChildrenFirst] {
            let all = Bench::visits(bench.walk(order)).await;
            let data = |visits: &[Visit]| {
                let leaves = visits.iter().filter(|visit| visit.is_resumable());
                Vec::from_iter(
                    leaves.map(|visit| (ObjectId(visit.place.object), visit.place.block)),
                )
            };
            let found = data(&all).into_iter().filter(|(object, _)| objects.contains(object));
            assert!(found.eq(model.iter().filter(|(_, word)| **word != 0).map(|(key, _)| *key)));
            for (index, visit) in all.iter().enumerate().filter(|(_, visit)| visit.is_resumable()) {
                let rest = Bench::visits(bench.walk(order).resume_at(visit.place)).await;
                assert_eq!(data(&rest), data(&all[index..]));
                // What is freed in this order must be visited exactly once.
                assert!(order == Order::ParentsFirst || rest.len() == all.len() - index);
            }
        }
    });
}

fn pointer(number: u64) -> BlockPointer {
    let (compression, checksum) = (Compression::Off, ChecksumKind::Fletcher4);
    let mut pointer =
        BlockPointer::new(ObjectType::ZVOL, 0, 4096, 4096, compression, checksum, Txg(9));
    let offset = VdevOffset(number << 12);
    pointer.set_dva(0, Dva { vdev: VdevId(0), offset, asize: 4096, gang: false });
    pointer
}

#[test]
fn lists_keep_every_pointer_once_and_stay_flat() {
    for_seeds(4, async |mut bench, mut random| {
        let mut lists: Vec<(ObjectId, BTreeSet<u64>)> = Vec::new();
        let number = |pointer: &BlockPointer| pointer.dva(0).offset.0 >> 12;
        for step in 0..80 {
            let mos = &mut bench.mos;
            while lists.len() < 4 {
                lists.push((bpobj::create_empty(mos).await.unwrap(), BTreeSet::new()));
            }
            random.shuffle(&mut lists);
            let (mut list, mut model) = lists.pop().unwrap();
            match random.u8(..8) {
                0..4 => {
                    let new =
                        Vec::from_iter((0..random.u64(1..40)).map(|n| pointer(step * 100 + n)));
                    list = bpobj::append(mos, list, &new).await.unwrap().0;
                    model.extend(new.iter().map(number));
                }
                4..7 => {
                    let (other, more) = lists.pop().unwrap();
                    list = bpobj::absorb(mos, list, other).await.unwrap();
                    model.extend(more);
                }
                _ => match bpobj::pop(mos, list, u64::MAX).await.unwrap() {
                    Some((taken, _)) => assert!(taken.iter().all(|old| model.remove(&number(old)))),
                    None => assert!(model.is_empty()),
                },
            }
            let mut found = Vec::new();
            let note = async |pointer| {
                found.push(number(&pointer));
                Ok(())
            };
            bpobj::for_each(mos, list, note).await.unwrap();
            found.sort_unstable();
            assert!(found.iter().eq(&model));
            let bytes = model.len() as u64 * 4096;
            assert_eq!(bpobj::usage(mos, list).await.unwrap(), Usage::new(bytes, bytes, bytes));
            let inner = bpobj::header(mos, list).await.unwrap().subobject_count;
            assert_eq!(bpobj::with_sublists(mos, list).await.unwrap().len() as u64, 1 + inner);
            lists.push((list, model));
            if step % 16 == 0 {
                bench.commit().await;
            }
        }
        for (list, _) in lists {
            bpobj::free(&mut bench.mos, list).await.unwrap();
        }
        bench.commit().await;
        let visits = Bench::visits(bench.walk(Order::ParentsFirst)).await;
        let kinds = [ObjectType::BPOBJ, ObjectType::BPOBJ_SUBOBJ];
        assert!(!visits.iter().any(|visit| kinds.contains(&visit.pointer.object_type())));
        assert!(!bench.mos.features.is_active(Feature::EmptyBpobj));
    });
}

#[test]
fn a_space_map_replays_to_the_same_ranges_before_and_after_condensing() {
    for_seeds(4, async |mut bench, mut random| {
        const EXTENT: std::ops::Range<u64> = 1 << 34..2 << 34;
        let mos = &mut bench.mos;
        if random.bool() {
            mos.enable(Feature::SpacemapV2, Txg::INITIAL).await.unwrap();
        }
        let (map, mut model) = (space_map::create(mos).await.unwrap(), RangeSet::default());
        for round in 0..8 {
            let mut changes = Delta::default();
            for _ in 0..500 {
                let start = EXTENT.start + (random.u64(..1 << 24) << 9);
                let range = start..start + (random.u64(512..1 << 18) >> random.u32(..10) << 9);
                let held = model.within(range.clone()).next();
                let (action, range) =
                    held.map_or((Action::Allocate, range), |held| (Action::Free, held));
                Delta::step(&mut model, action, range.clone()).unwrap();
                assert!(changes.apply(action, range));
            }
            if round == 5 {
                space_map::clear(&mut bench.mos, map).await.unwrap();
                changes = Delta { allocated: model.clone(), ..Delta::default() };
            }
            let entries = space_map::entries(changes.entries(), EXTENT.start);
            let phys = space_map::append(&mut bench.mos, map, 9, entries).await.unwrap();
            assert_eq!(phys.allocated as u64, model.total());
            bench.commit().await;
            let dnode = bench.mos.dnode(map).await.unwrap();
            assert_eq!(
                space_map::replay(&bench.mos.store, &dnode, 9, EXTENT).await.unwrap(),
                model
            );
        }
    });
}

#[test]
fn remains_that_had_to_be_a_gang_block_read_back() {
    for_seeds(1, async |bench, mut random| {
        let (store, allocator) = (&bench.mos.store, Allocator::new(bench.lease_queues.clone()));
        let policy = Policy {
            object_type: ObjectType::ZVOL,
            level: 0,
            compression: Compression::Off,
            checksum: ChecksumKind::Fletcher4,
            copies: 1,
            class: Class::Normal,
            small_block: 0,
            kind: BlockKind::Metadata,
            is_damaged: true,
        };
        // It is longer than any run.
        let (tree, mut bytes) = (store.tree(), runtime::Buffer::new(2 << 20));
        random.fill(&mut bytes);
        let mut batch = Batch::new(&tree, bench.txg, 1, bytes.len());
        let block =
            Block { data: &bytes, protection: Protection::None, reusable: None, lent_at: None };
        let pointer = batch.add_block(store, &tree, &allocator, &policy, block).await.unwrap();
        batch.write(&tree).await.unwrap();
        assert!(pointer.is_gang());
        let remains =
            store.read_remains(None, &pointer, bytes.len(), Effort::Normal).await.unwrap();
        assert!(*remains == *bytes);
        assert!(store.read(&tree, &pointer, &mut bytes).await.is_err());
    });
}
