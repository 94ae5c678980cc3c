//! Models of the lock-free hand-offs, on the real code. Each runs in every order that loom allows.
//!
//! `RUSTFLAGS="--cfg zublk_loom" cargo test --lib loom`
//!
//! The queues, wakers and `ArcSwap` of other crates count as single steps.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::task::{Context, Poll, Wake, Waker};

use loom::thread::{self, JoinHandle};

use super::changes::{Content, Marks};
use super::gate::Gate;
use super::stage::Patch;
use super::{Journal, Pipeline, Record, SECTOR, Volume};
use crate::block::Store;
use crate::dataset::property::{Caching, Settings, SyncMode};
use crate::format::block_pointer::BlockPointer;
use crate::format::checksum::ChecksumKind;
use crate::format::compress::Compression;
use crate::format::dnode::Dnode;
use crate::format::object_type::ObjectType;
use crate::format::{BlockId, ObjectId, Txg, VdevId};
use crate::runtime::atomic::{AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use crate::space::{Lease, LeaseQueues, slot};
use crate::vdev::{Class, Extent, Kind, Node, Tree};

const FIRST: Txg = Txg(10);
const DATASET: ObjectId = ObjectId(7);

fn spawn<T: Send + 'static>(task: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    thread::Builder::new().stack_size(1 << 18).spawn(task).unwrap()
}

fn model(test: fn()) {
    let mut builder = loom::model::Builder::new();
    (builder.preemption_bound, builder.max_branches) = (Some(2), 20_000);
    builder.check(move || spawn(test).join().unwrap());
}

fn spin<T>(future: impl Future<Output = T>) -> T {
    let mut future = pin!(future);
    loop {
        match future.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(output) => return output,
            Poll::Pending => thread::yield_now(),
        }
    }
}

#[test]
fn a_drained_txg_has_all_its_work_and_gets_no_more() {
    model(|| {
        let shared = Arc::new((Gate::new(FIRST), AtomicU64::new(0)));
        let queues = [(); 2].map(|()| {
            let shared = shared.clone();
            spawn(move || {
                let hold = shared.0.enter();
                shared.1.fetch_add(u64::from(hold.txg == FIRST), Relaxed);
            })
        });
        let (gate, work) = &*shared;
        let seen = gate.is_drained(gate.close()).then(|| work.load(Relaxed));
        queues.into_iter().for_each(|queue| queue.join().unwrap());
        assert!(gate.is_drained(FIRST) && seen.is_none_or(|seen| seen == work.load(Relaxed)));
    });
}

#[test]
fn a_run_is_taken_only_for_the_txg_that_it_was_leased_for() {
    model(|| {
        let shared = Arc::new((Gate::new(FIRST), LeaseQueues::default()));
        let run_of = |txg: Txg| Lease::from([Extent::new(VdevId(0), txg.0..txg.0 + 1)]);
        let (gate, lease_queues) = &*shared;
        let refill =
            |txg| lease_queues.ready_runs(txg, Class::Normal).unwrap().push(run_of(txg)).unwrap();
        refill(FIRST);
        let other = shared.clone();
        let queue = spawn(move || {
            let hold = other.0.enter();
            other.1.wake_allocator_task();
            assert_eq!(
                other.1.ready_runs(hold.txg, Class::Normal).unwrap().pop(),
                Some(run_of(hold.txg))
            );
        });
        // The third txg has the first one's lease queue.
        for _ in 0..3 {
            refill(gate.open() + 1);
            let closed = gate.close();
            if !gate.is_drained(closed) {
                break;
            }
            lease_queues.clear(closed);
        }
        queue.join().unwrap();
    });
}

struct Flag(AtomicBool);

impl Wake for Flag {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}

