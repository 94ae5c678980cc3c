//! The allocator beside a model that keeps the state of every sector.

use std::ops::Range;

use super::{Attempt, Bitmap, Delta, Histogram, Metaslab, MetaslabId, Need, Space};
use crate::disk::simulated::Machine;
use crate::format::space_map::Action;
use crate::format::{RangeSet, Txg, VdevId};
use crate::runtime::simulated;
use crate::vdev::{Class, Extent};

const SECTOR: u64 = 4096;
const METASLAB_SHIFT: u32 = 18;
const METASLAB: u64 = 1 << METASLAB_SHIFT;
const METASLABS: u64 = 4;
const VDEV: VdevId = VdevId(0);

#[derive(Clone, Copy, Debug, PartialEq)]
enum State {
    Free,
    Leased(Txg),
    Allocated,
    Freed(Txg),
}

#[derive(Clone)]
struct Model(Vec<State>);

impl Model {
    fn part(&mut self, range: Range<u64>) -> &mut [State] {
        &mut self.0[(range.start / SECTOR) as usize..(range.end / SECTOR) as usize]
    }

    fn ranges(&self, state: State) -> RangeSet {
        let sectors = (0..).zip(&self.0).filter(|(_, own)| **own == state);
        sectors.map(|(sector, _)| sector * SECTOR..(sector + 1) * SECTOR).collect()
    }

    /// A range inside one metaslab, mostly one that is all in `state`.
    fn pick(&self, state: State, random: &mut fastrand::Rng) -> Range<u64> {
        let run = random.choice(Vec::from_iter(self.ranges(state).iter()));
        let run = run.filter(|_| random.u8(..8) > 0).unwrap_or(0..METASLABS * METASLAB);
        let start = random.u64(run.clone()) / SECTOR * SECTOR;
        let end = (start + random.u64(1..12) * SECTOR).min(run.end);
        start..end.min((start + 1).next_multiple_of(METASLAB))
    }
}

fn bounds(index: u64) -> Range<u64> {
    index * METASLAB..(index + 1) * METASLAB
}

fn replay(changes: &Delta, allocated: &mut RangeSet) {
    changes.entries().for_each(|(action, range)| Delta::step(allocated, action, range).unwrap());
}

fn sectors_of(allocated: impl Iterator<Item = Range<u64>>, bounds: Range<u64>) -> Bitmap {
    let mut sectors = Bitmap::new(bounds, SECTOR.ilog2() as u8).unwrap();
    allocated.for_each(|range| sectors.apply(Action::Allocate, range).unwrap());
    sectors
}

