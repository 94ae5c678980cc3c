//! What an import does about intent logs, and emptying them when vdevs change.
//!
//! Invariant: every block that a log or the journal needs is leased before anything is allocated,
//! and stays allocated until its writes are committed.

use std::collections::HashSet;
use std::sync::Arc;

use super::unread::NEVER;
use super::{Hooks, Pool};
use crate::dataset::Contents;
use crate::error::{Context, Error, Result, refuse};
use crate::format::block_pointer::BlockPointer;
use crate::format::uberblock::Uberblock;
use crate::format::zil::ZilHeader;
use crate::format::{ObjectId, Txg, VdevId};
use crate::object::{Objects, Writer};
use crate::runtime::{join_all, join_bounded};
use crate::vdev::{Class, Leaf};
use crate::volume::Position;
use crate::volume::log::{LogContents, Unreplayed, complete, read_log};

/// Claimed blocks that are completed at once.
const CLAIM_WIDTH: usize = 32;

/// What the first txg does to a log.
#[derive(Default)]
pub struct LogChange {
    dataset: ObjectId,
    header: ZilHeader,
    /// All the claimed blocks. Those of committed txgs are already in the space maps.
    claimed: Vec<BlockPointer>,
    /// The blocks that its records clone, which gain a reference.
    cloned: Vec<BlockPointer>,
    /// Those that were free. They are allocated again, and one of the log's pointers is their first.
    revived: Vec<BlockPointer>,
    freed: Vec<BlockPointer>,
}

/// Why an import may leave logs unreplayed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Recovery {
    Replay,
    /// The journal has all that the volumes' logs have, and more.
    Journal,
    /// The pool was rewound, so its logs belong to discarded txgs.
    Rewound,
}

/// Explains why a volume with an unreplayed log accepts no writes.
pub fn explain_unreplayed(name: &str, log: &Unreplayed) -> String {
    match log.failure() {
        Some(error) if matches!(error.root(), Error::MemberNeeded(_)) => format!(
            "{name} has flushed writes in its log, which cannot be replayed now: {error}. Until \
             then it accepts no writes."
        ),
        Some(error) => format!(
            "{name} has flushed writes in its log, which cannot be read now: {error}. It accepts \
             no writes until the members are back; if they are lost, export and import the pool."
        ),
        None => format!(
            "{name} has flushed writes in its log, and the pool has no room to replay them. It \
             can be read, with those writes, but accepts no new writes until space is freed or a \
             vdev is added."
        ),
    }
}

impl Pool {
    pub async fn log_header(&self, id: ObjectId) -> Result<Option<ZilHeader>> {
        let dataset = self.dsl.dataset(id)?;
        if dataset.is_snapshot() || dataset.phys.root.is_hole() || self.is_set_aside(id).await? {
            return Ok(None);
        }
        let header = Objects::open(self.store.clone(), dataset.phys.root).await?.phys.zil;
        Ok(Some(self.remaining_log(id, header).await?).filter(|header| !header.log.is_hole()))
    }

    /// [`Self::log_header`] of every head, in order of id, with the reads overlapped.
    async fn each_log_header(&self) -> Vec<(ObjectId, Result<Option<ZilHeader>>)> {
        let mut heads = self.dsl.heads();
        heads.sort();
        let reads = heads.into_iter().map(async |id| (id, self.log_header(id).await));
        join_bounded(CLAIM_WIDTH, reads).await
    }

    /// Every head that has a log. A permanently unreadable head is skipped, since its log could not
    /// be replayed anyway.
    pub async fn log_headers(&self) -> Result<Vec<(ObjectId, ZilHeader)>> {
        let mut headers = Vec::new();
        for (id, header) in self.each_log_header().await {
            match header {
                Ok(header) => headers.extend(header.map(|header| (id, header))),
                Err(error) if error.is_transient() => return Err(error).at(|| self.dsl.name(id)),
                Err(_) => {}
            }
        }
        Ok(headers)
    }

    /// In a read-only pool, remarks on the served volumes among `heads` that have records in their logs.
    pub async fn describe_unreplayed(
        &self,
        heads: &[ObjectId],
        remarks: &mut Vec<String>,
    ) -> Result<()> {
        if self.uberblock.checkpoint_txg != Txg(0) {
            return Ok(());
        }
        for (id, header) in self.log_headers().await? {
            if !self.volumes.contains_key(&id) || !heads.contains(&id) {
                continue;
            }
            let found = read_log(&self.store, &header, self.uberblock.txg + 1, async |_| Ok(true));
            if !found.await.is_ok_and(|found| found.records == 0) {
                remarks.push(format!(
                    "{} lacks the last writes in its log, which only a writable import replays.",
                    self.dsl.name(id)
                ));
            }
        }
        Ok(())
    }

