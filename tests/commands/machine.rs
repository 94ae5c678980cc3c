//! A folder of disks with a run directory of its own.

use std::fs::{self, File};
use std::io::Write;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::{Command, Output};

pub const THIS_BUILD: &str = env!("CARGO_BIN_EXE_zublk");

pub struct Machine {
    folder: tempfile::TempDir,
    /// The zublk that runs the commands.
    pub program: PathBuf,
}

fn text(output: &Output) -> String {
    String::from_utf8_lossy(&output.stdout).into_owned() + &String::from_utf8_lossy(&output.stderr)
}

/// Says that part of a test could not run, which CI does not allow.
fn skipped(what: &str) {
    assert!(std::env::var_os("CI").is_none(), "{what}");
    // Past the test harness's capture.
    let _ = writeln!(std::io::stderr(), "SKIPPED: {what}");
}

impl Machine {
    /// `None` without qemu-io, which stands in for the volumes' users.
    pub fn new(megabytes: u64, disks: &str) -> Option<Self> {
        if Command::new("qemu-io").arg("--version").output().is_err() {
            skipped("this test needs qemu-io, from qemu-utils");
            return None;
        }
        let machine = Self { folder: tempfile::tempdir().unwrap(), program: THIS_BUILD.into() };
        fs::create_dir(machine.path("")).unwrap();
        disks.split(' ').for_each(|name| machine.disk(name, megabytes));
        Some(machine)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join("disks").join(name)
    }

    pub fn disk(&self, name: &str, megabytes: u64) {
        File::create(self.path(name)).unwrap().set_len(megabytes << 20).unwrap();
    }

    pub fn grow(&self, name: &str, megabytes: u64) {
        File::options()
            .write(true)
            .open(self.path(name))
            .unwrap()
            .set_len(megabytes << 20)
            .unwrap();
    }

    pub fn zero(&self, name: &str, bytes: Range<u64>) {
        let file = File::options().write(true).open(self.path(name)).unwrap();
        file.write_all_at(&vec![0; (bytes.end - bytes.start) as usize], bytes.start).unwrap();
    }

    pub fn run_directory(&self) -> PathBuf {
        self.folder.path().join("run")
    }

    /// `./a` in the arguments is a disk, and `~` a space.
    fn run(&self, arguments: &str) -> Output {
        let words = arguments.split(' ').map(|word| word.replace('~', " "));
        let mut command = Command::new(&self.program);
        command.args(words).current_dir(self.path("")).envs(self.environment()).output().unwrap()
    }

    fn environment(&self) -> [(&str, PathBuf); 2] {
        let hooks = self.folder.path().join("hooks");
        [("ZUBLK_RUN_DIR", self.run_directory()), ("ZUBLK_HOOK_DIR", hooks)]
    }

    /// Runs a script in which `zublk`, `zfs` and `zpool` are this build, and `$D` has the disks.
    /// `soon COMMAND` repeats a command until it succeeds, for up to a minute.
    pub fn shell(&self, script: &str) -> Output {
        const SOON: &str =
            r#"soon() { for _ in $(seq 600); do "$@" && return; sleep 0.1; done; false; }"#;
        let programs = self.folder.path().join("bin");
        if fs::create_dir(&programs).is_ok() {
            for name in ["zublk", "zfs", "zpool"] {
                std::os::unix::fs::symlink(&self.program, programs.join(name)).unwrap();
            }
        }
        let path = format!("{}:{}", programs.display(), std::env::var("PATH").unwrap());
        let mut command = Command::new("sh");
        command.args(["-c", &format!("{SOON}; {script}")]).current_dir(self.path(""));
        command
            .envs(self.environment())
            .env("PATH", path)
            .env("D", self.folder.path().join("disks"));
        command.output().unwrap()
    }

    /// Runs bash among the disks, with `zublk` on its path. A failure gives all that it printed.
    pub fn script(&self, script: &str) -> Result<String, String> {
        let folder = self.program.parent().unwrap().display();
        let output = Command::new("bash")
            .args(["-e", "-c", script])
            .current_dir(self.path(""))
            .env("PATH", format!("{folder}:{}", std::env::var("PATH").unwrap()))
            .env("ZUBLK_RUN_DIR", self.run_directory())
            .output()
            .unwrap();
        match output.status.success() {
            true => Ok(String::from_utf8(output.stdout).unwrap()),
            false => Err(text(&output)),
        }
    }

