use fastrand::Rng;

use super::Compression::*;
use super::*;

const KINDS: [Compression; 8] = [Lzjb, Gzip(1), Gzip(9), Zle, Lz4, Zstd(3), Zstd(9), Zstd(103)];

/// Runs of noise, zeros and repeats.
fn mixed(rng: &mut Rng, size: usize) -> Vec<u8> {
    let mut data = Vec::new();
    while data.len() < size {
        let length = rng.usize(1..300);
        match rng.u8(..3) {
            0 => data.extend((0..length).map(|_| rng.u8(..))),
            1 => data.resize(data.len() + length, 0),
            _ => data.extend_from_within(data.len().saturating_sub(length)..),
        }
    }
    data.truncate(size);
    data
}

fn packed(kind: Compression, data: &[u8], limit: usize) -> Option<Vec<u8>> {
    let mut out = vec![0xee; scratch_size(data.len())];
    compress(kind, data, &mut out, limit).map(|size| out[..size].to_vec())
}

fn unpacked(kind: Compression, data: &[u8], size: usize) -> Result<Vec<u8>, FormatError> {
    let mut out = vec![0xee; size];
    decompress(kind, data, &mut out).map(|()| out)
}

#[test]
fn ids() {
    assert!((2..=16).all(|id| Compression::from_id(id).unwrap().id() == id));
    let kinds = [0, 1, 10, 16, 17].map(Compression::from_id);
    assert_eq!(kinds, [None, Some(Lzjb), Some(Gzip(6)), Some(Zstd(3)), None]);
    let levels =
        [19, 103, 112, 113, 121, 123].map(|level| zstandard::library_level(level).unwrap());
    assert_eq!(levels, [19, -1, -10, -20, -100, -1000]);
}

#[test]
fn round_trips_with_padding_and_keeps_to_the_limit() {
    let mut rng = Rng::with_seed(1);
    for size in [2048, 4096, 16384, 65536, 131_072].repeat(3) {
        let data = mixed(&mut rng, size);
        for kind in KINDS {
            let mut bytes = packed(kind, &data, size).unwrap();
            assert_eq!(packed(kind, &data, bytes.len() - 1), None, "{kind:?}");
            assert_eq!(packed(kind, &data, 0), None, "{kind:?}");
            assert!(unpacked(kind, &bytes, size + 1).is_err(), "{kind:?}");
            bytes.resize(bytes.len().next_multiple_of(512), 0);
            assert!(unpacked(kind, &bytes, size).unwrap() == data, "{kind:?}");
        }
    }
}

#[test]
fn noise_does_not_compress() {
    let mut data = vec![0; 16384];
    Rng::with_seed(2).fill(&mut data);
    assert!(KINDS.iter().all(|&kind| packed(kind, &data, data.len()).is_none()));
}

#[test]
fn known_streams() {
    let streams: [(Compression, &[u8], &[u8]); 7] = [
        (Lzjb, b"\x04ab\x0c\x02c", b"ababababc"),
        (Zle, b"\x01ab\x42\x00c", b"ab\0\0\0c"),
        (Lz4, b"\0\0\0\x0a\x14a\x01\0\x50bcdef\0\0", b"aaaaaaaaabcdef"),
        (Gzip(6), b"\x78\x9c\x4b\x4c\x4a\x06\x00\x02\x4d\x01\x27\0", b"abc"),
        (Zstd(3), b"\0\0\0\x08\x03\0\x28\xa5\0\0\x19\0\0abc\0", b"abc"),
        (Off, b"abc\0", b"abc"),
        (Empty, b"", b"\0\0"),
    ];
    for (kind, stream, plain) in streams {
        assert_eq!(unpacked(kind, stream, plain.len()).as_deref(), Ok(plain), "{kind:?}");
    }
}

/// OpenZFS finds the level by where the first zero byte of the second word lies.
#[test]
fn the_zstd_header_names_a_level_that_openzfs_finds() {
    for (level, written) in [(7, 7), (123, 123), (0, 3), (255, 3)] {
        let bytes = packed(Zstd(level), &[1; 4096], 4096).unwrap();
        assert_eq!(bytes[..4], (bytes.len() as u32 - 8).to_be_bytes());
        assert_eq!(bytes[4..6], [written, 0]);
        assert!(!bytes[6..8].contains(&0));
    }
}

#[test]
fn damage_never_panics_and_does_not_spoil_the_next_block() {
    let mut rng = Rng::with_seed(3);
    for kind in KINDS {
        let data = mixed(&mut rng, 4096);
        let bytes = packed(kind, &data, 4096).unwrap();
        for _ in 0..500 {
            assert!(unpacked(kind, &bytes[..rng.usize(..bytes.len())], 4096).is_err(), "{kind:?}");
            let mut damaged = bytes.clone();
            for _ in 0..rng.usize(1..4) {
                let reach = if rng.bool() { 12 } else { bytes.len() };
                damaged[rng.usize(..reach)] = rng.u8(..);
            }
            drop(unpacked(kind, &damaged, 4096));
        }
        assert!(unpacked(kind, &bytes, 4096).unwrap() == data, "{kind:?}");
    }
}

#[test]
fn is_zero_sees_every_byte() {
    let mut data = vec![0; 9000];
    assert!(is_zero(&data) && is_zero(&[]));
    for index in 0..data.len() {
        data[index] = 1;
        assert!(!is_zero(&data));
        data[index] = 0;
    }
}
