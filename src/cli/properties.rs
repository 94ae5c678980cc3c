//! The names of properties: their abbreviations, and their columns.

use super::column::{Align, Column};
use super::outcome::{Outcome, usage};
use super::program::is_openzfs;
use crate::format::feature::Feature;
use crate::pool::api::{
    DatasetInfo, DatasetKind, PoolStatus, Property, Settings, Source, Value, VdevProperties,
    written_since,
};

/// Each word is `name` or `name:abbreviation`. The heading is the abbreviation in capitals.
///
/// It has OpenZFS's properties too that nothing here reports. They show as absent.
pub struct Catalogue {
    /// The command that lists what there is.
    listing: &'static str,
    numbers: &'static str,
    texts: &'static str,
    /// Under zublk's own name, `-o all` begins with these in this order, then has the features and the
    /// user's properties, and then the rest. Scripts count columns, so never change it.
    first_columns: &'static str,
    /// OpenZFS makes these columns wide enough for any of their values.
    widths: &'static [(&'static str, usize)],
}

pub const POOL: Catalogue = Catalogue {
    listing: "zublk pool get all",
    numbers: "size allocated:alloc free freeing leaked checkpoint:ckpoint expandsize:expandsz \
        fragmentation:frag capacity:cap dedupratio:dedup health guid load_guid version ashift \
        bcloneused:bclone_used bclonesaved:bclone_saved bcloneratio:bclone_ratio \
        dedup_table_size:ddtsize dedup_table_quota:ddtquota last_scrubbed_txg",
    texts: "name altroot bootfs cachefile comment compatibility delegation autoreplace:replace \
        listsnapshots:listsnaps autoexpand:expand readonly:rdonly multihost failmode autotrim",
    first_columns: "size capacity altroot health guid version failmode dedupratio free allocated \
        readonly expandsize freeing fragmentation leaked checkpoint ashift comment listsnapshots \
        autoexpand multihost",
    widths: &[("health", 8), ("failmode", 8)],
};

pub const VDEV: Catalogue = Catalogue {
    listing: "zublk pool get all POOL all-vdevs",
    numbers: "size allocated:alloc free capacity:cap expandsize:expandsz fragmentation:frag",
    texts: "name raidz_expanding",
    first_columns: "",
    widths: &[],
};

pub const DATASET: Catalogue = Catalogue {
    listing: "zublk vol get all",
    numbers: "used available:avail referenced:refer compressratio:ratio refcompressratio:refratio \
        volsize volblocksize:volblock usedbysnapshots:usedsnap usedbydataset:usedds \
        usedbychildren:usedchild usedbyrefreservation:usedrefreserv userrefs written \
        logicalused:lused logicalreferenced:lrefer guid createtxg objsetid quota refquota \
        reservation:reserv refreservation:refreserv recordsize:recsize special_small_blocks \
        filesystem_count:fscount snapshot_count:sscount filesystem_limit:fslimit \
        snapshot_limit:sslimit pbkdf2iters snapshots_changed",
    texts: "name type creation origin clones mountpoint mounted canmount checksum \
        compression:compress copies dedup sync readonly:rdonly volmode snapdev primarycache \
        secondarycache logbias redundant_metadata:redund_md encryption keystatus defer_destroy \
        sharenfs sharesmb atime relatime devices exec setuid zoned snapdir aclmode aclinherit \
        acltype xattr version utf8only normalization casesensitivity:case vscan nbmand overlay \
        mlslabel context fscontext defcontext rootcontext dnodesize:dnsize keylocation keyformat \
        encryptionroot:encroot receive_resume_token:resumetok redact_snaps:rsnaps prefetch \
        volthreading direct longname device",
    first_columns: "type creation used available referenced compressratio origin quota reservation \
        volsize volblocksize mountpoint checksum compression readonly canmount copies \
        refreservation primarycache secondarycache logbias dedup sync volmode snapdev \
        special_small_blocks createtxg guid usedbysnapshots usedbydataset usedbychildren \
        usedbyrefreservation defer_destroy userrefs objsetid refcompressratio written clones \
        logicalused logicalreferenced encryption",
    widths: &[
        ("compression", 14),
        ("checksum", 9),
        ("dedup", 13),
        ("sync", 8),
        ("logbias", 10),
        ("encryption", 11),
        ("keyformat", 10),
        ("keystatus", 11),
        ("snapdir", 8),
        ("aclmode", 11),
        ("aclinherit", 13),
        ("acltype", 8),
        ("casesensitivity", 11),
        ("direct", 8),
        ("volthreading", 14),
    ],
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

    pub fn names(&self) -> impl Iterator<Item = &'static str> {
        self.entries().map(|(name, ..)| name)
    }

    /// The least width that OpenZFS gives to a property's values.
    pub fn openzfs_width(&self, property: &str) -> usize {
        let Column { heading, align } = self.column(property);
        let listed = self.widths.iter().find(|(name, _)| *name == property);
        let values = listed.map_or(if align == Align::Right { 5 } else { 0 }, |(_, width)| *width);
        heading.len().max(values)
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
            || name
                .split_once('@')
                .is_some_and(|(it, _)| it.ends_with("used") || it.ends_with("quota"))
            || self.entries().any(|(known, ..)| known == name)
            || owners.iter().any(|owner| owner.properties().iter().any(|has| has.name == name));
        // With no pool or dataset to check against, accept the name: the server may know it.
        if !is_known && (!owners.is_empty() || (is_openzfs() && !name.contains('@'))) {
            usage!("there is no property '{word}'; '{}' lists them", self.listing);
        }
        Ok(name)
    }

    /// Those of an owner's properties that come first in `-o all`.
    fn first_of<'a>(&self, owner: &'a impl Owner) -> Vec<&'a str> {
        let names = || owner.properties().iter().map(|property| &*property.name);
        let features = Feature::ALL.iter().map(|feature| format!("feature@{}", feature.name()));
        let fixed = self.first_columns.split_whitespace().map(String::from).chain(features);
        let present = fixed.filter_map(|wanted| names().find(|name| *name == wanted));
        present.chain(names().filter(|name| name.contains(':'))).collect()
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
            let first = owners.iter().filter(|_| !is_openzfs()).flat_map(|it| self.first_of(it));
            for name in std::iter::once("name").chain(first).chain(reported) {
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

impl Owner for VdevProperties {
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
