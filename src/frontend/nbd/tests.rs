use std::io::{Read, Write};
use std::os::unix::net::UnixListener;
use std::process::Command;
use std::sync::atomic::Ordering::SeqCst;

use super::wire::{self, command, command_flag, errno, message, option, option_reply};
use super::*;
use crate::frontend::Workers;
use crate::frontend::inbox::Threads;
use crate::frontend::memory::{BLOCK, Memory};

const SIZE: usize = 4 << 20;
const NAME: &str = "tank/my vm";

struct Bench {
    store: Arc<Memory>,
    exports: Arc<Exports<Memory>>,
    workers: Workers<Memory>,
}

impl Bench {
    fn new() -> Self {
        let (store, exports) = (Memory::new(SIZE), Exports::new());
        exports.offer([(NAME.to_owned(), store.clone())]);
        Self { store, exports, workers: Workers::start(|| ()).unwrap() }
    }

    fn connect(&self) -> Peer {
        let (ours, theirs) = UnixStream::pair().unwrap();
        self.exports.admit(theirs, &self.workers);
        Peer(ours)
    }

    fn greeted(&self) -> Peer {
        let mut peer = self.connect();
        assert_eq!(peer.take(18), b"NBDMAGICIHAVEOPT\0\x03");
        peer.0.write_all(&[0, 0, 0, 3]).unwrap();
        peer
    }

    /// A client with simple replies.
    fn opened(&self) -> Peer {
        let mut peer = self.greeted();
        peer.0.write_all(&option_bytes(option::EXPORT_NAME, NAME.as_bytes())).unwrap();
        assert_eq!(peer.take(10)[..8], (SIZE as u64).to_be_bytes());
        peer
    }
}

struct Peer(UnixStream);

impl Peer {
    fn take(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.0.read_exact(&mut bytes).unwrap();
        bytes
    }

    fn number(&mut self) -> u32 {
        u32::from_be_bytes(self.take(4).try_into().unwrap())
    }

    /// Gives each reply's type and data.
    fn ask(&mut self, option: u32, data: &[u8]) -> Vec<(u32, Vec<u8>)> {
        self.0.write_all(&option_bytes(option, data)).unwrap();
        let mut replies = Vec::new();
        loop {
            self.take(12);
            let (kind, length) = (self.number(), self.number());
            replies.push((kind, self.take(length as usize)));
            if kind == option_reply::ACK || kind >> 31 == 1 {
                return replies;
            }
        }
    }

    /// Gives the error and the cookie.
    fn simple_reply(&mut self) -> (u32, u64) {
        assert_eq!(self.number(), wire::SIMPLE_REPLY_MAGIC);
        (self.number(), u64::from_be_bytes(self.take(8).try_into().unwrap()))
    }

    fn error_of(&mut self, flags: u16, command: u16, offset: u64, length: u32) -> u32 {
        self.0.write_all(&request_bytes(flags, command, offset, length)).unwrap();
        self.simple_reply().0
    }
}

fn option_bytes(option: u32, data: &[u8]) -> Vec<u8> {
    let header: Vec<u8> = message![wire::OPTION_MAGIC, option, data.len() as u32];
    [&header, data].concat()
}

fn string(text: &str) -> Vec<u8> {
    [&(text.len() as u32).to_be_bytes(), text.as_bytes()].concat()
}

/// The cookie is the offset. A write's data is its first sector's number.
fn request_bytes(flags: u16, command: u16, offset: u64, length: u32) -> Vec<u8> {
    let mut bytes: Vec<u8> = message![wire::REQUEST_MAGIC, flags, command, offset, offset, length];
    if command == command::WRITE {
        bytes.resize(bytes.len() + length as usize, (offset / 512) as u8);
    }
    bytes
}

