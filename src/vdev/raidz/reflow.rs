//! Where each sector is while a raidz is being widened, and moving it.
//!
//! Three marks move up the vdev, in this order:
//! - `next`: what is in use below it has been copied.
//! - `published`: the copies below it are durable on every member. Uberblocks carry this mark.
//! - `adopted`: every member has an uberblock with this mark. Reads go by it.
//!
//! Invariants:
//! - A write goes to each place that any mark from `adopted` to `next` has for its sectors. So the
//!   pool is whole from whichever uberblock an import finds, with any members missing.
//! - A copy overwrites no place that `adopted` reads from, nor one that I/O under an earlier mark
//!   may still use.
//! - No write or repair overlaps the range that is being copied.
//! - A row of a block is read wholly from one layout, so no two of its sectors share a member.

use std::ops::Range;
use std::sync::{Arc, Weak};

use smallvec::SmallVec;

use crate::error::{Result, damaged};
use crate::format::DiskOffset;
use crate::format::label::DATA_START;
use crate::format::parity::Geometry;
use crate::format::reflow::{Progress, SCRATCH_SIZE, SCRATCH_START};
use crate::runtime::lock::Mutex;
use crate::runtime::{Buffer, Signal, join_all};
use crate::vdev::stripes::Site;
use crate::vdev::{Leaf, Top};

/// The most sectors of one transfer that a copy may skip.
const MAX_BAD_SECTORS: usize = 8;

/// One way of dealing the sectors out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Area {
    Narrow,
    Scratch,
    Wide,
}

impl Area {
    /// `geometry` includes the new member.
    pub fn site(self, geometry: Geometry, sector: u64) -> Site {
        let children = geometry.children as u64 - u64::from(self == Self::Narrow);
        let start = if self == Self::Scratch { SCRATCH_START } else { DATA_START };
        let at = DiskOffset(start + ((sector / children) << geometry.ashift));
        Site { child: (sector % children) as usize, at }
    }
}

/// The marks that an I/O goes by, from its start to its end.
#[derive(Clone, Copy)]
pub struct Marks {
    pub adopted: Progress,
    pub next: u64,
}

impl Marks {
    /// No reflow is under way.
    pub const DONE: Self =
        Self { adopted: Progress { offset: u64::MAX, is_in_scratch: false }, next: u64::MAX };

    /// Where a row that ends at this offset is read from.
    pub fn home(self, row_end: u64) -> Area {
        match self.adopted {
            Progress { offset, .. } if row_end > offset => Area::Narrow,
            Progress { is_in_scratch: true, .. } => Area::Scratch,
            _ => Area::Wide,
        }
    }

    /// Whether the sectors at `next` are copied twice: into the scratch area, and out of it.
    pub fn uses_scratch(self) -> bool {
        self.direction() != (Area::Narrow, Area::Wide)
    }

    /// Where copies come from, and where they go.
    fn direction(self) -> (Area, Area) {
        match self.adopted {
            Progress { offset: 0, .. } => (Area::Narrow, Area::Scratch),
            Progress { is_in_scratch: true, .. } => (Area::Scratch, Area::Wide),
            _ => (Area::Narrow, Area::Wide),
        }
    }

    /// The other places of the sector at `offset`.
    pub fn shadows(self, offset: u64, home: Area) -> impl Iterator<Item = Area> {
        let is_in_scratch = self.adopted.is_in_scratch && offset < self.adopted.offset;
        let areas = [
            is_in_scratch.then_some(Area::Scratch),
            (offset < self.next).then(|| self.direction().1),
        ];
        areas.into_iter().flatten().filter(move |&area| area != home)
    }
}

#[derive(Default)]
struct State {
    adopted: Progress,
    published: Progress,
    next: u64,
    copying: Range<u64>,
    /// Each I/O under way: the range that it may write, and the mark that it goes by.
    users: Vec<(Range<u64>, Progress)>,
}

/// Every tree since the attach shares it.
#[derive(Default)]
pub struct Reflow {
    state: Mutex<State>,
    changed: Signal,
    /// The [`Node::era`](crate::vdev::Node::era) of the trees that know nothing of it.
    earlier: Weak<()>,
}

/// Keeps its marks true.
pub struct Ticket<'a> {
    reflow: &'a Reflow,
    range: Range<u64>,
    pub marks: Marks,
}

/// Keeps writes out of a range.
pub struct Copying<'a> {
    reflow: &'a Reflow,
    marks: Marks,
}

fn overlap(one: &Range<u64>, other: &Range<u64>) -> bool {
    one.start.max(other.start) < one.end.min(other.end)
}

