//! Destroying snapshots and heads. Their blocks are only queued here; `reclaim` frees them.
//!
//! Destroying snapshot S, between P and N, frees the blocks on N's deadlist
//! that were born after P. S's own deadlist then becomes part of N's, and S's
//! txg stops being a key in the deadlists that later snapshots will be given.

use std::collections::{BTreeMap, BTreeSet};

use super::{Bucket, Dsl, Event, deadlist, name};
use crate::error::{Result, refuse};
use crate::format::feature::Feature;
use crate::format::key::{DirectoryKey, DslKey, PoolPropsKey};
use crate::format::{ObjectId, Txg};
use crate::object::{DIRECTORY, Usage, bpobj};
use crate::runtime;

/// What may be destroyed besides the named dataset.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scope {
    Alone,
    /// Children and snapshots (`-r`).
    Descendants,
    /// Clones elsewhere too (`-R`).
    Dependents,
}

impl Dsl {
    /// The snapshots of a head that a list such as `a,c%f` names.
    fn select_snapshots(&self, head: ObjectId, list: &str) -> Result<Vec<ObjectId>> {
        let head = self.dataset(head)?;
        let latest =
            self.datasets.get(&head.phys.previous).filter(|it| it.phys.dir == head.phys.dir);
        let select = |part: &str| {
            let (first, last) = part.split_once('%').unwrap_or((part, part));
            let is_open = |end: &str| end.is_empty() && part.contains('%');
            let txg =
                |name| Some(self.datasets.get(&head.snapshot_named(name)?)?.phys.creation_txg);
            let start = if is_open(first) { Txg(0) } else { txg(first)? };
            let last = match is_open(last) {
                true => latest.map(|_| head.phys.previous),
                false => head.snapshot_named(last),
            };
            Some(self.snapshots_back_to(last?, start))
        };
        Ok(list.split(',').filter_map(select).flatten().collect())
    }

    /// What destroying `name` takes with it, in the order in which it must go.
    pub async fn plan_destroy(&self, name: &str, scope: Scope) -> Result<Vec<ObjectId>> {
        let (path, list) = name::split(name);
        // Destroying this hidden child aborts a receive into an existing dataset.
        let receive = path.ends_with("/%recv").then(|| self.lookup(path)).flatten();
        let head = receive.map_or_else(|| self.find(path), Ok)?;
        let dir = self.dataset(head)?.phys.dir;
        let Some(list) = list else {
            if dir != self.root {
                return self.order_destruction(name, vec![head], scope).await;
            }
            if scope == Scope::Alone {
                refuse!(
                    "cannot destroy '{name}': it is the pool; use 'zublk pool destroy', or -r for all that is in it"
                );
            }
            let children = self
                .dir(dir)?
                .children
                .values()
                .filter_map(|&child| self.dirs.get(&child))
                .filter(|child| !child.is_hidden());
            return self
                .order_destruction(
                    name,
                    children.map(|child| child.phys.head).chain(self.snapshots(head)).collect(),
                    scope,
                )
                .await;
        };
        self.order_destruction(name, self.select_below(name, dir, list, scope)?, scope).await
    }

    /// The snapshots that a list names in a directory, and with a wider scope below it.
    fn select_below(
        &self,
        name: &str,
        dir: ObjectId,
        list: &str,
        scope: Scope,
    ) -> Result<Vec<ObjectId>> {
        let mut targets = Vec::new();
        for dir in if scope == Scope::Alone { vec![dir] } else { self.subtree(dir) } {
            if !self.dir(dir)?.is_hidden() {
                targets.extend(self.select_snapshots(self.dir(dir)?.phys.head, list)?);
            }
        }
        if targets.is_empty() {
            refuse!("cannot destroy '{}': no such snapshot", name.escape_debug());
        }
        Ok(targets)
    }

