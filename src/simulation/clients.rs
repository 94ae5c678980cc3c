//! The load: requests that overlap, each checked against the oracle.

use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;

use super::World;
use super::batches::Recorder;
use super::datasets::Model;
use super::oracle::{SECTOR, ZEROS, stamp};
use crate::dataset::property::SyncMode;
use crate::error::{Error, Result};
use crate::format::VolumeOffset;
use crate::runtime::{Buffer, join_all};
use crate::volume::{Queue, Span, Volume};

fn bytes(sectors: &Range<u64>) -> (VolumeOffset, u64) {
    (VolumeOffset(sectors.start * SECTOR as u64), (sectors.end - sectors.start) * SECTOR as u64)
}

/// One request's target.
struct Request<'a> {
    world: &'a World,
    model: &'a Model,
    volume: &'a Volume,
    queue: &'a Queue,
}

impl Request<'_> {
    fn sectors(&self) -> Range<u64> {
        let (world, block) = (self.world, (self.volume.block_size() / SECTOR) as u64);
        let size = self.volume.size() / SECTOR as u64;
        // Most requests meet near the start.
        let bound = if world.chance(0.5) { size.min(3 * block + 8) } else { size };
        let start = world.number(..bound);
        let length = world.scaled(if world.chance(0.05) { size } else { 64 });
        let unit = if world.chance(0.4) { block } else { 1 };
        start / unit * unit..(start + length).next_multiple_of(unit).min(size)
    }

    /// Returns the moment.
    fn begin_change(&self, sectors: &Range<u64>, version: u64) -> u64 {
        let began = self.world.tick();
        log::debug!("{}: {sectors:?} becomes {version} at {began}", self.model.name);
        self.model.oracle.begin_write(sectors.clone(), version, began);
        began
    }

    fn end_change(&self, sectors: &Range<u64>, began: u64, is_ok: bool) {
        self.model.oracle.end_write(sectors.clone(), began, self.world.tick(), is_ok);
        if is_ok && self.world.plan.sync == SyncMode::Always {
            self.model.oracle.note_flush(self.world.tick());
        }
    }

    async fn change(
        &self,
        sectors: Range<u64>,
        version: u64,
        request: impl Future<Output = Result<()>>,
    ) -> Result<()> {
        let began = self.begin_change(&sectors, version);
        let result = request.await;
        self.end_change(&sectors, began, result.is_ok());
        result
    }

    /// A new version, and its bytes.
    fn contents(&self, sectors: &Range<u64>) -> (u64, Buffer) {
        let world = self.world;
        let version = match () {
            () if world.chance(0.03) => ZEROS,
            () if world.plan.repeats && world.chance(0.7) => world.number(2..4),
            () => world.tick(),
        };
        let mut data = Buffer::new(bytes(sectors).1 as usize);
        for (address, sector) in sectors.clone().zip(data.chunks_mut(SECTOR)) {
            stamp(version, address, sector);
        }
        (version, data)
    }

    async fn write(&self, sectors: Range<u64>) -> Result<()> {
        let ((version, data), offset) = (self.contents(&sectors), bytes(&sectors).0);
        self.change(sectors, version, self.volume.write(self.queue, offset, &data)).await
    }

    /// Requests within one block each, whatever the members are.
    fn small_requests(&self) -> (Vec<Range<u64>>, Vec<Span>) {
        let block = (self.volume.block_size() / SECTOR) as u64;
        let cut = |all: Range<u64>| all.start..all.end.min((all.start / block + 1) * block);
        let requests = Vec::from_iter((0..self.world.scaled(8)).map(|_| cut(self.sectors())));
        let span = |(offset, length)| Span { offset, length: length as usize };
        let spans = requests.iter().map(bytes).map(span).collect();
        (requests, spans)
    }

    /// As a frontend does, it sends the requests that are not answered again.
    async fn write_batch(&self) -> Result<()> {
        let (requests, spans) = self.small_requests();
        let begin = |sectors| {
            let (version, data) = self.contents(sectors);
            (self.begin_change(sectors, version), data)
        };
        let (began, data): (Vec<_>, Vec<_>) = requests.iter().map(begin).unzip();
        let end = |index: usize, is_ok| self.end_change(&requests[index], began[index], is_ok);
        let client = Recorder::new(&data, |index, _| end(index, true));
        self.volume.write_batch(self.queue, &spans, &client).await;
        let again = client.unanswered().into_iter().map(async |index| {
            let result = self.volume.write(self.queue, spans[index].offset, &data[index]).await;
            end(index, result.is_ok());
            result
        });
        join_all(again).await.into_iter().collect()
    }

    async fn read_batch(&self) -> Result<()> {
        let ((requests, spans), began) = (self.small_requests(), self.world.tick());
        let none = Vec::from_iter(spans.iter().map(|_| Buffer::default()));
        let client = Recorder::new(&none, |index, data| {
            assert_eq!(data.len(), spans[index].length);
            self.model.judge(requests[index].start, data, began);
        });
        self.volume.read_batch(&spans, &client).await;
        let again = client.unanswered().into_iter().map(|index| self.read(requests[index].clone()));
        join_all(again).await.into_iter().collect()
    }

    async fn read(&self, sectors: Range<u64>) -> Result<()> {
        let ((offset, length), began) = (bytes(&sectors), self.world.tick());
        let mut data = Buffer::new(length as usize);
        self.volume.read(offset, &mut data).await?;
        self.model.judge(sectors.start, &data, began);
        Ok(())
    }

    /// What is reported as a hole must be allowed to read as zeros.
    async fn map(&self, sectors: Range<u64>) -> Result<()> {
        let ((offset, length), began) = (bytes(&sectors), self.world.tick());
        let mut position = sectors.start;
        for extent in self.volume.extents(offset, length).await? {
            if extent.is_hole {
                self.model.judge(position, &Buffer::zeroed(extent.length as usize), began);
            }
            position += extent.length / SECTOR as u64;
        }
        Ok(())
    }

    async fn flush(&self) -> Result<()> {
        let began = self.world.tick();
        self.volume.flush(self.queue).await?;
        log::debug!("{}: flushed as of {began}", self.model.name);
        if self.world.plan.sync != SyncMode::Disabled {
            self.model.oracle.note_flush(began);
        }
        Ok(())
    }

    /// Small requests in a row, which are read ahead for or staged on any members.
    async fn stream(&self, is_write: bool) -> Result<()> {
        let (start, step) = (self.sectors().start, self.world.scaled(16));
        let end = (start + step * self.world.scaled(24)).min(self.volume.size() / SECTOR as u64);
        for first in (start..end).step_by(step as usize) {
            let sectors = first..(first + step).min(end);
            if is_write { self.write(sectors).await? } else { self.read(sectors).await? }
        }
        Ok(())
    }

    async fn send(&self) -> Result<()> {
        let sectors = self.sectors();
        let (offset, length) = bytes(&sectors);
        match self.world.number(..100) {
            _ if self.model.is_snapshot() => self.read(sectors).await,
            0..2 => self.stream(true).await,
            2..12 => Box::pin(self.write_batch()).await,
            12..48 => self.write(sectors).await,
            48..66 => self.flush().await,
            66..68 => self.stream(false).await,
            68..74 => Box::pin(self.read_batch()).await,
            74..86 => self.read(sectors).await,
            86..89 => self.map(sectors).await,
            89..94 => {
                self.change(sectors, ZEROS, self.volume.zero(self.queue, offset, length)).await
            }
            _ => {
                let block = (self.volume.block_size() / SECTOR) as u64;
                let end = sectors.end / block * block;
                let whole = sectors.start.next_multiple_of(block).min(end)..end;
                self.change(whole, ZEROS, self.volume.discard(self.queue, offset, length)).await
            }
        }
    }
}

/// Sends one request after another until `is_over` is set.
pub async fn serve(world: Rc<World>, queue: Rc<Queue>, is_over: Rc<Cell<bool>>) {
    while !is_over.get() {
        let wants_snapshot = world.chance(0.05);
        let model = {
            let catalog = world.catalog.borrow();
            let models = catalog.models().filter(|model| model.is_snapshot() == wants_snapshot);
            world.pick(models).cloned()
        };
        let volume = model.as_ref().and_then(|model| model.volume.clone());
        let (Some(model), Some(volume), false) = (model, volume, world.is_quiet.get()) else {
            world.pause().await;
            continue;
        };
        let size = volume.size();
        let result =
            Request { world: &world, model: &model, volume: &volume, queue: &queue }.send().await;
        if let Err(error) = &result {
            let is_expected = match error.root() {
                Error::Closed => volume.is_closed() || world.may_fail.get(),
                Error::OutOfRange => volume.size() < size,
                Error::NoSpace if world.is_crowded().await => true,
                _ => world.is_excused(error),
            };
            assert!(is_expected, "a request to {} failed: {error}", model.name);
        }
        if result.is_err() || world.chance(0.1) {
            world.pause().await;
        }
        crate::runtime::yield_now().await;
    }
}
