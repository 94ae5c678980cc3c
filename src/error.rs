//! The engine's one error type. It becomes an errno only at the edge.

use std::fmt::Display;
use std::io;
use std::sync::Arc;

use crate::format::FormatError;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Format(#[from] FormatError),
    #[error("{0}")]
    Io(Arc<io::Error>),
    #[error("no copy matches the checksum")]
    Checksum,
    /// A block of an encrypted dataset matches its checksum, but not its MAC.
    #[error("it fails authentication, so it was changed by someone without the key")]
    Unauthentic,
    #[error("too few members are available")]
    NoReplicas,
    /// Metadata that decodes but contradicts itself.
    #[error("damaged metadata: {0}")]
    Damaged(String),
    #[error("out of space")]
    NoSpace,
    #[error(
        "the pool is suspended; 'zublk pool status' says why, and 'zublk pool clear' resumes it"
    )]
    Suspended,
    #[error("{0} is read-only")]
    ReadOnly(&'static str),
    #[error("the volume is no longer served")]
    Closed,
    #[error("the request is not made of whole sectors inside the volume")]
    OutOfRange,
    /// Part of the format that zublk does not handle.
    #[error("{0} is not supported")]
    Unsupported(String),
    /// A request that was turned down before anything was changed, in memory or on disk. The
    /// commit relies on that and goes on, so no failure may be reported this way.
    #[error("{0}")]
    Refused(String),
    /// Another host may have the pool, so this one writes no more.
    #[error("{0}")]
    Fenced(String),
    /// An acknowledged write cannot be completed without a member that is away.
    #[error("{0}")]
    MemberNeeded(String),
    /// A failure that only has words, such as one that another process reported.
    #[error("{0}")]
    Failed(String),
    #[error("{place}: {cause}")]
    At { place: String, cause: Box<Error> },
}

impl Error {
    /// The error without the places that it passed through.
    pub fn root(&self) -> &Self {
        match self {
            Self::At { cause, .. } => cause.root(),
            other => other,
        }
    }

    /// Whether the same request could succeed once members are back.
    pub fn is_transient(&self) -> bool {
        matches!(
            self.root(),
            Self::Io(_) | Self::NoReplicas | Self::Suspended | Self::MemberNeeded(_)
        )
    }

    pub fn errno(&self) -> i32 {
        match self.root() {
            Self::NoSpace => libc::ENOSPC,
            Self::ReadOnly(_) => libc::EROFS,
            Self::OutOfRange => libc::EINVAL,
            _ => libc::EIO,
        }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Io(Arc::new(error))
    }
}

/// Says where an error happened.
pub trait Context<T> {
    fn at<P: Display>(self, place: impl FnOnce() -> P) -> Result<T>;
}

impl<T, E: Into<Error>> Context<T> for Result<T, E> {
    fn at<P: Display>(self, place: impl FnOnce() -> P) -> Result<T> {
        self.map_err(|cause| Error::At {
            place: place().to_string(),
            cause: Box::new(cause.into()),
        })
    }
}

/// Returns [`Error::Refused`].
macro_rules! refuse {
    ($($text:tt)*) => { return Err($crate::error::Error::Refused(format!($($text)*))) };
}

/// Returns [`Error::Failed`].
macro_rules! fail {
    ($($text:tt)*) => { return Err($crate::error::Error::Failed(format!($($text)*))) };
}

/// Returns [`Error::Damaged`].
macro_rules! damaged {
    ($($text:tt)*) => { return Err($crate::error::Error::Damaged(format!($($text)*))) };
}

pub(crate) use {damaged, fail, refuse};
