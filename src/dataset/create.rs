//! Making directories, file systems, volumes and clones.

use super::encryption::{Choice, NewKey};
use super::property::{Assignment, Target};
use super::{Contents, Dataset, Dir, Dsl, deadlist, name, zvol};
use crate::error::{Result, refuse};
use crate::format::dsl::{
    DATASET_CASE_INSENSITIVE, DATASET_UNIQUE_ACCURATE, DIR_USED_BREAKDOWN, DatasetPhys, DirPhys,
};
use crate::format::key::{DirectoryKey, DslKey};
use crate::format::object_type::ObjectType;
use crate::format::objset::ObjsetKind;
use crate::format::zap::Hashing;
use crate::format::zil::ZilHeader;
use crate::format::{Guid, ObjectId, Txg, zpl};
use crate::object::zap::hex;
use crate::object::{DIRECTORY, Mos, Objects, Writer, bpobj};
use crate::runtime;
use crate::units::format_size;

/// What a new head holds at first.
#[derive(Clone, Copy)]
pub enum NewHead {
    Filesystem,
    Volume { size: u64, is_sparse: bool },
    Clone(ObjectId),
}

impl Dsl {
    /// The directories of a new pool, with an empty file system at the root.
    pub async fn format(
        mos: Mos,
        writer: &mut Writer,
        pool_name: &str,
        settings: &[(String, String)],
        key: Option<&NewKey>,
    ) -> Result<Self> {
        let mut dsl = Self::new(mos, ObjectId::NONE);
        dsl.capacity = u64::MAX;
        dsl.root = dsl.create_dir(ObjectId::NONE, pool_name).await?;
        dsl.mos.set_word(DIRECTORY, DirectoryKey::RootDataset, dsl.root.0).await?;
        for name in [DirectoryKey::FreeBpobj, DirectoryKey::SyncBplist] {
            let list = bpobj::create(&mut dsl.mos).await?;
            dsl.mos.set_word(DIRECTORY, name, list.0).await?;
        }
        for name in ["$MOS", "$FREE"] {
            dsl.create_dir(dsl.root, name).await?;
        }
        let origin_dir = dsl.create_dir(dsl.root, "$ORIGIN").await?;
        let origin_head = dsl.create_head(origin_dir, None, Txg(1)).await?;
        let origin = dsl.take_snapshot(origin_head, "$ORIGIN", Txg(1)).await?;
        let head = dsl.create_head(dsl.root, Some(origin), Txg(1)).await?;
        let (choice, settings) = Choice::take(settings)?;
        dsl.encrypt(dsl.root, choice.plan(&dsl.mos.features, None, key)?).await?;
        dsl.format_filesystem(writer, head).await?;
        for assignment in Assignment::parse_all(&dsl.mos.features, Target::Filesystem, &settings)? {
            dsl.assign(head, &assignment).await?;
        }
        Ok(dsl)
    }

    pub(super) async fn create_dir(&mut self, parent: ObjectId, name: &str) -> Result<ObjectId> {
        let id =
            self.mos.create(ObjectType::DSL_DIR, 512, (ObjectType::DSL_DIR, DirPhys::SIZE)).await?;
        let phys = DirPhys {
            creation_time: runtime::unix_time(),
            parent,
            children_zap: self.mos.create_zap(ObjectType::DSL_DIR_CHILD_MAP).await?,
            props_zap: self.mos.create_zap(ObjectType::DSL_PROPS).await?,
            flags: DIR_USED_BREAKDOWN,
            ..DirPhys::default()
        };
        self.dirs.insert(id, Dir { name: name.into(), phys, ..Dir::default() });
        self.dirty_dirs.insert(id);
        if parent != ObjectId::NONE {
            self.link(parent, name, id).await?;
        }
        if parent != ObjectId::NONE && !name.starts_with('$') {
            self.begin_counts(id).await?;
            self.count(parent, DslKey::FilesystemCount, 1).await?;
        }
        Ok(id)
    }

