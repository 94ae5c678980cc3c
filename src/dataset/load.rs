//! Reading every directory and dataset at import.

use super::{Dataset, Dir, Dsl, Fields, name, zvol};
use crate::error::{Context, Result, damaged};
use crate::format::ObjectId;
use crate::format::dsl::{DatasetPhys, DirPhys};
use crate::format::key::DirectoryKey;
use crate::format::object_type::ObjectType;
use crate::object::{DIRECTORY, Mos, Objects};
use crate::runtime::join_bounded;

/// Datasets read at once.
const WIDTH: usize = 32;

async fn fields(mos: &Objects, zap: ObjectId) -> Result<Fields> {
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
    dir: (ObjectId, &Dir),
    snapshot: Option<(&str, &Dataset)>,
) -> Result<Dataset> {
    let phys = DatasetPhys::from_bytes(&mos.bonus(id, ObjectType::DSL_DATASET).await?);
    if phys.dir != dir.0 {
        damaged!("dataset {id} is listed in directory {}, but belongs to {}", dir.0, phys.dir);
    }
    let mut dataset = Dataset {
        snapshot_name: snapshot.map(|(name, _)| name.into()),
        properties: fields(mos, phys.props_zap).await?,
        fields: extra_fields(mos, id).await?,
        phys,
        ..Dataset::default()
    };
    if let Some(holds) = dataset.phys.userrefs_zap.some() {
        dataset.holds = mos.count(holds).await?;
    }
    if snapshot.is_none() {
        dataset.snapshots = objects_by_name(mos, dataset.phys.snapshots_zap).await?;
    }
    if snapshot.is_none_or(|(_, head)| head.is_volume()) && !dataset.phys.root.is_hole() {
        // One unreadable dataset must not keep the others from being served.
        let described = zvol::describe(mos.store.clone(), &dataset, dir.1.is_encrypted()).await;
        dataset.take_description(described);
    }
    Ok(dataset)
}

impl Dsl {
    pub async fn load(mos: Mos, pool_name: &str) -> Result<Self> {
        let root = mos.need_object(DIRECTORY, DirectoryKey::RootDataset).await?;
        let mut dsl = Self::new(mos, root);
        let mut pending = vec![(root, ObjectId::NONE, pool_name.to_owned(), 0)];
        while let Some((id, parent, name, depth)) = pending.pop() {
            let place = format!("directory {id} ({name})");
            dsl.load_dir(id, parent, name, depth).await.at(|| place)?;
            pending.extend(
                dsl.dir(id)?
                    .children
                    .iter()
                    .map(|(name, &child)| (child, id, name.clone(), depth + 1)),
            );
        }
        Ok(dsl)
    }

    async fn load_dir(
        &mut self,
        id: ObjectId,
        parent: ObjectId,
        name: String,
        depth: usize,
    ) -> Result<()> {
        let mos = &*self.mos;
        let phys = DirPhys::from_bytes(&mos.bonus(id, ObjectType::DSL_DIR).await?);
        // Names made before OpenZFS limited their depth are still bounded by their length.
        if depth > name::MAX_LENGTH / 2 {
            damaged!("it is nested more than {} deep", name::MAX_LENGTH / 2);
        }
        if self.dirs.contains_key(&id) {
            damaged!("it is listed more than once");
        }
        if phys.parent != parent {
            damaged!("it is listed under {parent}, but its recorded parent is {}", phys.parent);
        }
        let dir = Dir {
            name,
            children: objects_by_name(mos, phys.children_zap).await?,
            properties: fields(mos, phys.props_zap).await?,
            fields: extra_fields(mos, id).await?,
            phys,
        };
        if let Some(head_id) = dir.phys.head.some() {
            let head = read_dataset(mos, head_id, (id, &dir), None).await?;
            let reads = head.snapshots.iter().map(|(name, &snapshot)| {
                read_dataset(mos, snapshot, (id, &dir), Some((name, &head)))
            });
            for (&snapshot, read) in head.snapshots.values().zip(join_bounded(WIDTH, reads).await) {
                self.datasets.insert(snapshot, read?);
            }
            self.datasets.insert(head_id, head);
        }
        self.dirs.insert(id, dir);
        Ok(())
    }
}
