//! Changing a pool's server under its clients.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::machine::{Machine, THIS_BUILD};

/// An NBD client that never flushes and never reconnects.
struct Client(UnixStream);

impl Client {
    fn new(machine: &Machine, volume: &str) -> Self {
        let mut socket =
            UnixStream::connect(machine.run_directory().join("tank/nbd.sock")).unwrap();
        let length = (volume.len() as u32).to_be_bytes();
        socket
            .write_all(&[b"\0\0\0\x03IHAVEOPT\0\0\0\x01", &length[..], volume.as_bytes()].concat())
            .unwrap();
        socket.read_exact(&mut [0; 28]).unwrap();
        Self(socket)
    }

    fn head(command: u8, megabyte: u8) -> Vec<u8> {
        let start = [0x25, 0x60, 0x95, 0x13, 0, 0, 0, command, 0, 0, 0, 0, 0, 0, 0, 0];
        let offset = (u64::from(megabyte) << 20).to_be_bytes();
        [&start[..], &offset, &(1u32 << 20).to_be_bytes()].concat()
    }

    fn ask(&mut self, command: u8, megabyte: u8, data: &[u8]) {
        self.0.write_all(&[&Self::head(command, megabyte)[..], data].concat()).unwrap();
        self.await_success();
    }

    fn await_success(&mut self) {
        let mut reply = [0; 16];
        self.0.read_exact(&mut reply).unwrap();
        assert_eq!(reply[..8], [0x67, 0x44, 0x66, 0x98, 0, 0, 0, 0]);
    }

    fn write(&mut self, megabyte: u8, byte: u8) {
        self.ask(1, megabyte, &vec![byte; 1 << 20]);
    }

    fn expect(&mut self, megabyte: u8, byte: u8) {
        self.ask(0, megabyte, &[]);
        let mut data = vec![0; 1 << 20];
        self.0.read_exact(&mut data).unwrap();
        assert!(data.iter().all(|&read| read == byte), "megabyte {megabyte}");
    }
}

fn with_volume(program: PathBuf) -> Option<Machine> {
    let mut machine = Machine::new(256, "a b")?;
    machine.program = program;
    machine.ok("pool create tank mirror ./a ./b");
    machine.ok("vol create -s -V 16M tank/v");
    Some(machine)
}

fn server_program(machine: &Machine) -> PathBuf {
    let pid = fs::read_to_string(machine.run_directory().join("tank/pid")).unwrap();
    fs::read_link(format!("/proc/{}/exe", pid.trim())).unwrap()
}

#[test]
fn a_reload_changes_the_program_under_a_busy_client() {
    let Some(mut machine) = with_volume(THIS_BUILD.into()) else { return };
    let copy = machine.run_directory().with_file_name("new zublk");
    assert!(
        std::process::Command::new("cp").arg(THIS_BUILD).arg(&copy).status().unwrap().success()
    );
    let mut client = Client::new(&machine, "tank/v");
    machine.ok("vol rename tank/v tank/w");
    std::thread::scope(|scope| {
        let reloads = scope.spawn(|| {
            for program in [copy.clone(), THIS_BUILD.into(), copy.clone()] {
                machine.program = program;
                machine.ok("pool reload tank");
                assert_eq!(server_program(&machine), machine.program.canonicalize().unwrap());
                machine.refused("pool export tank", "over NBD");
            }
        });
        for round in (1..=255).cycle().take_while(|_| !reloads.is_finished()) {
            client.write(round % 16, round);
            client.expect(round % 16, round);
        }
    });
    client.write(0, 7);
    drop(client);
    machine.judge("tank");
    machine.io("tank/w", "read -P 7 0 1M");
}

#[test]
fn an_encrypted_volumes_requests_in_transit_outlast_a_reload() {
    let Some(machine) = with_volume(THIS_BUILD.into()) else { return };
    fs::write(machine.path("key"), [7; 32]).unwrap();
    let key = format!("-o keyformat=raw -o keylocation=file://{}", machine.path("key").display());
    machine.ok(&format!("vol create -s -V 16M -o encryption=on {key} tank/safe"));
    let mut clients = ["tank/safe", "tank/v"].map(|volume| Client::new(&machine, volume));
    let request = [&Client::head(1, 3)[..], &vec![9; 1 << 20]].concat();
    let (first, rest) = request.split_at(300_000);
    clients.iter_mut().for_each(|client| client.0.write_all(first).unwrap());
    machine.ok("pool reload tank");
    for mut client in clients {
        client.0.write_all(rest).unwrap();
        client.await_success();
        client.expect(3, 9);
    }
}

#[test]
fn a_read_only_pool_stays_so_through_a_reload() {
    let Some(machine) = with_volume(THIS_BUILD.into()) else { return };
    machine.io("tank/v", "write -P 7 0 1M");
    machine.ok("pool export tank");
    machine.ok("pool import -d . -o readonly=on tank renamed");
    machine.ok("pool reload renamed");
    machine.read_only_io("renamed/v", "read -P 7 0 1M");
    machine.refused("vol snapshot renamed/v@s", "read-only");
}

