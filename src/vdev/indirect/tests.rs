use std::io::Write;
use std::sync::Arc;
use std::time::Instant;

use super::*;
use crate::disk::simulated::Machine;
use crate::disk::{Access, Host, System};
use crate::format::checksum::{self, ChecksumKind};
use crate::format::key::ConfigKey;
use crate::format::{VdevId, label};
use crate::runtime::{Buffer, Runtime, simulated};
use crate::vdev::{Kind, Node};

fn entry(source: u64, destination: u64, asize: u64) -> MappingEntry {
    let destination = Dva { offset: VdevOffset(destination), asize, ..Dva::default() };
    MappingEntry { source: VdevOffset(source), destination }
}

fn mapping_of(entries: impl IntoIterator<Item = MappingEntry>) -> Mapping {
    let mut mapping = Mapping::default();
    entries.into_iter().for_each(|entry| mapping.push(entry).unwrap());
    mapping.build_index();
    mapping
}

/// Vdev 0 is made of the members, and vdev 1 leads to it.
fn tree(host: &dyn Host, kind: Kind, members: &[std::path::PathBuf], mapping: Mapping) -> Tree {
    let open = |path| Node::of_leaf(Leaf::new("member", host.open(path, Access::Write, true).ok()));
    let concrete = Node::new(kind, members.iter().map(|path| open(path)).collect());
    let indirect =
        Node { mapping: Some(Arc::new(mapping)), ..Node::new(Kind::Indirect, Vec::new()) };
    let mut tops = vec![concrete, indirect];
    for top in &mut tops {
        top.config.set(ConfigKey::Asize, 1u64 << 40);
        top.config.set(ConfigKey::MetaslabShift, 34u64);
    }
    Tree::new(Node::new(Kind::Root, tops)).unwrap()
}

#[test]
fn the_guide_finds_what_a_plain_search_does() {
    for seed in 0..200 {
        let (mut random, mut next) = (fastrand::Rng::with_seed(seed), 0);
        let entries: Vec<_> = (0..random.usize(..40))
            .map(|_| {
                let gap = (random.u64(..3) * 512) << random.u32(..8);
                let entry = entry(next + gap, 0, random.u64(1..9) * 512);
                next = end(&entry).0;
                entry
            })
            .collect();
        let mapping = mapping_of(entries.clone());
        for offset in (0..2 * next + 512).step_by(512).map(VdevOffset) {
            assert_eq!(
                mapping.position(offset),
                entries.partition_point(|entry| end(entry) <= offset)
            );
        }
    }
}

#[test]
fn impossible_entries_and_unmapped_ranges_are_errors() {
    let mut mapping = mapping_of([entry(4096, 0, 4096), entry(12288, 8192, 4096)]);
    for bad in [entry(8192, 0, 512), entry(1 << 20, 0, 0), entry(u64::MAX - 511, 0, 1024)] {
        assert!(mapping.push(bad).is_err(), "{bad:?}");
    }
    for (offset, length) in [(0, 512), (4096, 8192), (12288, 8192), (u64::MAX - 511, 511)] {
        assert!(mapping.translate(VdevOffset(offset), length).any(|part| part.is_err()));
    }
}

#[test]
fn a_split_block_is_pieced_together_from_both_sides_and_healed() {
    const PIECE: u64 = 1024;
    simulated::runtime(1).block_on(async {
        let machine = Machine::new(1);
        let members = [(); 2].map(|()| machine.add_drive(label::MIN_DISK_SIZE));
        let place = |piece: u64| (8 - piece) << 16;
        let tree = tree(
            &*machine,
            Kind::Mirror,
            &members,
            mapping_of((0..6).map(|piece| entry(piece * PIECE, place(piece), PIECE))),
        );
        let (whole, mut block) =
            (Extent::new(VdevId(1), 0..6 * PIECE), Buffer::new(6 * PIECE as usize));
        fastrand::Rng::with_seed(1).fill(&mut block);
        tree.rewrite(whole, &block, Txg(5)).await.unwrap();
        let spoil = |side: usize, piece| {
            machine.drive(&members[side]).poke(Leaf::position(place(piece)), &[7; 512])
        };
        let read = async || {
            let verify = |bytes: &[u8]| *bytes == *block;
            let fetch = Fetch {
                birth: Txg(5),
                effort: Effort::Thorough,
                may_repair: true,
                has_checksum: true,
                verify: &verify,
            };
            tree.read(whole, (&mut Buffer::new(block.len())).into(), &fetch)
                .await
                .map(|found| found.bad_copies)
        };
        (0..6).for_each(|piece| spoil(piece as usize % 2, piece));
        assert_eq!(read().await.unwrap(), 6);
        assert_eq!(read().await.unwrap(), 0);
        (0..2).for_each(|side| spoil(side, 3));
        assert!(matches!(read().await, Err(Error::Checksum)));
    });
}

