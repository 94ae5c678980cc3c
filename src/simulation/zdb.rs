//! OpenZFS's verdict on a machine's drives. `ZUBLK_ZDB` names the program, and `ZUBLK_RECENT_ZDB`
//! that of OpenZFS 2.4.

use std::collections::BTreeSet;
use std::io::Write;
use std::path::Path;
use std::process::Command;
use std::sync::Mutex;

use super::plan::POOL;
use crate::disk::simulated::Machine;

/// What zdb prints, while still exiting with 0, about a pool that is not right.
const COMPLAINTS: [&str; 6] = ["leaked space", "mismatch", "MISMATCH", "ASSERT", "rror", "!="];

const AUDIT: [(&str, &str); 3] = [("-bcc", "No leaks"), ("-dd", ""), ("-mmm", "")];

/// Panics unless zdb finds nothing wrong.
pub fn audit(machine: &Machine) {
    run("ZUBLK_ZDB", machine, &AUDIT);
}

pub fn audit_recent(machine: &Machine) {
    run("ZUBLK_RECENT_ZDB", machine, &AUDIT);
}

/// Panics unless zdb can verify every block, and finds `dataset`. It does not look for leaks.
pub fn read_all(machine: &Machine, dataset: &str) {
    run("ZUBLK_ZDB", machine, &[("-Lbcc", "bp count"), ("-Ldd", dataset)]);
}

/// Writes each drive that is plugged in to a file in `folder`.
pub fn save_images(machine: &Machine, folder: &Path) {
    std::fs::create_dir_all(folder).unwrap();
    for (path, drive) in machine.fork().drives().iter().filter(|(_, drive)| drive.is_plugged()) {
        drive.save(&folder.join(path.file_name().unwrap())).unwrap();
    }
}

/// Runs zdb with each set of flags, and looks for the text that goes with it.
fn run(variable: &'static str, machine: &Machine, passes: &[(&str, &str)]) {
    let Some(zdb) = std::env::var_os(variable) else {
        assert!(std::env::var_os("CI").is_none(), "in CI, {variable} must name OpenZFS's zdb");
        static TOLD: Mutex<BTreeSet<&str>> = Mutex::new(BTreeSet::new());
        if TOLD.lock().unwrap().insert(variable) {
            // The test harness hides what the printing macros write.
            let notice = "NOT TESTED: some crash images do not go to zdb, because";
            let _ = writeln!(std::io::stderr(), "\n{notice} {variable} is not set");
        }
        return;
    };
    let folder = tempfile::tempdir().unwrap();
    save_images(machine, folder.path());
    for &(flags, expected) in passes {
        let mut command = Command::new(&zdb);
        let output = command.args(["-e", "-p"]).arg(folder.path()).args([flags, POOL]).output();
        let output = output.expect("ZUBLK_ZDB names a program");
        let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        let is_complaint = |line: &&str| {
            COMPLAINTS.iter().any(|word| line.contains(word)) && !line.contains("error log")
        };
        let complaints: Vec<_> = text.lines().filter(is_complaint).take(20).collect();
        let is_clean = complaints.is_empty() && text.contains(expected);
        if !(output.status.success() && is_clean) {
            let last: Vec<_> = text.lines().rev().take(8).collect();
            panic!(
                "zdb {flags} on {:?}: {}\n{complaints:#?}\n{last:#?}",
                folder.keep(),
                output.status
            );
        }
    }
}
