//! Pool properties.

use super::Pool;
use crate::dataset::property::check_user_property;
use crate::disk::Host;
use crate::error::{Result, refuse};
use crate::format::Txg;
use crate::format::feature::Feature;
use crate::format::key::{ConfigKey, DirectoryKey};
use crate::format::object_type::ObjectType;
use crate::object::{DIRECTORY, zap};
use crate::pool::api::{Class, Property, Source, Value, VdevSpace};
use crate::pool::report::Report;

const MAX_COMMENT: usize = 32;
const SWITCHES: [&str; 3] = ["listsnapshots", "autoexpand", "multihost"];

/// Pool properties that have been checked.
#[derive(Default)]
pub struct PoolSettings {
    pub ashift: Option<u8>,
    pub is_read_only: bool,
    pub enabled: Vec<Feature>,
    pub disabled: Vec<Feature>,
    comment: Option<String>,
    /// The properties to store. `None` removes a user property.
    stored: Vec<(String, Option<zap::Value>)>,
}

impl PoolSettings {
    pub fn parse(host: &dyn Host, settings: &[(String, String)]) -> Result<Self> {
        let mut parsed = Self::default();
        settings.iter().try_for_each(|(name, text)| parsed.take(host, name, text))?;
        Ok(parsed)
    }

    pub fn is_only_ashift(&self) -> bool {
        let Self { is_read_only, enabled, disabled, comment, stored, .. } = self;
        !is_read_only
            && enabled.is_empty()
            && disabled.is_empty()
            && comment.is_none()
            && stored.iter().all(|(name, _)| name == "ashift")
    }

    fn take(&mut self, host: &dyn Host, name: &str, text: &str) -> Result<()> {
        let shown = text.escape_debug();
        let switch = || match text {
            "on" | "off" => Ok(text == "on"),
            _ => refuse!("'{name}' must be on or off, not '{shown}'"),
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
            _ if SWITCHES.contains(&name) => Some(zap::Value::word(switch()?.into())),
            "readonly" => return switch().map(|is_on| self.is_read_only = is_on),
            "comment"
                if text.len() <= MAX_COMMENT
                    && text.bytes().all(|byte| (b' '..=b'~').contains(&byte)) =>
            {
                self.comment = Some(text.into());
                return Ok(());
            }
            "comment" => refuse!("a comment has at most {MAX_COMMENT} printable ASCII characters"),
            // zublk always behaves like this, so there is nothing to store.
            _ if matches!((name, text), ("cachefile", "none") | ("failmode", "wait")) => {
                return Ok(());
            }
            _ => check_user_property(name, text)
                .map(|()| (!text.is_empty()).then(|| zap::Value::string(text)))?,
        };
        self.stored.push((name.into(), stored));
        Ok(())
    }
}

impl Pool {
    pub async fn load_properties(&mut self) -> Result<()> {
        self.properties.clear();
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
        Ok(())
    }

    /// A stored number or switch; zero if it is not set.
    pub fn property(&self, name: &str) -> u64 {
        self.properties.get(name).and_then(zap::Value::as_word).unwrap_or(0)
    }

    pub fn is_multihost(&self) -> bool {
        self.property("multihost") != 0
    }

    pub async fn apply_settings(&mut self, txg: Txg, settings: PoolSettings) -> Result<()> {
        for feature in settings.enabled {
            self.dsl.mos.enable(feature, txg).await?;
        }
        if let Some(comment) = settings.comment {
            self.config.set(ConfigKey::Comment, comment);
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
        let figures = [
            ("size", Value::Bytes(size)),
            ("capacity", percent(u128::from(allocated) * 100)),
            ("altroot", Value::Absent),
            ("health", Value::Absent),
            ("guid", Value::Number(self.config.guid().0)),
            ("version", version.map_or(Value::Absent, Value::Number)),
            ("failmode", text("wait")),
            ("dedupratio", Value::Ratio(self.dedup.ratio())),
            ("free", Value::Bytes(size - allocated)),
            ("allocated", Value::Bytes(allocated)),
            ("readonly", switch(!self.store.is_writable())),
            ("expandsize", if_any(sum(|space| space.expandable))),
            ("freeing", Value::Bytes(self.special_usage("$FREE"))),
            ("fragmentation", percent(fragmented)),
            ("leaked", Value::Bytes(self.special_usage("$LEAK"))),
            ("checkpoint", if_any(sum(|space| space.checkpoint))),
        ];
        let property = |name: &str, value, source| Property::new(name, value, source);
        let source = |is_set| if is_set { Source::Local } else { Source::Default };
        let mut all: Vec<_> =
            figures.into_iter().map(|(name, value)| property(name, value, Source::None)).collect();
        all.push(property(
            "ashift",
            Value::Number(self.property("ashift")),
            source(self.property("ashift") != 0),
        ));
        let comment =
            self.config.list.string(ConfigKey::Comment).filter(|comment| !comment.is_empty());
        all.push(property(
            "comment",
            comment.map_or(Value::Absent, text),
            source(comment.is_some()),
        ));
        all.extend(SWITCHES.map(|name| {
            property(name, switch(self.property(name) != 0), source(self.property(name) != 0))
        }));
        let features = &self.dsl.mos.features;
        all.extend(Feature::ALL.iter().map(|&feature| {
            let state = if features.is_active(feature) {
                "active"
            } else if features.is_enabled(feature) {
                "enabled"
            } else {
                "disabled"
            };
            property(&format!("feature@{}", feature.name()), text(state), Source::Local)
        }));
        let user = self.properties.iter().filter(|(name, _)| name.contains(':'));
        all.extend(user.filter_map(|(name, value)| {
            Some(property(name, Value::Text(value.as_string()?), Source::Local))
        }));
        all
    }
}
