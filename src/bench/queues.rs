//! The engine's queues with no frontend: beside fio on the same file system, and one against two.
//!
//! BENCH_DIR is where the files go, BENCH_FIO names fio, and BENCH_SECONDS and
//! BENCH_ROUNDS set the length and count of the runs.

use std::cell::Cell;
use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::resource::{UsageWho, getrusage};
use nix::unistd::Pid;

use super::batches::Load;
use super::median;
use super::memory::Memory;
use super::rig::Rig;
use crate::disk::{Host, System};
use crate::error::{Context, Error, Result};
use crate::format::VolumeOffset;
use crate::pool::api::Layout;
use crate::runtime::{self, Buffer, Runtime};

const VOLUME_SIZE: u64 = 1 << 30;

#[derive(Clone, Copy)]
struct Job {
    /// As fio's `--rw` has it.
    pattern: &'static str,
    size: usize,
    depth: usize,
}

const FILL: Job = Job { pattern: "write", size: 1 << 20, depth: 8 };
const JOBS: [Job; 4] = [
    Job { pattern: "randread", size: 16 << 10, depth: 32 },
    Job { pattern: "read", ..FILL },
    Job { pattern: "randwrite", size: 16 << 10, depth: 32 },
    FILL,
];

struct Measured {
    per_second: f64,
    cpu_microseconds: f64,
    p99_microseconds: f64,
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).ok().and_then(|text| text.parse().ok()).unwrap_or(default)
}

fn cpu_time() -> f64 {
    getrusage(UsageWho::RUSAGE_SELF).map_or(0.0, |usage| {
        let total = usage.user_time() + usage.system_time();
        total.tv_sec() as f64 * 1e6 + total.tv_usec() as f64
    })
}

/// Removed when dropped. It is written out, so that no run pays for the file system's allocation.
struct Scratch(PathBuf);

impl Scratch {
    fn new(folder: &Path, name: &str, size: u64) -> Result<Self> {
        let scratch = Self(std::path::absolute(
            folder.join(format!("zublk-bench-{}-{name}", std::process::id())),
        )?);
        let mut file = File::create(&scratch.0).at(|| scratch.0.display())?;
        let block = vec![1; 1 << 20];
        (0..size >> 20).try_for_each(|_| file.write_all(&block))?;
        file.sync_all()?;
        Ok(scratch)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.0);
    }
}

/// One queue's latencies. It stops at the deadline, or with none, after one pass over the volume.
fn drive(rig: &Rig, job: Job, number: usize, deadline: Option<Instant>) -> Result<Vec<Duration>> {
    if let Some(deadline) = deadline.filter(|_| job.pattern.starts_with("rand")) {
        let (volume, queue, mut data) =
            (rig.volume.clone(), rig.pool.queue(), Buffer::new(job.size));
        fastrand::fill(&mut data);
        let load = Load { volume, queue, data, is_write: job.pattern.ends_with("write") };
        return Runtime::new()?.block_on(load.run(job.depth, deadline));
    }
    let (queue, next) = (Rc::new(rig.pool.queue()), Rc::new(Cell::new(0)));
    let slots = VOLUME_SIZE / job.size as u64;
    let client = |seed: usize| {
        let (queue, next, volume) = (queue.clone(), next.clone(), rig.volume.clone());
        runtime::spawn(async move {
            let mut random = fastrand::Rng::with_seed(runtime::random() ^ seed as u64);
            let (mut data, mut latencies) = (Buffer::new(job.size), Vec::new());
            random.fill(&mut data);
            let mut start = Instant::now();
            while deadline.map_or(next.get() < slots, |deadline| start < deadline) {
                let slot = next.replace(next.get() + 1) + number as u64 * slots / 2;
                let offset = VolumeOffset(slot % slots * job.size as u64);
                if job.pattern.ends_with("read") {
                    volume.read(offset, &mut data).await?
                } else {
                    volume.write(&queue, offset, &data).await?
                }
                let end = Instant::now();
                latencies.push(end - std::mem::replace(&mut start, end));
            }
            Ok::<_, Error>(latencies)
        })
    };
    Runtime::new()?.block_on(async {
        let mut all = Vec::new();
        for task in (0..job.depth).map(client).collect::<Vec<_>>() {
            all.extend(task.await?);
        }
        Ok(all)
    })
}

/// The time includes the final commit, so that no work is left out.
fn measure(rig: &Rig, job: Job, queues: usize) -> Result<Measured> {
    let (start, cpu) = (Instant::now(), cpu_time());
    let deadline = Some(start + Duration::from_secs(setting("BENCH_SECONDS", 4)));
    let mut latencies = std::thread::scope(|scope| {
        let threads: Vec<_> = (0..queues)
            .map(|number| scope.spawn(move || drive(rig, job, number, deadline)))
            .collect();
        threads
            .into_iter()
            .map(|thread| thread.join().map_err(|_| Error::Closed)?)
            .collect::<Result<Vec<_>>>()
    })?
    .concat();
    rig.sync()?;
    let (count, elapsed, cpu) = (latencies.len(), start.elapsed(), cpu_time() - cpu);
    let p99 = *latencies.select_nth_unstable(count * 99 / 100).1;
    Ok(Measured {
        per_second: count as f64 / elapsed.as_secs_f64(),
        cpu_microseconds: cpu / count as f64,
        p99_microseconds: p99.as_secs_f64() * 1e6,
    })
}

