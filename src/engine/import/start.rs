//! An import's first commits: recovering the journal or replaying the intent logs, and starting the
//! jobs.

use crate::engine::Engine;
use crate::engine::create::store_salt;
use crate::error::{Context, Error, Result};

use crate::format::key::DirectoryKey;
use crate::jobs::replay::Replay;
use crate::pool::PoolSettings;
use crate::pool::api::ImportOptions;
use crate::pool::audit::traverse;
use crate::pool::logs::Recovery;

/// Where the first commit puts the journal's records.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fold {
    IntoTrees,
    /// The trees would need more space than there is, or a member that is away. Logs can be replayed
    /// later, and a little at a time.
    IntoLogs,
}

impl Engine {
    /// Reads the stored space maps, or else makes them from a traversal. It writes nothing.
    pub(super) async fn load_maps(
        &mut self,
        rebuilds: bool,
        remarks: &mut Vec<String>,
    ) -> Result<()> {
        if !rebuilds {
            return self.pool.space_maps.load(&self.pool.dsl.mos).await;
        }
        let rebuilt = async {
            // The jobs account for their space by metaslab.
            self.pool.space_maps.follow(&self.pool.store.tree());
            self.load().await?;
            let in_use = traverse(&self.pool, &self.jobs).await?;
            self.pool.space_maps.load_from_traversal(in_use, self.pool.uberblock.txg, remarks)
        };
        Box::pin(rebuilt).await.at(|| "the space maps cannot be rebuilt ('-o readonly=on' needs none), and nothing was written")
    }

    pub(super) async fn start_reading(&mut self, remarks: &mut Vec<String>) -> Result<()> {
        // Reading needs no space maps, and a damaged pool may be imported read-only because they
        // are unreadable.
        if let Err(error) =
            self.pool.space_maps.load(&self.pool.dsl.mos).await.and(self.load().await)
        {
            remarks.push(format!("The figures for space may be wrong: {error}."));
        }
        self.pool.refresh_volumes().await?;
        self.pool.describe_unreplayed(&self.pool.dsl.heads(), remarks).await
    }

    pub(super) async fn start_writing(
        &mut self,
        recovery: Recovery,
        fold: Fold,
        settings: PoolSettings,
        lost_log: Option<Error>,
        options: &ImportOptions,
        remarks: &mut Vec<String>,
    ) -> Result<()> {
        let refuse_without_log = || lost_log.clone().map_or(Ok(()), Err);
        if lost_log.is_some() && self.pool.has_claimed_volume_log().await? {
            refuse_without_log()?;
        }
        let log_vdevs = self.pool.working_logs();
        self.load_maps(options.rebuild_space_maps, remarks).await?;
        self.pool.set_aside_unread(recovery, options.allow_missing_log, remarks).await?;
        self.pool.refresh_volumes().await?;
        // What a dead server wrote may still be only in the disks' caches.
        self.pool
            .store
            .tree()
            .leaves()
            .filter(|leaf| leaf.is_working())
            .for_each(|leaf| leaf.state.note_unflushed());
        if recovery == Recovery::Journal {
            self.pool.store.allow_writes();
            self.pool.adopt_journal(remarks).await?;
            // A member has lost some of the journal's data, and the log may have the only copy.
            if !self.pool.pipeline.journal.is_armed() {
                refuse_without_log()?;
            }
        }
        let log_changes = self.pool.plan_logs(recovery, options.allow_missing_log, remarks).await?;
        self.pool.check_logs_work(&log_vdevs)?;
        self.pool.store.allow_writes();
        self.load().await?;
        self.pool.config.mark_in_use(&*self.pool.host);
        self.pool.space_maps.lease_older_blocks().await?;
        self.pool.space_maps.start_allocator_task();
        self.pool.check_writable()?;
        // A journal that does not fit must fail here, and not use up the pool's reserved slop
        // space.
        let (txg, reserve) =
            (self.pool.pipeline.gate.open(), self.pool.pipeline.lease_queues.reserve.clone());
        self.pool.update_budgets();
        let is_folded = recovery == Recovery::Journal && fold == Fold::IntoTrees;
        let floor = if is_folded { reserve.protect_floor(txg) } else { 0 };
        let mut writer = self.pool.close_txg().await?;
        let volumes = match fold {
            Fold::IntoTrees => {
                Box::pin(self.pool.sync_volumes(&mut self.jobs, &mut writer)).await?
            }
            Fold::IntoLogs => Vec::new(),
        };
        if self
            .pool
            .dsl
            .mos
            .get(crate::object::DIRECTORY, DirectoryKey::ChecksumSalt)
            .await?
            .is_none()
        {
            store_salt(&mut self.pool.dsl.mos).await?;
        }
        self.pool.apply_settings(txg, settings).await?;
        self.pool.apply_log_changes(&mut writer, log_changes).await?;
        if fold == Fold::IntoLogs {
            Box::pin(self.pool.turn_journal_into_logs(&mut writer)).await?;
        }
        Box::pin(self.pool.finish(&mut self.jobs, writer, volumes)).await?;
        reserve.give_back(txg + 1, floor);
        Replay::start(&mut self.pool, &mut self.jobs, &log_vdevs, remarks).await?;
        remarks.extend(self.pool.describe_locked_logs(|_| true).await);
        self.pool.update_marks(&mut self.jobs).await?;
        self.pool.pipeline.journal.activate(&self.pool.uberblock);
        self.pool.is_imported = true;
        self.jobs.tick(&mut self.pool).await
    }
}
