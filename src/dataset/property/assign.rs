//! Setting and inheriting properties.

use super::limits::is_limit;
use super::table::{self, Applies, Kind, LEVEL_SHIFT, Target, VERIFY, ZSTD};
use crate::dataset::{Contents, Dsl, Fields, zvol};
use crate::error::{Result, refuse};
use crate::format::ObjectId;
use crate::format::feature::Feature;
use crate::format::key::INHERIT_SUFFIX;
use crate::format::object_type::ObjectType;
use crate::object::zap::Value;
use crate::object::{Features, Writer};
use crate::units::format_size;

const MAX_USER_NAME: usize = 255;
const MAX_USER_VALUE: usize = 8191;

/// A value that has been checked, as it will be stored.
#[derive(Clone)]
pub struct Assignment {
    pub name: String,
    /// None is `refreservation=auto`, until the volume's size is known.
    pub(super) value: Option<Value>,
}

/// Pools have the same rules for these as datasets.
pub fn check_user_property(name: &str, text: &str) -> Result<()> {
    let is_allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || "-_.:".contains(c);
    if !name.contains(':') {
        refuse!(
            "'{}' is not a property that can be set; a user property has a colon in its name",
            name.escape_debug()
        );
    }
    if name.len() > MAX_USER_NAME || !name.chars().all(is_allowed) {
        refuse!(
            "a user property's name has at most {MAX_USER_NAME} of the characters a-z 0-9 - _ . :"
        );
    }
    check_value(name, text)
}

pub fn check_value(name: &str, text: &str) -> Result<()> {
    if text.len() > MAX_USER_VALUE || text.contains('\0') {
        refuse!("the value of '{name}' must have at most {MAX_USER_VALUE} bytes, and no NUL");
    }
    Ok(())
}

/// Refuses a native property that is not in the table of those that can be set.
fn check_not_fixed(name: &str) -> Result<()> {
    match name {
        "encryption" => refuse!("'{name}' is readonly; it is chosen when a dataset is created"),
        "keyformat" | "pbkdf2iters" => {
            refuse!("'{name}' is readonly; 'zublk vol change-key' changes it")
        }
        "keylocation" => refuse!("keylocation may only be set on encryption roots"),
        _ => {}
    }
    if table::OF_MASTER_NODE.iter().any(|(it, ..)| *it == name) {
        refuse!("'{name}' can be chosen only when a file system is created, and only by OpenZFS");
    }
    if table::position(name).is_some() {
        refuse!("'{name}' is readonly");
    }
    Ok(())
}

/// Whether a setting asks for what every dataset that zublk makes has anyway.
fn is_implied(name: &str, text: &str) -> bool {
    matches!((name, text), ("encryption", "off") | ("keylocation" | "keyformat", "none"))
        || table::OF_MASTER_NODE.iter().any(|(it, _, values)| (*it, values[0].0) == (name, text))
}

/// Refuses an algorithm that zublk does not support, or whose pool feature is not enabled.
fn check_algorithm(features: &Features, name: &str, text: &str, stored: u64) -> Result<()> {
    let needed = match (name, stored & !VERIFY) {
        ("compression", 15) => Feature::Lz4Compress,
        ("compression", _) if stored % (1 << LEVEL_SHIFT) == ZSTD => Feature::ZstdCompress,
        ("checksum", 2 | 6 | 10) => refuse!(
            "checksum={text} is not supported: every read is verified, by fletcher4 or better"
        ),
        ("checksum" | "dedup", 12) => Feature::Skein,
        ("checksum" | "dedup", 13) => Feature::Edonr,
        ("checksum" | "dedup", 11) => Feature::Sha512,
        ("checksum" | "dedup", 14) => Feature::Blake3,
        ("special_small_blocks", _) if stored > 0 => Feature::AllocationClasses,
        ("volblocksize" | "recordsize", _) if stored > zvol::MAX_BLOCK_SIZE as u64 => {
            Feature::LargeBlocks
        }
        ("dnodesize", 1..) => Feature::LargeDnode,
        ("longname", 1..) => Feature::Longname,
        ("snapshot_limit" | "filesystem_limit", _) => Feature::FilesystemLimits,
        _ => return Ok(()),
    };
    features.require(needed)
}