#[test]
fn a_view_of_the_checkpoint_outlasts_a_reload() {
    let Some(machine) = with_volume(THIS_BUILD.into()) else { return };
    machine.io("tank/v", "write -P 7 0 1M");
    machine.ok("pool checkpoint tank");
    machine.io("tank/v", "write -P 8 0 1M");
    machine.ok("pool export tank");
    machine.ok("pool import -d . -o readonly=on --rewind-to-checkpoint tank");
    let mut client = Client::new(&machine, "tank/v");
    client.expect(0, 7);
    machine.ok("pool reload tank");
    client.expect(0, 7);
}

#[test]
fn a_missing_log_device_stops_neither_a_reload_nor_a_recovery() {
    let Some(machine) = with_volume(THIS_BUILD.into()) else { return };
    machine.disk("log", 64);
    machine.ok("pool add -f tank log ./log");
    let mut client = Client::new(&machine, "tank/v");
    client.write(0, 7);
    machine.io("tank/v", "write -P 8 1M 1M; flush");
    machine.kill_server("tank");
    fs::remove_file(machine.path("log")).unwrap();
    machine.ok("pool import -d . tank");
    client = Client::new(&machine, "tank/v");
    client.write(2, 9);
    machine.ok("pool reload tank");
    (0..3).for_each(|megabyte| client.expect(megabyte, 7 + megabyte));
    drop(client);
    // Without the journal, nothing shows that the log held no writes.
    machine.kill_server("tank");
    fs::remove_file(machine.run_directory().join("tank/journal")).unwrap();
    machine.refused("pool import -d . tank", "-m imports it");
}

#[test]
fn a_reload_is_refused_while_a_member_has_another_name() {
    let Some(machine) = with_volume(THIS_BUILD.into()) else { return };
    fs::rename(machine.path("b"), machine.path("c")).unwrap();
    machine.refused("pool reload tank", "has been moved or deleted");
    fs::rename(machine.path("c"), machine.path("b")).unwrap();
    machine.ok("pool reload tank");
}

#[test]
fn a_server_that_cannot_import_says_why_and_keeps_its_clients() {
    let Some(machine) = with_volume(THIS_BUILD.into()) else { return };
    let mut client = Client::new(&machine, "tank/v");
    client.write(0, 7);
    machine.ok("pool sync tank");
    // A successor that is told to look elsewhere stands for any import that fails. The old server
    // cannot correct the file, because the name of its temporary copy is taken.
    let folder = machine.run_directory().join("tank");
    let (restart, blocker) = (folder.join("restart.json"), folder.join("restart.json.new"));
    let options = fs::read_to_string(&restart).unwrap();
    fs::write(
        &restart,
        options.replace(machine.path("").to_str().unwrap().trim_end_matches('/'), "/nowhere"),
    )
    .unwrap();
    fs::create_dir(&blocker).unwrap();
    machine.refused("pool reload tank", "will try again");
    machine.refused("pool reload -a", "could not be resumed");
    let pid = fs::read_to_string(folder.join("pid")).unwrap().trim().parse().unwrap();
    kill(Pid::from_raw(pid), Signal::SIGUSR2).unwrap();
    fs::remove_dir(blocker).unwrap();
    fs::write(restart, options).unwrap();
    Client::new(&machine, "tank/v").expect(0, 7);
    client.expect(0, 7);
}

#[test]
fn a_long_write_of_zeros_is_answered_once_across_a_reload() {
    let Some(machine) = with_volume(THIS_BUILD.into()) else { return };
    machine.ok("vol create -s -V 64M -o compression=off tank/z");
    let mut client = Client::new(&machine, "tank/z");
    client.write(63, 7);
    let head = [0x25, 0x60, 0x95, 0x13, 0, 2, 0, 6, 0, 0, 0, 0, 0, 0, 0, 0];
    let request = [&head[..], &0u64.to_be_bytes(), &(64u32 << 20).to_be_bytes()].concat();
    client.0.write_all(&request.repeat(8)).unwrap();
    machine.ok("pool reload tank");
    for _ in 0..8 {
        client.await_success();
    }
    client.expect(63, 0);
}

#[test]
#[ignore = "`ci/test compatibility` builds the release that it needs"]
fn this_build_and_version_1_work_together() {
    let old =
        PathBuf::from(std::env::var_os("ZUBLK_VERSION_1").expect("it names b180f78's binary"));
    let mut machine = with_volume(old.clone()).unwrap();
    let listings = |machine: &Machine| {
        ["pool list -Hp -o name,size,health", "vol list -Hp -t all -o name,volsize"]
            .map(|it| machine.ok(it))
    };
    machine.program = THIS_BUILD.into();
    machine.ok("vol snapshot tank/v@s");
    machine.refused("pool reload tank", "too old");
    let listed = listings(&machine);
    // A commit may take a write out of the journal, but hardly in each round.
    for round in 1..4 {
        Client::new(&machine, "tank/v").write(round, round);
        machine.kill_server("tank");
        assert_eq!(machine.ok("pool import -d . tank"), "");
        Client::new(&machine, "tank/v").expect(round, round);
        machine.program = old.clone();
        assert_eq!(listings(&machine), listed);
        machine.judge("tank");
        machine.program = THIS_BUILD.into();
    }
}
