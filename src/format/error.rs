//! What a codec says about bytes that it cannot accept.

/// Bytes that break the on-disk format.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("bad {structure}: {reason}")]
pub struct FormatError {
    pub structure: &'static str,
    pub reason: String,
}

impl FormatError {
    pub fn new(structure: &'static str, reason: impl Into<String>) -> Self {
        Self { structure, reason: reason.into() }
    }
}
