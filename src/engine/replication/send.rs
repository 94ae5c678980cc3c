//! Making a stream: walking what each snapshot has changed, and reading it ahead of the peer.
//!
//! Invariant: a stream has its END only if every block in it matched its checksum.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::batch::{Batch, Form, Read};
use super::plan::{Plan, Substream};
use super::{Peer, reading};
use crate::block::Key;
use crate::dataset::{Geometry, Pin, zvol};
use crate::engine::PoolHandle;
use crate::error::{Context, Error, Result, damaged};
use crate::format::block_pointer::BlockPointer;
use crate::format::compress::Compression;
use crate::format::crypt::Seal;
use crate::format::dnode::{Dnode, SLOT};
use crate::format::dsl::Bookmark;
use crate::format::objset::ObjsetKind;
use crate::format::stream::{
    Encoder, Encoding, HEADER_SIZE, Object, Position, RawBegin, Record, Shape, TO_THE_END, Write,
    feature,
};
use crate::format::{BlockId, ObjectId};
use crate::object::changed::{self, Page, Since};
use crate::object::{Objects, tree};
use crate::pool::api::{Notice, SendRequest};
use crate::runtime::{self, Buffer, Task};
use crate::volume::Pipeline;

const BATCH_BYTES: usize = 1 << 20;
/// Batches that are read ahead, from members that are quick and that are slow.
const AHEAD: [usize; 2] = [2, 8];
/// The largest block of a stream that has not been allowed large ones.
const SMALL_BLOCK: usize = 128 << 10;
/// One past the highest number that an object can have.
const OBJECT_LIMIT: u64 = 1 << 48;
const SPILL_BLOCK: u64 = u64::MAX - 1;

/// Takes records in order, and gets their bytes to the peer.
struct Output<'a, P> {
    pipeline: &'a Arc<Pipeline>,
    /// None if the bytes are only counted.
    peer: Option<&'a P>,
    /// Keeps the dataset that the open batch reads.
    pin: Option<Pin>,
    /// Decrypts what the open batch reads.
    key: Option<Arc<Key>>,
    batch: Batch,
    /// These run on while the peer is waited for, so none keeps a txg open for long.
    ahead: VecDeque<Task<(Batch, Result<Buffer>)>>,
    encoder: Encoder,
    bytes: u64,
}

impl<'a, P: Peer> Output<'a, P> {
    fn new(pipeline: &'a Arc<Pipeline>, peer: Option<&'a P>) -> Self {
        let (batch, ahead, encoder) = Default::default();
        Self { pipeline, peer, pin: None, key: None, batch, ahead, encoder, bytes: 0 }
    }

    /// The batch for records of about `length` bytes.
    async fn batch(&mut self, length: usize) -> Result<&mut Batch> {
        if self.batch.len() + HEADER_SIZE + length > BATCH_BYTES {
            self.advance(AHEAD[usize::from(self.pipeline.store.is_slow())]).await?;
        }
        Ok(&mut self.batch)
    }

    async fn put(&mut self, record: Record, payload: &[u8]) -> Result<()> {
        self.batch(payload.len()).await?.push_with(record, payload);
        Ok(())
    }

    /// Starts reading the open batch, and writes out all but the last `kept`.
    async fn advance(&mut self, kept: usize) -> Result<()> {
        let batch = std::mem::take(&mut self.batch);
        self.bytes += batch.len() as u64;
        let Some(peer) = self.peer else { return Ok(()) };
        let (pipeline, pin, key) = (self.pipeline.clone(), self.pin.clone(), self.key.clone());
        if batch.len() > 0 {
            self.ahead.push_back(runtime::spawn(async move {
                let bytes = reading(&pipeline, batch.read(&pipeline.store, key.as_deref())).await;
                drop(pin);
                (batch, bytes)
            }));
        }
        while self.ahead.len() > kept
            && let Some(task) = self.ahead.pop_front()
        {
            let (batch, bytes) = task.await;
            let mut bytes = bytes?;
            batch.seal(&mut self.encoder, &mut bytes);
            peer.write(&bytes).await?;
        }
        Ok(())
    }
}

/// Turns one snapshot into records.
struct Walker<'a, 'b, P> {
    output: &'a mut Output<'b, P>,
    plan: &'a Substream,
    first: Position,
}

/// An object that is being sent.
struct Source<'a> {
    id: ObjectId,
    dnode: &'a Dnode,
    /// Its bonus buffer, as the stream carries it.
    bonus: &'a [u8],
    /// The block size that the stream gives it.
    piece: usize,
}

