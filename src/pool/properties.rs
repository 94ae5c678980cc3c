//! Pool properties.

use std::collections::BTreeSet;

use super::Pool;
use super::opening::compatibility;
use crate::dataset::property::check_user_property;
use crate::disk::Host;
use crate::error::{Result, refuse};
use crate::format::feature::Feature;
use crate::format::key::{ConfigKey, DirectoryKey};
use crate::format::object_type::ObjectType;
use crate::format::{ObjectId, Txg};
use crate::object::{DIRECTORY, zap};
use crate::pool::api::{Class, Property, Source, Value, VdevSpace};
use crate::pool::report::Report;

const MAX_COMMENT: usize = 32;
/// The switches that are stored, with their defaults.
const SWITCHES: [(&str, bool); 6] = [
    ("delegation", true),
    ("autoreplace", false),
    ("listsnapshots", false),
    ("autoexpand", false),
    ("multihost", false),
    ("autotrim", false),
];
/// By the number that is stored.
const FAILMODES: [&str; 3] = ["wait", "continue", "panic"];
/// These are never stored, and last until the export.
const TRANSIENT: [&str; 2] = ["altroot", "cachefile"];
const USUAL_CACHEFILE: &str = "/etc/zfs/zpool.cache";
const FIGURES: &str = "name size capacity health guid dedupratio free allocated expandsize freeing \
    fragmentation leaked checkpoint load_guid bcloneused bclonesaved bcloneratio dedup_table_size \
    last_scrubbed_txg";

/// Every feature, in the order of `zpool get all`.
const FEATURE_ORDER: &str = "async_destroy empty_bpobj lz4_compress multi_vdev_crash_dump \
    spacemap_histogram enabled_txg hole_birth extensible_dataset embedded_data bookmarks \
    filesystem_limits large_blocks large_dnode sha512 skein edonr userobj_accounting encryption \
    project_quota device_removal obsolete_counts zpool_checkpoint spacemap_v2 allocation_classes \
    resilver_defer bookmark_v2 redaction_bookmarks redacted_datasets bookmark_written log_spacemap \
    livelist device_rebuild zstd_compress draid zilsaxattr head_errlog blake3 block_cloning \
    vdev_zaps_v2 redaction_list_spill raidz_expansion fast_dedup longname large_microzap \
    block_cloning_endian dynamic_gang_header physical_rewrite";

/// Pool properties that have been checked.
#[derive(Default)]
pub struct PoolSettings {
    pub ashift: Option<u8>,
    pub is_read_only: bool,
    pub enabled: Vec<Feature>,
    pub disabled: Vec<Feature>,
    /// The value of `compatibility`, if that is given, and the features that it allows.
    pub compatibility: Option<(String, BTreeSet<Feature>)>,
    comment: Option<String>,
    /// Those of [`TRANSIENT`]. An empty value unsets one.
    transient: Vec<(String, String)>,
    /// The properties to store. `None` removes one.
    stored: Vec<(String, Option<zap::Value>)>,
}

impl PoolSettings {
    pub fn parse(host: &dyn Host, settings: &[(String, String)]) -> Result<Self> {
        let mut parsed = Self::default();
        settings.iter().try_for_each(|(name, text)| parsed.take(host, name, text))?;
        let is_given = |wanted| settings.iter().any(|(name, _)| name == wanted);
        if is_given("altroot") && !is_given("cachefile") {
            parsed.transient.push(("cachefile".into(), "none".into()));
        }
        Ok(parsed)
    }

    /// Refuses to enable a feature that `compatibility` rules out. `current` is that property now.
    pub fn check_compatibility(&self, current: Option<&str>) -> Result<()> {
        let allowed = match (&self.compatibility, current) {
            (Some((_, allowed)), _) => allowed.clone(),
            (None, Some(current)) if !self.enabled.is_empty() => compatibility::allowed(current)?,
            _ => return Ok(()),
        };
        match self.enabled.iter().find(|&&it| !compatibility::permits(&allowed, it)) {
            Some(feature) => refuse!(
                "the feature '{}' is outside the pool's property 'compatibility'; change that first",
                feature.name()
            ),
            None => Ok(()),
        }
    }

