//! The engine's steps in the receive of one snapshot.
//!
//! Each plans before it commits, so that a refusal or an unreadable block never fails a commit.

use std::sync::Arc;

use crate::dataset::hold::check_tag;
use crate::dataset::property::{Caching, Incoming, Settings, SyncMode};
use crate::dataset::{Destination, Finish, Geometry, Image, Pin, Start, zvol};
use crate::engine::Engine;
use crate::error::{Result, fail, refuse};
use crate::format::ObjectId;
use crate::format::block_pointer::BlockPointer;
use crate::format::feature::Feature;
use crate::format::objset::ObjsetKind;
use crate::format::stream::{Begin, Position, Snapshot};
use crate::format::zil::REPLAY_NEEDED;
use crate::jobs::Job;
use crate::jobs::receive::{Intake, Progress, Receives};
use crate::object::Encryption;
use crate::pool::Caller;
use crate::space::Prices;
use crate::units::format_size;

/// The largest block that needs no feature.
const SMALL_BLOCK: usize = 128 << 10;

/// All that is known of a snapshot before its records come.
pub(super) struct Arrival {
    pub begin: Begin,
    pub resumed: Option<Position>,
    pub to: Destination,
    pub properties: Incoming,
    pub snapshot_properties: Incoming,
    pub holds: Vec<String>,
}

pub(super) struct Partial {
    pub id: ObjectId,
    /// As of the receive's beginning.
    pub root: BlockPointer,
    /// What earlier attempts have taken of the stream.
    pub bytes: u64,
    pub encryption: Encryption,
    _pin: Pin,
}

/// What a stream has given, beside a volume's data.
pub(super) enum Remainder {
    Volume {
        size: Option<u64>,
        block_size: Option<usize>,
        intake: Option<Arc<Intake>>,
    },
    /// None if the stream changes nothing.
    Filesystem(Option<Image>),
    /// All of it has been stored.
    Raw,
}

/// The same, once it has been checked.
enum Completion {
    Volume(Geometry),
    Filesystem(Option<Image>),
}

impl Engine {
    /// Clears up after the receives that have stopped.
    pub(super) async fn settle_receives(&mut self) -> Result<()> {
        self.pool.check_writable()?;
        Box::pin(Receives::tick(&mut self.pool, &mut self.jobs)).await
    }

    /// Commits a destination's writes, so that it can be told whether it has been modified.
    async fn catch_up(&mut self, head: &str, force: bool) -> Result<()> {
        let pool = &mut self.pool;
        let is_served = pool.dsl.find(head).is_ok_and(|id| pool.volumes.contains_key(&id));
        if let Ok(id) = pool.dsl.find(head)
            && !force
            && pool.dsl.is_locked(pool.dsl.dataset(id)?.phys.dir)
            && pool.log_header(id).await?.is_some_and(|log| log.flags & REPLAY_NEEDED != 0)
        {
            refuse!(
                "destination {head} has writes in its log; loading its key replays them, and -F drops them"
            );
        }
        if !force && is_served {
            pool.check_replayed(|name| name == head)?;
            if pool.pipeline.has_records(pool.pipeline.gate.open()) {
                Box::pin(pool.commit_unattributed(&mut self.jobs)).await?;
            }
        }
        Ok(())
    }

    /// Refuses unless a commit has room for `blocks` of metadata, and for `bytes` more.
    pub(super) fn check_room(&self, dir: ObjectId, blocks: usize, bytes: usize) -> Result<()> {
        /// The MOS has three copies of everything, and its ZAPs are at least half full.
        const SPREAD: u64 = 6;
        /// What the pool's slop covers, as it does for any command.
        const SMALL: u64 = 1 << 20;
        self.pool.check_room_to_grow()?;
        let least = Prices(&self.pool.store.tree()).charged(512);
        let needed = SPREAD * (blocks as u64 * least + bytes as u64);
        if needed > self.pool.dsl.available(dir) + SMALL {
            refuse!("out of space: its objects and properties need {}", format_size(needed));
        }
        Ok(())
    }

