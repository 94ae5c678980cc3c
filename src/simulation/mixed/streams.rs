//! Sending the modelled snapshots to a copy in the same pool, and listing their changes. It demands:
//!
//! - The copy holds its latest snapshot, whatever was cut short, resumed or lost on the way.
//! - A whole stream is received unless the pool refuses it, is full or has members in trouble.
//! - The ranges of a diff cover every change, and its holes read as zeros.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures_lite::future;

use crate::error::{Error, Result};
use crate::format::VolumeOffset;
use crate::pool::api::{
    Command, DatasetCommand, DatasetInfo, DatasetKind, Query, ReceiveRequest, Reply, ScrubAction,
    SendOptions, SendSource, Value,
};
use crate::runtime::{self, Buffer};
use crate::simulation::datasets::BALLAST;
use crate::simulation::plan::{POOL, Plan, settings};
use crate::simulation::streams::{receive, send};
use crate::simulation::{Scenario, World, run};

#[derive(Default)]
pub struct Streams {
    /// What each snapshot that was sent holds, by its guid.
    sent: RefCell<BTreeMap<u64, Vec<u8>>>,
    /// The snapshots after which the copy has ever been written to.
    scribbled: RefCell<BTreeSet<u64>>,
}

struct Point {
    name: String,
    guid: u64,
    is_snapshot: bool,
}

/// The pool's snapshots and bookmarks, oldest first within a dataset.
#[derive(Default)]
struct Listing {
    modelled: Vec<Point>,
    copied: Vec<Point>,
    token: Option<String>,
}

fn copy() -> String {
    format!("{POOL}/copy-{BALLAST}")
}

async fn list(world: &World) -> Option<Listing> {
    let properties = ["guid", "receive_resume_token"].map(String::from).into();
    let query = Query { bookmarks: true, properties, ..Query::everything() };
    let Ok(Reply::Datasets(all)) = world.execute(Command::List(query)).await else { return None };
    let mut listing = Listing::default();
    for DatasetInfo { name, kind, properties } in all {
        let is_snapshot = kind == DatasetKind::Snapshot;
        for property in properties {
            let point = |guid| Point { name: name.clone(), guid, is_snapshot };
            match (property.value, name.contains(['@', '#'])) {
                (Value::Text(token), _) => listing.token = Some(token),
                (Value::Number(guid), true) if name.starts_with(&copy()) => {
                    listing.copied.push(point(guid))
                }
                (Value::Number(guid), true) if !name.contains(BALLAST) => {
                    listing.modelled.push(point(guid))
                }
                _ => {}
            }
        }
    }
    Some(listing)
}

/// Gives up when the pool is suspended, since only this task could resume it.
async fn unless_suspended<T>(world: &World, work: impl Future<Output = Result<T>>) -> Option<T> {
    let watch = async {
        while !world.is_suspended().await {
            runtime::sleep(Duration::from_millis(20)).await;
        }
        Err(Error::Suspended)
    };
    let error = match future::or(Box::pin(work), watch).await {
        Ok(output) => return Some(output),
        Err(error) => error,
    };
    log::info!("failed: {error}");
    let is_expected = matches!(error.root(), Error::Refused(_))
        || ["incomplete stream", "out of space"].iter().any(|it| error.to_string().contains(it));
    assert!(!error.to_string().contains("authentication"), "{error}");
    assert!(is_expected || world.is_excused(&error), "{error}");
    None
}

async fn read(world: &World, name: &str) -> Option<Vec<u8>> {
    let volume = world.pool().served().iter().find(|it| it.name == name)?.volume.clone();
    // A request must be run to its end.
    let reading = runtime::spawn(async move {
        let mut data = Buffer::new(volume.size() as usize);
        volume.read(VolumeOffset(0), &mut data).await.map(|()| data.to_vec())
    });
    unless_suspended(world, reading).await
}

async fn compare(world: &World, from: &Point, to: &Point) -> Option<()> {
    let (mut patched, later) = (read(world, &from.name).await?, read(world, &to.name).await?);
    patched.resize(later.len(), 0);
    let mut cursor = None;
    loop {
        let command = Command::Diff { from: from.name.clone(), to: to.name.clone(), cursor };
        let Reply::Changes { ranges, next } = world.execute(command).await.ok()? else { panic!() };
        for range in ranges {
            let bytes = range.offset as usize..(range.offset + range.length) as usize;
            match range.is_hole {
                true => patched[bytes].fill(0),
                false => patched[bytes.clone()].copy_from_slice(&later[bytes]),
            }
        }
        cursor = next;
        if cursor.is_none() {
            assert!(patched == later, "the changes from {} to {} are not all", from.name, to.name);
            return Some(());
        }
    }
}

impl Streams {
    pub async fn operate(&self, world: &World) {
        // The clients' writes would bring most lives to an end before a transfer's.
        world.is_quiet.set(world.chance(0.7));
        Box::pin(self.step(world)).await;
        world.is_quiet.set(false);
    }

