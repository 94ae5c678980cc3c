//! The name that the program was called by. As `zfs` or `zpool` it answers as OpenZFS does.

use std::ffi::OsString;
use std::path::Path;
use std::sync::OnceLock;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Program {
    /// `zfs` or `zpool`, with the group of `zublk` that it stands for.
    pub alias: Option<(&'static str, &'static str)>,
    /// Under one of those names, the first argument.
    pub verb: String,
}

pub const ALIASES: [(&str, &str); 2] = [("zfs", "vol"), ("zpool", "pool")];

static PROGRAM: OnceLock<Program> = OnceLock::new();

/// Notes the program's name, and gives the arguments as `zublk` takes them.
pub fn adopt(mut arguments: Vec<OsString>) -> Vec<OsString> {
    let name = arguments.first().and_then(|path| Path::new(path).file_name());
    let alias = ALIASES.into_iter().find(|(alias, _)| name.is_some_and(|name| name == *alias));
    let Some((_, group)) = alias else { return arguments };
    match arguments.get(1).and_then(|word| word.to_str()) {
        Some("--version" | "-V") => arguments[1] = "version".into(),
        Some("-?") => arguments[1] = "--help".into(),
        Some(word) if word.contains('=') => arguments.insert(1, "set".into()),
        _ => {}
    }
    let verb = arguments.get(1).map(|word| word.to_string_lossy().into()).unwrap_or_default();
    PROGRAM.get_or_init(|| Program { alias, verb });
    arguments.splice(..1, ["zublk".into(), group.into()]);
    arguments
}

pub fn current() -> &'static Program {
    PROGRAM.get_or_init(Program::default)
}

pub fn is_openzfs() -> bool {
    current().alias.is_some()
}

/// Turns the commands in a piece of advice into those of `zfs` and `zpool`.
pub fn with_aliases(text: &str) -> String {
    let replace = |text: String, (alias, group)| text.replace(&format!("zublk {group}"), alias);
    ALIASES.into_iter().fold(text.into(), replace)
}