fn seal_of(pointer: &BlockPointer) -> Result<Seal> {
    if pointer.is_big_endian() {
        return Err(Error::Unsupported("sending a big-endian block raw".into()));
    }
    if !pointer.uses_crypt() {
        damaged!("{pointer} is in an encrypted dataset, but has no MAC");
    }
    Ok(pointer.seal())
}

impl<P: Peer> Walker<'_, '_, P> {
    async fn page(&self, dnode: &Dnode, blocks: Range<u64>) -> Result<Page> {
        // An object that was freed and made anew has holes without births, so all of them are sent.
        let (pipeline, since) =
            (self.output.pipeline, Since { txg: self.plan.after, ..Since::EVER });
        reading(pipeline, changed::page(&pipeline.store, dnode, since, blocks)).await
    }

    async fn objects(&mut self, objects: &Objects, data_piece: Option<usize>) -> Result<()> {
        let (meta, is_raw) = (&objects.phys.meta_dnode, self.plan.raw.is_some());
        let (pipeline, per_block) = (self.output.pipeline, (meta.block_size / SLOT) as u64);
        let mut rest = self.first.object.0 / per_block..meta.max_block.0 + 1;
        while !rest.is_empty() {
            let page = self.page(meta, rest.clone()).await?;
            for change in &page.changes {
                let numbers = change.blocks.start * per_block..change.blocks.end * per_block;
                let block = objects.read_block(meta, BlockId(change.blocks.start));
                let block = reading(pipeline, block).await?;
                let bytes = block.as_ref().map(|block| block.bytes()).unwrap_or_default();
                if is_raw && block.is_some() {
                    let (first, seal) = (ObjectId(numbers.start), seal_of(&change.pointer)?);
                    self.output.put(Record::ObjectRange { first, seal }, &[]).await?;
                }
                let mut next_free = numbers.start;
                for (slot, dnode) in Dnode::decode_block(&bytes)? {
                    let id = ObjectId(numbers.start + slot as u64);
                    self.free_objects(next_free..id.0).await?;
                    next_free = id.0 + dnode.slots() as u64;
                    if id >= self.first.object && self.plan.last.is_none_or(|it| id <= it.object) {
                        let own = data_piece.filter(|_| id == zvol::DATA);
                        let piece = own.unwrap_or(self.fit(dnode.block_size));
                        let room = &bytes[slot * SLOT..][dnode.bonus_room()];
                        let bonus = if is_raw {
                            &room[..Shape::of(&dnode).bonus_room]
                        } else {
                            &dnode.bonus
                        };
                        self.object(&Source { id, dnode: &dnode, bonus, piece }).await?;
                    }
                }
                self.free_objects(next_free..numbers.end).await?;
            }
            rest.start = page.end;
        }
        if self.plan.begin.kind == ObjsetKind::Filesystem {
            self.free_objects(rest.end * per_block..OBJECT_LIMIT).await?;
        }
        Ok(())
    }

    fn fit(&self, block_size: usize) -> usize {
        if self.plan.allows_large_blocks { block_size } else { block_size.min(SMALL_BLOCK) }
    }

    async fn free_objects(&mut self, numbers: Range<u64>) -> Result<()> {
        let first = ObjectId(numbers.start).max(self.first.object);
        let end = self.plan.last.map_or(numbers.end, |last| last.object.0.min(numbers.end));
        match end.saturating_sub(first.0) {
            0 => Ok(()),
            count => self.output.put(Record::FreeObjects { first, count }, &[]).await,
        }
    }

    async fn free(&mut self, object: ObjectId, offset: u64, length: u64) -> Result<()> {
        self.output.put(Record::Free { object, offset, length }, &[]).await
    }

