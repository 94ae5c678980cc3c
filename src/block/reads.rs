//! Reading many blocks of one size into the slots of one buffer, each as soon as it is there.
//!
//! Invariant: a slot is handed out only once it holds its block, verified and decoded. A block that
//! is never handed out is left for [`Store::read_with`], which tries more and says what is wrong.

use std::future::poll_fn;

use super::{Key, Store};
use crate::error::Result;
use crate::format::block_pointer::BlockPointer;
use crate::runtime::Buffer;
use crate::vdev::{Effort, Fetch, Reads, Source, Tree};

pub struct BlockReads<'a> {
    store: &'a Store,
    key: Option<&'a Key>,
    tree: &'a Tree,
    reads: Reads<'a>,
    /// By slot.
    pointers: Vec<BlockPointer>,
    /// Slots that did not get the right bytes. They are mended last, since that may take long.
    failed: Vec<(usize, Result<()>)>,
}

impl<'a> BlockReads<'a> {
    pub fn new(
        store: &'a Store,
        key: Option<&'a Key>,
        tree: &'a Tree,
        slots: usize,
        block_size: usize,
    ) -> Self {
        let (reads, pointers) = (Reads::new(slots, block_size), vec![BlockPointer::HOLE; slots]);
        Self { store, key, tree, reads, pointers, failed: Vec::new() }
    }

    /// `None` unless the block is one piece with a checksum, on a disk or mirror.
    pub fn source(&self, pointer: &BlockPointer) -> Option<Source<'a>> {
        let (size, birth) = (self.reads.slot_size(), pointer.physical_birth());
        if !Store::is_simple(pointer) || !Store::has_checksum(pointer) || pointer.lsize() != size {
            return None;
        }
        let extent = self.tree.transfer(pointer.dva(0), pointer.psize(), birth).ok()?;
        let top = self.tree.top(extent.vdev).ok().filter(|_| extent.length <= size as u64)?;
        top.source(extent, birth)
    }

    /// `source` is the pointer's.
    pub fn start(&mut self, slot: usize, pointer: &BlockPointer, source: Source<'a>) {
        self.pointers[slot] = *pointer;
        self.reads.start(slot, source);
    }

    /// A slot that is not being read into.
    pub fn slot(&mut self, slot: usize) -> &mut [u8] {
        self.reads.slot(slot)
    }

    /// Gives each block to `done` with its slot, in any order.
    pub async fn finish(&mut self, mut done: impl FnMut(usize, &[u8])) {
        poll_fn(|context| {
            while let Some((slot, read)) = std::task::ready!(self.reads.poll_next(context)) {
                let pointer = &self.pointers[slot];
                let stored = &self.reads.slot(slot)[..pointer.psize()];
                if read.is_err() || !self.store.matches(pointer, stored) {
                    self.failed.push((slot, read));
                } else if let Ok(block) = self.decode(slot) {
                    done(slot, block);
                }
            }
            std::task::Poll::Ready(())
        })
        .await;
        while let Some((slot, first)) = self.failed.pop() {
            if Box::pin(self.recover(slot, first)).await.is_ok()
                && let Ok(block) = self.decode(slot)
            {
                done(slot, block);
            }
        }
    }

    async fn recover(&mut self, slot: usize, first: Result<()>) -> Result<()> {
        let (store, pointer) = (self.store, &self.pointers[slot]);
        let fetch = Fetch {
            birth: pointer.physical_birth(),
            effort: Effort::Normal,
            may_repair: store.is_writable(),
            has_checksum: true,
            verify: &|padded| store.matches(pointer, &padded[..pointer.psize()]),
        };
        self.reads.recover(slot, first, &fetch).await
    }

    fn decode(&mut self, slot: usize) -> Result<&[u8]> {
        let (pointer, block) = (&self.pointers[slot], self.reads.slot(slot));
        if Store::is_verbatim(pointer) {
            Store::unseal(self.key, pointer, block)?;
        } else {
            let stored = Buffer::padded(&block[..pointer.psize()], pointer.psize());
            Store::decode(self.key, pointer, &stored, block)?;
        }
        Ok(block)
    }

    /// All the slots, one after another. It is `None` if a read was given up.
    pub fn into_buffer(self) -> Option<Buffer> {
        self.reads.into_buffer()
    }
}
