//! The keys. A user's key gives a *wrapping key*, which encrypts a dataset's *master key*. That and
//! a pointer's salt give the key of a block.

use std::fmt;
use std::num::NonZeroU32;

use ring::{hkdf, hmac, pbkdf2};
use serde::{Deserialize, Serialize};
use zeroize::{Zeroize, Zeroizing};

use super::coverage::add_dnode;
use super::{Cipher, Iv, Keystream, Mac, Salt, Suite};
use crate::format::dnode::SLOT;
use crate::format::key::CryptoKey;
use crate::format::objset::{ACCOUNTING, ACCOUNTING_COMPLETE, FLAGS_WORD, KIND_WORD};
use crate::format::words::{self, array_at};
use crate::format::{FormatError, zap};

pub const DEFAULT_ITERATIONS: u64 = 350_000;
pub const MIN_ITERATIONS: u64 = 100_000;
const PASSPHRASE_LENGTHS: std::ops::RangeInclusive<usize> = 8..=512;
const HMAC_KEY_LENGTH: usize = 64;
/// Version 0 was never released, and its MACs cover fields that are not portable.
const VERSION: u64 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[doc(alias = "zfs_keyformat_t")]
pub enum KeyFormat {
    Raw = 1,
    Hex,
    Passphrase,
}

impl KeyFormat {
    const ALL: [Self; 3] = [Self::Raw, Self::Hex, Self::Passphrase];

    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|format| format.name() == name)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Raw => "raw",
            Self::Hex => "hex",
            Self::Passphrase => "passphrase",
        }
    }
}

/// How what a user gives becomes a wrapping key. The numbers are zero except for a passphrase.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Derivation {
    pub format: KeyFormat,
    pub salt: u64,
    pub iterations: u64,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct WrappingKey(pub [u8; 32]);

impl fmt::Debug for WrappingKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("WrappingKey(..)")
    }
}

impl Drop for WrappingKey {
    fn drop(&mut self) {
        self.0.zeroize();
    }
}

impl Derivation {
    /// Says what is wrong with `given`, in OpenZFS's words, if it cannot be a key of this format.
    pub fn check(&self, given: &[u8]) -> Result<(), String> {
        let (what, lengths) = match self.format {
            KeyFormat::Raw => ("Raw key", 32..=32),
            KeyFormat::Hex => ("Hex key", 64..=64),
            KeyFormat::Passphrase => ("Passphrase", PASSPHRASE_LENGTHS),
        };
        let (least, most) = lengths.into_inner();
        let [min, max] = if least == most { ["expected"; 2] } else { ["min", "max"] };
        match given.len() {
            length if length < least => Err(format!("{what} too short ({min} {least})")),
            length if length > most => Err(format!("{what} too long ({max} {most})")),
            _ if self.format == KeyFormat::Hex && !given.iter().all(u8::is_ascii_hexdigit) => {
                Err("Invalid hex character detected".into())
            }
            _ => Ok(()),
        }
    }

    pub fn derive(&self, given: &[u8]) -> Result<WrappingKey, String> {
        self.check(given)?;
        let mut key = WrappingKey([0; 32]);
        match self.format {
            KeyFormat::Raw => key.0.copy_from_slice(given),
            KeyFormat::Hex => {
                let digit = |byte: u8| char::from(byte).to_digit(16).unwrap_or(0) as u8;
                for (byte, &[high, low]) in key.0.iter_mut().zip(given.as_chunks().0) {
                    *byte = digit(high) << 4 | digit(low);
                }
            }
            KeyFormat::Passphrase => {
                let count = u32::try_from(self.iterations).ok().and_then(NonZeroU32::new);
                let count = count.ok_or(format!("pbkdf2iters cannot be {}", self.iterations))?;
                // OpenZFS takes a passphrase as a C string.
                let phrase = given.split(|&byte| byte == 0).next().unwrap_or(given);
                let salt = self.salt.to_le_bytes();
                pbkdf2::derive(pbkdf2::PBKDF2_HMAC_SHA1, count, &salt, phrase, &mut key.0);
            }
        }
        Ok(key)
    }
}