    pub(super) async fn link(
        &mut self,
        parent: ObjectId,
        name: &str,
        child: ObjectId,
    ) -> Result<()> {
        self.dir_mut(parent)?.children.insert(name.into(), child);
        self.pass_share(child, true);
        self.backlog.note_subtree(child);
        let zap = self.dir(parent)?.phys.children_zap;
        self.mos.set_word(zap, name, child.0).await
    }

    /// Stores a dataset under a new number, with a new identity.
    pub(super) async fn create_dataset(
        &mut self,
        mut dataset: Dataset,
        txg: Txg,
    ) -> Result<ObjectId> {
        let id = self
            .mos
            .create(ObjectType::DSL_DATASET, 512, (ObjectType::DSL_DATASET, DatasetPhys::SIZE))
            .await?;
        let phys = &mut dataset.phys;
        (phys.creation_time, phys.creation_txg) = (runtime::unix_time(), txg);
        // File system ids have 56 bits.
        (phys.guid, phys.fsid_guid) = (Guid(runtime::random()), runtime::random() >> 8);
        self.datasets.insert(id, dataset);
        self.dirty_datasets.insert(id);
        self.backlog.note_dataset(id);
        Ok(id)
    }

    /// Puts `new` in the place of `old` in a set of datasets, which is made if need be.
    pub(super) async fn swap_member(
        &mut self,
        set: ObjectId,
        kind: ObjectType,
        old: Option<ObjectId>,
        new: Option<ObjectId>,
    ) -> Result<ObjectId> {
        let set = match set.some() {
            Some(set) => set,
            None => self.mos.create_zap(kind).await?,
        };
        if let Some(old) = old {
            self.mos.unset(set, hex(old.0)).await?;
        }
        if let Some(new) = new {
            self.mos.set_word(set, hex(new.0), new.0).await?;
        }
        Ok(set)
    }

    /// A snapshot lists the oldest dataset of each of its clones.
    pub(super) async fn swap_next_clone(
        &mut self,
        origin: ObjectId,
        old: Option<ObjectId>,
        new: Option<ObjectId>,
    ) -> Result<()> {
        let set = self
            .swap_member(self.dataset(origin)?.phys.next_clones, ObjectType::NEXT_CLONES, old, new)
            .await?;
        self.dataset_mut(origin)?.phys.next_clones = set;
        Ok(())
    }

    /// A directory lists the heads that were cloned from its snapshots.
    pub(super) async fn swap_clone(
        &mut self,
        dir: ObjectId,
        old: Option<ObjectId>,
        new: Option<ObjectId>,
    ) -> Result<()> {
        let set =
            self.swap_member(self.dir(dir)?.phys.clones, ObjectType::DSL_CLONES, old, new).await?;
        self.dir_mut(dir)?.phys.clones = set;
        Ok(())
    }

    pub(super) async fn create_head(
        &mut self,
        dir: ObjectId,
        origin: Option<ObjectId>,
        txg: Txg,
    ) -> Result<ObjectId> {
        let mut head = Dataset::default();
        let mut keys = Vec::new();
        if let Some(origin) = origin {
            let Dataset { phys, contents, .. } = self.dataset(origin)?;
            let DatasetPhys { referenced, compressed, uncompressed, root, .. } = *phys;
            head.contents = contents.clone();
            head.phys = DatasetPhys {
                previous: origin,
                previous_txg: phys.creation_txg,
                flags: phys.flags & DATASET_CASE_INSENSITIVE,
                referenced,
                compressed,
                uncompressed,
                root,
                ..head.phys
            };
            keys = deadlist::keys(
                &self.mos,
                self.dataset(self.dir_of(origin)?.phys.head)?.phys.deadlist,
            )
            .await?;
            keys.retain(|&key| key < phys.creation_txg);
        }
        (head.phys.dir, head.phys.flags) = (dir, head.phys.flags | DATASET_UNIQUE_ACCURATE);
        head.phys.deadlist = deadlist::create(&mut self.mos, keys).await?;
        head.phys.snapshots_zap = self.mos.create_zap(ObjectType::DSL_DS_SNAP_MAP).await?;
        self.mos.format_zap(head.phys.snapshots_zap, Hashing::UPPERCASE).await?;
        let id = self.create_dataset(head, txg).await?;
        self.dir_mut(dir)?.phys.head = id;
        if let Some(origin) = origin {
            self.set_origin(dir, origin)?;
            self.dataset_mut(origin)?.phys.children += 1;
            self.swap_next_clone(origin, None, Some(id)).await?;
            self.swap_clone(self.dataset(origin)?.phys.dir, None, Some(id)).await?;
            self.copy_features(id, Some(origin)).await?;
            self.share_key(dir, origin).await?;
        }
        Ok(id)
    }