    async fn object(&mut self, source: &Source<'_>) -> Result<()> {
        let &Source { id, dnode, bonus, piece } = source;
        let shape = self.plan.raw.as_ref().map(|_| Shape::of(dnode));
        let object = Object { block_size: piece, shape, ..Object::describing(id, dnode) };
        self.output.put(Record::Object(object), bonus).await?;
        // Where the stream's blocks are the larger, each is made of a group of ours.
        let (size, group) = (dnode.block_size as u64, (piece / dnode.block_size).max(1) as u64);
        let mut rest = 0..(dnode.max_block.0 + 1).next_multiple_of(group);
        self.free(id, rest.end.saturating_mul(size), TO_THE_END).await?;
        if id == self.first.object {
            rest.start = self.first.offset / size / group * group;
        }
        if let Some(last) = self.plan.last.filter(|last| last.object == id) {
            rest.end = rest.end.min(last.offset / size / group * group);
        }
        while !rest.is_empty() {
            let page = self.page(dnode, rest.clone()).await?;
            for change in &page.changes {
                let mut blocks = change.blocks.start.max(rest.start)..change.blocks.end;
                while !blocks.is_empty() {
                    let whole = (blocks.end - blocks.start) / group * group;
                    let first = blocks.start / group * group;
                    rest.start = if change.pointer.is_hole() && first == blocks.start && whole > 0 {
                        self.free(id, first * size, whole * size).await?;
                        first + whole
                    } else if group == 1 {
                        self.block(source, first, change.pointer).await?;
                        first + 1
                    } else {
                        self.group(source, first, group as usize).await?;
                        first + group
                    };
                    blocks.start = rest.start;
                }
            }
            rest.start = rest.start.max(page.end);
        }
        if let Some(pointer) = dnode.spill.filter(|pointer| !pointer.is_hole()) {
            pointer.validate()?;
            let length = pointer.lsize();
            let (record, form, stored) = match self.encoding(source, &pointer)? {
                encoding @ Encoding::Sealed(..) => {
                    let object_type = pointer.object_type();
                    let write = Write { object: id, object_type, offset: 0, length, encoding };
                    (Record::SealedSpill(write), Form::Stored, pointer.psize())
                }
                _ => {
                    (Record::Spill { object: id }, Form::Decoded { length, piece: length }, length)
                }
            };
            let read = self.read(id, SPILL_BLOCK, pointer, form);
            let batch = self.output.batch(length).await?;
            let start = batch.push(record, stored);
            batch.fill_from(start, read);
        }
        Ok(())
    }

    fn read(&self, object: ObjectId, block: u64, pointer: BlockPointer, form: Form) -> Read {
        let place = Bookmark { objset: self.plan.dataset.0, object: object.0, level: 0, block };
        Read { pointer, place, form }
    }

    /// The form in which the stream carries a block.
    fn encoding(&self, source: &Source<'_>, pointer: &BlockPointer) -> Result<Encoding> {
        let (kind, has) = (pointer.compression()?, |bit| self.plan.begin.features & bit != 0);
        if self.plan.raw.is_some() {
            return Ok(Encoding::Sealed(kind, seal_of(pointer)?));
        }
        let is_understood = match kind {
            Compression::Off | Compression::Empty => false,
            Compression::Lz4 => has(feature::LZ4),
            Compression::Zstd(_) => has(feature::ZSTD),
            _ => true,
        };
        if !is_understood || pointer.is_big_endian() || source.piece < source.dnode.block_size {
            return Ok(Encoding::Plain);
        }
        let is_data = !source.dnode.object_type.is_metadata();
        Ok(match pointer.is_embedded() {
            true if has(feature::EMBEDDED) => {
                Encoding::Embedded(kind, pointer.embedded_payload()?.len())
            }
            false if has(feature::COMPRESSED) && is_data && pointer.psize() < pointer.lsize() => {
                Encoding::Compressed(kind)
            }
            _ => Encoding::Plain,
        })
    }

    async fn block(
        &mut self,
        source: &Source<'_>,
        block: u64,
        pointer: BlockPointer,
    ) -> Result<()> {
        let (&Source { id, dnode, piece, .. }, length) = (source, source.dnode.block_size);
        pointer.validate()?;
        if pointer.lsize() != length || pointer.level() != 0 {
            damaged!("{pointer} should be block {block} of object {id}, of {length} bytes");
        }
        let encoding = self.encoding(source, &pointer)?;
        let write = |at: usize, length| {
            let offset = block * dnode.block_size as u64 + at as u64;
            let object_type = dnode.object_type;
            Record::Write(Write { object: id, object_type, offset, length, encoding })
        };
        let form = match encoding {
            Encoding::Embedded(..) => {
                return self.output.put(write(0, length), &pointer.embedded_payload()?).await;
            }
            Encoding::Compressed(_) | Encoding::Sealed(..) => Form::Stored,
            Encoding::Plain => Form::Decoded { length, piece },
        };
        let read = self.read(id, block, pointer, form);
        let batch = self.output.batch(length).await?;
        let start = batch.len() + HEADER_SIZE;
        match form {
            Form::Stored => _ = batch.push(write(0, length), pointer.psize()),
            Form::Decoded { .. } => {
                for at in (0..length).step_by(piece) {
                    let part = piece.min(length - at);
                    batch.push(write(at, part), part);
                }
            }
        }
        batch.fill_from(start, read);
        Ok(())
    }