/// A wrapped master key, as its ZAP and a raw stream hold it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[doc(alias = "dsl_crypto_key_t")]
pub struct KeyPhys {
    pub suite: Suite,
    /// Every copy of a dataset has the same.
    pub guid: u64,
    pub derivation: Derivation,
    iv: Iv,
    mac: Mac,
    master: [u8; 32],
    hmac: [u8; HMAC_KEY_LENGTH],
}

fn bad(reason: String) -> FormatError {
    FormatError::new("encryption key", reason)
}

impl KeyPhys {
    pub fn decode(find: impl Fn(CryptoKey) -> Option<zap::Value>) -> Result<Self, FormatError> {
        let lacks = |name| bad(format!("it has no valid {name}"));
        let word = |name| find(name).and_then(|it| it.as_word()).ok_or_else(|| lacks(name));
        let bytes = |name, length| {
            let value = find(name).filter(|it| it.width == 1 && it.bytes.len() == length);
            value.map(|it| it.bytes).ok_or_else(|| lacks(name))
        };
        let version = word(CryptoKey::Version).unwrap_or(0);
        if version != VERSION {
            return Err(bad(format!("its version is {version}, and only {VERSION} is supported")));
        }
        let (suite, format) = (word(CryptoKey::Suite)?, word(CryptoKey::Format)?);
        let format = KeyFormat::ALL.into_iter().find(|&it| it as u64 == format);
        Ok(Self {
            suite: Suite::from_id(suite).ok_or_else(|| bad(format!("unknown suite {suite}")))?,
            guid: word(CryptoKey::Guid)?,
            derivation: Derivation {
                format: format.ok_or_else(|| lacks(CryptoKey::Format))?,
                salt: word(CryptoKey::Salt)?,
                iterations: word(CryptoKey::Iterations)?,
            },
            iv: array_at(&bytes(CryptoKey::Iv, 12)?, 0),
            mac: array_at(&bytes(CryptoKey::Mac, 16)?, 0),
            master: array_at(&bytes(CryptoKey::Master, 32)?, 0),
            hmac: array_at(&bytes(CryptoKey::Hmac, HMAC_KEY_LENGTH)?, 0),
        })
    }

    pub fn encode(&self) -> [(CryptoKey, zap::Value); 10] {
        let (word, raw) = (zap::Value::word, zap::Value::raw);
        [
            (CryptoKey::Suite, word(self.suite as u64)),
            (CryptoKey::Guid, word(self.guid)),
            (CryptoKey::Version, word(VERSION)),
            (CryptoKey::Master, raw(&self.master)),
            (CryptoKey::Hmac, raw(&self.hmac)),
            (CryptoKey::Iv, raw(&self.iv)),
            (CryptoKey::Mac, raw(&self.mac)),
            (CryptoKey::Format, word(self.derivation.format as u64)),
            (CryptoKey::Iterations, word(self.derivation.iterations)),
            (CryptoKey::Salt, word(self.derivation.salt)),
        ]
    }

    /// Whether it is a wrapping of the same master key.
    pub fn is_same_key(&self, other: &Self) -> bool {
        (self.suite, self.guid) == (other.suite, other.guid)
    }

    /// None if the wrapping key is wrong.
    pub fn unwrap(&self, wrapping: &WrappingKey) -> Option<MasterKey> {
        let length = self.suite.key_length();
        let mut both = Zeroizing::new([&self.master[..length], &self.hmac].concat());
        let cipher = Cipher::new(self.suite.for_wrapping(), &wrapping.0);
        cipher.open(&self.iv, &identity(self.suite, self.guid), &mut both, &self.mac).then(|| {
            let (master, hmac) = (array_at(&both[..length], 0), array_at(&both, length));
            MasterKey { suite: self.suite, guid: self.guid, master, hmac }
        })
    }
}

