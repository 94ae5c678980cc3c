//! Getting keys from the user. A passphrase stays in this process: a server gets only the wrapping key.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;

use nix::sys::termios::{LocalFlags, SetArg, SpecialCharacterIndices, tcgetattr, tcsetattr};

use super::outcome::remark;
use super::session::{Session, pool_of, unexpected_reply};
use crate::dataset::encryption::{Choice, NewKey};
use crate::error::{Error, Result, refuse};
use crate::format::crypt::{Derivation, KeyFormat, WrappingKey};
use crate::pool::api::{Command, DatasetCommand, KeyInfo, Reply};
use crate::server::key_source::{self, Material};

/// At a terminal.
const TRIES: usize = 3;

/// Unbuffered, so that each key takes only its own line.
fn standard_input() -> io::Result<File> {
    io::stdin().as_fd().try_clone_to_owned().map(File::from)
}

fn ask(question: &str, format: KeyFormat) -> Result<Material> {
    let input = standard_input()?;
    let before = tcgetattr(&input).map_err(io::Error::from)?;
    // The interrupt key ends the line instead of the process, which would leave the echo off.
    let interrupt = before.control_chars[SpecialCharacterIndices::VINTR as usize];
    let mut silent = before.clone();
    silent.local_flags.remove(LocalFlags::ECHO | LocalFlags::ISIG);
    silent.control_chars[SpecialCharacterIndices::VEOL as usize] = interrupt;
    tcsetattr(&input, SetArg::TCSAFLUSH, &silent).map_err(io::Error::from)?;
    let _ = write!(io::stderr(), "{question}");
    let mut line = Material::new(vec![0; 4096]);
    let read = io::Read::read(&mut &input, &mut line);
    tcsetattr(&input, SetArg::TCSAFLUSH, &before).map_err(io::Error::from)?;
    remark("");
    line.truncate(read?);
    if line.last().is_none_or(|&last| last == interrupt) {
        return Err(io::Error::other("no key was given").into());
    }
    Ok(key_source::read(&line[..], format)?)
}

fn is_interactive(location: &str) -> bool {
    location == "prompt" && io::stdin().is_terminal()
}

fn obtain(name: &str, location: &str, derivation: Derivation, is_new: bool) -> Result<WrappingKey> {
    crate::disk::forbid_dumps();
    let format = derivation.format;
    let given = match key_source::read_location(location, format)? {
        Some(given) => given,
        None if !is_interactive(location) => key_source::read(standard_input()?, format)?,
        None if format == KeyFormat::Raw => refuse!("Cannot enter raw keys on the terminal"),
        None => {
            let what = if format == KeyFormat::Hex { "hex key" } else { "passphrase" };
            let what = format!("{}{what} for '{name}'", if is_new { "new " } else { "" });
            let given = ask(&format!("Enter {what}: "), format)?;
            derivation.check(&given).map_err(Error::Refused)?;
            if is_new && ask(&format!("Re-enter {what}: "), format)? != given {
                refuse!("Provided keys do not match");
            }
            given
        }
    };
    derivation.derive(&given).map_err(Error::Refused)
}

/// The key that some settings ask for, if any.
pub fn new_key(name: &str, settings: &[(String, String)]) -> Result<Option<NewKey>> {
    let (choice, _) = Choice::take(settings)?;
    let mut salt = [0; 8];
    let filled = ring::rand::SecureRandom::fill(&ring::rand::SystemRandom::new(), &mut salt);
    filled.map_err(|_| io::Error::other("the kernel gives no random bytes"))?;
    let Some(derivation) = choice.derivation(u64::from_le_bytes(salt))? else { return Ok(None) };
    Ok(Some(NewKey { derivation, key: obtain(name, choice.location(), derivation, true)? }))
}

/// The encrypted datasets of a pool, or one of them and perhaps those below it.
pub fn list(name: &str, recursive: bool) -> Result<Vec<KeyInfo>> {
    let command = Command::Keys { name: Some(name.into()), recursive };
    match Session::open(pool_of(name))?.execute(command)? {
        Reply::Keys(keys) => Ok(keys),
        _ => Err(unexpected_reply()),
    }
}

pub fn give(root: &str, key: WrappingKey, dry_run: bool) -> Result<()> {
    let command = DatasetCommand::LoadKey { name: root.into(), key, dry_run };
    if let Reply::Done(remarks) =
        Session::open(pool_of(root))?.execute(Command::Dataset(command))?
    {
        remarks.iter().for_each(remark);
    }
    Ok(())
}

/// Loads the key of a dataset's encryption root.
pub fn load(info: &KeyInfo, location: Option<&str>, dry_run: bool) -> Result<()> {
    let location = location.unwrap_or(&info.location);
    let attempt =
        || give(&info.root, obtain(&info.root, location, info.derivation, false)?, dry_run);
    for _ in 1..if is_interactive(location) { TRIES } else { 1 } {
        match attempt() {
            Err(Error::Refused(text) | Error::Failed(text))
                if text.contains("Incorrect key") || text.contains(" too ") =>
            {
                remark(format_args!("Key load error: {text}."));
            }
            outcome => return outcome,
        }
    }
    attempt()
}
