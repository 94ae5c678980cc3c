//! The quick way to check many blocks of a vdev: one transfer from each member, and one to each
//! member that has missed them.
//!
//! It handles only sound blocks. If anything else is amiss, it writes nothing, and the caller reads
//! the blocks one by one.
//!
//! Invariant: the gaps between the blocks are read, but never compared or written. They may be
//! free, or taking a write at this moment.

use std::ops::Range;

use super::stripes::Held;
use super::{Leaf, Shape, Top, mirror, raidz};
use crate::format::parity::Geometry;
use crate::format::{Txg, VdevOffset};
use crate::runtime::{Buffer, join_all, join_bounded};

/// Repairs under way on each member.
const WRITES: usize = 32;

/// A block, at a whole sector inside the vdev.
#[derive(Clone, Copy)]
pub struct Located {
    pub offset: VdevOffset,
    /// Whole sectors, without parity.
    pub size: usize,
    /// The physical birth.
    pub birth: Txg,
}

/// One column's part of the blocks, with the gaps.
struct Stretch {
    /// Its offset on the column's members.
    start: u64,
    /// What was read. If no member could be, it is one buffer for the rebuilt bytes.
    replicas: Vec<Buffer>,
    is_read: bool,
    /// The working members that have missed any of the blocks.
    stale: Vec<Leaf>,
}

impl Stretch {
    fn place(&self, offset: u64, size: usize) -> Range<usize> {
        (offset - self.start) as usize..(offset - self.start) as usize + size
    }

    /// The first replica's bytes, if it was read.
    fn held(&self, offset: u64, size: usize) -> Option<&[u8]> {
        self.is_read.then(|| &self.replicas[0][self.place(offset, size)])
    }

    fn agrees(&self, offset: u64, right: &[u8], skipped: usize) -> bool {
        let place = self.place(offset, right.len());
        self.replicas[skipped..].iter().all(|replica| replica[place.clone()] == *right)
    }
}

/// Blocks that have been read, and are yet to be verified.
pub enum Readback<'a> {
    Columns(Columns<'a>),
    Stripes(Box<Held<'a>>),
}

pub struct Columns<'a> {
    top: &'a Top,
    blocks: Vec<Located>,
    columns: Vec<Stretch>,
}

impl Top {
    pub(super) fn range_of(&self, block: &Located) -> Range<u64> {
        block.offset.0..block.offset.0 + self.allocation_size(block.size, block.birth)
    }

    /// Reads blocks that have checksums, are in order and do not overlap: from every member that should have them if
    /// `is_thorough`, and else from one in each column.
    pub async fn read_back(&self, blocks: Vec<Located>, is_thorough: bool) -> Option<Readback<'_>> {
        let (first, last) = (blocks.first()?, blocks.last()?);
        if blocks.iter().any(|block| self.is_striped(block.birth)) {
            // A caller that holds several of these at once would deadlock with a reflow.
            self.node.reflow.is_none().then_some(())?;
            let stripes = self.stripes(blocks.iter().copied(), true).await;
            return Some(Readback::Stripes(Box::new(Box::pin(stripes.read_back()).await?)));
        }
        let span = first.offset.0..self.range_of(last).end;
        let reads = self.columns.iter().enumerate().map(async |(column, leaves)| {
            let Range { start, end } = self.share_of_column(column, span.clone());
            let (stale, mut sources): (Vec<_>, Vec<_>) =
                (leaves.iter().filter(|leaf| leaf.is_working()).cloned())
                    .partition(|leaf| blocks.iter().any(|block| leaf.state.misses(block.birth)));
            if !is_thorough && sources.len() > 1 {
                sources = vec![sources.swap_remove(mirror::choose(&sources, start, first.birth))];
            }
            let (length, is_read) = ((end - start) as usize, !sources.is_empty() && start < end);
            let read = async |leaf: &Leaf| {
                let mut buffer = Buffer::new(length);
                let pending = leaf.start_read(Leaf::position(start), &mut buffer);
                pending.finish_read_uncounted().await.map(|()| buffer)
            };
            let replicas = match is_read {
                true => join_all(sources.iter().map(read)).await,
                false => vec![Ok(Buffer::zeroed(length))],
            };
            let replicas = replicas.into_iter().map(Result::ok).collect::<Option<_>>()?;
            Some(Stretch { start, replicas, is_read, stale })
        });
        let columns = join_all(reads).await.into_iter().collect::<Option<_>>()?;
        Some(Readback::Columns(Columns { top: self, blocks, columns }))
    }
}

