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
pub(super) struct Checkpoint;
impl Job for Checkpoint {}
/// The uberblock that the checkpoint saved.
pub(in crate::pool) async fn rewind_target(mos: &Mos) -> Result<Uberblock> {
    Err(Error::Unsupported("a checkpoint".into()))
}
impl Engine {
    pub async fn checkpoint(&mut self) -> Result<Reply> {
        Err(Error::Unsupported("a checkpoint".into()))
    }
    pub async fn discard_checkpoint(&mut self) -> Result<Reply> {
        Err(Error::Unsupported("a checkpoint".into()))
    }
    /// Refuses `action` while there is a checkpoint.
    pub fn check_no_checkpoint(&self, action: &str) -> Result<()> {
        Ok(())
    }
    /// Takes over a freed range that the checkpoint still needs.
    pub fn keep_for_checkpoint(&mut self, extent: Extent, birth: Txg) -> bool {
        false
    }
    pub fn checkpoint_space(&self) -> u64 {
        0
    }
}
