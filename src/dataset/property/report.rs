//! Every property of a dataset, as `zfs get` would give it.

use std::collections::BTreeSet;

use super::table::{
    Applies, DEFINITIONS, Definition, Kind, OF_MASTER_NODE, OF_SNAPSHOTS, position,
};
use super::{DatasetInfo, DatasetKind, Property, Source, Value};
use crate::dataset::{Bucket, Contents, Dataset, Dir, Dsl, Listed, Query, zvol};
use crate::error::Result;
use crate::format::key::{DslKey, RECEIVED_SUFFIX};
use crate::format::{ObjectId, zpl};
use crate::object::{Objects, zap};

fn ratio(compressed: u64, uncompressed: u64) -> Value {
    Value::Ratio(
        (u128::from(uncompressed) * 100)
            .checked_div(compressed.into())
            .map_or(100, |ratio| ratio as u64),
    )
}

fn switch(is_on: bool) -> Value {
    Value::Text(if is_on { "on" } else { "off" }.into())
}

/// They are kept only at and below a limit.
fn counts(dir: &Dir, kind: DatasetKind) -> impl Iterator<Item = Property> {
    let counts = [
        ("filesystem_count", DslKey::FilesystemCount, kind == DatasetKind::Filesystem),
        ("snapshot_count", DslKey::SnapshotCount, kind != DatasetKind::Snapshot),
    ];
    counts.into_iter().filter(|(.., applies)| *applies).map(|(name, key, _)| {
        match dir.fields.get(key.as_ref()).and_then(zap::Value::as_word) {
            Some(count) => Property::new(name, Value::Number(count), Source::Local),
            None => Property::new(name, Value::Text("none".into()), Source::Default),
        }
    })
}

impl Dsl {
    /// With the properties that `query` asks for.
    pub async fn describe(&self, listed: &Listed, query: &Query) -> Result<DatasetInfo> {
        let mut info = match *listed {
            Listed::Head(id) | Listed::Snapshot(_, id) => self.describe_dataset(id, query).await?,
            Listed::Bookmark(head, ref name) => self.describe_bookmark(head, name)?,
        };
        info.properties.retain(|property| query.wants(&property.name));
        Ok(info)
    }

    fn encryption_properties(&self, dir: ObjectId, kind: DatasetKind) -> Vec<Property> {
        let text = |name, text: &str, source| Property::new(name, Value::Text(text.into()), source);
        let stored = |name, value: Option<&str>, default| match value {
            Some(value) => text(name, value, Source::None),
            None => text(name, default, Source::Default),
        };
        let (root, phys) = (self.encryption_root(dir), self.key_phys(dir).ok());
        // The suite of a key that cannot be read is unknown.
        let suite = root.map(|_| phys.map_or("on", |phys| phys.suite.name()));
        let mut all = vec![stored("encryption", suite, "off")];
        if let Some(root) = root {
            let status = if self.is_locked(dir) { "unavailable" } else { "available" };
            all.push(text("encryptionroot", &self.dir_name(root), Source::None));
            all.push(text("keystatus", status, Source::None));
        }
        if kind != DatasetKind::Snapshot {
            all.push(match self.key_location(dir) {
                Some(location) => text("keylocation", &location, Source::Local),
                None => stored("keylocation", None, "none"),
            });
            all.push(stored("keyformat", phys.map(|phys| phys.derivation.format.name()), "none"));
            let count = phys.map_or(0, |phys| phys.derivation.iterations);
            let source = if count == 0 { Source::Default } else { Source::None };
            all.push(Property::new("pbkdf2iters", Value::Number(count), source));
        }
        all
    }

    fn describe_bookmark(&self, head: ObjectId, name: &str) -> Result<DatasetInfo> {
        let name = format!("{}#{name}", self.name(head));
        let phys = &self.find_bookmark(&name)?.1.phys;
        let sizes = phys.referenced();
        let figures = [
            ("type", Some(Value::Text("bookmark".into()))),
            ("creation", Some(Value::Time(phys.creation_time()))),
            ("referenced", sizes.map(|[used, ..]| Value::Bytes(used))),
            ("createtxg", Some(Value::Number(phys.txg().0))),
            ("guid", Some(Value::Number(phys.guid().0))),
            ("refcompressratio", sizes.map(|[_, compressed, logical]| ratio(compressed, logical))),
            ("logicalreferenced", sizes.map(|[.., logical]| Value::Bytes(logical))),
        ];
        let properties = figures
            .into_iter()
            .filter_map(|(name, value)| Some(Property::new(name, value?, Source::None)));
        Ok(DatasetInfo { name, kind: DatasetKind::Bookmark, properties: properties.collect() })
    }

