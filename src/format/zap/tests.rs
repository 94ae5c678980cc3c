use fastrand::Rng;

use super::*;
use crate::format::block_pointer::samples::{self, cases};
use crate::format::words::{u16_at, u32_at};

const NAMES: Hashing = Hashing { salt: 0x1234_5678, normalization: 0, flags: 0 };
const WORDS: Hashing = Hashing { flags: HASH64 | WORD_KEYS, ..NAMES };

fn name(rng: &mut Rng, longest: usize) -> Key {
    Key::Name((0..rng.usize(1..=longest)).map(|_| rng.u8(1..)).collect())
}

fn micro(rng: &mut Rng) -> Micro {
    let entries = (0..rng.usize(..20)).map(|_| {
        let key = name(rng, 49);
        Entry { hash: NAMES.hash(&key), key, value: Value::word(rng.u64(..)), cd: rng.u32(..) }
    });
    Micro { hashing: NAMES, entries: entries.collect() }
}

/// A leaf that fits in 4 KiB, with so few distinct hashes that chains form.
fn leaf(rng: &mut Rng, hashing: Hashing) -> Leaf {
    let prefix_length = rng.u32(..20);
    let prefix = rng.u64(..1 << prefix_length);
    let entries = (0..rng.usize(..12)).map(|_| {
        let key = if hashing == WORDS { Key::Words(vec![rng.u64(..); 5]) } else { name(rng, 80) };
        let width = 1 << rng.u8(..4);
        let length = rng.usize(..12) * usize::from(width);
        let hash = ((prefix << 2) | rng.u64(..4)) << (62 - prefix_length);
        let value = Value { width, bytes: samples::bytes(rng, length) };
        Entry { key, value, hash, cd: rng.u32(..) }
    });
    Leaf { prefix, prefix_length, entries: entries.collect() }
}

#[test]
fn the_hash_is_the_top_of_a_crc() {
    // The published check value of CRC-64/XZ, which starts from all ones and inverts the result.
    let crc = !0x995d_c9bb_df19_39fa_u64;
    let hashing = Hashing { salt: u64::MAX, ..NAMES };
    assert_eq!(hashing.hash(&"123456789".into()), crc >> 36 << 36);
    assert_eq!(Hashing { flags: HASH64, ..hashing }.hash(&"123456789".into()), crc >> 16 << 16);

    let upper = Hashing { normalization: UPPERCASE, ..NAMES };
    assert_eq!(upper.hash(&"Daily-1".into()), NAMES.hash(&"DAILY-1".into()));
    let key = Key::Words(vec![u64::from_le_bytes(*b"abcdefgh")]);
    assert_eq!(WORDS.hash(&key), WORDS.hash(&"abcdefgh".into()));
    let pre_hashed = Hashing { flags: WORDS.flags | PRE_HASHED, ..WORDS };
    assert_eq!(pre_hashed.hash(&key), 0x6867_6665_6463_0000);
}

#[test]
fn values_are_read_only_at_their_own_width() {
    assert_eq!(Value::word(0x102).bytes, [0, 0, 0, 0, 0, 0, 1, 2]);
    assert_eq!(Value::words(&[1, 2]).as_words(), Some(vec![1, 2]));
    assert_eq!(Value::words(&[1, 2]).as_word(), None);
    assert_eq!(Value::string("seven b").as_word(), None);
    assert_eq!(Value::string("on"), Value::raw(b"on\0"));
    assert_eq!(Value::string("on").as_string().as_deref(), Some("on"));
    assert_eq!(Value::word(1).as_string(), None);
}

#[test]
fn a_microzap_takes_short_names_and_single_words() {
    let accepts = |name: &str| Micro::accepts(&name.into(), &Value::word(1));
    assert!(accepts(&"x".repeat(49)) && !accepts(&"x".repeat(50)));
    assert!(!accepts("") && !accepts("a\0b"));
    assert!(!Micro::accepts(&"a".into(), &Value::string("b")));
}

#[test]
fn heads_round_trip() {
    for mut rng in cases(200) {
        let micro = micro(&mut rng);
        assert_eq!(Head::decode(&micro.encode(micro.size_needed())), Ok(Head::Micro(micro)));

        let size = 512 << rng.u32(..9);
        let mut header = FatHeader { entries: rng.u64(..), ..FatHeader::new(WORDS, size) };
        if rng.bool() {
            header.embedded.clear();
            (header.table_block, header.table_blocks) = (9, 2);
            header.table_shift += 2;
        }
        assert_eq!(Head::decode(&header.encode(size)), Ok(Head::Fat(header)));
    }
}

