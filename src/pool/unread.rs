//! Writing to a pool that has an unreadable ("unread") dataset, and serving that dataset once it is
//! readable.
//!
//! An unclaimed log lies in space that the maps call free, so the pool may be written only when
//! such a log has been claimed, is known to be empty, or has been discarded with `import -m`.
//!
//! Invariants:
//! - Nothing but the claim of its log changes an unread head.
//! - A head's log is replayed, and its mark removed, before a client can reach it.

use super::logs::Recovery;
use super::{Hooks, Pool};
use crate::error::{Error, Result, refuse};
use crate::format::key::ConfigKey;
use crate::format::pool_state::PoolState;
use crate::format::zil::ZilHeader;
use crate::format::{ObjectId, Txg};
use crate::object::Objects;
use crate::units::format_size;
use crate::volume::log::read_log;

/// The claim txg of a discarded log. No record is that late, so none is replayed. It is never
/// stored.
pub(super) const NEVER: Txg = Txg(u64::MAX);

impl Pool {
    /// Whether a head's log is to be left alone.
    pub async fn is_set_aside(&self, id: ObjectId) -> Result<bool> {
        Ok(self.dsl.dataset(id)?.is_unread() && self.dsl.marked_txg(id).await?.is_some())
    }

    /// The part of a head's log that is still valid. If the pool was written while the log was
    /// unclaimed, that is only the blocks that were already allocated in the space maps.
    pub async fn remaining_log(&self, id: ObjectId, header: ZilHeader) -> Result<ZilHeader> {
        if header.log.is_hole() || header.claim_txg != Txg(0) {
            return Ok(header);
        }
        let Some(txg) = self.dsl.marked_txg(id).await? else { return Ok(header) };
        let found = read_log(&self.store, &header, txg + 1, async |_| Ok(false)).await?;
        let claim_block_sequence = found.blocks.last().map_or(0, |last| last.checksum().0[3]);
        Ok(ZilHeader { claim_txg: NEVER, claim_block_sequence, ..header })
    }

    /// Tests whether a head's log can be read, without leasing its blocks.
    pub async fn try_log(&self, id: ObjectId) -> Result<()> {
        let root = self.dsl.dataset(id)?.phys.root;
        if root.is_hole() {
            return Ok(());
        }
        let header = Objects::open(self.store.clone(), root).await?.phys.zil;
        let header = self.remaining_log(id, header).await?;
        read_log(&self.store, &header, self.uberblock.txg + 1, async |_| Ok(true)).await.map(drop)
    }

    /// Before an import's first write: makes sure that going on without the unread heads loses
    /// nothing, unless `gives_up_logs` allows it.
    pub async fn set_aside_unread(
        &mut self,
        recovery: Recovery,
        gives_up_logs: bool,
        remarks: &mut Vec<String>,
    ) -> Result<()> {
        let was_exported =
            self.config.list.u64(ConfigKey::State) != Some(u64::from(PoolState::Active));
        for id in self.dsl.heads() {
            if self.dsl.dataset(id)?.is_unread() {
                self.dsl.read_again(id).await?;
            }
            let is_marked = self.dsl.marked_txg(id).await?.is_some();
            if !(gives_up_logs || is_marked || self.dsl.dataset(id)?.is_unread()) {
                continue;
            }
            let log_error = self.try_log(id).await.err().filter(Error::is_transient);
            log_error.iter().for_each(|error| self.dsl.note_unread(id, error.clone()));
            let head = self.dsl.dataset(id)?;
            let Some(error) = head.read_error.clone().filter(Error::is_transient) else { continue };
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
                    is_owed =
                        !records.is_empty() || self.pipeline.volumes_with_losses().contains(&id);
                }
            }
            let name = self.dsl.name(id);
            if is_owed && !gives_up_logs {
                refuse!(
                    "{name} cannot be read ({error}), and writing the pool could overwrite its \
                     writes of the last seconds. Bring the members back and try again; '-o \
                     readonly=on' reaches the other datasets, and -m discards those writes and \
                     keeps the rest of {name}"
                );
            }
            if is_owed {
                remarks.push(format!(
                    "What was written to {name} in the seconds before the pool stopped is \
                     discarded."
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
    pub async fn update_marks(&mut self, hooks: &mut impl Hooks) -> Result<()> {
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
        self.commit_with(hooks, async |pool, _, writer| {
            for id in outdated {
                if pool.dsl.dataset(id)?.is_unread() {
                    pool.dsl.mark(id, pool.uberblock.txg).await?;
                    continue;
                }
                if pool
                    .log_header(id)
                    .await
                    .is_ok_and(|header| header.is_some_and(|header| header.claim_txg == NEVER))
                {
                    pool.destroy_log(writer, id).await?;
                }
                pool.dsl.unmark(id).await?;
            }
            Ok(())
        })
        .await
    }

    /// What the status says of datasets that cannot be read.
    pub fn dataset_notices(&self) -> Vec<String> {
        let heads = self.dsl.unreadable().filter(|(_, dataset)| !dataset.is_snapshot());
        let unreadable = heads.filter_map(|(id, head)| {
            let (error, name) = (head.read_error.as_ref()?, self.dsl.name(id));
            Some(match head.is_unread() {
                true => format!(
                    "{name} cannot be read, and is kept as it is: {error}. Once the members are \
                     back, 'zublk pool clear' loads it again."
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