    async fn describe_dataset(&self, id: ObjectId, query: &Query) -> Result<DatasetInfo> {
        let dataset = self.dataset(id)?;
        let (phys, dir) = (&dataset.phys, self.dir(dataset.phys.dir)?);
        let is_head = !dataset.is_snapshot();
        let (kind, kind_name) = match dataset {
            _ if !is_head => (DatasetKind::Snapshot, "snapshot"),
            _ if dataset.is_volume() => (DatasetKind::Volume, "volume"),
            _ => (DatasetKind::Filesystem, "filesystem"),
        };
        let bucket = |bucket: Bucket| Value::Bytes(dir.phys.breakdown[bucket as usize]);
        let referenced_ratio = ratio(phys.compressed, phys.uncompressed);
        let origin = self.origin(dir).filter(|_| is_head);
        let refquota = self.local_number(phys.dir, "refquota").filter(|&quota| quota != 0);
        let room = refquota.map_or(u64::MAX, |quota| quota.saturating_sub(phys.referenced));
        let leading = [
            ("type", true, Value::Text(kind_name.into())),
            ("creation", true, Value::Time(phys.creation_time)),
            ("used", true, Value::Bytes(if is_head { dir.phys.used } else { phys.unique })),
            ("available", is_head, Value::Bytes(self.available_to_head(phys.dir).min(room))),
            ("referenced", true, Value::Bytes(phys.referenced)),
            (
                "compressratio",
                true,
                if is_head {
                    ratio(dir.phys.compressed, dir.phys.uncompressed)
                } else {
                    referenced_ratio.clone()
                },
            ),
            (
                "origin",
                origin.is_some(),
                origin.map_or(Value::Absent, |origin| Value::Text(self.name(origin))),
            ),
        ];
        let clones = if query.wants("clones") { self.clones(id) } else { Vec::new() };
        let clones: Vec<_> = clones.into_iter().map(|clone| self.name(clone)).collect();
        let written = if query.wants("written") { self.written(id).await?.used as u64 } else { 0 };
        let changed = dir.fields.get(DslKey::SnapshotsChanged.as_ref()).filter(|_| is_head);
        let changed = changed.and_then(|stamp| stamp.as_words()?.first().copied());
        let token = self.partial_of(id).filter(|_| is_head).and_then(|it| self.resume_token(it));
        let token = token.map(|token| Value::Text(token.to_string()));
        let trailing = [
            ("receive_resume_token", token.is_some(), token.unwrap_or(Value::Absent)),
            ("createtxg", true, Value::Number(phys.creation_txg.0)),
            ("guid", true, Value::Number(phys.guid.0)),
            ("usedbysnapshots", is_head, bucket(Bucket::Snapshots)),
            ("usedbydataset", is_head, bucket(Bucket::Head)),
            (
                "usedbychildren",
                is_head,
                Value::Bytes(
                    dir.phys.breakdown[Bucket::Children as usize]
                        .saturating_add(dir.phys.breakdown[Bucket::ChildReservations as usize]),
                ),
            ),
            ("usedbyrefreservation", is_head, bucket(Bucket::Refreservation)),
            ("defer_destroy", !is_head, switch(dataset.is_deferred())),
            ("userrefs", !is_head, Value::Number(dataset.holds)),
            ("objsetid", true, Value::Number(id.0)),
            ("refcompressratio", true, referenced_ratio),
            ("written", true, Value::Bytes(written)),
            ("clones", !is_head, Value::Text(clones.join(","))),
            ("logicalused", is_head, Value::Bytes(dir.phys.uncompressed)),
            ("logicalreferenced", true, Value::Bytes(phys.uncompressed)),
            ("mounted", kind == DatasetKind::Filesystem, Value::Text("no".into())),
            ("snapshots_changed", changed.is_some(), changed.map_or(Value::Absent, Value::Time)),
        ];
        let figure = |(name, applies, value): (&str, bool, Value)| {
            applies.then(|| Property::new(name, value, Source::None))
        };
        let mut properties: Vec<_> = leading.into_iter().filter_map(figure).collect();
        let wanted = DEFINITIONS.iter().filter(|definition| query.wants(definition.name));
        properties.extend(wanted.filter_map(|definition| self.native(id, dataset, definition)));
        properties.extend(trailing.into_iter().filter_map(figure));
        properties.extend(counts(dir, kind).chain(self.encryption_properties(phys.dir, kind)));
        let is_wanted = |(name, ..): &(&str, _, _)| query.wants(name);
        if matches!(dataset.contents, Contents::Filesystem) && OF_MASTER_NODE.iter().any(is_wanted)
        {
            // Those of a damaged file system are left out.
            properties.extend(self.master_node(dataset).await.unwrap_or_default());
        }
        properties.sort_by_cached_key(|property| position(&property.name));

        let stores =
            self.ancestry(phys.dir).map(|(_, dir)| &dir.properties).chain([&dataset.properties]);
        let names = stores
            .flat_map(|fields| fields.keys())
            .map(|key| key.strip_suffix(RECEIVED_SUFFIX).unwrap_or(key));
        for name in
            names.filter(|name| name.contains(':') && !name.contains('$')).collect::<BTreeSet<_>>()
        {
            let text = |value: &zap::Value| value.as_string().map_or(Value::Absent, Value::Text);
            let received = self.received_value(id, name).map(text);
            let found = self.resolve(id, name, true).map(|(value, source)| (text(value), source));
            // One that is only received and hidden has no value, and shows only when it is named.
            let is_named = || query.properties.iter().any(|wanted| wanted == name);
            if found.is_some() || (received.is_some() && is_named()) {
                let (value, source) = found.unwrap_or((Value::Absent, Source::None));
                properties.push(Property { name: name.into(), value, source, received });
            }
        }
        Ok(DatasetInfo { name: self.name(id), kind, properties })
    }

