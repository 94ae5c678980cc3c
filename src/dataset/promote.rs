//! Promotion: a clone takes over its origin and every snapshot before that,
//! and the origin's former head becomes the clone. No block changes hands on
//! disk; only who is charged for it does.

use super::{Bucket, Contents, Dsl, Event, deadlist, name};
use crate::error::{Result, refuse};
use crate::format::dsl::DATASET_NO_PROMOTE;
use crate::format::{ObjectId, Txg};
use crate::object::Usage;
use crate::runtime;

/// A promotion that has been checked. Commits may come before it is carried out, but no command.
pub struct Promotion {
    head: ObjectId,
    origin: ObjectId,
    /// The snapshots that change hands, with their names, and the space that was born in them.
    shared: Vec<(ObjectId, String)>,
    moved: Usage,
    /// For the clone and for the former head, the blocks on the deadlists of the snapshots that it
    /// will have that were born after its new origin. The caller completes them.
    pub dead: [deadlist::Sum; 2],
}

impl Dsl {
    pub async fn plan_promotion(&self, name: &str) -> Result<Promotion> {
        let head = self.find(name)?;
        let clone = self.dataset(head)?;
        let dir = clone.phys.dir;
        let Some(origin) = self
            .origin(self.dir(dir)?)
            .filter(|_| !clone.is_snapshot() && clone.phys.flags & DATASET_NO_PROMOTE == 0)
        else {
            refuse!("cannot promote '{name}': it is not a clone");
        };
        if !matches!(clone.contents, Contents::Volume { .. }) {
            refuse!("cannot promote '{name}': it is not a volume that zublk can serve");
        }
        let branch = self.dataset(origin)?.phys.clone();
        let (old_dir, former) = (branch.dir, self.dir(branch.dir)?.phys.head);
        self.check_promoted_key(dir, old_dir)?;
        let mut shared = Vec::new();
        let mut moved = Usage::default();
        let [mut own_dead, mut former_dead] = <[deadlist::Sum; 2]>::default();
        let inherited = self.origin_txg(old_dir)?..Txg(u64::MAX);
        for id in self.snapshots(head) {
            own_dead.add(&self.mos, self.dataset(id)?, inherited.clone()).await?;
        }
        for id in self.snapshots(former) {
            runtime::yield_now().await;
            let snapshot = self.dataset(id)?;
            let snapshot_name = snapshot.snapshot_name.clone().unwrap_or_default();
            if snapshot.phys.creation_txg <= branch.creation_txg {
                name::check_growth(&self.name(id), &format!("{name}@{snapshot_name}"))?;
                if clone.snapshot_named(&snapshot_name).is_some() {
                    refuse!(
                        "cannot promote '{name}': it and its origin both have a snapshot '{snapshot_name}'; rename one"
                    );
                }
                moved += self.written(id).await?;
                shared.push((id, snapshot_name));
                own_dead.add(&self.mos, snapshot, inherited.clone()).await?;
            } else {
                former_dead.add(&self.mos, snapshot, branch.creation_txg..Txg(u64::MAX)).await?;
            }
        }
        for bookmark in self.bookmarks_in(former, ..=branch.creation_txg)? {
            let under = |head| format!("{}#{}", self.name(head), bookmark.name);
            name::check_growth(&under(former), &under(head))?;
            if self.bookmark_named(head, &bookmark.name)?.is_some() {
                refuse!(
                    "cannot promote '{name}': it and its origin both have a bookmark '{}'",
                    bookmark.name
                );
            }
        }
        Ok(Promotion { head, origin, shared, moved, dead: [own_dead, former_dead] })
    }

    pub async fn promote(&mut self, promotion: Promotion) -> Result<()> {
        let Promotion { head, origin, shared, moved, dead: [own_dead, former_dead] } = promotion;
        let (dir, branch) = (self.dataset(head)?.phys.dir, self.dataset(origin)?.phys.clone());
        let (old_dir, former) = (branch.dir, self.dir(branch.dir)?.phys.head);
        self.check_transfer(old_dir, dir, moved.used as u64)?;

        let first = self.snapshots(head).first().copied().unwrap_or(head);
        let unique = deadlist::usage_under(
            &self.mos,
            self.dataset(first)?.phys.deadlist,
            branch.previous_txg..,
        )
        .await?;
        let phys = &mut self.dataset_mut(origin)?.phys;
        (phys.next, phys.unique) = (first, unique.used as u64);
        self.swap_next_clone(origin, Some(first), Some(branch.next)).await?;
        let old_origin = self.set_origin(old_dir, origin)?;
        self.set_origin(dir, old_origin)?;
        self.swap_clone(old_dir, Some(head), None).await?;
        self.swap_clone(self.dataset(old_origin)?.phys.dir, Some(former), Some(head)).await?;
        for (id, snapshot_name) in shared {
            runtime::yield_now().await;
            self.unlist_snapshot(former, &snapshot_name).await?;
            self.list_snapshot(head, &snapshot_name, id).await?;
            for clone in self.clones(id) {
                self.swap_clone(old_dir, Some(clone), None).await?;
                self.swap_clone(dir, None, Some(clone)).await?;
            }
        }
        self.move_bookmarks(former, ..=branch.creation_txg, Some(head)).await?;
        self.recount_bookmarks(head, origin).await?;
        for (dir, gained, dead) in [(dir, moved, own_dead), (old_dir, -moved, former_dead)] {
            self.drop_livelist(dir).await?;
            self.recount_snapshots(dir, gained, dead.total).await?;
        }
        self.promote_key(dir, old_dir).await?;
        self.events.push(Event::Promoted { head, former });
        Ok(())
    }

    /// Recomputes the SNAP bucket: the blocks born after the directory's origin that are on the
    /// deadlists of its snapshots, which are `dead`, and of its head.
    async fn recount_snapshots(
        &mut self,
        dir: ObjectId,
        gained: Usage,
        mut dead: Usage,
    ) -> Result<()> {
        let list = self.dataset(self.dir(dir)?.phys.head)?.phys.deadlist;
        dead += deadlist::usage_under(&self.mos, list, self.origin_txg(dir)?..).await?;
        let breakdown = &mut self.dir_mut(dir)?.phys.breakdown;
        let total =
            breakdown[Bucket::Head as usize].saturating_add(breakdown[Bucket::Snapshots as usize]);
        breakdown[Bucket::Head as usize] =
            total.saturating_add_signed(gained.used).saturating_sub(dead.used as u64);
        breakdown[Bucket::Snapshots as usize] = dead.used as u64;
        self.charge(dir, Bucket::Head, Usage { used: 0, ..gained })
    }
}
