//! Listing, loading and unloading keys.

use super::done;
use crate::engine::Engine;
use crate::error::{Result, refuse};
use crate::format::ObjectId;
use crate::format::crypt::WrappingKey;
use crate::jobs::replay::Replay;
use crate::pool::api::{KeyInfo, Reply};

impl Engine {
    pub(super) fn list_keys(&self, name: Option<&str>, recursive: bool) -> Result<Reply> {
        let dsl = &self.pool.dsl;
        let top = name.map_or(Ok(dsl.root), |name| {
            Ok::<_, crate::error::Error>(dsl.dataset(dsl.find(name)?)?.phys.dir)
        })?;
        let mut dirs = if recursive { dsl.subtree(top) } else { vec![top] };
        dirs.retain(|&dir| dsl.is_visible(dir) && dsl.stored_key(dir).is_some());
        let describe = |dir| {
            let root = dsl.encryption_root(dir).unwrap_or(dir);
            Ok(KeyInfo {
                name: dsl.dir_name(dir),
                root: dsl.dir_name(root),
                derivation: dsl.key_phys(dir).and_then(|_| dsl.key_phys(root))?.derivation,
                location: dsl.key_location(root).unwrap_or_default(),
                is_loaded: !dsl.is_locked(root),
            })
        };
        // One that cannot be used must not keep the others from being loaded.
        let keys = dirs.into_iter().map(describe).filter(|it: &Result<_>| !recursive || it.is_ok());
        keys.collect::<Result<_>>().map(Reply::Keys)
    }

    pub(super) async fn load_key(
        &mut self,
        name: &str,
        key: WrappingKey,
        dry_run: bool,
    ) -> Result<Reply> {
        let dsl = &mut self.pool.dsl;
        let root = dsl.find_root(name)?;
        if !dry_run && !dsl.is_locked(root) {
            refuse!("Key already loaded for '{name}'");
        }
        dsl.check_key(root, &key)?;
        if dry_run {
            return Ok(done());
        }
        if self.pool.store.is_writable() {
            self.pool.check_writable()?;
        }
        let mut remarks = self.pool.dsl.load_key(root, key).await?;
        self.serve_unlocked(root, &mut remarks).await?;
        Ok(Reply::Done(remarks))
    }

    /// Replays the logs that waited for a root's key, and only then shows its volumes to clients. After
    /// a failure the root is locked again.
    pub(in crate::engine) async fn serve_unlocked(
        &mut self,
        root: ObjectId,
        remarks: &mut Vec<String>,
    ) -> Result<()> {
        let Self { pool, jobs } = self;
        pool.keep_keys();
        let served = async {
            pool.open_changed_volumes().await?;
            if pool.store.is_writable() {
                // The commits are not the command's, which changes nothing that the history records.
                pool.caller = None;
                let logs = pool.working_logs();
                Box::pin(Replay::start(pool, jobs, &logs, remarks)).await?;
            } else {
                pool.describe_unreplayed(&pool.dsl.under_root(root), remarks).await?;
            }
            pool.refresh_changed_volumes().await
        };
        let outcome = served.await;
        if outcome.is_err() {
            // Records that were replayed would count as lost writes once their volume had gone.
            if self.pool.check_writable().is_ok() {
                let _ = Box::pin(self.pool.commit_unattributed(&mut self.jobs)).await;
            }
            self.lock(root);
        }
        outcome
    }

    /// A log stays on the disks until it has been replayed, so nothing is lost with a volume that waits
    /// for that.
    fn lock(&mut self, root: ObjectId) {
        let pool = &mut self.pool;
        for id in pool.dsl.under_root(root) {
            pool.volumes.remove(&id).inspect(|volume| volume.close());
            pool.unreplayed.remove(&id);
        }
        pool.dsl.unload_key(root);
        pool.keep_keys();
        pool.store.data.clear();
    }

    /// The datasets that unloading a key would lock.
    pub(super) fn plan_unload(&self, name: &str) -> Result<(ObjectId, Vec<ObjectId>)> {
        let dsl = &self.pool.dsl;
        let root = dsl.find_root(name)?;
        if dsl.is_locked(root) {
            refuse!("Key already unloaded for '{name}'");
        }
        let ids = dsl.under_root(root);
        if let Some(&id) = ids.iter().find(|&&id| dsl.is_pinned(id)) {
            refuse!("'{}' is busy: it is being sent or received", dsl.name(id));
        }
        Ok((root, ids))
    }

    pub(super) async fn unload_key(&mut self, name: &str) -> Result<Reply> {
        let (root, ids) = self.plan_unload(name)?;
        if self.pool.store.is_writable() {
            self.pool.check_writable()?;
            Box::pin(self.pool.close_volumes(&mut self.jobs, &ids)).await?;
        }
        self.lock(root);
        Ok(done())
    }
}
