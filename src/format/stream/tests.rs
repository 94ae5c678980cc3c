use super::record::CHECKSUM_AT;
use super::*;
use crate::format::checksum::{Checksum, fletcher4};
use crate::format::compress::Compression;
use crate::format::object_type::ObjectType;
use crate::format::objset::ObjsetKind;
use crate::format::{Guid, ObjectId, words, zap};

type Records = Vec<(Record, Vec<u8>)>;

fn package() -> Package {
    let properties =
        [("my:tier".into(), zap::Value::string("gold")), ("copies".into(), zap::Value::word(2))];
    let snapshot = Snapshot {
        name: "b".into(),
        guid: Guid(7),
        properties: [properties[0].clone()].into(),
        holds: [("keep".into(), 5)].into(),
    };
    let member = Member {
        guid: Guid(3),
        name: "tank/v".into(),
        parent: Some(Guid(4)),
        origin: None,
        properties: Some(properties.into()),
        is_encryption_root: true,
        snapshots: vec![snapshot],
    };
    Package {
        from: Some("a".into()),
        to: "b".into(),
        is_recursive: true,
        is_raw: true,
        members: vec![member],
    }
}

/// A package with a record of each kind.
fn records() -> Records {
    let (object, object_type) = (ObjectId(1), ObjectType::ZVOL);
    let begin = Begin {
        is_package: false,
        features: feature::COMPRESSED | feature::LZ4,
        creation_time: 9,
        kind: ObjsetKind::Volume,
        flags: flag::FREE_RECORDS,
        to: Guid(7),
        from: Some(Guid(6)),
        name: "tank/v@b".into(),
    };
    let kind = ObjsetKind::Other(0);
    let outer = Begin { is_package: true, kind, to: Guid(0), from: None, ..begin.clone() };
    let dnode = Object {
        shape: None,
        id: object,
        object_type,
        bonus_type: ObjectType::SA,
        block_size: 1024,
        bonus_length: 5,
        checksum: 0,
        compress: 0,
        slots: 1,
        has_spill: true,
    };
    let write = |object_type, offset, encoding| {
        Record::Write(Write { object, object_type, offset, length: 1024, encoding })
    };
    vec![
        (Record::Begin(outer), package().encode().unwrap()),
        (Record::End, vec![]),
        (Record::Begin(begin), vec![]),
        (Record::FreeObjects { first: ObjectId(0), count: 1 }, vec![]),
        (Record::Object(dnode), vec![1; 8]),
        (Record::Free { object, offset: 4096, length: TO_THE_END }, vec![]),
        (write(object_type, 0, Encoding::Plain), vec![2; 1024]),
        (write(object_type, 1024, Encoding::Compressed(Compression::Lz4)), vec![3; 512]),
        (write(ObjectType::NONE, 2048, Encoding::Embedded(Compression::Lz4, 21)), vec![4; 24]),
        (Record::Spill { object }, vec![5; 512]),
        (Record::End, vec![]),
        (Record::End, vec![]),
    ]
}

fn encode(records: &Records) -> Vec<u8> {
    let mut encoder = Encoder::default();
    let pieces = records
        .iter()
        .map(|(it, payload)| [&encoder.header(it, payload, None)[..], payload].concat());
    pieces.flatten().collect()
}

/// What is given out before the end, and whether that end is the stream's.
fn parse(mut bytes: &[u8]) -> (Records, bool) {
    let (mut parser, mut records) = (Parser::new(true), Records::new());
    while !parser.is_finished() {
        assert!(parser.wanted() <= (32 << 20) + HEADER_SIZE);
        match bytes.split_off(..parser.wanted()).map(|next| parser.step(next)) {
            Some(Ok(given)) => records.extend(given.map(|(it, payload)| (it, payload.to_vec()))),
            _ => return (records, false),
        }
    }
    (records, true)
}

#[test]
fn records_come_back_as_they_were_made() {
    let mut expected = records();
    // The END of a package's description belongs to its BEGIN.
    expected.remove(1);
    assert_eq!(parse(&encode(&records())), (expected, true));
    assert_eq!(Package::decode(&package().encode().unwrap()).unwrap(), package());
}

