//! A dataset's master key in use.
//!
//! Invariant: no IV is used twice under one key with different contents.
//! - A block's key follows from its salt. Each load of a master key draws a new salt from the
//!   kernel, and each block a new random IV. Neither is stored anywhere but in the pointer, nor
//!   follows from a txg, an address or a counter. So a crash, a rollback, a rewind or a copy of the
//!   pool cannot make them repeat, and a write that is tried again is sealed anew.
//! - Each IV comes from the kernel and not from a generator in our memory, which would repeat itself
//!   in a virtual machine that is resumed twice from one image.
//! - A salt is replaced after 2^25 blocks on average, which leaves two equal IVs under it a chance of
//!   about 2^-46.
//! - With dedup, both are an HMAC of the contents, so equal IVs mean equal messages.
//! - A log block gets its IV when it is allocated, and is written once: a chain ends with a failed
//!   write, and an import never continues one.

use std::sync::Arc;

use arc_swap::{ArcSwap, ArcSwapOption};

use crate::error::{Error, Result};
use crate::format::block_pointer::BlockPointer;
use crate::format::crypt::{Cipher, Coverage, Keystream, Mac, MasterKey, Salt, Seal, is_same_mac};
use crate::format::object_type::ObjectType;
use crate::format::zil;
use crate::runtime::{self, Secret};

const SALT_LIFE: u32 = 1 << 25;
/// Keys that are kept for reading. A volume has a salt for each time that it was loaded and written.
const KEPT_CIPHERS: usize = 64;

struct Salted {
    salt: Salt,
    cipher: Secret<Cipher>,
}

pub struct Key {
    pub master: Secret<MasterKey>,
    pub staging: Secret<Keystream>,
    current: ArcSwap<Salted>,
    kept: [ArcSwapOption<Salted>; KEPT_CIPHERS],
}

impl Salted {
    fn new(master: &MasterKey, salt: Salt) -> Arc<Self> {
        Arc::new(Self { salt, cipher: Secret::new(master.cipher(&salt)) })
    }

    fn fresh(master: &MasterKey) -> Arc<Self> {
        let mut salt = Salt::default();
        runtime::fill_secret(&mut salt);
        Self::new(master, salt)
    }
}

fn authentic(is_authentic: bool) -> Result<()> {
    if is_authentic { Ok(()) } else { Err(Error::Unauthentic) }
}

impl Key {
    pub fn new(master: MasterKey) -> Self {
        Self {
            staging: Secret::new(master.keystream()),
            current: Salted::fresh(&master).into(),
            kept: std::array::from_fn(|_| ArcSwapOption::empty()),
            master: Secret::new(master),
        }
    }

    /// A salt and an IV that no other block has.
    pub fn draw(&self) -> Seal {
        let mut random = [0; 16];
        runtime::fill_secret(&mut random);
        let [first, second, third, fourth, iv @ ..] = random;
        // By chance and not by count, so that the queues share no counter.
        if u32::from_le_bytes([first, second, third, fourth]).is_multiple_of(SALT_LIFE) {
            self.current.store(Salted::fresh(&self.master));
        }
        Seal { salt: self.current.load().salt, iv, mac: Mac::default() }
    }

    fn with_cipher<T>(&self, salt: Salt, work: impl FnOnce(&Cipher) -> T) -> T {
        let current = self.current.load();
        if current.salt == salt {
            return work(&current.cipher);
        }
        let slots = [salt[0], salt[1]].map(|byte| &self.kept[usize::from(byte) % KEPT_CIPHERS]);
        for slot in slots {
            if let Some(kept) = slot.load().as_ref().filter(|kept| kept.salt == salt) {
                return work(&kept.cipher);
            }
        }
        let new = Salted::new(&self.master, salt);
        slots[usize::from(slots[0].load().is_some())].store(Some(new.clone()));
        work(&new.cipher)
    }

    /// Protects a level 0 block in place, after compression. An objset holds its own MACs.
    pub fn seal(&self, kind: ObjectType, is_dedup: bool, stored: &mut [u8]) -> Result<Seal> {
        if !kind.is_encrypted() {
            return Ok(Seal::of_mac(self.master.hmac(stored)));
        }
        if stored.len() > Cipher::MAX_LENGTH {
            return Err(Error::Unsupported("encrypting a block of 16M".into()));
        }
        if is_dedup {
            let seal = Seal::from_bytes(&self.master.hmac::<20>(stored));
            // Each such block has a salt of its own, which is not worth keeping.
            let mac = self.master.cipher(&seal.salt).seal(&seal.iv, &[], stored);
            return Ok(Seal { mac, ..seal });
        }
        let coverage = (kind == ObjectType::DNODE).then(|| Coverage::of_dnodes(stored));
        let (coverage, seal) = (coverage.transpose()?, self.draw());
        let mac = self.with_cipher(seal.salt, |cipher| match coverage {
            Some(coverage) => coverage.seal(cipher, &seal.iv, stored),
            None => cipher.seal(&seal.iv, &[], stored),
        });
        Ok(Seal { mac, ..seal })
    }

    /// Undoes [`Self::seal`].
    pub fn open(&self, pointer: &BlockPointer, stored: &mut [u8]) -> Result<()> {
        let (Seal { salt, iv, mac }, kind) = (pointer.seal(), pointer.object_type());
        authentic(pointer.uses_crypt() && pointer.level() == 0)?;
        authentic(match kind {
            _ if !kind.is_encrypted() => is_same_mac(&self.master.hmac::<16>(stored), &mac),
            ObjectType::DNODE if pointer.is_big_endian() => {
                return Err(Error::Unsupported("a big-endian encrypted dataset".into()));
            }
            ObjectType::DNODE => {
                let coverage = Coverage::of_dnodes(stored)?;
                self.with_cipher(salt, |cipher| coverage.open(cipher, &iv, stored, &mac))
            }
            _ if pointer.is_dedup() => self.master.cipher(&salt).open(&iv, &[], stored, &mac),
            _ => self.with_cipher(salt, |cipher| cipher.open(&iv, &[], stored, &mac)),
        })
    }

    /// Encrypts a finished log block, with the salt and IV that its pointer was given.
    pub fn seal_log(&self, pointer: &BlockPointer, block: &mut [u8]) -> Result<()> {
        let (Seal { salt, iv, .. }, coverage) = (pointer.seal(), Coverage::of_log(block)?);
        let mac = self.with_cipher(salt, |cipher| coverage.seal(cipher, &iv, block));
        zil::embed_mac(block, pointer, mac);
        Ok(())
    }

    /// Returns a pointer with which the block now reads as one that was never encrypted.
    pub fn open_log(&self, pointer: &BlockPointer, block: &mut [u8]) -> Result<BlockPointer> {
        authentic(pointer.is_encrypted())?;
        let (Seal { salt, iv, .. }, mac) = (pointer.seal(), zil::embedded_mac(block));
        let coverage = Coverage::of_log(block)?;
        authentic(self.with_cipher(salt, |cipher| coverage.open(cipher, &iv, block, &mac)))?;
        Ok(pointer.unsealed())
    }
}
