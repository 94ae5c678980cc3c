//! The intent log (ZIL), which makes a flush durable without a commit.
//!
//! Invariants:
//! - Each block names its successor, which is allocated before it is written.
//! - The header that txg T commits names a block born in T or before, and every
//!   such block of the chain is allocated in T's space maps. Later ones are only
//!   leased, and an import claims them.
//! - A block is freed by the commit of the txg that its writer held: by then all
//!   of its records are in the trees.
//! - Without a chain, or after any failure, a flush waits for a commit instead.

mod reader;
mod unreplayed;
mod writer;

use std::collections::{HashMap, VecDeque};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use arc_swap::ArcSwapOption;

pub use reader::{LogContents, complete, read_log};
pub use unreplayed::Unreplayed;

use super::Volume;
use super::changes::Marks;
use crate::block::{Key, Policy};
use crate::error::{Error, Result};
use crate::format::block_pointer::BlockPointer;
use crate::format::checksum::{Checksum, ChecksumKind};
use crate::format::compress::Compression;
use crate::format::object_type::ObjectType;
use crate::format::zil::{self, ZilHeader};
use crate::format::{ObjectId, Txg, VolumeOffset};
use crate::object::Writer;
use crate::runtime::lock::Mutex;
use crate::runtime::{self, AsyncMutex};
use crate::space::{Allocator, BlockKind, TXG_SLOTS, slot};
use crate::vdev::{Class, Tree};

/// With a log vdev, writes up to this size are copied into the log, so that a
/// flush need not wait for the main disks. All others are logged by pointer, unless they are staged.
pub(super) const MAX_COPY: usize = 32 << 10;
/// Copies that one volume keeps while no flush comes.
const MAX_COPIED_BYTES: usize = 512 << 10;

#[derive(Default)]
struct Chain {
    /// Written blocks, each with the txg whose commit frees it.
    written: VecDeque<(BlockPointer, Txg)>,
    /// Allocated, and next to be written.
    tail: Option<BlockPointer>,
    /// Nothing more is written to the chain, and the commit of this txg frees all of it.
    ends_with: Option<Txg>,
    is_wanted: bool,
    /// The newest txg of which a write was flushed as a copy, and not on the main disks.
    last_copied: Txg,
    sequence: u64,
    /// For each txg, the volume's newest records that have been logged.
    logged: [(Txg, Marks); TXG_SLOTS],
}

#[derive(Default)]
struct Copies {
    by_record: HashMap<(Txg, usize), (VolumeOffset, Vec<u8>)>,
    bytes: usize,
}

#[derive(Default)]
pub struct Log {
    /// Shared by the one flush that is writing and the commit, never across I/O.
    chain: Mutex<Chain>,
    copies: Mutex<Copies>,
    writing: AsyncMutex,
    /// Flushes that have begun, and how many of them are durable.
    requested: AtomicU64,
    completed: AtomicU64,
    /// When the last flush ended, in nanoseconds of the runtime's clock; or zero.
    flushed_at: AtomicU64,
    pub(super) unreplayed: ArcSwapOption<Unreplayed>,
    /// Whether the log awaits replay: a lock-free flag, because every request checks it.
    is_unreplayed: AtomicBool,
    on_retire: OnceLock<Box<dyn Fn() + Send + Sync>>,
}

/// What a commit does to a log. It takes effect with [`Log::on_committed`].
pub struct Plan {
    /// The header to store, if it changes.
    pub header: Option<ZilHeader>,
    ends: bool,
    start: Option<BlockPointer>,
}

fn first_verifier(dataset: ObjectId) -> Checksum {
    Checksum([runtime::random(), runtime::random(), dataset.0, 1])
}

/// An encrypted block gets its IV with its address, since the block before it holds its pointer.
fn with_seal(key: Option<&Key>, mut pointer: BlockPointer) -> BlockPointer {
    key.into_iter().for_each(|key| pointer.set_seal(&key.draw()));
    pointer
}

async fn allocate(
    tree: &Tree,
    allocator: &Allocator,
    txg: Txg,
    size: usize,
    class: Class,
    kind: BlockKind,
    verifier: Checksum,
) -> Result<BlockPointer> {
    let (object_type, compression, checksum) =
        (ObjectType::INTENT_LOG, Compression::Off, ChecksumKind::Zilog2);
    let policy = Policy {
        object_type,
        level: 0,
        compression,
        checksum,
        copies: 1,
        class,
        small_block: 0,
        kind,
        is_damaged: false,
    };
    let size = size.next_multiple_of(zil::MIN_BLOCK);
    let mut pointer = BlockPointer::new(object_type, 0, size, size, compression, checksum, txg);
    pointer.set_checksum(verifier);
    if policy.place(tree, allocator, txg, size, &mut pointer).await? {
        Ok(pointer)
    } else {
        Err(Error::NoSpace)
    }
}