    async fn format_filesystem(&mut self, writer: &mut Writer, head: ObjectId) -> Result<()> {
        let mut objects = Objects::new(writer.store.clone(), ObjsetKind::Filesystem);
        objects.phys.flags = zpl::OBJSET_FLAGS;
        for object in zpl::empty_filesystem(runtime::unix_time(), writer.txg) {
            objects.create_at(
                object.id,
                object.object_type,
                512,
                (object.bonus_type, object.bonus.len()),
            );
            objects.set_bonus(object.id, &object.bonus).await?;
            objects.format_zap(object.id, 0).await?;
            for (name, value) in object.zap {
                objects.set(object.id, &*name, value).await?;
            }
        }
        self.write_objset(writer, head, objects, async |_, _, _| Ok(())).await
    }

    /// Clears the ZIL header of a head made from a snapshot, so that it does not use the snapshot's
    /// log.
    pub(super) async fn forget_log(&mut self, writer: &mut Writer, head: ObjectId) -> Result<()> {
        let mut objects =
            Objects::open(writer.store.clone(), self.dataset(head)?.phys.root).await?;
        if std::mem::take(&mut objects.phys.zil) == ZilHeader::default() {
            return Ok(());
        }
        self.write_objset(writer, head, objects, async |_, _, _| Ok(())).await
    }

