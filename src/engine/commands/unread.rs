//! Serving the datasets that could not be read at the import, once their members are back.

use crate::dataset::Contents;
use crate::engine::Engine;
use crate::error::{Context, Result};
use crate::format::ObjectId;
use crate::jobs::replay::Replay;

impl Engine {
    /// Loads the datasets that can be read again, and returns remarks on them.
    pub(super) async fn retry_unread(&mut self) -> Result<Vec<String>> {
        let (mut back, mut remarks) = (Vec::new(), Vec::new());
        if !self.pool.is_running() || self.pool.dsl.unreadable().next().is_none() {
            return Ok(remarks);
        }
        for (id, was_unread) in self.datasets_to_retry() {
            self.pool.dsl.read_again(id).await?;
            if was_unread && !self.pool.dsl.dataset(id)?.is_unread() {
                match self.pool.try_log(id).await {
                    Err(error) if error.is_transient() => self.pool.dsl.note_unread(id, error),
                    _ => back.push(id),
                }
            }
        }
        // Hide the caller, so that the history records the command in its own commit and not in
        // these.
        let caller = self.pool.caller.take();
        let served = async {
            self.pool.open_volumes().await?;
            if !back.is_empty() {
                let log_vdevs = self.pool.working_logs();
                Replay::start(&mut self.pool, &mut self.jobs, &log_vdevs, &mut remarks).await?;
            }
            self.pool.update_marks(&mut self.jobs).await?;
            self.pool.refresh_volumes().await
        };
        let served = Box::pin(served).await;
        if let Err(error) = &served {
            back.iter().for_each(|&id| self.pool.dsl.note_unread(id, error.clone()));
            back.iter()
                .filter_map(|id| self.pool.volumes.get(id))
                .for_each(|volume| volume.close());
            self.pool.published.served.publish(back.iter().map(|&id| (id, None)).collect());
            if self.pool.is_running() {
                self.pool.close_volumes(&mut self.jobs, &back).await?;
            }
        }
        self.pool.caller = caller;
        served.at(|| "reloading the datasets that could not be read")?;
        Ok(remarks)
    }

    /// The datasets to read again, each with whether it is an unreadable head. Snapshots are
    /// included, since they may take their volume metadata from such a head.
    fn datasets_to_retry(&self) -> Vec<(ObjectId, bool)> {
        let unknown = self.pool.dsl.datasets.iter().filter(|(_, dataset)| {
            let is_unservable =
                matches!(dataset.contents, Contents::Unservable { block_size: 0, .. });
            dataset.is_unread() || (dataset.is_snapshot() && is_unservable)
        });
        unknown.map(|(&id, dataset)| (id, dataset.is_unread())).collect()
    }
}
