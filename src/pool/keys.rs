//! Leaving the loaded keys with the kernel, so that the next server need not ask for them.
//!
//! Invariant: before an uberblock is written, the kernel has the keys for it and for the one before.

use std::path::Path;

use super::Pool;
use crate::error::Result;
use crate::format::zil::REPLAY_NEEDED;

/// The name under which the kernel keeps the keys of the server that has this journal.
pub fn keyring_name(journal: &Path) -> String {
    format!("zublk:{}", journal.parent().unwrap_or(journal).display())
}

impl Pool {
    /// Loads the keys that an earlier server left. Later ones go to the same place.
    pub async fn restore_keys(
        &mut self,
        journal: Option<&Path>,
        is_writable: bool,
        remarks: &mut Vec<String>,
    ) -> Result<()> {
        self.keyring = journal.map(keyring_name);
        let Some(kept) = self.keyring.as_ref().and_then(|name| self.host.kept_keys(name)) else {
            return Ok(());
        };
        self.host.guard_memory();
        // The keys stay with the journal, which a read-only import leaves for a writable one.
        if !is_writable && journal.is_some_and(Path::exists) {
            self.keyring = None;
            remarks.push(
                "The kernel keeps the crashed server's keys until the next writable import.".into(),
            );
        }
        self.dsl.restore_keys(&kept).await
    }

    /// Remarks on the locked volumes, among those whose names are `wanted`, that have writes in their logs.
    pub async fn describe_locked_logs(&self, is_wanted: impl Fn(&str) -> bool) -> Vec<String> {
        let mut remarks = Vec::new();
        for id in self.dsl.locked_volumes() {
            let name = self.dsl.name(id);
            if is_wanted(&name)
                && matches!(self.log_header(id).await, Ok(Some(log)) if log.flags & REPLAY_NEEDED != 0)
            {
                remarks.push(format!(
                    "The last writes to {name} are in its log, which waits for its key; a snapshot \
                     that is taken before then lacks them."
                ));
            }
        }
        remarks
    }

    /// Brings the kernel's copy up to date.
    pub fn keep_keys(&mut self) {
        let Some((name, keys)) = self.keyring.as_ref().zip(self.dsl.keys.take_changes()) else {
            return;
        };
        let exposure = if keys.is_empty() { None } else { self.host.guard_memory() };
        let unkept = self.host.keep_keys(name, &keys).err().map(|error| {
            format!(
                "The kernel does not keep the loaded keys ({error}), so after a crash the \
                 encrypted volumes are locked, and lose the writes that were not flushed."
            )
        });
        self.has_unkept_keys = unkept.is_some() && !keys.is_empty();
        for notice in exposure.into_iter().chain(unkept) {
            if !self.notices.contains(&notice) {
                log::warn!("{notice}");
                self.notices.push(notice);
            }
        }
    }

    /// For an export.
    pub fn drop_kept_keys(&mut self) {
        if let Some(Err(error)) = self.keyring.take().map(|name| self.host.keep_keys(&name, &[])) {
            log::error!("the kernel still has the pool's keys: {error}");
        }
    }
}