    /// For `destroy -d`: what goes now, in order, and the snapshots that a hold or a clone keeps.
    pub async fn plan_deferred(
        &self,
        name: &str,
        scope: Scope,
    ) -> Result<(Vec<ObjectId>, Vec<ObjectId>)> {
        let (path, Some(list)) = name::split(name) else {
            refuse!("only a snapshot's destroy can be deferred");
        };
        let dir = self.dataset(self.find(path)?)?.phys.dir;
        let (mut now, mut later) = (Vec::new(), Vec::new());
        for id in self.select_below(name, dir, list, scope)? {
            let (snapshot, takes_clones) = (self.dataset(id)?, scope == Scope::Dependents);
            if snapshot.holds == 0 && (takes_clones || snapshot.clone_count() == 0) {
                now.push(id);
                continue;
            }
            self.check_unused(id)?;
            later.push(id);
            now.extend(if takes_clones { self.clones(id) } else { Vec::new() });
        }
        Ok((self.order_destruction(name, now, scope).await?, later))
    }

    /// What cannot outlive a dataset: a snapshot's clones, or a head's children and snapshots.
    fn dependents(&self, id: ObjectId) -> Result<Vec<ObjectId>> {
        if self.dataset(id)?.is_snapshot() {
            return Ok(self.clones(id));
        }
        let children =
            self.dir_of(id)?.children.values().map(|&child| Ok(self.dir(child)?.phys.head));
        children.chain(self.snapshots(id).into_iter().rev().map(Ok)).collect()
    }

    pub(super) async fn order_destruction(
        &self,
        name: &str,
        targets: Vec<ObjectId>,
        scope: Scope,
    ) -> Result<Vec<ObjectId>> {
        let (mut order, mut entered, mut done) = (Vec::new(), BTreeSet::new(), BTreeSet::new());
        let mut stack: Vec<_> = targets.iter().rev().map(|&id| (id, false)).collect();
        while let Some((id, is_ready)) = stack.pop() {
            if is_ready {
                done.insert(id);
                order.push(id);
            } else if entered.insert(id) {
                stack.push((id, true));
                stack.extend(
                    self.dependents(id)?.into_iter().rev().map(|dependent| (dependent, false)),
                );
            } else if !done.contains(&id) {
                refuse!(
                    "cannot destroy '{name}': '{}' depends on itself; rename or promote its clones first",
                    self.name(id)
                );
            }
        }
        let (mut inside, targets) = (BTreeSet::new(), BTreeSet::from_iter(targets));
        for &id in &targets {
            let dataset = self.dataset(id)?;
            inside.extend(if dataset.is_snapshot() {
                Vec::new()
            } else {
                self.subtree(dataset.phys.dir)
            });
        }
        // A receive in progress is destroyed with its dataset, even without -r.
        let goes_along = |id| {
            self.dir_of(id).is_ok_and(|dir| dir.is_hidden() && inside.contains(&dir.phys.parent))
        };
        let extra: Vec<_> =
            order.iter().copied().filter(|&id| !targets.contains(&id) && !goes_along(id)).collect();
        let (below, clones): (Vec<_>, Vec<_>) = extra
            .into_iter()
            .partition(|&id| self.dataset(id).is_ok_and(|it| inside.contains(&it.phys.dir)));
        let obstacles = [
            (Scope::Descendants, below, "children; -r"),
            (Scope::Dependents, clones, "dependent clones; -R"),
        ];
        if let Some((_, ids, why)) =
            obstacles.into_iter().find(|(needed, ids, _)| !ids.is_empty() && scope < *needed)
        {
            let kind = match self.find(name).and_then(|id| self.dataset(id)) {
                Ok(dataset) if !dataset.is_snapshot() && dataset.is_volume() => "volume",
                _ if name.contains('@') => "snapshot",
                _ => "file system",
            };
            let names = self.names_in_order(ids);
            refuse!(
                "cannot destroy '{name}': the {kind} has {why} destroys these too:\n{}",
                names.join("\n")
            );
        }
        order.extend(self.deferred_origins(&done)?);
        for some in order.chunks(256) {
            some.iter().try_for_each(|&id| self.check_destroyable(id))?;
            runtime::yield_now().await;
        }
        Ok(order)
    }