    /// The directory under which `name` would go, and the levels that are missing below that.
    pub(super) fn plan_path<'a>(
        &self,
        name: &'a str,
        make_parents: bool,
    ) -> Result<(ObjectId, Vec<&'a str>)> {
        name::check(name)?;
        if name.contains('@') {
            refuse!("cannot create '{name}': '@' is only for snapshots");
        }
        if self.find_dir(name).is_some() {
            refuse!("cannot create '{name}': dataset already exists");
        }
        let mut paths = name.rmatch_indices('/').map(|(end, _)| (&name[..end], &name[end + 1..]));
        let Some((parent, rest)) =
            paths.find_map(|(path, rest)| Some((self.find_dir(path)?, rest)))
        else {
            refuse!("cannot create '{name}': it is not in this pool");
        };
        if rest.contains('/') && !make_parents {
            refuse!("cannot create '{name}': its parent does not exist; -p creates it");
        }
        let above = self.dataset(self.dir(parent)?.phys.head)?;
        if above.is_partly_received() {
            refuse!("cannot create '{name}': its parent is only partly received");
        }
        if above.is_volume() {
            refuse!("cannot create '{name}': its parent is not a file system");
        }
        // The missing levels inherit the parent's key.
        if rest.contains('/') {
            self.check_unlocked(parent)?;
        }
        Ok((parent, rest.split('/').collect()))
    }

    /// Makes a file system for each of `levels`, one in another, and gives the last directory.
    pub(super) async fn create_parents(
        &mut self,
        writer: &mut Writer,
        mut dir: ObjectId,
        levels: &[&str],
    ) -> Result<ObjectId> {
        for level in levels {
            let encryption = self.plan_encryption(dir, &Choice::default(), None)?;
            dir = self.create_dir(dir, level).await?;
            let head = self.create_head(dir, Some(self.empty_origin()?), writer.txg).await?;
            self.encrypt(dir, encryption).await?;
            self.format_filesystem(writer, head).await?;
        }
        Ok(dir)
    }

    pub(super) fn empty_origin(&self) -> Result<ObjectId> {
        Ok(self.dataset(self.dir(self.special_dir("$ORIGIN")?)?.phys.head)?.phys.previous)
    }

    pub async fn create(
        &mut self,
        writer: &mut Writer,
        name: &str,
        new_head: NewHead,
        make_parents: bool,
        settings: &[(String, String)],
        key: Option<&NewKey>,
    ) -> Result<()> {
        if make_parents && self.find(name).is_ok() && !name.contains('@') {
            return Ok(());
        }
        let (parent, levels) = self.plan_path(name, make_parents)?;
        let target = match new_head {
            NewHead::Filesystem => Target::Filesystem,
            NewHead::Volume { .. } => Target::NewVolume,
            NewHead::Clone(_) => Target::Volume,
        };
        let (choice, others) = Choice::take(settings)?;
        let encryption = match new_head {
            NewHead::Clone(_) if others.len() < settings.len() => {
                refuse!("cannot create '{name}': a clone has the encryption of its origin")
            }
            NewHead::Clone(_) => None,
            _ => self.plan_encryption(parent, &choice, key)?,
        };
        let mut assignments = Assignment::parse_all(&self.mos.features, target, &others)?;
        let is_encrypted = match new_head {
            NewHead::Clone(origin) => self.dir_of(origin)?.is_encrypted(),
            _ => encryption.is_some(),
        };
        Assignment::check_copies(&assignments, is_encrypted)?;
        let mut take = |name| {
            assignments.extract_if(.., |assignment| assignment.name == name).last()?.number()
        };
        let block_size =
            take("volblocksize").map_or(zvol::DEFAULT_BLOCK_SIZE, |size| size as usize);
        if take("volsize").is_some() {
            refuse!("cannot create '{name}': 'volsize' cannot be given as a property here");
        }
        let (origin, contents) = match new_head {
            NewHead::Filesystem => (self.empty_origin()?, Contents::Filesystem),
            NewHead::Volume { size, is_sparse } => {
                let size = size.checked_next_multiple_of(block_size as u64).unwrap_or(size);
                zvol::check_size(size, block_size)?;
                if !is_sparse
                    && assignments.iter().all(|assignment| assignment.name != "refreservation")
                {
                    assignments.push(Assignment::automatic_refreservation());
                }
                (self.empty_origin()?, Contents::Volume { size, block_size })
            }
            NewHead::Clone(origin) => match self.dataset(origin)? {
                Dataset {
                    snapshot_name: Some(_),
                    contents: contents @ Contents::Volume { .. },
                    ..
                } => (origin, contents.clone()),
                Dataset { snapshot_name: None, .. } => {
                    refuse!("cannot clone '{}': it is not a snapshot", self.name(origin))
                }
                _ => refuse!(
                    "cannot clone '{}': it is not a snapshot of a volume that zublk can serve",
                    self.name(origin)
                ),
            },
        };
        self.resolve_reservation(parent, &contents, &mut assignments);
        let reserved = assignments
            .iter()
            .filter(|assignment| assignment.name.ends_with("reservation"))
            .filter_map(Assignment::number);
        let (needed, available) = (reserved.max().unwrap_or(0), self.available(parent));
        if needed > available {
            let (needed, available) = (format_size(needed), format_size(available));
            refuse!(
                "cannot create '{name}': out of space: it would reserve {needed}, and {available} is available; -s makes a thin volume"
            );
        }
        if available == 0 && !matches!(new_head, NewHead::Clone(_)) {
            refuse!("cannot create '{name}': out of space");
        }

        let (last, above) = levels.split_last().unwrap_or((&"", &[]));
        let parent = self.create_parents(writer, parent, above).await?;
        let dir = self.create_dir(parent, last).await?;
        let head = self.create_head(dir, Some(origin), writer.txg).await?;
        self.encrypt(dir, encryption).await?;
        self.dataset_mut(head)?.contents = contents.clone();
        for assignment in &assignments {
            self.assign(head, assignment).await?;
        }
        match (new_head, contents) {
            (NewHead::Clone(_), _) => self.forget_log(writer, head).await,
            (_, Contents::Volume { size, block_size }) => {
                let objects = Objects::new(writer.store.clone(), ObjsetKind::Volume);
                self.write_objset(writer, head, objects, async |objects, _, _| {
                    zvol::format(objects, size, block_size).await
                })
                .await
            }
            _ => self.format_filesystem(writer, head).await,
        }
    }
}
