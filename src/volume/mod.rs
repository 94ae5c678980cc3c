//! The data path and the intent log.
#![allow(unused_variables)]

use crate::error::Result;
use crate::format::VolumeOffset;

/// What one serving thread owns: its leases of free space. One per thread, for all volumes.
pub struct Queue;

/// A run of a volume that is all data or all holes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub length: u64,
    pub is_hole: bool,
}

/// Offsets and lengths are multiples of 512. A request's future must be run to its end.
pub struct Volume;

impl Volume {
    pub fn size(&self) -> u64 {
        todo!()
    }
    pub fn block_size(&self) -> usize {
        todo!()
    }
    pub fn is_read_only(&self) -> bool {
        todo!()
    }
    pub async fn read(&self, offset: VolumeOffset, out: &mut [u8]) -> Result<()> {
        todo!()
    }
    pub async fn write(&self, queue: &Queue, offset: VolumeOffset, data: &[u8]) -> Result<()> {
        todo!()
    }
    /// Makes a range read as zeros, and frees the whole blocks in it.
    pub async fn zero(&self, queue: &Queue, offset: VolumeOffset, length: u64) -> Result<()> {
        todo!()
    }
    /// Frees the whole blocks in a range.
    pub async fn discard(&self, queue: &Queue, offset: VolumeOffset, length: u64) -> Result<()> {
        todo!()
    }
    /// Makes every write that has been acknowledged, on any queue, durable.
    pub async fn flush(&self, queue: &Queue) -> Result<()> {
        todo!()
    }
    /// Describes the start of a range, and perhaps not all of it.
    pub async fn extents(&self, offset: VolumeOffset, length: u64) -> Result<Vec<Extent>> {
        todo!()
    }
}
