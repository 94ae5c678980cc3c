//! The properties that go out with a stream, and those that come in with one.

use super::table::{self, Target};
use super::{Assignment, check_user_property};
use crate::dataset::{Dsl, Fields};
use crate::error::{Result, refuse};
use crate::format::ObjectId;
use crate::format::key::INHERIT_SUFFIX;

/// Those that decide how blocks are written.
const STORAGE: [&str; 5] = ["checksum", "compression", "copies", "dedup", "special_small_blocks"];

/// The properties for one dataset of a receive.
#[derive(Clone, Default)]
pub struct Incoming {
    /// None if the stream carries no properties.
    pub received: Option<Fields>,
    /// From `-o`, to be set locally.
    pub overrides: Vec<(String, String)>,
    /// Those whose received values are not to take effect.
    pub excluded: Vec<String>,
}

impl Incoming {
    /// A bound on what storing them writes.
    pub fn size(&self) -> usize {
        let all = self.received.iter().flatten();
        all.map(|(name, value)| name.len() + value.bytes.len() + 128).sum()
    }
}

impl Dsl {
    /// What `send -p` carries: the values that are set on the dataset itself.
    pub fn sent_properties(&self, id: ObjectId, received_only: bool) -> Fields {
        let mut sent = self.received_properties(id);
        if let Some(own) = self.own_properties(id).filter(|_| !received_only) {
            sent.retain(|name, _| !own.contains_key(&format!("{name}{INHERIT_SUFFIX}")));
            let local = own.iter().filter(|(name, _)| !name.contains('$'));
            sent.extend(local.map(|(name, value)| (name.clone(), value.clone())));
        }
        sent.retain(|name, _| !["volsize", "volblocksize"].contains(&&**name));
        sent
    }

    /// Refuses an `-o` or `-x` that suits neither a volume nor a file system.
    pub fn check_overrides(
        &self,
        overrides: &[(String, String)],
        excluded: &[String],
    ) -> Result<()> {
        let mut names = Vec::from_iter(excluded.iter().chain(overrides.iter().map(|it| &it.0)));
        names.sort();
        if let Some(pair) = names.windows(2).find(|pair| pair[0] == pair[1]) {
            refuse!("the property '{}' is given twice", pair[0]);
        }
        for name in excluded.iter().filter(|name| name.contains(':')) {
            check_user_property(name, "")?;
        }
        for setting in overrides.chunks(1) {
            if setting[0].0 == "volsize" {
                refuse!("'volsize' comes from the stream");
            }
            let parse = |target| Assignment::parse_all(&self.mos.features, target, setting);
            parse(Target::Filesystem).or_else(|_| parse(Target::NewVolume))?;
        }
        Ok(())
    }

    /// Stores what can be stored. Returns a remark for each of the rest.
    pub async fn take_properties(
        &mut self,
        id: ObjectId,
        incoming: &Incoming,
    ) -> Result<Vec<String>> {
        let (dataset, name) = (self.dataset(id)?, self.name(id));
        let target = match dataset {
            _ if dataset.is_snapshot() => Target::Snapshot,
            _ if dataset.is_volume() => Target::Volume,
            _ => Target::Filesystem,
        };
        let mut remarks = Vec::new();
        let mut refused = |property: &str, error| {
            let property = property.escape_debug();
            remarks.push(format!("cannot receive {property} property on {name}: {error}"));
        };
        for setting in incoming.overrides.chunks(1) {
            match self.plan_set(id, setting) {
                Ok(assignments) => self.assign(id, &assignments[0]).await?,
                Err(error) => refused(&setting[0].0, error),
            }
        }
        let Some(received) = &incoming.received else { return Ok(remarks) };
        let mut kept = Vec::new();
        for (property, value) in received {
            if incoming.excluded.contains(property) {
                if table::definition(property).is_some_and(|it| !it.is_inherited) {
                    continue;
                }
                self.mask_received(id, property).await?;
            }
            let parsed = Assignment::received(&self.mos.features, target, property, value);
            let checked = parsed.and_then(|assignment| {
                if !self.hides_received(id, &assignment.name) {
                    self.check_limits(id, std::slice::from_ref(&assignment), 0)?;
                }
                Ok(assignment)
            });
            match checked {
                Ok(assignment) => kept.push(assignment),
                Err(error) => refused(property, error),
            }
            crate::runtime::yield_now().await;
        }
        self.set_received(id, &kept).await?;
        Ok(remarks)
    }

    fn hides_received(&self, id: ObjectId, name: &str) -> bool {
        self.own_properties(id).is_some_and(|own| {
            own.contains_key(name) || own.contains_key(&format!("{name}{INHERIT_SUFFIX}"))
        })
    }

    /// Makes a hidden clone write its blocks as its head will once that has taken `incoming`.
    pub async fn anticipate_properties(
        &mut self,
        clone: ObjectId,
        head: ObjectId,
        incoming: &Incoming,
    ) -> Result<()> {
        let mut storage = incoming.clone();
        storage.overrides.retain(|(name, _)| STORAGE.contains(&&**name));
        if let Some(received) = &mut storage.received {
            received
                .retain(|name, _| STORAGE.contains(&&**name) && !self.hides_received(head, name));
        }
        self.take_properties(clone, &storage).await.map(drop)
    }
}
