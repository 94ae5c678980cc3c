//! Points in a dataset's past, which snapshots and bookmarks name, and what was written since.

use super::deadlist::{self, Sum};
use super::{Dsl, name};
use crate::error::{Result, refuse};
use crate::format::bookmark::BookmarkPhys;
use crate::format::{Guid, ObjectId, Txg};
use crate::object::Usage;

#[derive(Clone)]
pub struct Point {
    /// The directory that has the snapshot or bookmark.
    pub dir: ObjectId,
    pub txg: Txg,
    pub guid: Guid,
    /// None for a bookmark.
    pub snapshot: Option<ObjectId>,
    pub(super) bookmark: Option<BookmarkPhys>,
}

fn usage_of([used, compressed, uncompressed]: [u64; 3]) -> Usage {
    Usage::new(used, compressed, uncompressed)
}

impl Dsl {
    /// The snapshot or bookmark that a user named.
    pub fn find_point(&self, name: &str) -> Result<Point> {
        if name.contains('#') {
            let (head, bookmark) = self.find_bookmark(name)?;
            let (dir, phys) = (self.dataset(head)?.phys.dir, bookmark.phys.clone());
            let (txg, guid) = (phys.txg(), phys.guid());
            return Ok(Point { dir, txg, guid, snapshot: None, bookmark: Some(phys) });
        }
        let id = self.find(name)?;
        let dataset = self.dataset(id)?;
        if !dataset.is_snapshot() {
            refuse!("'{name}' is neither a snapshot nor a bookmark");
        }
        let (dir, txg, guid) = (dataset.phys.dir, dataset.phys.creation_txg, dataset.phys.guid);
        Ok(Point { dir, txg, guid, snapshot: Some(id), bookmark: None })
    }

    /// Whether a point is in the past of a dataset, which includes that of its origins.
    pub fn is_before(&self, point: &Point, later: ObjectId) -> bool {
        let Some(later) = self.datasets.get(&later) else { return false };
        if later.is_snapshot() && point.txg >= later.phys.creation_txg {
            return false;
        }
        let origin_of = |dir| self.datasets.get(&self.dirs.get(&dir)?.phys.origin);
        let origins = std::iter::successors(origin_of(later.phys.dir), |it| origin_of(it.phys.dir));
        // On a damaged pool the origins may form a circle.
        let mut origins = origins.take(self.dirs.len());
        later.phys.dir == point.dir
            || origins.any(|it| it.phys.dir == point.dir && point.txg <= it.phys.creation_txg)
    }

    /// The space of the blocks that a dataset has and that were born after a point. None if the
    /// point is not in its past, or is a bookmark that has no count which holds for it.
    pub async fn written_since(&self, point: &Point, id: ObjectId) -> Result<Option<Sum>> {
        if !self.is_before(point, id) {
            return Ok(None);
        }
        // What it has, less what the point had, plus those of the point's blocks that died since.
        let mut sum = Sum::default();
        sum.total = self.referenced(id)?;
        let mut next = self.dataset(id)?;
        while next.phys.previous_txg > point.txg {
            sum.add(&self.mos, next, Txg(0)..point.txg).await?;
            let previous = self.dataset(next.phys.previous)?;
            if previous.phys.previous_txg >= next.phys.previous_txg {
                return Ok(None);
            }
            next = previous;
        }
        let counts = point.bookmark.as_ref().and_then(|it| it.referenced().zip(it.freed()));
        if next.phys.previous_txg == point.txg {
            // The snapshot is still there. A bookmark's count may be for another of its branches.
            sum.total += deadlist::usage(&self.mos, next.phys.deadlist).await?
                - self.referenced(next.phys.previous)?;
        } else if let Some((referenced, freed)) = counts.filter(|_| next.phys.dir == point.dir) {
            sum.total += usage_of(freed) - usage_of(referenced);
        } else {
            return Ok(None);
        }
        Ok(Some(sum))
    }

    /// The value of a property `written@SNAPSHOT` or `written#BOOKMARK`, where it has one. The
    /// name may be whole, or only what follows the sign.
    pub async fn written_property(&self, id: ObjectId, property: &str) -> Result<Option<Sum>> {
        let Some(signed) = name::written_since(property) else { return Ok(None) };
        let whole = match signed[1..].contains(['@', '#']) {
            true => signed[1..].into(),
            false => self.dir_name(self.dataset(id)?.phys.dir) + signed,
        };
        match self.find_point(&whole) {
            Ok(point) => self.written_since(&point, id).await,
            Err(_) => Ok(None),
        }
    }
}
