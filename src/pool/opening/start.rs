//! An import's first commits: taking up the journal or the intent logs, and starting the jobs.

use crate::error::Result;
use crate::format::Txg;
use crate::pool::api::ImportOptions;
use crate::pool::commands::PoolSettings;
use crate::pool::engine::Engine;
use crate::pool::logs::Recovery;

/// Where the first commit puts the journal's records.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fold {
    IntoTrees,
    /// The trees would need more space than there is. Logs can be replayed a little at a time.
    IntoLogs,
}

impl Engine {
    pub(super) async fn start_reading(&mut self, remarks: &mut Vec<String>) -> Result<()> {
        // Reading needs no space maps, and a damaged pool may be here for that reason.
        if let Err(error) = self.books.load(&self.dsl.mos).await.and(self.load_jobs().await) {
            remarks.push(format!("The figures for space may be wrong: {error}."));
        }
        self.refresh_volumes().await?;
        if self.uberblock.checkpoint_txg != Txg(0) {
            return Ok(());
        }
        for (id, header) in
            self.log_headers().await?.into_iter().filter(|(id, _)| self.volumes.contains_key(id))
        {
            let found = crate::volume::log::survey(
                &self.store,
                &header,
                self.uberblock.txg + 1,
                async |_| Ok(true),
            )
            .await;
            if !found.is_ok_and(|found| found.records == 0) {
                remarks.push(format!(
                    "{} lacks the last writes in its log, which only a writable import replays.",
                    self.dsl.name(id)
                ));
            }
        }
        Ok(())
    }

    pub(super) async fn start_writing(
        &mut self,
        recovery: Recovery,
        fold: Fold,
        settings: PoolSettings,
        options: &ImportOptions,
        remarks: &mut Vec<String>,
    ) -> Result<()> {
        let log_vdevs = self.working_logs();
        self.load_maps(options.rebuild_space_maps, remarks).await?;
        self.set_aside_unread(recovery, options.allow_missing_log, remarks).await?;
        self.refresh_volumes().await?;
        // What a dead server wrote may still be only in the disks' caches.
        self.store
            .tree()
            .leaves()
            .filter(|leaf| leaf.is_working())
            .for_each(|leaf| leaf.state.note_unflushed());
        if recovery == Recovery::Journal {
            self.store.allow_writes();
            self.adopt_journal(remarks).await?;
        }
        let verdicts = self.judge_logs(recovery, remarks).await?;
        self.check_logs_work(&log_vdevs)?;
        self.store.allow_writes();
        self.load_jobs().await?;
        self.config.claim(&*self.host);
        self.hold_older_blocks().await?;
        self.books.start_keeper();
        self.check_writable()?;
        // A journal that does not fit must fail here, and not leave the pool without its floor.
        let (txg, reserve) = (self.pipeline.gate.open(), self.pipeline.depot.reserve.clone());
        self.reckon_space();
        let is_folded = recovery == Recovery::Journal && fold == Fold::IntoTrees;
        let floor = if is_folded { reserve.protect_floor(txg) } else { 0 };
        let mut writer = self.close_txg().await?;
        let volumes = match fold {
            Fold::IntoTrees => Box::pin(self.sync_volumes(&mut writer)).await?,
            Fold::IntoLogs => Vec::new(),
        };
        if self.dsl.mos.get(crate::object::DIRECTORY, super::open::SALT).await?.is_none() {
            super::create::store_salt(&mut self.dsl.mos).await?;
        }
        self.apply_settings(txg, settings).await?;
        self.apply_verdicts(&mut writer, verdicts).await?;
        if fold == Fold::IntoLogs {
            Box::pin(self.turn_journal_into_logs(&mut writer)).await?;
        }
        Box::pin(self.finish(writer, volumes)).await?;
        reserve.give_back(txg + 1, floor);
        self.replay_logs(&log_vdevs, remarks).await?;
        self.update_marks().await?;
        self.pipeline.journal.activate(&self.uberblock);
        self.is_imported = true;
        self.tend_jobs().await
    }
}
