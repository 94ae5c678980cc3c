use super::*;
use crate::format::words;

const RAW: Derivation = Derivation { format: KeyFormat::Raw, salt: 0, iterations: 0 };

fn master(suite: Suite) -> MasterKey {
    MasterKey::generate(suite, |bytes| bytes.fill(bytes.len() as u8))
}

#[test]
fn a_cipher_opens_only_what_it_sealed() {
    for suite in Suite::ALL {
        let (cipher, other) = (master(suite).cipher(&[1; 8]), master(suite).cipher(&[2; 8]));
        let mut sealed = [7; 100];
        let mac = cipher.seal(&[3; 12], b"clear", &mut sealed);
        let open = |cipher: &Cipher, iv, clear: &[u8]| {
            let mut data = sealed;
            (cipher.open(&[iv; 12], clear, &mut data, &mac), data)
        };
        assert_eq!(open(&cipher, 3, b"clear"), (true, [7; 100]));
        assert_eq!(open(&cipher, 4, b"clear"), (false, [0; 100]));
        assert_eq!(open(&cipher, 3, b"Clear"), (false, [0; 100]));
        assert_eq!(open(&other, 3, b"clear"), (false, [0; 100]));
    }
}

#[test]
fn a_master_key_needs_its_wrapping_key_and_its_identity() {
    for suite in Suite::ALL {
        let (key, wrapping) = (master(suite), WrappingKey([9; 32]));
        let entries = key.wrap(&wrapping, RAW, [5; 12]).encode();
        let find = |name| entries.iter().find(|entry| entry.0 == name).map(|entry| entry.1.clone());
        let mut stored = KeyPhys::decode(find).unwrap();
        assert_eq!(stored.unwrap(&wrapping).unwrap().hmac::<16>(b"x"), key.hmac::<16>(b"x"));
        assert!(stored.unwrap(&WrappingKey([8; 32])).is_none());
        stored.guid += 1;
        assert!(stored.unwrap(&wrapping).is_none());
    }
}

#[test]
fn a_keystream_can_be_entered_anywhere() {
    let stream = master(Suite::DEFAULT).keystream();
    let mut whole = [0; 100];
    stream.apply(u128::from(u64::MAX), 0, &mut whole);
    stream.apply(u128::from(u64::MAX), 37, &mut whole[37..]);
    assert_eq!(whole[37..], [0; 63]);
}

#[test]
fn keys_of_the_wrong_shape_are_refused() {
    let [hex, phrase] =
        [KeyFormat::Hex, KeyFormat::Passphrase].map(|format| Derivation { format, ..RAW });
    assert_eq!(hex.derive(&b"4A".repeat(32)), RAW.derive(&[0x4a; 32]));
    assert_eq!(RAW.derive(&[0; 33]).unwrap_err(), "Raw key too long (expected 32)");
    assert_eq!(hex.derive(&[b'g'; 64]).unwrap_err(), "Invalid hex character detected");
    assert_eq!(phrase.derive(b"short").unwrap_err(), "Passphrase too short (min 8)");
    assert_eq!(phrase.derive(b"long enough").unwrap_err(), "pbkdf2iters cannot be 0");
}

/// The key and the MACs are those of a file system that OpenZFS 2.3 made. zdb does not check them.
#[test]
fn an_objset_has_the_macs_that_openzfs_gives_it() {
    let hmac = words::to_bytes(&[
        0x5aa65acd337f78e1,
        0x164e383e63ca391c,
        0x3c2c2155e457d3bf,
        0xfc83bb55b2dc4f18,
        0xc02ea1667f00dba9,
        0xdea10aaf14271172,
        0xef0caeefcf29f7cf,
        0xc3f79b8291122b1a,
    ]);
    let macs = words::to_bytes(&[
        0xebf7c27c69e20bda,
        0x64c7245862558b56,
        0x74eee2d12778936f,
        0xf4548f52a523ecca,
        0xb16338aa878faf6a,
        0xe1a73e861fb02acc,
        0x6310f4df02b850b3,
        0xdcea51efcbc11ad5,
    ]);
    let key = MasterKey::generate(Suite::DEFAULT, |out| out.copy_from_slice(&hmac[..out.len()]));
    let mut block = vec![0_u8; 4096];
    let used: [(usize, u64); 31] = [
        (0, 0x10000000306110a),
        (1, 0x20),
        (2, 0x1),
        (3, 0x1a000),
        (8, 0x8),
        (14, 0xa50a070f000700ff),
        (22, 0x63bd0566b18da339),
        (23, 0xdd90536937fa257a),
        (88, 0x2),
        (89, 0x7),
        (128, 0x100000003011127),
        (129, 0x1),
        (131, 0x2000),
        (136, 0x8),
        (142, 0xa027070200000000),
        (150, 0xe869066650f07899),
        (151, 0xe1a79183179d81a7),
        (192, 0x100000003011127),
        (193, 0x1),
        (195, 0x2000),
        (200, 0x8),
        (206, 0xa027070200000000),
        (214, 0xe6145fead438c927),
        (215, 0x4ed23d5b39f9527f),
        (256, 0x100000003011127),
        (257, 0x1),
        (259, 0x2000),
        (264, 0x8),
        (270, 0xa027070200000000),
        (278, 0x3a432c67d8a6ee43),
        (279, 0x2be445e511266c9f),
    ];
    for (index, word) in used {
        words::put(&mut block, index, word);
    }
    assert_eq!(key.objset_macs(&block).unwrap().concat(), macs);
}
