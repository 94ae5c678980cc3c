//! The names of properties: their abbreviations, and their columns.

use super::column::{Align, Column};
use super::outcome::{Outcome, usage};
use crate::pool::api::{
    DatasetInfo, DatasetKind, PoolStatus, Property, Settings, Source, Value, written_since,
};

/// Each word is `name` or `name:abbreviation`. The heading is the abbreviation in capitals.
pub struct Catalogue {
    /// The command that lists what there is.
    listing: &'static str,
    numbers: &'static str,
    texts: &'static str,
}

pub const POOL: Catalogue = Catalogue {
    listing: "zublk pool get all",
    numbers: "size allocated:alloc free freeing leaked checkpoint:ckpoint expandsize:expandsz \
        fragmentation:frag capacity:cap dedupratio:dedup health guid load_guid version ashift \
        bcloneused:bclone_used bclonesaved:bclone_saved bcloneratio:bclone_ratio \
        dedup_table_size:ddtsize dedup_table_quota:ddtquota last_scrubbed_txg",
    texts: "name altroot bootfs cachefile comment compatibility delegation autoreplace:replace \
        listsnapshots:listsnaps autoexpand:expand readonly:rdonly multihost failmode autotrim",
};

pub const DATASET: Catalogue = Catalogue {
    listing: "zublk vol get all",
    numbers: "used available:avail referenced:refer compressratio:ratio refcompressratio:refratio \
        volsize volblocksize:volblock usedbysnapshots:usedsnap usedbydataset:usedds \
        usedbychildren:usedchild usedbyrefreservation:usedrefreserv userrefs written \
        logicalused:lused logicalreferenced:lrefer guid createtxg objsetid quota refquota \
        reservation:reserv refreservation:refreserv recordsize:recsize special_small_blocks \
        filesystem_count:fscount snapshot_count:sscount filesystem_limit:fslimit \
        snapshot_limit:sslimit",
    texts: "name type creation origin clones mountpoint mounted canmount checksum \
        compression:compress copies dedup sync readonly:rdonly volmode snapdev primarycache \
        secondarycache logbias redundant_metadata:redund_md encryption keystatus defer_destroy",
};

impl Catalogue {
    fn entries(&self) -> impl Iterator<Item = (&'static str, &'static str, Align)> {
        let lists = [(self.numbers, Align::Right), (self.texts, Align::Left)];
        lists.into_iter().flat_map(|(list, align)| {
            list.split_whitespace().map(move |word| {
                let (name, short) = word.split_once(':').unwrap_or((word, word));
                (name, short, align)
            })
        })
    }

    pub fn full_name(&self, word: &str) -> String {
        self.entries().find(|(_, short, _)| *short == word).map_or(word, |(name, ..)| name).into()
    }

    pub fn settings(&self, settings: Settings) -> Settings {
        settings.into_iter().map(|(name, value)| (self.full_name(&name), value)).collect()
    }

    pub fn column(&self, property: &str) -> Column {
        let entry = self.entries().find(|(name, ..)| *name == property);
        let other = if written_since(property).is_some() { Align::Right } else { Align::Left };
        let (heading, align) = entry.map_or((property, other), |(_, short, align)| (short, align));
        Column { heading: heading.to_uppercase(), align }
    }

    /// The full name of a property that is listed here, a user's own, or one that an owner has.
    pub fn resolve(&self, word: &str, owners: &[impl Owner]) -> Outcome<String> {
        let name = self.full_name(word);
        let is_known = name.contains(':')
            || written_since(&name).is_some()
            || self.entries().any(|(known, ..)| known == name)
            || owners.iter().any(|owner| owner.properties().iter().any(|has| has.name == name));
        // With no pool or dataset to check against, accept the name: the server may know it.
        if !is_known && !owners.is_empty() {
            usage!("there is no property '{word}'; '{}' lists them", self.listing);
        }
        Ok(name)
    }

    /// As [`Self::resolve`], with `all` standing for every property that an owner has.
    pub fn resolve_all(
        &self,
        words: &[impl AsRef<str>],
        owners: &[impl Owner],
    ) -> Outcome<Vec<String>> {
        let mut names = Vec::new();
        for word in words {
            if word.as_ref() != "all" {
                names.push(self.resolve(word.as_ref(), owners)?);
                continue;
            }
            let reported =
                owners.iter().flat_map(Owner::properties).map(|property| &*property.name);
            for name in std::iter::once("name").chain(reported) {
                if !names.iter().any(|listed| listed == name) {
                    names.push(name.into());
                }
            }
        }
        Ok(names)
    }

    /// What `get` shows of each owner: the properties in `list`, or for `all` those that apply.
    pub fn select<'a, O: Owner>(&self, list: &str, owners: &'a [O]) -> Outcome<Vec<Picked<'a, O>>> {
        if list == "all" {
            return Ok(owners.iter().map(|owner| (owner, owner.properties().to_vec())).collect());
        }
        Ok(pick(owners, &self.resolve_all(&list.split(',').collect::<Vec<_>>(), owners)?))
    }
}

/// A pool or a dataset.
pub trait Owner {
    fn name(&self) -> &str;
    fn properties(&self) -> &[Property];

    /// One that does not apply is absent.
    fn property(&self, name: &str) -> Property {
        self.properties().iter().find(|property| property.name == name).cloned().unwrap_or_else(
            || {
                let value =
                    if name == "name" { Value::Text(self.name().into()) } else { Value::Absent };
                Property::new(name, value, Source::None)
            },
        )
    }

    fn value(&self, name: &str) -> Value {
        self.property(name).value
    }
}

/// An owner, with those of its properties that are to be shown.
pub type Picked<'a, O> = (&'a O, Vec<Property>);

pub fn pick<'a, O: Owner>(owners: &'a [O], names: &[String]) -> Vec<Picked<'a, O>> {
    let properties = |owner: &O| names.iter().map(|name| owner.property(name)).collect();
    owners.iter().map(|owner| (owner, properties(owner))).collect()
}

impl Owner for PoolStatus {
    fn name(&self) -> &str {
        &self.name
    }

    fn properties(&self) -> &[Property] {
        &self.properties
    }
}

impl Owner for DatasetInfo {
    fn name(&self) -> &str {
        &self.name
    }

    fn properties(&self) -> &[Property] {
        &self.properties
    }
}

pub fn kind_name(kind: DatasetKind) -> &'static str {
    match kind {
        DatasetKind::Filesystem => "filesystem",
        DatasetKind::Volume => "volume",
        DatasetKind::Snapshot => "snapshot",
        DatasetKind::Bookmark => "bookmark",
    }
}

pub fn number(value: &Value) -> Option<u64> {
    match *value {
        Value::Absent | Value::Text(_) => None,
        Value::Number(number)
        | Value::Bytes(number)
        | Value::Limit(number)
        | Value::Percent(number)
        | Value::Ratio(number)
        | Value::Time(number) => Some(number),
    }
}