#[test]
fn the_keeper_never_sleeps_through_a_call() {
    model(|| {
        let shared = Arc::new((LeaseQueues::default(), AtomicU64::new(0)));
        let callers = [(); 2].map(|()| {
            let shared = shared.clone();
            spawn(move || {
                shared.1.fetch_add(1, Relaxed);
                shared.0.wake_allocator_task();
            })
        });
        let (woken, mut served) = (Arc::new(Flag(AtomicBool::new(false))), 0);
        let waker = Waker::from(woken.clone());
        let mut keep = || {
            while pin!(shared.0.called()).poll(&mut Context::from_waker(&waker)).is_ready() {
                served = shared.1.load(Relaxed);
            }
        };
        keep();
        callers.into_iter().for_each(|caller| caller.join().unwrap());
        if woken.0.load(Relaxed) {
            keep();
        }
        assert_eq!(served, 2);
    });
}

fn tree_with(pointer: BlockPointer) -> Dnode {
    let mut dnode = Dnode::new(ObjectType::ZVOL, 512, 14, ObjectType::NONE, 0);
    dnode.pointers[0] = pointer;
    dnode
}

fn volume() -> Arc<Volume> {
    let store = Store::new(Tree::new(Node::new(Kind::Hole, Vec::new())).unwrap(), 1 << 20, true);
    let pipeline = Pipeline::new(store.into(), Journal::modelled(2, SECTOR), FIRST - 1, FIRST);
    let settings = Settings {
        compression: Compression::Off,
        checksum: ChecksumKind::Fletcher4,
        copies: 1,
        reads_ahead: true,
        redundant_from: 1,
        is_read_only: false,
        is_snapshot: false,
        sync: SyncMode::Always,
        favours_latency: false,
        caching: Caching::Metadata,
        dedup: false,
        dedup_verify: false,
        small_block: 0,
        has_device: true,
        has_partitions: false,
        owner: None,
    };
    Volume::new(pipeline.into(), DATASET, tree_with(BlockPointer::HOLE), 1024, settings, None)
}

fn pointer(version: u64) -> BlockPointer {
    BlockPointer([version; 16])
}

fn publish(volume: &Volume, txg: Txg, index: usize, block: u64, pointer: BlockPointer) {
    publish_content(volume, txg, index, block, Content::Pointer(pointer));
}

fn publish_content(volume: &Volume, txg: Txg, index: usize, block: u64, content: Content) {
    let record = Record { dataset: DATASET, first: BlockId(block), shift: 0, content };
    volume.pipeline.tables[slot(txg)].load.records.fetch_add(1, Relaxed);
    volume.pipeline.changes(txg).publish(&volume.pending[slot(txg)], index, &record, 0, || 0);
}

fn look_up(volume: &Volume, block: u64) -> BlockPointer {
    spin(volume.look_up(&volume.pipeline.gate.enter(), BlockId(block), 1)).unwrap().pointers[0]
}

#[test]
fn a_record_is_seen_whole_or_not_at_all() {
    model(|| {
        let volume = volume();
        publish(&volume, FIRST, 0, 0, pointer(1));
        let other = volume.clone();
        let writer = spawn(move || publish(&other, FIRST, 1, 0, pointer(2)));
        assert!([pointer(1), pointer(2)].contains(&look_up(&volume, 0)));
        writer.join().unwrap();
        assert_eq!(look_up(&volume, 0), pointer(2));
    });
}

#[test]
fn records_from_two_queues_all_reach_the_index_and_the_log() {
    model(|| {
        let volume = volume();
        let other = volume.clone();
        let writer = spawn(move || publish(&other, FIRST, 0, 0, pointer(1)));
        publish(&volume, FIRST, 1, 1, pointer(2));
        let logged = || {
            let (changes, newest) =
                (volume.pipeline.changes(FIRST), volume.pending[slot(FIRST)].newest());
            Vec::from_iter(
                changes.between(Marks::default(), newest).map(|(_, record)| record.pointer()),
            )
        };
        assert!(logged().contains(&pointer(2)));
        writer.join().unwrap();
        assert_eq!(logged().len(), 2);
        assert_eq!([look_up(&volume, 0), look_up(&volume, 1)], [pointer(1), pointer(2)]);
    });
}

