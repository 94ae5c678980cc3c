//! Loading a pool's keys when the machine starts, and nobody is there to give a command.
//!
//! Files and credentials are read before the service is ready. Questions come after that, so that an
//! unanswered one holds up no other volume.

use std::path::Path;
use std::process::{Command as Program, Stdio};

use super::key_source::{self, Material};
use super::serve::Server;
use crate::error::{Context, Error, Result};
use crate::format::crypt::KeyFormat;
use crate::pool::Caller;
use crate::pool::api::{Command, DatasetCommand, KeyInfo, Reply};

const TRIES: usize = 3;

/// A credential's name has no slash and no colon, and a dataset's has no `+` and no `=`.
fn credential(root: &KeyInfo) -> Result<Option<Material>> {
    let Some(folder) = std::env::var_os("CREDENTIALS_DIRECTORY") else { return Ok(None) };
    let path = Path::new(&folder).join(root.name.replace('/', "+").replace(':', "="));
    path.exists().then(|| key_source::read_file(&path, root.derivation.format)).transpose()
}

/// None if nobody answers.
fn ask(root: &KeyInfo) -> Result<Option<Material>> {
    let what = if root.derivation.format == KeyFormat::Hex { "hex key" } else { "passphrase" };
    let mut program = Program::new("systemd-ask-password");
    program.args(["--no-tty", &format!("--id=zublk:{}", root.name), "--"]);
    program.arg(format!("Enter {what} for '{}':", root.name));
    program.stdin(Stdio::null()).stdout(Stdio::piped());
    super::systemd::VARIABLES.iter().for_each(|name| _ = program.env_remove(name));
    let mut asker = program.spawn().at(|| "systemd-ask-password")?;
    let given = asker.stdout.take().map(|out| key_source::read(out, root.derivation.format));
    let has_answer = asker.wait()?.success();
    Ok(given.transpose()?.filter(|_| has_answer))
}

impl Server {
    fn locked_roots(&self) -> Vec<KeyInfo> {
        match self.execute(Command::Keys { name: None, recursive: true }, Caller::default()) {
            Ok(Reply::Keys(mut keys)) => {
                keys.retain(|key| key.is_root() && !key.is_loaded);
                keys
            }
            _ => Vec::new(),
        }
    }

    /// Returns whether the source had anything to give.
    fn load_from(&self, root: &KeyInfo, given: Result<Option<Material>>) -> Result<bool> {
        let load = || {
            let Some(given) = given? else { return Ok(false) };
            let key = root.derivation.derive(&given).map_err(Error::Refused)?;
            let command = DatasetCommand::LoadKey { name: root.name.clone(), key, dry_run: false };
            if let Reply::Done(remarks) =
                self.execute(Command::Dataset(command), Caller::default())?
            {
                remarks.iter().for_each(|remark| log::warn!("{remark}"));
            }
            Ok(true)
        };
        load().inspect_err(|error| log::warn!("cannot load the key of '{}': {error}", root.name))
    }

    /// Returns whether some root is left to ask about.
    pub(super) fn load_stored_keys(&self) -> bool {
        let mut is_any_left = false;
        for root in self.locked_roots() {
            crate::disk::forbid_dumps();
            super::systemd::ask_for_time();
            let located = || key_source::read_location(&root.location, root.derivation.format);
            is_any_left |= !self.load_from(&root, credential(&root)).unwrap_or(false)
                && !self.load_from(&root, located()).unwrap_or(false);
        }
        is_any_left
    }

    pub(super) fn ask_for_keys(&self) {
        for root in self.locked_roots() {
            let is_locked = || self.locked_roots().iter().any(|it| it.name == root.name);
            let can_be_typed =
                root.location == "prompt" && root.derivation.format != KeyFormat::Raw;
            for _ in 0..TRIES {
                if !can_be_typed || !is_locked() || self.load_from(&root, ask(&root)).is_ok() {
                    break;
                }
            }
        }
    }
}
