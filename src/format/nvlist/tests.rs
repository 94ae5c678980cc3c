use fastrand::Rng;

use super::*;

fn several<T>(rng: &mut Rng, mut make: impl FnMut(&mut Rng) -> T) -> Vec<T> {
    (0..rng.usize(..5)).map(|_| make(rng)).collect()
}

fn random_text(rng: &mut Rng) -> String {
    (0..rng.usize(..12)).map(|_| rng.char('\u{1}'..'\u{100}')).collect()
}

fn random_value(rng: &mut Rng, depth: usize) -> Value {
    match rng.usize(..if depth < 3 { 32 } else { 26 }) {
        0 => Value::Flag,
        1 => Value::Bool(rng.bool()),
        2 => Value::Byte(rng.u8(..)),
        3 => Value::I8(rng.i8(..)),
        4 => Value::U8(rng.u8(..)),
        5 => Value::I16(rng.i16(..)),
        6 => Value::U16(rng.u16(..)),
        7 => Value::I32(rng.i32(..)),
        8 => Value::U32(rng.u32(..)),
        9 => Value::I64(rng.i64(..)),
        10 => Value::U64(rng.u64(..)),
        11 => Value::HrTime(rng.i64(..)),
        12 => Value::Double(rng.f64()),
        13 => Value::String(random_text(rng)),
        14 => Value::RawString(vec![0xff, rng.u8(1..)]),
        15 => Value::StringArray(several(rng, random_text)),
        16 => Value::BoolArray(several(rng, Rng::bool)),
        17 => Value::ByteArray(several(rng, |rng| rng.u8(..))),
        18 => Value::I8Array(several(rng, |rng| rng.i8(..))),
        19 => Value::U8Array(several(rng, |rng| rng.u8(..))),
        20 => Value::I16Array(several(rng, |rng| rng.i16(..))),
        21 => Value::U16Array(several(rng, |rng| rng.u16(..))),
        22 => Value::I32Array(several(rng, |rng| rng.i32(..))),
        23 => Value::U32Array(several(rng, |rng| rng.u32(..))),
        24 => Value::I64Array(several(rng, |rng| rng.i64(..))),
        25 => Value::U64Array(several(rng, |rng| rng.u64(..))),
        26..29 => Value::List(random_list(rng, depth + 1)),
        _ => Value::ListArray(several(rng, |rng| random_list(rng, depth + 1))),
    }
}

fn random_list(rng: &mut Rng, depth: usize) -> NvList {
    let pairs = several(rng, |rng| (random_text(rng), random_value(rng, depth)));
    NvList { flags: rng.u32(..3), pairs }
}

#[test]
fn both_encodings_round_trip() {
    let mut rng = Rng::with_seed(1);
    for _ in 0..1000 {
        let list = random_list(&mut rng, 0);
        assert_eq!(NvList::decode(&list.encode_xdr()).as_ref(), Ok(&list));
        assert_eq!(NvList::decode(&list.encode_native()).as_ref(), Ok(&list));
    }
}

#[test]
fn known_encodings() {
    let list = NvList::new().with("txg", 5);
    let xdr = [0x0101_0000, 0, 1, 32, 32, 3, 0x7478_6700, 8, 1, 0, 5, 0, 0u32];
    assert_eq!(list.encode_xdr(), xdr.map(u32::to_be_bytes).as_flattened());
    let native = [0x0100, 0, 1, 32, 4, 1, 8, 0x0067_7874, 0, 5, 0, 0u32];
    assert_eq!(list.encode_native(), native.map(u32::to_le_bytes).as_flattened());
    let big_endian = [0, 0, 1, 32, 4 << 16, 1, 8, 0x7478_6700, 0, 0, 5, 0u32];
    assert_eq!(NvList::decode(big_endian.map(u32::to_be_bytes).as_flattened()), Ok(list));
}

#[test]
fn a_nul_ends_a_string() {
    let list = NvList::new().with("a\0b", "c\0d");
    assert_eq!(list.encode_xdr(), NvList::new().with("a", "c").encode_xdr());
}

#[test]
fn damage_gives_an_error_or_a_list_that_can_be_written_back() {
    let mut rng = Rng::with_seed(2);
    for _ in 0..3000 {
        let list = random_list(&mut rng, 0);
        for mut bytes in [list.encode_xdr(), list.encode_native()] {
            assert!(NvList::decode(&bytes[..rng.usize(..bytes.len())]).is_err());
            for _ in 0..rng.usize(1..4) {
                let index = rng.usize(..bytes.len());
                bytes[index] = [0, 0xff, rng.u8(..28), rng.u8(..)][rng.usize(..4)];
            }
            if let Ok(damaged) = NvList::decode(&bytes) {
                let written = damaged.encode_xdr();
                assert_eq!(NvList::decode(&written).unwrap().encode_xdr(), written);
            }
        }
    }
}

#[test]
fn nesting_is_limited() {
    let nest = |depth| (0..depth).fold(NvList::new(), |inner, _| NvList::new().with("a", inner));
    for encode in [NvList::encode_xdr, NvList::encode_native] {
        assert!(NvList::decode(&encode(&nest(100))).is_ok());
        assert!(NvList::decode(&encode(&nest(101))).unwrap_err().reason.contains("deep"));
    }
}

#[test]
fn pairs_are_replaced_in_place_and_errors_name_them() {
    let mut list = NvList::new().with("a", 1).with("b", "x").with("a", 2);
    assert!(list.iter().map(|pair| pair.0).eq(["a", "b"]));
    assert_eq!(list.need_u64("b").unwrap_err().reason, "'b' is not a 64-bit number");
    assert_eq!(list.remove("a"), Some(Value::U64(2)));
    assert_eq!(list.need_u64("a").unwrap_err().reason, "'a' is missing");
}

#[test]
fn text_and_json() {
    let list = NvList::new()
        .with("name", "a\nb")
        .with("holes", vec![7])
        .with("children", vec![NvList::new().with("id", 0).with("new", Value::Flag)]);
    let text = "    name: 'a\\nb'\n    holes[0]: 7\n    children[0]:\n        id: 0\n        new\n";
    assert_eq!(list.to_string(), text);
    let json = r#"{"name":"a\nb","holes":[7],"children":[{"id":0,"new":true}]}"#;
    assert_eq!(serde_json::to_string(&list).unwrap(), json);
}
