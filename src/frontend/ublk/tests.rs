//! Most of these need root and the ublk module, so they run in a guest: `--ignored frontend::ublk`.
#![allow(unsafe_code)]

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::sync::atomic::Ordering::SeqCst;

use io_uring::{opcode, squeue, types};

use super::*;
use crate::frontend::Workers;
use crate::frontend::memory::Memory;
use crate::runtime::{self, Buffer};

const SIZE: usize = 8 << 20;

struct Bench {
    driver: Driver,
    workers: Workers<Memory>,
}

impl Bench {
    fn new() -> Self {
        Self { driver: Driver::load().unwrap(), workers: Workers::start(|| ()).unwrap() }
    }

    fn serve(&self, store: &Arc<Memory>, has_partitions: bool) -> Device {
        let (identity, shape) =
            (self.driver.add(&self.workers).unwrap(), Shape::of(&**store, has_partitions));
        self.driver.start(&self.workers, identity, store, shape).unwrap()
    }

    fn remove(&self, device: Device) {
        self.driver.delete(device.identity).unwrap();
        device.drain();
    }
}

fn open(identity: Identity, flags: i32) -> File {
    let mut options = File::options();
    options
        .read(true)
        .write(true)
        .custom_flags(libc::O_DIRECT | flags)
        .open(identity.path())
        .unwrap()
}

fn attribute(identity: Identity, name: &str) -> io::Result<String> {
    fs::read_to_string(format!("/sys/block/{}/{name}", identity.kernel_name()))
        .map(|text| text.trim().into())
}

#[test]
#[ignore = "needs root and ublk"]
fn requests_reach_the_volume() {
    let (bench, store) = (Bench::new(), Memory::new(SIZE));
    let device = bench.serve(&store, true);
    let identity = device.identity;
    let limits = [
        "logical_block_size",
        "physical_block_size",
        "discard_granularity",
        "discard_max_hw_bytes",
        "fua",
        "io_timeout",
    ];
    let limits = limits.map(|name| attribute(identity, &format!("queue/{name}")).unwrap());
    assert_eq!(limits, ["512", "4096", "16384", "2147483648", "1", "2000"]);

    let (file, mut model, mut random) =
        (open(identity, 0), vec![0; SIZE], fastrand::Rng::with_seed(1));
    for _ in 0..100 {
        let mut data = Buffer::new(512 * (1 << random.u32(..13) | 1));
        let offset = random.usize(..(SIZE - data.len()) / 512) * 512;
        let range = offset..offset + data.len();
        if random.bool() {
            data.fill(random.u8(..));
            file.write_all_at(&data, offset as u64).unwrap();
            model[range].copy_from_slice(&data);
        } else {
            file.read_exact_at(&mut data, offset as u64).unwrap();
            assert!(*data == model[range]);
        }
    }
    for (options, range) in [(&["-z"][..], 512..70_144), (&[], 1 << 20..3 << 20)] {
        let place = [format!("-o{}", range.start), format!("-l{}", range.len())];
        let status = Command::new("blkdiscard")
            .arg("-f")
            .args(options)
            .args(place)
            .arg(identity.path())
            .status();
        assert!(status.unwrap().success());
        model[range].fill(0);
    }
    assert!(*store.bytes.lock() == model);

    let flushes = store.flushes.load(SeqCst);
    file.sync_all().unwrap();
    open(identity, libc::O_DSYNC).write_all_at(&Buffer::zeroed(512), 0).unwrap();
    assert!(store.flushes.load(SeqCst) >= flushes + 2);
    store.is_full.store(true, SeqCst);
    assert_eq!(file.write_at(&Buffer::zeroed(512), 0).unwrap_err().kind(), ErrorKind::StorageFull);

    bench.remove(device);
    assert!(!identity.path().exists());
    assert!(file.read_exact_at(&mut Buffer::new(512), 0).is_err());
}

#[test]
#[ignore = "needs root and ublk"]
fn small_requests_are_answered_however_they_leave_their_batch() {
    let (bench, store) = (Bench::new(), Memory::new(SIZE));
    let device = bench.serve(&store, false);
    let (file, mut data) = (open(device.identity, 0), Buffer::new(SIZE));
    fastrand::fill(&mut data);
    let places = || (0..SIZE).step_by(36 << 10).take(200);
    // One system call submits them all, so that they come together.
    let all = |entry: &dyn Fn(usize) -> squeue::Entry| {
        runtime::Runtime::new().unwrap().block_on(async {
            // SAFETY: each completes once, and its buffer outlives the wait for it.
            let started = places().map(|at| unsafe { runtime::ring::submit(entry(at)) });
            runtime::join_all(started).await.into_iter().all(|moved| moved.unwrap() == 4096)
        })
    };
    let (fd, mut read) = (types::Fd(file.as_raw_fd()), Buffer::zeroed(SIZE));
    assert!(all(&|at| opcode::Write::new(fd, data[at..].as_ptr(), 4096).offset(at as u64).build()));
    let out = read.as_mut_ptr();
    assert!(all(&|at| opcode::Read::new(fd, out.wrapping_add(at), 4096).offset(at as u64).build()));
    assert!(places().all(|at| read[at..][..4096] == data[at..][..4096]));
    assert!(**store.bytes.lock() == *read);
    assert!(store.largest_batch.load(SeqCst) > 3);
    bench.remove(device);
}

