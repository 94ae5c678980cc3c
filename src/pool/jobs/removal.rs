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
pub(super) struct Removal;
impl Job for Removal {}
/// Gives the indirect vdevs of the store's tree their mappings. Only the MOS directory and config have been read.
pub(in crate::pool) async fn load_mappings(mos: &Objects) -> Result<()> {
    Ok(())
}
impl Engine {
    pub async fn remove_data_vdevs(
        &mut self,
        vdevs: &[VdevId],
        force: bool,
        dry_run: bool,
        rate: Option<u64>,
    ) -> Result<Reply> {
        Err(Error::Unsupported("removal".into()))
    }
    pub async fn cancel_removal(&mut self) -> Result<Reply> {
        Err(Error::Unsupported("removal".into()))
    }
    pub async fn rewrite(&mut self, volume: &str) -> Result<Reply> {
        Err(Error::Unsupported("rewrite".into()))
    }
    /// The concrete ranges that freeing `extent` frees.
    pub fn follow_removals(
        &mut self,
        tree: &Tree,
        extent: Extent,
    ) -> Result<smallvec::SmallVec<[Extent; 2]>> {
        tree.resolve(extent, |_| {})
    }
    pub async fn mapping_reports(&self) -> Result<Vec<MappingReport>> {
        Err(Error::Unsupported("mappings".into()))
    }
    pub fn is_removing(&self) -> bool {
        false
    }
}