    /// For the user: each dataset's snapshots oldest first, though they are destroyed newest first.
    pub fn names_in_order(&self, mut ids: Vec<ObjectId>) -> Vec<String> {
        let snapshot =
            |id: &_| self.datasets.get(id).filter(|it| it.is_snapshot()).map(|it| &it.phys);
        let dir = |id: &_| snapshot(id).map(|phys| phys.dir);
        for run in ids.chunk_by_mut(|one, next| dir(one).is_some() && dir(one) == dir(next)) {
            run.sort_by_key(|id| snapshot(id).map(|phys| phys.creation_txg));
        }
        ids.into_iter().map(|id| self.name(id)).collect()
    }

    /// The other snapshots that go with `doomed`, because only those clones have kept them.
    fn deferred_origins(&self, doomed: &BTreeSet<ObjectId>) -> Result<Vec<ObjectId>> {
        let mut lost_clones = BTreeMap::<_, u64>::new();
        for &id in doomed {
            if !self.dataset(id)?.is_snapshot() {
                *lost_clones.entry(self.dir_of(id)?.phys.origin).or_default() += 1;
            }
        }
        lost_clones.retain(|id, lost| {
            let origin = self.datasets.get(id).filter(|_| !doomed.contains(id));
            origin.is_some_and(|it| it.is_deferred() && it.holds == 0 && it.clone_count() == *lost)
        });
        Ok(lost_clones.into_keys().collect())
    }

    fn check_destroyable(&self, id: ObjectId) -> Result<()> {
        if self.dataset(id)?.holds > 0 {
            let name = self.name(id);
            refuse!(
                "cannot destroy '{name}': dataset is busy: it is held; 'zublk vol holds {name}' lists the tags to release"
            );
        }
        self.check_unused(id)
    }

    /// Refuses what cannot be destroyed even without holds and dependents.
    pub(super) fn check_unused(&self, id: ObjectId) -> Result<()> {
        let name = self.name(id);
        if self.is_pinned(id) {
            refuse!("cannot destroy '{name}': dataset is busy");
        }
        if self.may_have_redaction(id)? {
            refuse!(
                "cannot destroy '{name}': a bookmark of it uses the feature redaction_bookmarks"
            );
        }
        Ok(())
    }

    /// About what destroying these would free.
    pub async fn reclaimable(&self, to_destroy: &[ObjectId]) -> Result<deadlist::Sum> {
        let mut doomed = Vec::new();
        for &id in to_destroy {
            doomed.push((id, self.dataset(id)?));
        }
        doomed.sort_by_key(|(_, dataset)| dataset.phys.creation_txg);
        let (all, mut sum) = (BTreeSet::from_iter(to_destroy), deadlist::Sum::default());
        // For each snapshot, the txg of the latest one before it that stays.
        let mut kept = BTreeMap::new();
        for (id, dataset) in doomed {
            let (phys, dir) = (&dataset.phys, &self.dir(dataset.phys.dir)?.phys);
            if !dataset.is_snapshot() {
                for bucket in [Bucket::Head, Bucket::Snapshots] {
                    sum.total += Usage::new(dir.breakdown[bucket as usize], 0, 0);
                }
            } else if !all.contains(&dir.head) {
                let txg = kept.get(&phys.previous).copied().unwrap_or(phys.previous_txg);
                kept.insert(id, txg);
                sum.add(&self.mos, self.dataset(phys.next)?, txg..Txg(u64::MAX)).await?;
            }
        }
        Ok(sum)
    }

    /// Destroys a dataset that nothing depends on, and returns the bytes that this will free. A
    /// head's log must be gone already.
    pub async fn destroy(&mut self, id: ObjectId) -> Result<u64> {
        let dataset = self.dataset(id)?;
        if dataset.is_snapshot() {
            return self.destroy_snapshot(id).await;
        }
        let origin = dataset.phys.previous;
        let freed = self.destroy_head(id).await?;
        Ok(freed.saturating_add(self.destroy_if_due(origin).await?))
    }

