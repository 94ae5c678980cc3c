//! Keeping a pool on shared disks from being imported twice, by OpenZFS's protocol.
//!
//! The host that has the pool rewrites its last uberblock, with a later time, into the last slot of
//! its members' rings. Another host watches the rings before it imports.
//!
//! Invariants:
//! - Each heartbeat ranks above all that this host wrote before, whatever the clock does.
//! - Once no heartbeat has been written for [`FAIL_TIMEOUT`], or another host's uberblock is seen,
//!   every member is faulted. That stops all I/O, a commit's and the queues' too.
//! - An importer watches for twice that timeout, so by then the former host has stopped.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use crate::disk::Host;
use crate::error::{Error, Result, fail, refuse};
use crate::format::key::ConfigKey;
use crate::format::nvlist::NvList;
use crate::format::pool_state::PoolState;
use crate::format::uberblock::{MMP_MAGIC, Uberblock};
use crate::format::{Guid, label};
use crate::runtime::{self, Signal, join_bounded};
use crate::vdev::{Class, Condition, Leaf, Top, Tree, labels};
use crate::volume::{Pipeline, State};

const INTERVAL: Duration = Duration::from_secs(1);
const FAIL_INTERVALS: u16 = 10;
const FAIL_TIMEOUT: Duration = INTERVAL.saturating_mul(FAIL_INTERVALS as u32);
/// Intervals to watch for a host that does not suspend the pool when its heartbeats fail.
const IMPORT_INTERVALS: u32 = 20;
const MAX_WATCH: Duration = Duration::from_secs(3600);
const WIDTH: usize = 16;

fn has_heartbeat(uberblock: &Uberblock) -> bool {
    uberblock.mmp_magic == MMP_MAGIC && uberblock.mmp_delay != 0
}

/// How long the host that wrote `uberblock` might stay silent, and yet go on writing.
fn silence_needed(uberblock: &Uberblock) -> Duration {
    let interval = uberblock.mmp_interval_ms().map(Duration::from_millis);
    match (interval, uberblock.mmp_fail_intervals()) {
        (Some(interval), Some(fails @ 1..)) => interval * u32::from(fails) * 2,
        _ => {
            let gap = interval.unwrap_or(INTERVAL) + Duration::from_nanos(uberblock.mmp_delay);
            gap.max(INTERVAL) * IMPORT_INTERVALS
        }
    }
}

async fn read_rings(top: &Top, leaf: &Leaf) -> Vec<Uberblock> {
    let Some(disk) = &leaf.disk else { return Vec::new() };
    let entries = labels::read_uberblocks(&**disk, top.ashift).await;
    entries.into_iter().map(|entry| entry.uberblock).collect()
}

/// Each member's best uberblock, even if the member is faulted.
async fn best_uberblocks(tree: &Tree) -> Vec<Option<Uberblock>> {
    let members = tree.concrete().flat_map(|top| top.leaves().map(move |leaf| (top, leaf)));
    let reads = members.map(async |(top, leaf)| {
        read_rings(top, leaf).await.into_iter().max_by_key(Uberblock::rank)
    });
    join_bounded(WIDTH, reads).await
}

/// Whether anything newer than `last` is written while its host could still be alive.
async fn is_active(tree: &Tree, last: &Uberblock) -> Result<bool> {
    let silence = silence_needed(last);
    if silence > MAX_WATCH {
        refuse!(
            "the pool's last host may stay silent for {} seconds, which is too long to wait; '-o readonly=on' imports it for reading",
            silence.as_secs() / 2
        );
    }
    // Add jitter, so that hosts that start watching together do not finish together.
    let length = silence + silence * (runtime::random() % 256) as u32 / 1024;
    log::info!("watching for {} seconds whether another host has the pool", length.as_secs());
    let end = runtime::now() + length;
    loop {
        let is_last_look = runtime::now() >= end;
        let Some(best) = best_uberblocks(tree).await.iter().flatten().map(Uberblock::rank).max()
        else {
            fail!("cannot tell whether another host has the pool: no member can be read");
        };
        if best > last.rank() || is_last_look {
            return Ok(best > last.rank());
        }
        runtime::sleep(INTERVAL / 2).await;
    }
}

/// Before a writable import: refuses a pool that another host is writing.
pub async fn check_activity(
    host: &dyn Host,
    tree: &Tree,
    uberblock: &Uberblock,
    label: &NvList,
) -> Result<()> {
    if !has_heartbeat(uberblock) {
        return Ok(());
    }
    check_host_id(host)?;
    let id = label.u64(ConfigKey::Hostid).unwrap_or(0);
    let is_in_use = label.u64(ConfigKey::State) == Some(u64::from(PoolState::Active));
    if is_in_use && id != host.host_id() && is_active(tree, uberblock).await? {
        let name = label.string(ConfigKey::Hostname).unwrap_or("an unnamed host").escape_debug();
        refuse!("the pool is imported on {name} (host id {id:x}); export it there first");
    }
    Ok(())
}

