//! A whole pool.
#![allow(unused_variables)]

pub mod api;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::disk::Host;
use crate::error::Result;
use crate::format::Guid;
use crate::format::nvlist::NvList;
use crate::format::uberblock::Uberblock;
use crate::volume::{Queue, Volume};
use api::*;

// The free async functions need a `Runtime` on their thread.

/// Writes a new pool and leaves it exported.
pub async fn create(host: Arc<dyn Host>, options: &CreateOptions) -> Result<Guid> {
    todo!()
}
/// Lists the pools whose members are in `places`, destroyed ones included.
pub async fn search(host: Arc<dyn Host>, places: &[PathBuf]) -> Vec<FoundPool> {
    todo!()
}
/// Says what an import would do, such as how much time a rewind loses, and writes nothing.
pub async fn preview_import(host: Arc<dyn Host>, options: &ImportOptions) -> Result<Vec<String>> {
    todo!()
}
/// Imports a pool. Its commit task is spawned on this thread, which must keep running its
/// runtime, and do little else, until `Pool::export` returns. Acknowledged writes are kept in
/// the file `journal`, and taken up from it if it is this pool's and current.
pub async fn import(
    host: Arc<dyn Host>,
    options: &ImportOptions,
    journal: Option<&Path>,
) -> Result<Pool> {
    todo!()
}
/// Refuses a name that no pool may have.
pub fn check_name(name: &str) -> Result<()> {
    todo!()
}

pub mod inspect {
    use super::*;
    pub async fn labels(host: &dyn Host, member: &Path) -> Result<Vec<Result<NvList>>> {
        todo!()
    }
    /// Each distinct uberblock with its slot and the labels that hold it, oldest first.
    pub async fn uberblocks(
        host: &dyn Host,
        member: &Path,
    ) -> Result<Vec<(Uberblock, usize, Vec<usize>)>> {
        todo!()
    }
    pub async fn space_maps(
        host: Arc<dyn Host>,
        options: &ImportOptions,
    ) -> Result<Vec<VdevMapReport>> {
        todo!()
    }
    pub async fn mappings(
        host: Arc<dyn Host>,
        options: &ImportOptions,
    ) -> Result<Vec<MappingReport>> {
        todo!()
    }
    pub async fn check(host: Arc<dyn Host>, options: &ImportOptions) -> Result<CheckReport> {
        todo!()
    }
}

/// A volume or snapshot that should have a device now.
#[derive(Clone)]
pub struct Served {
    pub name: String,
    /// Stays the same through rename, export and crash.
    pub guid: Guid,
    /// Stays the same object until a rollback, promote or destroy.
    pub volume: Arc<Volume>,
    /// False for `volmode=dev`.
    pub has_partitions: bool,
    /// The property `zublk:owner`: `USER`, `USER:GROUP` or `:GROUP`.
    pub owner: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Export,
    /// Gives up whatever a suspended pool could not write.
    ForcedExport,
    Destroy,
}

/// Who asked, for the pool's history.
#[derive(Clone, Debug, Default)]
pub struct Caller {
    pub command_line: String,
    pub user: u64,
}

/// A handle for any thread. Its futures need no `Runtime`.
#[derive(Clone)]
pub struct Pool;

impl Pool {
    pub fn name(&self) -> &str {
        todo!()
    }
    pub fn guid(&self) -> Guid {
        todo!()
    }
    /// What the import has to tell the user.
    pub fn remarks(&self) -> &[String] {
        todo!()
    }
    /// Whether every write that an earlier server acknowledged was taken up from the journal.
    /// Only then may that server's devices resume.
    pub fn has_resumed(&self) -> bool {
        todo!()
    }
    /// Current as of the last command that returned.
    pub fn served(&self) -> Arc<Vec<Served>> {
        todo!()
    }
    pub fn queue(&self) -> Queue {
        todo!()
    }
    pub async fn execute(&self, command: Command, caller: Caller) -> Result<Reply> {
        todo!()
    }
    /// Fails every request that waits for a suspended pool, and all later ones.
    pub fn abandon(&self) {
        todo!()
    }
    /// Call it once no requests are in flight. It releases the members.
    pub async fn export(&self, ending: Ending, caller: Caller) -> Result<()> {
        todo!()
    }
}
