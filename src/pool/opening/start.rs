//! An import's first commits: taking up the journal or the intent logs, and starting the jobs.

use crate::error::Result;
use crate::format::Txg;
use crate::pool::api::ImportOptions;
use crate::pool::commands::PoolSettings;
use crate::pool::engine::Engine;
use crate::pool::logs::Recovery;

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
        self.commit_with(async |engine, writer| {
            if engine.dsl.mos.get(crate::object::DIRECTORY, super::open::SALT).await?.is_none() {
                super::create::store_salt(&mut engine.dsl.mos).await?;
            }
            engine.apply_settings(writer.txg, settings).await?;
            engine.apply_verdicts(writer, verdicts).await
        })
        .await?;
        self.replay_logs(&log_vdevs, remarks).await?;
        self.update_marks().await?;
        self.pipeline.journal.activate(&self.uberblock);
        self.tend_jobs().await
    }
}
