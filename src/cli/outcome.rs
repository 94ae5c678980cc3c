//! What a command prints, and how it ends.

use std::fmt::Display;
use std::io::{self, Write};

use super::phrases::{reword, without_repetition};
use super::program::{self, Program};
use crate::error::{Context, Error};

pub type Outcome<T = ()> = Result<T, Failure>;

#[derive(Debug)]
pub enum Failure {
    Usage(String),
    Failed(Error),
    /// The user has been told already.
    Reported,
    /// The same, with another exit status than 1.
    Status(u8),
}

impl Failure {
    /// Tells the user, and gives the exit status.
    pub fn report(self) -> u8 {
        let (text, status) = match self {
            Self::Usage(text) => (text, 2),
            Self::Failed(error) => (without_repetition(&error.to_string()).into(), 1),
            Self::Reported => return 1,
            Self::Status(status) => return status,
        };
        let Program { alias: Some((name, _)), verb } = program::current() else {
            let hint = if status == 2 { "\nFor more information, try '--help'." } else { "" };
            remark(format_args!("zublk: {text}{hint}"));
            return status;
        };
        let (text, changed) = reword(name, verb, &text);
        let status = changed.unwrap_or(status);
        remark(text);
        if status == 2 {
            remark(super::usage::summary());
        }
        status
    }
}

impl<E: Into<Error>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

/// Returns [`Failure::Usage`].
macro_rules! usage {
    ($($text:tt)*) => { return Err($crate::cli::outcome::Failure::Usage(format!($($text)*))) };
}

/// Returns [`Failure::Failed`].
macro_rules! fail {
    ($($text:tt)*) => { return Err($crate::error::Error::Refused(format!($($text)*)).into()) };
}

pub(super) use {fail, usage};

/// Goes on after a failure, as zpool and zfs do with several operands.
pub fn for_each<T>(
    items: impl IntoIterator<Item = T>,
    mut action: impl FnMut(T) -> Outcome,
) -> Outcome {
    let mut outcome = Ok(());
    for item in items {
        if let Err(failure) = action(item) {
            let status = failure.report();
            outcome = Err(Failure::Status(if program::is_openzfs() { status } else { 1 }));
        }
    }
    outcome
}

/// Writes to standard output, and says whether anybody still reads it.
pub fn offer(text: &str) -> Outcome<bool> {
    let mut out = io::stdout().lock();
    match out.write_all(text.as_bytes()).and_then(|()| out.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        other => Ok(other.map(|()| true).at(|| "cannot write the output")?),
    }
}

/// A closed pipe changes neither the command's work nor its exit status.
pub fn print(text: &str) -> Outcome {
    offer(text).map(drop)
}

pub fn print_lines(lines: &[String]) -> Outcome {
    lines.iter().try_for_each(|line| print(&format!("{line}\n")))
}

/// Writes a line to standard error, if there is one.
pub fn remark(line: impl Display) {
    let _ = writeln!(io::stderr(), "{line}");
}