#[test]
fn options_list_and_describe_exports() {
    let bench = Bench::new();
    let mut peer = bench.greeted();
    assert_eq!(peer.ask(option::LIST, &[]), [(2, string(NAME)), (1, vec![])]);
    assert_eq!(peer.ask(99, b"?")[0].0, option_reply::UNSUPPORTED);
    assert_eq!(
        peer.ask(option::GO, &[string("tank/no"), vec![0, 0]].concat())[0].0,
        option_reply::UNKNOWN
    );
    assert_eq!(peer.ask(option::GO, &string(NAME))[0].0, option_reply::INVALID);
    let wanted = [string(NAME), vec![0, 0]].concat();
    let replies = peer.ask(option::INFO, &wanted);
    assert_eq!(replies[0].1, [0, 0, 0, 0, 0, 0, 0, 0x40, 0, 0, 0x09, 0x6d]);
    assert_eq!(replies[1].1, [0, 3, 0, 0, 2, 0, 0, 0, 0x40, 0, 2, 0, 0, 0]);
    assert_eq!(bench.exports.client_of(&bench.store), None);
    assert_eq!(peer.ask(option::GO, &wanted), replies);
    assert_eq!(bench.exports.client_of(&bench.store), Some(std::process::id() as i32));
    bench.exports.withdraw(NAME, &bench.store);
    assert_eq!(bench.exports.client_of(&bench.store), None);
    assert_eq!(peer.0.read(&mut [0]).unwrap(), 0);
}

#[test]
fn bad_requests_get_the_protocols_errors() {
    let (bench, end) = (Bench::new(), SIZE as u64);
    let mut peer = bench.opened();
    for (flags, command, offset, length, expected) in [
        (0, command::READ, 1, 512, errno::INVALID),
        (0, command::WRITE, 0, 513, errno::INVALID),
        (0, command::READ, end, 512, errno::INVALID),
        (0, command::READ, 0, u32::MAX - 511, errno::INVALID),
        (0, command::TRIM, u64::MAX - 511, 1024, errno::INVALID),
        (0, command::WRITE, end - 512, 1024, errno::NO_SPACE),
        (0, command::WRITE_ZEROES, end, 512, errno::NO_SPACE),
        (0, command::BLOCK_STATUS, 0, 512, errno::INVALID),
        (0, 77, 0, 512, errno::INVALID),
        (command_flag::NO_HOLE, command::WRITE, 0, 512, errno::INVALID),
        (0, command::WRITE, 0, 0, 0),
    ] {
        assert_eq!(
            peer.error_of(flags, command, offset, length),
            expected,
            "{command} at {offset}"
        );
    }
    bench.store.is_full.store(true, SeqCst);
    assert_eq!(peer.error_of(0, command::WRITE, 512, 512), errno::NO_SPACE);
    bench.store.is_read_only.store(true, SeqCst);
    for command in [command::WRITE, command::TRIM, command::WRITE_ZEROES] {
        assert_eq!(peer.error_of(0, command, 512, 512), errno::PERMISSION);
    }
    assert!(bench.store.bytes.lock().iter().all(|&byte| byte == 0));
}

#[test]
fn only_flush_and_fua_flush() {
    let bench = Bench::new();
    let mut peer = bench.opened();
    for (flags, command, length, flushes) in [
        (0, command::WRITE, 512, 0),
        (command_flag::FUA, command::WRITE, 512, 1),
        (command_flag::FUA, command::WRITE_ZEROES, 512, 2),
        (0, command::FLUSH, 0, 3),
    ] {
        assert_eq!(peer.error_of(flags, command, 0, length), 0);
        assert_eq!(bench.store.flushes.load(SeqCst), flushes);
    }
}