fn run(seed: u64) {
    let (mut random, _runtime) = (fastrand::Rng::with_seed(seed), simulated::runtime(seed));
    let tree =
        crate::simulation::bare_tree(&Machine::new(seed), METASLABS * METASLAB, METASLAB_SHIFT);
    let mut space = Space::default();
    for range in (0..METASLABS).map(bounds) {
        space.push(&tree.tops[0], Metaslab::new(range.clone(), 0, Histogram::of([range])));
    }
    let mut model = Model(vec![State::Free; (METASLABS * METASLAB / SECTOR) as usize]);
    let (mut txg, mut committed) = (Txg(10), RangeSet::default());
    // What the entries that were taken for the space maps add up to.
    let mut mapped = RangeSet::default();
    let mut metadata = Vec::new();
    for _ in 0..400 {
        let id = MetaslabId { vdev: VDEV, index: random.usize(..METASLABS as usize) };
        match random.u8(..20) {
            0..6 => {
                let (size, of) = (random.u64(1..10) * SECTOR, txg + random.u64(..2));
                let (class, avoid) = (Class::Normal, Default::default());
                let is_metadata = of == txg && random.bool();
                use super::BlockKind::{Data, Metadata};
                let kind = if is_metadata { Metadata } else { Data };
                let need = Need { txg: of, class, size: size as usize, avoid, kind };
                space.usual_size = random.usize(..5) * SECTOR as usize;
                space.publish(&tree, 0);
                match space.lease_runs(&tree, &need, random.u64(..16) * SECTOR, 4) {
                    Attempt::Leased(lease) => {
                        for run in lease {
                            assert!(run.length >= size && space.locate(run).is_ok());
                            let free = model.ranges(State::Free);
                            assert!(free.covers(run.range()), "{run} is not free");
                            model.part(run.range()).fill(State::Leased(of));
                            metadata.extend(is_metadata.then(|| run.range()));
                        }
                    }
                    Attempt::Load(id) => {
                        let bounds = bounds(id.index as u64);
                        space.load(id, sectors_of(committed.within(bounds.clone()), bounds));
                    }
                    Attempt::Full => {
                        let free = model.ranges(State::Free);
                        let mut runs = (0..METASLABS).flat_map(|index| free.within(bounds(index)));
                        assert!(runs.all(|run| run.end - run.start < size));
                    }
                }
            }
            choice @ 6..15 => {
                let (action, from, to) = match choice {
                    6..12 => (Action::Allocate, State::Leased(txg), State::Allocated),
                    _ => (Action::Free, State::Allocated, State::Freed(txg)),
                };
                let range = model.pick(from, &mut random);
                let (is_right, extent) =
                    (model.ranges(from).covers(range.clone()), Extent::new(VDEV, range));
                // Only a loaded metaslab can tell that space is free already.
                if is_right || space.metaslab(space.locate(extent).unwrap()).is_loaded() {
                    assert_eq!(space.record(txg, action, extent).is_ok(), is_right);
                }
                if is_right {
                    model.part(extent.range()).fill(to);
                }
            }
            15 => _ = space.edit(id, Metaslab::unload),
            16 => {
                space.undo(txg);
                mapped = committed.clone();
                for (sector, state) in (0..).zip(&mut model.0) {
                    if committed.covers(sector * SECTOR..(sector + 1) * SECTOR) {
                        *state = State::Allocated;
                    } else if [State::Allocated, State::Freed(txg)].contains(state) {
                        *state = State::Leased(txg);
                    }
                }
                metadata.drain(..).for_each(|run| model.part(run).fill(State::Free));
            }
            choice => {
                for (_, changes) in space.take_unwritten() {
                    replay(&changes, &mut mapped);
                }
                assert_eq!(mapped, model.ranges(State::Allocated));
                if choice > 17 {
                    for (_, changes) in space.on_committed(txg) {
                        replay(&changes, &mut committed);
                    }
                    assert_eq!(committed, mapped);
                    let is_over = |state: &&mut _| {
                        [State::Leased(txg), State::Freed(txg - 2)].contains(state)
                    };
                    model.0.iter_mut().filter(is_over).for_each(|state| *state = State::Free);
                    txg = txg + 1;
                    metadata.clear();
                }
            }
        }
        let count = |state| model.0.iter().filter(|own| **own == state).count() as u64 * SECTOR;
        assert_eq!(space.allocated(VDEV), count(State::Allocated));
        assert_eq!(
            space.metaslabs(VDEV).iter().map(Metaslab::available).sum::<u64>(),
            count(State::Free)
        );
    }
}

#[test]
fn the_allocator_agrees_with_a_naive_model() {
    for seed in 0..30 {
        println!("seed {seed}");
        run(seed);
    }
}

/// A vdev of metaslabs of 16 GiB, of which nothing is known but that 1 MiB in each is free, in
/// single sectors.
struct Fragmented {
    tree: crate::vdev::Tree,
    space: Space,
    loads: usize,
}

impl Fragmented {
    const SHIFT: u32 = 34;
    const FREE: u64 = 1 << 20;