    /// Carries out a deferred destroy once nothing keeps the snapshot.
    pub(super) async fn destroy_if_due(&mut self, id: ObjectId) -> Result<u64> {
        let deferred = self.datasets.get(&id).filter(|it| it.is_deferred() && !self.is_pinned(id));
        match deferred.is_some_and(|it| it.holds == 0 && it.clone_count() == 0) {
            true => self.destroy_snapshot(id).await,
            false => Ok(0),
        }
    }

    async fn destroy_snapshot(&mut self, id: ObjectId) -> Result<u64> {
        let snapshot = self.dataset(id)?.clone();
        let phys = &snapshot.phys;
        let head = self.dir(phys.dir)?.phys.head;
        let keeps_key = self.outlive_snapshot(head, id).await?;
        let next = self.dataset(phys.next)?.phys.clone();
        if let Some(previous) =
            self.datasets.get(&phys.previous).filter(|previous| previous.phys.next == id)
        {
            let gained = deadlist::usage_under(
                &self.mos,
                next.deadlist,
                previous.phys.previous_txg..phys.previous_txg,
            )
            .await?;
            let unique = &mut self.dataset_mut(phys.previous)?.phys.unique;
            *unique = unique.saturating_add_signed(gained.used);
        }
        self.succeed(phys.previous, id, Some(phys.next)).await?;
        let follower = &mut self.dataset_mut(phys.next)?.phys;
        (follower.previous, follower.previous_txg) = (phys.previous, phys.previous_txg);

        let free_list = self.mos.need_object(DIRECTORY, DirectoryKey::FreeBpobj).await?;
        let freed =
            deadlist::move_out(&mut self.mos, next.deadlist, phys.previous_txg, free_list).await?;
        deadlist::merge(&mut self.mos, next.deadlist, phys.deadlist).await?;
        self.pass_on_remaps(id).await?;
        let unique = if phys.next == head {
            self.written(head).await?.used as u64
        } else {
            let after = self.dataset(next.next)?.phys.deadlist;
            next.unique.saturating_add_signed(
                deadlist::usage_under(&self.mos, after, phys.previous_txg..phys.creation_txg)
                    .await?
                    .used,
            )
        };
        self.dataset_mut(phys.next)?.phys.unique = unique;
        if !keeps_key {
            self.remove_key(head, phys.creation_txg).await?;
        }
        self.charge(phys.dir, Bucket::Snapshots, -freed)?;
        self.charge(self.special_dir("$FREE")?, Bucket::Head, freed)?;

        self.unlist_snapshot(head, snapshot.snapshot_name.as_deref().unwrap_or_default()).await?;
        self.free_dataset(id, Some(phys.next)).await?;
        Ok(freed.used as u64)
    }

    pub(super) async fn unlist_snapshot(&mut self, head: ObjectId, name: &str) -> Result<()> {
        let head = self.dataset_mut(head)?;
        head.snapshots.remove(name);
        let (zap, dir) = (head.phys.snapshots_zap, head.phys.dir);
        self.mos.unset(zap, name).await?;
        self.count_snapshots(dir, -1).await
    }

    /// The remap deadlists follow the same rule as the others, but their blocks become obsolete, not free.
    async fn pass_on_remaps(&mut self, id: ObjectId) -> Result<()> {
        let phys = self.dataset(id)?.phys.clone();
        if let Some(list) = self.dataset(phys.next)?.object_field(DslKey::RemapDeadlist) {
            if self.mos.get_object(DIRECTORY, DirectoryKey::ObsoleteBpobj).await?.is_none() {
                let obsolete = bpobj::create(&mut self.mos).await?;
                self.mos.set_word(DIRECTORY, DirectoryKey::ObsoleteBpobj, obsolete.0).await?;
                self.mos.increment(Feature::ObsoleteCounts).await?;
            }
            let obsolete = self.mos.need_object(DIRECTORY, DirectoryKey::ObsoleteBpobj).await?;
            deadlist::move_out(&mut self.mos, list, phys.previous_txg, obsolete).await?;
        }
        if let Some(own) = self.dataset(id)?.object_field(DslKey::RemapDeadlist) {
            let list = self.remap_deadlist(phys.next).await?;
            deadlist::merge(&mut self.mos, list, own).await?;
        }
        Ok(())
    }