fn check_host_id(host: &dyn Host) -> Result<()> {
    if host.host_id() == 0 {
        refuse!(
            "the pool has multihost=on, which needs a host id that is not zero: write four random bytes to /etc/hostid"
        );
    }
    Ok(())
}

/// What the engine shares with the heartbeat tasks.
struct Heartbeat {
    pipeline: Arc<Pipeline>,
    /// The last committed uberblock, as the last heartbeat had it.
    beat: RefCell<Uberblock>,
    /// The last uberblock that a commit prepared, which may be on the disks already.
    prepared: RefCell<Uberblock>,
    /// The start time of the last successful heartbeat.
    last_written: Cell<Duration>,
    /// Members whose heartbeat has not returned. One that hangs holds up no other.
    busy: RefCell<BTreeSet<Guid>>,
    is_fenced: Cell<bool>,
    is_stopped: Cell<bool>,
    changed: Signal,
}

impl Heartbeat {
    fn is_foreign(&self, found: &Uberblock) -> bool {
        let differs = |own: &Uberblock| found.txg == own.txg && found.root != own.root;
        let prepared = self.prepared.borrow();
        found.txg > prepared.txg || differs(&prepared) || differs(&self.beat.borrow())
    }

    fn fence(&self, cause: &str) {
        if self.is_stopped.get() || self.is_fenced.replace(true) {
            return;
        }
        log::error!("{cause}");
        self.pipeline.suspend(Error::Fenced(cause.into()));
        for leaf in self.pipeline.store.tree().leaves() {
            if leaf.state.condition() == Condition::Working {
                leaf.state.set_condition(Condition::Faulted);
            }
        }
    }

    fn note_beat(&self, began: Duration) {
        self.last_written.set(began);
        self.pipeline.set_deadline((!self.is_stopped.get()).then_some(began + FAIL_TIMEOUT));
    }

    fn check_timeout(&self) {
        if runtime::now() > self.last_written.get() + FAIL_TIMEOUT {
            self.fence(&format!(
                "no heartbeat was written for {} seconds, so another host may take the pool",
                FAIL_TIMEOUT.as_secs()
            ));
        }
    }

    fn next_beat(&self) -> Uberblock {
        let mut beat = self.beat.borrow_mut();
        let (sequence, has_wrapped) = beat.mmp_sequence().unwrap_or(0).overflowing_add(1);
        let time = runtime::unix_time().max(beat.timestamp.saturating_add(has_wrapped.into()));
        let sequence = if time > beat.timestamp { 1 } else { sequence };
        beat.timestamp = time;
        stamp(&mut beat, sequence);
        beat.clone()
    }

    /// With `looks_first`, it makes sure that the member has no other host's uberblock.
    async fn beat_on(&self, top: &Top, leaf: &Leaf, looks_first: bool) {
        if looks_first && read_rings(top, leaf).await.iter().any(|found| self.is_foreign(found)) {
            self.fence("another host has written to the pool");
        }
        self.check_timeout();
        let (began, label) = (runtime::now(), runtime::random() as usize % label::LABELS);
        if !self.is_stopped.get()
            && labels::write_uberblock(top, leaf, &[label], &self.next_beat(), |slots| slots - 1)
                .await
                > 0
        {
            self.note_beat(self.last_written.get().max(began));
        }
    }

    /// Starts a heartbeat on each member. They take turns to look for another host.
    fn start_round(self: &Rc<Self>, round: usize) {
        let tree = self.pipeline.store.tree();
        // A log may be on a disk that other hosts do not see.
        let tops = tree.concrete().filter(|top| top.class() != Class::Log);
        let members: Vec<_> = tops
            .flat_map(|top| top.node.leaves().map(|(node, leaf)| (top.id, node.guid, leaf.clone())))
            .filter(|(_, guid, leaf)| {
                leaf.working_disk().is_some() && self.busy.borrow_mut().insert(*guid)
            })
            .collect();
        let looker = round % members.len().max(1);
        for (index, (vdev, guid, leaf)) in members.into_iter().enumerate() {
            let (heartbeat, tree) = (self.clone(), tree.clone());
            runtime::spawn(async move {
                if let Ok(top) = tree.top(vdev) {
                    heartbeat.beat_on(top, &leaf, index == looker).await;
                }
                heartbeat.busy.borrow_mut().remove(&guid);
                heartbeat.changed.notify();
            })
            .detach();
        }
    }