    fn take(&mut self, host: &dyn Host, name: &str, text: &str) -> Result<()> {
        let shown = text.escape_debug();
        let switch = || match text {
            "on" | "off" => Ok(text == "on"),
            _ => refuse!("'{name}' must be one of 'on | off', not '{shown}'"),
        };
        if let Some(short) = name.strip_prefix("feature@") {
            let Some(feature) = Feature::from_name(short) else {
                refuse!("there is no feature '{}'", short.escape_debug())
            };
            match text {
                "enabled" => self.enabled.push(feature),
                "disabled" => self.disabled.push(feature),
                _ => refuse!("'{name}' must be enabled or disabled, not '{shown}'"),
            }
            return Ok(());
        }
        let stored = match name {
            "ashift" => match text.parse::<u8>() {
                Ok(ashift @ (0 | 9..=16)) => {
                    self.ashift = Some(ashift).filter(|&ashift| ashift != 0);
                    Some(zap::Value::word(ashift.into()))
                }
                _ => {
                    refuse!(
                        "'ashift' must be from 9 to 16, or 0 to detect it from the disks, not \
                         '{shown}'"
                    )
                }
            },
            "multihost" if switch()? && host.host_id() == 0 => refuse!(
                "multihost needs a host id that is not zero: write four random bytes to /etc/hostid"
            ),
            _ if SWITCHES.iter().any(|(it, _)| *it == name) => {
                Some(zap::Value::word(switch()?.into()))
            }
            "readonly" => return switch().map(|is_on| self.is_read_only = is_on),
            "comment"
                if text.len() <= MAX_COMMENT
                    && text.bytes().all(|byte| (b' '..=b'~').contains(&byte)) =>
            {
                self.comment = Some(text.into());
                return Ok(());
            }
            "comment" => refuse!("a comment has at most {MAX_COMMENT} printable ASCII characters"),
            "compatibility" => {
                self.compatibility = Some((text.into(), compatibility::allowed(text)?));
                return Ok(());
            }
            "failmode" => match text {
                "wait" | "continue" => Some(zap::Value::word((text == "continue").into())),
                "panic" => refuse!(
                    "failmode=panic is not supported: zublk never stops the machine. A hook for \
                     the event io_failure can"
                ),
                _ => refuse!("'failmode' must be one of 'wait | continue | panic', not '{shown}'"),
            },
            "altroot" if !text.starts_with('/') || text.contains('\0') => {
                refuse!("bad alternate root '{shown}': it must be an absolute path")
            }
            "cachefile" if !matches!(text, "" | "none" | USUAL_CACHEFILE) => refuse!(
                "zublk writes no cache file: 'cachefile' can be 'none', which keeps the pool from \
                 being imported at boot, or empty"
            ),
            "altroot" | "cachefile" => {
                let is_default = name == "cachefile" && text == USUAL_CACHEFILE;
                self.transient.push((name.into(), if is_default { "" } else { text }.into()));
                return Ok(());
            }
            "bootfs" if text.is_empty() => None,
            "bootfs" | "version" | "dedup_table_quota" => {
                refuse!("'{name}' can be set only by OpenZFS")
            }
            _ if FIGURES.split_whitespace().any(|it| it == name) => refuse!("'{name}' is readonly"),
            _ => check_user_property(name, text)
                .map(|()| (!text.is_empty()).then(|| zap::Value::string(text)))?,
        };
        self.stored.push((name.into(), stored));
        Ok(())
    }
}

impl Pool {
    pub async fn load_properties(&mut self) -> Result<()> {
        self.properties.retain(|name, _| TRANSIENT.contains(&&**name));
        if let Some(store) = self.dsl.mos.get_object(DIRECTORY, DirectoryKey::PoolProps).await? {
            self.properties.extend(
                self.dsl
                    .mos
                    .entries(store)
                    .await?
                    .into_iter()
                    .map(|entry| (entry.key.text().into_owned(), entry.value)),
            );
        }
        self.pipeline.set_fails_requests(self.property("failmode") == 1);
        Ok(())
    }

    /// Takes the settings that need no commit.
    pub fn apply_transient(&mut self, settings: &PoolSettings) {
        for (name, text) in &settings.transient {
            self.properties.remove(name);
            if !text.is_empty() {
                self.properties.insert(name.clone(), zap::Value::string(text));
            }
        }
    }

    /// A stored number or switch; zero if it is not set.
    pub fn property(&self, name: &str) -> u64 {
        self.properties.get(name).and_then(zap::Value::as_word).unwrap_or(0)
    }

    pub fn is_multihost(&self) -> bool {
        self.property("multihost") != 0
    }

    pub async fn apply_settings(&mut self, txg: Txg, settings: PoolSettings) -> Result<()> {
        self.apply_transient(&settings);
        for feature in settings.enabled {
            self.dsl.mos.enable(feature, txg).await?;
        }
        if let Some(comment) = settings.comment {
            self.config.set(ConfigKey::Comment, comment);
        }
        if let Some((text, _)) = settings.compatibility {
            self.config.set(ConfigKey::Compatibility, text);
        }
        for (name, value) in settings.stored {
            let store =
                self.dsl.mos.directory_zap(DirectoryKey::PoolProps, ObjectType::POOL_PROPS).await?;
            match value {
                Some(value) => self.dsl.mos.set(store, &*name, value).await?,
                None => drop(self.dsl.mos.unset(store, &*name).await?),
            }
        }
        self.load_properties().await
    }