impl Log {
    pub(super) fn offer_copy(&self, txg: Txg, record: usize, offset: VolumeOffset, data: &[u8]) {
        let mut copies = self.copies.lock();
        if copies.bytes + data.len() <= MAX_COPIED_BYTES {
            copies.bytes += data.len();
            copies.by_record.insert((txg, record), (offset, data.to_vec()));
        }
    }

    pub(super) fn flushes_begun(&self) -> u64 {
        self.requested.load(Ordering::SeqCst)
    }

    pub(super) fn was_flushed_within(&self, time: Duration) -> bool {
        let at = self.flushed_at.load(Ordering::Relaxed);
        at != 0 && runtime::recent() < Duration::from_nanos(at) + time
    }

    /// Ends the chain with the commit of `open`, the open txg. A later flush begins a new one.
    ///
    /// An end that is already scheduled is never postponed: after a failed write, the tail on disk
    /// may point to a block of that txg that no space map records.
    pub fn retire(&self, open: Txg) {
        let mut chain = self.chain.lock();
        chain.is_wanted = false;
        if chain.tail.is_some() {
            chain.ends_with.get_or_insert(open);
            self.on_retire.get().into_iter().for_each(|tell| tell());
        }
    }

    /// Has [`Self::retire`] call `tell`. Only that gives a commit work on the log of a volume that
    /// has no recent records.
    pub fn on_retire(&self, tell: impl Fn() + Send + Sync + 'static) {
        self.on_retire.get_or_init(|| Box::new(tell));
    }

    /// Whether a commit has nothing to do for it.
    pub fn is_idle(&self) -> bool {
        let chain = self.chain.lock();
        let is_to_start = chain.is_wanted && chain.tail.is_none();
        chain.written.is_empty() && chain.ends_with.is_none() && !is_to_start
    }

    /// Whether a flush has covered some change of an uncommitted txg.
    pub fn has_records_of(&self, txg: Txg) -> bool {
        let (of, marks) = self.chain.lock().logged[slot(txg)];
        of == txg && marks != Marks::default()
    }

    /// Whether it may have the only durable copy of a flushed write of `txg` or later.
    pub fn has_copies_from(&self, txg: Txg) -> bool {
        self.chain.lock().last_copied >= txg
    }

    /// Gives `writer` the log blocks that its txg allocates and frees. A closed volume must not
    /// start a chain, because the `Volume` that replaces it would not know of the chain.
    pub async fn plan(&self, writer: &mut Writer, volume: &Volume) -> Result<Plan> {
        let txg = writer.txg;
        let (mut plan, is_wanted) = {
            let chain = self.chain.lock();
            let ends = chain.ends_with.is_some_and(|last| last <= txg);
            let blocks = || {
                chain.written.iter().copied().chain(chain.tail.map(|tail| (tail, Txg(u64::MAX))))
            };
            let is_freed = |&(_, last): &(BlockPointer, Txg)| ends || last <= txg;
            writer
                .allocated
                .extend(blocks().map(|(block, _)| block).filter(|block| block.birth() == txg));
            writer.freed.extend(blocks().filter(is_freed).map(|(block, _)| block));
            let first = blocks()
                .find(|block| !is_freed(block))
                .map_or(BlockPointer::HOLE, |(block, _)| block);
            let header = blocks()
                .any(|block| is_freed(&block))
                .then(|| ZilHeader { log: first, ..ZilHeader::default() });
            (Plan { header, ends, start: None }, chain.is_wanted && (ends || chain.tail.is_none()))
        };
        if is_wanted && !volume.is_closed() {
            let verifier = first_verifier(volume.dataset);
            match allocate(
                &writer.tree,
                &writer.allocator,
                txg,
                zil::MIN_BLOCK,
                Class::Log,
                BlockKind::Data,
                verifier,
            )
            .await
            {
                Ok(first) => {
                    let first = with_seal(volume.key(), first);
                    writer.allocated.push(first);
                    (plan.header, plan.start) =
                        (Some(ZilHeader { log: first, ..ZilHeader::default() }), Some(first));
                }
                Err(Error::NoSpace) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(plan)
    }

    /// Call it once the txg is committed.
    pub fn on_committed(&self, txg: Txg, plan: Plan) {
        let mut chain = self.chain.lock();
        chain.written.retain(|&(_, last)| last > txg);
        if plan.ends {
            *chain = Chain { is_wanted: chain.is_wanted, ..Chain::default() };
        }
        if plan.start.is_some() {
            *chain = Chain { tail: plan.start, ..Chain::default() };
        }
        drop(chain);
        let mut copies = self.copies.lock();
        copies.by_record.retain(|&(of, _), _| of > txg);
        copies.bytes = copies.by_record.values().map(|(_, data)| data.len()).sum();
    }
}