    #[track_caller]
    pub fn ok(&self, arguments: &str) -> String {
        let output = self.run(arguments);
        assert!(output.status.success(), "zublk {arguments}: {}", text(&output));
        String::from_utf8(output.stdout).unwrap()
    }

    #[track_caller]
    pub fn refused(&self, arguments: &str, cause: &str) {
        let output = self.run(arguments);
        assert_eq!(output.status.code(), Some(1), "zublk {arguments}: {}", text(&output));
        assert!(text(&output).contains(cause), "zublk {arguments}: {}", text(&output));
    }

    #[track_caller]
    pub fn get(&self, property: &str, dataset: &str) -> String {
        self.ok(&format!("vol get -Hp -o value {property} {dataset}")).trim_end().into()
    }

    #[track_caller]
    pub fn number(&self, property: &str, dataset: &str) -> u64 {
        self.get(property, dataset).parse().unwrap()
    }

    /// Runs qemu-io commands, such as `write -P 7 0 1M; read -P 7 0 1M`.
    pub fn try_io(&self, volume: &str, commands: &str) -> Result<(), String> {
        self.qemu_io(volume, commands, volume.contains('@'))
    }

    #[track_caller]
    pub fn read_only_io(&self, volume: &str, commands: &str) {
        self.qemu_io(volume, commands, true).unwrap();
    }

    fn qemu_io(&self, volume: &str, commands: &str, is_read_only: bool) -> Result<(), String> {
        let socket = self.run_directory().join(volume.split('/').next().unwrap()).join("nbd.sock");
        let mut command = Command::new("qemu-io");
        command
            .args(["-f", "raw", "-d", "unmap", "-t", "writeback"])
            .args(is_read_only.then_some("-r"));
        command.args(commands.split("; ").flat_map(|one| ["-c", one]));
        let output = command
            .arg(format!("nbd+unix:///{}?socket={}", volume.replace('~', "%20"), socket.display()))
            .output()
            .unwrap();
        if output.status.success() && !text(&output).contains("failed") {
            Ok(())
        } else {
            Err(text(&output))
        }
    }

    #[track_caller]
    pub fn io(&self, volume: &str, commands: &str) {
        self.try_io(volume, commands).unwrap();
    }

    /// Writes seeded data that does not compress.
    pub fn noise(
        &self,
        volume: &str,
        seed: u64,
        offset: usize,
        length: usize,
    ) -> Result<(), String> {
        let (mut bytes, file) = (vec![0; length], self.folder.path().join("noise"));
        fastrand::Rng::with_seed(seed).fill(&mut bytes);
        fs::write(&file, bytes).unwrap();
        self.try_io(volume, &format!("write -s {} {offset} {length}", file.display()))
    }

    /// Exports a pool, has our check and zdb go over it, and imports it again.
    #[track_caller]
    pub fn judge(&self, pool: &str) {
        self.ok(&format!("pool export {pool}"));
        self.ok(&format!("inspect check -d . {pool}"));
        match std::env::var_os("ZUBLK_ZDB") {
            None => skipped("set ZUBLK_ZDB to have OpenZFS's zdb judge the pools"),
            Some(zdb) => {
                for flag in ["-bcc", "-dddd", "-mmm"] {
                    let output = Command::new(&zdb)
                        .args(["-e", "-p"])
                        .arg(self.path(""))
                        .args([flag, pool])
                        .output()
                        .unwrap();
                    let report = text(&output);
                    let is_clean = !report.replace("nothing leaked", "").contains("leaked")
                        && !report.contains("mismatch")
                        && (flag != "-bcc" || report.contains("No leaks"));
                    assert!(output.status.success() && is_clean, "zdb {flag}: {report}");
                }
            }
        }
        self.ok(&format!("pool import -d . {pool}"));
    }

    pub fn kill_server(&self, pool: &str) {
        let Ok(pid) = fs::read_to_string(self.run_directory().join(pool).join("pid")) else {
            return;
        };
        let _ = nix::sys::signal::kill(
            nix::unistd::Pid::from_raw(pid.trim().parse().unwrap()),
            nix::sys::signal::SIGKILL,
        );
        let socket = self.run_directory().join(pool).join("nbd.sock");
        while std::os::unix::net::UnixStream::connect(&socket).is_ok() {
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        for entry in fs::read_dir(self.run_directory()).into_iter().flatten().flatten() {
            self.run(&format!(
                "pool export -f {}",
                entry.file_name().to_string_lossy().replace(' ', "~")
            ));
        }
    }
}