    /// The volume that the receive would replace, if any. None if the snapshot is there already,
    /// and may be skipped.
    pub(super) async fn rehearse_receive(
        &mut self,
        arrival: &Arrival,
        may_skip: bool,
        is_dry_run: bool,
    ) -> Result<Option<Vec<String>>> {
        let Arrival { begin, resumed, to, .. } = arrival;
        if may_skip && self.pool.dsl.has_arrived(begin, to) {
            return Ok(None);
        }
        if !is_dry_run {
            self.settle_receives().await?;
            self.catch_up(&to.head, to.force).await?;
        }
        let start = self.pool.dsl.plan_receive(begin, *resumed, to).await?;
        let is_new = matches!(start, Start::New { .. });
        Ok(Some(if is_new { Vec::new() } else { vec![to.head.clone()] }))
    }

    pub(super) async fn begin_receive(&mut self, arrival: &Arrival) -> Result<Partial> {
        let Arrival { begin, resumed, to, properties, .. } = arrival;
        self.settle_receives().await?;
        Box::pin(self.pool.make_room(&mut self.jobs)).await?;
        self.check_room(self.pool.dsl.root, 0, properties.size())?;
        let start = self.pool.dsl.plan_receive(begin, *resumed, to).await?;
        let begun = self.pool.commit_with(&mut self.jobs, async |pool, jobs, writer| {
            pool.set_aside_pending_writes();
            let id = pool.dsl.begin_receive(writer, start, begin, to).await?;
            // A new dataset takes its properties now, since a resumed stream has none.
            match pool.dsl.head_of_partial(id)? {
                head if head == id => drop(pool.dsl.take_properties(id, properties).await?),
                head => pool.dsl.anticipate_properties(id, head, properties).await?,
            }
            pool.update_budgets();
            jobs.receives.watch(id, None);
            Ok(id)
        });
        let id = Box::pin(begun).await?;
        let dsl = &mut self.pool.dsl;
        let bytes = dsl.resume_token(id).map_or(0, |token| token.bytes);
        let partial = Partial {
            id,
            root: dsl.dataset(id)?.phys.root,
            bytes,
            encryption: dsl.encryption(id),
            _pin: dsl.pin(id),
        };
        self.pool.refresh_changed_volumes().await?;
        Ok(partial)
    }

    /// Replaces the received properties of those of the snapshots that `head` has. Returns remarks
    /// for the user.
    pub(super) async fn update_snapshots(
        &mut self,
        head: &str,
        snapshots: Vec<Snapshot>,
    ) -> Result<Vec<String>> {
        let dsl = &self.pool.dsl;
        let changed = Vec::from_iter(snapshots.into_iter().filter_map(|sent| {
            let id = dsl.find(&format!("{head}@{}", sent.name)).ok()?;
            let is_outdated = dsl.dataset(id).ok()?.phys.guid == sent.guid
                && dsl.received_properties(id) != sent.properties;
            is_outdated
                .then(|| (id, Incoming { received: Some(sent.properties), ..Default::default() }))
        }));
        let mut remarks = Vec::new();
        if changed.is_empty() {
            return Ok(remarks);
        }
        self.pool.check_writable()?;
        Box::pin(self.pool.make_room(&mut self.jobs)).await?;
        let bytes = changed.iter().map(|(_, incoming)| incoming.size()).sum();
        self.check_room(self.pool.dsl.root, changed.len(), bytes)?;
        let updated = self.pool.commit_with(&mut self.jobs, async |pool, _, _| {
            for (id, incoming) in &changed {
                remarks.extend(pool.dsl.take_properties(*id, incoming).await?);
            }
            Ok(())
        });
        Box::pin(updated).await?;
        self.pool.refresh_changed_volumes().await.map(|()| remarks)
    }