    /// Sends `count` blocks as one.
    async fn group(&mut self, source: &Source<'_>, first: u64, count: usize) -> Result<()> {
        let (&Source { id, dnode, .. }, pipeline) = (source, self.output.pipeline);
        let (mut pointers, length) = (vec![BlockPointer::HOLE; count], dnode.block_size);
        let lookup =
            tree::lookup_many(&pipeline.store, dnode, BlockId(first), &mut pointers, |_| false);
        reading(pipeline, lookup).await?;
        let (offset, whole) = (first * length as u64, count * length);
        if pointers.iter().all(BlockPointer::is_hole) {
            return self.free(id, offset, whole as u64).await;
        }
        if let Some(odd) = pointers.iter().find(|it| !it.is_hole() && it.lsize() != length) {
            damaged!("{odd} should hold {length} bytes");
        }
        let form = Form::Decoded { length, piece: length };
        let reads = (first..).zip(pointers).map(|(block, it)| self.read(id, block, it, form));
        let reads = Vec::from_iter(reads);
        let (object_type, encoding) = (dnode.object_type, Encoding::Plain);
        let write = Write { object: id, object_type, offset, length: whole, encoding };
        let batch = self.output.batch(whole).await?;
        let start = batch.push(Record::Write(write), whole);
        for (index, read) in reads.into_iter().enumerate() {
            batch.fill_from(start + index * length, read);
        }
        Ok(())
    }
}

async fn send_one<P: Peer>(output: &mut Output<'_, P>, plan: &Substream) -> Result<()> {
    let (pipeline, mut begin) = (output.pipeline, plan.begin.clone());
    output.pin = Some(plan.pin.clone());
    output.key = plan.encryption.key().cloned();
    let open = Objects::open_as(pipeline.store.clone(), plan.root, plan.encryption.clone());
    let objects = reading(pipeline, open).await?;
    let geometry = match begin.kind {
        ObjsetKind::Volume if plan.raw.is_none() => {
            reading(pipeline, Geometry::read(&objects)).await?
        }
        _ => None,
    };
    let mut walker = Walker { output, plan, first: plan.first.unwrap_or(Position::START) };
    let data_piece = geometry.and_then(|it| it.stream_block_size).map(|size| walker.fit(size));
    if data_piece > Some(SMALL_BLOCK) {
        begin.features |= feature::LARGE_BLOCKS;
    }
    let mut list = plan.first.map(Position::to_list);
    if let Some((key, [from_ivset, to_ivset])) = plan.raw.clone() {
        let ([portable_mac, _], meta) = (objects.phys.macs(), objects.phys.meta_dnode.clone());
        RawBegin { key, portable_mac, meta, from_ivset, to_ivset }
            .add_to(list.get_or_insert_default());
    }
    let payload = list.map(|list| list.encode_native()).unwrap_or_default();
    walker.output.put(Record::Begin(begin), &payload).await?;
    walker.objects(&objects, data_piece).await?;
    match plan.last {
        None => output.put(Record::End, &[]).await?,
        // A receiver takes a record only once the next header has vouched for it.
        Some(_) => output.put(Record::FreeObjects { first: ObjectId::NONE, count: 1 }, &[]).await?,
    }
    output.advance(0).await?;
    (output.pin, output.key) = (None, None);
    Ok(())
}

pub async fn send<P: Peer>(pool: &PoolHandle, request: SendRequest, peer: &P) -> Result<()> {
    let options = request.options.clone();
    let plan = pool.call(async move |engine| engine.plan_send(&request).await);
    let Plan { package, mut substreams, warnings } = plan.await?;
    for warning in warnings {
        peer.tell(Notice::Warning(warning)).await?;
    }
    for plan in substreams.iter_mut().filter(|plan| options.needs_sizes && !plan.is_measured) {
        let mut counter = Output::<P>::new(&pool.pipeline, None);
        send_one(&mut counter, plan).await?;
        plan.step.bytes = counter.bytes;
    }
    peer.tell(Notice::Planned(substreams.iter().map(|plan| plan.step.clone()).collect())).await?;
    if options.dry_run {
        return Ok(());
    }
    let mut output = Output::new(&pool.pipeline, Some(peer));
    if let Some((begin, payload)) = &package {
        output.put(Record::Begin(begin.clone()), payload).await?;
        output.put(Record::End, &[]).await?;
    }
    for (index, plan) in substreams.into_iter().enumerate() {
        peer.tell(Notice::Sending(index)).await?;
        if let Err(error) = send_one(&mut output, &plan).await {
            runtime::join_all(output.ahead).await;
            return if package.is_some() { Err(error).at(|| &plan.step.to) } else { Err(error) };
        }
    }
    if package.is_some() {
        output.put(Record::End, &[]).await?;
    }
    output.advance(0).await
}
