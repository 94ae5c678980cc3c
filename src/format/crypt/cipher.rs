//! The six cipher suites, each with a 96-bit IV and a 128-bit MAC.

use aes::cipher::consts::{U12, U16};
use aes::cipher::{InnerIvInit, KeyInit, StreamCipher, StreamCipherSeek};
use aes::{Aes128, Aes192, Aes256};
use aes_gcm::AesGcm;
use aes_gcm::aead::AeadInOut;
use ccm::Ccm;
use ring::aead::{AES_128_GCM, AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};

use super::{Iv, Mac};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[doc(alias = "zio_encrypt")]
pub enum Suite {
    Aes128Ccm = 3,
    Aes192Ccm,
    Aes256Ccm,
    Aes128Gcm,
    Aes192Gcm,
    Aes256Gcm,
}

impl Suite {
    pub const ALL: [Self; 6] = {
        use Suite::*;
        [Aes128Ccm, Aes192Ccm, Aes256Ccm, Aes128Gcm, Aes192Gcm, Aes256Gcm]
    };
    /// What `encryption=on` stands for.
    pub const DEFAULT: Self = Self::Aes256Gcm;

    pub fn from_id(id: u64) -> Option<Self> {
        Self::ALL.into_iter().find(|&suite| suite as u64 == id)
    }

    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|suite| suite.name() == name)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Aes128Ccm => "aes-128-ccm",
            Self::Aes192Ccm => "aes-192-ccm",
            Self::Aes256Ccm => "aes-256-ccm",
            Self::Aes128Gcm => "aes-128-gcm",
            Self::Aes192Gcm => "aes-192-gcm",
            Self::Aes256Gcm => "aes-256-gcm",
        }
    }

    /// In bytes.
    pub fn key_length(self) -> usize {
        match self {
            Self::Aes128Ccm | Self::Aes128Gcm => 16,
            Self::Aes192Ccm | Self::Aes192Gcm => 24,
            Self::Aes256Ccm | Self::Aes256Gcm => 32,
        }
    }

    /// The suite of the same mode that wraps this one's keys, since a wrapping key has 256 bits.
    pub(super) fn for_wrapping(self) -> Self {
        if (self as u8) < Self::Aes128Gcm as u8 { Self::Aes256Ccm } else { Self::Aes256Gcm }
    }
}

/// A key schedule. It holds no pointer, so wiping its bytes wipes the key.
#[allow(clippy::large_enum_variant, reason = "a box would leave the key outside its wiped memory")]
pub enum Cipher {
    Gcm(LessSafeKey),
    Gcm192(AesGcm<Aes192, U12>),
    Ccm128(Ccm<Aes128, U16, U12>),
    Ccm192(Ccm<Aes192, U16, U12>),
    Ccm256(Ccm<Aes256, U16, U12>),
}

fn keyed<T: KeyInit>(key: &[u8]) -> T {
    T::new_from_slice(key).expect("the key has its suite's length")
}

impl Cipher {
    /// The longest that a 96-bit IV leaves CCM room to count.
    pub const MAX_LENGTH: usize = (1 << 24) - 1;

    /// Takes as much of `key` as the suite needs.
    pub fn new(suite: Suite, key: &[u8; 32]) -> Self {
        let key = &key[..suite.key_length()];
        let gcm = |algorithm| {
            let key = UnboundKey::new(algorithm, key).expect("the key has its suite's length");
            Self::Gcm(LessSafeKey::new(key))
        };
        match suite {
            Suite::Aes128Gcm => gcm(&AES_128_GCM),
            Suite::Aes256Gcm => gcm(&AES_256_GCM),
            Suite::Aes192Gcm => Self::Gcm192(keyed(key)),
            Suite::Aes128Ccm => Self::Ccm128(keyed(key)),
            Suite::Aes192Ccm => Self::Ccm192(keyed(key)),
            Suite::Aes256Ccm => Self::Ccm256(keyed(key)),
        }
    }

    /// Encrypts up to [`Self::MAX_LENGTH`] bytes in place. The MAC covers `clear` too.
    pub fn seal(&self, iv: &Iv, clear: &[u8], data: &mut [u8]) -> Mac {
        macro_rules! seal {
            ($cipher:expr) => {
                $cipher.encrypt_inout_detached(iv.into(), clear, data.into()).ok().map(Mac::from)
            };
        }
        let mac = match self {
            Self::Gcm(key) => {
                let nonce = Nonce::assume_unique_for_key(*iv);
                let tag = key.seal_in_place_separate_tag(nonce, Aad::from(clear), data);
                tag.ok().and_then(|tag| tag.as_ref().try_into().ok())
            }
            Self::Gcm192(cipher) => seal!(cipher),
            Self::Ccm128(cipher) => seal!(cipher),
            Self::Ccm192(cipher) => seal!(cipher),
            Self::Ccm256(cipher) => seal!(cipher),
        };
        mac.expect("the block is not too long for its cipher")
    }

    /// Decrypts in place. If the MAC does not match, `data` is left as zeros.
    #[must_use]
    pub fn open(&self, iv: &Iv, clear: &[u8], data: &mut [u8], mac: &Mac) -> bool {
        macro_rules! open {
            ($cipher:expr) => {
                $cipher.decrypt_inout_detached(iv.into(), clear, data.into(), mac.into()).is_ok()
            };
        }
        let is_authentic = match self {
            Self::Gcm(key) => {
                let (nonce, clear) = (Nonce::assume_unique_for_key(*iv), Aad::from(clear));
                key.open_in_place_separate_tag(nonce, clear, (*mac).into(), data, 0..).is_ok()
            }
            Self::Gcm192(cipher) => open!(cipher),
            Self::Ccm128(cipher) => open!(cipher),
            Self::Ccm192(cipher) => open!(cipher),
            Self::Ccm256(cipher) => open!(cipher),
        };
        if !is_authentic {
            data.fill(0);
        }
        is_authentic
    }
}

/// AES-256-CTR, for bytes that never reach a pool and are read back in parts.
pub struct Keystream(Aes256);

impl Keystream {
    pub(super) fn new(key: &[u8; 32]) -> Self {
        Self(keyed(key))
    }

    /// Encrypts or decrypts bytes that lie `offset` into the message whose counter starts at `first`.
    pub fn apply(&self, first: u128, offset: usize, data: &mut [u8]) {
        let core = ctr::CtrCore::inner_iv_init(self.0.clone(), &first.to_be_bytes().into());
        let mut stream = ctr::Ctr128BE::from_core(core);
        stream.seek(offset);
        stream.apply_keystream(data);
    }
}
