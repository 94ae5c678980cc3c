//! The values that came with a stream.
//!
//! They are stored beside the local ones. A local value hides a received one, and so does the mark
//! that `inherit` leaves.

use super::table::{self, Target};
use super::{Assignment, Value as Shown, check_user_property};
use crate::dataset::{Dsl, Fields};
use crate::error::{Result, refuse};
use crate::format::ObjectId;

use crate::format::key::{HAS_RECEIVED, INHERIT_SUFFIX, RECEIVED_SUFFIX};
use crate::object::Features;
use crate::object::zap::Value;
use crate::runtime;

impl Assignment {
    /// Checks a value from a stream as if a user had given it.
    pub fn received(
        features: &Features,
        target: Target,
        name: &str,
        value: &Value,
    ) -> Result<Self> {
        let numeric = table::definition(name).filter(|it| !it.is_text());
        let text = match numeric {
            None => value.as_string(),
            Some(definition) => value.as_word().map(|stored| match definition.show(stored) {
                Shown::Text(text) => text,
                _ => stored.to_string(),
            }),
        };
        match text {
            Some(_) if matches!(name, "volsize" | "volblocksize") => {
                refuse!("'{name}' comes from a volume's contents, and not from its properties")
            }
            Some(text) => Self::parse(features, target, name, &text),
            None => refuse!("the value of '{}' has the wrong type", name.escape_debug()),
        }
    }
}

impl Dsl {
    pub(super) fn received_value(&self, id: ObjectId, name: &str) -> Option<&Value> {
        self.own_properties(id)
            .filter(|it| !it.is_empty())?
            .get(&format!("{name}{RECEIVED_SUFFIX}"))
    }

    /// Those that are hidden too.
    pub fn received_properties(&self, id: ObjectId) -> Fields {
        let all = self.own_properties(id).into_iter().flatten();
        all.filter_map(|(key, value)| {
            Some((key.strip_suffix(RECEIVED_SUFFIX)?.into(), value.clone()))
        })
        .collect()
    }

    /// Whether a dataset, or one above it, has ever received properties.
    pub(super) fn has_received(&self, id: ObjectId) -> bool {
        self.resolve(id, HAS_RECEIVED, true).is_some()
    }

    /// Replaces all of a dataset's received values. [`Self::check_limits`] says whether it has the
    /// space for them.
    pub async fn set_received(&mut self, id: ObjectId, assignments: &[Assignment]) -> Result<()> {
        // Without this mark, OpenZFS's next receive would replace the local values as well.
        if !self.dataset(id)?.is_snapshot() && !self.has_received(id) {
            self.put_property(id, HAS_RECEIVED, Some(Value::word(0))).await?;
        }
        let dropped = self.received_properties(id).into_keys().map(|name| (name, None));
        let new = assignments.iter().map(|it| (it.name.clone(), it.value.clone()));
        for (name, value) in dropped.chain(new) {
            self.put_property(id, &format!("{name}{RECEIVED_SUFFIX}"), value).await?;
            self.follow_property(id, &name)?;
        }
        Ok(())
    }

    /// Hides a property's received value, present or to come. A local value hides it already.
    pub async fn mask_received(&mut self, id: ObjectId, name: &str) -> Result<()> {
        if self.own_properties(id).is_some_and(|own| !own.contains_key(name)) {
            self.put_property(id, &format!("{name}{INHERIT_SUFFIX}"), Some(Value::word(0))).await?;
        }
        self.follow_property(id, name)
    }

    /// `inherit -S`: goes back to the received value, or else to what is inherited.
    pub async fn revert(&mut self, name: &str, property: &str, recursive: bool) -> Result<()> {
        let property = match table::definition(property).map(|definition| definition.name) {
            Some(fixed @ ("volsize" | "volblocksize")) => {
                refuse!("'{fixed}' cannot be reverted to a received value")
            }
            Some(native) => native,
            None => check_user_property(property, "").map(|()| property)?,
        };
        let keys = [property.into(), format!("{property}{INHERIT_SUFFIX}")];
        let mut datasets = self.named_and_below(name, recursive)?;
        datasets.retain(|&id| {
            self.own_properties(id).is_some_and(|own| keys.iter().any(|key| own.contains_key(key)))
        });
        let mut reserved = 0;
        for &id in &datasets {
            let value = self.received_value(id, property).cloned();
            reserved =
                self.check_limits(id, &[Assignment { name: property.into(), value }], reserved)?;
        }
        for id in datasets {
            for key in &keys {
                self.put_property(id, key, None).await?;
            }
            self.follow_property(id, property)?;
            runtime::yield_now().await;
        }
        Ok(())
    }
}