impl Assignment {
    pub(in crate::dataset) fn automatic_refreservation() -> Self {
        Self { name: "refreservation".into(), value: None }
    }

    /// An encrypted block's pointer has room for only two addresses.
    pub(in crate::dataset) fn check_copies(assignments: &[Self], is_encrypted: bool) -> Result<()> {
        if is_encrypted && given(assignments, "copies") == Some(3) {
            refuse!("encrypted datasets cannot have 3 copies");
        }
        Ok(())
    }

    pub fn number(&self) -> Option<u64> {
        self.value.as_ref()?.as_word()
    }

    pub(super) fn parse(
        features: &Features,
        target: Target,
        name: &str,
        text: &str,
    ) -> Result<Self> {
        let Some(definition) = table::definition(name) else {
            check_not_fixed(name)?;
            check_user_property(name, text)?;
            return Ok(Self { name: name.into(), value: Some(Value::string(text)) });
        };
        let name = definition.name;
        match (definition.applies, target) {
            (_, Target::Snapshot) => refuse!("'{name}' cannot be set on a snapshot"),
            (Applies::Filesystems, Target::Volume | Target::NewVolume) => {
                refuse!("'{name}' does not apply to volumes")
            }
            (Applies::Volumes, Target::Filesystem) => refuse!("'{name}' applies only to volumes"),
            (_, Target::Volume) if name == "volblocksize" => {
                refuse!("'{name}' can be chosen only when a volume is created")
            }
            _ => {}
        }
        let value = match definition.kind {
            _ if (name, text) == ("refreservation", "auto") && target != Target::Filesystem => None,
            Kind::Path
                if matches!(text, "none" | "legacy")
                    || (text.starts_with('/') && text.len() < 4096 && !text.contains('\0')) =>
            {
                Some(Value::string(text))
            }
            Kind::Text(_) => {
                check_value(name, text)?;
                Some(Value::string(text))
            }
            Kind::Path => refuse!("'{name}' must be an absolute path, 'none' or 'legacy'"),
            _ => {
                let stored = definition.parse(text)?;
                check_algorithm(features, name, text, stored)?;
                Some(Value::word(stored))
            }
        };
        Ok(Self { name: name.into(), value })
    }

    pub fn parse_all(
        features: &Features,
        target: Target,
        settings: &[(String, String)],
    ) -> Result<Vec<Self>> {
        let mut all: Vec<Self> = Vec::new();
        for (name, text) in settings.iter().filter(|(name, text)| !is_implied(name, text)) {
            let assignment = Self::parse(features, target, name, text)?;
            if all.iter().any(|earlier| earlier.name == assignment.name) {
                refuse!("the property '{}' is given twice", assignment.name);
            }
            all.push(assignment);
        }
        Ok(all)
    }
}

fn given(assignments: &[Assignment], name: &str) -> Option<u64> {
    assignments.iter().find(|assignment| assignment.name == name)?.number()
}

impl Dsl {
    /// Gives `refreservation=auto` its number, for a volume in or under `dir`.
    pub(in crate::dataset) fn resolve_reservation(
        &self,
        dir: ObjectId,
        contents: &Contents,
        assignments: &mut [Assignment],
    ) {
        let &Contents::Volume { size, block_size } = contents else { return };
        let copies = given(assignments, "copies")
            .unwrap_or_else(|| self.inherited_number(dir, "copies"))
            .clamp(1, 3);
        let bytes = zvol::reservation(
            &self.mos.store.tree(),
            given(assignments, "volsize").unwrap_or(size),
            block_size,
            copies,
        );
        for assignment in assignments {
            assignment.value.get_or_insert_with(|| Value::word(bytes));
        }
    }