impl Readback<'_> {
    /// Verifies the blocks, and copies them to the members that have missed any. `verify` is given
    /// each one's index and bytes. Returns the bytes repaired.
    pub async fn finish(self, verify: impl Fn(usize, &[u8]) -> bool) -> Option<u64> {
        match self {
            Self::Columns(columns) => columns.finish(verify).await,
            Self::Stripes(held) => Box::pin(held.finish(verify)).await,
        }
    }
}

impl Columns<'_> {
    async fn finish(mut self, verify: impl Fn(usize, &[u8]) -> bool) -> Option<u64> {
        for index in 0..self.blocks.len() {
            let (block, verify) = (self.blocks[index], |bytes: &[u8]| verify(index, bytes));
            match self.top.shape {
                Shape::Raidz(geometry) => self.check_stripe(geometry, block, verify)?,
                _ => {
                    let (only, offset) = (self.columns.first()?, block.offset.0);
                    only.held(offset, block.size)
                        .filter(|held| verify(held) && only.agrees(offset, held, 1))?;
                }
            }
        }
        self.repair().await
    }

    /// Also fills in the block's columns that were not read.
    fn check_stripe(
        &mut self,
        geometry: Geometry,
        block: Located,
        verify: impl Fn(&[u8]) -> bool,
    ) -> Option<()> {
        let stripe = geometry.columns(block.offset, block.size);
        let held = stripe.iter().map(|part| self.columns[part.child].held(part.offset, part.size));
        let mut data = Buffer::new(block.size);
        let is_sound =
            raidz::assemble(geometry, &stripe, &raidz::Slices::from_iter(held), &mut data)
                && verify(&data);
        let parity = is_sound.then(|| raidz::parity_of(geometry, &stripe, &data))?;
        for (part, right) in stripe.iter().zip(raidz::contents(geometry, &stripe, &parity, &data)) {
            let stretch = &mut self.columns[part.child];
            if !stretch.is_read {
                let place = stretch.place(part.offset, part.size);
                stretch.replicas[0][place].copy_from_slice(right);
            } else if !stretch.agrees(part.offset, right, 0) {
                return None;
            }
        }
        Some(())
    }

    async fn repair(&self) -> Option<u64> {
        let Self { top, blocks, columns } = self;
        let births = || blocks.iter().map(|block| block.birth);
        let births = births().min()?..=births().max()?;
        let targets = (columns.iter().enumerate())
            .flat_map(|(column, stretch)| stretch.stale.iter().map(move |leaf| (column, leaf)));
        let repairs = targets.map(async |(column, leaf)| {
            let stretch = &columns[column];
            let runs = blocks.chunk_by(|block, next| top.range_of(block).end == next.offset.0);
            let shares = runs.map(|run| {
                top.share_of_column(column, run[0].offset.0..top.range_of(&run[run.len() - 1]).end)
            });
            let writes = shares.filter(|share| !share.is_empty()).map(async |share| {
                let place = stretch.place(share.start, (share.end - share.start) as usize);
                let right = &stretch.replicas[0][place];
                let write = leaf.start_write(Leaf::position(share.start), right);
                let written = write.finish_write(None).await;
                written.inspect_err(|_| leaf.state.lose(births.clone())).map_or(0, |()| right.len())
            });
            join_bounded(WRITES, writes).await.into_iter().sum::<usize>() as u64
        });
        Some(join_all(repairs).await.into_iter().sum())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::simulated::Machine;
    use crate::disk::{Access, Host};
    use crate::format::key::ConfigKey;
    use crate::format::label;
    use crate::runtime::simulated;
    use crate::vdev::{Kind, Node, Tree};

    const SECTOR: usize = 4096;
    const BIRTH: Txg = Txg(5);
    /// On both sides of the offset at which a raidz1 swaps two columns.
    const SPAN: Range<u64> = 768 << 10..1280 << 10;

    fn tree(machine: &Machine, members: usize, parity: u64) -> Tree {
        let leaves = (0..members).map(|_| {
            let disk = machine.open(&machine.add_drive(label::MIN_DISK_SIZE), Access::Write, false);
            Node::of_leaf(Leaf::new("disk", disk.ok()))
        });
        let mut top =
            Node::new(if parity > 0 { Kind::Raidz } else { Kind::Mirror }, leaves.collect());
        let figures = [
            (ConfigKey::Ashift, 12),
            (ConfigKey::Asize, 1 << 25),
            (ConfigKey::MetaslabShift, 24),
            (ConfigKey::Parity, parity),
        ];
        figures.into_iter().for_each(|(name, value)| top.config.set(name, value));
        Tree::new(Node::new(Kind::Root, vec![top])).unwrap()
    }

    async fn check(members: usize, parity: u64) {
        let (machine, mut random) = (Machine::new(1), fastrand::Rng::with_seed(1));
        let tree = tree(&machine, members, parity);
        let (top, drives) = (&tree.tops[0], machine.drives());
        let (mut blocks, mut contents, mut gaps, mut at) =
            (Vec::new(), Vec::new(), Vec::new(), SPAN.start);
        while at < SPAN.end {
            let mut data = Buffer::new(random.usize(1..10) * SECTOR);
            random.fill(&mut data);
            let block = Located { offset: VdevOffset(at), size: data.len(), birth: BIRTH };
            top.write(block.offset, &data, BIRTH).await.unwrap();
            at = top.range_of(&block).end;
            if random.bool() {
                blocks.push(block);
                contents.push(data);
            } else {
                gaps.push(top.range_of(&block));
            }
        }
        let run = async || {
            let read = top.read_back(blocks.clone(), true).await?;
            read.finish(|index, bytes| *bytes == *contents[index]).await
        };
        assert_eq!(run().await, Some(0));

        // As many members as may have missed the blocks get them, and nothing else.
        let stale = || top.leaves().zip(&drives).skip(1).take(parity.max(1) as usize);
        for (leaf, (_, drive)) in stale() {
            drive.poke(Leaf::position(0), &vec![0xaa; 2 << 20]);
            leaf.state.lose(BIRTH..=BIRTH);
        }
        assert!(run().await.unwrap() > 0);
        for (leaf, (_, drive)) in stale() {
            for gap in gaps.iter().map(|gap| top.share_of(leaf, gap.clone())) {
                let mut held = vec![0; (gap.end - gap.start) as usize];
                drive.peek(Leaf::position(gap.start), &mut held);
                assert!(held.iter().all(|&byte| byte == 0xaa));
            }
            leaf.state.edit_missing(|missing| *missing = Default::default());
        }
        assert_eq!(run().await, Some(0));

        // Damage to any copy or column is noticed, and then nothing is written.
        let block = blocks.iter().find(|block| block.size >= members * SECTOR).unwrap();
        for (leaf, (_, drive)) in top.leaves().zip(&drives) {
            let (at, mut right) =
                (Leaf::position(top.share_of(leaf, top.range_of(block)).start), [0]);
            drive.peek(at, &mut right);
            drive.poke(at, &[!right[0]]);
            let writes = || drives.iter().map(|(_, drive)| drive.write_count()).sum::<u64>();
            let before = writes();
            assert_eq!((run().await, writes()), (None, before));
            drive.poke(at, &right);
        }
    }

    #[test]
    fn blocks_are_checked_and_copied_and_the_gaps_are_left_alone() {
        for (members, parity) in [(2, 0), (3, 1), (6, 2), (5, 3)] {
            simulated::runtime(1).block_on(check(members, parity));
        }
    }
}
