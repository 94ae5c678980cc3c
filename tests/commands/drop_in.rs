//! zublk under the names `zfs` and `zpool`.
//!
//! A transcript has shell commands after `$ `, each followed by what it must print: lines of
//! standard output, lines of standard error after `! `, and an exit status other than 0 after `? `.
//! In those lines `→` is a tab, `*` is any text, and a last line of `...` is any further lines.
//! `$D` is the folder of disks. Lines that begin with `#` are comments.

use crate::machine::Machine;

fn matches(pattern: &str, text: &str) -> bool {
    match pattern.split_once('*') {
        None => pattern == text,
        Some((start, rest)) => text.strip_prefix(start).is_some_and(|text| {
            (0..=text.len()).any(|skip| text.get(skip..).is_some_and(|text| matches(rest, text)))
        }),
    }
}

fn all_match(patterns: &[&str], text: &str) -> bool {
    let mut lines = text.lines().filter(|line| !line.contains("over NBD alone"));
    for pattern in patterns {
        if *pattern == "..." {
            return true;
        }
        if !lines.next().is_some_and(|line| matches(&pattern.replace('→', "\t"), line)) {
            return false;
        }
    }
    lines.next().is_none()
}

fn replay(name: &str) {
    let path = format!("{}/tests/commands/transcripts/{name}.txt", env!("CARGO_MANIFEST_DIR"));
    let transcript = std::fs::read_to_string(path).unwrap();
    let Some(machine) = Machine::new(512, "a b c d e") else { return };
    let lines = Vec::from_iter(transcript.lines().filter(|line| !line.starts_with('#')));
    let mut faults = String::new();
    for step in lines.chunk_by(|_, next| !next.starts_with("$ ")) {
        let (mut out, mut errors, mut status) = (Vec::new(), Vec::new(), 0);
        for line in &step[1..] {
            match line.split_at_checked(2) {
                Some(("! ", rest)) => errors.push(rest),
                Some(("? ", rest)) => status = rest.parse().unwrap(),
                _ => out.push(*line),
            }
        }
        let output = machine.shell(&step[0][2..]);
        let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| {
            let folder = machine.path("").display().to_string();
            String::from_utf8_lossy(&bytes).replace(folder.trim_end_matches('/'), "$D")
        });
        if output.status.code() != Some(status)
            || !all_match(&out, &stdout)
            || !all_match(&errors, &stderr)
        {
            faults +=
                &format!("\n{}\n--- gave {}\n{stdout}{stderr}", step.join("\n"), output.status);
        }
    }
    assert!(faults.is_empty(), "{faults}");
    machine.judge("tank");
}

macro_rules! transcripts {
    ($($name:ident),*) => {$(
        #[test]
        fn $name() {
            replay(stringify!($name));
        }
    )*};
}

transcripts!(errors, properties, pools, events);
transcripts!(proxmox, zrepl, openebs, democratic_csi, linstor);

#[test]
fn keys_and_encryption_roots() {
    replay("encryption");
}