#[test]
#[ignore = "needs root and ublk"]
fn partitions_and_read_only_follow_the_shape() {
    let (bench, store) = (Bench::new(), Memory::new(SIZE));
    let partition = [0, 0, 0, 0, 0x83, 0, 0, 0, 0, 8, 0, 0, 0, 8, 0, 0];
    store.bytes.lock()[446..462].copy_from_slice(&partition);
    store.bytes.lock()[510..512].copy_from_slice(&[0x55, 0xaa]);
    store.is_read_only.store(true, SeqCst);
    for has_partitions in [true, false, true] {
        let device = bench.serve(&store, has_partitions);
        let first = format!("{}p1/size", device.identity.kernel_name());
        // Newer kernels look for partitions in the background.
        let is_found = (0..if has_partitions { 600 } else { 10 }).any(|_| {
            std::thread::sleep(std::time::Duration::from_millis(50));
            attribute(device.identity, &first).is_ok()
        });
        assert_eq!(is_found, has_partitions);
        assert_eq!(attribute(device.identity, "ro").unwrap(), "1");
        bench.remove(device);
    }
}

#[test]
#[ignore = "needs root and ublk"]
fn a_severed_device_fails_what_hangs() {
    let (bench, store) = (Bench::new(), Memory::new(SIZE));
    let device = bench.serve(&store, true);
    store.is_stalled.store(true, SeqCst);
    let file = open(device.identity, 0);
    let writer = std::thread::spawn(move || file.write_at(&Buffer::zeroed(512), 0));
    while attribute(device.identity, "inflight").unwrap().ends_with(" 0") {
        std::thread::sleep(Duration::from_millis(10));
    }
    bench.workers.sever();
    assert_eq!(writer.join().unwrap().unwrap_err().raw_os_error(), Some(libc::EIO));
    bench.driver.delete(device.identity).unwrap();
    assert!(!device.identity.path().exists());
}

#[test]
#[ignore = "needs root and ublk"]
fn a_peer_carries_out_large_requests_and_fails_them_when_severed() {
    for is_severed in [false, true] {
        let (bench, store) = (Bench::new(), Memory::new(SIZE));
        assert!(bench.workers.count() > 1, "this test needs two CPUs");
        let device = bench.serve(&store, false);
        let (file, mut data) = (open(device.identity, 0), Buffer::new(SIZE));
        fastrand::fill(&mut data);
        store.is_stalled.store(true, SeqCst);
        let written = std::thread::scope(|scope| {
            let writer = scope.spawn(|| {
                // All its requests then come to one queue.
                crate::frontend::thread::pin(bench.workers.cpus_of(0)).unwrap();
                file.write_all_at(&data, 0)
            });
            let is_shared = (0..600).any(|_| {
                std::thread::sleep(Duration::from_millis(50));
                store.writers.lock().len() > 1
            });
            if is_severed {
                bench.workers.sever();
            } else {
                store.is_stalled.store(false, SeqCst);
                store.changed.notify();
            }
            assert!(is_shared);
            writer.join().unwrap().map_err(|error| error.raw_os_error())
        });
        if is_severed {
            assert_eq!(written, Err(Some(libc::EIO)));
            bench.driver.delete(device.identity).unwrap();
        } else {
            let mut read = Buffer::zeroed(SIZE);
            file.read_exact_at(&mut read, 0).unwrap();
            assert!(written.is_ok() && **store.bytes.lock() == *data && *read == *data);
            bench.remove(device);
        }
    }
}

#[test]
#[ignore = "needs root and ublk"]
fn a_device_with_another_tag_is_left_alone() {
    let (bench, store) = (Bench::new(), Memory::new(SIZE));
    let device = bench.serve(&store, true);
    let stale = Identity { tag: device.identity.tag ^ 1, ..device.identity };
    assert!(bench.driver.recover(&bench.workers, stale, &store, Shape::of(&*store, true)).is_err());
    bench.driver.delete(stale).unwrap();
    assert!(device.is_served() && !bench.driver.orphans().contains(&device.identity));
    open(device.identity, 0).read_exact_at(&mut Buffer::new(512), 0).unwrap();
    bench.remove(device);
}

/// The guest's kernel limits only unprivileged devices, so no test there can reach the limit.
#[test]
fn the_device_limit_and_missing_rights_are_told_apart() {
    let text = |errno| {
        explain_refused_addition(io::Error::from_raw_os_error(errno)).unwrap_err().to_string()
    };
    assert!(text(libc::EACCES).contains("ublks_max") && text(libc::EPERM).contains("as root"));
}
