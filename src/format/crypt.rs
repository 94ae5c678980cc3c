//! Native encryption: what protects each kind of block, and the keys.
//!
//! | Block | Protection | Its MAC is in |
//! |---|---|---|
//! | Level 0 of an encrypted type | Compressed, then encrypted | The second half of the pointer's checksum |
//! | Level 0 of any other type | HMAC-SHA512 of what is stored | The same |
//! | Dnodes | Only bonus buffers are encrypted, and the rest is authenticated | The same |
//! | Indirect | SHA-512 of its pointers' MACs, which needs no key | The same |
//! | Objset | HMAC-SHA512 of its dnodes | The block |
//! | Intent log | Records are encrypted, but for their headers and pointers | The block's embedded checksum |
//!
//! So the MACs form a tree with its root in the objset. They cover only what is *portable*: what a
//! raw stream carries, which leaves out addresses, births and checksums.

mod cipher;
mod coverage;
mod key;
#[cfg(test)]
mod tests;

pub use cipher::{Cipher, Keystream, Suite};
pub use coverage::{Coverage, indirect_mac, is_indirect_mac};
pub use key::{
    DEFAULT_ITERATIONS, Derivation, KeyFormat, KeyPhys, MIN_ITERATIONS, MasterKey, ObjsetMacs,
    WrappingKey,
};

pub type Salt = [u8; 8];
pub type Iv = [u8; 12];
pub type Mac = [u8; 16];

/// What a pointer holds for opening its block. One that is not encrypted has only the MAC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Seal {
    /// It picks the key, among those that the master key gives.
    pub salt: Salt,
    pub iv: Iv,
    pub mac: Mac,
}

impl Seal {
    pub const SIZE: usize = 36;

    pub fn of_mac(mac: Mac) -> Self {
        Self { mac, ..Self::default() }
    }

    /// The three fields in a row, as a stream has them.
    pub fn from_bytes(bytes: &[u8]) -> Self {
        use super::words::array_at;
        Self { salt: array_at(bytes, 0), iv: array_at(bytes, 8), mac: array_at(bytes, 20) }
    }

    pub fn to_bytes(self) -> [u8; Self::SIZE] {
        let mut bytes = [0; Self::SIZE];
        bytes[..8].copy_from_slice(&self.salt);
        bytes[8..20].copy_from_slice(&self.iv);
        bytes[20..].copy_from_slice(&self.mac);
        bytes
    }
}

/// Takes the same time wherever the two differ.
pub fn is_same_mac(one: &[u8], other: &[u8]) -> bool {
    let difference = one.iter().zip(other).fold(0, |bits, (one, other)| bits | (one ^ other));
    one.len() == other.len() && std::hint::black_box(difference) == 0
}