#[test]
fn a_read_overtakes_stalled_writes_and_a_disconnect_waits_for_them() {
    let bench = Bench::new();
    let mut peer = bench.opened();
    bench.store.is_stalled.store(true, SeqCst);
    for sector in 1..=50 {
        peer.0.write_all(&request_bytes(0, command::WRITE, sector * 512, 512)).unwrap();
    }
    assert_eq!(peer.error_of(0, command::READ, 0, 512), 0);
    assert_eq!(peer.take(512), [0; 512]);
    peer.0.write_all(&request_bytes(0, command::DISCONNECT, 0, 0)).unwrap();
    bench.store.is_stalled.store(false, SeqCst);
    bench.store.changed.notify();
    let mut replies: Vec<_> = (0..50).map(|_| peer.simple_reply()).collect();
    replies.sort_unstable();
    assert_eq!(replies, Vec::from_iter((1..=50).map(|sector| (0, sector * 512))));
    assert!((0..=50).all(|sector| bench.store.bytes.lock()[sector * 512] == sector as u8));
}

#[test]
fn a_client_that_reads_nothing_stalls_only_itself() {
    let bench = Bench::new();
    let deaf: Vec<_> = (0..bench.workers.count()).map(|_| bench.opened()).collect();
    for mut socket in deaf.iter().map(|peer| &peer.0) {
        socket.write_all(&request_bytes(0, command::READ, 0, 1 << 20).repeat(1000)).unwrap();
    }
    assert_eq!(bench.opened().error_of(0, command::WRITE, 0, 512), 0);
    bench.exports.withdraw(NAME, &bench.store);
}

#[test]
fn mutated_conversations_always_end() {
    let contexts = [string(NAME), vec![0, 0, 0, 1], string("base:allocation")].concat();
    let mut script = vec![
        vec![0, 0, 0, 3],
        option_bytes(option::LIST, &[]),
        option_bytes(option::STRUCTURED_REPLY, &[]),
        option_bytes(option::LIST_META_CONTEXT, &contexts),
        option_bytes(option::SET_META_CONTEXT, &contexts),
        option_bytes(option::GO, &[string(NAME), vec![0, 1, 0, 3]].concat()),
    ];
    script.extend([1, 0, 3, 4, 6, 7].map(|command| request_bytes(0, command, 1024, 512)));
    let bench = Bench::new();
    for seed in 0..2000 {
        let (mut random, mut script) = (fastrand::Rng::with_seed(seed), script.clone());
        for _ in 0..random.usize(1..4) {
            let which = random.usize(..script.len());
            let message = &mut script[which];
            let place = random.usize(..message.len().min(64));
            match random.u8(..8) {
                0 => message.truncate(place + 1),
                1 => message[place..].iter_mut().take(8).for_each(|byte| *byte = 0xff),
                2..5 => message[place] ^= 1 << random.u8(..8),
                _ => message[place] = random.u8(..),
            }
        }
        let mut peer = bench.connect();
        peer.0.write_all(&script.concat()).unwrap();
        peer.0.shutdown(Shutdown::Write).unwrap();
        let mut output = Vec::new();
        // The server resets a connection whose input it did not finish.
        let _ = peer.0.read_to_end(&mut output);
        assert!(output.starts_with(b"NBDMAGIC"), "seed {seed}");
    }
    // Either worker would have taken its connections down with it.
    let peers: Vec<_> = (0..bench.workers.count()).map(|_| bench.opened()).collect();
    assert!(peers.into_iter().all(|mut peer| peer.error_of(0, command::FLUSH, 0, 0) == 0));
}

