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
pub(super) struct Multihost;
impl Job for Multihost {}
/// Before a writable import: refuses a pool that another host is writing.
pub(in crate::pool) async fn check_activity(
    host: &dyn crate::disk::Host,
    tree: &Tree,
    uberblock: &Uberblock,
    label: &nvlist::NvList,
) -> Result<()> {
    Ok(())
}
impl Engine {
    pub fn is_multihost(&self) -> bool {
        false
    }
    pub fn stamp_heartbeat(&mut self, uberblock: &mut Uberblock) {}
}
