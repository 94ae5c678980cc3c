//! What the frontends need of a volume.

use crate::error::Result;
use crate::format::VolumeOffset;
use crate::object::changed::Since;
use crate::runtime::Output;
use crate::volume::{Client, Extent, Queue, Run, Span, Volume};

/// [`Volume`]'s interface, so that the frontends can be tested without a pool.
pub trait Backend: Send + Sync + 'static {
    /// What each worker thread owns.
    type Queue: 'static;

    fn size(&self) -> u64;
    fn block_size(&self) -> usize;
    fn is_read_only(&self) -> bool;
    fn stores_zeros(&self) -> bool;
    /// Whether requests spend their time waiting for disks, and not on a CPU.
    fn is_slow(&self) -> bool;
    fn batch_limit(&self) -> usize;
    fn read_batch(&self, spans: &[Span], client: &impl Client) -> impl Future<Output = ()>;
    fn write_batch(
        &self,
        queue: &Self::Queue,
        spans: &[Span],
        client: &impl Client,
    ) -> impl Future<Output = ()>;
    fn read(&self, offset: VolumeOffset, out: Output<'_>) -> impl Future<Output = Result<()>>;
    fn write(
        &self,
        queue: &Self::Queue,
        offset: VolumeOffset,
        data: &[u8],
    ) -> impl Future<Output = Result<()>>;
    fn zero(
        &self,
        queue: &Self::Queue,
        offset: VolumeOffset,
        length: u64,
    ) -> impl Future<Output = Result<()>>;
    fn discard(
        &self,
        queue: &Self::Queue,
        offset: VolumeOffset,
        length: u64,
    ) -> impl Future<Output = Result<()>>;
    fn flush(&self, queue: &Self::Queue) -> impl Future<Output = Result<()>>;
    fn extents(
        &self,
        offset: VolumeOffset,
        length: u64,
    ) -> impl Future<Output = Result<Vec<Extent>>>;
    fn changes(
        &self,
        since: Since,
        offset: VolumeOffset,
        length: u64,
    ) -> impl Future<Output = Result<Vec<Run>>>;
}

impl Backend for Volume {
    type Queue = Queue;

    fn size(&self) -> u64 {
        Volume::size(self)
    }

    fn block_size(&self) -> usize {
        Volume::block_size(self)
    }

    fn is_read_only(&self) -> bool {
        Volume::is_read_only(self)
    }

    fn stores_zeros(&self) -> bool {
        Volume::stores_zeros(self)
    }

    fn is_slow(&self) -> bool {
        Volume::is_slow(self)
    }

    fn batch_limit(&self) -> usize {
        Volume::batch_limit(self)
    }

    fn read_batch(&self, spans: &[Span], client: &impl Client) -> impl Future<Output = ()> {
        Volume::read_batch(self, spans, client)
    }

    fn write_batch(
        &self,
        queue: &Queue,
        spans: &[Span],
        client: &impl Client,
    ) -> impl Future<Output = ()> {
        Volume::write_batch(self, queue, spans, client)
    }

    fn read(&self, offset: VolumeOffset, out: Output<'_>) -> impl Future<Output = Result<()>> {
        Volume::read(self, offset, out)
    }

    fn write(
        &self,
        queue: &Queue,
        offset: VolumeOffset,
        data: &[u8],
    ) -> impl Future<Output = Result<()>> {
        Volume::write(self, queue, offset, data)
    }

    fn zero(
        &self,
        queue: &Queue,
        offset: VolumeOffset,
        length: u64,
    ) -> impl Future<Output = Result<()>> {
        Volume::zero(self, queue, offset, length)
    }

    fn discard(
        &self,
        queue: &Queue,
        offset: VolumeOffset,
        length: u64,
    ) -> impl Future<Output = Result<()>> {
        Volume::discard(self, queue, offset, length)
    }

    fn flush(&self, queue: &Queue) -> impl Future<Output = Result<()>> {
        Volume::flush(self, queue)
    }

    fn extents(
        &self,
        offset: VolumeOffset,
        length: u64,
    ) -> impl Future<Output = Result<Vec<Extent>>> {
        Volume::extents(self, offset, length)
    }

    fn changes(
        &self,
        since: Since,
        offset: VolumeOffset,
        length: u64,
    ) -> impl Future<Output = Result<Vec<Run>>> {
        Volume::changes(self, since, offset, length)
    }
}