    /// Opens a partial volume for writing. `sent` is the stream's block size, and `chosen` the
    /// user's. Also returns the offset beyond which the volume has no data.
    pub(super) async fn open_intake(
        &mut self,
        id: ObjectId,
        sent: usize,
        chosen: Option<usize>,
    ) -> Result<(Arc<Intake>, u64)> {
        self.pool.check_writable()?;
        let objects = self.pool.dsl.objects(id).await?;
        let existing =
            objects.find(zvol::DATA).await?.map(|data| (data.block_size, data.max_block));
        let block_size = existing.map(|(size, _)| size).or(chosen).unwrap_or(sent);
        let shown = format_size(block_size as u64);
        if chosen.is_some_and(|chosen| chosen != block_size) {
            refuse!("the volume has blocks of {shown} already; only a full stream can change that");
        }
        if !Geometry::is_block_size(block_size) || block_size > zvol::MAX_SERVED_BLOCK_SIZE {
            refuse!(
                "zublk does not serve blocks of {shown}; -o volblocksize=128K makes them smaller"
            );
        }
        if block_size > SMALL_BLOCK {
            self.pool.dsl.mos.features.require(Feature::LargeBlocks)?;
        }
        let is_reblocked = block_size != sent;
        if existing.is_none() {
            Box::pin(self.pool.commit_with(&mut self.jobs, async |pool, _, writer| {
                pool.dsl.create_data(writer, id, block_size).await
            }))
            .await?;
        }
        let settings = Settings {
            is_read_only: false,
            sync: SyncMode::Disabled,
            caching: Caching::Metadata,
            ..self.pool.dsl.settings(id)?
        };
        // A stream gives the size last.
        let volume = self.pool.new_volume(id, zvol::MAX_SIZE, settings).await?;
        self.pool.volumes.insert(id, volume.clone());
        self.pool.update_budgets();
        let features = &self.pool.dsl.mos.features;
        let intake = Arc::new(Intake {
            volume,
            progress: Progress::default(),
            is_reblocked,
            is_raw: matches!(objects.encryption(), Encryption::Raw),
            takes_lz4: features.is_active(Feature::Lz4Compress),
            takes_zstd: features.is_enabled(Feature::ZstdCompress),
        });
        self.jobs.receives.watch(id, Some(intake.clone()));
        let blocks = existing.map_or(0, |(_, last)| last.0 + 1);
        Ok((intake, (blocks * block_size as u64).min(zvol::MAX_SIZE)))
    }

    /// The names of what the end of a receive replaces or destroys.
    pub(super) async fn rehearse_finish(
        &mut self,
        id: ObjectId,
        arrival: &Arrival,
    ) -> Result<Vec<String>> {
        self.pool.check_writable()?;
        let head = self.pool.dsl.head_of_partial(id)?;
        if head != id {
            self.catch_up(&self.pool.dsl.name(head), arrival.to.force).await?;
        }
        let dsl = &self.pool.dsl;
        let Finish { later, deferred, .. } =
            dsl.plan_finish(id, &arrival.begin, &arrival.to).await?;
        Ok([head].into_iter().chain(later).chain(deferred).map(|id| dsl.name(id)).collect())
    }

    async fn plan_completion(
        &self,
        id: ObjectId,
        remainder: Remainder,
        is_full: bool,
        remarks: &mut Vec<String>,
    ) -> Result<Completion> {
        let (objects, dsl) = (self.pool.dsl.objects(id).await?, &self.pool.dsl);
        let (size, sent) = match remainder {
            Remainder::Raw if objects.phys.kind != ObjsetKind::Volume => {
                return Ok(Completion::Filesystem(None));
            }
            Remainder::Raw => match Geometry::read(&objects).await? {
                Some(geometry)
                    if geometry.size <= zvol::MAX_SIZE
                        && objects.find(zvol::DATA).await?.is_some() =>
                {
                    return Ok(Completion::Volume(geometry));
                }
                _ => refuse!("the stream's volume has no size, or no data object"),
            },
            Remainder::Filesystem(Some(image)) => {
                dsl.check_image(&image)?;
                self.check_room(dsl.dataset(id)?.phys.dir, image.block_count(), image.size())?;
                return Ok(Completion::Filesystem(Some(image)));
            }
            Remainder::Filesystem(None) if objects.root.fill() == 0 => {
                refuse!("the stream's file system has no master node")
            }
            Remainder::Filesystem(None) => return Ok(Completion::Filesystem(None)),
            Remainder::Volume { intake: Some(intake), .. } if intake.volume.has_failed() => {
                fail!("a member failed to store some of its blocks")
            }
            Remainder::Volume { size, block_size, .. } => (size, block_size),
        };
        let Some(own) = objects.find(zvol::DATA).await?.map(|data| data.block_size) else {
            refuse!("the stream's volume has no data object");
        };
        let before = Geometry::read(&objects).await?;
        let Some(size) = size.or(before.map(|it| it.size)) else {
            refuse!("the stream's volume has no size");
        };
        // It never changes along a line of snapshots, or their streams would not fit together.
        let stream_block_size = match is_full {
            true => sent.filter(|&sent| sent != own),
            false => before.and_then(|it| it.stream_block_size),
        };
        let whole = size.next_multiple_of(stream_block_size.map_or(1, |_| own as u64));
        if whole != size && before.is_none_or(|it| it.size != whole) {
            remarks.push(format!("the size is rounded up to whole blocks, from {size} to {whole}"));
        }
        Ok(Completion::Volume(Geometry { size: whole, stream_block_size }))
    }

