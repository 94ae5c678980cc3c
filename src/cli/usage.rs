//! What is said of a command line that cannot be parsed.

use clap::CommandFactory;
use clap::error::{ContextKind, ContextValue, ErrorKind};

use super::Cli;
use super::outcome::{Failure, print};
use super::program::{self, ALIASES, with_aliases};
use super::properties::{DATASET, POOL};

/// OpenZFS's commands that zublk lacks, by group, with the reason.
const MISSING: [(&str, &str, &str); 5] = [
    ("vol", "allow unallow", "only root and the pool's owner can give commands"),
    (
        "vol",
        "userspace groupspace projectspace project zone unzone jail unjail",
        "it is for file systems, which are never mounted",
    ),
    ("vol", "program", "there are no channel programs"),
    ("vol", "redact", "there are no redacted streams"),
    ("pool", "prefetch ddtprune", "it is for fast dedup, which zublk only reads"),
];

/// The forms by which programs such as zrepl learn what a verb of `zfs` can do.
const FORMS: [(&str, &str); 2] = [
    ("destroy", "destroy [-dnpRrv] <filesystem|volume>@<snap>[%<snap>][,...]"),
    ("receive", "receive -A <filesystem|volume>"),
];

/// Under the name `zfs` or `zpool`: the usage of the verb that was given, or else of all.
pub fn summary() -> String {
    let program = program::current();
    let (alias, group) = program.alias.unwrap_or_default();
    let mut all = Cli::command();
    all.build();
    let Some(group) = all.find_subcommand(group) else { return String::new() };
    let line = |verb: &clap::Command| {
        let (name, usage) = (verb.get_name(), verb.clone().render_usage().to_string());
        let operands = usage.split_once(&format!(" {name}")).map_or("", |(_, rest)| rest);
        let flags = verb.get_arguments().filter(|it| !it.is_hide_set() && it.get_id() != "help");
        let (mut switches, mut options) = (String::new(), String::new());
        for (flag, letter) in flags.filter_map(|flag| Some((flag, flag.get_short()?))) {
            match flag.get_value_names().filter(|_| flag.get_action().takes_values()) {
                Some([value, ..]) => options += &format!(" [-{letter} {value}]"),
                _ => switches.push(letter),
            }
        }
        let flags = if switches.is_empty() { options } else { format!(" [-{switches}]{options}") };
        let form = FORMS.iter().find(|(it, _)| alias == "zfs" && *it == name);
        let form = form.map(|(_, form)| format!("\t{form}\n")).unwrap_or_default();
        format!("\t{name}{}\n{form}", operands.replace(" [OPTIONS]", &flags))
    };
    let Some(verb) = group.find_subcommand(&program.verb) else {
        let lines = String::from_iter(group.get_subcommands().map(line));
        return format!("usage: {alias} command args ...\n\n{lines}\nEach takes --help.");
    };
    let mut text = format!("usage:\n{}", line(verb));
    if ["get", "set", "list", "inherit"].contains(&verb.get_name()) {
        text += "\nProperties:\n";
        let catalogue = if alias == "zfs" { DATASET } else { POOL };
        text.extend(catalogue.names().map(|name| format!("\t{name}\n")));
    }
    format!("{text}\nFor more, run '{alias} {} --help'.", verb.get_name())
}

fn context(error: &clap::Error, kind: ContextKind) -> &str {
    match error.get(kind) {
        Some(ContextValue::String(text)) => text,
        _ => "",
    }
}

/// For a word that is a real command, but not here. `before` is the word in front of it.
fn misplaced(before: &str, word: &str) -> Option<String> {
    let group = if before == "volume" { "vol" } else { before };
    let is_listed = |verbs: &str| verbs.split(' ').any(|verb| verb == word);
    if let Some((.., why)) = MISSING.iter().find(|it| it.0 == group && is_listed(it.1)) {
        return Some(format!("'{word}' is a command of OpenZFS that zublk does not have: {why}"));
    }
    let all = Cli::command();
    let has = |group| all.find_subcommand(group).and_then(|it| it.find_subcommand(word)).is_some();
    let homes = ["pool", "vol"].into_iter().filter(|&group| has(group));
    let homes = Vec::from_iter(homes.map(|group| format!("'zublk {group} {word}'")));
    let alias = ALIASES.iter().find(|(alias, _)| *alias == word);
    let homes = alias.map_or(homes, |(_, group)| vec![format!("'zublk {group}'")]);
    (!homes.is_empty())
        .then(|| format!("unrecognized command '{word}'; try {}", homes.join(" or ")))
}

/// Gives the exit status.
pub fn report(error: &clap::Error, first_argument: &str) -> u8 {
    let word = context(error, ContextKind::InvalidSubcommand);
    let is_unknown = error.kind() == ErrorKind::InvalidSubcommand;
    if let Some(text) = misplaced(first_argument, word).filter(|_| is_unknown) {
        return Failure::Usage(text).report();
    }
    if !program::is_openzfs() {
        // Nobody can be told that the output is closed.
        let _ = error.print();
        return error.exit_code() as u8;
    }
    let (rendered, value) = (error.render().to_string(), context(error, ContextKind::InvalidValue));
    let (argument, verb) = (context(error, ContextKind::InvalidArg), &*program::current().verb);
    let refusal = |text: String| Failure::from(crate::error::Error::Refused(text)).report();
    let letter = argument.strip_prefix('-').and_then(|rest| rest.chars().next());
    let text = match error.kind() {
        ErrorKind::DisplayHelp => return print(&with_aliases(&rendered)).map_or(1, |()| 0),
        ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand => "missing command".into(),
        ErrorKind::InvalidSubcommand => format!("unrecognized command '{word}'"),
        ErrorKind::UnknownArgument if !argument.starts_with("--") => {
            letter.map_or("too many arguments".into(), |it| format!("invalid option '{it}'"))
        }
        _ if argument == "-t <TYPE>" => format!("invalid type '{value}'"),
        _ if argument == "-o <FIELD>" => format!("invalid column name '{value}'"),
        _ if argument == "-s <SOURCE>" => format!("invalid source '{value}'"),
        _ if argument == "-t <ACTIVITY>" => format!("invalid activity '{value}'"),
        ErrorKind::ValueValidation if ["-V <SIZE>", "-b <SIZE>"].contains(&argument) => {
            let what = if letter == Some('V') { "size" } else { "block size" };
            return refusal(format!("bad volume {what} '{value}': bad numeric value '{value}'"));
        }
        ErrorKind::ValueValidation if argument.ends_with("<PROPERTY=VALUE>") => {
            match (program::current().alias, letter) {
                (Some(("zfs", _)), _) => {
                    return refusal("missing '=' for property=value argument".into());
                }
                (_, Some(letter)) if verb == "create" => {
                    return refusal(format!("missing '=' for -{letter} option"));
                }
                _ => "missing '=' for -o option".into(),
            }
        }
        _ => rendered.trim_start_matches("error: ").split("\n\n").next().unwrap_or_default().into(),
    };
    Failure::Usage(text).report()
}