/// With no checksum, only the DTLs tell good copies from bad. Vdev 1 maps the block in two pieces.
#[test]
fn an_unchecked_block_never_comes_from_a_stale_member_and_is_resilvered() {
    const BIRTH: Txg = Txg(5);
    const HALF: u64 = 4096;
    for (kind, members, vdev) in [(Kind::Mirror, 2, 0), (Kind::Mirror, 2, 1), (Kind::Raidz, 3, 0)] {
        simulated::runtime(1).block_on(async {
            let machine = Machine::new(1);
            let members: Vec<_> =
                (0..members).map(|_| machine.add_drive(label::MIN_DISK_SIZE)).collect();
            let mapping = mapping_of([entry(0, 2 * HALF, HALF), entry(HALF, 0, HALF)]);
            let tree = tree(&*machine, kind, &members, mapping);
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
                tree.read(extent, (&mut out).into(), &fetch).await.map(|_| *out == *block)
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

/// Random verified reads of 16K blocks, 32 at once, from a file in `TMPDIR`. `ci/bench mapping`
/// runs it.
#[test]
#[ignore = "a measurement"]
fn a_million_entries_keep_nine_tenths_of_the_rate() {
    const BLOCK: u64 = 16 << 10;
    const PLACES: u64 = 16 << 10;
    const READS: usize = 20_000;
    let (mut random, mut block) = (fastrand::Rng::with_seed(1), Buffer::new(BLOCK as usize));
    random.fill(&mut block);
    let mut file = tempfile::NamedTempFile::new().unwrap();
    (0..label::DATA_START / BLOCK + 2 * PLACES).for_each(|_| file.write_all(&block).unwrap());
    file.as_file().sync_all().unwrap();
    let mut next = 0;
    let entries: Vec<_> = (0..1_000_000)
        .map(|_| {
            let source = next + random.u64(..16) * BLOCK;
            let entry = entry(source, random.u64(..PLACES) * BLOCK, random.u64(1..16) * BLOCK);
            next = end(&entry).0;
            entry
        })
        .collect();
    let runtime = Runtime::new().unwrap();
    let tree = tree(&System, Kind::Mirror, &[file.path().into()], mapping_of(entries.clone()));
    let sum = |bytes: &[u8]| checksum::compute(ChecksumKind::Fletcher4, bytes, &[0; 32], false);
    let right = sum(&block);
    let verify = |bytes: &[u8]| sum(bytes) == right;
    let fetch = Fetch {
        birth: Txg(5),
        effort: Effort::Normal,
        may_repair: false,
        has_checksum: true,
        verify: &verify,
    };
    let mut seconds = |is_mapped: bool| {
        let mut place = || match entries[random.usize(..entries.len())] {
            entry if is_mapped => Extent { vdev: VdevId(1), offset: entry.source, length: BLOCK },
            entry => Extent { vdev: VdevId(0), offset: entry.destination.offset, length: BLOCK },
        };
        let (places, start) = ((0..READS).map(|_| place()).collect::<Vec<_>>(), Instant::now());
        let readers = places.chunks(READS / 32).map(async |places| {
            let mut out = Buffer::new(BLOCK as usize);
            for &place in places {
                tree.read(place, (&mut out).into(), &fetch).await.unwrap();
            }
        });
        runtime.block_on(join_bounded(32, readers));
        start.elapsed().as_secs_f64()
    };
    let mut rounds: Vec<_> = (0..41).map(|_| (seconds(false), seconds(true))).collect();
    rounds.sort_by(|one, other| (one.0 / one.1).total_cmp(&(other.0 / other.1)));
    let (direct, mapped) = rounds[rounds.len() / 2];
    let (rate, share) = (READS as f64 / direct, direct / mapped);
    println!("{rate:.0} direct reads a second; through the mapping, {:.1}% of that", 100.0 * share);
    assert!(share >= 0.9);
}