#[test]
fn qemu_img_writes_compares_and_maps() {
    if Command::new("qemu-img").arg("--version").output().is_err() {
        assert!(std::env::var_os("CI").is_none(), "qemu-img is missing; install qemu-utils");
        let _ = writeln!(io::stderr(), "SKIPPED: the NBD test with qemu-img; install qemu-utils");
        return;
    }
    let (bench, folder) = (Arc::new(Bench::new()), tempfile::tempdir().unwrap());
    let (socket, image) = (folder.path().join("nbd.sock"), folder.path().join("image"));
    let (listener, serving) = (UnixListener::bind(&socket).unwrap(), bench.clone());
    std::thread::spawn(move || {
        listener
            .incoming()
            .for_each(|socket| serving.exports.admit(socket.unwrap(), &serving.workers));
    });
    let mut contents = vec![0; SIZE];
    fastrand::Rng::with_seed(1).fill(&mut contents[4 * BLOCK..3 << 20]);
    std::fs::write(&image, &contents).unwrap();
    bench.store.bytes.lock().fill(0xaa);

    let (image, uri) =
        (image.to_str().unwrap(), format!("nbd+unix:///tank/my%20vm?socket={}", socket.display()));
    let run = |arguments: &[&str]| {
        let output = Command::new("qemu-img").args(arguments).output().unwrap();
        assert!(
            output.status.success(),
            "{arguments:?}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        output.stdout
    };
    run(&["convert", "-n", "-W", "-f", "raw", "-O", "raw", image, &uri]);
    assert!(*bench.store.bytes.lock() == contents);
    run(&["compare", "-f", "raw", "-F", "raw", image, &uri]);
    let map: Vec<serde_json::Value> =
        serde_json::from_slice(&run(&["map", "-f", "raw", "--output=json", &uri])).unwrap();
    let map: Vec<_> =
        map.iter().map(|run| (run["start"].as_u64().unwrap(), run["zero"] == true)).collect();
    assert_eq!(map, [(0, true), (4 * BLOCK as u64, false), (3 << 20, true)]);
}

#[test]
fn zeros_that_must_take_space_are_written_and_never_fast() {
    use command_flag::{FAST_ZERO, NO_HOLE};
    let bench = Bench::new();
    let mut peer = bench.opened();
    bench.store.bytes.lock().fill(7);
    assert_eq!(
        peer.error_of(NO_HOLE | FAST_ZERO, command::WRITE_ZEROES, 0, 512),
        errno::UNSUPPORTED
    );
    assert_eq!(peer.error_of(NO_HOLE, command::WRITE_ZEROES, 512, (2 << 20) + 512), 0);
    let zeros = bench.store.bytes.lock().iter().filter(|&&byte| byte == 0).count();
    assert_eq!((zeros, bench.store.bytes.lock()[511]), ((2 << 20) + 512, 7));
    bench.store.is_full.store(true, SeqCst);
    assert_eq!(peer.error_of(NO_HOLE, command::WRITE_ZEROES, 0, 512), errno::NO_SPACE);
    assert_eq!(peer.error_of(0, command::WRITE_ZEROES, 0, 512), 0);
}

impl Bench {
    fn hand_over(&mut self) {
        let paused = self.exports.pause(std::time::Instant::now() + Duration::from_secs(600));
        assert_eq!(paused.len(), 1);
        self.exports = Exports::new();
        paused.into_iter().for_each(|paused| self.exports.resume(paused, &self.workers));
    }
}

#[test]
fn a_connection_goes_on_from_any_byte_of_a_request_or_a_reply() {
    let (mut bench, mut random) = (Bench::new(), fastrand::Rng::with_seed(1));
    let mut peer = bench.opened();
    assert_eq!(peer.error_of(0, command::FLUSH, 0, 0), 0);
    for sector in 1..40 {
        let (offset, length) = (sector * 512, [512, 200 << 10, 3 << 20][sector as usize % 3]);
        let write = request_bytes(0, command::WRITE, offset, length);
        let mut cuts = [0, random.usize(..28), random.usize(..write.len()), write.len()];
        cuts.sort_unstable();
        for part in cuts.windows(2) {
            peer.0.write_all(&write[part[0]..part[1]]).unwrap();
            bench.hand_over();
        }
        assert_eq!(peer.simple_reply(), (0, offset));
        // More than the socket holds.
        peer.0.write_all(&request_bytes(0, command::READ, offset, length).repeat(3)).unwrap();
        for _ in 0..3 {
            assert_eq!(peer.simple_reply(), (0, offset));
            let mut data = peer.take(random.usize(..length as usize));
            bench.hand_over();
            data.extend(peer.take(length as usize - data.len()));
            assert!(data == write[28..]);
        }
    }
}