    /// Removes a deadlist key from a head, and from every clone that branched off after `key`.
    pub(super) async fn remove_key(&mut self, head: ObjectId, key: Txg) -> Result<()> {
        let (mut pending, mut seen) = (vec![head], BTreeSet::new());
        while let Some(head) = pending.pop() {
            let dataset = self.dataset(head)?;
            for list in [Some(dataset.phys.deadlist), dataset.object_field(DslKey::RemapDeadlist)]
                .into_iter()
                .flatten()
            {
                deadlist::remove_key(&mut self.mos, list, key).await?;
            }
            let Some(set) = self.dir_of(head)?.phys.clones.some() else { continue };
            let is_later = |clone: &ObjectId| {
                let origin_txg = self.dataset(*clone).and_then(|it| self.origin_txg(it.phys.dir));
                origin_txg.is_ok_and(|txg| txg > key)
            };
            let clones = self.mos.words_by_number(set).await?.into_values().map(ObjectId);
            let clones = clones.filter(is_later);
            pending.extend(clones.filter(|&clone| seen.insert(clone)));
        }
        Ok(())
    }

    async fn destroy_head(&mut self, id: ObjectId) -> Result<u64> {
        let phys = self.dataset(id)?.phys.clone();
        let written = self.written(id).await?;
        self.drop_livelist(phys.dir).await?;
        self.drop_bookmarks(id).await?;
        self.give_up_blocks(id, written).await?;
        self.charge(phys.dir, Bucket::Head, -written)?;
        if let Some(origin) = phys.previous.some() {
            self.succeed(origin, id, None).await?;
            self.swap_clone(self.dataset(origin)?.phys.dir, Some(id), None).await?;
            let children = &mut self.dataset_mut(origin)?.phys.children;
            *children = children.saturating_sub(1);
        }
        self.free_dataset(id, None).await?;
        self.release_key(phys.dir).await?;

        let dir = self.unlink(phys.dir).await?;
        self.count(dir.parent, DslKey::FilesystemCount, -1).await?;
        if let Some(delegations) = dir.delegation_zap.some() {
            for (_, set) in self.mos.words_by_name(delegations).await? {
                self.mos.free(ObjectId(set)).await?;
            }
        }
        for zap in [dir.children_zap, dir.props_zap, dir.clones, dir.delegation_zap]
            .into_iter()
            .filter_map(ObjectId::some)
        {
            self.mos.free(zap).await?;
        }
        self.set_origin(phys.dir, ObjectId::NONE)?;
        self.dirs.remove(&phys.dir);
        self.mos.free_zapified(phys.dir).await?;
        Ok(written.used as u64)
    }

    async fn free_dataset(&mut self, id: ObjectId, next: Option<ObjectId>) -> Result<()> {
        let phys = self.dataset(id)?.phys.clone();
        self.drop_remap_deadlist(id).await?;
        self.copy_features(id, None).await?;
        deadlist::free(&mut self.mos, phys.deadlist).await?;
        for zap in [phys.snapshots_zap, phys.next_clones, phys.props_zap, phys.userrefs_zap]
            .into_iter()
            .filter_map(ObjectId::some)
        {
            self.mos.free(zap).await?;
        }
        if let Some(properties) = self.mos.get_object(DIRECTORY, DirectoryKey::PoolProps).await?
            && self.mos.get_object(properties, PoolPropsKey::BootFs).await? == Some(id)
        {
            self.mos.unset(properties, PoolPropsKey::BootFs).await?;
        }
        self.datasets.remove(&id);
        self.backlog.note_dataset(id);
        self.events.push(Event::Destroyed { dataset: id, next });
        self.mos.free_zapified(id).await
    }
}
