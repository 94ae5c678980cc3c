use fastrand::Rng;

use super::*;
use crate::format::block_pointer::samples::{self, cases};
use crate::format::block_pointer::{CRYPT, PROPERTIES};
use crate::format::byteswap;
use crate::format::compress::Compression;
use crate::format::object_type::ObjectType;

const SIZE: usize = 8192;
const DATA: &[u8] = b"Bytes that a guest wrote, which no byte order may disturb.";

fn link(kind: ChecksumKind, sequence: u64) -> BlockPointer {
    let mut pointer =
        BlockPointer::new(ObjectType::INTENT_LOG, 0, SIZE, SIZE, Compression::Off, kind, Txg(4));
    pointer.set_dva(0, samples::dva(&mut Rng::with_seed(sequence)));
    pointer.set_checksum(Checksum([11, 22, 33, sequence]));
    pointer
}

fn sample(rng: &mut Rng) -> Vec<Record<'static>> {
    let records = (0..rng.u64(..30)).map(|sequence| {
        let (object, offset, length) = (ObjectId(1), rng.u64(..), rng.u64(..));
        let body = match rng.u8(..5) {
            0 => Body::Copied { object, offset, data: &DATA[rng.usize(..DATA.len())..] },
            1 => Body::Indirect { object, offset, length, pointer: samples::pointer(rng) },
            2 => Body::Truncate { object, offset, length },
            3 => {
                let pointers = (0..rng.u8(..3)).map(|_| samples::pointer(rng)).collect();
                Body::CloneRange { object, offset, length, block_size: rng.u64(..), pointers }
            }
            _ => Body::Other { kind: 5 },
        };
        Record { txg: Txg(rng.u64(..)), sequence, body }
    });
    records.collect()
}

/// Block 1 of a log, in a buffer that held something else before.
fn block_of(records: &[Record<'_>]) -> Vec<u8> {
    let mut block = vec![0xaa; SIZE];
    let mut used = CHAIN_HEADER;
    for record in records {
        record.encode(&mut block[used..]);
        used += record.size();
    }
    finish_block(&mut block, used, &link(ChecksumKind::Zilog2, 1), &link(ChecksumKind::Zilog2, 2));
    block
}

fn read<'a>(block: &'a [u8], this: &BlockPointer) -> Option<Vec<Record<'a>>> {
    decode_block(block, this)?.1.collect::<Result<_, _>>().ok()
}

#[test]
fn fields_lie_where_openzfs_reads_them() {
    let body = Body::Copied { object: ObjectId(1), offset: 512, data: b"abc" };
    let block = words::from_bytes(&block_of(&[Record { txg: Txg(7), sequence: 8, body }]));
    assert_eq!(block[1..17], link(ChecksumKind::Zilog2, 2).0);
    assert_eq!(block[17], 384);
    assert_eq!(block[23..31], [9, 200, 7, 8, 1, 512, 3, 0]);
    assert_eq!(block[46..49], [0, 0x63_6261, 0]);
    assert_eq!(ZilHeader::SIZE, 192);
}

#[test]
fn blocks_round_trip_in_both_forms() {
    for mut rng in cases(300) {
        let records = sample(&mut rng);
        let mut block = block_of(&records);
        let this = link(ChecksumKind::Zilog2, 1);
        assert!(checksum::verify_embedded(ChecksumKind::Zilog2, &block, this.checksum()));
        assert_eq!(decode_block(&block, &this).unwrap().0, link(ChecksumKind::Zilog2, 2));
        assert_eq!(read(&block, &this).unwrap(), records);
        assert!(decode_block(&block, &link(ChecksumKind::Zilog2, 2)).is_none());

        let used = words::get(&block, USED_WORD);
        words::put(&mut block, USED_WORD, used - CHAIN_HEADER as u64);
        block.rotate_left(CHAIN_HEADER);
        assert_eq!(read(&block, &link(ChecksumKind::Zilog, 1)).unwrap(), records);
    }
}

#[test]
fn a_big_endian_block_keeps_its_data() {
    let body = Body::Copied { object: ObjectId(1), offset: 512, data: DATA };
    let records = [Record { txg: Txg(7), sequence: 8, body }];
    let mut block = block_of(&records);
    words::swap_array(&mut block[..CHAIN_HEADER + WRITE_HEADER], 8);
    byteswap::to_little_endian(ObjectType::INTENT_LOG, 0, &mut block);
    assert_eq!(read(&block, &link(ChecksumKind::Zilog2, 1)).unwrap(), records);
}

#[test]
fn an_encrypted_log_gives_only_what_is_in_the_clear() {
    let pointer = samples::pointer(&mut Rng::with_seed(1));
    let record = |body| Record { txg: Txg(7), sequence: 8, body };
    let mut block = block_of(&[
        record(Body::Copied { object: ObjectId(1), offset: 2, data: DATA }),
        record(Body::Indirect { object: ObjectId(1), offset: 2, length: 3, pointer }),
    ]);
    block[CHAIN_HEADER..][RECORD_HEADER..WRITE_POINTER_AT].fill(0xee);
    let mut this = link(ChecksumKind::Zilog2, 1);
    CRYPT.set(&mut this.0[PROPERTIES], 1);
    let expected = [
        record(Body::Other { kind: WRITE }),
        record(Body::Indirect { object: ObjectId::NONE, offset: 0, length: 0, pointer }),
    ];
    assert_eq!(read(&block, &this).unwrap(), expected);
}

#[test]
fn damage_ends_the_walk() {
    let this = link(ChecksumKind::Zilog2, 1);
    samples::survives_damage(
        |rng| block_of(&sample(rng)),
        |bytes| {
            let Some((_, records)) = decode_block(bytes, &this) else { return false };
            let records: Vec<_> = records.take(SIZE).collect();
            assert!(records.len() <= SIZE / RECORD_HEADER);
            assert!(records.iter().rev().skip(1).all(Result::is_ok));
            records.iter().all(Result::is_ok)
        },
    );
}