    pub fn pool_properties(&self, report: &Report) -> Vec<Property> {
        let tree = self.store.tree();
        let spaces = || {
            report
                .spaces
                .iter()
                .filter(|(id, _)| tree.top(**id).is_ok_and(|top| top.class() != Class::Log))
                .map(|(_, space)| space)
        };
        let sum = |figure: fn(&VdevSpace) -> u64| spaces().map(figure).sum::<u64>();
        let (size, allocated) = (sum(|space| space.size), sum(|space| space.allocated));
        let fragmented = spaces()
            .map(|space| u128::from(space.size) * u128::from(space.fragmentation.unwrap_or(0)))
            .sum::<u128>();
        let percent =
            |hundredfold: u128| Value::Percent((hundredfold / u128::from(size.max(1))) as u64);
        let if_any = |bytes| if bytes == 0 { Value::Absent } else { Value::Bytes(bytes) };
        let text = |text: &str| Value::Text(text.into());
        let switch = |is_on| text(if is_on { "on" } else { "off" });
        let version = Some(self.uberblock.version)
            .filter(|&version| version < crate::format::uberblock::FEATURES_VERSION);
        let figure = |name: &str, value| Property::new(name, value, Source::None);
        let setting = |name: &str, value: Option<Value>, default: Value| {
            let source = if value.is_some() { Source::Local } else { Source::Default };
            Property::new(name, value.unwrap_or(default), source)
        };
        // As in OpenZFS, a stored number that is the default counts as not set.
        let stored = |name, default, show: &dyn Fn(u64) -> Value| {
            let number = self.properties.get(name).and_then(zap::Value::as_word);
            setting(name, number.filter(|&it| it != default).map(show), show(default))
        };
        let [delegation, autoreplace, listsnapshots, autoexpand, multihost, autotrim] =
            SWITCHES.map(|(name, default)| stored(name, default.into(), &|it| switch(it != 0)));
        let [altroot, cachefile] = TRANSIENT.map(|name| {
            let value = self.properties.get(name).and_then(zap::Value::as_string);
            setting(name, value.map(Value::Text), Value::Absent)
        });
        let in_config = |key| self.config.list.string(key).filter(|it| !it.is_empty()).map(text);
        let bootfs = ObjectId(self.property("bootfs"));
        let bootfs = self.dsl.datasets.get(&bootfs).map(|_| Value::Text(self.dsl.name(bootfs)));
        let failmode = |it| FAILMODES.get(it as usize).map_or(Value::Number(it), |name| text(name));
        let quota = |it| if it == u64::MAX { text("auto") } else { Value::Limit(it) };
        let mut all = vec![
            figure("size", Value::Bytes(size)),
            figure("capacity", percent(u128::from(allocated) * 100)),
            altroot,
            figure("health", Value::Absent),
            figure("guid", Value::Number(self.config.guid().0)),
            setting("version", version.map(Value::Number), Value::Absent),
            setting("bootfs", bootfs, Value::Absent),
            delegation,
            autoreplace,
            cachefile,
            stored("failmode", 0, &failmode),
            listsnapshots,
            autoexpand,
            figure("dedupratio", Value::Ratio(self.dedup.ratio())),
            figure("free", Value::Bytes(size - allocated)),
            figure("allocated", Value::Bytes(allocated)),
            figure("readonly", switch(!self.store.is_writable())),
            stored("ashift", 0, &Value::Number),
            setting("comment", in_config(ConfigKey::Comment), Value::Absent),
            figure("expandsize", if_any(sum(|space| space.expandable))),
            figure("freeing", Value::Bytes(self.special_usage("$FREE"))),
            figure("fragmentation", percent(fragmented)),
            figure("leaked", Value::Bytes(self.special_usage("$LEAK"))),
            multihost,
            figure("checkpoint", if_any(sum(|space| space.checkpoint))),
            figure("load_guid", Value::Number(self.published.load_guid.0)),
            autotrim,
            setting("compatibility", in_config(ConfigKey::Compatibility), switch(false)),
            figure("bcloneused", Value::Bytes(self.clones.used())),
            figure("bclonesaved", Value::Bytes(self.clones.savings())),
            figure("bcloneratio", Value::Ratio(self.clones.ratio())),
            figure("dedup_table_size", Value::Bytes(self.dedup.table_size())),
            stored("dedup_table_quota", u64::MAX, &quota),
            figure("last_scrubbed_txg", Value::Number(report.last_scrubbed.0)),
        ];
        let features = &self.dsl.mos.features;
        all.extend(FEATURE_ORDER.split_whitespace().filter_map(Feature::from_name).map(
            |feature| {
                let state = if features.is_active(feature) {
                    "active"
                } else if features.is_enabled(feature) {
                    "enabled"
                } else {
                    "disabled"
                };
                Property::new(format!("feature@{}", feature.name()), text(state), Source::Local)
            },
        ));
        let user = self.properties.iter().filter(|(name, _)| name.contains(':'));
        all.extend(user.filter_map(|(name, value)| {
            Some(Property::new(name, Value::Text(value.as_string()?), Source::Local))
        }));
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_feature_is_listed() {
        let listed = FEATURE_ORDER.split_whitespace().filter_map(Feature::from_name);
        assert_eq!(BTreeSet::from_iter(listed), BTreeSet::from_iter(Feature::ALL.iter().copied()));
    }
}
