//! Blocks with no checksum, for which the dirty-time logs alone tell good bytes from bad.

use std::sync::Arc;

use super::{Effort, Extent, Fetch, Kind, Leaf, Mapping, Node, Tree, key};
use crate::disk::simulated::Machine;
use crate::disk::{Access, Host};
use crate::format::block_pointer::Dva;
use crate::format::pool_state::MappingEntry;
use crate::format::{Txg, VdevId, VdevOffset, label};
use crate::runtime::{Buffer, simulated};

const BIRTH: Txg = Txg(5);
const HALF: u64 = 4096;

/// Vdev 0 is the members, and vdev 1 leads to it in two pieces.
fn tree(machine: &Machine, kind: Kind, members: usize) -> Tree {
    let member = |_| {
        let disk = machine.open(&machine.add_drive(label::MIN_DISK_SIZE), Access::Write, false);
        Node::of_leaf(Leaf::new("member", disk.ok()))
    };
    let mut mapping = Mapping::default();
    for (source, offset) in [(0, 2 * HALF), (HALF, 0)] {
        let destination = Dva { offset: VdevOffset(offset), asize: HALF, ..Dva::default() };
        mapping.push(MappingEntry { source: VdevOffset(source), destination }).unwrap();
    }
    mapping.seal();
    let mut tops = vec![
        Node::new(kind, (0..members).map(member).collect()),
        Node { mapping: Some(Arc::new(mapping)), ..Node::new(Kind::Indirect, Vec::new()) },
    ];
    for top in &mut tops {
        for (name, value) in [(key::ASIZE, 1u64 << 25), (key::METASLAB_SHIFT, 24)] {
            top.config.set(name, value);
        }
    }
    Tree::new(Node::new(Kind::Root, tops)).unwrap()
}

#[test]
fn an_unchecked_block_never_comes_from_a_stale_member_and_is_resilvered() {
    for (kind, members, vdev) in [(Kind::Mirror, 2, 0), (Kind::Mirror, 2, 1), (Kind::Raidz, 3, 0)] {
        simulated::runtime(1).block_on(async {
            let machine = Machine::new(1);
            let tree = tree(&machine, kind, members);
            let (extent, mut block) =
                (Extent::new(VdevId(vdev), 0..2 * HALF), Buffer::new(2 * HALF as usize));
            fastrand::Rng::with_seed(1).fill(&mut block);
            tree.rewrite(extent, &block, BIRTH).await.unwrap();
            let read = async |effort, may_repair| {
                let fetch = Fetch {
                    birth: BIRTH,
                    effort,
                    may_repair,
                    has_checksum: false,
                    verify: &|_| true,
                };
                let mut out = Buffer::new(block.len());
                tree.read(extent, &mut out, &fetch).await.map(|_| *out == *block)
            };
            // Each member in turn is swapped for a blank one, so each has to have been resilvered.
            for (leaf, (_, drive)) in tree.leaves().zip(machine.drives()) {
                tree.flush(BIRTH..=BIRTH, |top| top.is_concrete()).await.unwrap();
                drive.poke(Leaf::position(0), &[0; 4 * HALF as usize]);
                leaf.state.edit_missing(|missing| missing.insert(0..BIRTH.0 + 1));
                assert!(read(Effort::Normal, false).await.unwrap(), "{kind:?} {vdev}");
                assert!(read(Effort::Thorough, true).await.unwrap(), "{kind:?} {vdev}");
                leaf.state.edit_missing(|missing| *missing = Default::default());
            }
            tree.leaves().take(2).for_each(|leaf| leaf.state.lose(BIRTH..=BIRTH));
            assert!(read(Effort::Normal, false).await.is_err(), "{kind:?} {vdev}");
        });
    }
}
