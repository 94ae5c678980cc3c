//! Scrubs and resilvers beside random reads, in the time that real drives would take.

use std::cell::{Cell, RefCell};
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use super::{scrub, status_of};
use crate::disk::simulated::{Model, TimedMachine};
use crate::engine::{self, Ending, PoolHandle};
use crate::format::VolumeOffset;
use crate::pool::Caller;
use crate::pool::api::{
    Class, Command, CreateOptions, DatasetCommand, ImportOptions, JobState, Layout, ScrubAction,
    VdevCommand, VdevSpec,
};
use crate::runtime::{self, Buffer, join_all, join_bounded, simulated};
use crate::simulation::plan::{POOL, settings};

const BLOCK: u64 = 16 << 10;
const DRIVE: u64 = 64 << 30;

#[derive(Clone, Copy)]
struct Case {
    model: Model,
    layout: Layout,
    vdevs: usize,
    width: usize,
    mib: u64,
    reads_per_second: f64,
}

#[derive(Clone, Copy, Debug)]
enum Work {
    Scrub,
    Resilver,
}

#[derive(Debug)]
struct Figures {
    /// In MiB of the volume a second.
    idle_rate: f64,
    loaded_rate: f64,
    /// The 99th percentile of the reads, without the job and beside it.
    idle_reads: Duration,
    loaded_reads: Duration,
}

struct Bench {
    case: Case,
    machine: Arc<TimedMachine>,
    pool: PoolHandle,
    /// The member that is replaced next.
    first: PathBuf,
}

fn options() -> ImportOptions {
    ImportOptions { pool: POOL.into(), cache_size: Some(320 << 20), ..ImportOptions::default() }
}

impl Bench {
    /// A pool with one volume, whose blocks were written in random order.
    async fn new(case: Case) -> Self {
        let machine = TimedMachine::new(case.model);
        let vdevs = Vec::from_iter((0..case.vdevs).map(|_| {
            let members = (0..case.width).map(|_| machine.add_drive(DRIVE)).collect();
            VdevSpec { class: Class::Normal, layout: case.layout, members }
        }));
        let first = vdevs[0].members[0].clone();
        let create = CreateOptions { name: POOL.into(), vdevs, ..CreateOptions::default() };
        Box::pin(engine::create(machine.clone(), &create)).await.unwrap();
        // Staging would put the blocks in order.
        let mut direct = options();
        direct.limits.slow_member = Duration::MAX;
        let pool = Box::pin(engine::import(machine.clone(), &direct, None)).await.unwrap();
        let bench = Self { case, machine, pool, first };
        let create = DatasetCommand::Create {
            name: format!("{POOL}/v"),
            volume_size: Some(case.mib << 20),
            sparse: true,
            parents: false,
            properties: settings([("compression", "off"), ("primarycache", "metadata")]),
        };
        bench.execute(Command::Dataset(create)).await;
        let mut places = Vec::from_iter((0..case.mib << 20).step_by(BLOCK as usize));
        fastrand::Rng::with_seed(1).shuffle(&mut places);
        let (volume, queue) = (bench.pool.served()[0].volume.clone(), bench.pool.queue());
        // Zeros take no memory on a simulated drive.
        let data = Buffer::zeroed(BLOCK as usize);
        let writes = places
            .iter()
            .map(async |&at| volume.write(&queue, VolumeOffset(at), &data).await.unwrap());
        join_bounded(32, writes).await;
        bench.pool.export(Ending::Export, Caller::default()).await.unwrap();
        let pool = Box::pin(engine::import(bench.machine.clone(), &options(), None)).await.unwrap();
        Self { pool, ..bench }
    }

    async fn execute(&self, command: Command) {
        self.pool.execute(command, Caller::default()).await.unwrap();
    }

    /// Runs a job to its end, and gives its time.
    async fn run(&mut self, work: Work) -> Duration {
        let start = runtime::now();
        let command = match work {
            Work::Scrub => scrub(ScrubAction::Start),
            Work::Resilver => {
                let new = self.machine.add_drive(DRIVE);
                let vdev = std::mem::replace(&mut self.first, new.clone()).display().to_string();
                Command::Vdev(VdevCommand::Replace {
                    vdev,
                    member: Some(new),
                    sequential: false,
                    force: false,
                })
            }
        };
        self.execute(command).await;
        while !status_of(&self.pool).await.activities.is_empty() {
            runtime::sleep(Duration::from_millis(1)).await;
        }
        let took = runtime::now() - start;
        let scan = status_of(&self.pool).await.scan.unwrap();
        assert_eq!((scan.state, scan.errors), (JobState::Finished, 0));
        took
    }