    /// Whether a volume has writes from before the last import that only its log holds.
    pub async fn has_claimed_volume_log(&self) -> Result<bool> {
        let is_filesystem =
            |id| self.dsl.dataset(id).is_ok_and(|it| matches!(it.contents, Contents::Filesystem));
        let headers = self.log_headers().await?;
        Ok(headers.iter().any(|(id, header)| header.claim_txg != Txg(0) && !is_filesystem(*id)))
    }

    /// The blocks of a log that the space maps have as allocated, and the references that it holds.
    pub async fn log_blocks(&self, header: &ZilHeader) -> Result<LogContents> {
        // A rewind gives the checkpoint's uberblock a txg that its space maps never saw.
        let Uberblock { txg, checkpoint_txg, .. } = self.uberblock;
        let last = if checkpoint_txg == Txg(0) { txg } else { checkpoint_txg };
        let mut found = read_log(&self.store, header, last + 1, async |_| Ok(false)).await?;
        found.cloned.retain(|_| ![Txg(0), NEVER].contains(&header.claim_txg));
        Ok(found)
    }

    fn is_reachable(&self, pointer: &BlockPointer) -> bool {
        self.store
            .tree()
            .top(pointer.dva(0).vdev)
            .is_ok_and(|top| top.is_whole_with(Leaf::is_working))
    }

    /// The log vdevs that can be read.
    pub fn working_logs(&self) -> Vec<VdevId> {
        let tree = self.store.tree();
        let logs = tree.concrete().filter(|top| top.class() == Class::Log);
        logs.filter(|top| top.is_whole_with(Leaf::is_working)).map(|top| top.id).collect()
    }

    /// Fails if a log vdev has dropped out since the import began. Its blocks would look unwritten,
    /// and only `import -m` may discard log records.
    pub fn check_logs_work(&self, at_first: &[VdevId]) -> Result<()> {
        let (tree, working) = (self.store.tree(), self.working_logs());
        match at_first.iter().find(|id| !working.contains(id)) {
            Some(&id) => {
                let name = tree.top(id)?.name();
                Err(Error::NoReplicas).at(|| format!("the log vdev {name} has failed"))
            }
            None => Ok(()),
        }
    }

    /// Leases, for `txg`, the free space in which an uncommitted block lies. Returns false if it is
    /// not free.
    pub async fn lease_block(&self, txg: Txg, pointer: &BlockPointer) -> Result<bool> {
        let extents = self.store.extents(&self.store.tree(), pointer).await?;
        for &extent in &extents {
            let Ok(id) = self.space_maps.space.borrow().locate(extent) else { return Ok(false) };
            if !self.space_maps.space.borrow().metaslab(id).is_loaded() {
                self.space_maps.load_metaslab(id).await?;
            }
            if !self.space_maps.space.borrow().metaslab(id).is_free(extent.range()) {
                return Ok(false);
            }
        }
        extents
            .into_iter()
            .try_for_each(|extent| self.space_maps.space.borrow_mut().lease_extent(txg, extent))?;
        Ok(true)
    }

    /// The header for what can be read of a volume's claimed log, with its data, unless that is all.
    async fn cut_short(&self, id: ObjectId, header: &ZilHeader) -> Result<Option<ZilHeader>> {
        if !self.dsl.dataset(id)?.is_volume() {
            return Ok(None);
        }
        let unclaimed = ZilHeader { claim_txg: Txg(0), ..header.clone() };
        let found = read_log(&self.store, &unclaimed, header.claim_txg, async |_| Ok(true)).await?;
        Ok(header
            .has_records_after(found.last_record)
            .then(|| found.claimed(header, header.claim_txg)))
    }

