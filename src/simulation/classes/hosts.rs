//! Two hosts on the same disks.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::bench::{Bench, MIB, create};
use crate::disk::simulated::Machine;
use crate::disk::{Access, Disk, DiskInfo, Host, Transfer};
use crate::engine::Ending;
use crate::error::Result;
use crate::format::{DiskOffset, Guid};
use crate::pool::Caller;
use crate::pool::api::{Class, Command, Health};
use crate::runtime::{self, simulated};
use crate::simulation::life::check;
use crate::simulation::plan::settings;

/// A host and its path to the one shared disk.
#[derive(Clone)]
struct Node {
    id: u64,
    path: PathBuf,
    disk: Arc<dyn Disk>,
    is_cut_off: Arc<AtomicBool>,
}

impl Node {
    fn pass<'a>(&self, transfer: impl FnOnce() -> Transfer<'a>) -> Transfer<'a> {
        match self.is_cut_off.load(Relaxed) {
            true => Transfer::Other(Box::pin(async { Err(io::Error::other("no path")) })),
            false => transfer(),
        }
    }

    fn other(&self, id: u64) -> Self {
        Self { id, is_cut_off: Arc::default(), ..self.clone() }
    }

    /// Also gives how many seconds it took.
    async fn import(&self) -> (Result<Bench>, u64) {
        let began = runtime::now();
        let bench = Bench::import(Arc::new(self.clone()), true).await;
        (bench, (runtime::now() - began).as_secs())
    }
}

impl Disk for Node {
    fn info(&self) -> &DiskInfo {
        self.disk.info()
    }

    fn read<'a>(&'a self, offset: DiskOffset, out: crate::runtime::Output<'a>) -> Transfer<'a> {
        self.pass(|| self.disk.read(offset, out))
    }

    fn write<'a>(&'a self, offset: DiskOffset, data: &'a [u8]) -> Transfer<'a> {
        self.pass(|| self.disk.write(offset, data))
    }

    fn flush(&self) -> Transfer<'_> {
        self.pass(|| self.disk.flush())
    }

    fn trim(&self, offset: DiskOffset, length: u64) -> Transfer<'_> {
        self.pass(|| self.disk.trim(offset, length))
    }
}

impl Host for Node {
    fn open(&self, _: &Path, _: Access, _: bool) -> Result<Arc<dyn Disk>> {
        Ok(Arc::new(self.clone()))
    }

    fn candidates(&self, _: &[PathBuf]) -> Vec<PathBuf> {
        vec![self.path.clone()]
    }

    fn is_same(&self, one: &Path, other: &Path) -> bool {
        one == other
    }

    fn foreign_contents(&self, _: &Path) -> Option<String> {
        None
    }

    fn wipe_foreign(&self, _: &Path) -> Result<()> {
        Ok(())
    }

    fn is_in_kernel(&self, _: Guid) -> bool {
        false
    }

    fn host_id(&self) -> u64 {
        self.id
    }

    fn host_name(&self) -> String {
        format!("node{}", self.id)
    }
}

/// Runs `test` on a pool that the first of two hosts has imported.
fn on_shared_disk(test: impl AsyncFnOnce(&Arc<Machine>, Bench, Node, Node)) {
    simulated::runtime(0).block_on(Box::pin(async {
        let machine = create(&[(Class::Normal, 64)], settings([("multihost", "on")])).await;
        let path = machine.drives().remove(0).0;
        let disk = machine.open(&path, Access::Write, true).unwrap();
        let first = Node { id: 1, path, disk, is_cut_off: Arc::default() };
        let (bench, second) = (first.import().await.0.unwrap(), first.other(2));
        test(&machine, bench, first, second).await;
        assert_eq!(check(&machine).await.faults, [""; 0]);
    }));
}

fn expect_refusal<T>(result: Result<T>, words: &str) {
    let error = result.err().expect("it is refused").to_string();
    assert!(error.contains(words), "{error}");
}

async fn pass_seconds(seconds: u64) {
    runtime::sleep(Duration::from_secs(seconds)).await;
}

#[test]
fn a_live_pool_is_refused_and_an_exported_one_needs_no_wait() {
    on_shared_disk(async |_, bench, first, second| {
        pass_seconds(30).await;
        expect_refusal(second.import().await.0, "imported on node1");
        bench.0.export(Ending::Export, Caller::default()).await.unwrap();
        expect_refusal(first.other(0).import().await.0, "host id");
        let (bench, seconds) = second.import().await;
        assert_eq!((bench.is_ok(), seconds), (true, 0));
    });
}

#[test]
fn the_same_host_comes_back_at_once() {
    on_shared_disk(async |_, _bench, first, _| {
        first.is_cut_off.store(true, Relaxed);
        let (bench, seconds) = first.other(first.id).import().await;
        assert_eq!((bench.is_ok(), seconds), (true, 0));
    });
}

#[test]
fn a_host_that_has_lost_the_pool_never_writes_again() {
    on_shared_disk(async |machine, bench, first, second| {
        let volume = bench.create_volume("v", MIB, Vec::new()).await;
        first.is_cut_off.store(true, Relaxed);
        let (taken, seconds) = second.import().await;
        assert!((20..26).contains(&seconds), "{seconds}");
        taken.unwrap().0.export(Ending::Export, Caller::default()).await.unwrap();

        let drive = machine.drive(&first.path);
        let writes = drive.write_count();
        first.is_cut_off.store(false, Relaxed);
        assert_eq!(bench.status().await.health, Health::Suspended);
        let written = runtime::timeout(Duration::from_secs(5), bench.fill(&volume, 0)).await;
        assert!(written.is_none(), "{written:?}");
        expect_refusal(bench.execute(Command::Clear { vdev: None }).await, "has taken the pool");
        bench.0.export(Ending::ForcedExport, Caller::default()).await.unwrap();
        assert_eq!(drive.write_count(), writes);
    });
}

#[test]
fn a_pool_that_nobody_took_goes_on_after_a_clear() {
    on_shared_disk(async |_, bench, first, second| {
        let volume = bench.create_volume("v", MIB, Vec::new()).await;
        first.is_cut_off.store(true, Relaxed);
        pass_seconds(12).await;
        expect_refusal(bench.execute(Command::Clear { vdev: None }).await, "cannot tell");
        first.is_cut_off.store(false, Relaxed);
        bench.execute(Command::Clear { vdev: None }).await.unwrap();
        bench.fill(&volume, 0).await.unwrap();
        pass_seconds(30).await;
        assert_eq!(bench.status().await.health, Health::Online);
        expect_refusal(second.import().await.0, "imported on node1");
    });
}

#[test]
fn of_two_standbys_only_one_takes_over() {
    on_shared_disk(async |_, _bench, first, second| {
        first.is_cut_off.store(true, Relaxed);
        let third = first.other(3);
        let (one, other) = futures_lite::future::zip(second.import(), third.import()).await;
        assert_ne!(one.0.is_ok(), other.0.is_ok());
    });
}

#[test]
fn a_second_import_with_the_same_host_id_stops_the_first() {
    on_shared_disk(async |_, bench, first, _| {
        // Between two heartbeats, or the import would see one and refuse.
        runtime::sleep(Duration::from_millis(300)).await;
        let twin = first.other(first.id).import().await.0.unwrap();
        pass_seconds(2).await;
        assert_eq!(bench.status().await.health, Health::Suspended);
        assert_eq!(twin.status().await.health, Health::Online);
    });
}