    /// Takes the snapshot. Returns remarks for the user.
    pub(super) async fn finish_receive(
        &mut self,
        partial: Partial,
        arrival: &Arrival,
        remainder: Remainder,
        caller: Caller,
    ) -> Result<Vec<String>> {
        self.pool.check_writable()?;
        self.pool.caller = Some(caller);
        let finished = Box::pin(self.close_and_finish(partial.id, arrival, remainder)).await;
        // This also serves again a destination that was closed for nothing.
        if finished.is_ok() || self.pool.is_running() {
            self.pool.refresh_changed_volumes().await.inspect_err(|error| {
                // Resuming the pool retries the refresh.
                if error.is_transient() {
                    self.pool.pipeline.suspend(error.clone());
                }
            })?;
        }
        finished
    }

    async fn close_and_finish(
        &mut self,
        id: ObjectId,
        arrival: &Arrival,
        remainder: Remainder,
    ) -> Result<Vec<String>> {
        let Arrival { begin, to, properties, snapshot_properties, holds, .. } = arrival;
        let Finish { head, later, deferred, .. } = self.pool.dsl.plan_finish(id, begin, to).await?;
        if head != id {
            Box::pin(self.pool.dsl.check_freeable(head, later.is_empty())).await?;
        }
        let closed = Vec::from_iter([id, head].into_iter().chain(later).chain(deferred));
        if closed.iter().any(|id| self.pool.volumes.contains_key(id)) {
            Box::pin(self.pool.close_volumes(&mut self.jobs, &closed)).await?;
        }
        Box::pin(self.pool.make_room(&mut self.jobs)).await?;
        let tags: usize = holds.iter().map(|tag| tag.len() + 128).sum();
        let bytes = properties.size() + snapshot_properties.size() + tags;
        self.check_room(self.pool.dsl.root, 0, bytes)?;
        let mut remarks = Vec::new();
        let completion =
            self.plan_completion(id, remainder, begin.from.is_none(), &mut remarks).await?;
        // Only now does the plan see every write to the destination.
        let finish = self.pool.dsl.plan_finish(id, begin, to).await?;
        let finished = self.pool.commit_with(&mut self.jobs, async |pool, _, writer| {
            pool.set_aside_pending_writes();
            pool.destroy_log(writer, id).await?;
            if head != id {
                pool.destroy_log(writer, head).await?;
            }
            let dsl = &mut pool.dsl;
            match completion {
                Completion::Volume(geometry) => dsl.complete_volume(writer, id, geometry).await?,
                Completion::Filesystem(Some(image)) => dsl.store_image(writer, id, image).await?,
                Completion::Filesystem(None) => {}
            }
            let snapshot = dsl.finish_receive(writer, finish, begin, &to.snapshot).await?;
            if let Some(raw) = &to.encryption.raw {
                remarks.extend(dsl.finish_raw(snapshot, raw).await?);
            }
            remarks.extend(dsl.take_properties(head, properties).await?);
            remarks.extend(dsl.take_properties(snapshot, snapshot_properties).await?);
            for tag in holds {
                match check_tag(tag) {
                    Ok(()) => dsl.hold(snapshot, tag).await?,
                    Err(error) => remarks.push(format!("cannot receive a hold: {error}")),
                }
            }
            pool.update_budgets();
            Ok(())
        });
        Box::pin(finished).await?;
        // The writes that the destination once lost no longer matter.
        self.pool.failed.remove(&self.pool.dsl.dataset(head)?.phys.guid);
        Ok(remarks)
    }
}
