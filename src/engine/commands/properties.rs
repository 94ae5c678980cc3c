//! `pool set`.

use super::done;
use crate::engine::Engine;
use crate::error::{Result, refuse};
use crate::format::feature::Feature;
use crate::format::key::ConfigKey;
use crate::pool::PoolSettings;
use crate::pool::api::Reply;
use crate::pool::opening::support::{Support, support};

impl Engine {
    pub(super) async fn set_pool(&mut self, settings: &[(String, String)]) -> Result<Reply> {
        let parsed = PoolSettings::parse(&*self.pool.host, settings)?;
        if settings.iter().any(|(name, _)| name == "readonly") {
            refuse!("'readonly' can be chosen only at import");
        }
        if !parsed.disabled.is_empty() {
            refuse!("a feature can be disabled only at creation");
        }
        if settings.iter().any(|(name, _)| name == "altroot") {
            refuse!("property 'altroot' can only be set during pool creation or import");
        }
        parsed.check_compatibility(self.pool.config.list.string(ConfigKey::Compatibility))?;
        // Only user properties need room: setting `autoexpand` must work on a full pool.
        if settings.iter().any(|(name, value)| name.contains(':') && !value.is_empty()) {
            self.pool.check_room_to_grow()?;
        }
        let mut remarks = Vec::new();
        if let Some((_, allowed)) = &parsed.compatibility {
            let is_outside = |feature: &&Feature| {
                self.pool.dsl.mos.features.is_enabled(**feature) && !allowed.contains(feature)
            };
            let outside =
                Vec::from_iter(Feature::ALL.iter().filter(is_outside).map(|it| it.name()));
            if !outside.is_empty() {
                remarks.push(format!("These features stay enabled: {}.", outside.join(", ")));
            }
        }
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
