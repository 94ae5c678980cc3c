use fastrand::Rng;

use super::*;
use crate::format::Txg;
use crate::format::block_pointer::samples::{self, cases};

const WIDE: Encoding = Encoding { shift: 9, block_size: 512, two_word: true };

fn sample(rng: &mut Rng, encoding: Encoding) -> Entry {
    let run_bits = rng.u32(1..if encoding.two_word { 39 } else { 19 });
    let offset_bits = rng.u32(1..if encoding.two_word { 51 } else { 47 });
    Entry {
        action: if rng.bool() { Action::Allocate } else { Action::Free },
        offset: rng.u64(..1 << offset_bits) << encoding.shift,
        length: rng.u64(1..1 << run_bits) << encoding.shift,
        vdev: (encoding.two_word && rng.bool()).then(|| VdevId(rng.u32(..1 << 24))),
    }
}

/// The marker with which OpenZFS says when the entries after it were written.
fn append_debug(out: &mut Vec<u8>, action: Action, txg: Txg, pass: u64) {
    let when = Bits::new(50, 10).with(pass) | Bits::new(0, 50).with(txg.0);
    push(out, PREFIX.with(DEBUG_PREFIX) | Bits::new(60, 2).with(action as u64) | when);
}

#[test]
fn words_are_as_openzfs_writes_them() {
    let entry = Entry { action: Action::Free, offset: 0x2000, length: 0x600, vdev: None };
    let mut out = Vec::new();
    append_debug(&mut out, Action::Free, Txg(5), 1);
    WIDE.append(&mut out, 488, entry);
    WIDE.append(&mut out, 488, Entry { vdev: Some(VdevId(7)), ..entry });
    let (debug, padding) = (0x9004_0000_0000_0005, 1 << 63);
    let expected = [debug, 0x10_8002, padding, 0xc000_0000_0200_0007, 0x8000_0000_0000_0010];
    assert_eq!(words::from_bytes(&out), expected);
    assert_eq!(SpaceMapPhys::SIZE, 320);
}

#[test]
fn each_block_decodes_alone_to_pieces_of_the_entries() {
    for mut rng in cases(200) {
        let encoding = Encoding { shift: rng.u8(..13), two_word: rng.bool(), ..WIDE };
        let entries: Vec<_> = (0..100).map(|_| sample(&mut rng, encoding)).collect();
        let mut map = Vec::new();
        for batch in entries.chunks(7) {
            let mut out = Vec::new();
            append_debug(&mut out, Action::Allocate, Txg(rng.u64(..)), 1);
            batch.iter().for_each(|&entry| encoding.append(&mut out, map.len() as u64, entry));
            map.extend(out);
        }
        let mut pieces = map.chunks(512).flat_map(|block| decode(block, encoding.shift));
        for entry in entries {
            let mut at = entry.offset;
            while at != entry.offset + entry.length {
                let piece = pieces.next().unwrap().unwrap();
                assert_eq!((piece.action, piece.offset), (entry.action, at));
                assert!(entry.vdev.is_none() || piece.vdev == entry.vdev);
                assert!(encoding.two_word || piece.vdev.is_none());
                at += piece.length;
            }
        }
        assert_eq!(pieces.next(), None);
    }
}

#[test]
fn damage_never_yields_an_entry_that_overflows() {
    samples::survives_damage(
        |rng| {
            let mut out = Vec::new();
            (0..10).for_each(|_| WIDE.append(&mut out, 0, sample(rng, WIDE)));
            out
        },
        |bytes| {
            assert!(decode(bytes, 200).all(|entry| entry.is_err()));
            let entries: Vec<_> = decode(bytes, 9).collect();
            assert!(entries.len() <= bytes.len().div_ceil(8));
            for entry in entries.iter().flatten() {
                assert!(entry.length > 0 && entry.offset.checked_add(entry.length).is_some());
            }
            entries.iter().all(Result::is_ok)
        },
    );
}