#[test]
fn sums_can_be_joined() {
    let mut bytes = vec![0; 1 << 20];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    for cut in [0, 4, 312, 4096, bytes.len()] {
        let (first, second) = bytes.split_at(cut);
        let joined = fletcher4(first).joined(fletcher4(second), second.len());
        assert_eq!((joined, fletcher4(first).continued(second)), (fletcher4(&bytes), joined));
    }
}

#[test]
fn no_damaged_record_is_given_out() {
    let (bytes, (sound, _)) = (encode(&records()), parse(&encode(&records())));
    let description_end = HEADER_SIZE + sound[0].1.len();
    for place in 0..bytes.len() {
        let mut damaged = bytes.clone();
        damaged[place] ^= 1 << (place % 8);
        let (given, is_finished) = parse(&damaged);
        assert!(sound.starts_with(&given), "byte {place}");
        // No checksum covers all of the two ENDs that are a package's own, and they carry nothing.
        let is_covered = !(description_end..description_end + HEADER_SIZE).contains(&place)
            && place < bytes.len() - HEADER_SIZE;
        assert!(!(is_finished && is_covered), "byte {place}");
        assert!(!parse(&bytes[..place]).1, "cut at {place}");
    }
}

#[test]
fn crafted_records_never_cause_a_panic() {
    let (sound, mut finished) = (records(), 0);
    for seed in 0..4000 {
        let (mut random, mut encoder) = (fastrand::Rng::with_seed(seed), Encoder::default());
        let (victim, mut sums, mut bytes) =
            (random.usize(..sound.len()), Checksum::default(), Vec::new());
        for (index, (record, payload)) in sound.iter().enumerate() {
            let mut piece = [&encoder.header(record, payload, None)[..], payload].concat();
            if index == victim {
                let place = if payload.is_empty() || random.bool() { ..104 } else { ..piece.len() };
                let any = random.u8(..);
                piece[random.usize(place)] = random.choice([0, 1, 0x7f, 0xff, any]).unwrap();
            }
            let put = |piece: &mut [u8], at: usize, sums: Checksum| {
                (at / 8..).zip(sums.0).for_each(|(index, word)| words::put(piece, index, word));
            };
            match record {
                Record::Begin(_) => sums = Checksum::default(),
                _ => {
                    if *record == Record::End {
                        put(&mut piece, 8, sums);
                    }
                    let own = sums.continued(&piece[..CHECKSUM_AT]);
                    put(&mut piece, CHECKSUM_AT, own);
                }
            }
            sums = sums.continued(&piece);
            bytes.extend(piece);
        }
        let (given, is_finished) = parse(&bytes);
        finished += usize::from(is_finished);
        for (record, payload) in given {
            match record {
                Record::Begin(_) => drop((Package::decode(&payload), Position::decode(&payload))),
                Record::Write(write) => drop(write.expand(&payload, &mut vec![0; write.length])),
                Record::Object(object) => assert!(object.bonus_length <= payload.len()),
                _ => {}
            }
        }
    }
    assert!((2000..4000).contains(&finished), "{finished}");
}

#[test]
fn what_a_receiver_lacks_is_refused_by_name() {
    for (features, cause) in [(feature::REDACTED, "redacted"), (1 << 40, "unknown")] {
        let Record::Begin(begin) = records().remove(2).0 else { panic!() };
        let header =
            Encoder::default().header(&Record::Begin(Begin { features, ..begin }), &[], None);
        let error = Parser::new(false).step(&header).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_token_comes_back_whole_or_is_refused() {
    let token = Token {
        from: Some(Guid(u64::MAX)),
        position: Position { object: ObjectId(1), offset: 1 << 40 },
        bytes: 12345,
        to: Guid(2),
        name: "tank/a b@c".into(),
        features: feature::COMPRESSED | feature::LARGE_BLOCKS,
    };
    let text = token.to_string();
    assert_eq!(Token::parse(&text).as_ref(), Ok(&token));
    for place in 0..text.len() {
        for other in ["", "0", "f", "-", "é"] {
            let changed = [&text[..place], other, &text[place + 1..]].concat();
            assert!(Token::parse(&changed).ok().is_none_or(|it| it == token), "{changed}");
        }
    }
}
