//! To be written.
#![allow(unused_variables)]

use super::Job;
use crate::error::{Error, Result};
use crate::format::block_pointer::BlockPointer;
use crate::format::uberblock::Uberblock;
use crate::format::*;
use crate::object::*;
use crate::pool::api::*;
use crate::pool::engine::Engine;
use crate::vdev::{Extent, Node, Tree};

#[derive(Default)]
pub(super) struct Dedup;
impl Job for Dedup {}
impl Engine {
    /// Replaces a volume's new pointers by shared ones where the table has their blocks.
    pub async fn deduplicate(
        &mut self,
        writer: &mut Writer,
        dataset: ObjectId,
        changes: &mut [Change],
    ) -> Result<()> {
        Ok(())
    }
    /// Returns whether that was the block's last reference.
    pub async fn drop_dedup_reference(
        &mut self,
        writer: &mut Writer,
        pointer: &BlockPointer,
    ) -> Result<bool> {
        Err(Error::Unsupported("dedup".into()))
    }
    pub fn dedup_savings(&self) -> u64 {
        0
    }
    /// In hundredths.
    pub fn dedup_ratio(&self) -> u64 {
        100
    }
}
