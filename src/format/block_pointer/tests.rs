use super::samples::{self, cases};
use super::*;

#[test]
fn fields_lie_where_openzfs_reads_them() {
    let (compression, kind) = (Compression::Lz4, ChecksumKind::Fletcher4);
    let mut pointer =
        BlockPointer::new(ObjectType::ZVOL, 2, 0x20000, 0x1000, compression, kind, Txg(9));
    let dva = Dva { vdev: VdevId(3), offset: VdevOffset(0x4000), asize: 0x2000, gang: true };
    pointer.set_dva(0, dva);
    pointer.set_checksum(Checksum([1, 2, 3, 4]));
    pointer.set_fill(5);
    pointer.set_dedup(true);
    pointer.set_births(Txg(9), Txg(7));
    let [first, second, properties] = [0x3_0000_0010, 0x8000_0000_0000_0020, 0xc217_070f_0007_00ff];
    assert_eq!(pointer.0, [first, second, 0, 0, 0, 0, properties, 0, 0, 7, 9, 5, 1, 2, 3, 4]);

    assert_eq!((pointer.lsize(), pointer.psize(), pointer.ucsize()), (0x20000, 0x1000, 0x1000));
    assert_eq!((pointer.compression(), pointer.checksum_kind()), (Ok(compression), Ok(kind)));
    assert!(!pointer.is_big_endian());
    assert_eq!(
        pointer.to_string(),
        "[L2 type 23] <3:4000:2000> gang dedup size=20000L/1000P birth=9L/7P fill=5"
    );
    pointer.set_births(Txg(9), Txg(9));
    assert_eq!((pointer.0[PHYSICAL_BIRTH], pointer.physical_birth()), (0, Txg(9)));
}

#[test]
fn valid_pointers_round_trip() {
    for mut rng in cases(500) {
        let pointer = samples::pointer(&mut rng);
        let mut bytes = [0; BlockPointer::SIZE];
        pointer.write_to(&mut bytes);
        assert_eq!(BlockPointer::from_bytes(&bytes), pointer);
        assert_eq!(pointer.validate(), Ok(()));
    }
}

#[test]
fn an_address_keeps_every_bit() {
    for mut rng in cases(500) {
        let words = [rng.u64(..), rng.u64(..)];
        assert_eq!(Dva::from_words(words).to_words(), words);
    }
    assert!(!Dva::from_words([1, 1 << 60]).is_sound());
}

#[test]
fn a_hole_takes_no_space() {
    let hole = BlockPointer::punched(ObjectType::ZVOL, 0, 8192, Txg(12));
    assert!(hole.is_hole() && hole.validate().is_ok());
    assert_eq!((hole.lsize(), hole.psize(), hole.ucsize(), hole.fill()), (8192, 0, 0, 0));
    assert_eq!((hole.birth(), hole.dvas().count()), (Txg(12), 0));
}

#[test]
fn a_payload_skips_the_properties_and_the_birth() {
    let payload: Vec<u8> = (128..240).collect();
    let mut fields = words::from_bytes(&payload);
    fields.insert(6, 0x8017_008f_0000_0000 | (111 << 25) | 4095);
    fields.insert(10, 77);
    let mut pointer = BlockPointer(fields.try_into().unwrap());
    assert_eq!(pointer.embedded_payload().unwrap()[..], payload);
    assert_eq!((pointer.lsize(), pointer.psize(), pointer.fill()), (4096, 0, 1));
    assert_eq!((pointer.physical_birth(), pointer.dvas().count()), (Txg(77), 0));
    assert!(pointer.validate().is_ok() && !pointer.is_gang() && !pointer.is_hole());

    EMBEDDED_PSIZE.set(&mut pointer.0[PROPERTIES], 112);
    assert!(pointer.embedded_payload().is_err() && pointer.validate().is_err());
    EMBEDDED_KIND.set(&mut pointer.0[PROPERTIES], EMBEDDED_REDACTED);
    assert!(pointer.is_redacted() && pointer.lsize() == 0 && pointer.validate().is_ok());
}

#[test]
fn salt_and_iv_are_not_an_address_or_a_fill() {
    let mut pointer = samples::pointer(&mut fastrand::Rng::with_seed(1));
    pointer.0.copy_within(0..2, 2);
    pointer.0[4..6].fill(u64::MAX);
    pointer.0[FILL] = 0xabcd_0000_0001;
    CRYPT.set(&mut pointer.0[PROPERTIES], 1);
    assert_eq!((pointer.dvas().count(), pointer.fill(), pointer.validate()), (2, 1, Ok(())));
}

#[test]
fn damage_is_refused_or_within_limits() {
    samples::survives_damage(
        |rng| words::to_bytes(&samples::pointer(rng).0),
        |bytes| {
            let pointer = BlockPointer::from_bytes(bytes);
            assert!(pointer.to_string().contains("birth="));
            let valid = pointer.validate().is_ok();
            assert!(!valid || pointer.lsize().max(pointer.psize()) <= MAX_BLOCK_SIZE);
            assert!(!valid || pointer.dvas().all(Dva::is_sound));
            valid
        },
    );
}
