//! `pool set`.

use super::done;
use crate::engine::Engine;
use crate::error::{Result, refuse};
use crate::pool::PoolSettings;
use crate::pool::api::Reply;
use crate::pool::opening::support::{Support, support};

impl Engine {
    pub(super) async fn set_pool(&mut self, settings: &[(String, String)]) -> Result<Reply> {
        let parsed = PoolSettings::parse(&*self.pool.host, settings)?;
        if settings.iter().any(|(name, _)| name == "readonly") || !parsed.disabled.is_empty() {
            refuse!(
                "'readonly' can be chosen only at import, and a feature disabled only at creation"
            );
        }
        // Only user properties need room: setting `autoexpand` must work on a full pool.
        if settings.iter().any(|(name, value)| name.contains(':') && !value.is_empty()) {
            self.pool.check_room_to_grow()?;
        }
        let mut remarks = Vec::new();
        for feature in parsed.enabled.iter().filter(|&&feature| support(feature) > Support::Kept) {
            remarks.push(format!(
                "Once OpenZFS uses {}, zublk can no longer write this pool.",
                feature.name()
            ));
        }
        self.pool
            .commit_with(&mut self.jobs, async |pool, _, writer| {
                pool.apply_settings(writer.txg, parsed).await
            })
            .await?;
        Ok(if remarks.is_empty() { done() } else { Reply::Done(remarks) })
    }
}
