//! The datasets of a receive, from its beginning to its snapshot.
//!
//! A stream goes into a *partial* dataset, which is marked inconsistent and is not served. That is
//! the destination itself if it is new. Otherwise it is a hidden clone of the snapshot that the
//! stream starts from, and it trades contents with the destination at the end.
//!
//! Invariant: an existing destination changes only in the txg that takes the new snapshot, so a
//! receive that fails or is cut off leaves it as it was.

use super::encryption::Arriving;
use super::{Bucket, Contents, Dsl, Event, Scope, deadlist, name};
use crate::error::{Context, Result, refuse};
use crate::format::ObjectId;
use crate::format::dsl::{DATASET_CASE_INSENSITIVE, DATASET_INCONSISTENT};
use crate::format::feature::Feature;
use crate::format::key::DslKey;
use crate::format::objset::ObjsetKind;
use crate::format::stream::{Begin, Position, flag};
use crate::object::zap::Value;
use crate::object::{Objects, Writer};
use crate::units::format_size;

/// The name of the hidden clone.
pub(super) const HIDDEN: &str = "%recv";

/// Where one snapshot of a stream is to go.
#[derive(Clone)]
pub struct Destination {
    pub head: String,
    /// What follows the `@`.
    pub snapshot: String,
    /// The snapshot to make a clone of, if the user named one.
    pub origin: Option<String>,
    /// Whether to drop what the head has written since the stream's start, and later snapshots.
    pub force: bool,
    pub is_resumable: bool,
    pub make_parents: bool,
    pub encryption: Arriving,
}

/// How a receive begins.
#[derive(Clone, Copy)]
pub enum Start {
    New { origin: ObjectId },
    Existing { head: ObjectId, base: ObjectId },
    Resumed { partial: ObjectId },
}

/// A receive's end, once it has been checked.
pub struct Finish {
    partial: ObjectId,
    /// The partial dataset itself, if that is new.
    pub head: ObjectId,
    /// The head's snapshots that are newer than the stream's start.
    pub later: Vec<ObjectId>,
    /// The stream's start, if its destroy has been waiting for the partial dataset alone.
    pub deferred: Option<ObjectId>,
}

impl Dsl {
    /// Whether the destination has the stream's snapshot already.
    pub fn has_arrived(&self, begin: &Begin, to: &Destination) -> bool {
        let found = self.lookup(&format!("{}@{}", to.head, to.snapshot));
        found.and_then(|id| self.datasets.get(&id)).is_some_and(|it| it.phys.guid == begin.to)
    }

    /// `resumed` is where a resumed stream begins.
    pub async fn plan_receive(
        &self,
        begin: &Begin,
        resumed: Option<Position>,
        to: &Destination,
    ) -> Result<Start> {
        name::check(&format!("{}@{}", to.head, to.snapshot))?;
        if to.is_resumable {
            self.mos.features.require(Feature::ExtensibleDataset)?;
        }
        let start = match (self.lookup(&to.head), resumed) {
            (Some(head), Some(position)) => self.plan_resume(head, begin, position, to).await?,
            (Some(head), None) => self.plan_existing(head, begin, to).await?,
            (None, None) => self.plan_new(begin, to)?,
            (None, Some(_)) => refuse!("destination '{}' does not exist", to.head),
        };
        let (Start::New { origin: base }
        | Start::Existing { base, .. }
        | Start::Resumed { partial: base }) = start;
        let (dataset, name) = (self.dataset(base)?, self.name(base));

        if let Some(error) = &dataset.read_error {
            refuse!("'{name}' cannot be read: {error}");
        }
        match &dataset.contents {
            _ if base == self.empty_origin()? => {}
            _ if dataset.is_volume() != (begin.kind == ObjsetKind::Volume) => {
                refuse!("of '{name}' and the stream, one is a volume and the other is not")
            }
            Contents::Unservable { reason, .. } if resumed.is_none() => {
                refuse!("'{name}' cannot be changed, because {reason}")
            }
            _ => {}
        }
        self.check_arriving(start, begin, to).await?;
        Ok(start)
    }