#[test]
fn leaves_round_trip_with_exact_buckets_and_free_list() {
    for mut rng in cases(500) {
        let hashing = if rng.bool() { NAMES } else { WORDS };
        let leaf = leaf(&mut rng, hashing);
        let block = leaf.encode(4096).unwrap();
        assert_eq!(Leaf::decode(&block, hashing).as_ref(), Ok(&leaf));

        let chunks: Vec<_> = block[48 + 256..].chunks(24).collect();
        let chain = |first: u16, next_at: usize| -> Vec<&[u8]> {
            let chunk = |number: u16| (number != 0xffff).then(|| chunks[usize::from(number)]);
            std::iter::successors(chunk(first), |at| chunk(u16_at(at, next_at))).collect()
        };
        let free = chain(u16_at(&block, 34), 22).len();
        assert_eq!(free, usize::from(u16_at(&block, 28)));
        assert_eq!(free, chunks.iter().filter(|chunk| chunk[0] == 253).count());
        for entry in &leaf.entries {
            let bucket = (entry.hash >> (64 - 7 - leaf.prefix_length)) as usize & 127;
            let chain = chain(u16_at(&block, 48 + 2 * bucket), 2);
            let cds: Vec<_> = chain.iter().map(|chunk| u32_at(chunk, 12)).collect();
            assert!(cds.is_sorted() && cds.contains(&entry.cd));
        }
    }
}

#[test]
fn a_leaf_fills_to_its_last_chunk() {
    // 512 bytes hold 18 chunks: the entry, its name, and 16 pieces of 21 bytes.
    let encode = |length| {
        let entry = Entry { key: "a".into(), value: Value::raw(&vec![1; length]), hash: 0, cd: 0 };
        Leaf { entries: vec![entry], ..Leaf::default() }.encode(512)
    };
    assert_eq!(u16_at(&encode(16 * 21).unwrap(), 34), 0xffff);
    assert_eq!(encode(16 * 21 + 1), None);
}

#[test]
fn a_chain_that_loops_is_refused() {
    let entry = Entry { key: "a".into(), value: Value::raw(&[1; 63]), hash: 0, cd: 0 };
    let mut block = Leaf { entries: vec![entry], ..Leaf::default() }.encode(512).unwrap();
    block[80 + 3 * 24 + 22] = 2;
    assert_eq!(Leaf::decode(&block, NAMES).unwrap_err().reason, "chunk 2 is used twice");
}

#[test]
fn big_endian_blocks_are_converted() {
    let reverse = |bytes: &mut [u8], widths: &[usize]| {
        widths.iter().fold(0, |at, width| {
            bytes[at..at + width].reverse();
            at + width
        });
    };
    for mut rng in cases(50) {
        let original = micro(&mut rng).encode(2048);
        let mut block = original.clone();
        reverse(&mut block, &[8; 3]);
        block[64..].chunks_mut(64).for_each(|slot| reverse(slot, &[8, 4]));
        swap_block(&mut block);
        assert_eq!(block, original);

        let original = leaf(&mut rng, NAMES).encode(4096).unwrap();
        let mut block = original.clone();
        reverse(&mut block, &[8, 8, 8, 4, 2, 2, 2, 2]);
        reverse(&mut block[48..], &[2; 128]);
        for chunk in block[304..].chunks_mut(24) {
            match chunk[0] {
                252 => reverse(chunk, &[1, 1, 2, 2, 2, 2, 2, 4, 8]),
                _ => chunk[22..].reverse(),
            }
        }
        swap_block(&mut block);
        assert_eq!(block, original);
    }
}

#[test]
fn a_damaged_head_is_refused_or_can_be_rewritten() {
    samples::survives_damage(
        |rng| match rng.bool() {
            true => micro(rng).encode(1536),
            false => FatHeader::new(NAMES, 512).encode(512),
        },
        |bytes| {
            let Ok(head) = Head::decode(bytes) else { return false };
            let again = match &head {
                Head::Micro(micro) => micro.encode(bytes.len()),
                Head::Fat(header) => header.encode(bytes.len()),
            };
            assert_eq!(Head::decode(&again), Ok(head));
            true
        },
    );
}

#[test]
fn a_damaged_leaf_is_refused_or_can_be_rewritten() {
    samples::survives_damage(
        |rng| leaf(rng, NAMES).encode(4096).unwrap(),
        |bytes| {
            let Ok(leaf) = Leaf::decode(bytes, NAMES) else { return false };
            assert_eq!(Leaf::decode(&leaf.encode(bytes.len()).unwrap(), NAMES), Ok(leaf));
            true
        },
    );
}