    async fn run(self: Rc<Self>) {
        let is_over = || self.is_stopped.get() || self.pipeline.state() == State::Ended;
        for round in (0..).take_while(|_| !is_over()) {
            self.check_timeout();
            if !self.is_fenced.get() {
                self.start_round(round);
            }
            runtime::timeout(INTERVAL, self.changed.wait_until(is_over)).await;
        }
    }

    async fn stop(&self) {
        self.is_stopped.set(true);
        self.changed.notify();
        runtime::timeout(FAIL_TIMEOUT, self.changed.wait_until(|| self.busy.borrow().is_empty()))
            .await;
    }
}

fn stamp(uberblock: &mut Uberblock, sequence: u16) {
    uberblock.mmp_delay = INTERVAL.as_nanos() as u64;
    uberblock.set_mmp(sequence, INTERVAL.as_millis() as u64, FAIL_INTERVALS);
}

#[derive(Default)]
pub struct Multihost {
    heartbeat: Option<Rc<Heartbeat>>,
}

impl Multihost {
    /// A last check before an import's first commit: another host may have imported the pool while
    /// this one was loading it.
    pub(super) async fn check_no_rival(
        &self,
        pipeline: &Pipeline,
        opened: &Uberblock,
    ) -> Result<()> {
        let newest = pipeline.committed();
        let is_importing = pipeline.store.is_writable() && self.heartbeat.is_none();
        if is_importing && has_heartbeat(opened) {
            let is_newer = |found: &Uberblock| {
                found.txg > newest || (opened.txg == newest && found.rank() > opened.rank())
            };
            if best_uberblocks(&pipeline.store.tree()).await.iter().flatten().any(is_newer) {
                refuse!("another host is importing the pool, or has it");
            }
        }
        Ok(())
    }

    pub(super) fn on_committed(
        &mut self,
        pipeline: &Arc<Pipeline>,
        uberblock: &Uberblock,
        is_on: bool,
    ) {
        match &self.heartbeat {
            Some(heartbeat) if is_on => _ = heartbeat.beat.replace(uberblock.clone()),
            Some(heartbeat) => {
                heartbeat.is_stopped.set(true);
                pipeline.set_deadline(None);
                self.heartbeat = None;
            }
            None if is_on => {
                let heartbeat = Rc::new(Heartbeat {
                    pipeline: pipeline.clone(),
                    beat: uberblock.clone().into(),
                    prepared: uberblock.clone().into(),
                    last_written: runtime::now().into(),
                    busy: RefCell::default(),
                    is_fenced: false.into(),
                    is_stopped: false.into(),
                    changed: Signal::default(),
                });
                heartbeat.note_beat(runtime::now());
                runtime::spawn(heartbeat.clone().run()).detach();
                self.heartbeat = Some(heartbeat);
            }
            None => {}
        }
    }

    /// Call it only when the pool is closed: the heartbeat must continue through an export's last
    /// commit, and after a failed commit.
    pub(super) async fn stop(&mut self) {
        if let Some(heartbeat) = self.heartbeat.take() {
            heartbeat.stop().await;
        }
    }

    /// Call it just before the uberblock is written.
    pub(super) fn stamp(&self, uberblock: &mut Uberblock, is_on: bool) {
        if is_on {
            stamp(uberblock, 0);
        }
        if let Some(heartbeat) = &self.heartbeat {
            heartbeat.check_timeout();
            heartbeat.prepared.replace(uberblock.clone());
        }
    }

    /// Whether all I/O has been stopped because another host may have the pool.
    pub fn is_fenced(&self) -> bool {
        self.heartbeat.as_ref().is_some_and(|heartbeat| {
            heartbeat.check_timeout();
            heartbeat.is_fenced.get()
        })
    }

    /// Lets the members be used again, unless another host has taken the pool called `name`.
    pub async fn unfence(&self, name: &str) -> Result<()> {
        let Some(heartbeat) = &self.heartbeat else { return Ok(()) };
        let tree = heartbeat.pipeline.store.tree();
        let found = best_uberblocks(&tree).await.into_iter().flatten();
        let Some(best) = found.max_by_key(Uberblock::rank) else {
            fail!("cannot tell whether another host has the pool: no member can be read");
        };
        // A host that saw no heartbeat from us may be just about to write.
        if heartbeat.is_foreign(&best) || is_active(&tree, &best).await? {
            return Err(Error::Fenced(format!(
                "another host has taken the pool; 'zublk pool export -f {name}' exports it here, \
                 without writing"
            )));
        }
        heartbeat.note_beat(runtime::now());
        heartbeat.is_fenced.set(false);
        Ok(())
    }
}