    fn plan_new(&self, begin: &Begin, to: &Destination) -> Result<Start> {
        let origin = match (&to.origin, begin.from) {
            (Some(name), from) => {
                let id = self.find(name)?;
                let origin = self.dataset(id)?;
                if !origin.is_snapshot() || from.is_some_and(|guid| guid != origin.phys.guid) {
                    refuse!("'{name}' is not the snapshot that the stream starts from");
                }
                if from.is_none() && begin.flags & flag::FREE_RECORDS == 0 {
                    refuse!("the stream does not name its holes, so it cannot become a clone");
                }
                id
            }
            (None, None) => self.empty_origin()?,
            (None, Some(guid)) if begin.flags & flag::CLONE != 0 => {
                let mut heads = self.heads_around(&to.head);
                match heads.find_map(|head| self.snapshot_with_guid(head, guid)) {
                    Some(origin) => origin,
                    None => refuse!("local origin for clone {} does not exist", to.head),
                }
            }
            (None, Some(_)) => refuse!("destination '{}' does not exist", to.head),
        };
        let parent = to.head.rsplit_once('/').map_or("", |(parent, _)| parent);
        if !to.make_parents && self.find_dir(parent).is_none() {
            refuse!("the parent of '{}' does not exist", to.head);
        }
        if self.available(self.plan_path(&to.head, to.make_parents)?.0) == 0 {
            refuse!("out of space");
        }
        Ok(Start::New { origin })
    }

    async fn plan_existing(
        &self,
        head: ObjectId,
        begin: &Begin,
        to: &Destination,
    ) -> Result<Start> {
        let (dataset, dir, name) = (self.dataset(head)?, self.dir_of(head)?, &to.head);
        match self.partial_of(head) {
            Some(partial) if self.is_pinned(partial) => {
                refuse!("dataset is busy: '{name}' is in use by another receive or a send")
            }
            Some(_) => refuse!(
                "destination {name} contains partially-complete state from \"zfs receive -s\"; \
                 resume it, or drop it with 'zublk vol receive -A {name}'"
            ),
            None => {}
        }

        // OpenZFS cannot open a pool that has a name over the limit, hidden or not.
        name::check_growth("", &format!("{name}/{HIDDEN}"))?;
        let base = match begin.from {
            _ if to.origin.is_some() => refuse!("destination '{name}' exists, and is not cloned"),
            Some(guid) => match self.snapshot_with_guid(head, guid) {
                None if begin.flags & flag::CLONE != 0 => refuse!("destination '{name}' exists"),
                None => refuse!("most recent snapshot of {name} does not match incremental source"),
                Some(from) if to.force => from,
                Some(from) => {
                    self.check_unmodified(head, from).await?;
                    // Any snapshots in between have the same contents.
                    dataset.phys.previous
                }
            },
            None if !to.force => {
                refuse!("destination '{name}' exists; must specify -F to overwrite it")
            }
            None => {
                if let Some(snapshot) = dataset.snapshots.keys().next() {
                    refuse!(
                        "destination has snapshots (eg. {name}@{snapshot}); must destroy them to \
                         overwrite it"
                    );
                }
                if self.origin(dir).is_some() {
                    refuse!("destination '{name}' is a clone; must destroy it to overwrite it");
                }
                self.empty_origin()?
            }
        };
        self.plan_replacement(head, base, begin, to).await?;
        Ok(Start::Existing { head, base })
    }

    async fn plan_resume(
        &self,
        head: ObjectId,
        begin: &Begin,
        position: Position,
        to: &Destination,
    ) -> Result<Start> {
        let partial = self.partial_of(head);
        let Some((partial, token)) = partial.and_then(|id| Some((id, self.resume_token(id)?)))
        else {
            refuse!("'{}' does not have any resumable receive state", to.head);
        };
        if self.is_pinned(partial) {
            refuse!("dataset is busy: '{}' is in use by another receive or a send", to.head);
        }
        if (token.to, token.from) != (begin.to, begin.from) || position > token.position {
            refuse!(
                "the stream does not go on where the receive into '{}' stopped; make it from the \
                 present receive_resume_token",
                to.head
            );
        }
        if partial != head && begin.from.is_none() && !to.force {
            refuse!("destination '{}' exists; must specify -F to overwrite it", to.head);
        }
        self.plan_finish(partial, begin, to).await?;
        Ok(Start::Resumed { partial })
    }

    async fn check_unmodified(&self, head: ObjectId, snapshot: ObjectId) -> Result<()> {
        let (root, then) = (self.dataset(head)?.phys.root, &self.dataset(snapshot)?.phys);
        let open = |root| Objects::open(self.mos.store.clone(), root);
        // A change to the log's header alone does not count.
        if root.birth() > then.creation_txg
            && open(root).await?.phys.meta_dnode != open(then.root).await?.phys.meta_dnode
        {
            refuse!(
                "destination {} has been modified since most recent snapshot; -F drops the changes",
                self.name(head)
            );
        }
        Ok(())
    }