/// What the MAC of a wrapped key covers beside the key.
fn identity(suite: Suite, guid: u64) -> Vec<u8> {
    words::to_bytes(&[guid, suite as u64, VERSION])
}

/// The two MACs in an objset. A raw stream carries the first; the second covers user accounting.
pub type ObjsetMacs = [[u8; 32]; 2];

#[doc(alias = "zio_crypt_key_t")]
pub struct MasterKey {
    pub suite: Suite,
    pub guid: u64,
    master: [u8; 32],
    hmac: [u8; HMAC_KEY_LENGTH],
}

impl Drop for MasterKey {
    fn drop(&mut self) {
        self.master.zeroize();
        self.hmac.zeroize();
    }
}

impl MasterKey {
    pub fn generate(suite: Suite, mut fill: impl FnMut(&mut [u8])) -> Self {
        let mut guid = [0; 8];
        fill(&mut guid);
        let mut key =
            Self { suite, guid: u64::from_le_bytes(guid), master: [0; 32], hmac: [0; 64] };
        fill(&mut key.master[..suite.key_length()]);
        fill(&mut key.hmac);
        key
    }

    /// `iv` must be random.
    pub fn wrap(&self, wrapping: &WrappingKey, derivation: Derivation, iv: Iv) -> KeyPhys {
        let Self { suite, guid, .. } = *self;
        let mut both = [&self.master[..suite.key_length()], &self.hmac].concat();
        let cipher = Cipher::new(suite.for_wrapping(), &wrapping.0);
        let mac = cipher.seal(&iv, &identity(suite, guid), &mut both);
        let (master, hmac) = both.split_at(suite.key_length());
        let (master, hmac) = (array_at(master, 0), array_at(hmac, 0));
        KeyPhys { suite, guid, derivation, iv, mac, master, hmac }
    }

    /// The start of HKDF-SHA512, with no salt of its own.
    fn expand(&self, info: &[u8]) -> Zeroizing<[u8; 32]> {
        let master = &self.master[..self.suite.key_length()];
        let extracted = hkdf::Salt::new(hkdf::HKDF_SHA512, &[]).extract(master);
        let mut block = Zeroizing::new([0; 64]);
        let filled =
            extracted.expand(&[info], hkdf::HKDF_SHA512).and_then(|it| it.fill(&mut *block));
        filled.expect("one digest is not too long");
        array_at(&*block, 0).into()
    }

    pub fn cipher(&self, salt: &Salt) -> Cipher {
        Cipher::new(self.suite, &self.expand(salt))
    }

    /// A key for staged writes. No block has it, since its label is longer than a salt.
    pub fn keystream(&self) -> Keystream {
        Keystream::new(&self.expand(b"org.zublk:staging"))
    }

    /// The start of the HMAC-SHA512 of `data`.
    pub fn hmac<const LENGTH: usize>(&self, data: &[u8]) -> [u8; LENGTH] {
        array_at(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA512, &self.hmac), data).as_ref(), 0)
    }

    /// `block` is a whole objset, little-endian.
    pub fn objset_macs(&self, block: &[u8]) -> Result<ObjsetMacs, FormatError> {
        let [kind, flags] = [KIND_WORD, FLAGS_WORD].map(|word| words::get(block, word));
        // OpenZFS hashes this one word as big-endian. None of the flags is portable.
        let mut portable = words::to_bytes(&[kind.swap_bytes(), 0]);
        add_dnode(&block[..SLOT], &mut portable)?;

        let used = ACCOUNTING.map(|(_, at)| block.get(at..at + SLOT).filter(|slot| slot[0] != 0));
        if flags & ACCOUNTING_COMPLETE == 0 || used[..2] == [None, None] {
            return Ok([self.hmac(&portable), [0; 32]]);
        }
        let mut local = words::to_bytes(&[flags]);
        for dnode in used.into_iter().flatten() {
            add_dnode(dnode, &mut local)?;
        }
        Ok([self.hmac(&portable), self.hmac(&local)])
    }
}
