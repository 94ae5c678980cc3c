//! Reading every directory and dataset at import: a level of the tree at a time, many at once.

use super::bookmark::Bookmarks;
use super::{Dataset, Dir, Dsl, Fields, name, zvol};
use crate::error::{Context, Error, Result, damaged};
use crate::format::ObjectId;
use crate::format::dsl::{DatasetPhys, DirPhys};
use crate::format::key::{DirectoryKey, DslKey};
use crate::format::object_type::ObjectType;
use crate::object::{DIRECTORY, Encryption, Mos, Objects};
use crate::runtime::join_bounded;

/// Directories or snapshots read at once.
const WIDTH: usize = 64;

pub(super) async fn fields(mos: &Objects, zap: ObjectId) -> Result<Fields> {
    let Some(zap) = zap.some() else { return Ok(Fields::new()) };
    Ok(mos
        .entries(zap)
        .await?
        .into_iter()
        .map(|entry| (entry.key.text().into_owned(), entry.value))
        .collect())
}

async fn extra_fields(mos: &Objects, id: ObjectId) -> Result<Fields> {
    let is_zap = mos.dnode(id).await?.object_type == ObjectType::ZAP_METADATA;
    fields(mos, if is_zap { id } else { ObjectId::NONE }).await
}

async fn objects_by_name(
    mos: &Objects,
    zap: ObjectId,
) -> Result<std::collections::BTreeMap<String, ObjectId>> {
    Ok(mos.words_by_name(zap).await?.into_iter().map(|(name, id)| (name, ObjectId(id))).collect())
}

async fn read_dataset(
    mos: &Objects,
    id: ObjectId,
    dir: ObjectId,
    snapshot: Option<(&str, &Dataset)>,
) -> Result<Dataset> {
    let phys = DatasetPhys::from_bytes(&mos.bonus(id, ObjectType::DSL_DATASET).await?);
    if phys.dir != dir {
        damaged!("dataset {id} is listed in directory {dir}, but belongs to {}", phys.dir);
    }
    let mut dataset = Dataset {
        snapshot_name: snapshot.map(|(name, _)| name.into()),
        properties: fields(mos, phys.props_zap).await?,
        fields: extra_fields(mos, id).await?,
        phys,
        ..Dataset::default()
    };
    if let Some(holds) = dataset.phys.userrefs_zap.some() {
        // Tags that cannot be read keep their snapshot held, and must not keep the pool shut.
        let is_held = |error: Error| if error.is_transient() { Err(error) } else { Ok(1) };
        dataset.holds = mos.count(holds).await.or_else(is_held)?;
    }
    if snapshot.is_none() {
        dataset.snapshots = objects_by_name(mos, dataset.phys.snapshots_zap).await?;
    }
    if let Some(zap) = dataset.object_field(DslKey::Bookmarks) {
        dataset.bookmarks = Bookmarks::load(mos, zap).await?;
    }
    if snapshot.is_none_or(|(_, head)| head.is_volume()) && !dataset.phys.root.is_hole() {
        // One unreadable dataset must not keep the others from being served.
        let described = zvol::describe(mos.store.clone(), &dataset, Encryption::Off).await;
        dataset.take_description(described);
    }
    Ok(dataset)
}

/// A directory, as its parent lists it.
struct Child {
    id: ObjectId,
    parent: ObjectId,
    name: String,
}

impl Child {
    fn place(&self) -> String {
        format!("directory {} ({})", self.id, self.name)
    }

    /// The directory, and its head if it has one.
    async fn read(&self, mos: &Objects) -> Result<(Dir, Option<Dataset>)> {
        let &Self { id, parent, .. } = self;
        let phys = DirPhys::from_bytes(&mos.bonus(id, ObjectType::DSL_DIR).await?);
        if phys.parent != parent {
            damaged!("it is listed under {parent}, but its recorded parent is {}", phys.parent);
        }
        let dir = Dir {
            name: self.name.clone(),
            children: objects_by_name(mos, phys.children_zap).await?,
            properties: fields(mos, phys.props_zap).await?,
            fields: extra_fields(mos, id).await?,
            phys,
            ..Dir::default()
        };
        let head = match dir.phys.head.some() {
            Some(head) => Some(read_dataset(mos, head, id, None).await?),
            None => None,
        };
        Ok((dir, head))
    }
}

impl Dsl {
    pub async fn load(mos: Mos, pool_name: &str) -> Result<Self> {
        let root = mos.need_object(DIRECTORY, DirectoryKey::RootDataset).await?;
        let mut dsl = Self::new(mos, root);
        let mut level = vec![Child { id: root, parent: ObjectId::NONE, name: pool_name.into() }];
        // Names made before OpenZFS limited their depth are still bounded by their length.
        for _ in 0..=name::MAX_LENGTH / 2 {
            level = dsl.load_level(&level).await?;
        }
        if let Some(child) = level.first() {
            damaged!("{} is nested more than {} deep", child.place(), name::MAX_LENGTH / 2);
        }
        dsl.load_snapshots().await?;
        dsl.read_keys().await?;
        let unreadable = dsl.datasets.iter().filter(|(_, dataset)| dataset.read_error.is_some());
        dsl.unreadable = unreadable.map(|(&id, _)| id).collect();
        Ok(dsl)
    }

    /// Returns the next level.
    async fn load_level(&mut self, level: &[Child]) -> Result<Vec<Child>> {
        let mut seen = std::collections::BTreeSet::new();
        let is_repeated = |it: &&Child| self.dirs.contains_key(&it.id) || !seen.insert(it.id);
        if let Some(child) = level.iter().find(is_repeated) {
            damaged!("{} is listed more than once", child.place());
        }
        let reads = join_bounded(WIDTH, level.iter().map(|child| child.read(&self.mos))).await;
        let mut next = Vec::new();
        for (child, read) in level.iter().zip(reads) {
            let ((dir, head), parent) = (read.at(|| child.place())?, child.id);
            let below = dir.children.iter();
            next.extend(below.map(|(name, &id)| Child { id, parent, name: name.clone() }));
            self.origins.extend(dir.phys.origin.some().map(|origin| (origin, child.id)));
            self.datasets.extend(head.map(|head| (dir.phys.head, head)));
            self.dirs.insert(child.id, dir);
            self.pass_share(child.id, true);
        }
        Ok(next)
    }

    async fn load_snapshots(&mut self) -> Result<()> {
        let named = self.datasets.values().flat_map(|head| {
            head.snapshots.iter().map(move |(name, &snapshot)| (head, name, snapshot))
        });
        let reads = named.map(async |(head, name, id)| {
            let dir = (head.phys.dir, self.dir(head.phys.dir)?);
            let read = read_dataset(&self.mos, id, dir.0, Some((name, head))).await;
            Ok((id, read.at(|| format!("directory {} ({})", dir.0, dir.1.name))?))
        });
        let read: Result<Vec<_>> = join_bounded(WIDTH, reads).await.into_iter().collect();
        self.datasets.extend(read?);
        Ok(())
    }
}