    /// Reads every log, leases the blocks that it needs, and writes nothing.
    pub async fn plan_logs(
        &self,
        recovery: Recovery,
        gives_up_logs: bool,
        remarks: &mut Vec<String>,
    ) -> Result<Vec<LogChange>> {
        let (txg, first_txg) = (self.pipeline.gate.open(), self.uberblock.txg + 1);
        // The uberblock and the logs that a dead server left may be only in the disks' caches.
        let tree = self.store.tree();
        let flushes = tree.leaves().map(|leaf| leaf.flush(first_txg..=txg));
        join_all(flushes).await;
        for (id, header) in self.each_log_header().await {
            if let Err(error) = header
                && matches!(error.root(), Error::Unsupported(_))
            {
                return Err(error).at(|| format!("the log of {}", self.dsl.name(id)));
            }
        }
        let (mut log_changes, volumes_with_losses) =
            (Vec::new(), self.pipeline.volumes_with_losses());
        let mut cloned_earlier = Vec::new();
        for (dataset, header) in self.log_headers().await? {
            let (name, is_claimed) = (self.dsl.name(dataset), header.claim_txg != Txg(0));
            let is_served = self.volumes.contains_key(&dataset);
            let discard = |contents: LogContents| LogChange {
                dataset,
                freed: [contents.blocks, contents.data, contents.cloned].concat(),
                ..LogChange::default()
            };
            let is_superseded = recovery == Recovery::Journal
                && is_served
                && !volumes_with_losses.contains(&dataset);
            let mut note_loss = |found: &LogContents| {
                if !is_superseded
                    && found.blocks.last().is_some_and(|last| !self.is_reachable(last))
                {
                    remarks.push(format!("The log of {name} is lost: whatever was written to it in the seconds before the pool stopped is gone, flushed or not."));
                }
            };
            if is_claimed || !self.is_reachable(&header.log) {
                let found = self.log_blocks(&header).await?;
                note_loss(&found);
                if !self.is_reachable(&header.log) {
                    log_changes.push(discard(found));
                } else if header.claim_txg != NEVER {
                    let checked = self.check_sources_are_allocated(&found.cloned_earlier).await;
                    checked.at(|| format!("the log of {name}"))?;
                    if gives_up_logs && let Some(header) = self.cut_short(dataset, &header).await? {
                        remarks.push(format!(
                            "The end of the log of {name} cannot be read, and its writes are \
                             discarded. 'zublk pool import --rebuild-space-maps' frees their space."
                        ));
                        log_changes.push(LogChange { dataset, header, ..LogChange::default() });
                    }
                }
                continue;
            }
            if recovery == Recovery::Rewound {
                log_changes.push(discard(self.log_blocks(&header).await?));
                continue;
            }
            // The journal's data blocks are leased already, so only the log's own are leased here.
            let can_claim = async |pointer: &BlockPointer| {
                let is_data =
                    pointer.object_type() != crate::format::object_type::ObjectType::INTENT_LOG;
                Ok((is_superseded && is_data) || self.lease_block(txg, pointer).await?)
            };
            let mut found = read_log(&self.store, &header, first_txg, can_claim)
                .await
                .at(|| format!("the log of {name}"))?;
            note_loss(&found);
            if is_superseded || (is_served && found.records == 0) {
                found.blocks.retain(|block| block.birth() < first_txg);
                log_changes
                    .push(discard(LogContents { blocks: found.blocks, ..Default::default() }));
            } else {
                let header = found.claimed(&header, first_txg);
                let claimed = [found.blocks, found.data].concat();
                let (cloned, revived, freed) = (found.cloned, Vec::new(), Vec::new());
                log_changes.push(LogChange { dataset, header, claimed, cloned, revived, freed });
                cloned_earlier.extend(found.cloned_earlier);
            }
        }
        // This comes last, so that it takes no space that a log needs.
        let leased = Box::pin(self.lease_freed_sources(cloned_earlier)).await?;
        let mut unowned: HashSet<_> = leased.iter().map(|pointer| pointer.dva(0)).collect();
        for LogChange { cloned, revived, .. } in &mut log_changes {
            revived.extend(cloned.extract_if(.., |pointer| unowned.remove(&pointer.dva(0))));
        }
        Ok(log_changes)
    }

    pub async fn apply_log_changes(
        &mut self,
        writer: &mut Writer,
        log_changes: Vec<LogChange>,
    ) -> Result<()> {
        for LogChange { dataset, header, claimed, cloned, revived, freed } in log_changes {
            writer.allocated.extend(revived);
            Box::pin(self.add_references(writer, &cloned)).await?;
            let writes = claimed.iter().map(|block| complete(&self.store, &writer.tree, block));
            join_bounded(CLAIM_WIDTH, writes).await.into_iter().collect::<Result<()>>()?;
            writer
                .allocated
                .extend(claimed.iter().filter(|block| block.birth() >= header.claim_txg));
            writer.freed.extend(freed);
            self.set_log_header(writer, dataset, header).await?;
        }
        Ok(())
    }

    pub async fn set_log_header(
        &mut self,
        writer: &mut Writer,
        id: ObjectId,
        header: ZilHeader,
    ) -> Result<()> {
        let edit = async |objects: &mut Objects, _: &mut Writer, _: &mut _| {
            objects.phys.zil = header;
            Ok(())
        };
        self.dsl.edit_objset(writer, id, edit).await
    }

