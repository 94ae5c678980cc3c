//! Writing a pool of which some dataset cannot be read, and serving that one once it can.
//!
//! An unclaimed log lies in space that the maps call free, so the pool may be written only when
//! such a log has been claimed, is known to be empty, or has been given up with `import -m`.
//!
//! Invariants:
//! - Nothing but the claim of its log changes an unread head.
//! - A head's log is replayed, and its mark removed, before a client can reach it.

use super::config::PoolState;
use super::engine::Engine;
use super::logs::Recovery;
use crate::dataset::Contents;
use crate::error::{Context, Error, Result, refuse};
use crate::format::zil::ZilHeader;
use crate::format::{ObjectId, Txg};
use crate::object::Objects;
use crate::units::format_size;
use crate::volume::log::survey;

/// The claim txg of a log that was given up: no record is as late, so none is replayed. It is
/// never stored.
const NEVER: Txg = Txg(u64::MAX);

impl Engine {
    /// Whether a head's log is to be left alone.
    pub async fn is_set_aside(&self, id: ObjectId) -> Result<bool> {
        Ok(self.dsl.dataset(id)?.is_unread() && self.dsl.marked_txg(id).await?.is_some())
    }

    /// The part of a head's log that is still its own. If the pool was written while the log was
    /// unclaimed, that is only the blocks that the space maps had by then.
    pub async fn remaining_log(&self, id: ObjectId, header: ZilHeader) -> Result<ZilHeader> {
        if header.log.is_hole() || header.claim_txg != Txg(0) {
            return Ok(header);
        }
        let Some(txg) = self.dsl.marked_txg(id).await? else { return Ok(header) };
        let found = survey(&self.store, &header, txg + 1, async |_| Ok(false)).await?;
        let claim_block_sequence = found.blocks.last().map_or(0, |last| last.checksum().0[3]);
        Ok(ZilHeader { claim_txg: NEVER, claim_block_sequence, ..header })
    }

    /// Reads a head's log, and holds nothing.
    async fn try_log(&self, id: ObjectId) -> Result<()> {
        let root = self.dsl.dataset(id)?.phys.root;
        if root.is_hole() {
            return Ok(());
        }
        let header = Objects::open(self.store.clone(), root).await?.phys.zil;
        let header = self.remaining_log(id, header).await?;
        survey(&self.store, &header, self.uberblock.txg + 1, async |_| Ok(true)).await.map(drop)
    }

    /// Before an import's first write: makes sure that going on without the unread heads loses
    /// nothing, unless `gives_up_logs` allows it.
    pub async fn set_aside_unread(
        &mut self,
        recovery: Recovery,
        gives_up_logs: bool,
        remarks: &mut Vec<String>,
    ) -> Result<()> {
        let was_exported = self.config.list.u64("state") != Some(PoolState::Active as u64);
        for id in self.dsl.heads() {
            if self.dsl.dataset(id)?.is_unread() {
                self.dsl.read_again(id).await?;
            }
            let is_marked = self.dsl.marked_txg(id).await?.is_some();
            if !(gives_up_logs || is_marked || self.dsl.dataset(id)?.is_unread()) {
                continue;
            }
            let log_error = self.try_log(id).await.err().filter(Error::may_pass);
            log_error.iter().for_each(|error| self.dsl.note_unread(id, error.clone()));
            let head = self.dsl.dataset(id)?;
            let Some(error) = head.read_error.clone().filter(Error::may_pass) else { continue };
            let (mut records, mut is_owed) = (Vec::new(), !was_exported && log_error.is_some());
            match recovery {
                Recovery::Replay => is_owed &= !is_marked,
                Recovery::Rewound => is_owed = false,
                Recovery::Journal => {
                    self.pipeline.adopt_records();
                    let open = self.pipeline.gate.open();
                    for txg in [open - 1, open] {
                        let own = self.pipeline.records(txg).filter(|(_, it)| it.dataset == id);
                        records.extend(own.map(|(index, _)| (txg, index)));
                    }
                    is_owed = !records.is_empty() || self.pipeline.losers().contains(&id);
                }
            }
            let name = self.dsl.name(id);
            if is_owed && !gives_up_logs {
                refuse!(
                    "{name} cannot be read ({error}), and writing the pool could overwrite its writes of the last seconds. Bring the members back and try again; '-o readonly=on' reaches the other datasets, and -m gives those writes up and keeps the rest of {name}"
                );
            }
            if is_owed {
                remarks.push(format!(
                    "What was written to {name} in the seconds before the pool stopped is given up."
                ));
            }
            records.into_iter().for_each(|(txg, index)| self.pipeline.withdraw(txg, index));
            if log_error.is_some() && !is_marked {
                let rewound_to = Some(self.uberblock.checkpoint_txg).filter(|&txg| txg != Txg(0));
                self.dsl.mark(id, rewound_to.unwrap_or(self.uberblock.txg)).await?;
            }
        }
        Ok(())
    }