    fn new(metaslabs: u64) -> Self {
        let size = 1 << Self::SHIFT;
        let tree = crate::simulation::bare_tree(&Machine::new(1), metaslabs * size, Self::SHIFT);
        let mut space = Space::default();
        for start in (0..metaslabs).map(|index| index * size) {
            let mut estimate = Histogram::default();
            estimate.0[SECTOR.ilog2() as usize] = Self::FREE / SECTOR;
            space.push(
                &tree.tops[0],
                Metaslab::new(start..start + size, size - Self::FREE, estimate),
            );
        }
        space.publish(&tree, 0);
        Self { tree, space, loads: 0 }
    }

    fn lease(&mut self, txg: Txg, size: u64) -> Option<super::Lease> {
        let (class, avoid, kind) = (Class::Normal, Default::default(), super::BlockKind::Data);
        let need = Need { txg, class, size: size as usize, avoid, kind };
        loop {
            match self.space.lease_runs(&self.tree, &need, 256 << 10, 256) {
                Attempt::Leased(lease) => return Some(lease),
                Attempt::Full => return None,
                Attempt::Load(id) => {
                    let bounds = self.space.metaslab(id).range.clone();
                    let step = (1 << Self::SHIFT) / Self::FREE * SECTOR;
                    let starts = bounds.clone().step_by(step as usize);
                    let allocated = starts.map(|start| start + SECTOR..start + step);
                    self.space.load(id, sectors_of(allocated, bounds));
                    self.loads += 1;
                }
            }
        }
    }
}

#[test]
fn a_block_that_fits_nowhere_loads_only_a_few_metaslabs_in_a_txg() {
    let _runtime = simulated::runtime(1);
    let mut pool = Fragmented::new(600);
    for (txg, loads) in [(Txg(10), 2), (Txg(11), 4)] {
        assert!((0..100).all(|_| pool.lease(txg, 4 * SECTOR).is_none()));
        assert_eq!(pool.loads, loads);
        pool.space.on_committed(txg);
    }
}

#[test]
fn short_runs_are_leased_in_batches_and_old_metaslabs_make_room() {
    let _runtime = simulated::runtime(1);
    let mut pool = Fragmented::new(600);
    for _ in 0..40 {
        assert_eq!(pool.lease(Txg(10), SECTOR).unwrap().len(), 64);
    }
    let loaded = pool.space.metaslabs(VDEV).iter().filter(|metaslab| metaslab.is_loaded());
    assert_eq!((pool.loads, loaded.count()), (10, 3));
}

#[test]
fn on_slow_members_short_runs_are_left_alone_while_there_are_long_ones() {
    const SHIFT: u32 = 24;
    const WANTED: u64 = 2 << 20;
    let _runtime = simulated::runtime(1);
    let tree = crate::simulation::bare_tree(&Machine::new(1), 2 << SHIFT, SHIFT);
    let (class, avoid, kind) = (Class::Normal, Default::default(), super::BlockKind::Staged);
    let need = Need { txg: Txg(10), class, size: SECTOR as usize, avoid, kind };
    for (is_slow, expected) in [(false, [0; 9]), (true, [1, 1, 1, 1, 1, 1, 1, 1, 0])] {
        let mut space = Space::new(Default::default(), u64::MAX);
        for (index, used) in [SECTOR, 0].into_iter().enumerate() {
            let bounds = (index as u64) << SHIFT..(index as u64 + 1) << SHIFT;
            let starts = bounds.clone().step_by(1 << 20).filter(|_| used > 0);
            space.push(&tree.tops[0], Metaslab::new(bounds.clone(), 16 * used, <_>::default()));
            let allocated = sectors_of(starts.map(|start| start..start + used), bounds);
            space.load(MetaslabId { vdev: VDEV, index }, allocated);
        }
        space.are_members_slow = is_slow;
        let metaslabs = [(); 9].map(|()| match space.lease(&tree, &need, WANTED) {
            Attempt::Leased(run) => run.offset.0 >> SHIFT,
            other => panic!("{other:?}"),
        });
        assert_eq!(metaslabs, expected);
    }
}
