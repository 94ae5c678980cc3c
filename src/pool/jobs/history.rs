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
pub(super) struct History;
impl Job for History {}
impl Engine {
    pub async fn history(&self) -> Result<Vec<HistoryRecord>> {
        Err(Error::Unsupported("history".into()))
    }
}