    /// Checks `settings` against a dataset, and gives all that they would store.
    pub fn plan_set(&self, id: ObjectId, settings: &[(String, String)]) -> Result<Vec<Assignment>> {
        let (dataset, name) = (self.dataset(id)?, self.name(id));
        let target = match dataset {
            _ if dataset.is_snapshot() => Target::Snapshot,
            _ if dataset.is_volume() => Target::Volume,
            _ => Target::Filesystem,
        };
        let dir = dataset.phys.dir;
        let is_location =
            |(name, _): &(String, String)| name == "keylocation" && !dataset.is_snapshot();
        let (locations, settings): (Vec<_>, Vec<_>) =
            settings.iter().cloned().partition(is_location);
        for (name, _) in settings.iter().filter(|(name, _)| table::definition(name).is_none()) {
            check_not_fixed(name)?;
        }
        let mut assignments = Assignment::parse_all(&self.mos.features, target, &settings)?;
        let is_encrypted = self.dir(dir)?.is_encrypted();
        Assignment::check_copies(&assignments, is_encrypted)?;
        for (name, text) in locations.into_iter().filter(|(_, text)| is_encrypted || text != "none")
        {
            self.check_key_location(dir, &text)?;
            assignments.push(Assignment { name, value: Some(Value::string(&text)) });
        }
        let reserved = self.refreservation(dir);
        match (&dataset.contents, given(&assignments, "volsize")) {
            (&Contents::Volume { size, block_size }, Some(new_size)) => {
                zvol::check_size(new_size, block_size)?;
                self.check_unlocked(dir)?;
                if self.settings(id)?.is_read_only && given(&assignments, "readonly") != Some(0) {
                    refuse!("cannot resize '{name}': it is read-only");
                }
                // A thick volume stays thick.
                let mut thick = [Assignment::automatic_refreservation()];
                self.resolve_reservation(dir, &dataset.contents, &mut thick);
                let (tree, copies) = (self.mos.store.tree(), self.settings(id)?.copies.into());
                let least = zvol::openzfs_reservation(&tree, size, block_size, copies);
                if [thick[0].number(), Some(least)].contains(&Some(reserved))
                    && assignments.iter().all(|assignment| assignment.name != thick[0].name)
                {
                    assignments.push(Assignment::automatic_refreservation());
                }
            }
            (Contents::Unservable { reason, .. }, size)
                if size.is_some()
                    || assignments.iter().any(|assignment| assignment.value.is_none()) =>
            {
                refuse!("cannot resize or reserve '{name}': {reason}");
            }
            _ => {}
        }
        self.resolve_reservation(dir, &dataset.contents, &mut assignments);
        self.check_limits(id, &assignments, 0)?;
        Ok(assignments)
    }

    /// Refuses a reservation that does not fit, or a quota that is exceeded already. Returns what
    /// the command newly reserves, of which `earlier` is for other datasets.
    pub fn check_limits(
        &self,
        id: ObjectId,
        assignments: &[Assignment],
        earlier: u64,
    ) -> Result<u64> {
        let (dataset, name) = (self.dataset(id)?, self.name(id));
        let (dir, mut most) = (dataset.phys.dir, 0);
        let (phys, available) = (&self.dir(dir)?.phys, self.available(dir).saturating_sub(earlier));
        for (property, held) in [
            ("refreservation", self.refreservation(dir).max(dataset.phys.unique)),
            ("reservation", phys.reserved.max(phys.used)),
        ] {
            let more = given(assignments, property).unwrap_or(0).saturating_sub(held);
            if more > available {
                let (more, available) = (format_size(more), format_size(available));
                refuse!(
                    "cannot set the {property} of '{name}': out of space: it needs {more} more, and {available} is available"
                );
            }
            most = most.max(more);
        }
        if given(assignments, "quota")
            .is_some_and(|quota| quota != 0 && quota < phys.used.max(phys.reserved))
        {
            refuse!(
                "cannot set the quota of '{name}': it is less than the {} in use",
                format_size(phys.used)
            );
        }
        if given(assignments, "refquota").is_some_and(|it| it != 0 && it < dataset.phys.referenced)
        {
            refuse!(
                "cannot set the refquota of '{name}': it is less than the {} in use",
                format_size(dataset.phys.referenced)
            );
        }
        Ok(earlier + most)
    }

