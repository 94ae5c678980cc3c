use super::*;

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
