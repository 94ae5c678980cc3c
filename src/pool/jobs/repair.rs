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
pub(super) struct Members;
impl Job for Members {}
#[derive(Default)]
pub(super) struct Scan;
impl Job for Scan {}
impl Engine {
    pub async fn scrub(&mut self, action: ScrubAction, rate: Option<u64>) -> Result<Reply> {
        Err(Error::Unsupported("scrub".into()))
    }
    pub async fn data_errors(&mut self) -> Result<Vec<DataError>> {
        Ok(Vec::new())
    }
    /// Every `VdevCommand` but `Add`.
    pub async fn change_member(&mut self, command: VdevCommand) -> Result<Reply> {
        Err(Error::Unsupported("that".into()))
    }
    /// Takes members that have been vetted as hot spares.
    pub async fn add_spares(&mut self, spares: Vec<Node>) -> Result<()> {
        if spares.is_empty() { Ok(()) } else { Err(Error::Unsupported("spares".into())) }
    }
    /// Returns false if `name` is no spare or cache device.
    pub async fn remove_spare(&mut self, name: &str, dry_run: bool) -> Result<bool> {
        Ok(false)
    }
}
