use std::time::Duration;

use clap::{Command, CommandFactory, Parser};

use super::Cli;
use super::arguments::{Repetition, member, vdev};

fn parses(line: &str) -> Result<Cli, clap::Error> {
    Cli::try_parse_from(line.split_whitespace().take_while(|word| ![">", "<", "|"].contains(word)))
}

fn check_help(command: &Command, path: &str) {
    let help =
        command.get_after_help().unwrap_or_else(|| panic!("{path} has no example")).to_string();
    assert!(help.lines().count() > 1 && command.get_about().is_some(), "{path}");
    for example in help.lines().skip(1).map(str::trim) {
        assert!(example.starts_with(path), "{path}: {example}");
        parses(example).unwrap_or_else(|error| panic!("{example}: {error}"));
    }
    for argument in command.get_arguments() {
        assert!(argument.get_help().is_some(), "{path}: {}", argument.get_id());
    }
    for child in command.get_subcommands() {
        check_help(child, &format!("{path} {}", child.get_name()));
    }
}

#[test]
fn every_help_has_an_example_that_parses() {
    Cli::command().debug_assert();
    check_help(&Cli::command(), "zublk");
}

#[test]
fn flags_cluster_repeat_and_follow_operands() {
    let lines = [
        "pool replace -sw tank a b",
        "pool list -Hpv tank",
        "pool status -vv tank 1 2",
        "pool import tank -d a -d b -N -o readonly=on",
        "pool remove --rate 2M tank a b",
        "pool set a=b c=d tank",
        "pool wait -t free,remove tank 0.5",
        "vol get -Hpo value used tank",
        "vol list -Hp -t all -o name,used,refer -r tank",
        "vol create -s -V 16M -b 4K -o compression=off -o checksum=sha256 tank/v",
        "vol create -sV10GiB tank/v -o my:note=a=b,c",
    ];
    for line in lines {
        parses(&format!("zublk {line}")).unwrap_or_else(|error| panic!("{line}: {error}"));
    }
}

#[test]
fn wrong_usage_has_status_two() {
    let lines = [
        "pool",
        "pool create tank",
        "pool create -o ashift tank a",
        "pool export",
        "pool import -a tank",
        "pool remove tank",
        "pool remove -s tank a",
        "pool scrub -ps tank",
        "pool checkpoint -w tank",
        "pool wait -t nap tank",
        "vol create -s tank/v",
        "vol create -V 10X tank/v",
        "serve --wait 1e30 tank",
        "device delete sda",
    ];
    for line in lines {
        let status = parses(&format!("zublk {line}")).err().map(|error| error.exit_code());
        assert_eq!(status, Some(2), "{line}");
    }
}

#[test]
fn an_interval_and_a_count_follow_the_pools() {
    let parse =
        |text: &str| Repetition::parse(&text.split(' ').map(String::from).collect::<Vec<_>>());
    let (pools, interval) = (vec!["a".into(), "b2".into()], Some(Duration::from_millis(500)));
    assert_eq!(parse("a b2 .5 3").unwrap(), Repetition { pools, interval, count: Some(3) });
    for text in ["a 0", "1 0", "1 a", "1 2 3", "1x"] {
        assert!(parse(text).is_err(), "{text}");
    }
}

#[test]
fn members_become_absolute_and_keep_their_links() {
    let folder = tempfile::tempdir().unwrap();
    let link = folder.path().join("link");
    std::os::unix::fs::symlink("/dev/null", &link).unwrap();
    assert_eq!(member(link.to_str().unwrap()).unwrap(), link);
    assert_eq!(member("./x/y").unwrap(), std::env::current_dir().unwrap().join("x/y"));
    assert_eq!(member("null").unwrap().to_str(), Some("/dev/null"));
    assert!(member("no-such-disk").is_err());
    assert_eq!(vdev("mirror-0").unwrap(), "mirror-0");
}

#[test]
fn manual_pages_are_written_for_what_users_see() {
    let folder = tempfile::tempdir().unwrap();
    let cli = Cli::parse_from(["zublk", "helper", "man-pages", folder.path().to_str().unwrap()]);
    cli.group.run().unwrap();
    assert!(folder.path().join("zublk-pool-create.1").exists());
    assert!(!folder.path().join("zublk-helper.1").exists());
}