    /// Frees a head's log, which nothing is writing, without replaying it.
    pub async fn destroy_log(&mut self, writer: &mut Writer, id: ObjectId) -> Result<()> {
        // An objset that cannot be read can still be destroyed.
        let header = self
            .log_header(id)
            .await
            .or_else(|error| if error.is_transient() { Err(error) } else { Ok(None) })?;
        let Some(header) = header else { return Ok(()) };
        let found = self.log_blocks(&header).await?;
        writer.freed.extend(found.blocks.into_iter().chain(found.data).chain(found.cloned));
        self.set_log_header(writer, id, ZilHeader::default()).await
    }

    /// Makes each volume's records in the journal a claimed log, unless it has one already, and
    /// leaves its tree as it is.
    pub async fn turn_journal_into_logs(&mut self, writer: &mut Writer) -> Result<()> {
        writer.drain().await?;
        for (id, records) in self.pipeline.gather(writer.txg, &Position::ALL).await {
            // The volume took no writes, so its records are a part of that log's replay.
            if self.log_header(id).await?.is_some() {
                continue;
            }
            // A receive resumes from its last commit.
            if self.dsl.dataset(id)?.is_partly_received() {
                continue;
            }
            let volume = self.volumes.get(&id).cloned().ok_or(Error::NoSpace)?;
            let claim_txg = self.uberblock.txg + 1;
            let header = volume.write_claimed_log(writer, &records, claim_txg).await?;
            self.set_log_header(writer, id, header).await?;
        }
        Ok(())
    }

    /// The log that a volume has to be read through. One that is gone from the disks is forgotten.
    pub async fn unreplayed_log(&mut self, id: ObjectId) -> Result<Option<Arc<Unreplayed>>> {
        let Some(log) = self.unreplayed.get(&id).cloned() else { return Ok(None) };
        if self.log_header(id).await?.as_ref() == Some(&log.header) {
            return Ok(Some(log));
        }
        self.unreplayed.remove(&id);
        Ok(None)
    }

    /// Refuses if a volume whose name matches `is_meant` lacks writes that only its log has.
    pub fn check_replayed(&self, is_meant: impl Fn(&str) -> bool) -> Result<()> {
        let mut logs = self.unreplayed.iter().map(|(&id, log)| (self.dsl.name(id), log));
        match logs.find(|(name, _)| is_meant(name)) {
            Some((name, log)) => {
                let cause = if log.failure().is_some() { "" } else { "out of space: " };
                refuse!("{cause}{}", explain_unreplayed(&name, log).trim_end_matches('.'))
            }
            None => Ok(()),
        }
    }

    /// Refuses if a log that only OpenZFS can replay, or that waits for space, has records in it.
    pub async fn check_logs_are_replayed(&self) -> Result<()> {
        self.check_replayed(|_| true)?;
        if let Err(error) = self.dsl.check_all_were_read() {
            refuse!("a dataset that cannot be read may have a log to replay: {error}");
        }
        for (id, header) in self.log_headers().await? {
            if !self.volumes.contains_key(&id)
                && header.flags & crate::format::zil::REPLAY_NEEDED != 0
            {
                let dataset = self.dsl.dataset(id)?;
                let remedy = match dataset.is_volume() && self.dsl.is_locked(dataset.phys.dir) {
                    true => "load its key once",
                    false => "mount it once under OpenZFS",
                };
                refuse!("the log of {} has not been replayed; {remedy}", self.dsl.name(id));
            }
        }
        Ok(())
    }

    /// The txg in which the newest block of a claimed log was born. A log is ahead of its pool, so that
    /// may be a txg that is yet to come.
    pub async fn newest_claimed_birth(&self) -> Result<Txg> {
        let mut newest = Txg(0);
        for (_, header) in self.log_headers().await? {
            if header.claim_txg != Txg(0) {
                let found = self.log_blocks(&header).await?;
                let births = found.blocks.iter().chain(&found.data).map(BlockPointer::birth);
                newest = births.fold(newest, Txg::max);
            }
        }
        Ok(newest)
    }

    /// Commits, and retires every log that exists now. New ones start only on vdevs that still take
    /// blocks.
    pub async fn reset_logs(&mut self, hooks: &mut impl Hooks) -> Result<()> {
        let caller = self.caller.take();
        // The open txg may have leases from before a vdev stopped taking blocks.
        self.commit(hooks).await?;
        let open = self.pipeline.gate.open();
        self.volumes.values().for_each(|volume| volume.log.retire(open));
        let reset = self.commit_with(hooks, async |pool, _, writer| {
            pool.check_logs_are_replayed().await?;
            for (id, _) in pool.log_headers().await? {
                if !pool.volumes.contains_key(&id) {
                    pool.destroy_log(writer, id).await?;
                }
            }
            Ok(())
        });
        reset.await?;
        self.caller = caller;
        Ok(())
    }
}
