//! What the run directory says about each ublk device, for the next server and for udev.

use std::fs;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::run_directory::{DEVICES, RunDirectory, load, remove_file, save};
use crate::error::Result;
use crate::format::Guid;
use crate::frontend::ublk::{Identity, Shape};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub identity: Identity,
    pub guid: Guid,
    pub name: String,
    pub shape: Shape,
}

fn path(run: &RunDirectory, id: u32) -> PathBuf {
    run.file(DEVICES).join(id.to_string())
}

impl Record {
    pub fn find(run: &RunDirectory, id: u32) -> Option<Self> {
        load(&path(run, id)).inspect_err(|error| log::warn!("{error}")).ok()?
    }

    pub fn all(run: &RunDirectory) -> Vec<Self> {
        let entries = fs::read_dir(run.file(DEVICES)).into_iter().flatten().flatten();
        entries
            .filter_map(|entry| Self::find(run, entry.file_name().to_str()?.parse().ok()?))
            .collect()
    }

    pub fn save(&self, run: &RunDirectory) -> Result<()> {
        save(&path(run, self.identity.id), self)
    }

    pub fn remove(&self, run: &RunDirectory) {
        remove_file(&path(run, self.identity.id));
    }
}