fn fio(file: &Path, job: Job) -> Result<f64> {
    let program = std::env::var_os("BENCH_FIO").unwrap_or("fio".into());
    let options = format!(
        "--name=job --ioengine=io_uring --direct=1 --time_based --end_fsync=1 --output-format=json --rw={} --bs={} --iodepth={} --runtime={}",
        job.pattern,
        job.size,
        job.depth,
        setting("BENCH_SECONDS", 4)
    );
    let output = Command::new(program)
        .args(options.split(' '))
        .arg("--filename")
        .arg(file)
        .output()
        .at(|| "cannot run fio")?;
    let report: serde_json::Value = serde_json::from_slice(&output.stdout)
        .map_err(std::io::Error::other)
        .at(|| "fio's report")?;
    Ok(["read", "write"].iter().filter_map(|way| report["jobs"][0][way]["iops"].as_f64()).sum())
}

/// Prints the median ratio of `queues` queues to `baseline`, running the two alternately.
fn compare(
    host: Arc<dyn Host>,
    member: &Path,
    title: &str,
    queues: usize,
    baseline: impl Fn(&Rig, Job) -> Result<f64>,
) -> Result<()> {
    let rig = Rig::new(host, Layout::Single, &[member], VOLUME_SIZE)?;
    drive(&rig, FILL, 0, None)?;
    rig.sync()?;
    println!("\n{title:<32} {:>6} {:>10} {:>8} {:>8}", "ratio", "requests/s", "CPU us", "p99 us");
    for job in JOBS {
        let rounds = (0..setting("BENCH_ROUNDS", 3).max(1))
            .map(|_| Ok((measure(&rig, job, queues)?, baseline(&rig, job)?)));
        let rounds = rounds.collect::<Result<Vec<_>>>()?;
        let middle =
            |figure: fn(&(Measured, f64)) -> f64| median(rounds.iter().map(figure).collect());
        println!(
            "{:<32} {:>6.2} {:>10.0} {:>8.1} {:>8.0}",
            format!("{} KiB {}, depth {}", job.size >> 10, job.pattern, job.depth),
            middle(|(ours, theirs)| ours.per_second / theirs),
            middle(|(ours, _)| ours.per_second),
            middle(|(ours, _)| ours.cpu_microseconds),
            middle(|(ours, _)| ours.p99_microseconds),
        );
    }
    rig.end()
}

pub fn beside_fio() -> Result<()> {
    let folder = PathBuf::from(std::env::var_os("BENCH_DIR").unwrap_or("target".into()));
    let (member, plain) = (
        Scratch::new(&folder, "member", 6 * VOLUME_SIZE)?,
        Scratch::new(&folder, "plain", VOLUME_SIZE)?,
    );
    compare(Arc::new(System), &member.0, "one queue / fio, on a file", 1, |_, job| {
        fio(&plain.0, job)
    })
}

pub fn scaling() -> Result<()> {
    let (host, member) = (|| Arc::new(Memory::new(4 * VOLUME_SIZE)), Path::new("/memory"));
    compare(host(), member, "two queues / one, in memory", 2, |rig, job| {
        Ok(measure(rig, job, 1)?.per_second)
    })?;
    // Above, a single queue may have a spare CPU for its commits, while two queues may not.
    let allowed = sched_getaffinity(Pid::this()).map_err(std::io::Error::from)?;
    confine(&allowed, 2)?;
    compare(host(), member, "the same, with a CPU per queue", 2, |rig, job| {
        confine(&allowed, 1)?;
        let rate = measure(rig, job, 1)?.per_second;
        confine(&allowed, 2).map(|()| rate)
    })?;
    confine(&allowed, CpuSet::count())
}

/// Keeps every thread to the first `count` of the `allowed` CPUs.
fn confine(allowed: &CpuSet, count: usize) -> Result<()> {
    let mut chosen = CpuSet::new();
    for cpu in (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true)).take(count) {
        chosen.set(cpu).map_err(std::io::Error::from)?;
    }
    for thread in std::fs::read_dir("/proc/self/task")? {
        let id = thread?.file_name().to_string_lossy().parse().map_err(std::io::Error::other)?;
        match sched_setaffinity(Pid::from_raw(id), &chosen) {
            Ok(()) | Err(Errno::ESRCH) => {}
            Err(error) => return Err(std::io::Error::from(error).into()),
        }
    }
    Ok(())
}