    async fn master_node(&self, dataset: &Dataset) -> Result<Vec<Property>> {
        let objects = Objects::open(self.mos.store.clone(), dataset.phys.root).await?;
        let mut properties = Vec::new();
        for (name, key, values) in OF_MASTER_NODE {
            let stored = objects.get_word(ObjectId(zpl::MASTER_NODE), key).await?.unwrap_or(0);
            let known = values.iter().find(|(_, value)| *value == stored);
            let value =
                known.map_or(Value::Number(stored), |(text, _)| Value::Text((*text).into()));
            properties.push(Property::new(name, value, Source::None));
        }
        Ok(properties)
    }

    fn native(&self, id: ObjectId, dataset: &Dataset, definition: &Definition) -> Option<Property> {
        let name = definition.name;
        let applies = match definition.applies {
            Applies::Everywhere => true,
            Applies::Filesystems => !dataset.is_volume(),
            Applies::Volumes => dataset.is_volume(),
        };
        if !applies || (dataset.is_snapshot() && !OF_SNAPSHOTS.contains(&name)) {
            return None;
        }
        let found = self.resolve(id, name, definition.is_inherited);
        let (value, source) = match (name, &dataset.contents, found) {
            ("volsize", &Contents::Volume { size, .. }, _) => (
                Value::Bytes(size),
                if dataset.is_snapshot() { Source::None } else { Source::Local },
            ),
            ("volsize", ..) => (Value::Absent, Source::None),
            (
                "volblocksize",
                &(Contents::Volume { block_size, .. } | Contents::Unservable { block_size, .. }),
                _,
            ) => (
                Value::Bytes(block_size as u64),
                if block_size == zvol::DEFAULT_BLOCK_SIZE { Source::Default } else { Source::None },
            ),
            (.., Some((stored, source))) if matches!(definition.kind, Kind::Path) => {
                let (mut path, own_name) = (stored.as_string()?, self.name(id));
                if let Source::Inherited(from) = &source
                    && path.starts_with('/')
                {
                    path =
                        format!("{}{}", path.trim_end_matches('/'), own_name.strip_prefix(from)?);
                }
                (Value::Text(path), source)
            }
            (.., Some((stored, source))) if definition.is_text() => {
                (Value::Text(stored.as_string()?), source)
            }
            (.., Some((stored, source))) => (definition.show(stored.as_word()?), source),
            _ if matches!(definition.kind, Kind::Path) => {
                (Value::Text(format!("/{}", self.name(id))), Source::Default)
            }
            _ => (definition.show(definition.default), Source::Default),
        };
        let received =
            self.received_value(id, name).and_then(|stored| match definition.is_text() {
                true => stored.as_string().map(Value::Text),
                false => stored.as_word().map(|stored| definition.show(stored)),
            });
        Some(Property { name: name.into(), value, source, received })
    }
}