#[test]
fn a_flush_that_takes_a_record_takes_the_one_before_it_from_another_queue() {
    model(|| {
        let shared = Arc::new((volume(), AtomicU64::new(0)));
        let other = shared.clone();
        // One thread stands for two queues, which the block's lock would order.
        let writers = spawn(move || {
            let (volume, flushes) = &*other;
            for (queue, version) in [(0, 1), (1, 2)] {
                let _hold = volume.pipeline.gate.enter();
                let content = Content::Pointer(pointer(version));
                let record = Record { dataset: DATASET, first: BlockId(0), shift: 0, content };
                let (changes, begun) = (volume.pipeline.changes(FIRST), || flushes.load(SeqCst));
                changes.publish(&volume.pending[slot(FIRST)], queue, &record, queue, begun);
            }
        });
        let (volume, flushes) = &*shared;
        let flush = flushes.fetch_add(1, SeqCst) + 1;
        let (_hold, changes) = (volume.pipeline.gate.enter(), volume.pipeline.changes(FIRST));
        let marks = changes.newest_before(&volume.pending[slot(FIRST)], flush);
        let taken = Vec::from_iter(changes.between(Marks::default(), marks).map(|(at, _)| at));
        assert_ne!(taken, [1]);
        writers.join().unwrap();
    });
}

#[test]
fn a_write_stays_visible_while_it_moves_from_its_table_to_the_tree() {
    model(|| {
        let volume = volume();
        publish(&volume, FIRST, 0, 0, pointer(1));
        let other = volume.clone();
        let reader = spawn(move || assert_eq!(look_up(&other, 0), pointer(1)));
        // The third commit clears the table that had the write.
        for _ in 0..3 {
            volume.prepare(volume.pipeline.gate.open() + 1);
            let txg = spin(volume.pipeline.advance());
            volume.set_committed(tree_with(pointer(1)));
            volume.pipeline.finish(txg);
        }
        reader.join().unwrap();
    });
}

/// Stages block 0, of which only the first word counts.
fn stage(volume: &Volume, txg: Txg, version: u8) {
    let length = SECTOR as u32;
    volume.pipeline.journal.write_staged(txg, 0, &[version; 8]);
    let patch = Patch {
        at: 0,
        start: 0,
        length,
        beneath: 0,
        depth: 1,
        filled: length,
        copies: 1,
        counter: [0; 2],
    };
    publish_content(volume, txg, 0, 0, Content::Staged(patch));
}

/// The version of block 0, whether that is staged or has a pointer.
fn version(volume: &Volume) -> u8 {
    let hold = volume.pipeline.gate.enter();
    let sources = spin(volume.look_up(&hold, BlockId(0), 1)).unwrap();
    let mut bytes = [sources.pointers[0].0[0] as u8; 8];
    sources.patches.iter().rev().for_each(|it| it.apply(volume, 0, &mut bytes));
    bytes[0]
}

#[test]
fn a_patch_is_seen_only_with_its_bytes() {
    model(|| {
        let volume = volume();
        volume.set_committed(tree_with(pointer(1)));
        let other = volume.clone();
        let writer = spawn(move || stage(&other, FIRST, 2));
        assert!([1, 2].contains(&version(&volume)));
        writer.join().unwrap();
        assert_eq!(version(&volume), 2);
    });
}

#[test]
fn a_staging_area_is_not_reused_under_a_reader() {
    model(|| {
        let volume = volume();
        stage(&volume, FIRST, 2);
        let other = volume.clone();
        let reader = spawn(move || assert_eq!(version(&other), 2));
        for _ in 0..3 {
            let next = volume.pipeline.gate.open() + 1;
            volume.prepare(next);
            // From here on, a write to another block could take the same bytes.
            volume.pipeline.journal.write_staged(next, 0, &[9; 8]);
            let txg = spin(volume.pipeline.advance());
            volume.set_committed(tree_with(pointer(2)));
            volume.pipeline.finish(txg);
        }
        reader.join().unwrap();
    });
}

#[test]
fn a_txg_that_opens_in_a_pause_stages_nothing() {
    model(|| {
        let volume = volume();
        let pipeline = volume.pipeline.clone();
        let writer = spawn(move || {
            let hold = pipeline.gate.enter();
            assert!(hold.txg == FIRST || !pipeline.may_stage());
        });
        let _pause = volume.pipeline.pause_staging();
        volume.pipeline.gate.close();
        writer.join().unwrap();
    });
}