    /// Stores what [`Self::plan_set`] gave.
    pub async fn set(
        &mut self,
        writer: &mut Writer,
        id: ObjectId,
        assignments: &[Assignment],
    ) -> Result<()> {
        for assignment in assignments {
            match assignment.number().filter(|_| assignment.name == "volsize") {
                // Storing it again would make the volume count as modified since its snapshot.
                Some(size) if self.dataset(id)?.volume_size() == Some(size) => {}
                Some(size) => self.resize(writer, id, size).await?,
                None => self.assign(id, assignment).await?,
            }
        }
        Ok(())
    }

    /// A dataset's property ZAP and our copy of it.
    async fn property_store(&mut self, id: ObjectId) -> Result<(ObjectId, &mut Fields)> {
        let dataset = self.dataset(id)?;
        if !dataset.is_snapshot() {
            let dir = dataset.phys.dir;
            self.backlog.note_subtree(dir);
            let dir = self.dir_mut(dir)?;
            return Ok((dir.phys.props_zap, &mut dir.properties));
        }
        if dataset.phys.props_zap == ObjectId::NONE {
            self.dataset_mut(id)?.phys.props_zap =
                self.mos.create_zap(ObjectType::DSL_PROPS).await?;
        }
        let snapshot = self.dataset_mut(id)?;
        Ok((snapshot.phys.props_zap, &mut snapshot.properties))
    }

    pub(in crate::dataset) async fn put_property(
        &mut self,
        id: ObjectId,
        name: &str,
        value: Option<Value>,
    ) -> Result<()> {
        if value.is_some() && is_limit(name) {
            self.start_counting(self.dataset(id)?.phys.dir).await?;
        }
        let (zap, fields) = self.property_store(id).await?;
        let Some(value) = value else {
            fields.remove(name);
            return self.mos.unset(zap, name).await.map(drop);
        };
        fields.insert(name.into(), value.clone());
        self.mos.set(zap, name, value).await
    }

    pub(in crate::dataset) async fn assign(
        &mut self,
        id: ObjectId,
        assignment: &Assignment,
    ) -> Result<()> {
        let name = &*assignment.name;
        self.put_property(id, name, assignment.value.clone()).await?;
        self.put_property(id, &format!("{name}{INHERIT_SUFFIX}"), None).await?;
        self.follow_property(id, name)
    }

    /// Brings the accounts in line with a property that may have a new value.
    pub(super) fn follow_property(&mut self, id: ObjectId, name: &str) -> Result<()> {
        let dir = self.dataset(id)?.phys.dir;
        let bytes = self.local_number(dir, name).unwrap_or(0);
        match name {
            "quota" => self.dir_mut(dir)?.phys.quota = bytes,
            "reservation" => self.dir_mut(dir)?.phys.reserved = bytes,
            _ => {}
        }
        self.rebalance(dir)
    }

    pub(super) fn named_and_below(&self, name: &str, recursive: bool) -> Result<Vec<ObjectId>> {
        let id = self.find(name)?;
        let dataset = self.dataset(id)?;
        Ok(if recursive && !dataset.is_snapshot() {
            self.visible(dataset.phys.dir)
        } else {
            vec![id]
        })
    }

    pub async fn inherit(&mut self, name: &str, property: &str, recursive: bool) -> Result<()> {
        let datasets = self.named_and_below(name, recursive)?;
        let property = match table::definition(property) {
            Some(definition) if definition.is_inherited => definition.name,
            Some(definition) => {
                refuse!("'{}' cannot be inherited; set it instead", definition.name)
            }
            None if table::position(property).is_some() => {
                refuse!("'{property}' cannot be inherited")
            }
            None => check_user_property(property, "").map(|()| property)?,
        };
        for id in datasets {
            crate::runtime::yield_now().await;
            if self.resolve(id, property, false).is_some() {
                self.put_property(id, property, None).await?;
            }
            // It goes on inheriting when a later stream brings a value.
            let may_receive = !self.dataset(id)?.is_snapshot() && self.has_received(id);
            if may_receive || self.received_value(id, property).is_some() {
                self.mask_received(id, property).await?;
            }
        }
        Ok(())
    }
}