    /// Checks that a head may take the contents of a clone of `base`. Returns the snapshots that
    /// must go first.
    async fn plan_replacement(
        &self,
        head: ObjectId,
        base: ObjectId,
        begin: &Begin,
        to: &Destination,
    ) -> Result<Vec<ObjectId>> {
        let (dataset, dir, name) = (self.dataset(head)?, self.dir_of(head)?, self.name(head));
        let after = self.dataset(base)?.phys.creation_txg + 1;
        let later = self.snapshots_back_to(dataset.phys.previous, after);
        let first = later.first().map_or(Ok(dataset), |&id| self.dataset(id))?;
        if first.phys.previous != base || later.contains(&dir.phys.origin) {
            refuse!("most recent snapshot of {name} does not match incremental source");
        }
        if dataset.snapshot_named(&to.snapshot).is_some() {
            refuse!("cannot restore to {name}@{}: destination already exists", to.snapshot);
        }
        if begin.kind == ObjsetKind::Volume
            && (dataset.phys.dir == self.root || dir.children.keys().any(|it| it != HIDDEN))
        {
            refuse!("destination '{name}' is the pool or has children, so it cannot be a volume");
        }
        if let Some(error) = dataset.read_error.as_ref().filter(|_| dataset.is_unread()) {
            refuse!("'{name}' cannot be read: {error}");
        }
        if self.is_pinned(head) {
            refuse!("dataset is busy");
        }
        let mut bookmarks = self.bookmarks_in(head, after..)?.peekable();
        if !to.force {
            if !later.is_empty() || bookmarks.peek().is_some() {
                refuse!(
                    "destination {name} has snapshots or bookmarks that are newer than the \
                     incremental source; -F destroys them"
                );
            }
            self.check_unmodified(head, base).await?;
        }
        if bookmarks.any(|bookmark| bookmark.phys.is_redaction()) {
            refuse!("a later bookmark of '{name}' uses the feature redaction_bookmarks");
        }
        if let Some(&clone) =
            later.iter().flat_map(|&id| self.clones(id)).collect::<Vec<_>>().first()
        {
            refuse!(
                "a later snapshot of '{name}' has the clone '{}'; destroy that clone first",
                self.name(clone)
            );
        }
        self.order_destruction(&name, later, Scope::Alone).await
    }

    /// Returns the partial dataset.
    pub async fn begin_receive(
        &mut self,
        writer: &mut Writer,
        start: Start,
        begin: &Begin,
        to: &Destination,
    ) -> Result<ObjectId> {
        let (dir, base) = match start {
            Start::Resumed { partial } => return Ok(partial),
            Start::Existing { head, base } => {
                (self.create_dir(self.dataset(head)?.phys.dir, HIDDEN).await?, base)
            }
            Start::New { origin } => {
                let (parent, levels) = self.plan_path(&to.head, to.make_parents)?;
                let (last, above) = levels.split_last().unwrap_or((&"", &[]));
                let parent = self.create_parents(writer, parent, above).await?;
                (self.create_dir(parent, last).await?, origin)
            }
        };
        let id = self.create_head(dir, Some(base), writer.txg).await?;
        self.encrypt_partial(id, start, &to.encryption).await?;
        let partial = self.dataset_mut(id)?;
        partial.phys.flags |= DATASET_INCONSISTENT;
        if begin.flags & flag::CASE_INSENSITIVE != 0 {
            partial.phys.flags |= DATASET_CASE_INSENSITIVE;
        }
        partial.contents = match (begin.kind, &partial.contents) {
            (_, &Contents::Volume { block_size, .. }) => Contents::partly_received(block_size),
            (ObjsetKind::Volume, _) => Contents::partly_received(0),
            _ => Contents::Filesystem,
        };
        if partial.phys.root.is_hole() {
            let mut objects = Objects::new(writer.store.clone(), begin.kind);
            if let Some(raw) = &to.encryption.raw {
                objects.phys.meta_dnode = raw.meta.clone();
            }
            self.write_objset(writer, id, objects, async |_, _, _| Ok(())).await?;
        } else {
            self.forget_log(writer, id).await?;
        }
        if to.is_resumable {
            self.make_resumable(id, begin).await?;
        }
        Ok(id)
    }

    /// The head that a partial dataset is for.
    pub fn head_of_partial(&self, partial: ObjectId) -> Result<ObjectId> {
        let dir = self.dir_of(partial)?;
        Ok(if dir.name == HIDDEN { self.dir(dir.phys.parent)?.phys.head } else { partial })
    }

