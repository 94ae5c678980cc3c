//! Devices that a dead server left waiting.

use super::devices::erase;
use super::records::Record;
use super::run_directory::RunDirectory;
use crate::error::{Result, refuse};
use crate::frontend::ublk::{self, Driver, Identity};

/// The names are `-` if the run directory is gone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LeftoverDevice {
    pub id: u32,
    pub pool: String,
    pub volume: String,
}

fn record_of(identity: Identity) -> Option<(RunDirectory, Record)> {
    RunDirectory::all().into_iter().find_map(|run| {
        let record =
            Record::find(&run, identity.id).filter(|record| record.identity == identity)?;
        Some((run, record))
    })
}

pub fn leftover_devices() -> Result<Vec<LeftoverDevice>> {
    if !ublk::has_devices() {
        return Ok(Vec::new());
    }
    let describe = |identity: Identity| {
        let names = record_of(identity).map(|(run, record)| (run.pool, record.name));
        let (pool, volume) = names.unwrap_or_else(|| ("-".into(), "-".into()));
        LeftoverDevice { id: identity.id, pool, volume }
    };
    let driver = Driver::open()?;
    driver.await_orphans();
    Ok(driver.orphans().into_iter().map(describe).collect())
}

/// Whatever waits for the device fails.
pub fn delete_leftover(id: u32) -> Result<()> {
    let driver = Driver::open()?;
    let Some(identity) = driver.orphans().into_iter().find(|identity| identity.id == id) else {
        refuse!("/dev/ublkb{id} is not a device that a dead zublk server left");
    };
    let Some((run, record)) = record_of(identity) else { return driver.delete(identity) };
    // The lock keeps a new server from resuming it meanwhile.
    let Ok(_lock) = run.lock() else {
        refuse!(
            "a server for pool '{}' is running, and is about to resume /dev/ublkb{id}",
            run.pool
        );
    };
    driver.delete(identity)?;
    erase(&run, &record);
    Ok(())
}
