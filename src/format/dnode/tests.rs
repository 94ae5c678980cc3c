use fastrand::Rng;

use super::*;
use crate::format::block_pointer::samples::{self, cases};
use crate::format::byteswap;

fn sample(rng: &mut Rng) -> Dnode {
    let block_size = rng.usize(1..=32768) * SECTOR;
    let (shift, bonus_length) = (rng.u8(12..=17), rng.usize(..=40) * 8);
    let mut dnode =
        Dnode::new(ObjectType::BPOBJ, block_size, shift, ObjectType::BPOBJ_HDR, bonus_length);
    dnode.pointers.fill_with(|| samples::pointer(rng));
    rng.fill(&mut dnode.bonus);
    dnode.levels = rng.u8(1..=7);
    (dnode.max_block, dnode.used) = (BlockId(rng.u64(..1 << 39)), rng.u64(..));
    if rng.bool() {
        dnode.extra_slots = rng.u8(1..4);
        dnode.spill = Some(samples::pointer(rng));
        dnode.flags |= HAS_SPILL;
    }
    dnode
}

fn encoded(dnode: &Dnode) -> Vec<u8> {
    let mut bytes = vec![0xaa; dnode.slots() * SLOT];
    dnode.encode(&mut bytes);
    bytes
}

#[test]
fn the_bonus_buffer_decides_the_number_of_pointers() {
    let count = |kind, length| Dnode::new(ObjectType::ZVOL, 512, 17, kind, length).pointers.len();
    let counts = [0, 64, 65, 192, 193, 320].map(|length| count(ObjectType::DSL_DIR, length));
    assert_eq!(counts, [3, 3, 2, 2, 1, 1]);
    assert_eq!(count(ObjectType::SA, 168), 1);
}

#[test]
fn fields_lie_where_openzfs_reads_them() {
    let mut dnode = Dnode::new(ObjectType::SPACE_MAP, 4096, 14, ObjectType::SPACE_MAP_HEADER, 24);
    (dnode.max_block, dnode.used, dnode.bonus[0]) = (BlockId(5), 6, 7);
    let mut bytes = encoded(&dnode);
    assert_eq!(words::from_bytes(&bytes[..32]), [0x0100_0007_0301_0e08, 0x18_0008, 5, 6]);
    assert_eq!(bytes[448], 7);

    bytes[FLAGS_AT] = 0;
    assert_eq!(Dnode::decode(&bytes).unwrap().unwrap().used, 6 * 512);
}

#[test]
fn blocks_of_mixed_sizes_round_trip() {
    for mut rng in cases(100) {
        let (mut block, mut expected) = (Vec::new(), Vec::new());
        while block.len() < BLOCK_SIZE - 5 * SLOT {
            block.resize(block.len() + rng.usize(..2) * SLOT, 0);
            let dnode = sample(&mut rng);
            expected.push((block.len() / SLOT, dnode.clone()));
            block.extend(encoded(&dnode));
        }
        block.resize(BLOCK_SIZE, 0);
        assert_eq!(Dnode::decode_block(&block), Ok(expected));
    }
}

#[test]
fn big_endian_dnodes_are_converted() {
    for mut rng in cases(100) {
        let dnode = sample(&mut rng);
        let mut bytes = encoded(&dnode);
        bytes[8..12].chunks_mut(2).for_each(<[u8]>::reverse);
        bytes[16..].chunks_mut(8).for_each(<[u8]>::reverse);
        byteswap::to_little_endian(ObjectType::DNODE, 0, &mut bytes);
        assert_eq!(Dnode::decode(&bytes), Ok(Some(dnode)));
    }
}

#[test]
fn damage_is_refused_or_safe_to_compute_with() {
    samples::survives_damage(
        |rng| encoded(&sample(rng)),
        |bytes| {
            byteswap::to_little_endian(ObjectType::DNODE, 0, &mut bytes.to_vec());
            let Ok(dnodes) = Dnode::decode_block(bytes) else { return false };
            for (_, dnode) in dnodes {
                let shift = (dnode.levels - 1) * (dnode.indirect_shift - 7);
                assert!((1u64 << shift).checked_mul(dnode.pointers.len() as u64).is_some());
                assert!((dnode.max_block.0 + 1).checked_mul(dnode.block_size as u64).is_some());
                assert_eq!(Dnode::decode(&encoded(&dnode)), Ok(Some(dnode)));
            }
            true
        },
    );
}