    pub async fn plan_finish(
        &self,
        partial: ObjectId,
        begin: &Begin,
        to: &Destination,
    ) -> Result<Finish> {
        let (head, phys) = (self.head_of_partial(partial)?, &self.dataset(partial)?.phys);
        // It may have been renamed meanwhile.
        name::check(&format!("{}@{}", self.name(head), to.snapshot))?;
        if head != partial {
            let later = self.plan_replacement(head, phys.previous, begin, to).await?;
            let base = self.dataset(phys.previous)?;
            let is_due = base.is_deferred() && base.holds == 0 && base.clone_count() == 1;
            return Ok(Finish { partial, head, later, deferred: is_due.then_some(phys.previous) });
        }
        let needed = phys.unique.min(self.refreservation(phys.dir));
        if needed > self.available(phys.dir) {
            refuse!(
                "out of space: keeping its refreservation beside the snapshot takes {}; \
                 -x refreservation makes a thin volume",
                format_size(needed)
            );
        }
        Ok(Finish { partial, head, later: Vec::new(), deferred: None })
    }

    /// Returns the new snapshot. The partial dataset must be complete, and the logs gone.
    pub async fn finish_receive(
        &mut self,
        writer: &mut Writer,
        Finish { partial, head, later, .. }: Finish,
        begin: &Begin,
        name: &str,
    ) -> Result<ObjectId> {
        for id in later {
            self.destroy(id).await?;
            crate::runtime::yield_now().await;
        }
        if head != partial {
            self.trade_contents(head, partial).await.at(|| self.name(head))?;
        }
        self.dataset_mut(head)?.phys.flags &= !DATASET_INCONSISTENT;
        self.forget_resume_state(head).await?;
        let id = self.take_snapshot(head, name, writer.txg).await?;
        let snapshot = &mut self.dataset_mut(id)?.phys;
        (snapshot.guid, snapshot.creation_time) = (begin.to, begin.creation_time);
        if head != partial {
            self.destroy(partial).await?;
            // A job that has yet to visit the received blocks now finds them in the snapshot.
            for event in &mut self.events {
                match event {
                    Event::Destroyed { dataset, next } if *dataset == partial => *next = Some(id),
                    _ => {}
                }
            }
        }
        Ok(id)
    }

    /// Swaps the blocks of two heads that follow the same snapshot, and what they are charged.
    async fn trade_contents(&mut self, head: ObjectId, clone: ObjectId) -> Result<()> {
        let (old, new) = (self.dataset(head)?.phys.clone(), self.dataset(clone)?.phys.clone());
        self.unmark(head).await?;
        self.move_bookmarks(head, old.previous_txg + 1.., None).await?;
        let gained = self.written(clone).await? - self.written(head).await?;
        let own = self.origin_txg(old.dir)?..;
        let shelved = deadlist::usage_under(&self.mos, new.deadlist, own.clone()).await?
            - deadlist::usage_under(&self.mos, old.deadlist, own).await?;
        for (id, from) in [(head, &new), (clone, &old)] {
            let phys = &mut self.dataset_mut(id)?.phys;
            (phys.root, phys.deadlist, phys.unique) = (from.root, from.deadlist, from.unique);
            (phys.referenced, phys.compressed, phys.uncompressed) =
                (from.referenced, from.compressed, from.uncompressed);
            let dir = phys.dir;
            self.drop_livelist(dir).await?;
        }
        let contents = self.dataset(clone)?.contents.clone();
        let dataset = self.dataset_mut(head)?;
        (dataset.contents, dataset.read_error) = (contents, None);
        self.copy_features(head, Some(clone)).await?;
        self.drop_remap_deadlist(head).await?;
        if let Some(list) = self.dataset(clone)?.object_field(DslKey::RemapDeadlist) {
            self.set_field(clone, DslKey::RemapDeadlist, None).await?;
            self.set_field(head, DslKey::RemapDeadlist, Some(Value::word(list.0))).await?;
        }
        self.charge(new.dir, Bucket::Head, -gained)?;
        self.charge(old.dir, Bucket::Head, gained)?;
        self.move_to_snapshots(old.dir, shelved.used)?;
        let base = self.dataset(old.previous)?.phys.clone();
        if base.next == head {
            let unique =
                deadlist::usage_under(&self.mos, new.deadlist, base.previous_txg..).await?;
            self.dataset_mut(old.previous)?.phys.unique = unique.used as u64;
            self.recount_bookmarks(head, old.previous).await?;
        }
        self.rebalance(old.dir)
    }
}