    /// Reads random blocks while `beside` runs, each at a random time, however long the others take.
    /// Gives their 99th percentile.
    async fn read_beside<T>(
        case: Case,
        pool: PoolHandle,
        beside: impl Future<Output = T>,
    ) -> (T, Duration) {
        let (is_done, reads) = (Cell::new(false), RefCell::new(Vec::new()));
        let (volume, mut random) =
            (Rc::new(pool.served()[0].volume.clone()), fastrand::Rng::with_seed(2));
        let client = async {
            while !is_done.get() {
                let pause = -(1.0 - random.f64()).ln() / case.reads_per_second;
                runtime::sleep(Duration::from_secs_f64(pause)).await;
                let (volume, at) = (volume.clone(), random.u64(..case.mib << 20) / BLOCK * BLOCK);
                reads.borrow_mut().push(runtime::spawn(async move {
                    let (start, mut block) = (runtime::now(), Buffer::new(BLOCK as usize));
                    volume.read(VolumeOffset(at), &mut block).await.unwrap();
                    runtime::now() - start
                }));
            }
        };
        let job = async { (beside.await, is_done.set(true)).0 };
        let (output, ()) = futures_lite::future::zip(job, client).await;
        let mut times = join_all(reads.take()).await;
        times.sort_unstable();
        (output, times[times.len() * 99 / 100])
    }

    async fn measure(&mut self, work: Work) -> Figures {
        let (case, pool) = (self.case, self.pool.clone());
        runtime::sleep(Duration::from_secs(3)).await;
        let idle = self.run(work).await;
        let quiet = runtime::sleep(Duration::from_secs_f64(1000.0 / case.reads_per_second));
        let ((), idle_reads) = Self::read_beside(case, pool.clone(), quiet).await;
        let (loaded, loaded_reads) = Self::read_beside(case, pool, self.run(work)).await;
        let [idle_rate, loaded_rate] =
            [idle, loaded].map(|took| case.mib as f64 / took.as_secs_f64());
        Figures { idle_rate, loaded_rate, idle_reads, loaded_reads }
    }
}

fn measure<const N: usize>(case: Case, works: [Work; N]) -> Vec<Figures> {
    simulated::runtime(1).block_on(Box::pin(async {
        let (mut bench, mut figures) = (Bench::new(case).await, Vec::new());
        for work in works {
            figures.push(bench.measure(work).await);
        }
        figures
    }))
}

const DISK: Case = Case {
    model: Model::HARD_DISK,
    layout: Layout::Single,
    vdevs: 1,
    width: 1,
    mib: 128,
    reads_per_second: 40.0,
};
const RAIDZ: Case = Case { layout: Layout::Raidz { parity: 1 }, width: 3, ..DISK };

#[test]
fn jobs_keep_a_quarter_of_their_rate_and_reads_a_third_of_theirs() {
    // The commits at a job's start and end must not be what the 99th percentile shows.
    let ssd = Case { model: Model::SSD, mib: 256, reads_per_second: 1000.0, ..DISK };
    for (case, least_rate) in [(Case { mib: 1024, ..DISK }, 90.0), (ssd, 500.0)] {
        for it in measure(case, [Work::Scrub, Work::Resilver]) {
            assert!(it.idle_rate >= least_rate && it.loaded_rate >= it.idle_rate / 4.0, "{it:?}");
            assert!(it.loaded_reads <= 3 * it.idle_reads, "{it:?}");
        }
    }
}

#[test]
fn a_raidz_is_read_in_large_transfers() {
    for it in measure(Case { mib: 256, ..RAIDZ }, [Work::Scrub, Work::Resilver]) {
        assert!(it.idle_rate >= 60.0 && it.loaded_rate >= it.idle_rate / 4.0, "{it:?}");
    }
}

#[test]
fn a_scrub_beside_reads_grows_with_the_number_of_disks() {
    let [one, four] = [1, 4].map(|vdevs| {
        let (mib, reads_per_second) = (96 * vdevs as u64, 40.0 * vdevs as f64);
        measure(Case { vdevs, mib, reads_per_second, ..DISK }, [Work::Scrub])[0].loaded_rate
    });
    assert!(four >= 2.5 * one, "{one} and {four} MiB/s");
}

/// `ci/bench many-disks` runs it.
#[test]
#[ignore = "a measurement"]
fn scans_beside_reads() {
    let mirrors = Case { layout: Layout::Mirror, width: 2, ..DISK };
    let raidz2 = Case { layout: Layout::Raidz { parity: 2 }, width: 6, ..DISK };
    let cases = [
        ("One SSD", Case { model: Model::SSD, mib: 2048, reads_per_second: 1000.0, ..DISK }),
        ("One hard disk", Case { mib: 1024, ..DISK }),
        ("3 mirrors of 2", Case { vdevs: 3, mib: 3072, reads_per_second: 250.0, ..mirrors }),
        ("12 mirrors of 2", Case { vdevs: 12, mib: 12288, reads_per_second: 1000.0, ..mirrors }),
        ("A raidz2 of 6", Case { mib: 2048, reads_per_second: 60.0, ..raidz2 }),
    ];
    println!(
        "\n| Pool | Reads a second | Job | MiB/s, idle | Beside the reads | 99th percentile, times idle |"
    );
    println!("|---|--:|---|--:|--:|--:|");
    for (name, case) in cases {
        let works = [Work::Scrub, Work::Resilver];
        for (work, it) in works.iter().zip(measure(case, works)) {
            println!(
                "| {name} | {} | {work:?} | {:.0} | {:.0}% | {:.1} |",
                case.reads_per_second,
                it.idle_rate,
                100.0 * it.loaded_rate / it.idle_rate,
                it.loaded_reads.div_duration_f64(it.idle_reads)
            );
        }
    }
}
