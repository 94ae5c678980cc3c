//! The properties by which a user chooses encryption: for a new dataset, or for a new key.

use serde::{Deserialize, Serialize};

use crate::dataset::Dsl;
use crate::error::{Result, refuse};
use crate::format::ObjectId;
use crate::format::crypt::{
    DEFAULT_ITERATIONS, Derivation, KeyFormat, MIN_ITERATIONS, Suite, WrappingKey,
};
use crate::format::feature::Feature;
use crate::object::Features;

/// A wrapping key that a client has made of what its user gave.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NewKey {
    pub derivation: Derivation,
    pub key: WrappingKey,
}

/// Each is None if it was not given.
#[derive(Clone, Debug, Default)]
pub struct Choice {
    /// The inner None is `encryption=off`.
    pub suite: Option<Option<Suite>>,
    pub format: Option<KeyFormat>,
    pub location: Option<String>,
    pub iterations: Option<u64>,
}

/// How a new dataset is encrypted.
#[derive(Clone)]
pub struct Planned {
    pub(super) suite: Suite,
    /// With its location, if it is to be an encryption root.
    pub(super) own: Option<(NewKey, String)>,
}

pub fn check_location(text: &str) -> Result<()> {
    let rest = ["file://", "https://", "http://"].iter().find_map(|it| text.strip_prefix(it));
    let is_valid = rest.is_some_and(|rest| rest.starts_with('/') || !text.starts_with("file"));
    if !(text == "prompt" || is_valid) || text.len() > 4096 || text.contains('\0') {
        refuse!("invalid keylocation '{}'; give 'prompt' or 'file:///PATH'", text.escape_debug());
    }
    Ok(())
}

impl Choice {
    pub const PROPERTIES: [&str; 4] = ["encryption", "keyformat", "keylocation", "pbkdf2iters"];

    /// Also returns the other settings.
    pub fn take(settings: &[(String, String)]) -> Result<(Self, Vec<(String, String)>)> {
        let (own, others): (Vec<_>, Vec<_>) =
            settings.iter().cloned().partition(|(name, _)| Self::PROPERTIES.contains(&&**name));
        let mut choice = Self::default();
        for (index, (name, text)) in own.iter().enumerate() {
            if own[..index].iter().any(|(earlier, _)| earlier == name) {
                refuse!("the property '{name}' is given twice");
            }
            choice.set(name, text)?;
        }
        Ok((choice, others))
    }

    fn set(&mut self, name: &str, text: &str) -> Result<()> {
        match (name, text) {
            ("keyformat" | "keylocation", "none") => {}
            ("encryption", "off") => self.suite = Some(None),
            ("encryption", "on") => self.suite = Some(Some(Suite::DEFAULT)),
            ("encryption", _) => match Suite::from_name(text) {
                None => {
                    let names = Suite::ALL.map(Suite::name).join(" | ");
                    refuse!("'encryption' must be one of 'on | off | {names}'")
                }
                suite => self.suite = Some(suite),
            },
            ("keyformat", _) => match KeyFormat::from_name(text) {
                None => refuse!("'keyformat' must be one of 'none | raw | hex | passphrase'"),
                format => self.format = format,
            },
            ("keylocation", _) => {
                self.location = check_location(text).map(|()| Some(text.into()))?
            }
            _ => match text.parse::<u32>().map(u64::from) {
                Ok(count @ MIN_ITERATIONS..=0x7fff_ffff) => self.iterations = Some(count),
                _ => refuse!("'pbkdf2iters' must be a number from {MIN_ITERATIONS} to 2147483647"),
            },
        }
        Ok(())
    }

    pub fn location(&self) -> &str {
        self.location.as_deref().unwrap_or("prompt")
    }

    /// How to derive the key that it asks for, if any.
    pub fn derivation(&self, salt: u64) -> Result<Option<Derivation>> {
        match (self.format, self.iterations) {
            (Some(format @ KeyFormat::Passphrase), count) => {
                let iterations = count.unwrap_or(DEFAULT_ITERATIONS);
                Ok(Some(Derivation { format, salt: salt.max(1), iterations }))
            }
            (_, Some(_)) => refuse!("'pbkdf2iters' is only for keyformat=passphrase"),
            (format, None) => {
                Ok(format.map(|format| Derivation { format, salt: 0, iterations: 0 }))
            }
        }
    }

    /// Pairs a client's key with its location, if it is the key that the choice asks for.
    pub(super) fn own_key(&self, key: Option<&NewKey>) -> Result<Option<(NewKey, String)>> {
        let wanted = self.derivation(key.map_or(0, |key| key.derivation.salt))?;
        if wanted != key.map(|key| key.derivation) {
            refuse!("the command came without the key that its keyformat asks for");
        }
        Ok(key.map(|key| (key.clone(), self.location().into())))
    }

    /// The suite of a new dataset, whose parent has `inherited`.
    pub fn check(&self, features: &Features, inherited: Option<Suite>) -> Result<Option<Suite>> {
        self.derivation(0)?;
        let Some(suite) = self.suite.unwrap_or(inherited) else {
            if self.format.is_some() || self.location.is_some() {
                refuse!("Encryption must be turned on to set encryption properties");
            }
            return Ok(None);
        };
        features.require(Feature::Encryption)?;
        features.require(Feature::BookmarkV2)?;
        if self.format.is_none() && (inherited.is_none() || self.location.is_some()) {
            refuse!("Keyformat required for new encryption root");
        }
        Ok(Some(suite))
    }

    pub fn plan(
        &self,
        features: &Features,
        inherited: Option<Suite>,
        key: Option<&NewKey>,
    ) -> Result<Option<Planned>> {
        let (suite, own) = (self.check(features, inherited)?, self.own_key(key)?);
        Ok(suite.map(|suite| Planned { suite, own }))
    }
}

impl Dsl {
    /// None if the directory is not encrypted.
    pub fn suite_of(&self, dir: ObjectId) -> Result<Option<Suite>> {
        self.stored_key(dir).map(|_| Ok(self.key_phys(dir)?.suite)).transpose()
    }

    /// For a new dataset under `parent` that is not a clone.
    pub fn plan_encryption(
        &self,
        parent: ObjectId,
        choice: &Choice,
        key: Option<&NewKey>,
    ) -> Result<Option<Planned>> {
        let planned = choice.plan(&self.mos.features, self.suite_of(parent)?, key)?;
        if planned.as_ref().is_some_and(|planned| planned.own.is_none()) {
            self.check_unlocked(parent)?;
        }
        Ok(planned)
    }
}
