//! The pool's feature flags and their reference counts.

use std::collections::BTreeMap;

use super::zap::Value;
use super::{DIRECTORY, Mos, Objects};
use crate::error::{Result, damaged, refuse};
use crate::format::feature::Feature;
use crate::format::key::DirectoryKey;
use crate::format::object_type::ObjectType;
use crate::format::{ObjectId, Txg};

#[derive(Clone, Default)]
pub struct Features {
    counts: BTreeMap<Feature, u64>,
    /// Active features that we have never heard of, and whether the pool can be read without them.
    pub unknown: Vec<(String, bool)>,
}

impl Features {
    pub(super) async fn load(objects: &Objects) -> Result<Self> {
        let mut features = Self::default();
        for (name, is_for_write) in
            [(DirectoryKey::FeaturesForRead, false), (DirectoryKey::FeaturesForWrite, true)]
        {
            let Some(zap) = objects.get_object(DIRECTORY, name).await? else { continue };
            for (guid, count) in objects.words_by_name(zap).await? {
                match Feature::from_guid(&guid) {
                    Some(feature) if feature.is_readonly_compatible() == is_for_write => {
                        _ = features.counts.insert(feature, count)
                    }
                    _ if count > 0 => features.unknown.push((guid, is_for_write)),
                    _ => {}
                }
            }
        }
        Ok(features)
    }

    pub fn is_enabled(&self, feature: Feature) -> bool {
        self.counts.contains_key(&feature)
    }

    pub fn count(&self, feature: Feature) -> u64 {
        self.counts.get(&feature).copied().unwrap_or(0)
    }

    pub fn is_active(&self, feature: Feature) -> bool {
        self.count(feature) > 0
    }

    pub fn active(&self) -> impl Iterator<Item = Feature> {
        self.counts.iter().filter(|(_, count)| **count > 0).map(|(feature, _)| *feature)
    }

    /// Refuses the operation unless `feature` is enabled.
    pub fn require(&self, feature: Feature) -> Result<()> {
        if !self.is_enabled(feature) {
            refuse!(
                "this needs the feature {0}; enable it with 'zublk pool set feature@{0}=enabled POOL'",
                feature.name()
            );
        }
        Ok(())
    }
}

impl Mos {
    /// The object under `name` in the directory, made as an empty ZAP if there is none.
    pub async fn directory_zap(
        &mut self,
        name: DirectoryKey,
        object_type: ObjectType,
    ) -> Result<ObjectId> {
        if let Some(zap) = self.get_object(DIRECTORY, name).await? {
            return Ok(zap);
        }
        let zap = self.create_zap(object_type).await?;
        self.set_word(DIRECTORY, name, zap.0).await?;
        Ok(zap)
    }

    pub(super) async fn create_feature_zaps(&mut self) -> Result<()> {
        for name in [
            DirectoryKey::FeaturesForRead,
            DirectoryKey::FeaturesForWrite,
            DirectoryKey::FeatureDescriptions,
        ] {
            self.directory_zap(name, ObjectType::ZAP_METADATA).await?;
        }
        Ok(())
    }

    async fn set_count(&mut self, feature: Feature, count: u64) -> Result<()> {
        let zap = self
            .need_object(
                DIRECTORY,
                if feature.is_readonly_compatible() {
                    DirectoryKey::FeaturesForWrite
                } else {
                    DirectoryKey::FeaturesForRead
                },
            )
            .await?;
        self.features.counts.insert(feature, count);
        self.set_word(zap, feature.guid(), count).await
    }

    /// Enables a feature and those that it depends on.
    pub async fn enable(&mut self, feature: Feature, txg: Txg) -> Result<()> {
        if self.features.is_enabled(feature) {
            return Ok(());
        }
        for &dependency in feature.dependencies() {
            Box::pin(self.enable(dependency, txg)).await?;
        }
        let descriptions = self.need_object(DIRECTORY, DirectoryKey::FeatureDescriptions).await?;
        self.set(descriptions, feature.guid(), Value::string(feature.description())).await?;
        self.set_count(feature, feature.activates_on_enable().into()).await?;
        if feature != Feature::EnabledTxg && self.features.is_enabled(Feature::EnabledTxg) {
            let zap = self
                .directory_zap(DirectoryKey::FeatureEnabledTxg, ObjectType::ZAP_METADATA)
                .await?;
            self.set_word(zap, feature.guid(), txg.0).await?;
            self.increment(Feature::EnabledTxg).await?;
        }
        Ok(())
    }

    pub async fn increment(&mut self, feature: Feature) -> Result<()> {
        self.add_users(feature, 1).await
    }

    pub async fn decrement(&mut self, feature: Feature) -> Result<()> {
        self.drop_users(feature, 1).await
    }

    pub(super) async fn add_users(&mut self, feature: Feature, users: u64) -> Result<()> {
        if !self.features.is_enabled(feature) {
            damaged!("the feature {} is used, but not enabled", feature.name());
        }
        self.set_count(feature, self.features.count(feature).saturating_add(users)).await
    }

    pub async fn drop_users(&mut self, feature: Feature, users: u64) -> Result<()> {
        match self.features.count(feature).checked_sub(users) {
            Some(count) => self.set_count(feature, count).await,
            None => damaged!("the feature {} has more users than its count", feature.name()),
        }
    }
}