impl State {
    fn marks(&self) -> Marks {
        Marks { adopted: self.adopted, next: self.next }
    }

    fn has_stragglers(&self) -> bool {
        self.users.iter().any(|(_, mark)| *mark != self.adopted)
    }

    fn rewind(&mut self) {
        let starts_over = self.adopted.is_in_scratch && self.published.is_in_scratch;
        self.next = if starts_over { 0 } else { self.published.offset };
    }
}

fn scratch_end(geometry: Geometry) -> u64 {
    SCRATCH_SIZE * geometry.children as u64
}

impl Reflow {
    pub fn after(earlier: &Arc<()>) -> Self {
        Self { earlier: Arc::downgrade(earlier), ..Self::default() }
    }

    /// Whether the scratch area takes enough rows for the copies to get ahead of their sources.
    /// `end` is that of the last metaslab.
    pub fn is_possible(geometry: Geometry, end: u64) -> bool {
        (geometry.children as u64) << geometry.ashift <= SCRATCH_SIZE && scratch_end(geometry) < end
    }

    /// Takes the marks from an uberblock, before any I/O.
    pub fn resume(&self, geometry: Geometry, end: u64, progress: Progress) -> Result<()> {
        let (Progress { offset, is_in_scratch }, first) = (progress, scratch_end(geometry));
        let is_in_range = match is_in_scratch {
            true => offset == first,
            false => offset == 0 || (first..=end).contains(&offset),
        };
        let is_aligned = offset.trailing_zeros() >= geometry.ashift.into();
        if !(is_in_range && is_aligned && Self::is_possible(geometry, end)) {
            damaged!("the uberblock has a raidz expansion at the impossible offset {offset:#x}");
        }
        let mut state = self.state.lock();
        (state.adopted, state.published) = (progress, progress);
        state.rewind();
        Ok(())
    }

    /// Begins an I/O that may write `range`, which is empty for a plain read.
    pub async fn enter(&self, range: Range<u64>) -> Ticket<'_> {
        let look = || {
            let mut state = self.state.lock();
            // The new metaslabs lie over the narrow places of the last sectors.
            let is_growing = state.adopted == Marks::DONE.adopted && !range.is_empty();
            if overlap(&state.copying, &range) || (is_growing && state.has_stragglers()) {
                return None;
            }
            let marks = state.marks();
            state.users.push((range.clone(), marks.adopted));
            Some(Ticket { reflow: self, range: range.clone(), marks })
        };
        self.changed.wait_for(look).await
    }

    /// Whether I/O may still go by a tree from before the attach.
    pub fn is_unknown_to_some(&self) -> bool {
        self.earlier.strong_count() > 0
    }

    /// Whether it has finished, and no I/O goes by an earlier mark.
    pub fn is_spent(&self) -> bool {
        let state = self.state.lock();
        state.adopted == Marks::DONE.adopted && !state.has_stragglers()
    }

    pub fn marks(&self) -> Marks {
        self.state.lock().marks()
    }

    pub fn published(&self) -> Progress {
        self.state.lock().published
    }

    /// What may be copied before the next mark is adopted.
    pub fn window(&self, geometry: Geometry, end: u64) -> Range<u64> {
        let marks = self.marks();
        if marks.uses_scratch() {
            return marks.next..scratch_end(geometry);
        }
        // The copies have gained a sector in each row. A row that straddles the mark is still read
        // from its narrow place, so they stop a row short of that.
        let (adopted, narrow) =
            (marks.adopted.offset >> geometry.ashift, geometry.children as u64 - 1);
        marks.next..end.min((adopted + adopted / narrow - narrow) << geometry.ashift)
    }

    /// Waits until `range`, which starts at `next`, can be copied.
    pub async fn lock(&self, range: Range<u64>) -> Copying<'_> {
        self.state.lock().copying = range.clone();
        let copying = Copying { reflow: self, marks: self.marks() };
        let is_clear = || {
            let state = self.state.lock();
            !state.has_stragglers() && !state.users.iter().any(|(used, _)| overlap(used, &range))
        };
        self.changed.wait_until(is_clear).await;
        copying
    }

    /// Call it once the copies so far are durable. Returns whether the mark has moved: the scratch
    /// area is published whole or not at all.
    pub fn publish(&self, geometry: Geometry) -> bool {
        let mut state = self.state.lock();
        let is_in_scratch = state.marks().direction().1 == Area::Scratch;
        let mark = Progress { offset: state.next, is_in_scratch };
        mark.offset >= scratch_end(geometry)
            && std::mem::replace(&mut state.published, mark) != mark
    }

    /// Call it once every member has an uberblock with this mark.
    pub fn adopt(&self, progress: Progress) {
        let mut state = self.state.lock();
        if std::mem::replace(&mut state.adopted, progress) != progress && progress.is_in_scratch {
            state.rewind();
        }
    }

    /// Forgets the copies that are not published, since a member may have lost them.
    pub fn rewind(&self) {
        self.state.lock().rewind();
    }

    /// Call it once a committed config says that the expansion has ended.
    pub fn finish(&self) {
        let mut state = self.state.lock();
        (state.adopted, state.next) = (Marks::DONE.adopted, Marks::DONE.next);
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        let (own, mut state) = ((self.range.clone(), self.marks.adopted), self.reflow.state.lock());
        if let Some(index) = state.users.iter().position(|user| *user == own) {
            state.users.swap_remove(index);
        }
        drop(state);
        self.reflow.changed.notify();
    }
}