    /// Marks the unread heads, and no others. Every log that can be read must have been claimed.
    pub async fn update_marks(&mut self) -> Result<()> {
        let mut outdated = Vec::new();
        for id in self.dsl.heads() {
            let is_outdated = match self.dsl.dataset(id)?.is_unread() {
                true => !self.is_set_aside(id).await?,
                false => self.dsl.has_mark(id).await?,
            };
            outdated.extend(is_outdated.then_some(id));
        }
        if outdated.is_empty() {
            return Ok(());
        }
        self.commit_with(async |engine, writer| {
            for id in outdated {
                if engine.dsl.dataset(id)?.is_unread() {
                    engine.dsl.mark(id, engine.uberblock.txg).await?;
                    continue;
                }
                if engine
                    .log_header(id)
                    .await
                    .is_ok_and(|header| header.is_some_and(|header| header.claim_txg == NEVER))
                {
                    engine.destroy_log(writer, id).await?;
                }
                engine.dsl.unmark(id).await?;
            }
            Ok(())
        })
        .await
    }

    /// Takes up the datasets that can be read again, and returns remarks on them.
    pub async fn retry_unread(&mut self) -> Result<Vec<String>> {
        let (mut back, mut remarks) = (Vec::new(), Vec::new());
        if !self.is_running() || self.dsl.datasets.values().all(|it| it.read_error.is_none()) {
            return Ok(remarks);
        }
        for (id, was_unread) in self.datasets_to_retry() {
            self.dsl.read_again(id).await?;
            if was_unread && !self.dsl.dataset(id)?.is_unread() {
                match self.try_log(id).await {
                    Err(error) if error.may_pass() => self.dsl.note_unread(id, error),
                    _ => back.push(id),
                }
            }
        }
        // The history is to tell of the command with the commit that carries it out.
        let caller = self.caller.take();
        let served = async {
            self.open_volumes().await?;
            if !back.is_empty() {
                self.replay_logs(&self.working_logs(), &mut remarks).await?;
            }
            self.update_marks().await?;
            self.refresh_volumes().await
        };
        let served = Box::pin(served).await;
        if let Err(error) = &served {
            back.iter().for_each(|&id| self.dsl.note_unread(id, error.clone()));
            let published = self.published.served.load_full();
            back.iter().filter_map(|id| self.volumes.get(id)).for_each(|volume| volume.close());
            let open = published.iter().filter(|served| !served.volume.is_closed()).cloned();
            self.published.served.store(std::sync::Arc::new(open.collect()));
            if self.is_running() {
                self.close_volumes(&back).await?;
            }
        }
        self.caller = caller;
        served.at(|| "taking up the datasets that could not be read")?;
        Ok(remarks)
    }

    /// Each with whether it is an unread head. A snapshot may have its contents from such a head.
    fn datasets_to_retry(&self) -> Vec<(ObjectId, bool)> {
        let unknown = self.dsl.datasets.iter().filter(|(_, dataset)| {
            let is_sealed = matches!(dataset.contents, Contents::Sealed { block_size: 0, .. });
            dataset.is_unread() || (dataset.is_snapshot() && is_sealed)
        });
        unknown.map(|(&id, dataset)| (id, dataset.is_unread())).collect()
    }

    /// What the status says of datasets that cannot be read.
    pub fn dataset_notices(&self) -> Vec<String> {
        let heads = self.dsl.datasets.iter().filter(|(_, dataset)| !dataset.is_snapshot());
        let unreadable = heads.filter_map(|(&id, head)| {
            let (error, name) = (head.read_error.as_ref()?, self.dsl.name(id));
            Some(match head.is_unread() {
                true => format!(
                    "{name} cannot be read, and is kept as it is: {error}. Once the members are back, 'zublk pool clear' takes it up."
                ),
                false => format!("{name} is damaged, and is not served: {error}."),
            })
        });
        let leaked = Some(self.special_usage("$LEAK")).filter(|&bytes| bytes > 0).map(|bytes| {
            format!(
                "{} of destroyed data could not be read, and so was not freed; 'zublk pool import --rebuild-space-maps' frees it.",
                format_size(bytes)
            )
        });
        unreadable.chain(leaked).collect()
    }
}