    async fn step(&self, world: &World) -> Option<()> {
        if world.is_suspended().await {
            return None;
        }
        world.reconcile(false);
        let Listing { modelled, copied, token } = list(world).await?;
        let snapshots = || modelled.iter().filter(|point| point.is_snapshot);
        let Some(to) = world.pick(snapshots()).filter(|_| world.chance(0.8)) else {
            world.change_datasets().await;
            return None;
        };
        let is_copied = |point: &&Point| copied.iter().any(|it| it.guid == point.guid);
        let command =
            match (world.number(..16), token, world.pick(modelled.iter().filter(is_copied))) {
                (0..=1, ..) => return compare(world, world.pick(snapshots())?, to).await,
                (2..=12, Some(token), _) => {
                    return self.transfer(world, SendSource::Token(token), None, false).await;
                }
                (_, Some(_), _) => DatasetCommand::AbortReceive { name: copy() },
                (2, ..) => return self.scribble(world, copied.last()?).await,
                (3, ..) | (4..=6, _, None) if !copied.is_empty() => {
                    let name = if world.chance(0.5) { copy() } else { copied[0].name.clone() };
                    // Without its snapshots it would hold what no guid stands for.
                    let name = if copied.len() > 1 { name } else { copy() };
                    DatasetCommand::Destroy {
                        name,
                        recursive: true,
                        dependents: false,
                        dry_run: false,
                    }
                }
                (_, _, from) => {
                    let to = world.pick(snapshots().filter(|it| !is_copied(it))).unwrap_or(to);
                    let contents = read(world, &to.name).await?;
                    self.sent.borrow_mut().insert(to.guid, contents);
                    let (source, from) =
                        (SendSource::Snapshot(to.name.clone()), from.map(|it| it.name.clone()));
                    return self.transfer(world, source, from, !is_copied(&to)).await;
                }
            };
        world.execute(Command::Dataset(command)).await.ok()?;
        self.judge(world).await
    }

    async fn scribble(&self, world: &World, latest: &Point) -> Option<()> {
        let pool = world.pool();
        let volume = pool.served().iter().find(|it| it.name == copy())?.volume.clone();
        self.scribbled.borrow_mut().insert(latest.guid);
        let writing = runtime::spawn(async move {
            let queue = pool.queue();
            volume.write(&queue, VolumeOffset(0), &Buffer::padded(&[1], 512)).await?;
            volume.flush(&queue).await
        });
        unless_suspended(world, writing).await
    }

    /// `is_new` says that the stream's snapshot is not in the copy yet.
    async fn transfer(
        &self,
        world: &World,
        source: SendSource,
        from: Option<String>,
        is_new: bool,
    ) -> Option<()> {
        let (pool, is_full) =
            (world.pool(), from.is_none() && matches!(source, SendSource::Snapshot(_)));
        log::info!("sending {source:?} from {from:?}");
        let raw = world.plan.suite.is_some() && world.chance(0.7);
        let options = SendOptions {
            from,
            raw,
            compressed: raw || world.chance(0.5),
            ..SendOptions::default()
        };
        let mut stream = unless_suspended(world, send(&pool, source, options)).await?;
        if world.chance(0.3) {
            stream.truncate(world.number(1..stream.len() as u64) as usize);
        }
        // Its snapshots have the guids of the modelled ones, so they are not served.
        let mut overrides = settings([("snapdev", "hidden")]);
        if is_full && !raw && world.chance(0.3) {
            overrides
                .extend(settings([("volblocksize", &(512 << world.number(0..=8)).to_string())]));
        }
        let (force, resumable) = (world.chance(0.7), world.chance(0.7));
        let request = ReceiveRequest {
            destination: copy(),
            force,
            resumable,
            overrides,
            ..Default::default()
        };
        log::info!("{request:?}, with {} bytes", stream.len());
        let is_received = unless_suspended(world, receive(&pool, request, &stream)).await.is_some();
        // A raw copy is an encryption root.
        if world.plan.suite.is_some() && !world.is_suspended().await {
            world.unlock().await;
        }
        self.check(world, is_received && is_new).await
    }

    pub async fn judge(&self, world: &World) -> Option<()> {
        self.check(world, false).await
    }

    async fn check(&self, world: &World, is_fresh: bool) -> Option<()> {
        if world.is_suspended().await {
            return None;
        }
        let latest = list(world).await?.copied.pop()?;
        if !is_fresh && self.scribbled.borrow().contains(&latest.guid) {
            return None;
        }
        let found = read(world, &copy()).await?;
        let mut expected = self.sent.borrow()[&latest.guid].clone();
        // Larger blocks round the size up.
        assert!((expected.len()..expected.len() + (128 << 10)).contains(&found.len()));
        expected.resize(found.len(), 0);
        assert!(found == expected, "the copy does not hold {}", latest.name);
        Some(())
    }
}

/// Transfers alone, beside scrubs, so that chains of incremental streams grow long.
impl Scenario for Streams {
    fn plan(&self, plan: &mut Plan, random: &mut fastrand::Rng) {
        (plan.lives, plan.own_share, plan.steps) = (12, 0.7, 2500);
        plan.suite = random.bool().then_some(crate::format::crypt::Suite::DEFAULT);
        plan.choose_caching(random);
    }

    async fn prepare(&self, world: &World) {
        while !world.catalog.borrow().models().any(|model| model.is_snapshot()) {
            world.change_datasets().await;
        }
    }

    async fn operate(&self, world: &World) {
        if world.chance(0.1) {
            let _ = world.execute(Command::Scrub { action: ScrubAction::Start, rate: None }).await;
        }
        Streams::operate(self, world).await;
    }

    async fn imported(&self, world: &World) {
        Box::pin(self.judge(world)).await;
    }
}

#[test]
fn a_copy_holds_its_latest_snapshot() {
    run::<Streams>(60);
}