/// A run of sectors in one area: a buffer for each child that has any of them.
struct Dealt {
    children: u64,
    ashift: u8,
    stretches: SmallVec<[(Site, Buffer); 8]>,
}

impl Dealt {
    fn new(area: Area, geometry: Geometry, sectors: Range<u64>) -> Self {
        let children = geometry.children as u64 - u64::from(area == Area::Narrow);
        let stretches = sectors.clone().take(children as usize).map(|first| {
            let length = (sectors.end - first).div_ceil(children) << geometry.ashift;
            (area.site(geometry, first), Buffer::new(length as usize))
        });
        Self { children, ashift: geometry.ashift, stretches: stretches.collect() }
    }

    /// `index` counts from the start of the run.
    fn sector(&mut self, index: u64) -> &mut [u8] {
        let (_, bytes) = &mut self.stretches[(index % self.children) as usize];
        &mut bytes[((index / self.children) << self.ashift) as usize..][..1 << self.ashift]
    }
}

/// Reads a stretch sector by sector, with zeros for a few that are bad.
async fn salvage(leaf: &Leaf, at: DiskOffset, out: &mut [u8], sector: usize) -> Result<()> {
    let mut bad = 0;
    for (at, room) in (at.0..).step_by(sector).map(DiskOffset).zip(out.chunks_mut(sector)) {
        let mut bytes = Buffer::new(sector);
        if leaf.start_read(at, &mut bytes).finish_read_uncounted().await.is_err()
            && let Err(error) = leaf.start_read(at, &mut bytes).finish_read().await
        {
            bad += 1;
            if bad > MAX_BAD_SECTORS || !leaf.answers().await {
                return Err(error);
            }
            log::warn!("{}: the sector at {} cannot be read, and is not copied", leaf.path, at.0);
            bytes.fill(0);
        }
        room.copy_from_slice(&bytes);
    }
    Ok(())
}

impl Copying<'_> {
    /// Copies a part of the locked range. Every member must be working, and lack nothing. Returns
    /// false if a read fails, which does not count against the member: the sector may hold no block.
    /// With `skips_bad_sectors`, it leaves those to the parity.
    pub async fn copy(
        &self,
        top: &Top,
        geometry: Geometry,
        range: Range<u64>,
        skips_bad_sectors: bool,
    ) -> Result<bool> {
        let sectors = range.start >> geometry.ashift..range.end >> geometry.ashift;
        let (from, to) = self.marks.direction();
        let [mut old, mut new] = [from, to].map(|area| Dealt::new(area, geometry, sectors.clone()));
        let reads = old.stretches.iter_mut().map(async |(site, bytes)| {
            let leaf = &top.columns[site.child][0];
            leaf.start_read(site.at, &mut *bytes).finish_read_uncounted().await.is_ok()
                || (skips_bad_sectors
                    && salvage(leaf, site.at, bytes, 1 << geometry.ashift).await.is_ok())
        });
        if join_all(reads).await.contains(&false) {
            return Ok(false);
        }
        for index in 0..sectors.end - sectors.start {
            new.sector(index).copy_from_slice(old.sector(index));
        }
        let writes = new.stretches.iter().flat_map(|(site, bytes)| {
            let leaves = top.columns[site.child].iter();
            leaves.map(|leaf: &Leaf| leaf.start_write(site.at, bytes).finish_write(None))
        });
        join_all(writes).await.into_iter().collect::<Result<()>>().map(|()| true)
    }

    /// Call it once all that is in use up to `end` has been copied.
    pub fn advance(self, end: u64) {
        self.reflow.state.lock().next = end;
    }
}

impl Drop for Copying<'_> {
    fn drop(&mut self) {
        self.reflow.state.lock().copying = 0..0;
        self.reflow.changed.notify();
    }
}
