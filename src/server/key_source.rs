//! Reading a key from where its user keeps it.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use zeroize::Zeroizing;

use crate::error::{Context, Result, refuse};
use crate::format::crypt::KeyFormat;

/// More than any key, so that one that is too long is seen to be.
const MOST: usize = 514;

/// What a user has given, before a wrapping key is made of it.
pub type Material = Zeroizing<Vec<u8>>;

/// A raw key is all of its input, and the others are one line. It reads no further, and leaves no
/// copy in a buffer.
pub fn read(mut input: impl Read, format: KeyFormat) -> io::Result<Material> {
    let (mut given, mut byte) = (Zeroizing::new(Vec::with_capacity(MOST)), Zeroizing::new([0]));
    while given.len() < MOST {
        match input.read_exact(&mut *byte) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => break,
            read => read?,
        }
        if *byte == *b"\n" && format != KeyFormat::Raw {
            break;
        }
        given.push(byte[0]);
    }
    Ok(given)
}

pub fn read_file(path: &Path, format: KeyFormat) -> Result<Material> {
    let given = File::open(path).and_then(|file| read(file, format));
    given.at(|| format!("Failed to open key material file {}", path.display()))
}

/// None if the location is `prompt`.
pub fn read_location(location: &str, format: KeyFormat) -> Result<Option<Material>> {
    match location.strip_prefix("file://") {
        Some(path) => read_file(Path::new(path), format).map(Some),
        None if location == "prompt" => Ok(None),
        None => refuse!(
            "zublk reads keys only from files and prompts, not from '{}'; fetch the key, and pipe \
             it to 'zublk vol load-key -L prompt'",
            location.escape_debug()
        ),
    }
}
