use super::*;

const EMBEDDED: [ChecksumKind; 4] =
    [ChecksumKind::Label, ChecksumKind::GangHeader, ChecksumKind::Zilog, ChecksumKind::Zilog2];
const VERIFIER: Checksum = Checksum([1, 2, 3, 4]);

fn random(rng: &mut fastrand::Rng, size: usize) -> Vec<u8> {
    let mut bytes = vec![0; size];
    rng.fill(&mut bytes);
    bytes
}

fn unsalted(kind: ChecksumKind, data: &[u8], byteswap: bool) -> [u64; 4] {
    compute(kind, data, &Salt::default(), byteswap).0
}

#[test]
fn ids_round_trip() {
    let kinds: Vec<_> = (0..=255).filter_map(ChecksumKind::from_id).collect();
    assert!(kinds.iter().map(|kind| kind.id()).eq(2..=14));
    assert_eq!(ChecksumKind::from_id(7).map(ChecksumKind::name), Some("fletcher4"));
}

#[test]
fn fletcher_known_values() {
    let little = [1u32, 2, 3].map(u32::to_le_bytes);
    let big = [1u32, 2, 3].map(u32::to_be_bytes);
    assert_eq!(unsalted(ChecksumKind::Fletcher4, little.as_flattened(), false), [6, 10, 15, 21]);
    assert_eq!(unsalted(ChecksumKind::Fletcher4, big.as_flattened(), true), [6, 10, 15, 21]);
    let little = [1u64, 2, 3, 4].map(u64::to_le_bytes);
    let big = [1u64, 2, 3, 4].map(u64::to_be_bytes);
    assert_eq!(unsalted(ChecksumKind::Fletcher2, little.as_flattened(), false), [4, 6, 5, 8]);
    assert_eq!(unsalted(ChecksumKind::Fletcher2, big.as_flattened(), true), [4, 6, 5, 8]);
}

#[test]
fn digests_have_the_word_order_of_a_block_pointer() {
    let sha256 = [0xba7816bf8f01cfea, 0x414140de5dae2223, 0xb00361a396177a9c, 0xb410ff61f20015ad];
    assert_eq!(unsalted(ChecksumKind::Sha256, b"abc", false), sha256);
    assert_eq!(unsalted(ChecksumKind::Sha256, b"abc", true), sha256);
    let sha512 = [0x53048e2681941ef9, 0x9b2e29b76b4c7dab, 0xe4c2d0c634fc6d46, 0xe0e2f13107e7af23];
    assert_eq!(unsalted(ChecksumKind::Sha512, b"abc", true), sha512);
    assert_eq!(unsalted(ChecksumKind::Sha512, b"abc", false), sha512.map(u64::swap_bytes));
    let blake3 = compute(ChecksumKind::Blake3, b"", b"whats the Elvish word for friend", false);
    assert_eq!(blake3.0[0], 0x92b2b75604ed3c76_u64.swap_bytes());
}

#[test]
fn skein_and_edonr_give_their_published_digests() {
    let skein = [0x39ccc4554a8b3185, 0x3b9de7a1fe638a24, 0xcce6b35a55f24310, 0x09e18780335d2621];
    assert_eq!(skein::keyed_hash(b"", b"").map(u64::swap_bytes), skein);
    let edonr = edonr::hash(&[], b"abc").map(u64::swap_bytes);
    assert_eq!([edonr[0], edonr[7]], [0x1b14db155f1d4065, 0xadc90c628372c22b]);
}

#[test]
fn every_fletcher4_variant_agrees_with_the_scalar_one() {
    let mut rng = fastrand::Rng::with_seed(1);
    let noise = random(&mut rng, 1 << 17);
    let ones = vec![0xff; 1 << 20];
    let short = (0..200).map(|words| &noise[words % 7..][..4 * words]);
    for data in short.chain([&noise[..], &ones[..]]) {
        let expected = fletcher::fletcher4_scalar(&[data], false);
        for (name, function) in fletcher4_variants() {
            assert_eq!(function(data), expected, "{name} over {} bytes", data.len());
        }
    }
}

#[test]
fn a_seal_notices_any_changed_bit_and_a_wrong_verifier() {
    let mut rng = fastrand::Rng::with_seed(2);
    for kind in EMBEDDED {
        let mut block = random(&mut rng, 4096);
        block[CHAIN_USED_OFFSET..][..8].copy_from_slice(&200u64.to_le_bytes());
        embed_checksum(kind, &mut block, VERIFIER);
        assert!(verify_embedded(kind, &block, VERIFIER));
        assert!(!verify_embedded(kind, &block, Checksum([1, 2, 3, 5])));
        for index in (0..200).chain(4000..4096) {
            let mut damaged = block.clone();
            damaged[index] ^= 1 << rng.u8(0..8);
            assert!(!verify_embedded(kind, &damaged, VERIFIER), "{kind:?} at {index}");
            assert!(!verify_embedded(kind, &block[..index], VERIFIER));
        }
    }
}

#[test]
fn a_log_seal_covers_only_the_used_pages() {
    let mut block = vec![7; 3 * 4096];
    block[CHAIN_USED_OFFSET..][..8].copy_from_slice(&4097u64.to_le_bytes());
    embed_checksum(ChecksumKind::Zilog2, &mut block, VERIFIER);
    block[8192] ^= 1;
    assert!(verify_embedded(ChecksumKind::Zilog2, &block, VERIFIER));
    block[8191] ^= 1;
    assert!(!verify_embedded(ChecksumKind::Zilog2, &block, VERIFIER));
    for used in [0, u64::MAX] {
        block[CHAIN_USED_OFFSET..][..8].copy_from_slice(&used.to_le_bytes());
        assert!(!verify_embedded(ChecksumKind::Zilog2, &block, VERIFIER));
    }
}

#[test]
fn big_endian_seals_verify() {
    for kind in EMBEDDED {
        let mut block = random(&mut fastrand::Rng::with_seed(3), 4096);
        let offset = trailer_offset(kind, &block).unwrap();
        block[CHAIN_USED_OFFSET..][..8].copy_from_slice(&200u64.to_be_bytes());
        block[offset..][..8].copy_from_slice(&ZEC_MAGIC.to_be_bytes());
        block[offset + 8..][..32].copy_from_slice(VERIFIER.0.map(u64::to_be_bytes).as_flattened());
        let checksum = unsalted(kind, &block, true).map(u64::to_be_bytes);
        block[offset + 8..][..32].copy_from_slice(checksum.as_flattened());
        assert!(verify_embedded(kind, &block, VERIFIER), "{kind:?}");
    }
}
